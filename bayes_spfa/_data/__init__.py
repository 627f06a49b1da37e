"""Read, clean, describe and store item responses and response times.

Names are imported when first used, so that the command line gets its flags from `spec` without pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_spfa._data.cells import Cells as Cells
    from bayes_spfa._data.data import Data as Data
    from bayes_spfa._data.output import write_csv as write_csv
    from bayes_spfa._data.reader import read_data as read_data
    from bayes_spfa._data.recipe import Recipe as Recipe
    from bayes_spfa._data.recipe import ResponseVariable as ResponseVariable
    from bayes_spfa._data.recipe import TimeVariable as TimeVariable
    from bayes_spfa._data.spec import DataSpec as DataSpec
    from bayes_spfa._data.spec import read_spec as read_spec

_HOMES = {
    "cells": ("Cells",),
    "data": ("Data",),
    "output": ("write_csv",),
    "reader": ("read_data",),
    "recipe": ("Recipe", "ResponseVariable", "TimeVariable"),
    "spec": ("DataSpec", "read_spec"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
