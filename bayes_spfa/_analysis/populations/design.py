"""A survey's design: how persons' influences on a statistic add up to its variance, and how sure that variance is.

Residuals are too small where few clusters set an estimate, as a group's mean is set by its own. So each cluster's sum
is raised by what the estimate absorbs of it, and the degrees of freedom are Satterthwaite's, both for a linear model
of independent persons who vary alike whatever their weight (cf. Bell & McCaffrey, 2002). Replicate weights are raised
by one factor, and have as many degrees of freedom as independent replicates.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, stats

from bayes_spfa._analysis.populations.grouping import centred, groups_in_fit
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._likelihood import Sample
from bayes_spfa._pml.resampling import sampling_units
from bayes_spfa._view.ensemble import LEVEL

#: A share of a variance below this is rounding.
_NOTHING = 1e-6
#: A direction among the replicates counts from this share of the largest. Smaller ones come from adjusted weights.
_LEAST_DIRECTION = 0.01


class Correction(NamedTuple):
    """That of one estimate. With no degrees of freedom, its variance cannot be estimated."""

    rows: Any  # (replicates or clusters, persons): from influences to corrected deviations
    freedom: float

    def deviations(self, influences: Array) -> Array:
        return self.rows @ influences


@dataclass(frozen=True, eq=False)
class SurveyDesign:
    """Of the persons in the fit. The squares of ``rows @ influences`` sum to a variance, if the sample is large."""

    rows: Any  # a sparse indicator of each cluster or person; or dense, each replicate's scaled change of the weights
    weights: Array
    groups: Array
    inside: Array  # for each person of the data, whether they are in the fit

    @classmethod
    def of(cls, data: Data, sample: Sample) -> SurveyDesign:
        inside = sample.weights > 0
        if data.replicate_weights is not None and data.weights is not None:
            ratios = data.replicate_weights[inside] / data.weights[inside, None]
            rows = np.sqrt(data.recipe.replicate_factor) * (ratios - 1).T
        else:
            rows = _indicators(sampling_units(sample)[inside])
        return cls(rows, sample.weights[inside], groups_in_fit(sample), inside)

    @property
    def has_replicates(self) -> bool:
        return isinstance(self.rows, np.ndarray)

    @cached_property
    def members(self) -> list[Array]:
        return [np.flatnonzero(self.groups == group) for group in range(self.groups.max() + 1)]

    @cached_property
    def of_groups(self) -> list[Correction]:
        """For each group's mean, over its members."""
        return [self._of_mean(persons) for persons in self.members]

    @cached_property
    def of_whole(self) -> Correction:
        """For a mean over all the persons."""
        return self._of_mean(np.arange(len(self.weights)))

    @cached_property
    def widening(self) -> float:
        """How much wider the t interval of that mean is than the normal one, at the usual level."""
        share, freedom = (1 + LEVEL) / 2, self.of_whole.freedom or np.inf
        return float(stats.t.ppf(share, freedom) / stats.norm.ppf(share))

    def weight_changes(self, most: int) -> Iterator[Array]:
        """At most so many. The squares of a sum's changes by them add up to its widened variance."""
        rows, rng = self.of_whole.rows, np.random.default_rng(0)
        for number in range(min(count := rows.shape[0], most)):
            mix = (
                rng.choice([-1, 1], count) / np.sqrt(most)
                if count > most
                else 1.0 * (np.arange(count) == number)
            )
            shares = mix @ rows
            yield self.widening * self.weights * (shares - np.average(shares, weights=self.weights))

    def half(self, rng: np.random.Generator) -> Array:
        """How often a random half sample has each person of the data (McCarthy, 1969), which is mostly 0 or 2.

        A replicate that changes most weights is one already. Of the others, each is taken either way at random.
        """
        count, repeats = self.rows.shape[0], np.ones(len(self.inside))
        signs = rng.choice([-1, 1], count)
        if self._is_balanced:
            signs = signs * np.sqrt(count) * (np.arange(count) == rng.integers(count))
        repeats[self.inside] = np.rint(1 + signs @ self.rows).clip(0)
        return repeats

    def halves(self, count: int) -> Iterator[Array]:
        return (self.half(np.random.default_rng([0, number])) for number in range(count))

    def stretch(self, repeats: Array) -> float:
        """By which the deviations of refits to these resamples, (resamples, persons), fall short of the design's."""
        rows, squares = self.of_whole.rows, self.weights**2
        changes = np.mean([squares @ (row[self.inside] - 1.0) ** 2 for row in repeats])
        return self.widening * float(np.sqrt(((rows * rows) @ squares).sum() / changes))

    @cached_property
    def _is_balanced(self) -> bool:
        """Whether a person's variance is spread over many rows."""
        squares = self.rows * self.rows
        return bool(squares.max(axis=0).sum() < squares.sum() / np.sqrt(self.rows.shape[0]))

    @cached_property
    def group_freedom(self) -> Array:
        return np.array([correction.freedom for correction in self.of_groups])

    @cached_property
    def group_variances(self) -> Array:
        """Those of the groups' means, were the persons independent and of variance 1."""
        return np.bincount(self.groups, self.weights**2) / np.bincount(self.groups, self.weights) ** 2

    @cached_property
    def freedom(self) -> float:
        """That of the whole sample, which no estimate exceeds."""
        return _rank(self.rows) if self.has_replicates else self.rows.shape[0] - 1.0

    def combined_freedom(self, shares: Array) -> Array:
        """Of variances made of those of the groups in these shares, (…, groups), by Welch's (1947) formula."""
        known = self.group_freedom > 0
        shares = shares[..., known]
        spread = (shares**2 / self.group_freedom[known]).sum(axis=-1)
        return np.minimum(shares.sum(axis=-1) ** 2 / (spread + 1e-300), self.freedom)

    def of_combinations(self, combinations: Array) -> tuple[Array, Array]:
        """For each row's combination of the groups' means: its degrees of freedom, and a factor for its variance.

        A group that lies in one cluster shows no variance, and by that factor it varies as the rest do.
        """
        shares = combinations**2 * self.group_variances
        return self.combined_freedom(shares), shares.sum(axis=1) / (
            shares @ (self.group_freedom > 0) + 1e-300
        )

    def deviations_within(self, group: int, influences: Array) -> Array:
        """From (members, k), which sum to 0, to (replicates or the group's clusters, k)."""
        rows = self.of_groups[group].rows
        return (rows if isinstance(rows, np.ndarray) else rows[np.unique(rows.indices)]) @ influences

    def deviations_by_group(self, influences: Array) -> Array:
        """From (persons,) to (replicates or clusters,). What varies within a group is corrected for that group."""
        means = np.bincount(self.groups, influences) / np.bincount(self.groups, self.weights)
        within = influences - self.weights * means[self.groups]
        return self.rows @ (influences - within) + self._by_group @ within

    def of_slopes(self, covariates: Array) -> list[Correction]:
        """For each slope of a regression within the groups."""
        roots, totals = np.sqrt(self.weights), np.bincount(self.groups, self.weights)
        within = roots[:, None] * centred(covariates, self.groups, self.weights)
        basis, triangle = np.linalg.qr(within / np.abs(within).max(axis=0))
        means = (_indicators(self.groups) / np.sqrt(totals[self.groups])).T
        terms = sparse.hstack([sparse.csc_array(basis / roots[:, None]), means], "csr")
        return [
            _correction(self.rows, roots * effects, terms, self.weights, self.freedom)
            for effects in np.linalg.solve(triangle, basis.T)
        ]

    @cached_property
    def _by_group(self) -> Any:
        parts = [correction.rows for correction in self.of_groups]
        joined = np.hstack(parts) if self.has_replicates else sparse.hstack(parts, "csc")
        return joined[:, np.argsort(np.concatenate(self.members))]

    def _of_mean(self, persons: Array) -> Correction:
        rows, shares = self.rows[:, persons], self.weights[persons] / self.weights[persons].sum()
        most = _rank(rows - (rows @ shares)[:, None]) if self.has_replicates else self.freedom
        return _correction(rows, shares, sparse.csr_array(np.ones((len(shares), 1))), shares, most)


def _indicators(labels: Array) -> Any:
    return sparse.csc_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))


def _rank(replicates: Array) -> float:
    sizes = np.linalg.eigvalsh(replicates @ replicates.T)
    return float((sizes > max(_LEAST_DIRECTION * sizes[-1], _NOTHING)).sum())


def _correction(rows: Any, effects: Array, terms: Any, weights: Array, most: float) -> Correction:
    """The estimate is ``effects`` times the persons' errors e. The fitted ``terms`` X are orthonormal under the weights
    W, so the residuals are e − X XᵀW e. The rows' deviations then have the covariance diag(whole) + F C Fᵀ."""
    loaded, weighted = rows * effects, terms * weights[:, None]
    parts = loaded @ terms, loaded @ weighted, weighted.T @ weighted
    of_terms, of_weighted, gram = (part.toarray() if sparse.issparse(part) else part for part in parts)
    fitted, identity = np.hstack([of_terms, of_weighted]), np.eye(len(gram))
    core = np.block([[gram, -identity], [-identity, 0 * identity]])
    whole, absorbed = (loaded * loaded).sum(axis=1), -((fitted @ core) * fitted).sum(axis=1)
    left = whole - absorbed
    if isinstance(rows, np.ndarray):
        if left.sum() <= _NOTHING * whole.sum():
            return Correction(rows, 0.0)
        return Correction(rows * np.sqrt(whole.sum() / left.sum()), most)
    used = whole > 1e-12 * whole.max()
    if (left[used] <= _NOTHING * whole[used]).any():
        return Correction(rows, 0.0)
    raised = np.divide(whole, left, out=np.ones(len(whole)), where=used)
    between = core @ (fitted.T * raised) @ fitted
    squares = (whole**2).sum() + np.vdot(between, between.T) - ((raised * absorbed) ** 2).sum()
    scaled = sparse.csc_array(rows * np.sqrt(raised)[:, None])
    return Correction(scaled, float(np.clip(whole.sum() ** 2 / squares, 1, most)))
