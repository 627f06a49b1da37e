"""From groups and covariates to the numbers that the model uses. Items' features are coded as persons' covariates."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import limits
from bayes_spfa._data.keys import COVARIATE_KEYS
from bayes_spfa._data.labels import Label, caseless, how_many, listing
from bayes_spfa._data.recipe import Term
from bayes_spfa._data.report import Notes

NO_GROUP = "(missing)"
_RARE, _ALIKE = 0.2, 0.8  # a misspelt label's count over the right one's, and their similarity
_MANY_LEVELS = 10
_COLLINEAR = 1e-8  # the share of a term's variance that the terms before it must leave


def _ordered(labels: Array) -> list[Label]:
    return sorted(set(labels) - {None}, key=lambda label: (isinstance(label, str), label))


def learn_groups(labels: Array, fitted: Array, name: str, notes: Notes) -> tuple[Label, ...]:
    """The groups of the persons in the fit. Those who have none make up a group of their own."""
    lacking = int(pd.isna(labels[fitted]).sum())
    message = f"no {name!r}, and so the group {NO_GROUP!r}."
    notes.tally("missing_group", "", lacking, "person has", message, warning=True)
    groups = (*_ordered(labels[fitted]), *[NO_GROUP] * bool(lacking))
    _note_spellings(name, labels[fitted], notes)
    if len(groups) < 2:
        raise InputError(
            f"Column {name!r} has only the group {listing(groups)}. Name another, or leave out group."
        )
    return groups


def _note_spellings(name: str, labels: Array, notes: Notes, unit: str = "person") -> None:
    """A rare label that differs from a commoner one by its marks or by a slip, but not by a digit."""
    counts = pd.Series([label for label in labels if isinstance(label, str)], dtype=object).value_counts()
    bare = {re.sub(r"[\W_]", "", str(caseless(label))): label for label in counts.index[::-1]}
    for label in counts.index[counts <= _RARE * counts.max()] if len(counts) <= limits.MAX_GROUPS else ():
        letters, digits = re.sub(r"[\W_]", "", str(caseless(label))), re.findall(r"\d+", label)
        for other in (bare[match] for match in difflib.get_close_matches(letters, bare, cutoff=_ALIKE)):
            if counts[label] <= _RARE * counts[other] and digits == re.findall(r"\d+", other):
                message = (
                    f"In column {name!r}, {label!r} ({how_many(counts[label], unit)}) is kept apart from {other!r} "
                    f"({counts[other]:,}). If it is a misspelling, correct it in the file."
                )
                notes.add("similar_labels", "", counts[label], message, warning=True)
                break


def note_lone_groups(labels: Sequence[Label], groups: Array, clusters: Array | None, notes: Notes) -> None:
    """Of the persons in the fit."""
    units = pd.Series(np.arange(len(groups)) if clusters is None else clusters).groupby(groups).nunique()
    lone = [labels[group] for group in units.index[units < 2]]
    message = (
        f"a single {'person' if clusters is None else 'cluster'} ({listing(lone)}), and so no standard errors and no "
        "tests. Merge groups, or name smaller clusters."
    )
    notes.tally("lone_group", "", len(lone), "group has", message, warning=True)


def group_numbers(labels: Array, groups: Sequence[Label], notes: Notes) -> Array:
    """Each person's position among the groups; −1 for a group that the fit does not have."""
    positions = {str(caseless(group)): k for k, group in enumerate(groups)}
    codes, distinct = pd.factorize(labels)
    numbers = np.array([positions.get(str(caseless(label)), -1) for label in (*distinct, NO_GROUP)])[codes]
    unknown = listing(pd.unique(labels[numbers < 0]))
    message = f"in no group of the fit ({unknown}). Plausible values take them from the whole population."
    notes.tally("unknown_group", "", (numbers < 0).sum(), "person is", message, warning=True)
    return numbers


def learn_terms(
    covariates: pd.DataFrame, weights: Array, groups: Array | None, notes: Notes
) -> tuple[Term, ...]:
    """``weights`` are 0 outside the fit. A missing value gets a term of its own, so that no person is lost."""
    inside = weights > 0
    terms: list[Term] = []
    for name, column in covariates.items():
        lacking = int(column.isna().sum())
        message = (
            f"The covariate {name!r} is missing for {how_many(lacking, 'person')}. They stay, and the regression has "
            "a term for their lacking it."
        )
        notes.add("missing_covariate", "", lacking, message)
        note_suspect_values(str(name), column, notes)
        if column[inside].isna().all():
            raise InputError(f"No person in the fit has the covariate {name!r}. Leave it out.")
        terms += column_terms(str(name), column[inside], weights[inside])
    if len(terms) > limits.MAX_TERMS:
        widest = pd.Series([term.column for term in terms]).mode()[0]
        raise InputError(
            f"The covariates make {len(terms):,} terms, most of them levels of {widest!r}; the limit is "
            f"{limits.MAX_TERMS}. Merge levels, or store numbers as numbers."
        )
    return _independent(terms, covariates[inside], None if groups is None else groups[inside])


def column_terms(name: str, column: pd.Series, weights: Array) -> Iterator[Term]:
    """Of a column that has some value."""
    known = column.notna().to_numpy()
    if column.dtype == object:
        for k, level in enumerate(_ordered(column.to_numpy())):
            yield Term(f"{name}[{level}]", name, "level" if k else "reference", level)
    else:
        yield Term(name, name, "number", float(np.average(column[known], weights=weights[known])))
    if not known.all():
        yield Term(f"{name}[missing]", name, "missing")


def note_suspect_values(
    name: str, column: pd.Series, notes: Notes, unit: str = "person", most_levels: int = _MANY_LEVELS
) -> None:
    """Misspelt levels, over ``most_levels`` that look like numbers, and numbers that look like codes."""
    if column.dtype == object:
        _note_spellings(name, column.to_numpy(), notes, unit)
        levels = [str(level) for level in column.dropna().unique()]
        measures = [level for level in levels if re.fullmatch(r"\W{0,3}[\d.,]*\d\s*[^\d]{0,6}", level)]
        message = (
            f"The covariate {name!r} has a term for each of its {len(levels)} levels, though they look like numbers "
            f"({listing(measures, 3)}). If they are, store them as plain numbers."
        )
        count = len(levels) * (len(measures) > most_levels)
        notes.add("numbers_as_levels", "", count, message, warning=True)
    elif column.notna().any():
        low, high = column.quantile([0.1, 0.75])
        far = column[(column - column.median()).abs() > 5 * (high - low) + 1]
        codes = [code for code in far.unique() if re.fullmatch(r"-?9*[5-9]", f"{code:.15g}") and high > low]
        message = (
            f"The covariate {name!r} has the values {listing(map(int, codes))}, which look like codes for no value "
            f"but are read as numbers. If they are, add missing = {{ {COVARIATE_KEYS[unit]} = "
            f"{list(map(int, codes))} }}."
        )
        notes.add("suspect_covariate_code", "", column.isin(codes).sum(), message, warning=True, advice=codes)


def _independent(terms: list[Term], covariates: pd.DataFrame, groups: Array | None) -> tuple[Term, ...]:
    """Refuse a term that the groups and the terms before it determine; a term for being missing just goes."""
    columns = [term for term in terms if term.kind != "reference"]
    if lone := {term.column for term in terms} - {term.column for term in columns if term.kind != "missing"}:
        raise InputError(f"The covariate {min(lone)!r} has one level only. Leave it out.")
    redundant = redundant_terms(columns, design_matrix(covariates, columns, Notes()), groups)
    for term, reason in redundant.items():
        if term.kind != "missing":
            raise InputError(
                f"The covariate {term.name!r} is {reason}{' within the groups' * (groups is not None)}, so its "
                "slope cannot be told. Leave it out."
            )
    return tuple(term for term in terms if term not in redundant)


def redundant_terms(terms: Sequence[Term], design: Array, groups: Array | None = None) -> dict[Term, str]:
    """Those that the groups' means and the terms before them determine, and how. Terms for being missing come last."""
    raw = pd.DataFrame(design)
    means = raw.groupby(np.zeros(len(raw)) if groups is None else groups).transform("mean")
    centred = ((raw - means) / np.maximum(raw.std(), 1e-12 * (1 + raw.abs().max()))).to_numpy()
    gram = centred.T @ centred / len(raw)
    kept: list[int] = []
    redundant = {}
    for k in sorted(range(len(terms)), key=lambda k: terms[k].kind == "missing"):
        shares = np.linalg.solve(gram[np.ix_(kept, kept)], gram[kept, k])
        if gram[k, k] - gram[k, kept] @ shares > _COLLINEAR and raw[k].nunique() > 1:
            kept.append(k)
        else:
            partners = [terms[j].name for j, share in zip(kept, shares, strict=True) if abs(share) > 1e-4]
            redundant[terms[k]] = f"collinear with {listing(partners)}" if partners else "constant"
    return redundant


def design_matrix(covariates: pd.DataFrame, terms: Sequence[Term], notes: Notes) -> Array:
    """(rows, terms). A level that the terms lack counts as missing."""
    known: dict[str, pd.Series] = {}
    for name in dict.fromkeys(term.column for term in terms):
        column = covariates.get(name, pd.Series(np.nan, covariates.index))
        its_terms = [term for term in terms if term.column == name and term.kind != "missing"]
        if its_terms and its_terms[0].kind != "number":
            column = column.map(lambda level: caseless(level) if isinstance(level, str) else level)
            levels = [caseless(term.value) for term in its_terms]
            usable = column.isin(levels) | (its_terms[0].kind == "level")
        else:
            usable = pd.to_numeric(column, errors="coerce").notna() | (not its_terms)
        unseen = column.notna() & ~usable
        message = (
            f"The covariate {name!r} has values that the fit never saw, {listing(column[unseen].unique())}."
        )
        notes.add("unseen_level", "", unseen.sum(), f"{message} They count as missing.", warning=True)
        known[name] = column.where(usable)
    columns = {
        "number": lambda term: pd.to_numeric(known[term.column]).fillna(term.value),
        "level": lambda term: known[term.column] == caseless(term.value),
        "missing": lambda term: known[term.column].isna(),
    }
    return np.column_stack(
        [columns[term.kind](term).to_numpy(float) for term in terms if term.kind in columns]
    )
