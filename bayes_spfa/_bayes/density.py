"""The log-density of the PyMC model and its gradient, without the graph.

It calls the same priors and likelihood as the graph in ``_pymc``, and the tests hold the two equal. So a chain need
not import PyMC or compile.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.posterior import Block, Posterior
from bayes_spfa._families.hyperprior import log_factors
from bayes_spfa._likelihood import Likelihood
from bayes_spfa._structure import Quadrature, Structure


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

    def on(self, quadrature: Quadrature, single: bool) -> LogDensity:
        """On another grid, and in ``single`` precision if asked."""
        likelihood = self.likelihood.in_single_precision() if single else self.likelihood
        return replace(self, structure=replace(self.structure, quadrature=quadrature), likelihood=likelihood)

    def __call__(self, free: Array) -> tuple[float, Array]:
        """The value is NaN or −inf where a diverging path has left the range of the numbers."""
        hyperprior, layers = self.posterior.hyperprior, self.posterior.structure.layers
        by_logs, slopes = np.zeros(len(hyperprior.parameters)), {}
        with np.errstate(all="ignore"):
            blocks = {block.prior.family: block for block in self.posterior.blocks(free)}
            tables, gradients = self.structure.evaluate([block.coefficients for block in blocks.values()])
            log_density, counts = self.likelihood(tables)
            by_coefficients = dict(zip(blocks, gradients(counts), strict=True))
            for family, block in blocks.items():  # a pool comes after its items
                values = block.coefficients if block.prior.truncated else block.free
                if family in layers:
                    pool, layer = layers[family]
                    values = values - layer.means(blocks[pool].free[0]).reshape(values.shape)
                log_prior, pull, by_factors = block.prior.evaluate(values, block.log_factors)
                if family in layers:
                    by_coefficients[pool] = by_coefficients[pool] - layer.gathered(pull.ravel())
                log_density += log_prior + block.log_jacobian * block.prior.truncated
                slopes[family] = _by_free(block, by_coefficients[family], pull)
                np.add.at(by_logs, self.posterior.hyperparameters[block.prior], by_factors)
            if hyperprior.parameters:
                log_priors, pulls = hyperprior.evaluate(logs := self.posterior.log_sds(free))
                by_logs *= log_factors(self.posterior.chosen_log_sds, logs)[1]
                log_density, by_logs = log_density + log_priors.sum(), by_logs + pulls
        return float(log_density), np.concatenate([*slopes.values(), by_logs], axis=None)


def _by_free(block: Block, by_coefficients: Array, pull: Array) -> Array:
    """The log-posterior's gradient, from the likelihood's and from the prior's by its random variable."""
    prior, coefficients = block.prior, block.coefficients
    if prior.truncated:
        return prior.map.backward(coefficients, by_coefficients + pull, 1.0)
    return pull + (
        prior.map.backward(coefficients, by_coefficients, 0.0) if prior.is_mapped else by_coefficients
    )
