"""The penalized log-likelihood."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._execution.parallel import available_threads
from bayes_spfa._families import ABILITY, Family, Items
from bayes_spfa._families.base import PARTIAL_CREDIT, SHRINKAGE
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.marginal import Evaluated
from bayes_spfa._pml.metric import Blocks
from bayes_spfa._pml.refinement import rough
from bayes_spfa._structure import Structure
from bayes_spfa._structure.factors import KERNEL_AXES

Smoothing = Mapping[str, float]
#: The node masses are multiplied by exp(a z + b (z² − 1) / 2): a and b for each axis in turn.
Multipliers = tuple[float, ...]
NO_MULTIPLIERS: Multipliers = (0.0,) * 2 * KERNEL_AXES

_FENCE_STIFFNESS = 25.0
#: The prior holds a variable if it gives more than this share of the precision of a level or a slope.
_MOST_PRIOR_SHARE = 0.15
_ENOUGH = 100  # persons; the fence is closer for an item that fewer answered


class Point(NamedTuple):
    """The objective at some coefficients."""

    coefficients: Array
    value: float
    loglik: float
    gradient: Array
    counts: Tables
    multipliers: Multipliers
    surplus: Array  # the value's derivatives by the multipliers
    slack: float = 0.0  # twice what ``holding`` took off the value


@dataclass(frozen=True, eq=False)
class Objective:
    """log-likelihood − (n/2) Σ λ · roughness. On the normal scale that is the log-likelihood plus the log prior."""

    structure: Structure
    likelihood: Any  # from tables to the value and the counts; to hold a scale it must be a `Likelihood`
    n: float
    smoothing: Smoothing
    multipliers: Multipliers = NO_MULTIPLIERS
    holds_scale: bool = False  # whether the estimate does, as ``holding`` describes

    @classmethod
    def of(
        cls,
        structure: Structure,
        sample: Sample,
        smoothing: Smoothing,
        multipliers: Multipliers = NO_MULTIPLIERS,
    ) -> Objective:
        holds_scale = bool(structure.held_axes)
        return cls(
            structure,
            sample.likelihood(structure, available_threads()),
            sample.n,
            smoothing,
            multipliers,
            holds_scale,
        )

    @cached_property
    def penalties(self) -> list[Array]:
        """Σ n λ S for each family, with the weak precision where that is part of the penalty."""
        return [
            family.penalty(self.smoothing, self.n) + family.weak_precision * family.prior_is_penalty
            for family in self.structure.families
        ]

    @cached_property
    def dampings(self) -> list[Array]:
        """The other families' weak precisions, which damp the steps that the data hardly determine."""
        return [family.weak_precision * (not family.prior_is_penalty) for family in self.structure.families]

    def roughly(self, *, single: bool) -> Objective:
        """For measuring the curvature: with a third axis, on the `rough` grid, and in ``single`` precision if asked."""
        if not self.structure.tilting:
            return self
        likelihood = self.likelihood.in_single_precision() if single else self.likelihood
        return replace(self, structure=rough(self.structure), likelihood=likelihood)

    def with_smoothing(self, changes: Smoothing) -> Objective:
        return replace(self, smoothing={**self.smoothing, **changes})

    def penalty_change(self, earlier: Objective) -> Blocks:
        changes = [ours - theirs for ours, theirs in zip(self.penalties, earlier.penalties, strict=True)]
        return Blocks.repeating(changes, self.structure.families)

    def with_multipliers(self, multipliers: Multipliers) -> Objective:
        result = replace(self, multipliers=multipliers)
        vars(result)["penalties"] = self.penalties  # they stay as they are, and are slow to sum
        return result

    def __call__(self, coefficients: Array) -> Point:
        """The value is NaN or −inf where a trial step has left the range of the numbers."""
        slopes, penalty = [], 0.0
        with np.errstate(all="ignore"):
            tables, gradients = self.structure.evaluate(
                batch for _, batch in self.structure.split(coefficients)
            )
            loglik, counts, surplus = self._held_likelihood(tables)
            batches = self._batches(coefficients, counts)
            for (family, values, own, matrix), slope in zip(batches, gradients(counts), strict=True):
                pull = values @ matrix
                penalty += float(np.vdot(values, pull)) / 2
                excess, radius = _beyond_fence(family, values, own)
                if excess.any():
                    penalty += _FENCE_STIFFNESS * float(excess @ excess) / 2
                    pull += (
                        _FENCE_STIFFNESS
                        * (excess / (excess + radius))[:, None]
                        * (values @ family.weak_precision)
                    )
                slopes.append((slope - pull).ravel())
        gradient = np.concatenate(slopes)
        return Point(coefficients, loglik - penalty, loglik, gradient, counts, self.multipliers, surplus)

    def _held_likelihood(self, tables: Tables) -> tuple[float, Tables, Array]:
        """The value, the counts, and the value's derivatives by the multipliers."""
        if not self.holds_scale:
            value, counts = self.likelihood(tables)
            return value, counts, np.zeros(len(NO_MULTIPLIERS))
        found = self.under_multipliers(tables)
        pooled, axes = found.pooled, len(self.structure.rules)
        if self.structure.specific_factors:
            pooled[ABILITY] = self._specific_shares @ np.array(pooled[axes:])
        return found.value, found.counts, np.concatenate(list(map(np.matmul, self._powers, pooled[:axes])))

    def under_multipliers(self, tables: Tables) -> Evaluated:
        """The likelihood, with the persons' pooled posteriors."""
        holds = [self.multipliers[2 * axis : 2 * axis + 2] @ own for axis, own in enumerate(self._powers)]
        if self.structure.specific_factors:
            holds += list(np.outer(self._specific_shares, holds[ABILITY]))
            holds[ABILITY] = np.zeros(len(holds[ABILITY]))
        return self.likelihood.evaluate(tables, holds)

    @cached_property
    def _specific_shares(self) -> Array:
        """The penalties pull on the domains' scales, each about as hard as it has items. So ability's hold is
        shared out among them, and holds the mean of their moments."""
        return np.bincount(self.structure.specific_of) / len(self.structure.specific_of)

    @cached_property
    def _powers(self) -> list[Array]:
        return [np.array([rule.normal, (rule.normal**2 - 1) / 2]) for rule in self.structure.rules]

    def seconds(self, coefficients: Array) -> float:
        """How long an evaluation takes. The first may have to load or compile code, so the second is timed."""
        self(coefficients)
        began = time.perf_counter()
        self(coefficients)
        return time.perf_counter() - began

    def information(self, point: Point) -> list[Array]:
        """The penalized and damped M-step Hessians, negated: (variables, size, size) for each family."""
        hessians = []
        batches = self._batches(point.coefficients, point.counts)
        for (family, values, own, matrix), damping in zip(batches, self.dampings, strict=True):
            hessian = self.of_the_data(family, values, own)
            hessian += matrix + damping
            hessian[_beyond_fence(family, values, own)[0] > 0] += _FENCE_STIFFNESS * family.weak_precision
            hessians.append(hessian)
        return hessians

    def of_the_data(self, family: Family, values: Array, counts: Array) -> Array:
        """A family's information, without its penalty."""
        information = family.information(values, self.structure.grid_of(family), counts)
        return self.n * information if family.PER_PERSON else information

    def unbounded(self, point: Point) -> list[Array]:
        """For each family, the variables that the data do not bound: the fence, or the prior, holds them back.

        Where items are alike the prior of their slopes is narrow, whatever the data. So it counts as at least as wide
        as a usual slope, which is 1. A response is judged by the level and the slope of the whole item. The more
        categories it has, the less the data tell one step from the next, and the less that matters to its curve.
        """
        slopes = {
            name: min(own, 1 / self.n) for name, own in self.smoothing.items() if name.endswith("_slope")
        }
        found = []
        for family, values, counts, penalty in self.with_smoothing(slopes)._batches(
            point.coefficients, point.counts
        ):
            if family.prior_is_penalty and isinstance(family, Items) and family in self.structure.items:
                hessians = family.free_information(values, self.structure.grid_of(family), counts) + penalty
                bends = [
                    name
                    for name in family.penalties
                    if name in (*family.roughness_names, PARTIAL_CREDIT, *SHRINKAGE)
                ]
                lines = null_space(
                    sum((family.penalties[name] for name in bends), family.step_contrasts), 1e-11
                )
                shares = np.linalg.eigvals(
                    np.linalg.solve(lines.T @ hessians @ lines, lines.T @ penalty @ lines)
                )
                found.append(shares.real.max(axis=1) > _MOST_PRIOR_SHARE)
            else:
                found.append(_beyond_fence(family, values, counts)[0] > 0)
        return found

    def _batches(self, coefficients: Array, counts: Tables) -> Iterator[tuple[Family, Array, Array, Array]]:
        splits = self.structure.split(coefficients), self.structure.split_counts(counts), self.penalties
        return ((*batch, own, matrix) for batch, own, matrix in zip(*splits, strict=True))


def _beyond_fence(family: Family, values: Array, counts: Array) -> tuple[Array, Array]:
    """How far each variable's unpenalized coefficients lie beyond the fence, and its radius, in weak prior SDs.

    An item that separates the persons perfectly, or that a handful answered, has no finite optimum in those
    directions. The fence gives it one, and leaves every other item's estimate exactly as it is.
    Where the prior is the penalty, that does the same, and there is no fence.
    """
    if family.prior_is_penalty:
        return np.zeros(len(values)), np.ones(len(values))
    persons = np.round(counts.sum(axis=(1, 2)), 6) if isinstance(family, Items) else np.full(1, _ENOUGH)
    radius = (2 + np.sqrt(family.unpenalized.shape[1])) * np.sqrt(np.clip(persons, 1, _ENOUGH) / _ENOUGH)
    distance = np.sqrt(np.abs(((values @ family.weak_precision) * values).sum(axis=1)))
    return np.maximum(distance - radius, 0), radius
