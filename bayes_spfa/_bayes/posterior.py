"""Everything that defines a posterior, in a form that can be sent to a worker."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import fingerprint
from bayes_spfa._families.priors import Prior, PriorContext
from bayes_spfa._pml.resampling import Refit

#: The SD of the normal hyperprior on log λ, around the automatic choice: a decade.
HYPERPRIOR_SD = float(np.log(10))
#: A term of release 0.2's prior. It is 0 now, and keeps its name for the programs that read it.
NO_FOLDS = "no_folds"


@dataclass(frozen=True, eq=False)
class Posterior(Refit):
    """``start`` is the penalized estimate.

    The free vector holds each family's free values, then log λ for each random part.
    """

    paper_prior: bool
    random_smoothing: tuple[str, ...]  # the parts for which a hyperprior was asked

    @cached_property
    def key(self) -> str:
        return fingerprint(super().key, self.paper_prior, self.random_smoothing)

    @cached_property
    def priors(self) -> tuple[Prior, ...]:
        objective, sample, structure = self.objective(), self.sample, self.structure
        context = partial(
            PriorContext,
            smoothing=self.smoothing,
            n=sample.n,
            paper=self.paper_prior,
            times=sample.times,
            time_names=structure.time_names,
            weights=sample.weights,
        )
        batches = zip(structure.families, objective.information(objective(self.start)), strict=True)
        return tuple(family.prior(context(hessians=hessians)) for family, hessians in batches)

    def has_random_smoothing(self, prior: Prior) -> bool:
        return prior.family.role in self.random_smoothing and prior.allows_random_smoothing

    @cached_property
    def random_roles(self) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(prior.family.role for prior in self.priors if self.has_random_smoothing(prior))
        )

    def split_free(self, free: Array) -> Iterator[tuple[Prior, Array]]:
        start = 0
        for prior in self.priors:
            count = len(prior.family.names) * prior.map.free_size
            yield prior, free[start : start + count].reshape(-1, prior.map.free_size)
            start += count

    def constrain(self, free: Array) -> Array:
        parts = [
            prior.map.forward(own)[0] if prior.is_mapped else own for prior, own in self.split_free(free)
        ]
        return np.concatenate(parts, axis=None)

    def unconstrain(self, coefficients: Array) -> Array:
        """Free values close to feasible coefficients, which may lie on their bounds."""
        parts = [
            prior.free(values).ravel()
            for prior, (_, values) in zip(self.priors, self.structure.split(coefficients), strict=True)
        ]
        return np.concatenate([*parts, np.log([self.smoothing[part] for part in self.random_roles])])

    def factors(self, free: Array) -> list[Array | float]:
        """What each prior's λ is multiplied by, from vectors (…, size) that end with the logs of the random λ."""
        if not self.random_roles:
            return [1.0] * len(self.priors)
        logs = dict(zip(self.random_roles[::-1], np.moveaxis(free, -1, 0)[::-1], strict=False))
        return [
            np.exp(logs[prior.family.role]) / self.smoothing[prior.family.role]
            if self.has_random_smoothing(prior)
            else 1.0
            for prior in self.priors
        ]

    def other_variables(
        self, coefficients: Array, log_smoothing: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The random variables that are not coefficients, and every random variable's log prior, per draw."""
        variables, log_prior = {}, {}
        for part, logs in zip(self.random_roles, np.moveaxis(log_smoothing, -1, 0), strict=True):
            standard = (logs - np.log(self.smoothing[part])) / HYPERPRIOR_SD
            variables[f"smoothing_{part}"] = np.exp(logs)
            log_prior[f"smoothing_{part}"] = (
                -(standard**2) / 2 - logs - np.log(HYPERPRIOR_SD * np.sqrt(2 * np.pi))
            )
        for prior, (_, values), factor in zip(
            self.priors, self.structure.split(coefficients), self.factors(log_smoothing), strict=True
        ):
            if not prior.is_of_coefficients:
                values = prior.map.inverse(values)
                variables[prior.name] = values.reshape(*values.shape[:-2], *prior.shape)
            factors = np.broadcast_to(factor, values.shape[:-2])
            found = [
                prior.log_density(values[place], factors[place]) for place in np.ndindex(factors.shape[:-1])
            ]
            log_prior[prior.name] = np.reshape(found, factors.shape)  # by chain, to bound the memory
        if self.structure.held_axes:
            log_prior[NO_FOLDS] = np.zeros(coefficients.shape[:-1])
        return variables, log_prior

    def prior_draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coefficients, and the logs of the random smoothing parameters."""
        logs = rng.normal(np.log([self.smoothing[part] for part in self.random_roles]), HYPERPRIOR_SD)
        parts = []
        for prior, factor in zip(self.priors, self.factors(logs), strict=True):
            values = prior.draw(rng, float(factor))
            parts.append(values if prior.is_of_coefficients else prior.map.forward(values)[0])
        coefficients = np.concatenate(parts, axis=None)
        return self.structure.oriented(coefficients) if self.structure.held_axes else coefficients, logs
