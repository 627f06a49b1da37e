"""Covariates: the latent regression, on the data's covariates and on who guessed."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_spfa._basics.types import Array
from bayes_spfa._data import Data
from bayes_spfa._data.labels import listing
from bayes_spfa._families import FACTORS
from bayes_spfa._families.base import Evaluation
from bayes_spfa._families.latent import Grid
from bayes_spfa._likelihood import Sample
from bayes_spfa._likelihood.kernel import BLOCK
from bayes_spfa._likelihood.sample import WHOLE, Cohort, Division
from bayes_spfa._parts.background.base import Background
from bayes_spfa._parts.background.guess_terms import GuessTerm, group_means, guess_terms
from bayes_spfa._parts.background.guessers import Projection
from bayes_spfa._parts.background.tilts import tilt
from bayes_spfa._structure import Structure

#: The SD of the weak prior of a covariate's tilt per SD.
_TILT_SD = 5.0
#: The population of persons of no group whose guesses set their prior.
_BY_GUESSES = -2


@dataclass(frozen=True, eq=False)
class Covariates(Background):
    """A person's node masses are multiplied by exp(xᵀβ₁ z₁ + xᵀβ₂ z₂).

    Here x is centred within the groups and whitened, so that the coefficients are well scaled. For a normal
    density this is the usual latent regression (Mislevy, 1985).
    """

    terms: tuple[str, ...]  # the stated covariates', and then the names of ``guess_terms``
    centres: Array  # (groups, terms), or one row
    whitening: Array  # (terms, terms)
    guess_terms: tuple[GuessTerm, ...] = ()

    NAME, PER_PERSON = "covariates", True

    @classmethod
    def for_data(cls, data: Data, sample: Sample) -> Covariates | None:
        inside, terms = sample.weights > 0, data.recipe.term_names
        values = np.zeros((inside.sum(), 0)) if data.covariates is None else data.covariates[inside]
        groups = np.zeros(len(values), dtype=int) if data.groups is None else data.groups[inside]
        of_guesses: tuple[GuessTerm, ...] = ()
        if sample.guessed is not None:
            guessed = sample.guessed[inside]
            of_guesses = guess_terms(guessed, values, groups, tuple(map(str, data.recipe.groups)))
            values = np.column_stack([values, *(term.values(guessed, groups) for term in of_guesses)])
        if not values.size:
            return None
        terms, weights = terms + tuple(term.name for term in of_guesses), sample.weights[inside]
        centres = group_means(values, groups, weights)
        centred = np.nan_to_num(values - centres[groups])
        root = np.linalg.cholesky((centred.T * weights) @ centred / weights.sum())
        names = "slopes", "slopes", ("regression",)
        return cls(*names, sample.kinds, terms, centres, np.linalg.inv(root).T, of_guesses)

    def describe(self) -> list[str]:
        phrases = [f"regression on {listing(self.terms[: self.stated], 3)}"] * bool(self.stated)
        return phrases + ["allowing for who guessed"] * bool(self.guess_terms)

    def divide(self, structure: Structure, persons: Sample, divisions: list[Division]) -> list[Division]:
        guessed = persons.guessed if self.guess_terms else None
        is_regressed = persons.conditioned and (persons.covariates if self.stated else guessed) is not None
        if is_regressed and not structure.n_groups:
            divisions = [Division(0, places) for _, places in divisions]
        if guessed is None:
            return divisions
        divided = []
        for population, places in divisions:
            is_known, is_earnest = ~np.isnan(guessed[places]), guessed[places] == 0
            if population == WHOLE and (persons.conditioned or persons.by_guesses):
                divided += [Division(_BY_GUESSES, places[is_known]), Division(WHOLE, places[~is_known])]
            elif population != WHOLE and persons.covariates is None and is_earnest.sum() >= BLOCK:
                # Those who never guessed share one prior, which is quicker.
                divided += [
                    Division(population, places[is_earnest]),
                    Division(population, places[~is_earnest]),
                ]
            else:
                divided.append(Division(population, places))
        return divided

    def extend(self, structure: Structure, cohort: Cohort) -> None:
        super().extend(structure, cohort)
        if cohort.population == WHOLE:
            return
        covariates = None if cohort.population == _BY_GUESSES else cohort.persons.covariates
        guessed, rows = cohort.persons.guessed, np.arange(len(cohort.persons.weights))
        if guessed is not None and self.guess_terms and covariates is None:
            # Those who guessed alike share their prior.
            guessed, rows = np.unique(guessed, return_inverse=True)
        if cohort.population == _BY_GUESSES:
            projection = Projection(structure, self, guessed)
            cohort.terms += [projection.narrow, tilt(projection.whitened, rows)]
            cohort.predicted_background = projection.background[rows]
        elif (whitened := self.whitened(covariates, guessed, cohort.population)) is not None:
            cohort.terms.append(tilt(whitened, rows))
            cohort.covariates = whitened[rows] if rows.any() else whitened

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

    def evaluate(self, coefficients: Array, grid: Grid) -> Evaluation:
        table = coefficients.reshape(self.shape) @ self._placed
        return Evaluation(table, lambda counts: (counts @ self._placed.T).reshape(1, -1))

    def information(self, coefficients: Array, grid: Grid, counts: Array) -> Array:
        """That of uncorrelated normal factors. Along its tilt β, a factor's residual variance s has s + s²β² = 1."""
        tilts = coefficients.reshape(self.shape)
        information = np.zeros(self.shape * 2)
        for k, slopes in enumerate(tilts.T):
            root = np.sqrt(1 + 4 * slopes @ slopes)
            along = np.outer(slopes, slopes) / (slopes @ slopes + 1e-12)
            information[:, k, :, k] = 2 / (1 + root) * (np.eye(len(slopes)) - (1 - 1 / root) * along)
        return information.reshape(1, self.size, self.size)

    def mirrored(self, coefficients: Array, axis: int) -> Array:
        signs = np.where(np.equal(self.factor_axes, axis), -1, 1)
        return (coefficients.reshape(self.shape) * signs).reshape(1, -1)


def allows_for_guesses(structure: Structure) -> bool:
    covariates = Covariates.of(structure)
    return bool(covariates and covariates.guess_terms)


def backgrounds(structure: Structure, persons: Sample) -> Iterator[tuple[int, Array, Array | None]]:
    """Each group, or `WHOLE`, with the places of its persons and their whitened covariates, if those count."""
    part = Covariates.of(structure)
    for population, places in persons.divisions(structure.with_one_factor()):
        covariates, guessed = (
            None if rows is None else rows[places] for rows in (persons.covariates, persons.guessed)
        )
        whitened = part.whitened(covariates, guessed, population) if part and population >= 0 else None
        yield max(population, WHOLE), places, whitened
