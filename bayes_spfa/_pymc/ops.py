"""The PyTensor Op that calls a function of arrays. The likelihood, the priors and their maps all go through it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, register_funcify_and_cache_key

from bayes_spfa._bayes.compat import with_pullback

Function = Callable[..., Sequence[Any]]


@with_pullback
class Call(Op):
    """The function's results take the given shapes. Its inputs must have static shapes if it is to have a gradient.

    It must neither change its inputs nor return them.

    ``backward`` takes the inputs, the results and the derivatives by the results, and gives those by the inputs.
    """

    __props__ = ("function", "shapes", "backward")

    def __init__(self, function: Function, shapes: tuple[Any, ...], backward: Function | None = None) -> None:
        self.function, self.shapes, self.backward = function, shapes, backward

    def __str__(self) -> str:
        return self.function.__name__

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.shapes]
        return Apply(self, [pt.as_tensor_variable(tensor) for tensor in inputs], outputs)

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        with np.errstate(all="ignore"):  # a diverging path overflows, which the sampler notices by itself
            results = self.function(*[np.asarray(array, float, "C") for array in inputs])
        for cell, array, shape in zip(output_storage, results, self.shapes, strict=True):
            cell[0] = np.asarray(array, float, "C").reshape(shape)

    def _pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if self.backward is None:
            return [grad_not_implemented(self, k, tensor) for k, tensor in enumerate(inputs)]
        pairs = zip(cotangents, self.shapes, strict=True)
        by_outputs = [cotangent if _is_used(cotangent) else np.zeros(shape) for cotangent, shape in pairs]
        way_back = Call(self.backward, tuple(tensor.type.shape for tensor in inputs))
        return way_back.make_node(*inputs, *outputs, *by_outputs).outputs


class _Scalar(Call):
    def _pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if any(map(_is_used, cotangents[1:])):  # second derivatives
            return super()._pullback(inputs, outputs, cotangents)
        return [cotangents[0] * gradient for gradient in outputs[1:]]


def scalar(function: Function, *inputs: Any) -> Any:
    """The value of a function that returns it with its gradient by each input, so that one call serves for both."""
    return _Scalar(function, ((), *(tensor.type.shape for tensor in inputs))).make_node(*inputs).outputs[0]


def _is_used(cotangent: Any) -> bool:
    return not isinstance(cotangent.type, DisconnectedType)


@register_funcify_and_cache_key(Call)
def _numba_callback(op: Op, node: Any, **options: Any) -> tuple[Any, None]:
    """The function runs in Python, around compiled kernels. So object mode is no cause for a warning."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        return generate_fallback_impl(op, node), None
