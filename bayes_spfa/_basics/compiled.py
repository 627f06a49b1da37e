"""The decorator of every function that Numba compiles."""

from __future__ import annotations

import multiprocessing
import warnings
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Any

from numba import njit, typeof


class compiled:
    """``njit``, cached on disk if possible, for calls from Python and from other compiled functions.

    Numba runs Python code to hand back an array. An interrupt that arrives during the call is raised there,
    and would reach the caller as the cause of a ``SystemError``.
    """

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        self.python = function
        self.dispatcher = njit(nogil=True, error_model="numpy", **options)(function)
        try:
            self.dispatcher.enable_caching()
        except (RuntimeError, OSError):  # Numba found no folder to write to
            _say_uncached()
        self._numba_type_ = typeof(self.dispatcher)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self.dispatcher(*arguments, **keywords)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None


def inlined(function: Callable[..., Any]) -> compiled:
    """For a step that a kernel takes for every person. Passing its arrays would cost more than its work.

    So would counting the references to them. It does not, and may therefore neither make nor return an array.
    """
    return compiled(function, forceinline=True, _nrt=False)


@cache
def _say_uncached() -> None:
    """Once, and not again in each worker."""
    if multiprocessing.parent_process() is None:
        warnings.warn(
            "No cache folder is writable, so every run compiles anew, for about a minute. "
            "Set the environment variable HOME to a writable folder, which PyMC needs too.",
            stacklevel=1,
        )
