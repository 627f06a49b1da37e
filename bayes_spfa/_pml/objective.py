"""The penalized log-likelihood."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._execution.parallel import available_threads
from bayes_spfa._families import ABILITY, Family, Items
from bayes_spfa._families.gaussian import Gaussian
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.marginal import Evaluated
from bayes_spfa._pml.prior import JointPrior
from bayes_spfa._pml.refinement import rough
from bayes_spfa._structure import Structure
from bayes_spfa._structure.factors import KERNEL_AXES

Smoothing = Mapping[str, float]
#: The node masses are multiplied by exp(a z + b (z² − 1) / 2 + c (z³ − 3 z) / 6). These are the a of each axis, then
#: the b, and then the c.
Multipliers = tuple[float, ...]
NO_MULTIPLIERS: Multipliers = (0.0,) * 3 * KERNEL_AXES
#: The values that a person has on a long test. On a shorter one a person's prior counts, and the scale is no label.
LONG_TEST = 40
#: In the cubic a node counts as no further out than this. Else it would outgrow the normal density's fall.
_SKEW_REACH = 3.0

_FENCE_STIFFNESS = 25.0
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


class _Batch(NamedTuple):
    """One family at a point."""

    family: Family
    values: Array
    counts: Array
    prior: Gaussian

    def beyond_fence(self) -> tuple[Array, Array]:
        """How far each variable's unpenalized coefficients lie beyond the fence, and its radius, in weak prior SDs.

        An item that separates the persons perfectly, or that a handful answered, has no finite optimum in those
        directions. The fence gives it one, and leaves every other item's estimate exactly as it is.
        Where the prior is the penalty, that does the same, and there is no fence.
        """
        family = self.family
        if family.prior_is_penalty:
            return np.zeros(len(self.values)), np.ones(1)
        persons = self.counts.sum(axis=(1, 2)).round(6) if isinstance(family, Items) else _ENOUGH
        share = np.minimum(np.maximum(persons, 1), _ENOUGH) / _ENOUGH  # quicker than clip
        radius = (2 + np.sqrt(family.unpenalized.shape[1])) * np.sqrt(share)
        departures = self.values - self.prior.mean
        distance = np.sqrt(np.abs(((departures @ family.weak_precision) * departures).sum(axis=1)))
        return np.maximum(distance - radius, 0), radius


@dataclass(frozen=True, eq=False)
class Objective:
    """log-likelihood − (n/2) Σ λ · roughness. On the normal scale that is the log-likelihood plus the log prior."""

    structure: Structure
    likelihood: Any  # from tables to the value and the counts; to hold a scale it must be a `Likelihood`
    n: float
    smoothing: Smoothing
    multipliers: Multipliers = NO_MULTIPLIERS
    held: tuple[int, ...] = ()  # the multipliers that hold the estimate's scale, as ``holding`` describes
    perturbation: tuple[int, ...] = ()  # the seed of `JointPrior.perturbed`, in the bootstrap

    @classmethod
    def of(
        cls,
        structure: Structure,
        sample: Sample,
        smoothing: Smoothing,
        multipliers: Multipliers = NO_MULTIPLIERS,
    ) -> Objective:
        likelihood = sample.likelihood(structure, available_threads())
        return cls(structure, likelihood, sample.n, smoothing, multipliers, _held(structure, sample))

    @cached_property
    def prior(self) -> JointPrior:
        prior = JointPrior.as_penalty(self.structure, self.smoothing, self.n)
        return prior.perturbed(np.random.default_rng(self.perturbation)) if self.perturbation else prior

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

    def unheld(self, likelihood: Any = None) -> Objective:
        """With the scale left free, and with another likelihood if one is given."""
        likelihood = likelihood or self.likelihood
        return replace(self, likelihood=likelihood, multipliers=NO_MULTIPLIERS, held=())

    def without_skews(self) -> Objective:
        """With only the means and the variances held."""
        return replace(self, held=tuple(number for number in self.held if number < 2 * KERNEL_AXES))

    def with_multipliers(self, multipliers: Multipliers) -> Objective:
        objective = replace(self, multipliers=multipliers)
        vars(objective)["prior"] = self.prior  # it stays as it is, and is slow to sum
        return objective

    def __call__(self, coefficients: Array) -> Point:
        """The value is NaN or −inf where a trial step has left the range of the numbers."""
        structure, slopes = self.structure, []
        with np.errstate(all="ignore"):
            tables, gradients = structure.evaluate([values for _, values in structure.split(coefficients)])
            loglik, counts, surplus = self._held_likelihood(tables)
            log_prior, pull = self.prior.evaluate(coefficients)
            for batch, slope in zip(self._batches(coefficients, counts), gradients(counts), strict=True):
                excess, radius = batch.beyond_fence()
                if np.count_nonzero(excess):
                    log_prior -= _FENCE_STIFFNESS * float(excess @ excess) / 2
                    outwards = (batch.values - batch.prior.mean) @ batch.family.weak_precision
                    slope = slope - _FENCE_STIFFNESS * (excess / (excess + radius))[:, None] * outwards
                slopes.append(slope)
        gradient = np.concatenate(slopes, axis=None) + pull
        return Point(coefficients, loglik + log_prior, loglik, gradient, counts, self.multipliers, surplus)

    def _held_likelihood(self, tables: Tables) -> tuple[float, Tables, Array]:
        """The value, the counts, and the value's derivatives by the multipliers."""
        if not self.held:
            value, counts = self.likelihood(tables)
            return value, counts, np.zeros(len(NO_MULTIPLIERS))
        held = self.under_multipliers(tables)
        pooled, axes = held.pooled, len(self.structure.rules)
        if self.structure.specific_factors:
            pooled[ABILITY] = self._specific_shares @ np.array(pooled[axes:])
        surplus = np.zeros((3, KERNEL_AXES))
        surplus[:, :axes] = np.transpose(list(map(np.matmul, self._powers, pooled[:axes])))
        return held.value, held.counts, surplus.ravel()

    def under_multipliers(self, tables: Tables) -> Evaluated:
        """The likelihood, with the persons' pooled posteriors."""
        holds = list(map(np.matmul, np.reshape(self.multipliers, (3, -1)).T, self._powers))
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
        nodes = ((rule.normal, rule.normal.clip(-_SKEW_REACH, _SKEW_REACH)) for rule in self.structure.rules)
        return [np.array([z, (z**2 - 1) / 2, (inner**3 - 3 * inner) / 6]) for z, inner in nodes]

    def seconds(self, coefficients: Array) -> float:
        """How long an evaluation takes. The first may have to load or compile code, so the second is timed."""
        self(coefficients)
        began = time.perf_counter()
        self(coefficients)
        return time.perf_counter() - began

    def information(self, point: Point) -> list[Array]:
        """The penalized and damped M-step Hessians, negated: (variables, size, size) for each family.

        A pool's is that of its own prior. `Metric` adds what its items' priors have on it.
        """
        hessians = []
        for batch, damping in zip(
            self._batches(point.coefficients, point.counts), self.dampings, strict=True
        ):
            hessian = self.of_the_data(batch.family, batch.values, batch.counts)
            hessian += batch.prior.blocks + damping
            hessian[batch.beyond_fence()[0] > 0] += _FENCE_STIFFNESS * damping
            hessians.append(hessian)
        return hessians

    def of_the_data(self, family: Family, values: Array, counts: Array) -> Array:
        """A family's information, without its penalty."""
        information = family.information(values, self.structure.grid_of(family), counts)
        return self.n * information if family.PER_PERSON else information

    def unbounded(self, point: Point) -> list[Array]:
        """For each family, the variables that the fence holds back."""
        return [batch.beyond_fence()[0] > 0 for batch in self._batches(point.coefficients, point.counts)]

    def _batches(self, coefficients: Array, counts: Tables) -> Iterator[_Batch]:
        splits = (
            self.structure.split(coefficients),
            self.structure.split_counts(counts),
            self.prior.gaussians.values(),
        )
        for (family, values), family_counts, prior in zip(*splits, strict=True):
            yield _Batch(family, values, family_counts, prior)


def _held(structure: Structure, sample: Sample) -> tuple[int, ...]:
    """The means and variances; and the skew of a factor that a long test of splines measures, as they can bend it."""
    splines = {family.kind for family in structure.items if family.prior_is_penalty} - set(
        structure.populations
    )
    lengths = {
        kind: np.average(sample.cells(kind).per_person, weights=sample.weights) for kind in sorted(splines)
    }
    skews = [2 * KERNEL_AXES + kind for kind, length in lengths.items() if length >= LONG_TEST]
    return (*(power * KERNEL_AXES + axis for axis in structure.held_axes for power in range(2)), *skews)
