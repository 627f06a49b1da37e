"""Twenty-four doubles as one Numba value.

LLVM does not vectorise the kernel's indirect row updates or its ``exp`` by itself. These intrinsics spell
them out as three 8-wide vectors, which LLVM maps onto whatever registers the processor has.

Numba's disk cache watches only the file of the compiled function: after a change here, touch ``kernel.py``.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

WIDTH = 24
_PART = 8
_PARTS = WIDTH // _PART
_VECTOR = ir.VectorType(ir.DoubleType(), _PART)
_INTEGERS = ir.VectorType(ir.IntType(64), _PART)
_INDICES = ir.VectorType(ir.IntType(32), _PART)

#: ``exp`` stops falling here, so that the product of two of its values is still a normal double.
_EXP_FLOOR = -340.0


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.ArrayType(_VECTOR, _PARTS))


def _split(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, part) for part in range(_PARTS)]


def _pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    first = builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())
    return [builder.gep(first, [ir.IntType(32)(part)]) for part in range(_PARTS)]


def _constant(value: float) -> Any:
    return ir.Constant(_VECTOR, [value] * _PART)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v8f64"), [a, b, c])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _sum(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


def _exp(builder: Any, x: Any) -> Any:
    """exp(x) for x ≤ 0, as 2^k times a Taylor polynomial in x − k log 2. NaN stays NaN."""
    x = _larger(builder, _constant(_EXP_FLOOR), x)
    rounder = _constant(1.5 * 2.0**52 + 1023)  # adding it leaves k + 1023 in the lowest bits
    shifted = _fma(builder, x, _constant(1 / math.log(2)), rounder)
    rest = _fma(builder, builder.fsub(shifted, rounder), _constant(-math.log(2)), x)
    series = _constant(1 / math.factorial(12))
    for degree in range(11, -1, -1):
        series = _fma(builder, series, rest, _constant(1 / math.factorial(degree)))
    power = builder.shl(builder.bitcast(shifted, _INTEGERS), ir.Constant(_INTEGERS, [52] * _PART))
    return builder.fmul(series, builder.bitcast(power, _VECTOR))


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = zip(*(_split(builder, argument) for argument in arguments), strict=True)
        return cgutils.pack_array(builder, [operation(builder, *part) for part in parts])

    return generate


def _folded(operation: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result, *others = _split(builder, arguments[0])
        for other in others:
            result = operation(builder, result, other)
        for step in (4, 2, 1):
            swap = ir.Constant(_INDICES, [lane ^ step for lane in range(_PART)])
            result = operation(builder, result, builder.shuffle_vector(result, result, swap))
        return builder.extract_element(result, ir.IntType(32)(0))

    return generate


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The values at a flat offset of a C-contiguous float64 array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _pointers(context, builder, signature, arguments)
        return cgutils.pack_array(builder, [builder.load(pointer, align=8) for pointer in pointers])

    return _LANES(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _pointers(context, builder, signature, arguments)
        for pointer, part in zip(pointers, _split(builder, arguments[2]), strict=True):
            builder.store(part, pointer, align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _LANES), generate


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = builder.insert_element(_constant(0.0), arguments[0], ir.IntType(32)(0))
        vector = builder.shuffle_vector(one, one, ir.Constant(_INDICES, [0] * _PART))
        return cgutils.pack_array(builder, [vector] * _PARTS)

    return _LANES(types.float64), generate


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), _lanewise(_sum)


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), _lanewise(lambda builder, x, y: builder.fmul(x, y))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c."""
    return _LANES(a, b, c), _lanewise(_fma)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return _LANES(a, b), _lanewise(_larger)


@intrinsic
def exp(typing: Any, a: Any) -> Any:
    return _LANES(a), _lanewise(_exp)


@intrinsic
def total(typing: Any, a: Any) -> Any:
    return types.float64(a), _folded(_sum)


@intrinsic
def largest(typing: Any, a: Any) -> Any:
    return types.float64(a), _folded(_larger)
