"""Everything that defines a posterior, in a form that can be sent to a worker."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._execution.checkpoint import fingerprint
from bayes_spfa._families.hyperprior import Hyperprior, leader, log_factors, log_sds_of
from bayes_spfa._families.pool import Pool
from bayes_spfa._families.priors import Prior, PriorContext
from bayes_spfa._pml.resampling import Refit


class Block(NamedTuple):
    """One family's share of a free vector. The arrays are (variables, …)."""

    prior: Prior
    free: Array
    coefficients: Array
    log_jacobian: float  # of the map between those two
    log_factors: Array  # by which its random λ are multiplied


@dataclass(frozen=True, eq=False)
class Posterior(Refit):
    """``start`` is the penalized estimate.

    The free vector holds each family's free values, then the log of the σ of each random smoothing parameter.
    """

    paper_prior: bool
    random_smoothing: tuple[str, ...]  # the parameters that are sampled, wherever a prior allows it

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
            ).with_random(self.random_smoothing)
            for family, hessians in batches
        )

    @property
    def pools_first(self) -> list[Prior]:
        """The priors in an order in which each depends only on earlier ones."""
        return sorted(self.priors, key=lambda prior: not isinstance(prior.family, Pool))

    @cached_property
    def hyperprior(self) -> Hyperprior:
        return Hyperprior(
            tuple(dict.fromkeys(leader(name) for prior in self.priors for name in prior.random))
        )

    @cached_property
    def chosen_log_sds(self) -> Array:
        """Those of the penalized estimate."""
        return log_sds_of(self.smoothing, self.hyperprior.parameters, self.sample.n)

    @cached_property
    def hyperparameters(self) -> dict[Prior, Array]:
        """For each of a prior's random parameters, the place of its leader among the hyperprior's."""
        names = self.hyperprior.parameters
        return {
            prior: np.array([names.index(leader(name)) for name in prior.random], int)
            for prior in self.priors
        }

    def log_sds(self, vectors: Array) -> Array:
        """Those with which these vectors end."""
        return vectors[..., vectors.shape[-1] - len(self.hyperprior.parameters) :]

    def log_factors(self, prior: Prior, log_sds: Array) -> Array:
        """By which a prior's random λ are multiplied: (…, its parameters) from (…, all)."""
        return log_factors(self.chosen_log_sds, log_sds)[0][..., self.hyperparameters[prior]]

    def blocks(self, free: Array) -> list[Block]:
        log_sds, blocks, start = self.log_sds(free), [], 0
        for prior in self.priors:
            count, size = len(prior.family.names), prior.map.free_size
            values = free[start : (start := start + count * size)].reshape(count, size)
            mapped = prior.map.forward(values) if prior.is_mapped else (values, 0.0)
            blocks.append(Block(prior, values, *mapped, self.log_factors(prior, log_sds)))
        return blocks

    def constrain(self, free: Array) -> Array:
        return np.concatenate([block.coefficients for block in self.blocks(free)], axis=None)

    def unconstrain(self, coefficients: Array) -> Array:
        """Free values close to feasible coefficients, which may lie on their bounds."""
        pairs = zip(self.priors, self.structure.split(coefficients), strict=True)
        free = [prior.free(values) for prior, (_, values) in pairs]
        return np.concatenate([*free, self.chosen_log_sds], axis=None)

    @property
    def other_names(self) -> list[str]:
        """Of the random variables that are not coefficients."""
        return [*self.hyperprior.names, *(prior.name for prior in self.priors if not prior.OF_COEFFICIENTS)]

    def other_variables(
        self, coefficients: Array, log_sds: Array
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """The random variables that are not coefficients, and every random variable's log prior, per draw."""
        of_sds = self.hyperprior.evaluate(log_sds)[0] - log_sds  # as a density of σ itself
        variables = self.hyperprior.by_key(np.exp(log_sds))
        log_prior = dict.fromkeys(self.hyperprior.names, of_sds.sum(axis=-1))
        deviations = self.structure.deviations(coefficients.reshape(-1, self.structure.size))
        batches = self.structure.split(deviations.reshape(coefficients.shape))
        for prior, (_, values) in zip(self.priors, batches, strict=True):
            if not prior.OF_COEFFICIENTS:
                values = prior.map.inverse(values)
                variables[prior.name] = values.reshape(*values.shape[:-2], *prior.shape)
            log_prior[prior.name], factors = np.empty(values.shape[:-2]), self.log_factors(prior, log_sds)
            for draw in np.ndindex(values.shape[:-2]):
                log_prior[prior.name][draw] = prior.evaluate(values[draw], factors[draw])[0]
        return variables, log_prior

    def prior_draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Coefficients, and the logs of the random σ."""
        logs, structure = self.hyperprior.draw(rng), self.structure
        coefficients = np.zeros(structure.size)
        for prior in self.pools_first:
            shared = -structure.of_family(prior.family, structure.deviations(coefficients))
            values = prior.draw(
                rng, self.log_factors(prior, logs), shared if prior.family in structure.layers else 0.0
            )
            mapped = values if prior.OF_COEFFICIENTS else prior.map.forward(values)[0]
            coefficients[structure.place(prior.family)] = mapped.ravel()
        return self.structure.oriented(coefficients) if self.structure.held_axes else coefficients, logs
