"""Sixteen float32 lanes as a numba type.

LLVM will not keep a tile of accumulators in registers when it vectorises a loop itself. With
explicit vectors it does, and it splits them to suit any CPU.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from torchsmc.kernels.compiler import subroutine

WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


Lanes = LanesType()


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, _FLOATS)


def instruction(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function of an LLVM builder and values callable in kernels, on the values alone."""

    def define(emit: Callable[..., Any]) -> Any:
        @wraps(emit)
        def typed(*_: Any) -> Any:
            return signature, lambda context, builder, _, args: emit(builder, *args)

        return intrinsic(typed)

    return define


def integers(value: int | list[int]) -> Any:
    return _INTEGERS(value if isinstance(value, list) else [value] * WIDTH)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), vector.as_pointer())


def _is_dense(array: Any, dtype: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Sixteen values of a contiguous float32 array, from a flat offset. No bounds check."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, _FLOATS), align=4)

    return (Lanes(array, types.intp), emit) if _is_dense(array, types.float32) else None


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, _FLOATS), align=4)

    return (types.void(array, types.intp, Lanes), emit) if _is_dense(array, types.float32) else None


@intrinsic
def accumulate(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Add the lanes to sixteen entries of a contiguous float64 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, _DOUBLES)
        total = builder.fadd(builder.load(address, align=8), builder.fpext(args[2], _DOUBLES))
        builder.store(total, address, align=8)

    return (types.void(array, types.intp, Lanes), emit) if _is_dense(array, types.float64) else None


@instruction(Lanes(types.float32))
def splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


@instruction(Lanes(Lanes, Lanes, Lanes))
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    function = builder.module.declare_intrinsic("llvm.fmuladd.v16f32", (), signature)
    return builder.call(function, [a, b, c])


@instruction(Lanes(Lanes, Lanes, Lanes, Lanes))
def where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@instruction(types.int64(Lanes, Lanes))
def count_less(builder: Any, a: Any, b: Any) -> Any:
    """In how many lanes a < b."""
    flags = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
    return builder.ctpop(builder.zext(flags, ir.IntType(64)))


@instruction(Lanes(Lanes, Lanes))
def _add_to_exponent(builder: Any, value: Any, rounded: Any) -> Any:
    """Multiply `value` by 2^k, where k sits in the low bits of `rounded`."""
    bits, power = builder.bitcast(value, _INTEGERS), builder.bitcast(rounded, _INTEGERS)
    return builder.bitcast(builder.add(bits, builder.shl(power, integers(23))), _FLOATS)


@instruction(Lanes(Lanes))
def exponent(builder: Any, value: Any) -> Any:
    """floor(log2(value)), for positive values."""
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), integers(23))
    return builder.sitofp(builder.sub(biased, integers(127)), _FLOATS)


@instruction(Lanes(Lanes))
def mantissa(builder: Any, value: Any) -> Any:
    """value / 2^exponent(value), in [1, 2). A running product needs no log until its end."""
    bits = builder.and_(builder.bitcast(value, _INTEGERS), integers(0x7FFFFF))
    return builder.bitcast(builder.or_(bits, integers(127 << 23)), _FLOATS)


@instruction(Lanes(types.uint64))
def uniforms(builder: Any, word: Any) -> Any:
    """Sixteen uniforms on [0, 1), hashed from 64 random bits with MurmurHash3's finaliser."""
    halves = builder.bitcast(word, ir.VectorType(ir.IntType(32), 2))
    start, step = (builder.shuffle_vector(halves, halves, integers(half)) for half in (0, 1))
    bits = builder.add(start, builder.mul(step, integers(list(range(WIDTH)))))
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = builder.xor(bits, builder.lshr(bits, integers(shift)))
        bits = builder.mul(bits, integers(factor - 2**32))
    whole = builder.sitofp(builder.lshr(bits, integers(8)), _FLOATS)
    return builder.fmul(whole, _FLOATS([2.0**-24] * WIDTH))


def _define(operation: Callable[[Any, Any], Any], name: str) -> None:
    apply = instruction(Lanes(Lanes, Lanes))(lambda builder, a, b: getattr(builder, name)(a, b))

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba matches it to the lambda's
        return (lambda a, b: apply(a, b)) if a == Lanes and b == Lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

# Adding 1.5 · 2^23 rounds a float32 to an integer and leaves that integer in the low bits.
_ROUNDER = 12582912.0
# 2^-f on [-1/2, 1/2], interpolated at Chebyshev points: relative error under 2e-7.
_POWERS = tuple(
    np.polynomial.Chebyshev.interpolate(lambda f: 2.0**-f, 5, domain=[-0.5, 0.5])
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)


@subroutine(forceinline=True)
def exp2_negative(x: Any) -> Any:
    """2^-x for x ≥ 0, floored at 2^-100 to stay clear of slow subnormal numbers."""
    x = where_less(x, splat(100.0), x, splat(100.0))
    rounded = splat(_ROUNDER) - x
    fraction = x + (rounded - splat(_ROUNDER))
    value = fma(splat(_POWERS[5]), fraction, splat(_POWERS[4]))
    value = fma(value, fraction, splat(_POWERS[3]))
    value = fma(value, fraction, splat(_POWERS[2]))
    value = fma(value, fraction, splat(_POWERS[1]))
    value = fma(value, fraction, splat(_POWERS[0]))
    return _add_to_exponent(value, rounded)
