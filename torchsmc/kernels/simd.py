"""Sixteen float32 lanes as a numba type.

LLVM will not keep a tile of accumulators in registers when it vectorises a loop itself. With
explicit vectors it does, and it splits them to suit any CPU. Kernels that inline these
functions are cached by their own file's date, so clear `__pycache__` after an edit here.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from torchsmc.kernels.compiler import kernel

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


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), vector.as_pointer())


def _call(builder: Any, name: str, *args: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(args))
    return builder.call(
        builder.module.declare_intrinsic(f"llvm.{name}.v16f32", (), signature), args
    )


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


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_FLOATS(ir.Undefined), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _INTEGERS(None))

    return Lanes(types.float32), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a · b + c."""
    return Lanes(Lanes, Lanes, Lanes), lambda _, builder, __, args: _call(builder, "fmuladd", *args)


@intrinsic
def absolute(typing: Any, a: Any) -> Any:
    return Lanes(Lanes), lambda _, builder, __, args: _call(builder, "fabs", *args)


@intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", args[0], args[1]), args[2], args[3])

    return Lanes(Lanes, Lanes, Lanes, Lanes), emit


@intrinsic
def _add_to_exponent(typing: Any, value: Any, rounded: Any) -> Any:
    """Multiply `value` by 2^k, where k sits in the low bits of `rounded`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, power = (builder.bitcast(arg, _INTEGERS) for arg in args)
        shifted = builder.shl(power, _INTEGERS([23] * WIDTH))
        return builder.bitcast(builder.add(bits, shifted), _FLOATS)

    return Lanes(Lanes, Lanes), emit


@intrinsic
def exponent(typing: Any, value: Any) -> Any:
    """floor(log2(value)), for positive values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        biased = builder.lshr(builder.bitcast(args[0], _INTEGERS), _INTEGERS([23] * WIDTH))
        return builder.sitofp(builder.sub(biased, _INTEGERS([127] * WIDTH)), _FLOATS)

    return Lanes(Lanes), emit


@intrinsic
def mantissa(typing: Any, value: Any) -> Any:
    """value / 2^exponent(value), in [1, 2). A running product needs no log until its end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.and_(builder.bitcast(args[0], _INTEGERS), _INTEGERS([0x7FFFFF] * WIDTH))
        return builder.bitcast(builder.or_(bits, _INTEGERS([127 << 23] * WIDTH)), _FLOATS)

    return Lanes(Lanes), emit


@intrinsic
def uniforms(typing: Any, word: Any) -> Any:
    """Sixteen uniforms on [0, 1), hashed from 64 random bits with MurmurHash3's finaliser."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def constant(value: int) -> Any:
            return _INTEGERS([value] * WIDTH)

        halves = builder.bitcast(args[0], ir.VectorType(ir.IntType(32), 2))
        start, step = (builder.shuffle_vector(halves, halves, constant(half)) for half in (0, 1))
        bits = builder.add(start, builder.mul(step, _INTEGERS(list(range(WIDTH)))))
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
            bits = builder.xor(bits, builder.lshr(bits, constant(shift)))
            bits = builder.mul(bits, constant(factor - 2**32))
        whole = builder.sitofp(builder.lshr(bits, constant(8)), _FLOATS)
        return builder.fmul(whole, _FLOATS([2.0**-24] * WIDTH))

    return Lanes(types.uint64), emit


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return Lanes(Lanes, Lanes), lambda _, builder, __, xs: getattr(builder, instruction)(*xs)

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


@kernel(forceinline=True)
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
