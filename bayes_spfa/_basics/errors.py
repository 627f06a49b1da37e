"""The errors and warnings that users can catch."""

import difflib
import sys
import warnings
from collections.abc import Iterable

_PACKAGE = __name__.partition(".")[0]


class InputError(ValueError):
    """A file, value or setting cannot be used. The message names it and says what to do."""


class WorkerError(RuntimeError):
    """Parallel work was lost, or has no worker to run on. The message says what to do."""


class DataWarning(UserWarning):
    """Data was set aside, or looks wrong. ``data.report`` has the details."""


class ConvergenceWarning(UserWarning):
    """A fit should not be trusted as it stands. The message says what to try."""


def warn_user(message: str, category: type[Warning]) -> None:
    """Warn from the first line outside this package, however deep the call went."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: str, names: Iterable[str]) -> str:
    """A sentence naming the closest valid name, or nothing."""
    close = difflib.get_close_matches(name, list(names), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
