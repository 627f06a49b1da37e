"""PyTensor graphs that can be sent to a worker, and kept after their model has changed."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np
import pytensor

from bayes_spfa._basics.types import Array
from bayes_spfa._pymc import pm
from bayes_spfa._pymc.likelihood import Marginal, marginal_nodes, marginal_of


@dataclass(frozen=True)
class Program:
    """Each thread compiles it once."""

    pickled: bytes
    interpreted: bool  # which saves the compiler's seconds where it is seldom called

    @classmethod
    def of(cls, inputs: Iterable[Any], outputs: Sequence[Any], *, interpreted: bool = False) -> Program:
        return cls(cloudpickle.dumps((list(inputs), list(outputs))), interpreted)

    def __call__(self, *arrays: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            return list(_compiled(self, threading.get_ident())[0](*arrays))

    @property
    def marginals(self) -> list[Marginal]:
        """Those that it calls, in this thread."""
        return _compiled(self, threading.get_ident())[1]


@lru_cache(maxsize=8)
def _compiled(program: Program, thread: int) -> tuple[Any, list[Any]]:
    inputs, outputs = cloudpickle.loads(program.pickled)
    options = {"mode": "FAST_COMPILE"} if program.interpreted else {}
    with (
        warnings.catch_warnings(),
        pytensor.config.change_flags(**{"cxx": ""} if program.interpreted else {}),
    ):
        warnings.filterwarnings(
            "ignore", "PyTensor could not link to a BLAS"
        )  # the large products are not its
        function = pm.pytensorf.compile(inputs, outputs, on_unused_input="ignore", **options)
    function.trust_input = not program.interpreted
    return function, list(map(marginal_of, marginal_nodes(outputs)))
