"""Twenty-four floating-point numbers as one Numba value.

LLVM does not vectorise the kernel's indirect row updates or its ``exp`` by itself. These intrinsics spell
them out as vectors of up to 512 bits, which LLVM maps onto whatever registers the processor has. They work in
the precision of the array that they are given.
"""

import itertools
import math
import platform
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

# Newer releases annotate it as if callers passed the typing context.
intrinsic: Any = extending.intrinsic

WIDTH = 24
_INDEX = ir.IntType(32)


class _Format(NamedTuple):
    bits: int
    mantissa: int
    bias: int
    degree: int  # of the Taylor polynomial that gives exp to rounding
    floor: float  # exp stops falling here, so that the product of two of its values is still a normal number
    parts: tuple[int, ...]  # the widths of the vectors


_FORMATS = {
    "double": _Format(64, 52, 1023, 12, -340.0, (8, 8, 8)),
    "float": _Format(32, 23, 127, 7, -36.0, (16, 8)),
}
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
#: The bits of x86's control register that take subnormal results, and subnormal operands, as 0.
NO_SUBNORMALS = 0x8040


class _Lanes(types.Type):
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"Lanes({scalar})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        vectors = _vectors(manager.lookup(kind.scalar).get_value_type())
        super().__init__(manager, kind, ir.LiteralStructType(vectors))


def _vectors(scalar: Any) -> list[Any]:
    return [ir.VectorType(scalar, width) for width in _FORMATS[str(scalar)].parts]


def _split(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, part) for part in range(len(value.type))]


def _pointers(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    vectors = _vectors(context.get_value_type(signature.args[0].dtype))
    first = builder.gep(data, [arguments[1]])
    offsets = itertools.accumulate((vector.count for vector in vectors), initial=0)
    return [
        builder.bitcast(builder.gep(first, [_INDEX(offset)]), vector.as_pointer())
        for vector, offset in zip(vectors, offsets, strict=False)
    ]


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fmuladd.v{a.type.count}f{_FORMATS[str(a.type.element)].bits}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _sum(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


def _exp(builder: Any, x: Any) -> Any:
    """exp(x) where that does not overflow, as 2^k times a Taylor polynomial in x − k log 2. NaN stays NaN."""
    vector, form = x.type, _FORMATS[str(x.type.element)]
    integers = ir.VectorType(ir.IntType(form.bits), vector.count)

    def constant(value: float, kind: Any = vector) -> Any:
        return ir.Constant(kind, [value] * vector.count)

    x = _larger(builder, constant(form.floor), x)
    rounder = constant(1.5 * 2.0**form.mantissa + form.bias)  # adding it leaves k + bias in the lowest bits
    shifted = _fma(builder, x, constant(1 / math.log(2)), rounder)
    rest = _fma(builder, builder.fsub(shifted, rounder), constant(-math.log(2)), x)
    series = constant(1 / math.factorial(form.degree))
    for degree in reversed(range(form.degree)):
        series = _fma(builder, series, rest, constant(1 / math.factorial(degree)))
    power = builder.shl(builder.bitcast(shifted, integers), constant(form.mantissa, integers))
    return builder.fmul(series, builder.bitcast(power, vector))


def _lanewise(operation: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = zip(*(_split(builder, argument) for argument in arguments), strict=True)
        return cgutils.make_anonymous_struct(builder, [operation(builder, *part) for part in parts])

    return generate


def _folded(operation: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        folded, *others = (
            _shuffled(builder, part, list(range(first, first + 8)))
            for part in _split(builder, arguments[0])
            for first in range(0, part.type.count, 8)
        )
        for other in others:
            folded = operation(builder, folded, other)
        for step in (4, 2, 1):
            swapped = _shuffled(builder, folded, [lane ^ step for lane in range(8)])
            folded = operation(builder, folded, swapped)
        return builder.extract_element(folded, _INDEX(0))

    return generate


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The values at a flat offset of a C-contiguous array. Bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _pointers(context, builder, signature, arguments)
        return cgutils.make_anonymous_struct(
            builder, [builder.load(pointer, align=4) for pointer in pointers]
        )

    return _Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = _pointers(context, builder, signature, arguments)
        for pointer, part in zip(pointers, _split(builder, arguments[2]), strict=True):
            builder.store(part, pointer, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _Lanes(array.dtype)), generate


def _splat(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, _INDEX(0))
    parts = [_shuffled(builder, one, [0] * vector.count) for vector in _vectors(value.type)]
    return cgutils.make_anonymous_struct(builder, parts)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return _Lanes(value)(value), lambda context, builder, signature, arguments: _splat(builder, arguments[0])


@intrinsic
def filled(typing: Any, like: Any, value: Any) -> Any:
    """A number in every lane, in the precision of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, context.cast(builder, arguments[1], value, like.dtype))

    return _Lanes(like.dtype)(like, value), generate


@intrinsic
def repeated(typing: Any, array: Any, offset: Any) -> Any:
    """The value at a flat offset, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        return _splat(builder, builder.load(builder.gep(data, [arguments[1]])))

    return _Lanes(array.dtype)(array, types.intp), generate


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return _Lanes(like.dtype)(like), generate


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(_sum)


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(lambda builder, x, y: builder.fmul(x, y))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c."""
    return a(a, a, a), _lanewise(_fma)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(_larger)


@intrinsic
def exp(typing: Any, a: Any) -> Any:
    return a(a), _lanewise(_exp)


@intrinsic
def total(typing: Any, a: Any) -> Any:
    return a.scalar(a), _folded(_sum)


@intrinsic
def largest(typing: Any, a: Any) -> Any:
    return a.scalar(a), _folded(_larger)


@intrinsic
def reaching(typing: Any, a: Any, least: Any) -> Any:
    """The first lane that is not below that of ``least``, and the end of the last; WIDTH and 0 if there is none."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, first = ir.IntType(64), 0
        bits = word(0)
        for part, bound in zip(*(_split(builder, argument) for argument in arguments), strict=True):
            mask = builder.bitcast(builder.fcmp_unordered(">=", part, bound), ir.IntType(part.type.count))
            bits = builder.or_(bits, builder.shl(builder.zext(mask, word), word(first)))
            first += part.type.count
        start = builder.cttz(builder.or_(bits, word(1 << WIDTH)), cgutils.false_bit)
        end = builder.sub(word(64), builder.ctlz(bits, cgutils.false_bit))
        return context.make_tuple(builder, signature.return_type, [start, end])

    return types.UniTuple(types.int64, 2)(a, a), generate


def _control_register(builder: Any, instruction: str, cell: Any) -> None:
    """Store the register in the cell ("st"), or load it from there ("ld"). Other processors need neither."""
    if _IS_X86:
        address = builder.bitcast(cell, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type])
        name = f"llvm.x86.sse.{instruction}mxcsr"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [address])


@intrinsic
def float_mode(typing: Any) -> Any:
    """This thread's control register for floating-point arithmetic."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cell = cgutils.alloca_once_value(builder, _INDEX(0))
        _control_register(builder, "st", cell)
        return builder.load(cell)

    return types.uint32(), generate


@intrinsic
def set_float_mode(typing: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _control_register(builder, "ld", cgutils.alloca_once_value(builder, arguments[0]))
        return context.get_dummy_value()

    return types.void(types.uint32), generate
