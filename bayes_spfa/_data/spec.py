"""The [data] settings, and TOML specifications."""

from __future__ import annotations

import codecs
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from bayes_spfa._basics.errors import InputError
from bayes_spfa._data.keys import CHECKS, EVERY_ITEM, PRESET_UNITS, Selector, check_keys
from bayes_spfa._data.labels import Label

FILE_OPTIONS = ("encoding", "separator", "decimal", "sheet", "object", "header")
_MEANT_IF_EMPTY = ("header", "skip_rows")


@dataclass(frozen=True)
class DataSpec:
    """How to read a data set. `read_data` describes each key.

    Values are checked and brought to one form, so that equal settings compare equal.
    """

    responses: Selector | None = None
    times: Selector | None = None
    time_unit: str | None = None
    trim: float = 0.0
    drop_times: tuple[str, ...] = ()
    testlets: dict[str, tuple[str, ...]] = field(default_factory=dict)
    id: Selector | None = None
    item: Selector | None = None
    weight: str | None = None
    cluster: str | None = None
    where: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    complete_cases: bool = False
    missing: dict[str, tuple[Label, ...]] = field(default_factory=dict)
    recode: dict[str, dict[Label, Label | None]] = field(default_factory=dict)
    key: dict[str, tuple[Label, ...]] | tuple[Label, ...] = field(default_factory=dict)
    category_scores: dict[str, dict[Label, float] | tuple[float, ...]] = field(default_factory=dict)
    preset: str | None = None
    domain: Selector | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    object: str | None = None
    header: bool | int | None = None
    skip_rows: int | tuple[int, ...] | None = None
    join: tuple[str, ...] = ()
    time_limit: float | dict[str, float] | Selector | None = None
    timeouts: tuple[Label, ...] = ()
    timeout_response: str | None = None
    rapid: float | dict[str, float] | str | None = None  # which reading makes "auto"; in a recipe, "none"
    group: str | None = None
    covariates: Selector | None = None
    replicate_weights: Selector | None = None
    replication: str | None = None
    fay_factor: float | None = None
    reverse: tuple[str, ...] = ()
    omitted: str | None = None
    not_reached: str | None = None
    repeats: str | None = None
    rapid_cap: float | None = None
    domains: dict[str, tuple[str, ...]] | str | None = None
    bins: dict[str, int | tuple[float, ...]] = field(default_factory=dict)  # in a recipe, always cut points
    drop_all_zero: bool = False

    def __post_init__(self) -> None:
        for name, check in CHECKS.items():
            value = getattr(self, name)
            if value is not None:
                self.__dict__[name] = check(name, value)
        if self.time_unit is None:
            self.__dict__["time_unit"] = PRESET_UNITS.get(self.preset or "", "s")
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
            self.__dict__["replicate_weights"] = ("JKZONE", "JKREP")
        if self.replicate_weights and not self.replication and self.preset:
            self.__dict__["replication"] = "fay" if self.preset == "pisa" else "jk2"
        if bool(self.replicate_weights) != bool(self.replication):
            raise InputError(
                'replicate_weights and replication go together, as in replicate_weights = "W_FSTURWT*" and '
                'replication = "fay". Give both.'
            )
        if self.replication and not self.weight:
            raise InputError("replicate_weights needs weight, the column of the full sample's weights.")
        if self.fay_factor is not None and self.replication != "fay":
            raise InputError('fay_factor belongs to replication = "fay". Leave it out.')

    def bins_of(self, item: str) -> int | tuple[float, ...] | None:
        return self.bins.get(item, self.bins.get(EVERY_ITEM))

    @property
    def timeout_flags(self) -> Selector | None:
        """The columns that flag time-outs, if ``time_limit`` names any."""
        return self.time_limit if isinstance(self.time_limit, str | tuple) else None

    @property
    def time_scale(self) -> tuple[str | None, str]:
        """The logarithm that the times are written in, if any, and their unit."""
        first, _, second = str(self.time_unit).partition("_")
        return (first, second or "s") if first in ("ln", "log10") else (None, first)

    @classmethod
    def from_keys(cls, keys: Mapping[str, Any]) -> DataSpec:
        """Build from keywords, of which None means the default."""
        check_keys(keys, [each.name for each in fields(cls)])
        return cls(**{name: value for name, value in keys.items() if value is not None})

    def to_dict(self) -> dict[str, Any]:
        """The keys that are set, as plain JSON values that `from_keys` reads back."""
        values = {each.name: _plain(getattr(self, each.name)) for each in fields(self)}
        return {
            name: value
            for name, value in values.items()
            if value or (name in _MEANT_IF_EMPTY and value is not None)
        }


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
        check_keys(content.get("data", {}), list(DataSpec.__dataclass_fields__))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return {"data": content.get("data", {}), "model": content.get("model", {})}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(name): _plain(each) for name, each in value.items()}
    return [_plain(each) for each in value] if isinstance(value, tuple) else value
