"""Semiparametric factor analysis of item responses and response times (Liu & Wang, 2024).

The public interface is what ``__all__`` lists here and in `bayes_spfa.plots`. Names are imported when first
used, so that the command line starts quickly.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from bayes_spfa._version import __version__ as __version__

__all__ = [
    "ConvergenceWarning",
    "Data",
    "DataWarning",
    "Fit",
    "InputError",
    "Model",
    "WorkerError",
    "compare",
    "compare_methods",
    "load",
    "plots",
    "read_data",
    "read_spec",
    "show_progress",
    "simulate",
]

_HOMES = {
    "_api.compare": ("compare", "compare_methods"),
    "_api.model": ("Fit", "Model", "load"),
    "_api.simulate": ("simulate",),
    "_basics.errors": ("ConvergenceWarning", "DataWarning", "InputError", "WorkerError"),
    "_data": ("Data", "read_data", "read_spec"),
    "_execution.progress": ("show_progress",),
}

if _TYPE_CHECKING:
    from bayes_spfa import plots
    from bayes_spfa._api.compare import compare, compare_methods
    from bayes_spfa._api.model import Fit, Model, load
    from bayes_spfa._api.simulate import simulate
    from bayes_spfa._basics.errors import ConvergenceWarning, DataWarning, InputError, WorkerError
    from bayes_spfa._data import Data, read_data, read_spec
    from bayes_spfa._execution.progress import show_progress


def __getattr__(name: str) -> _Any:
    if name == "plots":
        return _import_module(f"{__name__}.plots")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
