"""The log-density of the PyMC model and its gradient, without the graph.

It calls the same kernels as ``graph``, and the tests hold the two equal. So a chain need not import PyMC or compile.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes import kernels
from bayes_spfa._bayes.posterior import HYPERPRIOR_SD, Posterior
from bayes_spfa._likelihood import Likelihood
from bayes_spfa._structure import Structure

#: From a position to the log-density, up to a constant, and its gradient.
Density = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class LogDensity:
    """Over the free vector that `Posterior` describes."""

    posterior: Posterior
    structure: Structure  # the posterior's, on any grid
    likelihood: Likelihood

    @classmethod
    def of(cls, posterior: Posterior, threads: int | None = None) -> LogDensity:
        """Without ``threads`` it is for a chain, which never has a second one."""
        structure = posterior.structure
        return cls(
            posterior,
            structure,
            posterior.sample.likelihood(structure, threads or 1, shareable=bool(threads)),
        )

    def __call__(self, free: Array) -> tuple[float, Array]:
        """The value is NaN or −inf where a diverging path has left the range of the numbers."""
        posterior, structure, parts = self.posterior, self.structure, self.posterior.random_roles
        with np.errstate(all="ignore"):
            batches = list(posterior.split_free(free))
            mapped = [prior.map.forward(own) if prior.is_mapped else (own, 0.0) for prior, own in batches]
            tables, gradients = structure.evaluate(values for values, _ in mapped)
            value, counts = self.likelihood(tables)
            slopes, by_logs = [], np.zeros(len(parts))
            each = batches, mapped, gradients(counts), posterior.factors(free)
            for (prior, own), (values, log_jacobian), slope, factor in zip(*each, strict=True):
                variable = values if prior.is_of_coefficients else own
                logp, pull, by_factor = kernels.random_walk(variable, np.array(factor), *prior.constants)
                if not prior.is_mapped:
                    slope = slope + pull
                elif prior.is_of_coefficients:
                    slope, logp = prior.map.backward(values, slope + pull, 1.0), logp + log_jacobian
                else:
                    slope = prior.map.backward(values, slope, 0.0) + pull
                if posterior.has_random_smoothing(prior):
                    by_logs[parts.index(prior.family.role)] += by_factor * factor
                value += logp
                slopes.append(slope)
            for k, (part, log) in enumerate(zip(parts, free[len(free) - len(parts) :], strict=True)):
                standard = (log - np.log(posterior.smoothing[part])) / HYPERPRIOR_SD
                value -= standard**2 / 2 + np.log(HYPERPRIOR_SD * np.sqrt(2 * np.pi))
                by_logs[k] -= standard / HYPERPRIOR_SD
        return float(value), np.concatenate([*slopes, by_logs], axis=None)
