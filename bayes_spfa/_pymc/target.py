"""An extended PyMC model as the sampler's target.

The log-density is the model's own, compiled. What is known of the plain posterior only preconditions it, so a wrong
guess there costs time and never changes the answer.

The free vector is that of `Posterior`, with the user's variables between the families and the random σ. A family whose
prior was replaced by something of another shape or support counts among the user's variables. Its own places then hold
standard normal stand-ins.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.funnel import Funnel
from bayes_spfa._bayes.posterior_target import PosteriorTarget
from bayes_spfa._bayes.shortcut import Shortcut
from bayes_spfa._bayes.target import Density
from bayes_spfa._execution.parallel import available_threads
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._pymc.likelihood import Manner
from bayes_spfa._pymc.programs import Program
from bayes_spfa._structure import Quadrature, Structure

#: The user's variables share dense blocks of at most this size.
_WIDEST_BLOCK = 800
_NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Places:
    """Where a model's value variables lie in the free vector."""

    slices: tuple[slice, ...]
    shapes: tuple[tuple[int, ...], ...]
    families: tuple[slice, ...]  # as in the plain posterior
    added: slice
    size: int

    @cached_property
    def stand_ins(self) -> Array:
        unused = np.ones(self.size, bool)
        for place in self.slices:
            unused[place] = False
        return np.flatnonzero(unused)

    def split(self, free: Array) -> list[Array]:
        return [free[place].reshape(shape) for place, shape in zip(self.slices, self.shapes, strict=True)]

    def density(self, program: Program) -> Density:
        """Of a program from `with_gradient`."""

        def density(free: Array) -> tuple[float, Array]:
            (value, *slopes), gradient = program(*self.split(free)), -free
            for place, slope in zip(self.slices, slopes, strict=True):
                gradient[place] = np.ravel(slope)
            return float(value) - float(free[self.stand_ins] @ free[self.stand_ins]) / 2, gradient

        return density


def with_gradient(value: Any, variables: Sequence[Any], *, interpreted: bool = False) -> Program:
    value = pt.as_tensor_variable(value)
    gradients: Any = pytensor.grad(value, list(variables), disconnected_inputs="ignore")
    return Program.of(variables, [value, *gradients], interpreted=interpreted)


@dataclass(frozen=True, eq=False)
class GraphDensity:
    program: Program
    places: Places
    structure: Structure
    threads: int | None
    single: bool = False

    def on(self, quadrature: Quadrature, single: bool) -> GraphDensity:
        return replace(self, structure=replace(self.structure, quadrature=quadrature), single=single)

    def __call__(self, free: Array) -> tuple[float, Array]:
        for marginal in self.program.marginals:
            marginal.use(Manner(self.structure.quadrature, self.single, self.threads))
        return self.places.density(self.program)(free)


@dataclass(frozen=True, eq=False)
class ExtendedTarget(PosteriorTarget):
    places: Places
    logp: Program
    coefficients: Program  # each family's, from the value variables
    users_logp: Program  # the user's terms that do not read the data
    own_priors: tuple[int, ...]  # the numbers of the families that have kept theirs
    touched: tuple[int, ...]  # those of the families on which the user's terms depend

    def density(self) -> GraphDensity:
        return GraphDensity(self.logp, self.places, self.posterior.structure, available_threads())

    def chain_density(self, shortcut: Shortcut) -> Density:
        return shortcut.density(replace(self.density(), threads=None))

    @property
    def starts_in_bulk(self) -> bool:
        """See ``starting``."""
        return True

    @property
    def _has_fixed_sds(self) -> bool:
        """Whether the user has fixed the random σ, whose places are the last."""
        return self.places.size - 1 in self.places.stand_ins

    def funnel(self, free: Array, hessians: list[Array]) -> Funnel | None:
        return None if self._has_fixed_sds else super().funnel(free, hessians)

    def recorded(self, free: Array) -> Array:
        return free

    def constrain(self, free: Array) -> Array:
        return np.concatenate(self.coefficients(*self.places.split(free)), axis=None)

    def curvature(self, free: Array) -> list[Array]:
        """The plain posterior's, with that of the user's terms. Those of the user's variables come from differences."""
        posterior, places, plain = self.posterior, self.places, free.copy()
        families, logs = np.split(posterior.unconstrain(self.constrain(free)), [places.added.start])
        plain[places.stand_ins] = np.r_[families, free[places.added], logs][places.stand_ins]
        hessians = super().curvature(plain)
        for batch, (block, place) in enumerate(zip(posterior.blocks(plain), places.families, strict=True)):
            if place.start in places.stand_ins:
                hessians[batch] = np.broadcast_to(np.eye(block.free.shape[1]), hessians[batch].shape)
                continue
            if batch not in self.own_priors:
                hessians[batch] = hessians[batch] - block.prior.at(block.log_factors).blocks
            if batch in self.touched:
                columns = np.arange(place.start, place.stop).reshape(block.free.shape)
                hessians[batch] = hessians[batch] + _differenced(
                    places.density(self.users_logp), free, columns
                )
        added = np.arange(places.added.start, places.added.stop)
        pieces = np.array_split(added, -(-len(added) // _WIDEST_BLOCK)) if len(added) else []
        of_added = [_differenced(self.density(), free, piece[None], 1e-8) for piece in pieces]
        return [*hessians[: len(places.families)], *of_added, *hessians[len(places.families) :]]

    def gaussians(self, free: Array) -> dict[int, Gaussian]:
        """A pool with a replaced prior still has its items follow it."""
        pools = {
            self.posterior.structure.families.index(pool)
            for pool, _ in self.posterior.structure.layers.values()
        }
        plain = free.copy()
        if self._has_fixed_sds:
            self.posterior.log_sds(plain)[:] = self.posterior.chosen_log_sds
        return {
            batch: prior
            for batch, prior in super().gaussians(plain).items()
            if batch in self.own_priors
            or (batch in pools and self.places.families[batch].start not in self.places.stand_ins)
        }


def _differenced(
    density: Callable[[Array], tuple[float, Array]], free: Array, columns: Array, least: float = 0.0
) -> Array:
    """Minus the Hessian's blocks of these coordinates, (blocks, size), with all blocks nudged at once.

    A curvature of the wrong sign counts by its size, and as at least that share of the diagonal.
    """
    gradient, rows = density(free)[1], []
    for column in columns.T:
        nudged = free.copy()
        nudged[column] += (nudge := _NUDGE * (1 + np.abs(free[column])))
        rows.append((gradient - density(nudged)[1])[columns] / nudge[:, None])
    hessians = np.nan_to_num(np.stack(rows, axis=1))
    units = np.sqrt(np.abs(hessians.diagonal(axis1=1, axis2=2))) if least else np.ones(columns.shape)
    units = np.where(units > 0, units, 1.0)
    scales = units[:, :, None] * units[:, None]
    values, vectors = np.linalg.eigh((hessians + hessians.swapaxes(1, 2)) / 2 / scales)
    return scales * ((vectors * np.maximum(np.abs(values), least)[:, None]) @ vectors.swapaxes(1, 2))
