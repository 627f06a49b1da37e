"""How groups and covariates move a person's latent density away from that of the whole population.

``_likelihood.priors`` combines these families' tables with the whole's node masses.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial

from bayes_spfa._basics.types import Array
from bayes_spfa._families.base import GROUPS, Backend, Evaluation, Further
from bayes_spfa._families.factors import FACTORS
from bayes_spfa._families.latent import Grid
from bayes_spfa._parts.background.guess_terms import GuessTerm, group_means, guess_terms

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
#: The SDs of the weak priors: of a group's unshrunk terms, such as its level, and of a covariate's tilt per SD.
_LEVEL_SD, _TILT_SD = 2.0, 5.0


@dataclass(frozen=True, eq=False)
class _OfPopulation(Further):
    factor_axes: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Groups(_OfPopulation):
    """The chance of each group given the factors, as a multinomial logit.

    By Bayes' rule a group's density is the whole's times that chance, over the group's share. So the groups always
    add up to the whole, whose margins are standard normal. Linear terms shift a group, squares widen it, and the
    products change its dependence: between normal groups the log-odds are exactly of this form. If ability bends
    along slowness in one group, the square of that bend brings in the third and fourth powers.
    """

    labels: tuple[str, ...]
    shares: tuple[float, ...]
    #: Domains' own shifts are not shrunk. If the one that they share were, a gap in one domain would give the others
    #: gaps of the opposite sign.
    shrinks_ability: bool = True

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
        degrees = self._degrees.sum(axis=1)
        shrunk = zip(GROUPS, ((degrees == 1) & ~self._unshrunk, degrees > 1), strict=True)
        return {name: np.diag(1.0 * own) for name, own in shrunk if own.any()}

    @cached_property
    def weak_precision(self) -> Array:
        return np.diag(self._unshrunk / _LEVEL_SD**2)

    @cached_property
    def _unshrunk(self) -> Array:
        slowness, ability = self._degrees.T
        return (slowness == 0) & (ability <= (0 if self.shrinks_ability else 1))

    def _features(self, grid: Grid) -> Array:
        return _hermite_products(grid, tuple(self._terms.values()))

    def table(self, coefficients: Array, grid: Grid) -> Array:
        logits = coefficients.reshape(self.shape) @ self._features(grid) + np.log(self.shares)[:, None]
        logits -= logits.max(axis=0)
        return (logits - np.log(np.exp(logits).sum(axis=0))).reshape(-1, len(grid[0]), len(grid[1]))

    def symbolic(self, backend: Backend, coefficients: Any, grid: Grid) -> Any:
        xp, levels = backend.xp, np.log(self.shares)[:, None] + np.zeros(len(grid[0]) * len(grid[1]))
        logits = xp.dot(coefficients, backend.constant(self._features(grid))) + backend.constant(levels)
        return xp.special.log_softmax(logits, axis=0)

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        table = self.table(coefficients, grid)

        def gradient(counts: Array) -> Array:
            surplus = (counts - np.exp(table) * counts.sum(axis=0)).reshape(len(table), -1)
            return (surplus @ self._features(grid).T).reshape(1, -1)

        return Evaluation(table, gradient)

    def gradient(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        return self.evaluate(coefficients, grid).gradient(counts)

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """Σ over nodes of persons · (diag p − p pᵀ) ⊗ φ φᵀ."""
        features, persons = self._features(grid), np.maximum(counts.sum(axis=0).ravel(), 0)
        chances = np.exp(self.table(coefficients, grid)).reshape(len(self.labels), -1)
        scaled = (chances[:, None] * (features * np.sqrt(persons))).reshape(self.size, -1)
        information = -(scaled @ scaled.T).reshape(self.shape * 2)
        for group, own in enumerate(chances):
            information[group, :, group] += (features * (own * persons)) @ features.T
        return information.reshape(1, self.size, self.size)

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return coefficients * (-1) ** self._degrees[:, axis]


@dataclass(frozen=True, eq=False)
class Slopes(_OfPopulation):
    """The covariates' tilt: a person's node masses are multiplied by exp(xᵀβ₁ z₁ + xᵀβ₂ z₂).

    Here x is centred within the groups and whitened, so that the coefficients are well scaled. For a normal
    density this is the usual latent regression (Mislevy, 1985).
    """

    terms: tuple[str, ...]  # the stated covariates', and then the names of ``guess_terms``
    centres: Array  # (groups, terms), or one row
    whitening: Array  # (terms, terms)
    guess_terms: tuple[GuessTerm, ...] = ()

    PER_PERSON = True

    @classmethod
    def learn(
        cls,
        factor_axes: tuple[int, ...],
        terms: tuple[str, ...],
        values: Array | None,
        groups: Array | None,
        weights: Array,
        guessed: Array | None = None,
        labels: tuple[str, ...] = (),
    ) -> Slopes | None:
        """None if there is nothing to regress on. ``weights`` are 0 outside the fit, and otherwise have a mean of 1."""
        inside = weights > 0
        values, weights = np.zeros((inside.sum(), 0)) if values is None else values[inside], weights[inside]
        groups = np.zeros(len(values), dtype=int) if groups is None else groups[inside]
        of_guesses: tuple[GuessTerm, ...] = ()
        if guessed is not None:
            of_guesses = guess_terms(guessed[inside], values, groups, labels)
            values = np.column_stack([values, *(term.values(guessed[inside], groups) for term in of_guesses)])
        if not values.size:
            return None
        terms += tuple(term.name for term in of_guesses)
        centres = group_means(values, groups, weights)
        centred = np.nan_to_num(values - centres[groups])
        root = np.linalg.cholesky((centred.T * weights) @ centred / weights.sum())
        names = "slopes", "slopes", ("regression",)
        return cls(*names, factor_axes, terms, centres, np.linalg.inv(root).T, of_guesses)

    @property
    def stated(self) -> int:
        """The number of terms that come from the data's covariates."""
        return len(self.terms) - len(self.guess_terms)

    def whitened(self, covariates: Array | None, guessed: Array | None, groups: Array | int) -> Array | None:
        """Of persons who have either. What they lack is taken to be their group's mean."""
        guessed = guessed if self.guess_terms else None
        if (known := guessed if covariates is None else covariates) is None:
            return None
        values = np.full((len(known), len(self.terms)), np.nan)
        if covariates is not None:
            values[:, : self.stated] = covariates
        for k, term in enumerate(self.guess_terms, self.stated):
            values[:, k] = np.nan if guessed is None else term.values(guessed, groups)
        return np.nan_to_num(values - self.centres[groups]) @ self.whitening

    @property
    def axes(self) -> dict[str, list[Any]]:
        return {"whitened_term": list(self.terms), "factor": [FACTORS[axis] for axis in self.factor_axes]}

    @property
    def weak_precision(self) -> Array:
        return np.eye(self.size) / _TILT_SD**2

    @cached_property
    def _placed(self) -> Array:
        """From a column for each factor of the model to one for each of the two."""
        return np.eye(2)[list(self.factor_axes)]

    def table(self, coefficients: Array, grid: Grid) -> Array:
        return coefficients.reshape(self.shape) @ self._placed

    def symbolic(self, backend: Backend, coefficients: Any, grid: Grid) -> Any:
        return backend.xp.dot(coefficients, backend.constant(self._placed))

    def gradient(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        return (counts @ self._placed.T).reshape(1, -1)

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """That of uncorrelated normal factors. Along its tilt β, a factor's residual variance s has s + s²β² = 1."""
        tilts = coefficients.reshape(self.shape)
        information = np.zeros(self.shape * 2)
        for k, tilt in enumerate(tilts.T):
            root = np.sqrt(1 + 4 * tilt @ tilt)
            along = np.outer(tilt, tilt) / (tilt @ tilt + 1e-12)
            information[:, k, :, k] = 2 / (1 + root) * (np.eye(len(tilt)) - (1 - 1 / root) * along)
        return information.reshape(1, self.size, self.size)

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        return (coefficients.reshape(self.shape) * np.where(np.equal(self.factor_axes, axis), -1, 1)).reshape(
            1, -1
        )


@lru_cache(maxsize=16)
def _hermite_products(grid: Grid, degrees: tuple[tuple[int, int], ...]) -> Array:
    """(terms, pairs of nodes). The polynomials have variance 1 under a standard normal."""
    norms = np.sqrt(factorial(np.arange(np.max(degrees) + 1)))
    first, second = ((hermevander(rule.normal, len(norms) - 1) / norms).T for rule in grid)
    return np.array([np.outer(first[a], second[b]).ravel() for a, b in degrees])
