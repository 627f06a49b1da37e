"""A data set, ready to be fitted or scored."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_spfa._data import checks, storage
from bayes_spfa._data.cells import Cells
from bayes_spfa._data.describe import by_variable, describe_responses, describe_times
from bayes_spfa._data.labels import how_many, listing
from bayes_spfa._data.limits import MIN_VARIABLES
from bayes_spfa._data.recipe import Recipe
from bayes_spfa._data.references import find_times
from bayes_spfa._data.report import Note, Notes, report_frame, warn
from bayes_spfa._data.spec import DataSpec
from bayes_spfa._errors import InputError
from bayes_spfa._types import Array

if TYPE_CHECKING:
    import xarray as xr

_ABOUT_A_FITTED_TIME = frozenset(
    {"empty_time", "constant_time", "piled_times", "no_response_column", "time_without_response"}
)


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """Responses and response times, with the recipe that made them. Build it with `read_data`.

    Attributes
    ----------
    ids : pandas.Index
        The persons, in input order.
    responses : Cells
        Positions among each variable's ``recipe.responses[j].categories``.
    times : Cells
        log10 seconds, rescaled to [0, 1] by ``recipe.times[j].low`` and ``high``.
    weights : ndarray or None
        Sampling weights as given.
    clusters : ndarray or None
        Each person's cluster, numbered from 0.
    recipe : Recipe
        What `read_new` applies to other persons.
    """

    ids: pd.Index
    responses: Cells
    times: Cells
    weights: Array | None
    clusters: Array | None
    recipe: Recipe
    notes: tuple[Note, ...] = ()

    @property
    def n_persons(self) -> int:
        return len(self.ids)

    @property
    def response_items(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.recipe.responses)

    @property
    def time_items(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.recipe.times)

    @property
    def has_data(self) -> Array:
        """Whether each person has any response or time."""
        return self.responses.per_person + self.times.per_person > 0

    @property
    def report(self) -> pd.DataFrame:
        """A line for everything set aside, recoded or suspicious: kind, item, count, message, warning."""
        return report_frame(self.notes)

    def describe(self) -> dict[str, pd.DataFrame]:
        """Unweighted statistics of the fitted variables, a row per item, under "times" and "responses".

        Moments are of the rescaled log times; a normal variable has kurtosis 3. ``corr_total`` is the
        correlation with the sum of the times, or of the category scores, that a person has.
        """
        return {
            "times": describe_times(self.times, self.recipe.times),
            "responses": describe_responses(self.responses, self.recipe.responses),
        }

    def without_times(self, items: str | Iterable[str]) -> Data:
        """The data as ``drop_times`` would have given it: those times go, and trimming stays as it was."""
        names = find_times(
            DataSpec.from_keys({"drop_times": items}).drop_times, self.recipe.items, self.recipe.spec
        )
        return restrict(self, drop_times=names)

    def only(self, kind: str) -> Data:
        """The same persons with only their "times" or only their "responses"."""
        if kind not in ("times", "responses"):
            raise InputError(f'only takes "times" or "responses", not {kind!r}.')
        if not getattr(self.recipe, kind):
            raise InputError(f"The data has no {kind}. Name their columns with {kind} when reading it.")
        other = "responses" if kind == "times" else "times"
        count = len(getattr(self.recipe, other))
        if not count:
            return self
        notes = Notes(note for note in self.notes if note.kind not in checks.DESIGN_KINDS)
        notes.add("left_out", "", count, f"All {count} {other} are left out, as asked.")
        none = getattr(self, other).keep(np.zeros(count, dtype=bool))
        if kind == "times":
            data = replace(self, recipe=replace(self.recipe, responses=()), responses=none)
        else:
            data = replace(self, recipe=replace(self.recipe, times=()), times=none)
        checks.note_design(data.recipe, data.responses, data.times, notes)
        return replace(data, notes=tuple(notes))

    def read_new(self, source: Any = None, **overrides: Any) -> Data:
        """Read other persons by this data's recipe, to score them.

        Columns match by name, every person keeps their row, and a person's cells never depend on who
        else is read. ``overrides`` say how the new source differs: ``id``, ``item``, ``responses``,
        ``times``, ``time_unit``, ``missing``, ``recode``, ``key`` and the file options.
        """
        from bayes_spfa._data.reading import read_new

        data = read_new(self.recipe, source, overrides)
        warn(data.notes)
        return data

    def to_frame(self) -> pd.DataFrame:
        """The fitted variables, wide: ``ITEM:response`` holds categories and ``ITEM:time`` seconds."""
        columns = {}
        for response, (persons, values) in zip(
            self.recipe.responses, by_variable(self.responses), strict=True
        ):
            text = any(isinstance(label, str) for label in response.categories)
            labels = np.array(response.categories, dtype=object if text else np.float64)
            columns[f"{response.name}:response"] = column = np.full(
                self.n_persons, np.nan, dtype=labels.dtype
            )
            column[persons] = labels[values.astype(np.intp)]
        for time, (persons, values) in zip(self.recipe.times, by_variable(self.times), strict=True):
            columns[f"{time.name}:time"] = column = np.full(self.n_persons, np.nan)
            column[persons] = 10 ** (time.low + values * (time.high - time.low))
        return pd.DataFrame(columns, index=self.ids, copy=False)

    def _to_storage(self) -> tuple[dict[str, Any], xr.Dataset]:
        """Plain JSON values and arrays, from which `_from_storage` rebuilds the data exactly."""
        return storage.pack(self)

    @classmethod
    def _from_storage(cls, meta: Mapping[str, Any], dataset: xr.Dataset) -> Data:
        """Rebuild what `_to_storage` gave. Damaged content raises `InputError`."""
        return cls(**storage.unpack(meta, dataset))

    def _headline(self) -> str:
        parts = [how_many(self.n_persons, "person"), f"{len(self.recipe.responses)} responses"]
        parts.append(f"{len(self.recipe.times)} times")
        if self.weights is not None:
            parts.append("weighted")
        if self.clusters is not None:
            parts.append(f"{self.clusters.max() + 1:,} clusters")
        warnings = sum(note.warning for note in self.notes)
        return f"{', '.join(parts)}; report lines: {len(self.notes)}, warnings: {warnings}"

    def __repr__(self) -> str:
        return f"<Data: {self._headline()}>"

    def _repr_html_(self) -> str:
        items = (("Responses", self.response_items), ("Times", self.time_items))
        lines = [f"<br>{title}: {html.escape(listing(names, 20))}" for title, names in items if names]
        report = self.report.sort_values("warning", ascending=False, kind="stable")
        with pd.option_context("display.max_colwidth", None):
            table = report.head(20).to_html(index=False, escape=True, border=0) if len(report) else ""
        more = (
            f"<p><code>report</code> has {how_many(len(report) - 20, 'more line')}.</p>"
            if len(report) > 20
            else ""
        )
        return f"<div><p><strong>Data</strong>: {self._headline()}{''.join(lines)}</p>{table}{more}</div>"


def restrict(data: Data, *, drop_times: tuple[str, ...], source: str = "The data") -> Data:
    """Drop times, refuse what no longer identifies a factor, and report on the design that is left."""
    recipe = data.recipe
    dropped = tuple(dict.fromkeys(recipe.spec.drop_times + drop_times))
    notes = Notes(
        note
        for note in data.notes
        if note.kind not in checks.DESIGN_KINDS
        and not (note.item in dropped and note.kind in _ABOUT_A_FITTED_TIME)
    )
    counts = np.bincount(data.times.variable, minlength=data.times.n_variables)
    for name in drop_times:
        if name in data.time_items:
            count = counts[data.time_items.index(name)]
            notes.add(
                "dropped_time",
                name,
                count,
                f"The item's {how_many(count, 'time is', 'times are')} dropped, as asked.",
            )
    kept = np.array([name not in dropped for name in data.time_items], dtype=bool)
    times = data.times if kept.all() else data.times.keep(kept)
    remaining = tuple(variable for variable in recipe.times if variable.name not in dropped)
    recipe = replace(recipe, spec=replace(recipe.spec, drop_times=dropped), times=remaining)
    _check_identified(recipe, notes, source)
    checks.note_design(recipe, data.responses, times, notes)
    return replace(data, times=times, recipe=recipe, notes=tuple(notes))


def _check_identified(recipe: Recipe, notes: Notes, source: str) -> None:
    for kind, factor, fitted in (
        ("response", "ability", recipe.responses),
        ("time", "slowness", recipe.times),
    ):
        if 0 < len(fitted) < MIN_VARIABLES or not (recipe.responses or recipe.times):
            aside = [note.item for note in notes if note.kind in (f"empty_{kind}", f"constant_{kind}")]
            if not fitted and not aside and kind == "response":
                continue
            names = f" ({listing(variable.name for variable in fitted)})" if fitted else ""
            reason = f" Set aside as empty or constant: {listing(aside)}." if aside else ""
            raise InputError(
                f"{source} is left with {len(fitted)} usable {kind}s{names}, too few to identify "
                f"{factor}: a factor needs at least {MIN_VARIABLES}.{reason} Add items or persons, or leave "
                f"out {kind}s altogether."
            )
