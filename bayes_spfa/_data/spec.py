"""The [data] settings, and TOML specifications."""

from __future__ import annotations

import codecs
import os
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bayes_spfa._basics.errors import InputError
from bayes_spfa._basics.schema import Settings, check_keys, setting
from bayes_spfa._data import keys
from bayes_spfa._data.keys import PRESET_UNITS, Selector
from bayes_spfa._data.labels import Label

#: A key's role says what becomes of it when new persons are read. A key without one holds for them unchanged.
COLUMNS = "columns"  # it holds for them, unless they are given another value
FILE = "file"  # it describes one source, so they start without it
SAMPLE = "sample"  # it concerns the fitted persons alone
_WRONG_OR_MISSING = keys.one_of("wrong", "missing")


@dataclass(frozen=True)
class DataSpec(Settings):
    """How to read a data set. `read_data` describes each key in full."""

    SECTION = "data"

    responses: Selector | None = setting(
        keys.selector, "Response columns: a glob such as 'y_*', or names with commas.", role=COLUMNS
    )
    times: Selector | None = setting(keys.selector, "Time columns, likewise.", role=COLUMNS)
    time_unit: str | None = setting(
        keys.time_unit,
        "s (default), ms, min; ln or log10 for logged seconds, and likewise ln_ms or log10_min.",
        role=COLUMNS,
    )
    id: Selector | None = setting(keys.selector, "The column or columns of person ids.", role=COLUMNS)
    item: Selector | None = setting(keys.selector, "In long data, those of item names.", role=COLUMNS)
    repeats: str | None = setting(
        keys.one_of("first", "last"), "first or last: which attempt or key press to keep.", role=COLUMNS
    )
    missing: dict[str, tuple[Label, ...]] = setting(
        keys.missing, "Missing codes, as in 'responses=[9], times=[10000]'.", dict, {}, COLUMNS
    )
    key: dict[str, tuple[Label, ...]] | tuple[Label, ...] = setting(
        keys.answer_key,
        "The right answers: 'BADC', 'q1=B, q2=A', or a column of long data.",
        dict,
        {},
        COLUMNS,
    )
    recode: dict[str, dict[Label, Label | None]] = setting(
        keys.recode, "Old response = new response, as in '9=0'.", dict, {}, COLUMNS
    )
    group: str | None = setting(keys.one_name, "The column of groups, such as countries.", role=COLUMNS)
    covariates: Selector | None = setting(keys.selector, "Columns for a latent regression.", role=COLUMNS)

    encoding: str | None = setting(keys.encoding, "The file's encoding, if it cannot be told.", role=FILE)
    separator: str | None = setting(keys.separator, "The file's separator, likewise.", role=FILE)
    decimal: str | None = setting(keys.decimal_mark, "The decimal mark, likewise.", role=FILE)
    sheet: str | int | None = setting(keys.sheet, "The sheet of a workbook.", role=FILE)
    object: str | None = setting(keys.one_name, "The object in an R or JSON file.", role=FILE)
    header: bool | int | None = setting(
        keys.header, "The row of the column names, counted from 1, or false if there is none.", role=FILE
    )
    skip_rows: int | tuple[int, ...] | None = setting(
        keys.skip_rows, "How many rows to skip at the top, or which, as in '[2, 3, -1]'.", role=FILE
    )
    join: tuple[str, ...] = setting(
        keys.file_list,
        "A further file with a row per person, matched on id. May be repeated.",
        list,
        (),
        FILE,
    )

    preset: str | None = setting(keys.one_of(*PRESET_UNITS), "pisa or timss, for files as published.")
    domain: Selector | None = setting(keys.selector, "The preset's domains. By default all in the file.")
    testlets: dict[str, tuple[str, ...]] = setting(keys.testlets, "Items that are fitted as one.", None, {})
    category_scores: dict[str, dict[Label, float] | tuple[float, ...]] = setting(
        keys.category_scores, "The scores of an item's categories.", None, {}
    )
    reverse: tuple[str, ...] = setting(keys.name_list, "Items scored the other way round.", default=())
    #: In a recipe, always cut points.
    bins: dict[str, int | tuple[float, ...]] = setting(
        keys.bins, "Categories for shares: how many, cuts as in '[0.5, 0.8]', or a table by item.", dict, {}
    )
    omitted: str | None = setting(_WRONG_OR_MISSING, "wrong or missing: an item seen and not answered.")
    not_reached: str | None = setting(_WRONG_OR_MISSING, "wrong or missing: the items never got to.")
    time_limit: float | dict[str, float] | Selector | None = setting(
        keys.time_limit, "Seconds; a table as in 'q1=30, q2=60'; or the columns that flag time-outs.", dict
    )
    timeouts: tuple[Label, ...] = setting(
        keys.label_list, "Codes that stand for a time-out in place of a time, or empty.", default=()
    )
    timeout_response: str | None = setting(
        keys.one_of("keep", "wrong", "missing"), "keep (default), wrong or missing: a time-out's response."
    )
    #: Reading turns None into "auto". In a recipe it means "none".
    rapid: float | dict[str, float] | str | None = setting(
        keys.rapid, "auto (default), none, nt10, seconds, or a table by item: a guess's threshold.", dict
    )
    rapid_cap: float | None = setting(keys.positive_seconds, "The longest threshold, in seconds.", float)
    trim: float = setting(keys.trim, "The share of each item's times to set aside at each end.", float, 0.0)
    drop_times: tuple[str, ...] = setting(keys.name_list, "Items whose times are left out.", default=())

    domains: dict[str, tuple[str, ...]] | str | None = setting(
        keys.domains,
        "Several abilities: 'algebra=A*, geometry=G1,G2', or a column of long data.",
        role=SAMPLE,
    )
    #: In a recipe it is only a name, and is never opened again.
    item_data: str | None = setting(
        keys.one_file, "A file of the items' features, with a column 'item'.", role=SAMPLE
    )
    item_covariates: Selector | None = setting(
        keys.selector, "The features: columns of item_data (by default all), or of long data.", role=SAMPLE
    )
    weight: str | None = setting(keys.one_name, "The column of sampling weights.", role=SAMPLE)
    cluster: str | None = setting(keys.one_name, "The column of clusters, such as schools.", role=SAMPLE)
    replicate_weights: Selector | None = setting(
        keys.selector, "The columns of replicate weights, as in 'W_FSTURWT*'.", role=SAMPLE
    )
    replication: str | None = setting(
        keys.one_of("fay", "brr", "jk1", "jk2"), "fay, brr, jk1 or jk2.", role=SAMPLE
    )
    fay_factor: float | None = setting(keys.fay_factor, "Fay's factor (0.5).", float, role=SAMPLE)
    where: dict[str, tuple[Label, ...]] = setting(
        keys.where, "Keep matching rows, as in BOOKID=43.", str, {}, SAMPLE
    )
    drop_all_zero: bool = setting(
        keys.switch, "Leave out the persons whose every response is 0, as absentees.", bool, False, SAMPLE
    )
    complete_cases: bool = setting(keys.switch, "Keep only persons who lack nothing.", bool, False, SAMPLE)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time_unit is None:
            self._set("time_unit", PRESET_UNITS.get(self.preset or "", "s"))
        if self.domain and not self.preset:
            raise InputError(
                'domain selects among the items of a preset. Add preset = "pisa" or "timss", or name your own with '
                "domains."
            )
        if isinstance(self.domains, str) and not self.item:
            raise InputError(
                f"domains = {self.domains!r} names a column, which only long data can have. Give each domain its "
                'items, as in { algebra = "A*", geometry = ["G1", "G2", "G3"] }, or name the items\' column with item.'
            )
        if self.item_covariates and not (self.item_data or self.item):
            raise InputError(
                "item_covariates names columns of item_data, or of long data. Add item_data, a table with a "
                "column 'item' and a row for each item."
            )
        if self.item and self.preset:
            raise InputError(
                f'preset = "{self.preset}" reads wide files as they are published. Leave out item.'
            )
        if self.rapid_cap and self.rapid in (None, "none"):
            raise InputError('rapid_cap shortens the thresholds of rapid. Add rapid = "nt10".')
        if (self.timeouts or self.timeout_response) and self.time_limit is None:
            raise InputError("timeouts and timeout_response need time_limit. Give the limit in seconds.")
        self._check_replication()

    def _check_replication(self) -> None:
        if self.preset == "timss" and self.replication == "jk2" and not self.replicate_weights:
            self._set("replicate_weights", ("JKZONE", "JKREP"))
        if self.replicate_weights and not self.replication and self.preset:
            self._set("replication", "fay" if self.preset == "pisa" else "jk2")
        if bool(self.replicate_weights) != bool(self.replication):
            raise InputError(
                'replicate_weights and replication go together, as in replicate_weights = "W_FSTURWT*" and '
                'replication = "fay". Give both.'
            )
        if self.replication and not self.weight:
            raise InputError("replicate_weights needs weight, the column of the full sample's weights.")
        if self.fay_factor is not None and self.replication != "fay":
            raise InputError('fay_factor belongs to replication = "fay". Leave it out.')

    def members(self, name: str) -> tuple[str, ...]:
        """The items that a variable is made of."""
        return self.testlets.get(name, (name,))

    def variables_of(self, items: Iterable[str]) -> list[str]:
        """The variables that some items are part of."""
        testlets = {member: name for name, members in self.testlets.items() for member in members}
        return list(dict.fromkeys(testlets.get(item, item) for item in items))

    @property
    def timeout_flags(self) -> Selector | None:
        """The columns that flag time-outs, if ``time_limit`` names any."""
        return self.time_limit if isinstance(self.time_limit, str | tuple) else None

    @property
    def time_scale(self) -> tuple[str | None, str]:
        """The logarithm that the times are written in, if any, and their unit."""
        first, _, second = str(self.time_unit).partition("_")
        return (first, second or "s") if first in ("ln", "log10") else (None, first)


def read_spec(path: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """Read a specification from a TOML file.

    Parameters
    ----------
    path : path
        A file with a ``[data]`` section, a ``[model]`` section, or both.

    Returns
    -------
    dict
        Under "data" the keywords for `read_data`, and under "model" those for `Model`.
    """
    try:
        raw = Path(path).expanduser().read_bytes()
        utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        content = tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Cannot read the specification {path}: {error.strerror}. Check the path."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"The specification {path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The specification {path} is not valid TOML: {error}. Text needs straight quotes, "
            'as in time_unit = "ms".'
        ) from error
    for name, value in content.items():
        if name not in ("data", "model") or not isinstance(value, dict):
            raise InputError(
                f"{path}: {name!r} is not a section of a specification. Put every key under [data] or "
                "[model], and tables such as testlets under [data.testlets]."
            )
    try:
        check_keys(content.get("data", {}), list(DataSpec.declared()), "data key")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return {"data": content.get("data", {}), "model": content.get("model", {})}
