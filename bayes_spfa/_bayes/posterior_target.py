"""A model's posterior as the sampler's target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._bayes.funnel import Funnel, Penalized, Stage
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._bayes.shortcut import OnGrid, Shortcut, shortcut_for
from bayes_spfa._bayes.target import Density, Target
from bayes_spfa._execution.parallel import available_threads
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._families.pool import Pool
from bayes_spfa._pml.em import Optimum
from bayes_spfa._pml.metric import Shear

#: An optimum whose penalized log-likelihood is further below the best than this holds no posterior mass.
_WITHIN_REACH = 10.0


@dataclass(frozen=True, eq=False)
class PosteriorTarget(Target):
    posterior: Posterior

    def starts(self, optima: Sequence[Optimum]) -> list[Array]:
        """The free vectors of the first optimum, which is the best, and of its rivals."""
        best, *others = optima
        rivals = [other for other in others if other.converged and other.value > best.value - _WITHIN_REACH]
        return [self.posterior.unconstrain(optimum.coefficients) for optimum in (best, *rivals)]

    def density(self) -> OnGrid:
        return LogDensity.of(self.posterior, available_threads())

    def curvature(self, free: Array) -> list[Array]:
        """The M-step's for each variable, and a place for that of the random σ, which the funnel gives."""
        posterior, objective, hessians = self.posterior, self.posterior.objective(), []
        families = posterior.structure.families
        counts = posterior.structure.split_counts(objective(posterior.constrain(free)).counts)
        for family, block, family_counts in zip(families, posterior.blocks(free), counts, strict=True):
            information = objective.of_the_data(family, block.coefficients, family_counts)
            hessians.append(block.prior.free_hessians(block.coefficients, information, block.log_factors))
        if random := len(posterior.hyperprior.parameters):
            hessians.append(np.eye(random)[None])
        return hessians

    @property
    def starts_in_bulk(self) -> bool:
        """An estimate that holds the scale is nearer to the bulk than the mode, unless there are bounds."""
        return bool(self.posterior.structure.held_axes) and not any(
            p.truncated for p in self.posterior.priors
        )

    def shear(self, free: Array, hessians: list[Array], roots: list[Array]) -> Shear:
        return Shear.eliminating(self.posterior.structure, self.gaussians(free), hessians, roots)

    def gaussians(self, free: Array) -> dict[int, Gaussian]:
        """The priors, by the numbers of their families."""
        return dict(enumerate(block.prior.at(block.log_factors) for block in self.posterior.blocks(free)))

    def funnel(self, free: Array, hessians: list[Array]) -> Funnel | None:
        posterior, structure, gaussians = self.posterior, self.posterior.structure, self.gaussians(free)
        if not posterior.hyperprior.parameters:
            return None
        ends = np.cumsum([0, *(len(batch) * batch.shape[1] for batch in hessians)]).tolist()
        deviations = structure.deviations(self.constrain(free))
        of_pools: list[Stage] = []
        of_others: list[Stage] = []
        for batch, gaussian in gaussians.items():
            prior = posterior.priors[batch]
            owners = posterior.hyperparameters[prior]
            tied = {owner: tuple(compress(prior.random, owners == owner)) for owner in owners.tolist()}
            penalties = {
                owner: np.broadcast_to(gaussian.only(names).blocks, hessians[batch].shape)
                for owner, names in tied.items()
            }
            if penalties:
                departures = structure.of_family(prior.family, deviations) - gaussian.mean
                penalized = Penalized(slice(*ends[batch : batch + 2]), hessians[batch], penalties, departures)
                (of_pools if isinstance(prior.family, Pool) else of_others).extend(penalized.stages())
        means = [
            (structure.place(pool), structure.place(family), layer.design.T.toarray())
            for family, (pool, layer) in structure.layers.items()
            if {structure.families.index(family), structure.families.index(pool)} <= gaussians.keys()
        ]
        return Funnel(free, posterior.hyperprior, of_pools, of_others, Shear(means))

    def constrain(self, free: Array) -> Array:
        return self.posterior.constrain(free)

    def shortcut(self, centre: Array, probes: list[Array]) -> Shortcut:
        return shortcut_for(self.density(), centre, probes)

    def chain_density(self, shortcut: Shortcut) -> Density:
        return shortcut.density(LogDensity.of(self.posterior))

    def recorded(self, free: Array) -> Array:
        """The oriented coefficients, followed by the logs of the random σ."""
        posterior, structure = self.posterior, self.posterior.structure
        oriented = [structure.oriented(posterior.constrain(draw)) for draw in free]
        return np.hstack([oriented, posterior.log_sds(free)], dtype=structure.stored_type)
