"""The regression of one of the items' parameters on their features, with a residual.

This is the linear logistic test model with error (De Boeck, 2008), for times as in Klein Entink et al. (2009), and
with random effects of item families (Glas & van der Linden, 2003). The items' parameters are known only through
posterior draws. As with plausible values (Mislevy, 1991), the regression is drawn given each of those, and pooled.

An item's value is  features · effects + its families' effects + σ √(1 + r² inflation) ε.  The effects and log σ have
flat priors. Each family feature's effects have the SD r σ, with an r of its own, and every r / (1 + r) is uniform.

1. Given the ratios r, the effects and σ are conjugate, and integrate out.
2. The ratios are drawn from what remains, by slice sampling (Neal, 2003), with a chain for each draw of the items.
3. An item has one level of a family feature, so the equations of the largest one are diagonal, and are eliminated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bayes_spfa._basics.types import Array

#: With fewer items than this beyond the number of effects, those have no posterior variance.
LEAST_FREEDOM = 3
_LEAST_CHAINS, _WARM_UP, _SWEEPS = 200, 3, 10
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Design:
    """The fitted items' features. Its ``terms`` are those given, after a first one for the intercept."""

    terms: Array  # (items, terms)
    families: tuple[Array, ...]  # for each family feature, its levels' places among the terms

    @classmethod
    def of(cls, features: Array, columns: Array, is_family: Array) -> Design:
        """``columns`` names the feature that each of those terms comes from."""
        families = [
            1 + np.flatnonzero(is_family & (columns == name)) for name in np.unique(columns[is_family])
        ]
        return cls(with_intercept(features), tuple(sorted(families, key=len)))

    @cached_property
    def _is_fixed(self) -> Array:
        return ~np.isin(
            np.arange(self.terms.shape[1]), [place for levels in self.families for place in levels]
        )

    @cached_property
    def standardising(self) -> Array:
        """The matrix that centres and scales the fixed terms, and so takes effects back to the features' units."""
        is_slope = self._is_fixed & (np.ptp(self.terms, axis=0) > 0)
        scales = np.where(is_slope, self.terms.std(axis=0), 1.0)
        matrix = np.diag(1 / scales)
        matrix[0] -= is_slope * self.terms.mean(axis=0) / scales
        return matrix

    @cached_property
    def standard(self) -> Array:
        return self.terms @ self.standardising

    @cached_property
    def fixed(self) -> Array:
        """The places of the fixed terms that earlier ones do not determine.

        Reading refuses such terms, but a model may have fewer items, as when flagged times are dropped.
        """
        places: list[int] = []
        for place in np.flatnonzero(self._is_fixed).tolist():
            if np.linalg.matrix_rank(self.standard[:, [*places, place]], _ROUNDING) > len(places):
                places.append(place)
        return np.array(places)

    @property
    def freedom(self) -> int:
        return len(self.terms) - len(self.fixed)

    def determines(self, rows: Array) -> Array:
        """Whether these items tell the value of each row of terms times the effects."""
        rows, standard = rows @ self.standardising, self.standard
        aliases = np.linalg.lstsq(standard[:, self.fixed], standard[:, self._is_fixed], rcond=None)[0]
        gaps = np.abs(rows[:, self._is_fixed] - rows[:, self.fixed] @ aliases).max(axis=1)
        return (gaps <= _ROUNDING * np.abs(rows).max(axis=1)) & (self.freedom >= LEAST_FREEDOM)

    def strangers(self, rows: Array) -> Array:
        """(rows, family features): 1 where an item is of none of the levels, and so of a family of its own."""
        sums = [rows[:, levels].sum(axis=1) for levels in self.families]
        return 1 - np.reshape(sums, (len(sums), len(rows))).T


def with_intercept(features: Array) -> Array:
    return np.column_stack([np.ones(len(features)), features])


class Regression(NamedTuple):
    """Posterior draws, along the first axis. They come in pairs that mirror each other about their conditional mean,
    so the mean of the effects is that of those means (Hammersley & Morton, 1956)."""

    design: Design
    sources: Array  # the draw of the items that each is given
    effects: Array  # (draws, terms), in the features' own units
    residual_variance: Array  # without inflation
    inflated_variance: Array  # what a unit of inflation adds
    family_variances: Array  # (draws, family features)
    usual_inflation: Array  # the median item's

    @property
    def usual_variance(self) -> Array:
        return self.residual_variance + self.inflated_variance * self.usual_inflation

    @property
    def explained(self) -> Array:
        """The share of the variance among items that features and families have (Nakagawa & Schielzeth, 2013).

        The variance of fitted values holds that of their errors twice: an estimate lies off the truth, and a draw off
        the estimate. Both are taken out, as an adjusted R² takes out the first, and what is left is at least 0.
        """
        fixed = self.design.fixed
        slopes, spread = self.effects[:, fixed], np.atleast_2d(np.cov(self.design.terms[:, fixed].T))
        errors = np.vdot(spread, np.cov(slopes.T))
        fitted = ((slopes @ spread) * slopes).sum(axis=1) - 2 * errors + self.family_variances.sum(axis=1)
        return np.maximum(fitted, 0) / (np.maximum(fitted, 0) + self.usual_variance)

    def predictive(self, rows: Array, inflation: Array | float = 0.0) -> tuple[Array, Array]:
        """The mean and the SD of new items' values in each draw, (draws, rows)."""
        variances = self.residual_variance[:, None] + self.inflated_variance[:, None] * inflation
        variances = variances + self.family_variances @ self.design.strangers(rows).T
        return self.effects @ rows.T, np.sqrt(variances)


def regress(
    design: Design, values: Array, rng: np.random.Generator, inflation: Array | None = None
) -> Regression:
    """From draws of the items' ``values``, (draws, items). An infinite ``inflation`` leaves an item out of a draw."""
    sources = np.resize(np.arange(len(values)), len(values) * -(-_LEAST_CHAINS // len(values)))
    equations = _Equations(design, values[sources], None if inflation is None else inflation[sources])
    shares = np.full((len(sources), len(design.families) + (inflation is not None)), 0.5)
    sweeps = []
    for sweep in range(-_WARM_UP, _SWEEPS):
        for which in range(shares.shape[1]):
            _slice_step(equations.log_density, shares, which, rng)
        if sweep >= 0:
            sweeps += equations.draw_pair(equations.solve(shares), rng)
    effects, variances, ratios = map(np.concatenate, zip(*sweeps, strict=True))
    scaled, count = variances[:, None] * ratios, len(design.families)
    sources = np.tile(sources, len(sweeps))
    usual = np.zeros(len(sources)) if inflation is None else np.median(inflation, axis=1)[sources]
    return Regression(
        design, sources, effects, variances, scaled[:, count:].sum(axis=1), scaled[:, :count], usual
    )


def _slice_step(
    log_density: Callable[[Array, Array], Array], shares: Array, which: int, rng: np.random.Generator
) -> None:
    """Redraws one column of ``shares`` in place. Each chain's bracket shrinks from (0, 1) until a proposal is taken."""
    chains, (low, high) = np.arange(len(shares)), np.outer([0.0, 1.0], np.ones(len(shares)))
    heights = log_density(shares, chains) - rng.exponential(size=len(shares))
    while len(chains):
        proposals = shares[chains]
        proposals[:, which] = tried = low[chains] + (high - low)[chains] * rng.random(len(shares))[chains]
        taken = (log_density(proposals, chains) >= heights[chains]) | (tried == shares[chains, which])
        is_below = tried < shares[chains, which]
        low[chains[is_below]], high[chains[~is_below]] = tried[is_below], tried[~is_below]
        shares[chains[taken]], chains = proposals[taken], chains[~taken]


class _Solution(NamedTuple):
    """Henderson's (1975) equations at some ratios, for each chain."""

    ratios: Array  # r²
    root: Array  # Cholesky's, of the equations of the kept terms with the values as a last column
    crossed: Array  # (chains, eliminated levels, kept terms and the values)
    diagonal: Array  # (chains, eliminated levels)
    log_density: Array


class _Equations:
    """The weighted sums of squares and products, for all chains at once."""

    def __init__(self, design: Design, values: Array, inflation: Array | None) -> None:
        self.design, self.inflation = design, inflation
        self.known = np.isfinite(values) & (True if inflation is None else np.isfinite(inflation))
        self.values = np.where(self.known, values, 0.0)
        self.freedom = self.known.sum(axis=1) - len(design.fixed)
        self.strangers = design.strangers(design.terms)
        self.eliminated = design.families[-1] if design.families else np.arange(0)
        if not np.isin(
            design.terms[:, self.eliminated], (0, 1)
        ).all():  # a testlet has shares of its members' levels
            self.eliminated = np.arange(0)
        places = np.concatenate([design.fixed, *design.families])
        self.kept = places[: len(places) - len(self.eliminated)]
        kept = design.standard[:, self.kept]
        self.columns = sparse.csr_array(np.column_stack([kept, design.terms[:, self.eliminated]]))
        #: (items, columns × kept terms), so that one product with the weights gives the sums of all chains.
        self.products = sparse.hstack([self.columns * term[:, None] for term in kept.T], format="csr")
        self.products.eliminate_zeros()

    def log_density(self, shares: Array, chains: Array) -> Array:
        return self.solve(shares, chains).log_density

    def solve(self, shares: Array, chains: Array | slice = slice(None)) -> _Solution:
        ratios, families, size = (shares / (1 - shares)) ** 2, self.design.families, len(self.kept)
        variances = 1 + ratios[:, : len(families)] @ self.strangers.T
        if self.inflation is not None:
            variances = variances + ratios[:, -1:] * self.inflation[chains]
        known, values = self.known[chains], self.values[chains]
        variances = np.where(known, variances, 1.0)
        weights = known / variances
        sums = (weights @ self.products).reshape(len(weights), size, -1)
        sums = np.concatenate([sums, ((weights * values) @ self.columns)[:, None]], axis=1).swapaxes(1, 2)
        last = np.column_stack([sums[:, :size, size], (weights * values**2).sum(axis=1)])
        matrix, crossed = np.concatenate([sums[:, :size], last[:, None]], axis=1), sums[:, size:]
        level_ratios = np.repeat(ratios[:, : len(families)], [len(levels) for levels in families], axis=1)
        random = np.arange(len(self.design.fixed), size)
        matrix[:, random, random] += 1 / level_ratios[:, : len(random)]
        diagonal = crossed[:, :, 0] + 1 / level_ratios[:, len(random) :]  # the first term is the intercept
        root = np.linalg.cholesky(matrix - (crossed / diagonal[:, :, None]).swapaxes(1, 2) @ crossed)
        logs = np.log(root.diagonal(axis1=1, axis2=2))  # the last is that of the root of the sum of squares
        determinants = sum(np.log(part).sum(axis=1) for part in (variances, level_ratios, diagonal))
        log_density = -determinants / 2 - logs[:, :-1].sum(axis=1) - self.freedom[chains] * logs[:, -1]
        return _Solution(ratios, root, crossed, diagonal, log_density)

    def draw_pair(self, solution: _Solution, rng: np.random.Generator) -> list[tuple[Array, Array, Array]]:
        """Two draws for each chain, of the effects, σ² and r²."""
        ratios, root, crossed, diagonal, _ = solution
        variances = root[:, -1, -1] ** 2 / rng.chisquare(self.freedom)
        size, pair = len(self.kept), []
        noise = np.sqrt(variances)[:, None] * rng.standard_normal((len(root), size + len(self.eliminated)))
        for mirrored in (noise, -noise):
            sides = (root[:, -1, :-1] + mirrored[:, :size])[:, :, None]
            kept = np.linalg.solve(root[:, :-1, :-1].swapaxes(1, 2), sides)
            left = crossed[:, :, -1] - (crossed[:, :, :-1] @ kept)[:, :, 0]
            effects = np.zeros((len(root), self.design.terms.shape[1]))
            effects[:, self.kept] = kept[:, :, 0]
            effects[:, self.eliminated] = left / diagonal + mirrored[:, size:] / np.sqrt(diagonal)
            pair.append((effects @ self.design.standardising.T, variances, ratios))
        return pair
