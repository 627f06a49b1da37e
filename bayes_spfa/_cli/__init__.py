"""The command line. It alone prints. Heavy modules are imported inside the commands, so that help is quick."""

from __future__ import annotations

import sys
import warnings
from typing import Any

from bayes_spfa._cli.interrupts import exiting_on_interrupt
from bayes_spfa._errors import ConvergenceWarning, DataWarning, InputError


def main(arguments: list[str] | None = None) -> None:
    """Exit status 2 and one message for bad input, 130 after an interrupt."""
    with exiting_on_interrupt(), warnings.catch_warnings():
        from bayes_spfa._cli.commands import app

        for category in (DataWarning, ConvergenceWarning):
            warnings.simplefilter("default", category)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="bayes-spfa")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
