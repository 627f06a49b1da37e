"""Everything that defines a posterior, in a form that can be sent to a worker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import fingerprint
from bayes_spfa._families.pool import Pool
from bayes_spfa._families.priors import Hyperprior, Prior, PriorContext
from bayes_spfa._pml.resampling import Refit


class Block(NamedTuple):
    """One family's share of a free vector. The arrays are (variables, …)."""

    prior: Prior
    free: Array
    coefficients: Array
    log_jacobian: float  # of the map between those two
    factor: float | None  # by which its λ is multiplied, if that is random


@dataclass(frozen=True, eq=False)
class Posterior(Refit):
    """``start`` is the penalized estimate.

    The free vector holds each family's free values, then log λ for each role that has a random one.
    """

    paper_prior: bool
    random_smoothing: tuple[str, ...]  # the roles for which a hyperprior was asked

    @cached_property
    def key(self) -> str:
        return fingerprint(super().key, self.paper_prior, self.random_smoothing)

    @cached_property
    def priors(self) -> tuple[Prior, ...]:
        objective, sample, structure = self.objective(), self.sample, self.structure
        persons = sample.times, structure.time_names, sample.weights
        batches = zip(structure.families, objective.information(objective(self.start)), strict=True)
        return tuple(
            family.prior(
                PriorContext(
                    structure.gaussian(family, self.smoothing, sample.n),
                    sample.n,
                    self.paper_prior,
                    hessians,
                    *persons,
                )
            )
            for family, hessians in batches
        )

    @property
    def pools_first(self) -> list[Prior]:
        """The priors in an order in which each depends only on earlier ones."""
        return sorted(self.priors, key=lambda prior: not isinstance(prior.family, Pool))

    def has_random_smoothing(self, prior: Prior) -> bool:
        return prior.family.role in self.random_smoothing and prior.allows_random_smoothing

    @cached_property
    def hyperprior(self) -> Hyperprior:
        """Around the automatic choice of each role's first λ. Its others keep their ratios to that."""
        random = filter(self.has_random_smoothing, self.priors)
        roles = tuple(dict.fromkeys(prior.family.role for prior in random))
        centres = [self.smoothing[self.structure.roughness_names(role)[0]] for role in roles]
        return Hyperprior(roles, np.log(centres))

    def log_smoothing(self, vectors: Array) -> Array:
        """The logs of the random λ, with which these vectors end."""
        return vectors[..., vectors.shape[-1] - len(self.hyperprior.roles) :]

    def factors(self, log_smoothing: Array) -> dict[Prior, Any]:
        """For each prior whose λ is random, what it is multiplied by: (…) from (…, roles)."""
        if not (roles := self.hyperprior.roles):
            return {}
        factors = np.exp(log_smoothing - self.hyperprior.mean)
        random = filter(self.has_random_smoothing, self.priors)
        return {prior: factors[..., roles.index(prior.family.role)][()] for prior in random}

    def blocks(self, free: Array) -> list[Block]:
        factors, blocks, start = self.factors(self.log_smoothing(free)), [], 0
        for prior in self.priors:
            count, size = len(prior.family.names), prior.map.free_size
            values = free[start : (start := start + count * size)].reshape(count, size)
            mapped = prior.map.forward(values) if prior.is_mapped else (values, 0.0)
            blocks.append(Block(prior, values, *mapped, factors.get(prior)))
        return blocks

    def constrain(self, free: Array) -> Array:
        return np.concatenate([block.coefficients for block in self.blocks(free)], axis=None)

    def unconstrain(self, coefficients: Array) -> Array:
        """Free values close to feasible coefficients, which may lie on their bounds."""
        pairs = zip(self.priors, self.structure.split(coefficients), strict=True)
        free = [prior.free(values) for prior, (_, values) in pairs]
        return np.concatenate([*free, self.hyperprior.mean], axis=None)

    @property
    def other_names(self) -> list[str]:
        """Of the random variables that are not coefficients."""
        return [*self.hyperprior.names, *(prior.name for prior in self.priors if not prior.OF_COEFFICIENTS)]

    def other_variables(
        self, coefficients: Array, log_smoothing: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The random variables that are not coefficients, and every random variable's log prior, per draw."""
        variables, log_prior, factors = {}, {}, self.factors(log_smoothing)
        of_smoothing = self.hyperprior.evaluate(log_smoothing)[0] - log_smoothing  # as a density of λ itself
        for k, name in enumerate(self.hyperprior.names):
            variables[name], log_prior[name] = np.exp(log_smoothing[..., k]), of_smoothing[..., k]
        deviations = self.structure.deviations(coefficients.reshape(-1, self.structure.size))
        batches = self.structure.split(deviations.reshape(coefficients.shape))
        for prior, (_, values) in zip(self.priors, batches, strict=True):
            if not prior.OF_COEFFICIENTS:
                values = prior.map.inverse(values)
                variables[prior.name] = values.reshape(*values.shape[:-2], *prior.shape)
            log_prior[prior.name] = np.empty(values.shape[:-2])
            for draw in np.ndindex(values.shape[:-2]):
                factor = factors[prior][draw] if prior in factors else None
                log_prior[prior.name][draw] = prior.evaluate(values[draw], factor)[0]
        return variables, log_prior

    def prior_draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coefficients, and the logs of the random smoothing parameters."""
        logs = self.hyperprior.draw(rng)
        factors, structure = self.factors(logs), self.structure
        coefficients = np.zeros(structure.size)
        for prior in self.pools_first:
            shared = -structure.of_family(prior.family, structure.deviations(coefficients))
            values = prior.draw(rng, factors.get(prior), shared if prior.family in structure.layers else 0.0)
            mapped = values if prior.OF_COEFFICIENTS else prior.map.forward(values)[0]
            coefficients[structure.place(prior.family)] = mapped.ravel()
        return self.structure.oriented(coefficients) if self.structure.held_axes else coefficients, logs
