"""Sixteen float32 lanes as a numba type.

LLVM will not keep a tile of accumulators in registers when it vectorises a loop itself. With
explicit vectors it does, and it splits them to suit any CPU.
"""

import operator
from collections.abc import Callable, Sequence
from functools import wraps

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from torchsmc.kernels.compiler import Kernel, subroutine
from torchsmc.runtime.private import BaseContext, Signature

WIDTH = 16
_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)

_Arguments = Sequence[ir.Value]
_Emit = Callable[..., ir.Value | None]
#: What numba asks of an intrinsic: for these types, its signature and its code. None refuses them.
_Typed = tuple[Signature, _Emit] | None


class Floats(types.Type):
    """Inside a kernel its values add, subtract, multiply and divide."""

    def __init__(self) -> None:
        super().__init__("float32x16")


float32x16 = Floats()


@register_model(Floats)
class _FloatsModel(models.PrimitiveModel):
    def __init__(self, manager: object, lanes: Floats) -> None:
        super().__init__(manager, lanes, _FLOATS)


def instruction(signature: Signature) -> Callable[[_Emit], Kernel]:
    """Make a function of an LLVM builder and values callable in kernels, on the values alone."""

    def define(emit: _Emit) -> Kernel:
        @wraps(emit)
        def typed(*_: types.Type) -> _Typed:
            return signature, lambda context, builder, _, args: emit(builder, *args)

        return intrinsic(typed)

    return define


def integers(value: int | list[int]) -> ir.Constant:
    return _INTEGERS(value if isinstance(value, list) else [value] * WIDTH)


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    args: _Arguments,
    vector: ir.VectorType,
) -> ir.Value:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.bitcast(builder.gep(array.data, [args[1]]), vector.as_pointer())


def _is_dense(array: types.Type, dtype: types.Type) -> bool:
    return isinstance(array, types.Array) and array.dtype == dtype and array.layout == "C"


@intrinsic
def load(typing: object, array: types.Type, offset: types.Type) -> _Typed:
    """Sixteen values of a contiguous float32 array, from a flat offset. No bounds check."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args, _FLOATS), align=4)

    return (float32x16(array, types.intp), emit) if _is_dense(array, types.float32) else None


@intrinsic
def store(typing: object, array: types.Type, offset: types.Type, value: types.Type) -> _Typed:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> None:
        builder.store(args[2], _address(context, builder, signature, args, _FLOATS), align=4)

    return (
        (types.void(array, types.intp, float32x16), emit)
        if _is_dense(array, types.float32)
        else None
    )


@intrinsic
def accumulate(typing: object, array: types.Type, offset: types.Type, value: types.Type) -> _Typed:
    """Add the lanes to sixteen entries of a contiguous float64 array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Arguments
    ) -> None:
        address = _address(context, builder, signature, args, _DOUBLES)
        total = builder.fadd(builder.load(address, align=8), builder.fpext(args[2], _DOUBLES))
        builder.store(total, address, align=8)

    return (
        (types.void(array, types.intp, float32x16), emit)
        if _is_dense(array, types.float64)
        else None
    )


@instruction(float32x16(types.float32))
def splat(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


@instruction(float32x16(float32x16, float32x16, float32x16))
def fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """a · b + c."""
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    function = builder.module.declare_intrinsic("llvm.fmuladd.v16f32", (), signature)
    return builder.call(function, [a, b, c])


@instruction(float32x16(float32x16, float32x16, float32x16, float32x16))
def where_less(
    builder: ir.IRBuilder, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value
) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@instruction(types.int64(float32x16, float32x16))
def count_less(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """In how many lanes a < b."""
    flags = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH))
    return builder.ctpop(builder.zext(flags, ir.IntType(64)))


@instruction(float32x16(float32x16, float32x16))
def _add_to_exponent(builder: ir.IRBuilder, value: ir.Value, rounded: ir.Value) -> ir.Value:
    """Multiply `value` by 2^k, where k sits in the low bits of `rounded`."""
    bits, power = builder.bitcast(value, _INTEGERS), builder.bitcast(rounded, _INTEGERS)
    return builder.bitcast(builder.add(bits, builder.shl(power, integers(23))), _FLOATS)


@instruction(float32x16(float32x16))
def exponent(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """floor(log2(value)), for positive values."""
    biased = builder.lshr(builder.bitcast(value, _INTEGERS), integers(23))
    return builder.sitofp(builder.sub(biased, integers(127)), _FLOATS)


@instruction(float32x16(float32x16))
def mantissa(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """value / 2^exponent(value), in [1, 2). A running product needs no log until its end."""
    bits = builder.and_(builder.bitcast(value, _INTEGERS), integers(0x7FFFFF))
    return builder.bitcast(builder.or_(bits, integers(127 << 23)), _FLOATS)


@instruction(float32x16(types.uint64))
def uniforms(builder: ir.IRBuilder, word: ir.Value) -> ir.Value:
    """Sixteen uniforms on [0, 1), hashed from 64 random bits with MurmurHash3's finaliser."""
    halves = builder.bitcast(word, ir.VectorType(ir.IntType(32), 2))
    start, step = (builder.shuffle_vector(halves, halves, integers(half)) for half in (0, 1))
    bits = builder.add(start, builder.mul(step, integers(list(range(WIDTH)))))
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = builder.xor(bits, builder.lshr(bits, integers(shift)))
        bits = builder.mul(bits, integers(factor - 2**32))
    whole = builder.sitofp(builder.lshr(bits, integers(8)), _FLOATS)
    return builder.fmul(whole, _FLOATS([2.0**-24] * WIDTH))


def _define(operation: Callable[[Floats, Floats], Floats], name: str) -> None:
    apply = instruction(float32x16(float32x16, float32x16))(
        lambda builder, a, b: getattr(builder, name)(a, b)
    )

    @overload(operation)
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba matches it to the lambda's
        return (lambda a, b: apply(a, b)) if a == float32x16 and b == float32x16 else None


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
def exp2_negative(x: Floats) -> Floats:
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
