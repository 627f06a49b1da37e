"""The command line. It alone prints. Heavy modules are imported inside the commands, so that help is quick."""

from __future__ import annotations

import codecs
import io
import sys
import warnings
from typing import Any, NoReturn

from bayes_spfa._basics.errors import ConvergenceWarning, DataWarning, InputError, WorkerError
from bayes_spfa._basics.files import NO_ROOM
from bayes_spfa._cli.interrupts import exiting_on_interrupt

_WORK_LOST, _BAD_INPUT, _NOT_CONVERGED = 1, 2, 3
#: What stands in for the symbols of our messages where the output's encoding lacks them.
_PLAIN = {
    **{"→": "->", "−": "-", "–": "-", "—": "-", "×": "x", "≤": "<=", "≥": ">=", "≈": "~", "±": "+/-"},
    **{"…": "...", "‘": "'", "’": "'", "“": '"', "”": '"', "²": "2", "η": "eta", "λ": "lambda"},
}


def main(arguments: list[str] | None = None) -> None:
    """A failure gives one message, and the status for its kind; an interrupt gives 130."""
    _survive_any_encoding()
    shown: set[type[Warning]] = set()

    def show_warning(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        shown.add(category)
        print(f"Warning: {message}", file=sys.stderr)

    with exiting_on_interrupt(), warnings.catch_warnings():
        from bayes_spfa._cli.commands import app

        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("default", category)
        warnings.showwarning = show_warning
        try:
            # On Windows, Typer would otherwise replace a pattern of columns, such as t_*, by file names.
            app(arguments, prog_name="bayes-spfa", windows_expand_args=False)
        except InputError as error:
            _fail(_BAD_INPUT, str(error))
        except WorkerError as error:
            _fail(_WORK_LOST, str(error))
        except OSError as error:  # from a library's cache, or from redirected output
            if error.errno not in NO_ROOM:
                raise
            _fail(_BAD_INPUT, f"{error.strerror}. Free some space, and run the same command again.")
        except SystemExit as stop:
            if not stop.code and ConvergenceWarning in shown:
                _fail(
                    _NOT_CONVERGED,
                    "All is written, but it rests on a fit that did not converge. See the warning.",
                )
            raise


def _fail(status: int, message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(status)


def _survive_any_encoding() -> None:
    """Redirected output on Windows has a legacy encoding, and names in the data can hold any character."""
    codecs.register_error("bayes_spfa", _plainly)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="bayes_spfa")


def _plainly(error: UnicodeError) -> tuple[str, int]:
    """Other characters become escapes, so that different names stay different."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = error.object[error.start : error.end]
    return "".join(_PLAIN.get(c) or c.encode("ascii", "backslashreplace").decode() for c in text), error.end
