"""The distribution of each domain's ability, given the general ability and a person's background.

``_families.domains`` has the model. Its shifts add to a domain's variance, through their own and through their
covariance with the general ability. Here they are divided out, so that a domain's nodes lie on the reported scale.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_spfa._basics.quadrature import Rule
from bayes_spfa._basics.types import Array, Tables
from bayes_spfa._families import ABILITY
from bayes_spfa._families.formula import jacobian
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._structure import Structure

#: The row of `Lines` for persons whose background is not known, or does not count.
WHOLE = -1
#: The steepest tilt whose exponential stays within the range of the numbers over all nodes. At a correlation of 0.9
#: it stands for covariates that move one domain 7 SDs away from the others.
_MOST_TILT = 68.0


class Lines(NamedTuple):
    """θ ~ Normal(intercept + slope · ability + covariates @ tilts · sd², sd²), or derivatives by those.

    The first three are (populations, domains), with a row for each group, or else for one, and then that of `WHOLE`.
    """

    intercept: Array
    slope: Array
    sd: Array
    tilts: Array  # (whitened covariates, domains)


class Derivatives(NamedTuple):
    """By what the lines are made from."""

    links: Array
    shifts: Array
    margin: Array  # of ability
    with_ability: Array  # its covariances with the background


class DomainPriors:
    """Under one set of tables."""

    def __init__(self, structure: Structure, tables: Tables, groups: GroupPriors | None = None) -> None:
        self._structure, self._rule = structure, tables.grid[ABILITY]
        shifts, powers = structure.domain_shifts, np.array([0.0, 1.0])
        if structure.latent.OWN_SCALE:
            powers = self._powers @ tables.nodes.sum(axis=0)
        self._background = np.zeros((1, 0))
        self._spread, self._groups, with_ability = np.zeros((0, 0)), 0, np.zeros(0)
        if shifts:
            self._spread, self._groups = shifts.covariance, len(shifts.shares)
            self._background = np.vstack([shifts.background(k, None) for k in range(self._groups or 1)])
            with_ability = (groups or GroupPriors(structure, tables)).with_background(ABILITY)
        self._inputs = tables.domain_links, tables.domain_shifts.ravel(), powers, with_ability
        self.lines, correlations = self._derived(np.concatenate(self._inputs))
        #: Of the domains' abilities in the whole population.
        self.correlations = np.where(np.eye(len(correlations)), 1.0, correlations)

    def backward(self, by: Lines) -> Derivatives:
        def weighted(rows: Array) -> Array:
            pairs = zip(self._derived(rows)[0], by, strict=True)
            return np.sum([(own * slopes).sum(axis=(1, 2)) for own, slopes in pairs], axis=0)

        slopes = jacobian(weighted, np.concatenate(self._inputs)[None])[0]
        links, shifts, powers, with_ability = self._split(slopes)
        by_margin = powers @ self._powers * self._structure.latent.OWN_SCALE
        return Derivatives(links, shifts.reshape(-1, len(links)), by_margin, with_ability)

    @property
    def with_general(self) -> Array:
        """Each domain's correlation with the general ability, in the whole population."""
        return np.sqrt(1 - self.lines.sd[WHOLE] ** 2)

    def transitions(self, population: int, ability: Rule | None = None) -> Array:
        """Before any tilt, (domains, own nodes, nodes of the general ability)."""
        residuals = self.residuals(population, ability)
        logs = (np.log(self._rule.masses) + self._rule.normal**2 / 2)[:, None] - residuals**2 / 2
        mass = np.exp(logs - logs.max(axis=1, keepdims=True))
        return mass / mass.sum(axis=1, keepdims=True)

    def residuals(self, population: int, ability: Rule | None = None) -> Array:
        """The nodes' distances from the line, in SDs, in the shape of `transitions`."""
        intercept, slope, sd = (own[population][:, None, None] for own in self.lines[:3])
        return (self._rule.normal[:, None] - intercept - slope * (ability or self._rule).normal) / sd

    def tilts(self, covariates: Array | None) -> Array:
        """(domains, persons), from whitened covariates. Without any it has no columns."""
        if covariates is None:
            return np.zeros((self.lines.sd.shape[1], 0))
        return np.clip(self.lines.tilts.T @ covariates.T, -_MOST_TILT, _MOST_TILT)

    def by_tilts(self, covariates: Array, by: Array) -> Array:
        """From derivatives by `tilts` to those by the lines' own."""
        return ((by * (np.abs(self.tilts(covariates)) < _MOST_TILT)) @ covariates).T

    @property
    def effects(self) -> Array:
        """Of the whitened covariates on the domains, at the same general ability: (covariates, domains)."""
        return self.lines.tilts * self.lines.sd[0] ** 2

    @property
    def shifts(self) -> Array:
        """The same for every term of the background, up to a constant for the groups."""
        return np.vstack([self.lines.intercept[: self._groups], self.effects])

    @cached_property
    def _powers(self) -> Array:
        return np.array([self._rule.normal, self._rule.normal**2])

    def _split(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum([len(own) for own in self._inputs])[:-1], axis=-1)

    def _derived(self, values: Array) -> tuple[Lines, Array]:
        """The lines and the correlations, from the inputs in rows. It is analytic, for complex steps."""
        links, shifts, powers, with_ability = (own[..., None, :] for own in self._split(values))
        mean = powers[..., :1]
        spread = np.sqrt(powers[..., 1:] - mean**2)
        loading, sd = (1 + np.exp(-links)) ** -0.5, (1 + np.exp(links)) ** -0.5
        shifts = sd * shifts.reshape(*values.shape[:-1], len(self._spread), links.shape[-1])
        crossed = with_ability @ shifts / spread
        column = loading.swapaxes(-1, -2)
        covariances = column * (loading + crossed) + crossed.swapaxes(-1, -2) * loading
        covariances = covariances + shifts.swapaxes(-1, -2) @ self._spread @ shifts
        scale = np.sqrt(covariances.diagonal(axis1=-2, axis2=-1)[..., None, :] + sd**2)
        whole, each = (loading + crossed) / scale, np.ones((len(self._background), 1))
        slope = np.concatenate([each * loading / scale, whole], axis=-2) / spread
        lines = Lines(
            np.concatenate([self._background @ shifts / scale, 0 * whole], axis=-2) - slope * mean,
            slope,
            np.concatenate([each * sd / scale, np.sqrt(1 - whole**2)], axis=-2),
            shifts[..., self._groups :, :] * scale / sd**2,
        )
        return lines, covariances / (scale * scale.swapaxes(-1, -2))
