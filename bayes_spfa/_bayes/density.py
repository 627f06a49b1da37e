"""The log-density of the PyMC model and its gradient, without the graph.

It calls the same priors and likelihood as ``graph``, and the tests hold the two equal. So a chain need not import
PyMC or compile.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.posterior import Block, Posterior
from bayes_spfa._likelihood import Likelihood
from bayes_spfa._structure import Structure


@dataclass(frozen=True, eq=False)
class LogDensity:
    """Over the free vector that `Posterior` describes."""

    posterior: Posterior
    structure: Structure  # the posterior's, on any grid
    likelihood: Likelihood

    @classmethod
    def of(cls, posterior: Posterior, threads: int | None = None) -> LogDensity:
        """Without ``threads`` it is for a chain, which never has a second one."""
        likelihood = posterior.sample.likelihood(posterior.structure, threads or 1, shareable=bool(threads))
        return cls(posterior, posterior.structure, likelihood)

    def __call__(self, free: Array) -> tuple[float, Array]:
        """The value is NaN or −inf where a diverging path has left the range of the numbers."""
        hyperprior, slopes = self.posterior.hyperprior, []
        by_logs = np.zeros(len(hyperprior.roles))
        with np.errstate(all="ignore"):
            blocks = self.posterior.blocks(free)
            tables, gradients = self.structure.evaluate([block.coefficients for block in blocks])
            log_density, counts = self.likelihood(tables)
            for block, by_coefficients in zip(blocks, gradients(counts), strict=True):
                log_prior, slope, by_factor = _with_prior(block, by_coefficients)
                log_density += log_prior
                slopes.append(slope)
                if block.factor is not None:
                    by_logs[hyperprior.roles.index(block.prior.family.role)] += by_factor * block.factor
            if hyperprior.roles:
                log_priors, pulls = hyperprior.evaluate(self.posterior.log_smoothing(free))
                log_density, by_logs = log_density + log_priors.sum(), by_logs + pulls
        return float(log_density), np.concatenate([*slopes, by_logs], axis=None)


def _with_prior(block: Block, by_coefficients: Array) -> tuple[float, Array, float]:
    """The log prior of a block's free values; the log-posterior's gradient by them; its derivative by the factor."""
    prior, free, coefficients, log_jacobian, factor = block
    log_prior, pull, by_factor = prior.evaluate(coefficients if prior.truncated else free, factor)
    if prior.truncated:
        by_free = prior.map.backward(coefficients, by_coefficients + pull, 1.0)
        return log_prior + log_jacobian, by_free, by_factor
    by_free = prior.map.backward(coefficients, by_coefficients, 0.0) if prior.is_mapped else by_coefficients
    return log_prior, by_free + pull, by_factor
