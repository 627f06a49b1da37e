"""The distribution of each domain's ability, given the general ability and a person's background.

``families`` has the model. Its shifts add to a domain's variance, through their own and through their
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
from bayes_spfa._likelihood.sample import WHOLE
from bayes_spfa._parts.background.priors import GroupPriors
from bayes_spfa._structure import Structure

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


class Sources(NamedTuple):
    """What the lines are made from, or derivatives by it."""

    links: Array  # logit λ²
    shifts: Array  # δ, flat
    powers: Array  # the mean and the mean square of the general ability on its nodes
    with_ability: Array  # its covariances with the background


class DomainPriors:
    """Under one set of tables."""

    def __init__(self, structure: Structure, tables: Tables, groups: GroupPriors | None = None) -> None:
        self._structure, self._rule = structure, tables.grid[ABILITY]
        shifts, powers = structure.of_parts.get("domain_shifts"), np.array([0.0, 1.0])
        if structure.latent.OWN_SCALE:
            powers = self._powers @ tables.nodes.sum(axis=0)
        self._background = np.zeros((1, 0))  # of each population, at the mean of its covariates
        self._covariance, self._groups, with_ability = np.zeros((0, 0)), 0, np.zeros(0)
        if shifts:
            self._covariance, self._groups = shifts.covariance, len(shifts.shares)
            self._background = np.vstack([shifts.background(k, None) for k in range(self._groups or 1)])
            with_ability = (groups or GroupPriors(structure, tables)).with_background(ABILITY)
        flat_shifts = tables.further.get("domain_shifts", np.zeros(0)).ravel()
        self._sources = Sources(tables.further["domain_links"], flat_shifts, powers, with_ability)
        self.lines, correlations = self._derived(np.concatenate(self._sources))
        #: Of the domains' abilities in the whole population.
        self.correlations = np.where(np.eye(len(correlations)), 1.0, correlations)

    def backward(self, by_lines: Lines) -> tuple[Sources, Array]:
        """The derivatives by the sources, and by the margin of the general ability."""

        def weighted(rows: Array) -> Array:
            pairs = zip(self._derived(rows)[0], by_lines, strict=True)
            return np.sum([(field * by_field).sum(axis=(1, 2)) for field, by_field in pairs], axis=0)

        by_sources = Sources(*self._split(jacobian(weighted, np.concatenate(self._sources)[None])[0]))
        return by_sources, by_sources.powers @ self._powers * self._structure.latent.OWN_SCALE

    @property
    def with_general(self) -> Array:
        """Each domain's correlation with the general ability, in the whole population."""
        return np.sqrt(1 - self.lines.sd[WHOLE] ** 2)

    def transitions(self, population: int, ability: Rule | None = None) -> Array:
        """Before any tilt, (domains, their nodes, nodes of the general ability)."""
        residuals = self.residuals(population, ability)
        logs = (np.log(self._rule.masses) + self._rule.normal**2 / 2)[:, None] - residuals**2 / 2
        mass = np.exp(logs - logs.max(axis=1, keepdims=True))
        return mass / mass.sum(axis=1, keepdims=True)

    def residuals(self, population: int, ability: Rule | None = None) -> Array:
        """The nodes' distances from the line, in SDs, in the shape of `transitions`."""
        intercept, slope, sd = (field[population][:, None, None] for field in self.lines[:3])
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
        return np.split(values, np.cumsum([len(source) for source in self._sources])[:-1], axis=-1)

    def _derived(self, values: Array) -> tuple[Lines, Array]:
        """The lines and the correlations, from the sources in rows. It is analytic, for complex steps.

        1. Before scaling, θ = λ · standardised ability + backgroundᵀ shifts + sd · e.
        2. Its covariances give the scale that makes each variance 1.
        3. Within a population the line is that one, scaled. For the whole, the background is regressed on ability.
        """
        links, shifts, powers, with_ability = (source[..., None, :] for source in self._split(values))
        mean = powers[..., :1]
        spread = np.sqrt(powers[..., 1:] - mean**2)
        loading, sd = (1 + np.exp(-links)) ** -0.5, (1 + np.exp(links)) ** -0.5  # 1
        shifts = sd * shifts.reshape(*values.shape[:-1], len(self._covariance), links.shape[-1])
        crossed = with_ability @ shifts / spread  # 2: the covariance of the shifts with standardised ability
        covariances = loading.swapaxes(-1, -2) * (loading + crossed) + crossed.swapaxes(-1, -2) * loading
        covariances = covariances + shifts.swapaxes(-1, -2) @ self._covariance @ shifts
        scale = np.sqrt(covariances.diagonal(axis1=-2, axis2=-1)[..., None, :] + sd**2)
        with_general, populations = (loading + crossed) / scale, np.ones((len(self._background), 1))  # 3
        slope = np.concatenate([populations * loading / scale, with_general], axis=-2) / spread
        centres = np.concatenate([self._background @ shifts / scale, np.zeros_like(with_general)], axis=-2)
        sds = np.concatenate([populations * sd / scale, np.sqrt(1 - with_general**2)], axis=-2)
        lines = Lines(centres - slope * mean, slope, sds, shifts[..., self._groups :, :] * scale / sd**2)
        return lines, covariances / (scale * scale.swapaxes(-1, -2))
