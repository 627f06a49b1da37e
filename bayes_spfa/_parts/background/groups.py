"""Groups: each has a latent density of its own. ``priors`` combines their table with the whole's node masses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self, cast

import numpy as np

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._families.base import Evaluation
from bayes_spfa._families.latent import Grid
from bayes_spfa._families.normal_basis import hermite
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.sample import Division
from bayes_spfa._parts.background.base import Background
from bayes_spfa._structure import Structure

#: The terms of a group's log-odds, as degrees of Hermite polynomials in slowness and in ability.
_TERMS = {
    "level": (0, 0),
    "slowness": (1, 0),
    "ability": (0, 1),
    "slowness^2": (2, 0),
    "ability^2": (0, 2),
    "slowness * ability": (1, 1),
    "slowness^2 * ability": (2, 1),
    "slowness^3": (3, 0),
    "slowness^4": (4, 0),
}
#: The SD of the weak prior of a group's unshrunk terms, such as its level.
_LEVEL_SD = 2.0
#: From so many persons on, a group's means are not shrunk. It is the least number for which PISA reports one.
_LARGE_GROUP = 30


@dataclass(frozen=True, eq=False)
class Groups(Background):
    """The chance of each group given the factors, as a multinomial logit.

    By Bayes' rule a group's density is the whole's times that chance, over the group's share. So the groups always
    add up to the whole, whose margins are standard normal. Linear terms shift a group, squares widen it, and the
    products change its dependence: between normal groups the log-odds are exactly of this form. If ability bends
    along slowness in one group, the square of that bend brings in the third and fourth powers.

    All groups' shapes are shrunk, but only a small group's shift is: towards the mean of all the shifts.
    """

    labels: tuple[str, ...]
    shares: tuple[float, ...]
    is_large: tuple[bool, ...]
    #: Domains' own shifts are not shrunk. If the one that they share were, a gap in one domain would give the others
    #: gaps of the opposite sign.
    shrinks_ability: bool = True

    NAME, HAS_COUNTS = "groups", True
    SMOOTHING = "groups", "groups_shape"  # of a shift, and of a change of shape

    @classmethod
    def for_data(cls, data: Data, sample: Sample) -> Groups | None:
        if data.groups is None:
            return None
        inside, labels = sample.weights > 0, tuple(map(str, data.recipe.groups))
        shares = np.bincount(data.groups[inside], sample.weights[inside], len(labels)) / sample.n
        if not shares.all() or (data.groups[inside] < 0).any():
            raise InputError(
                "The persons with data are not of the data's groups. Read this part with read_data."
            )
        names = "group_coefficients", "groups", ("groups",)
        is_large = tuple((np.bincount(data.groups[inside]) >= _LARGE_GROUP).tolist())
        return cls(*names, sample.kinds, labels, tuple(shares), is_large, shrinks_ability=not data.domains)

    def state(self) -> dict[str, Any]:
        return {"is_large": list(self.is_large)}

    @classmethod
    def restored(cls, state: dict[str, Any], structure: Structure) -> Self:
        """The data give the rest again."""
        return replace(cast(Self, cls.of(structure)), is_large=tuple(map(bool, state["is_large"])))

    @property
    def n_groups(self) -> int:
        return len(self.labels)

    def describe(self) -> list[str]:
        return [f"{len(self.labels)} groups"]

    def divide(self, structure: Structure, persons: Sample, divisions: list[Division]) -> list[Division]:
        if not persons.conditioned or (groups := persons.groups) is None:
            return divisions
        return [
            Division(group, places[groups[places] == group])
            for _, places in divisions
            for group in np.unique(groups[places]).tolist()
        ]

    @cached_property
    def _terms(self) -> dict[str, tuple[int, int]]:
        absent = [axis for axis in range(2) if axis not in self.factor_axes]
        return {name: degrees for name, degrees in _TERMS.items() if not any(degrees[k] for k in absent)}

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"group": list(self.labels), "group_term": list(self._terms)}

    @cached_property
    def _degrees(self) -> Array:
        """Of each coefficient's term, (size, 2)."""
        return np.tile(list(self._terms.values()), (len(self.labels), 1))

    @cached_property
    def penalties(self) -> dict[str, Array]:
        from_mean = (np.eye(self.n_groups) - self.shares)[~np.array(self.is_large)]
        shifts = np.kron(from_mean.T @ from_mean, np.diag(1.0 * self._is_shrinkable_shift))
        shapes = np.diag(1.0 * (self._degrees.sum(axis=1) > 1))
        pairs = zip(self.SMOOTHING, (shifts, shapes), strict=True)
        return {name: matrix for name, matrix in pairs if matrix.any()}

    @cached_property
    def weak_precision(self) -> Array:
        is_never_shrunk = (self._degrees[: len(self._terms)].sum(axis=1) <= 1) & ~self._is_shrinkable_shift
        left_free = np.diag(1.0 * np.array(self.is_large))
        left_free = left_free if left_free.any() else np.outer(self.shares, self.shares)
        precision = np.kron(left_free, np.diag(1.0 * self._is_shrinkable_shift))
        return (precision + np.diag(np.tile(is_never_shrunk, self.n_groups))) / _LEVEL_SD**2

    @cached_property
    def _is_shrinkable_shift(self) -> Array:
        """For each term."""
        return np.isin(list(self._terms), ["slowness", *["ability"] * self.shrinks_ability])

    def _features(self, grid: Grid) -> Array:
        return _hermite_products(grid, tuple(self._terms.values()))

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        logits = coefficients.reshape(self.shape) @ self._features(grid) + np.log(self.shares)[:, None]
        logits -= logits.max(axis=0)
        table = (logits - np.log(np.exp(logits).sum(axis=0))).reshape(-1, len(grid[0]), len(grid[1]))

        def gradient(counts: Array) -> Array:
            surplus = (counts - np.exp(table) * counts.sum(axis=0)).reshape(len(table), -1)
            return (surplus @ self._features(grid).T).reshape(1, -1)

        return Evaluation(table, gradient)

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """Σ over nodes of persons · (diag p − p pᵀ) ⊗ φ φᵀ."""
        features, persons = self._features(grid), np.maximum(counts.sum(axis=0).ravel(), 0)
        chances = np.exp(self.table(coefficients, grid)).reshape(len(self.labels), -1)
        scaled = (chances[:, None] * (features * np.sqrt(persons))).reshape(self.size, -1)
        information = -(scaled @ scaled.T).reshape(self.shape * 2)
        for group, chance in enumerate(chances):
            information[group, :, group] += (features * (chance * persons)) @ features.T
        return information.reshape(1, self.size, self.size)

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return coefficients * (-1) ** self._degrees[:, axis]


@lru_cache(maxsize=16)
def _hermite_products(grid: Grid, degrees: tuple[tuple[int, int], ...]) -> Array:
    """(terms, pairs of nodes)."""
    first, second = (hermite(rule.normal, np.max(degrees)).T for rule in grid)
    return np.array([np.outer(first[a], second[b]).ravel() for a, b in degrees])
