"""The items' features, as the terms that their parameters are regressed on (De Boeck, 2008)."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data.cleaning.item_table import Conventions, ItemTable, of_new_items
from bayes_spfa._data.cleaning.terms import column_terms, design_matrix, note_suspect_values, redundant_terms
from bayes_spfa._data.labels import caseless, how_many, listing
from bayes_spfa._data.recipe import Recipe, Term
from bayes_spfa._data.report import Notes, warn

FAMILY_LEVELS = 6  # from which a categorical feature is a family
_SPARE_ITEMS = 3  # beyond the fixed terms and the intercept, to show the residual's spread
_FAR = 0.5  # of the fitted range's width, beyond either end


@dataclass(frozen=True)
class Feature:
    """How a column becomes terms."""

    name: str
    terms: tuple[Term, ...]  # with the reference level, if it has one
    is_family: bool  # then it has no reference, and no term for being missing
    may_lack: bool  # whether some fitted item lacks it
    span: tuple[float, ...]  # a number's least and greatest fitted value; empty for a categorical feature


@dataclass(frozen=True, eq=False)
class ItemFeatures:
    """The features of a data set's items, and their coding.

    Attributes
    ----------
    coding : tuple of Feature
    names : tuple of str
        The responses and times, those that are constant included.
    values : ndarray, shape (names, terms)
    conventions : Conventions
        By which `encode` reads a table.
    """

    coding: tuple[Feature, ...]
    names: tuple[str, ...]
    values: Array
    conventions: Conventions

    @property
    def features(self) -> tuple[str, ...]:
        """The columns that were read."""
        return tuple(feature.name for feature in self.coding)

    @property
    def terms(self) -> tuple[str, ...]:
        """Such as "length", "kind[real]" or "frequency[missing]". There is no intercept."""
        return tuple(term.name for term in _regressors(self.coding))

    @property
    def columns(self) -> tuple[str, ...]:
        """For each term, the feature that it comes from."""
        return tuple(term.column for term in _regressors(self.coding))

    @property
    def is_family(self) -> Array:
        """For each term, whether it is a level of a family feature, whose effects are random."""
        families = {feature.name for feature in self.coding if feature.is_family}
        return np.array([column in families for column in self.columns], dtype=bool)

    def of(self, names: Sequence[str]) -> Array:
        """The terms of the data's responses or times.

        Parameters
        ----------
        names : sequence of str
            Among the data's ``response_items`` and ``time_items``.

        Returns
        -------
        ndarray, shape (names, terms)
            In the features' own units. The fitted items' mean stands in for a missing number.
        """
        rows = {name: k for k, name in enumerate(self.names)}
        if unknown := [name for name in names if name not in rows]:
            raise InputError(f"The data have no item {listing(unknown)}. They have {listing(self.names)}.")
        return self.values[[rows[name] for name in names]]

    def encode(self, table: str | os.PathLike[str] | pd.DataFrame) -> tuple[list[str], Array]:
        """Code new items as the fitted ones were.

        Parameters
        ----------
        table : path or DataFrame
            A row per item, with every feature. Without a column ``item``, the index names the rows.

        Returns
        -------
        names : list of str
            In the table's order, repeats included.
        values : ndarray, shape (rows, terms)
            An item of a new or an unknown family has 0 for every family.
        """
        notes = Notes()
        kinds = {feature.name: not feature.span for feature in self.coding}
        new = of_new_items(table, kinds, self.conventions, notes)
        for feature in self.coding:
            _check_new(feature, new.frame[feature.name], new.source, notes)
        warn(notes, "Check the new items.")
        return new.frame.index.tolist(), _design(new.frame, self.coding)


def learn_features(table: ItemTable, recipe: Recipe, notes: Notes) -> ItemFeatures:
    """The coding comes from the fitted items alone, in the order of the data."""
    kinds = {kind: [variable.name for variable in getattr(recipe, kind)] for kind in ("responses", "times")}
    fitted = list(dict.fromkeys([*kinds["responses"], *kinds["times"]]))
    names = list(dict.fromkeys([*fitted, *recipe.scored_names]))
    members = _described_by(names, set(table.frame.index), recipe)
    rows = list(dict.fromkeys(member for name in fitted for member in members[name]))
    frame = table.frame.reindex(list(dict.fromkeys(member for name in names for member in members[name])))
    coding = [_feature(str(name), column[rows], table.source, notes) for name, column in frame.items()]
    by_member = pd.DataFrame(_design(frame, coding), frame.index, _term_index(coding))
    values = pd.DataFrame([by_member.loc[members[name]].mean() for name in names], names)

    fixed = _regressors([feature for feature in coding if not feature.is_family])
    left_out: dict[Term, str] = {}
    for kind, variables in kinds.items():
        if variables:
            design = values.loc[variables, [term.name for term in fixed]].to_numpy()
            left_out |= _needless_indicators(fixed, design, kind, table.source)
            fixed = [term for term in fixed if term not in left_out]
    coding = [
        replace(feature, terms=tuple(term for term in feature.terms if term not in left_out))
        for feature in coding
    ]
    for kind, variables in kinds.items():
        _check_room(fixed, len(variables), kind, table.source)
    _note_missing(coding, frame.loc[rows], table, left_out, notes)
    kept = values[_term_index(coding)].to_numpy(dtype=float, copy=True)
    return ItemFeatures(tuple(coding), tuple(names), kept, Conventions.of(recipe.spec))


def _regressors(coding: Sequence[Feature]) -> list[Term]:
    return [term for feature in coding for term in feature.terms if term.kind != "reference"]


def _term_index(coding: Sequence[Feature]) -> pd.Index:
    return pd.Index([term.name for term in _regressors(coding)])


def _design(frame: pd.DataFrame, coding: Sequence[Feature]) -> Array:
    return design_matrix(frame, [term for feature in coding for term in feature.terms], Notes())


def _described_by(names: Sequence[str], listed: set[str], recipe: Recipe) -> dict[str, list[str]]:
    """For each variable, the items whose features it has the mean of: itself, unless it is several and has no row."""
    parts: dict[str, list[str]] = {name: list(members) for name, members in recipe.spec.testlets.items()}
    for item in recipe.items:
        if item.screen:
            parts.setdefault(item.screen, []).append(item.name)
    return {name: [name] if name in listed else parts.get(name, [name]) for name in names}


def _feature(name: str, column: pd.Series, source: str, notes: Notes) -> Feature:
    """``column`` has a row for each fitted item."""
    known, subject = column.dropna(), f"The feature {name!r} of {source}"
    advice = "Leave it out of item_covariates, which names the features to use."
    if not len(known):
        raise InputError(f"{subject} is missing for every fitted item. {advice}")
    if known.nunique() == 1:
        raise InputError(
            f"{subject} is constant: {listing(known.tolist()[:1])} for every fitted item that has it, so its effect "
            f"cannot be told. {advice} If an empty cell stands for a value, fill it in."
        )
    is_categorical = column.dtype == object
    is_family = bool(is_categorical and known.nunique() >= FAMILY_LEVELS)
    if is_categorical and known.is_unique and (is_family or len(known) == len(column)):
        raise InputError(
            f"{subject} has a different text or category for every item ({listing(known, 3)}), so no item can "
            f"learn from another by it. {advice} If it holds numbers, store them as plain numbers."
        )
    if is_categorical:
        column = column.where(column.notna(), None)
    if not is_categorical or any(
        isinstance(level, str) for level in known
    ):  # or they were declared as levels
        note_suspect_values(name, column, notes, "item", FAMILY_LEVELS - 1)
    terms = list(column_terms(name, column, np.ones(len(column))))
    if is_family:
        terms = [replace(term, kind="level") for term in terms if term.kind != "missing"]
        message = f"{subject} has {len(terms):,} levels, and so is a family: its effects are random."
        notes.add("item_family", "", len(terms), message)
    span = () if is_categorical else (float(known.min()), float(known.max()))
    return Feature(name, tuple(terms), is_family, len(known) < len(column), span)


def _needless_indicators(fixed: list[Term], design: Array, kind: str, source: str) -> dict[Term, str]:
    """The terms for being missing that the others give among one kind of variable. Any other such term is refused."""
    _check_room([term for term in fixed if term.kind != "missing"], len(design), kind, source)
    redundant = redundant_terms(fixed, design) if fixed else {}
    for term, reason in redundant.items():
        if term.kind != "missing":
            raise InputError(
                f"The feature {term.name!r} of {source} is {reason} among the fitted {kind}, so its effect cannot be "
                f"told. Leave {term.column!r} out of item_covariates{', or merge levels' * (term.kind == 'level')}."
            )
    return {term: f"{reason} among the {kind}" for term, reason in redundant.items()}


def _check_room(fixed: list[Term], count: int, kind: str, source: str) -> None:
    if 0 < count < (needed := len(fixed) + 1 + _SPARE_ITEMS):
        raise InputError(
            f"The features of {source} make {how_many(len(fixed), 'term')} ({listing(term.name for term in fixed)}), "
            f"which with the intercept need at least {needed:,} items, but {count:,} {kind} are fitted. Name fewer "
            "in item_covariates, or merge levels."
        )


def _note_missing(
    coding: Sequence[Feature], frame: pd.DataFrame, table: ItemTable, left_out: dict[Term, str], notes: Notes
) -> None:
    absent = [name for name in frame.index if name not in table.frame.index]
    message = (
        f"no row in {table.source}: {listing(absent)}. They stay; the report says what stands in for "
        "each feature. Add their rows, or check the spelling."
    )
    notes.tally("item_without_features", "", len(absent), "item has", message, warning=True)
    reasons = {term.column: reason for term, reason in left_out.items()}
    for feature in (feature for feature in coding if feature.may_lack):
        lacking = frame.index[frame[feature.name].isna()].tolist()
        if feature.is_family:
            outcome = "They stay, in no family."
        elif feature.name in reasons:
            stand_in = "the others' mean" if feature.span else f"the level {feature.terms[0].value!r}"
            outcome = f"They stay, with {stand_in}. A term for lacking it is left out, as it is "
            outcome += f"{reasons[feature.name]}."
        else:
            outcome = f"They stay, with the term {feature.terms[-1].name!r} for lacking it."
        message = (
            f"The feature {feature.name!r} of {table.source} is missing for {how_many(len(lacking), 'item')} "
            f"({listing(lacking, 4)}). {outcome} Fill it in where it is known."
        )
        notes.add(
            "missing_feature", "", len(lacking), message, warning=lacking != absent, advice=feature.name
        )


def _check_new(feature: Feature, column: pd.Series, source: str, notes: Notes) -> None:
    subject, lacking = f"The feature {feature.name!r} of {source}", column.isna()
    if lacking.any() and not (feature.may_lack or feature.is_family):
        raise InputError(
            f"{subject} is missing for {listing(column.index[lacking])}. No fitted item lacked it, so the fit "
            "cannot predict without it. Fill it in."
        )
    if feature.span:
        low, high = feature.span
        far = column[(column - column.clip(low, high)).abs() > _FAR * (high - low)]
        message = (
            f"{subject} lies far outside the fitted range, {low:g} to {high:g}, for {listing(far.index)} "
            f"({listing(far.tolist())}). Check its unit; the prediction is an extrapolation."
        )
        notes.add("feature_outside_range", "", len(far), message, warning=True, advice=feature.name)
        return
    levels = [term.value for term in feature.terms if term.kind != "missing"]
    unseen = ~column.map(caseless).isin(list(map(caseless, levels)))
    new = column[unseen & ~lacking]
    problem = (
        f"{subject} has levels that no fitted item has, {listing(new.unique())}, for {listing(new.index)}."
    )
    if len(new) and not feature.is_family:
        raise InputError(f"{problem} Their effect is not known. Use one of {listing(levels)}.")
    message = f"{problem} They are predicted as of a new family."
    notes.add("new_family", "", len(new), message, warning=True, advice=feature.name)
    if feature.is_family:
        message = f"{subject} is missing for {listing(column.index[lacking])}. They are predicted as of a new family."
        notes.add("no_family", "", lacking.sum(), message, warning=True, advice=feature.name)
