"""The decorator of every function that Numba compiles."""

from __future__ import annotations

from collections.abc import Callable
from functools import update_wrapper
from typing import Any

from numba import njit, typeof


class compiled:
    """``njit``, cached on disk, for calls from Python and from other compiled functions.

    Numba runs Python code to hand back an array. An interrupt that arrives during the call is raised there,
    and would reach the caller as the cause of a ``SystemError``.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.python = function
        self.dispatcher = njit(cache=True, nogil=True, error_model="numpy")(function)
        self._numba_type_ = typeof(self.dispatcher)
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.dispatcher(*arguments)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None
