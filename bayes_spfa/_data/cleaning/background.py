"""What is known of the persons besides their answers: weights, clusters, groups and covariates."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.types import Array
from bayes_spfa._data import limits
from bayes_spfa._data.cleaning.parsing import NumberReader, distinct_labels
from bayes_spfa._data.cleaning.source import OwnedRows, Source, kept_cells, row_names
from bayes_spfa._data.columns.layout import Layout
from bayes_spfa._data.labels import NA_SPELLINGS, Label, caseless, is_missing
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import DataSpec

_PISA_FAY_FACTOR = 0.5
#: By the unit of a source. An item may well have "none" of something, such as a picture.
_NO_LEVEL = {"person": NA_SPELLINGS, "item": NA_SPELLINGS - {"none"}}
_NUMERIC = re.compile(r"\(?[-+−\d.,' ]+\)?")


@dataclass(frozen=True, eq=False)
class Background:
    """A row per person. Groups and categorical covariates hold labels, and None where they are missing."""

    weights: Array | None
    clusters: Array | None
    replicates: Array | None
    groups: Array | None
    covariates: pd.DataFrame | None

    def take(self, persons: Array) -> Background:
        return replace(self, **{name: part[persons] for name, part in vars(self).items() if part is not None})


def read_background(source: Source, layout: Layout, reader: NumberReader, notes: Notes) -> Background:
    roles, spec = layout.roles, layout.spec
    weights = read_weights(source, roles["weight"], reader, notes) if "weight" in roles else None
    missing = spec.missing.get("covariates", ())
    covariates = {name: read_covariate(source, name, missing, reader) for name in layout.lists["covariates"]}
    return Background(
        weights,
        read_clusters(source, roles["cluster"]) if "cluster" in roles else None,
        None if weights is None else _replicates(source, layout.lists["replicate_weights"], weights, reader),
        _groups(source, roles["group"]) if "group" in roles else None,
        pd.DataFrame(covariates) if covariates else None,
    )


def replicate_factor(
    spec: DataSpec, columns: Sequence[str], weights: Array, replicates: Array, notes: Notes
) -> float:
    """What the replicates' sum of squared deviations is multiplied by (Wolter, 2007)."""
    count, fay = replicates.shape[1], spec.fay_factor or _PISA_FAY_FACTOR
    if (zone := _zone_column(columns)) and spec.replication != "jk2":
        raise InputError(
            f"The zones in {zone!r} make a paired jackknife, but replication is {spec.replication!r}. "
            'Set replication = "jk2", or name the columns of the survey\'s own replicate weights.'
        )
    factors = {"fay": 1 / (count * (1 - fay) ** 2), "brr": 1 / count, "jk1": (count - 1) / count, "jk2": 1.0}
    both = spec.replication == "jk2" and _has_both_halves(weights, replicates)
    factor = 0.5 if both else factors[str(spec.replication)]
    message = (
        f"There are {count} replicates{', two for each zone' * both}. A variance is {factor:.4g} times the "
        "sum of their squared deviations."
    )
    notes.add("replicates", "", count, message)
    return factor


def _has_both_halves(weights: Array, replicates: Array) -> bool:
    """Whether nearly everyone is doubled in one replicate and dropped from one, as in TIMSS from 2015 on."""
    ratios = replicates[weights > 0] / weights[weights > 0, None]
    return bool(np.mean(((ratios > 1.5).sum(axis=1) == 1) & ((ratios < 0.5).sum(axis=1) == 1)) > 0.5)


def _zone_column(columns: Sequence[str]) -> str | None:
    return next((name for name in columns if len(columns) == 2 and "zone" in name.lower()), None)


def _replicates(source: Source, columns: list[str], weights: Array, reader: NumberReader) -> Array | None:
    """From TIMSS's zones come two replicates each, in which one half of the zone counts double and the other not."""
    if not columns:
        return None
    if len(columns) == 1:
        raise InputError(
            f"replicate_weights selects only {columns[0]!r}. Give a pattern that matches them all."
        )
    if (zone := _zone_column(columns)) is None:
        return np.column_stack([read_weights(source, name, reader, Notes()) for name in columns])
    zones, other = read_clusters(source, zone), columns[1 - columns.index(zone)]
    half = read_weights(source, other, reader, Notes())
    if not np.isin(half, (0, 1)).all():
        raise InputError(f"Column {other!r} must hold 0 or 1, each person's half of the zone {zone!r}.")
    inside = zones[:, None] == np.unique(zones)
    return np.hstack(
        [weights[:, None] * np.where(inside, 2 * doubled[:, None], 1) for doubled in (half, 1 - half)]
    )


def _groups(source: Source, name: str) -> Array:
    codes, names = row_names(source.table, name, source.person >= 0)
    if len(names) > limits.MAX_GROUPS:
        raise InputError(
            f"Column {name!r} of {source.table.name} has {len(names):,} groups; the limit is {limits.MAX_GROUPS}. "
            "Merge some, or name schools with cluster and numbers with covariates."
        )
    rows = np.flatnonzero(codes >= 0)
    labels = [None if is_missing(label) else label for label in names.tolist()]
    return _labelled(source, name, "group", rows, codes[rows], labels)


def _labelled(
    source: OwnedRows, name: str, what: str, rows: Array, codes: Array, labels: list[Label | None]
) -> Array:
    """Each person's label. Spellings that differ only in case are one."""
    first: dict[Label, int] = {}
    merged = [
        np.nan if label is None else first.setdefault(caseless(label), k) for k, label in enumerate(labels)
    ]
    positions = _per_person(source, name, what, rows, np.array(merged, dtype=float)[codes], required=False)
    return np.array([*labels, None], dtype=object)[np.nan_to_num(positions, nan=-1).astype(int)]


def read_covariate(
    source: OwnedRows,
    name: str,
    missing: Sequence[Label],
    reader: NumberReader,
    categorical: bool | None = None,
) -> pd.Series:
    """Labels or numbers. Unless ``categorical`` says which, numbers if the column is no categorical nor mostly text."""
    column = kept_cells(source.table.column(name), source.person)
    what = "covariate" if source.unit == "person" else "value"
    if categorical or column.values.dtype.kind not in "iufb":
        codes, written = distinct_labels(column, source.table, name)
        absent = _NO_LEVEL[source.unit] | set(map(caseless, missing))
        labels = [None if caseless(label) in absent else label for label in written]
        if categorical is None:
            is_declared = isinstance(column.values.dtype, pd.CategoricalDtype)
            categorical = is_declared or _is_text(labels, codes, source.unit)
        if categorical:
            labels = _commonest_spellings(labels, codes) if source.unit == "item" else labels
            return pd.Series(_labelled(source, name, what, column.rows, codes, labels), dtype=object)
        if (
            set(labels) <= {0, 1, None}
            and column.values.astype(str).str.contains("true|false", case=False).any()
        ):
            column = replace(column, values=pd.Series(np.array(labels, dtype=float)[codes]))
    numbers, _ = reader.read(name, column, missing, unit=source.unit)
    if len(rows := column.rows[np.isinf(numbers)]):
        raise source.table.error(name, rows[0], "a covariate must be finite. Correct it.")
    return pd.Series(_per_person(source, name, what, column.rows, numbers, required=False))


def _is_text(labels: Sequence[Label | None], codes: Array, unit: str) -> bool:
    """Whether half of the labels are words. An item's feature may have few values, so there the cells count."""
    is_word = np.array(
        [isinstance(label, str) and not _NUMERIC.fullmatch(label) for label in labels], dtype=bool
    )
    if unit == "person":
        return bool(2 * is_word.sum() >= len(labels) > 0)
    is_filled = np.array([label is not None and not is_missing(label) for label in labels], dtype=bool)
    return bool(2 * (is_word & is_filled)[codes].sum() >= is_filled[codes].sum() > 0)


def _commonest_spellings(labels: Sequence[Label | None], codes: Array) -> list[Label | None]:
    """One for the labels that differ only in case or in spaces, whatever the order of the rows."""
    counts: Counter[str] = Counter()
    for label, count in zip(labels, np.bincount(codes, minlength=len(labels)), strict=True):
        if isinstance(label, str):
            counts[" ".join(label.split())] += count
    spellings = {caseless(text): text for text in sorted(counts, key=lambda text: (counts[text], text))}
    return [spellings[caseless(label)] if isinstance(label, str) else label for label in labels]


def read_weights(source: Source, name: str, reader: NumberReader, notes: Notes) -> Array:
    column = kept_cells(source.table.column(name), source.person)
    values, _ = reader.read(name, column)
    if (bad := (values < 0) | np.isinf(values)).any():
        problem = f"the weight {values[bad][0]:g} cannot be used. Weights must be finite and not negative."
        raise source.table.error(name, column.rows[bad][0], problem)
    weights = _per_person(source, name, "weight", column.rows, values)
    if not weights.any():
        raise InputError(f"Every weight in column {name!r} of {source.table.name} is zero. Check the column.")
    message = "weight 0: scored, but with no part in the fit."
    notes.tally("zero_weight", "", (weights == 0).sum(), "person has", message)
    return weights


def read_clusters(source: Source, name: str) -> Array:
    codes, _ = row_names(source.table, name, source.person >= 0)
    rows = np.flatnonzero(codes >= 0)
    return _per_person(source, name, "cluster", rows, codes[rows].astype(np.float64)).astype(np.int64)


def _per_person(
    source: OwnedRows, name: str, what: str, rows: Array, values: Array, *, required: bool = True
) -> Array:
    rows, values = rows[~np.isnan(values)], values[~np.isnan(values)]
    by_person = np.full(len(source.ids), np.nan)
    by_person[source.person[rows][::-1]] = values[::-1]
    differs = by_person[source.person[rows]] != values
    if differs.any():
        row = rows[differs][0]
        first = source.table.locate(int(rows[source.person[rows] == source.person[row]][0]))
        unit, owner = source.unit, source.ids[source.person[row]]
        problem = f"{unit} {owner} has a second {what} (also {first}). Give each {unit} one."
        raise source.table.error(name, row, problem)
    if required and np.isnan(by_person).any():
        row = np.flatnonzero(source.person == np.isnan(by_person).argmax())[0]
        raise source.table.error(name, row, f"the {what} is missing. Fill it in, or remove the person.")
    return by_person
