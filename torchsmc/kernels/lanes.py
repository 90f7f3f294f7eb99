"""A vector of floats that records, as LLVM instructions, the torch code that is run on it.

So a formula is written once, for tensors, and also becomes part of a compiled loop. It may use
arithmetic, comparisons, the methods below, and torch's functions of the same names.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import TypeAlias

import numpy as np
import torch
from llvmlite import ir

from torchsmc.kernels.special import log_gamma

# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.693359375, -2.121944400546905827679e-4
_PI_HIGH, _PI_LOW = 3.1415926218032837, 3.178650954705639e-08


#: A number stands for itself in every lane.
Operand: TypeAlias = "Lanes | float"
_Curve = Callable[[np.ndarray], np.ndarray]


class Preamble(ir.IRBuilder):
    """Writes ahead of a loop. Code that needs only its lanes goes there too, and so runs once."""


class Lanes:
    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., torch.Tensor],
        types: object,
        args: Sequence["Lanes | Mask | float"],
        kwargs: Mapping[str, float] | None = None,
    ) -> "Lanes":
        name = function.__name__.removeprefix("special_")
        return getattr(args[0], "select" if name == "where" else name)(*args[1:], **kwargs or {})

    def __add__(self, other: Operand) -> "Lanes":
        return self._emit("fadd", self, other, flags=["contract"])

    def __sub__(self, other: Operand) -> "Lanes":
        return self._emit("fsub", self, other, flags=["contract"])

    def __rsub__(self, other: Operand) -> "Lanes":
        return self._emit("fsub", other, self, flags=["contract"])

    def __mul__(self, other: Operand) -> "Lanes":
        return self._emit("fmul", self, other, flags=["contract"])

    def __truediv__(self, other: Operand) -> "Lanes":
        return self._emit("fdiv", self, other, flags=["arcp"])

    def __rtruediv__(self, other: Operand) -> "Lanes":
        return self._emit("fdiv", other, self)

    def __neg__(self) -> "Lanes":
        return self._emit("fneg", self)

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Operand) -> "Mask":
        return self._compare("<", other)

    def __gt__(self, other: Operand) -> "Mask":
        return self._compare(">", other)

    def lift(self, other: Operand) -> ir.Value:
        """The LLVM value of other lanes, or of a number in every lane."""
        if isinstance(other, Lanes):
            return other.value
        return _splat(self._bits, self.value.type.count, float(other))

    def new_full(self, _: tuple[()], number: float) -> "Lanes":
        return Lanes(self.builder, self.lift(number))

    def equals(self, other: Operand) -> "Mask":
        return self._compare("==", other)

    def single(self) -> "Lanes":
        singles = ir.VectorType(ir.FloatType(), self.value.type.count)
        return Lanes(self.builder, self.builder.fptrunc(self.value, singles))

    def double(self) -> "Lanes":
        doubles = ir.VectorType(ir.DoubleType(), self.value.type.count)
        return Lanes(self.builder, self.builder.fpext(self.value, doubles))

    @staticmethod
    def join(parts: Sequence["Lanes"]) -> "Lanes":
        """A power of two of them, side by side."""
        if len(parts) == 1:
            return parts[0]
        left, right = Lanes.join(parts[: len(parts) // 2]), Lanes.join(parts[len(parts) // 2 :])
        return left._pick(right, range(2 * left.value.type.count))

    def split(self, count: int) -> list["Lanes"]:
        size = self.value.type.count // count
        return [self._pick(self, range(k * size, (k + 1) * size)) for k in range(count)]

    def across(self, join: Callable[["Lanes", "Lanes"], "Lanes"]) -> "Lanes":
        """One lane: all of these, joined in pairs."""
        return self if self.value.type.count == 1 else join(*self.split(2)).across(join)

    def spread(self, count: int) -> "Lanes":
        """The first lane, `count` times."""
        return self._pick(self, [0] * count)

    def clamp_min(self, least: float) -> "Lanes":
        return (self < least).select(least, self)  # NaN stays NaN

    def clamp_max(self, most: float) -> "Lanes":
        return (self > most).select(most, self)

    def abs(self) -> "Lanes":
        sign = 1 << (self._bits - 1)
        return self._from_bits(self.builder.and_(self._as_bits(), self._integers(sign - 1)))

    def square(self) -> "Lanes":
        return self * self

    def maximum(self, other: "Lanes") -> "Lanes":
        return (self < other).select(other, self)

    def sqrt(self) -> "Lanes":
        vector, module = self.value.type, self.builder.module
        name, signature = (
            f"llvm.sqrt.v{vector.count}f{self._bits}",
            ir.FunctionType(vector, [vector]),
        )
        return Lanes(
            self.builder,
            self.builder.call(module.declare_intrinsic(name, (), signature), [self.value]),
        )

    def floor(self) -> "Lanes":
        size, rounder = self.abs(), 2.0 ** self._layout[0]
        nearest = (size < rounder).select((size + rounder) - rounder, size)
        nearest = (self < 0).select(-nearest, nearest)
        return (nearest > self).select(nearest - 1, nearest)

    def exp(self) -> "Lanes":
        """It stays clear of subnormal numbers, which are slow."""
        return self.clamp_min(-0.55 * self._layout[1])._bounded_exp()

    def exp_to_zero(self) -> "Lanes":
        """It is right down to the least normal number, and zero below."""
        return self.clamp_min(-math.log(2) * self._layout[1])._bounded_exp()

    def brisk_exp(self) -> "Lanes":
        """As `exp_to_zero`, but good to only ten digits in float64."""
        return self.clamp_min(-math.log(2) * self._layout[1])._bounded_exp(is_brisk=True)

    def _bounded_exp(self, is_brisk: bool = False) -> "Lanes":
        fraction_bits, bias = self._layout
        x = self.clamp_max((bias + 1) * math.log(2))
        # Adding this rounds to an integer, and leaves the biased exponent in the low bits.
        rounder = 1.5 * 2**fraction_bits + bias
        rounded = x * (1 / math.log(2)) + rounder
        power = rounded - rounder
        rest = x - power * math.log(2) if is_brisk else x - power * _LN2_HIGH - power * _LN2_LOW
        scale = self.builder.shl(rounded._as_bits(), self._integers(fraction_bits))
        near = rest._polynomial(np.exp, (-0.35, 0.35), 5, 7 if is_brisk else 11)
        return near * self._from_bits(scale)

    def expm1(self) -> "Lanes":
        near_zero = self * self._polynomial(_expm1_ratio, (-0.35, 0.35), 5, 11)
        return (self.abs() < 0.35).select(near_zero, self.exp() - 1)

    lgamma = log_gamma

    def log(self) -> "Lanes":
        builder, (fraction_bits, bias) = self.builder, self._layout
        # The exponent for which the rest lies between √½ and √2.
        shift = self._integers(fraction_bits)
        biased = builder.lshr((self * math.sqrt(2))._as_bits(), shift)
        exponent = builder.sub(biased, self._integers(bias))
        rest = self._from_bits(builder.sub(self._as_bits(), builder.shl(exponent, shift)))
        power = Lanes(builder, builder.sitofp(exponent, self.value.type))
        result = power * math.log(2) + (rest - 1)._small_log1p()
        result = (self < math.inf).select(result, self)
        return (self < 0).select(math.nan, (self < 2.0 ** (1 - bias)).select(-math.inf, result))

    def log1p(self) -> "Lanes":
        return (self.abs() < 0.4).select(self._small_log1p(), (self + 1).log())

    def sigmoid(self) -> "Lanes":
        small = (-self.abs()).exp()
        return (self < 0).select(small, 1) / (small + 1)

    def log_sigmoid(self) -> "Lanes":
        small = (-self.abs()).exp()
        if self._bits == 64:
            return self.clamp_max(0) - small._small_log1p()
        # For so few digits a polynomial is faster than a division.
        return self.clamp_max(0) - small * small._polynomial(_log1p_ratio, (0, 1), 8)

    def erfcx(self) -> "Lanes":
        """exp(x²) erfc(x)."""
        right = self.abs()._positive_erfcx()
        return (self < 0).select(2 * self.square().exp() - right, right)

    def erf(self) -> "Lanes":
        near_zero = self * self.square()._polynomial(_erf_ratio, (0, 1), 6, 12)
        far = 1 - self.abs()._positive_erfcx() * (-self.square()).exp()
        return (self.abs() < 1).select(near_zero, (self < 0).select(-far, far))

    def sin(self) -> "Lanes":
        return self._sine(0.0)

    def cos(self) -> "Lanes":
        return self._sine(0.5)

    def _sine(self, half_turns: float) -> "Lanes":
        """sin(x + π half_turns). The angle is reduced in float64."""
        x, rounder = self.double(), 1.5 * 2**52
        rounded = (x * (1 / math.pi) + half_turns) + rounder
        turns = (rounded - rounder) - half_turns
        rest = x - turns * _PI_HIGH - turns * _PI_LOW
        sign = self.builder.shl(rounded._as_bits(), rounded._integers(63))
        rest = rest._from_bits(self.builder.xor(rest._as_bits(), sign))
        return (rest.single() if self._bits == 32 else rest).small_sin()

    def small_sin(self) -> "Lanes":
        """From -π/2 to π/2."""
        return self * self.square()._polynomial(_sin_ratio, (0, 2.5), 4, 8)

    def log_ndtr(self) -> "Lanes":
        """The log of the standard normal CDF."""
        scaled = (self.abs() * math.sqrt(0.5))._positive_erfcx() * 0.5
        log_bell = self.square() * -0.5
        return (self < 0).select(scaled.log() + log_bell, (-scaled * log_bell.exp())._small_log1p())

    def _small_log1p(self) -> "Lanes":
        """From -1/2 to 1, as 2 atanh(x / (2 + x))."""
        ratio = self / (self + 2)
        return ratio * ratio.square()._polynomial(_atanh_series, (0, 1 / 9), 4, 10)

    def _positive_erfcx(self) -> "Lanes":
        inverse = 2 / (self + 2)
        return inverse * (2 * inverse - 1)._polynomial(_erfcx_ratio, (-1, 1), 10, 24)

    def _polynomial(self, function: _Curve, span: tuple[float, float], *degrees: int) -> "Lanes":
        """`degrees`, for float32 and float64, are the least that are about as good as rounding."""
        *rest, second, first = _interpolate(function, span, degrees[self._bits == 64])
        total = self * first + second
        for coefficient in reversed(rest):
            total = self * total + coefficient
        return total

    def _pick(self, other: "Lanes", places: Sequence[int]) -> "Lanes":
        """Of these lanes and then the other's."""
        mask = ir.VectorType(ir.IntType(32), len(places))(list(places))
        builder = _innermost(self, other)
        return Lanes(builder, builder.shuffle_vector(self.value, other.value, mask))

    def _emit(self, instruction: str, *args: Operand, **options: list[str]) -> "Lanes":
        builder = _innermost(self, *args)
        return Lanes(builder, getattr(builder, instruction)(*map(self.lift, args), **options))

    def _compare(self, operator: str, other: Operand) -> "Mask":
        builder = _innermost(self, other)
        value = builder.fcmp_ordered(operator, self.value, self.lift(other))
        return Mask(Lanes(builder, self.value), value)

    @property
    def _bits(self) -> int:
        return 64 if isinstance(self.value.type.element, ir.DoubleType) else 32

    @property
    def _layout(self) -> tuple[int, int]:
        """The bits of the fraction, and the bias of the exponent."""
        return (52, 1023) if self._bits == 64 else (23, 127)

    def _integers(self, value: int) -> ir.Constant:
        count = self.value.type.count
        return ir.VectorType(ir.IntType(self._bits), count)([value] * count)

    def _as_bits(self) -> ir.Value:
        return self.builder.bitcast(self.value, self._integers(0).type)

    def _from_bits(self, bits: ir.Value) -> "Lanes":
        return Lanes(self.builder, self.builder.bitcast(bits, self.value.type))


class Mask:
    """The result of a comparison, for `torch.where`."""

    __torch_function__ = Lanes.__torch_function__

    def __init__(self, like: Lanes, value: ir.Value) -> None:
        self._like, self._value = like, value

    def select(self, then: Operand, otherwise: Operand) -> Lanes:
        like, builder = self._like, _innermost(self._like, then, otherwise)
        return Lanes(builder, builder.select(self._value, like.lift(then), like.lift(otherwise)))

    def anywhere(self, builder: ir.IRBuilder) -> ir.Value:
        """One flag: whether it holds in some lane."""
        flags = builder.bitcast(self._value, ir.IntType(self._value.type.count))
        return builder.icmp_unsigned("!=", flags, flags.type(0))


def _innermost(*operands: Operand) -> ir.IRBuilder:
    builders = [each.builder for each in operands if isinstance(each, Lanes)]
    return min(builders, key=lambda builder: isinstance(builder, Preamble))


@lru_cache(maxsize=1024)
def _splat(bits: int, count: int, number: float) -> ir.Value:
    """Made once, as llvmlite would spend most of a compilation on each lane's digits."""
    element = ir.DoubleType() if bits == 64 else ir.FloatType()
    with np.errstate(over="ignore"):
        entry = element(number if bits == 64 else float(np.float32(number)))
    return ir.VectorType(element, count)([entry] * count)


@cache
def _interpolate(function: _Curve, span: tuple[float, float], degree: int) -> list[float]:
    fit = np.polynomial.Chebyshev.interpolate(function, degree, domain=span)
    return np.real(fit.convert(kind=np.polynomial.Polynomial).coef).tolist()


def _atanh_series(square: np.ndarray) -> np.ndarray:
    return 2 * np.arctanh(np.sqrt(square)) / np.sqrt(square)


def _log1p_ratio(x: np.ndarray) -> np.ndarray:
    return np.log1p(x) / x


def _expm1_ratio(x: np.ndarray) -> np.ndarray:
    return np.expm1(x) / x  # an odd degree has no node at zero


def _erf_ratio(square: np.ndarray) -> np.ndarray:
    return torch.erf(torch.from_numpy(np.sqrt(square))).numpy() / np.sqrt(square)


def _sin_ratio(square: np.ndarray) -> np.ndarray:
    return np.sin(np.sqrt(square)) / np.sqrt(square)


def _erfcx_ratio(point: np.ndarray) -> np.ndarray:
    inverse = (point + 1) / 2
    return torch.special.erfcx(torch.from_numpy(2 / inverse - 2)).numpy() / inverse
