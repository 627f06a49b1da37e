"""Any PyMC model's log-density and gradient as one plain function, for the tests.

Nearly all the work is in compiled Ops, so calling the graph's few dozen nodes in turn from Python is almost
as fast as PyTensor's Numba backend, without a minute of compiling for every new shape of model.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, cast

import numpy as np
import pytensor
from pytensor.compile.mode import Mode
from pytensor.link.vm import VMLinker
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Dot, Sum, add, mul

from bayes_spfa._basics.types import Array
from bayes_spfa._bayes.graph import pm
from bayes_spfa._bayes.ops import Compiled


def compile_density(model: Any) -> Callable[[Array], tuple[float, Array]]:
    """Over one free vector, laid out as ``Posterior`` describes. Shared variables are read once, here."""
    ordered = sorted(model.free_RVs, key=lambda rv: rv.name.startswith("smoothing_"))
    variables = [model.rvs_to_values[rv] for rv in ordered]
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), "fast_run")
    with pytensor.config.change_flags(cxx=""):
        logp = pm.pytensorf.rewrite_pregrad(model.logp())
        outputs = [logp, *cast(list[Any], pytensor.grad(logp, variables))]
        mode = mode.excluding("fusion", "BlasOpt", "cxx_only", "inplace")
        function = pm.pytensorf.compile(variables, outputs, mode=mode)
    graph = function.maker.fgraph
    slot = {variable: k for k, variable in enumerate(dict.fromkeys([*graph.inputs, *graph.variables]))}
    known: list[Any] = [getattr(variable, "data", None) for variable in slot]
    known[: len(graph.inputs)] = [container.storage[0] for container in function.input_storage]
    steps = [
        (_runner(node), [slot[v] for v in node.inputs], [slot[v] for v in node.outputs])
        for node in graph.toposort()
    ]
    shapes, results = [variable.type.shape for variable in variables], [slot[v] for v in graph.outputs]
    ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)]).tolist()

    def density(free: Array) -> tuple[float, Array]:
        values = known.copy()
        for k, shape in enumerate(shapes):
            values[k] = free[ends[k] : ends[k + 1]].reshape(shape)
        with np.errstate(all="ignore"):
            for run, sources, targets in steps:
                for target, value in zip(targets, run(*[values[k] for k in sources]), strict=True):
                    values[target] = value
        return float(values[results[0]]), np.concatenate([values[k] for k in results[1:]], axis=None)

    return density


def _runner(node: Any) -> Callable[..., Any]:
    """The node as a function that returns a sequence. The common Ops skip the checks in ``perform``."""
    op = node.op
    if isinstance(op, Compiled):
        return op.call
    if op in (add, mul):
        combine = operator.add if op == add else operator.mul
        return lambda *values: (np.asarray(reduce(combine, values)),)
    if isinstance(op, Elemwise) and (spec := getattr(op.scalar_op, "nfunc_spec", None)):
        ufunc = getattr(np, spec[0], None)
        elementwise = ufunc is np.where or (isinstance(ufunc, np.ufunc) and ufunc.nin == len(node.inputs))
        if ufunc and elementwise and (dtype := node.out.dtype) in ("float64", "bool"):
            return lambda *values: (np.asarray(ufunc(*values), dtype=dtype),)
    if isinstance(op, Sum) and node.out.dtype == "float64":
        return lambda values: (np.asarray(values.sum(axis=op.axis)),)
    if isinstance(op, Dot):
        return lambda left, right: (left @ right,)

    def perform(*values: Any) -> list[Any]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, values, cells)
        return [cell[0] for cell in cells]

    return perform
