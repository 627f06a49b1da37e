"""Ctrl-C ends a command with status 130 and no traceback, wherever it lands."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_RETRY_SECONDS = 0.05


@contextmanager
def exiting_on_interrupt() -> Iterator[None]:
    """A library that is stopped halfway may fail in its clean-up, and Python drops an interrupt that is raised
    in a finaliser or a callback. So the signal itself is recorded, and a dropped one is raised again."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    interrupted, report, retries = False, sys.unraisablehook, []

    def on_signal(*details: Any) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    def on_dropped(dropped: Any) -> None:
        if not interrupted:
            report(dropped)
        elif dropped.exc_type is KeyboardInterrupt:
            retries.append(threading.Timer(_RETRY_SECONDS, _thread.interrupt_main))
            retries[-1].start()

    signal.signal(signal.SIGINT, on_signal)
    sys.unraisablehook = on_dropped
    try:
        yield
    except BaseException:
        if not interrupted:
            raise
    finally:
        for retry in retries:
            retry.cancel()
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupted:
        sys.exit(130)
