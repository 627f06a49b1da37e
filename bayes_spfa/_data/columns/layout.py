"""Decide from a header which columns to read, and what each one is."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data import limits
from bayes_spfa._data.columns.pairing import (
    entries,
    expand,
    glob_pattern,
    is_glob,
    need_column,
    pair_columns,
    with_flags,
)
from bayes_spfa._data.columns.presets import PRESETS
from bayes_spfa._data.files.table import Request
from bayes_spfa._data.keys import Selector
from bayes_spfa._data.labels import caseless, find_column, listing, to_label
from bayes_spfa._data.recipe import Item
from bayes_spfa._data.report import Notes
from bayes_spfa._data.spec import FILE, DataSpec

_MOST_MATCHES = 100_000  # in a row


class Layout:
    """The role of each column, known once a reader has called `choose`.

    ``fitted`` holds the items of a recipe when new persons are read. Their columns are then looked
    up by name, and may be absent, except for the keys in ``given``, which the user set for the new source.
    """

    def __init__(
        self, spec: DataSpec, fitted: Sequence[Item] | None = None, given: Collection[str] = ()
    ) -> None:
        self.spec = spec
        self.fitted = fitted
        self.required = {"responses", "times", "id"} if fitted is None else set(given)
        #: id (the last of its parts), country, weight, cluster and group; for long data also responses,
        #: times, key and domains.
        self.roles: dict[str, str] = {}
        self.id_parts: list[str] = []  # the columns that together name the person
        self.item_parts: list[str] = []  # in long data, the columns that together name the item
        self.where: dict[str, str] = {}
        self.items: list[Item] = []  # of wide data
        self.lists: dict[str, list[str]] = {}  # of both kinds of covariates, replicate_weights and time_limit
        self.chosen: list[str] = []
        self.notes = Notes()
        names = [self.country, spec.weight, spec.cluster, spec.group, self._key_column, *spec.where]
        names += [self._domain_column]
        lists = spec.covariates, self._feature_columns, spec.replicate_weights, spec.timeout_flags
        for selector in (spec.id, spec.item, spec.responses, spec.times, *lists):
            names += [*entries(selector), selector if isinstance(selector, str) else None]
        for item in fitted or ():
            names += item.columns
        self._names = {caseless(name) for name in names if name}
        self._patterns = [glob_pattern(name) for name in names if name and is_glob(name)]
        self._patterns += [PRESETS[spec.preset].column] if spec.preset else []

    @property
    def country(self) -> str | None:
        """The name of the countries' column, if the persons go by a survey's id that each country uses anew."""
        preset = PRESETS.get(self.spec.preset)
        ids = [caseless(name) for name in entries(self.spec.id)]
        return preset.country if preset and ids == [caseless(preset.id)] else None

    @property
    def _key_column(self) -> str | None:
        """In long data, a key of one word may name the column of right answers."""
        key = self.spec.key
        return str(key[0]) if self.spec.item and isinstance(key, tuple) and len(key) == 1 else None

    @property
    def _domain_column(self) -> str | None:
        """New persons take the fitted items' domains."""
        return self.spec.domains if isinstance(self.spec.domains, str) and self.fitted is None else None

    @property
    def _feature_columns(self) -> Selector | None:
        """Those of the items' features that long data hold themselves."""
        return None if self.spec.item_data else self.spec.item_covariates

    def request(self, usual: DataSpec | None = None) -> Request:
        options, fallback = (
            {key: value for key in DataSpec.declared(FILE) if (value := getattr(spec, key, None)) is not None}
            for spec in (self.spec, usual)
        )
        return Request(self.score, self.choose, options, fallback, self.wants, self.measures)

    def wants(self, name: str) -> bool:
        return caseless(name) in self._names or any(pattern.fullmatch(name) for pattern in self._patterns)

    def score(self, row: Sequence[str]) -> int:
        """How well a row serves as the header: by the names and patterns that it meets, and then by its matches.

        A pattern does not count numbers, nor the pieces of JSON that a wrong separator cuts out.
        """
        cells = {cell for cell in row if cell and self.wants(cell)}
        named = {cell for cell in cells if caseless(cell) in self._names}
        words = [cell for cell in cells if isinstance(to_label(cell), str) and not set(cell) & set('{}"')]
        met = len(named) + sum(any(map(pattern.fullmatch, words)) for pattern in self._patterns)
        return met * _MOST_MATCHES + len(named.union(words))

    def measures(self) -> set[str]:
        """The columns of responses and times, in either form."""
        wide = {name for item in self.items for name in item.columns}
        return wide | {self.roles[key] for key in ("responses", "times") if key in self.roles}

    def choose(self, header: Sequence[str], source: str) -> list[str]:
        """Give each wanted column its role, and return their names."""
        spec = self.spec
        if spec.responses is None and spec.times is None and not spec.preset:
            raise InputError(
                f"Say which columns of {source} to use: responses, times or both, each a pattern such as "
                '"y_*" '
                f"or a list. Its columns are {listing(header, 12)}."
            )
        self.notes = Notes()
        self.where = {name: need_column(name, header, source, "where") for name in spec.where}
        self.roles = {}
        self._choose_id(header, source)
        for key in ("weight", "cluster"):
            if name := getattr(spec, key):
                self.roles[key] = need_column(name, header, source, key)
        self.item_parts = [need_column(name, header, source, "item") for name in entries(spec.item, header)]
        self._choose_further(header, source)
        reserved = {*self.roles.values(), *self.where.values(), *self.id_parts, *self.item_parts}
        reserved.update(*self.lists.values())
        if spec.item:
            self._choose_long(header, source)
        else:
            self.items = self._choose_wide([name for name in header if name not in reserved], source)
            limits.check_items(len(self.items), source)
            self.items = with_flags(self.items, self.lists["time_limit"], source)
        wanted = {*self.roles.values(), *reserved, *self.measures()}
        self.chosen = [name for name in dict.fromkeys(header) if name in wanted]
        return self.chosen

    def _choose_id(self, header: Sequence[str], source: str) -> None:
        names = entries(self.spec.id, header)
        absent = [name for name in names if find_column(name, header, source) is None]
        if absent and "id" not in self.required:
            message = f"There is no column {listing(absent)}; persons are named by their row or file."
            self.notes.add("no_id", "", 1, message)
            names = ()
        self.id_parts = [need_column(name, header, source, "id") for name in names]
        if self.id_parts:
            self.roles["id"] = self.id_parts[-1]
            if self.country and (column := find_column(self.country, header, source)):
                self.roles["country"] = column

    def _choose_further(self, header: Sequence[str], source: str) -> None:
        """New persons need not have these columns."""
        spec, optional = self.spec, self.fitted is not None
        if spec.group and not (optional and find_column(spec.group, header, source) is None):
            self.roles["group"] = need_column(spec.group, header, source, "group")
        selectors = {"covariates": spec.covariates, "replicate_weights": spec.replicate_weights}
        selectors |= {"item_covariates": self._feature_columns, "time_limit": spec.timeout_flags}
        for key, selector in selectors.items():
            names = entries(selector, header)
            if optional:
                names = tuple(name for name in names if Layout(DataSpec(responses=(name,))).score(header))
            taken = [name for name in header if key == "covariates" or name not in self.roles.values()]
            self.lists[key] = expand(names, taken, source, key)

    def _choose_long(self, header: Sequence[str], source: str) -> None:
        for key in ("responses", "times"):
            names = entries(getattr(self.spec, key), header)
            if len(names) > 1 or (names and is_glob(names[0]) and names[0] not in header):
                raise InputError(
                    f"With item given the data is long, and {key} must name one column, not "
                    f"{listing(names)}. The columns of {source} are {listing(header, 12)}."
                )
            if names and (key in self.required or find_column(names[0], header, source)):
                self.roles[key] = need_column(names[0], header, source, key)
        if len(flags := self.lists["time_limit"]) > 1:
            raise InputError(f"In long data, time_limit must name one column of flags, not {listing(flags)}.")
        if self._key_column and (column := find_column(self._key_column, header, source)):
            self.roles["key"] = column
        if self._domain_column:
            self.roles["domains"] = need_column(self._domain_column, header, source, "domains")
        columns = self.item_parts + self.id_parts
        columns += [self.roles[key] for key in ("responses", "times") if key in self.roles]
        if len(set(columns)) < len(columns):
            raise InputError(
                f"id, item, responses and times must be different columns, not {listing(columns)}."
            )

    def _choose_wide(self, header: list[str], source: str) -> list[Item]:
        spec = self.spec
        if self.fitted is not None and not self.required & {"responses", "times"}:

            def spelt(name: str | None) -> str | None:
                return name and find_column(name, header, source)

            return [
                replace(
                    item, response_column=spelt(item.response_column), time_column=spelt(item.time_column)
                )
                for item in self.fitted
            ]
        for key in {"responses", "times"} - self.required:
            if not Layout(DataSpec.from_keys({key: getattr(spec, key)})).score(header):
                spec = DataSpec.from_keys(spec.to_dict() | {key: None})
        if spec.preset:
            return PRESETS[spec.preset].items(spec, header, source, self.notes)
        return pair_columns(spec.responses, spec.times, header, source, self.notes)
