"""The PyTensor Ops, with their gradients: for compiled functions, for the likelihood, and for tables made in Python."""

from __future__ import annotations

import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)

from bayes_spfa._basics.types import Tables
from bayes_spfa._bayes import kernels
from bayes_spfa._bayes.compat import with_gradient
from bayes_spfa._execution.checkpoint import fingerprint
from bayes_spfa._families import Family
from bayes_spfa._likelihood import Likelihood


def _pullback(op: Compiled, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
    """Gradients by the leading inputs. The others are data, and second derivatives are not provided.

    Inputs and outputs have the names that they have in ``kernels``. ``by`` holds the cotangent of each output.
    """
    used = [not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents]
    by = [c if use else pt.zeros(o.shape) for c, o, use in zip(cotangents, outputs, used, strict=True)]
    (by_value, *_), (value, *derived), (leading, *constants) = by, outputs, inputs
    only_the_value = not any(used[1:])
    back = Compiled(f"{op.function}_back", leading.type.shape)
    found: list[Any] = []
    if op.function == "random_walk" and only_the_value:
        found = [by_value * slope for slope in derived]
    elif op.function == "splines" and only_the_value:
        (chances,), (steps, terms, features, _) = derived, constants
        found = [back(by_value, chances, steps, terms, features)]
    elif op.function == "copula":
        first_basis, second_basis, *_ = constants
        found = [back(by_value, value, first_basis, second_basis)]
    elif op.function in ("bounds", "margins"):
        found = [back(value, *by, *constants)]
    return found + [grad_not_implemented(op, k, inputs[k]) for k in range(len(found), len(inputs))]


@with_gradient(_pullback)
class Compiled(Op):
    """Calls the function of that name in ``kernels``, whose outputs have the given shapes."""

    __props__ = ("function", "shapes")

    def __init__(self, function: str, *shapes: tuple[int | None, ...]) -> None:
        self.function, self.shapes = function, shapes

    def outputs(self, *inputs: Any) -> list[Any]:
        return self.make_node(*inputs).outputs

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    @property
    def call(self) -> Any:
        """Most of the functions only wrap compiled code, and from Python compiling them gains nothing."""
        function = getattr(kernels, self.function)
        return function if self.function == "random_walk" else function.python

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        for cell, value in zip(output_storage, self.call(*map(np.asarray, inputs)), strict=True):
            cell[0] = value


def _loglik_pullback(op: MarginalLoglik, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
    """By the tables and by the persons' weights."""
    (*tables, weights), (_, logliks, *counts) = inputs, outputs
    by_total, by_person, *by_counts = (
        None if isinstance(own.type, DisconnectedType) else own for own in cotangents
    )
    if any(own is not None for own in by_counts):
        return [grad_not_implemented(op, k, each) for k, each in enumerate(inputs)]
    by_total = 0.0 if by_total is None else by_total
    if by_person is None:
        found = [by_total * own for own in counts]
    else:  # the derivatives of any weighted sum over persons are one more pass
        found = op.make_node(*tables, by_person + by_total * weights).outputs[2:]
    return [*found, by_total * logliks]


@with_gradient(_loglik_pullback)
class MarginalLoglik(Op):
    """From tables, as matrices, and the persons' weights, to the weighted sum, each person's log-likelihood and the
    sum's derivatives by the tables. The tables are the ``fields`` of `Tables`, and have the shapes of ``like``."""

    def __init__(self, likelihood: Likelihood, like: Tables, fields: tuple[str, ...]) -> None:
        self.likelihood, self.like, self.fields = likelihood, like, fields

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        shapes = [(), (None,), *(table.type.shape for table in tensors[:-1])]
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape) for shape in shapes])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        *matrices, weights = map(np.ascontiguousarray, inputs)
        given: dict[str, Any] = dict(zip(self.fields, matrices, strict=True))
        shaped = {name: own.reshape(getattr(self.like, name).shape) for name, own in given.items()}
        with np.errstate(all="ignore"):
            value, counts, logliks, _ = self.likelihood.evaluate(self.like._replace(**shaped), (), weights)
        slopes = (
            np.ascontiguousarray(getattr(counts, name)).reshape(own.shape) for name, own in given.items()
        )
        for cell, found in zip(output_storage, (np.array(value), logliks, *slopes), strict=True):
            cell[0] = found


def _table_pullback(op: FamilyTable, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
    if len(inputs) > 1:
        return [grad_not_implemented(op, k, each) for k, each in enumerate(inputs)]
    return [op(*inputs, *cotangents)]


@with_gradient(_table_pullback)
class FamilyTable(Op):
    """From a family's coefficients to its table, as a matrix; or from those and the counts to its gradient."""

    def __init__(self, family: Family, grid: Any, shape: tuple[int, int]) -> None:
        self.family, self.grid, self.shape = family, grid, shape

    def __str__(self) -> str:
        return type(self).__name__

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        shape = self.shape if len(tensors) == 1 else tensors[0].type.shape
        return Apply(self, tensors, [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        values, *counts = inputs
        with np.errstate(all="ignore"):
            table, gradient = self.family.evaluate(values.reshape(1, -1), self.grid)
            found = gradient(counts[0].reshape(table.shape)) if counts else table
        output_storage[0][0] = np.ascontiguousarray(found).reshape(values.shape if counts else self.shape)


@cache
def _source_digest() -> str:
    """PyTensor's cache would otherwise serve machine code that an older release compiled."""
    package = Path(__file__).parents[1]
    files = [package / "_bayes/kernels.py", package / "_basics/lanes.py"]
    return fingerprint(*(file.read_bytes() for file in [*files, *sorted(package.glob("_families/*.py"))]))


@register_funcify_and_cache_key(Compiled)
def _numba_dispatch(op: Compiled, node: Any, **options: Any) -> tuple[Any, str]:
    function = getattr(kernels, op.function).dispatcher

    def several(*arrays: Any) -> Any:
        return function(*arrays)

    def single(*arrays: Any) -> Any:
        return function(*arrays)[0]

    return numba_njit(several if len(node.outputs) > 1 else single), f"{op.function}_{_source_digest()}"


@register_funcify_and_cache_key(FamilyTable)
@register_funcify_and_cache_key(MarginalLoglik)
def _numba_callback(op: Op, node: Any, **options: Any) -> tuple[Any, None]:
    """The terms run in Python, around a kernel that is compiled already. So object mode is no cause for a warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node), None
