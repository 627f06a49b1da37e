"""A model's posterior as the sampler's target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.density import LogDensity
from bayes_spfa._bayes.funnel import Funnel
from bayes_spfa._bayes.posterior import Posterior
from bayes_spfa._bayes.shortcut import OnGrid, Shortcut, shortcut_for
from bayes_spfa._bayes.target import Density, Target
from bayes_spfa._execution.parallel import available_threads
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._pml.em import Optimum
from bayes_spfa._pml.metric import Blocks, Shear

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
        """The M-step's for each variable, and the hyperprior's for each log λ."""
        posterior, objective, hessians = self.posterior, self.posterior.objective(), []
        families = posterior.structure.families
        counts = posterior.structure.split_counts(objective(posterior.constrain(free)).counts)
        for family, block, family_counts in zip(families, posterior.blocks(free), counts, strict=True):
            information = objective.of_the_data(family, block.coefficients, family_counts)
            hessians.append(block.prior.free_hessians(block.coefficients, information, block.factor))
        if random := len(posterior.hyperprior.roles):
            hessians.append(np.full((random, 1, 1), posterior.hyperprior.sd**-2))
        return hessians

    @property
    def starts_in_bulk(self) -> bool:
        """An estimate that holds the scale is nearer to the bulk than the mode, unless there are bounds or random λ."""
        posterior = self.posterior
        is_plain = not (posterior.hyperprior.roles or any(prior.truncated for prior in posterior.priors))
        return is_plain and bool(posterior.structure.held_axes)

    def shear(self, free: Array, hessians: list[Array], roots: list[Array]) -> Shear:
        return Shear.eliminating(self.posterior.structure, self.gaussians(free), hessians, roots)

    def gaussians(self, free: Array) -> dict[int, Gaussian]:
        """The priors, by the numbers of their families."""
        return dict(enumerate(block.prior.with_factor(block.factor) for block in self.posterior.blocks(free)))

    def funnel(self, free: Array, roots: list[Array]) -> Funnel | None:
        """Each variable is rotated so that the roughness's share of its precision is diagonal."""
        if not (roles := self.posterior.hyperprior.roles):
            return None
        shares, offsets, owners = np.zeros(len(free)), np.zeros(len(free)), np.zeros(len(free), int)
        rotated, start, structure = [], 0, self.posterior.structure
        deviations = structure.deviations(self.posterior.constrain(free))
        for block, root in zip(self.posterior.blocks(free), roots, strict=False):
            prior, place = block.prior, slice(start, start := start + block.free.size)
            if block.factor is not None:
                roughness = root @ (block.factor * prior.rough.block) @ root.transpose(0, 2, 1)
                block_shares, rotation = np.linalg.eigh(roughness)
                root = rotation.transpose(0, 2, 1) @ root
                departures = structure.of_family(prior.family, deviations) - prior.gaussian.mean
                shares[place], owners[place] = block_shares.ravel().clip(0, 1), roles.index(prior.family.role)
                offsets[place] = np.linalg.solve(root.transpose(0, 2, 1), departures[:, :, None]).ravel()
            rotated.append(root)
        information = np.bincount(owners, shares * (1 - shares), len(roles)) / 2
        sds = (information + self.posterior.hyperprior.sd**-2) ** -0.5
        return Funnel(
            free,
            Blocks([*rotated, *roots[len(rotated) : -1], sds[:, None, None]]),
            shares,
            offsets,
            owners,
            sds,
        )

    def shortcut(self, centre: Array, probes: list[Array]) -> Shortcut:
        return shortcut_for(self.density(), centre, probes)

    def chain_density(self, shortcut: Shortcut) -> Density:
        return shortcut.density(LogDensity.of(self.posterior))

    def recorded(self, free: Array) -> Array:
        """The oriented coefficients, followed by the logs of the random λ."""
        posterior, structure = self.posterior, self.posterior.structure
        oriented = [structure.oriented(posterior.constrain(draw)) for draw in free]
        return np.hstack([oriented, posterior.log_smoothing(free)], dtype=structure.stored_type)
