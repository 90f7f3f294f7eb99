"""Forward-mode derivatives of the torch code that `Lanes` can follow, up to the second.

A jet's parts are tensors or lanes, so a formula's derivatives compile as the formula does.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement
from typing import NoReturn, TypeAlias, cast

import torch
from torch.nn.functional import logsigmoid

from torchsmc.kernels.special import digamma, trigamma
from torchsmc.kernels.values import Value, Values

#: By the sorted variables that they are taken in: `(0,)`, `(0, 2)`, or `()` for the value.
Derivatives: TypeAlias = dict[tuple[int, ...], Value]
# Within a jet, zeros are left out, and a constant may be a plain number.
_Part: TypeAlias = Value | float
_Parts: TypeAlias = dict[tuple[int, ...], _Part]

_NO_BRANCH = "`if`, `and` and `or` cannot choose for many rows at once"
#: What runs on tensors, lanes and jets alike.
VOCABULARY = (
    "+, -, *, /, square, sqrt, exp, expm1, log, log1p, lgamma, sigmoid, logsigmoid, log_ndtr, "
    "and torch.where with < or >"
)


def derivative_keys(num_variables: int, order: int) -> list[tuple[int, ...]]:
    """The value's, the slopes' and then the second derivatives'."""
    variables = range(num_variables)
    return [key for k in range(order + 1) for key in combinations_with_replacement(variables, k)]


class Jet:
    """A value with its derivatives. It mixes with other jets and with Python's numbers."""

    def __init__(self, value: Value, derivatives: _Parts | None = None, order: int = 2) -> None:
        self.value, self.derivatives, self.order = value, derivatives or {}, order

    @staticmethod
    def variables(values: Values, order: int) -> list["Jet"]:
        return [Jet(value, {(k,): 1.0}, order) for k, value in enumerate(values)]

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., object],
        types: object,
        args: Sequence["Jet"],
        kwargs: object = None,
    ) -> "Jet":
        return getattr(args[0], function.__name__.removeprefix("special_"))()

    def __getitem__(self, variables: tuple[int, ...]) -> Value:
        """A derivative, or for no variables the value, as a tensor or lanes."""
        found = self.derivatives.get(variables, 0.0) if variables else self.value
        return self.value * 0 + found if isinstance(found, float) else found

    def __add__(self, other: "Jet | float") -> "Jet":
        other = _lift(other)
        terms = [*self.derivatives.items(), *other.derivatives.items()]
        return Jet(self.value + other.value, _collect(terms), min(self.order, other.order))

    def __mul__(self, other: "Jet | float") -> "Jet":
        other = _lift(other)
        order = min(self.order, other.order)
        terms = [(key, _times(part, other.value)) for key, part in self.derivatives.items()]
        terms += [(key, _times(part, self.value)) for key, part in other.derivatives.items()]
        for i, left in self._slopes() if order > 1 else ():
            for j, right in other._slopes():
                terms += [((min(i, j), max(i, j)), _times(left, right))] * (1 + (i == j))
        return Jet(self.value * other.value, _collect(terms), order)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: "Jet | float") -> "Jet":
        return self + -other

    def __rsub__(self, other: "Jet | float") -> "Jet":
        return -self + other

    def __truediv__(self, other: "Jet | float") -> "Jet":
        return self * (1 / other)

    def __rtruediv__(self, other: "Jet | float") -> "Jet":
        inverse = 1 / self.value
        slope = -inverse.square()
        return self._chain(inverse, lambda: (slope, slope * inverse * -2)) * other

    def __lt__(self, other: "Jet | float") -> "_Condition":
        return _Condition(self.value < _lift(other).value, self.value)

    def __gt__(self, other: "Jet | float") -> "_Condition":
        return _Condition(self.value > _lift(other).value, self.value)

    def __eq__(self, other: object) -> NoReturn:  # Python's own answer would be a silent False
        raise TypeError("== and != are not supported. For a count of zero, write y < 1")

    def __bool__(self) -> NoReturn:
        raise TypeError(_NO_BRANCH)

    def square(self) -> "Jet":
        return self._chain(self.value.square(), lambda: (self.value * 2, 2.0))

    def exp(self) -> "Jet":
        value = self.value.exp()
        return self._chain(value, lambda: (value, value))

    def expm1(self) -> "Jet":
        return self._chain(self.value.expm1(), lambda: [self.value.exp()] * 2)

    def log(self) -> "Jet":
        return self._chain(self.value.log(), lambda: _of_log(self.value))

    def log1p(self) -> "Jet":
        return self._chain(self.value.log1p(), lambda: _of_log(self.value + 1))

    def sqrt(self) -> "Jet":
        value = self.value.sqrt()
        return self._chain(value, lambda: (0.5 / value, -0.25 / (value * self.value)))

    def sigmoid(self) -> "Jet":
        value, rest = self.value.sigmoid(), (-self.value).sigmoid()
        return self._chain(value, lambda: (value * rest, value * rest * (rest - value)))

    def log_sigmoid(self) -> "Jet":
        def derivatives() -> tuple[Value, Value]:
            small = (-self.value.abs()).sigmoid()
            return (-self.value).sigmoid(), small * (small - 1)

        return self._chain(logsigmoid(self.value), derivatives)

    def log_ndtr(self) -> "Jet":
        def derivatives() -> tuple[Value, Value]:
            hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(self.value * -math.sqrt(0.5))
            return hazard, -hazard * (hazard + self.value)

        return self._chain(torch.special.log_ndtr(self.value), derivatives)

    def lgamma(self) -> "Jet":
        return self._chain(self.value.lgamma(), lambda: (digamma(self.value), trigamma(self.value)))

    def _slopes(self) -> list[tuple[int, _Part]]:
        return [(key[0], part) for key, part in self.derivatives.items() if len(key) == 1]

    def _chain(self, value: Value, derivatives: Callable[[], Sequence[_Part]]) -> "Jet":
        """A function of this jet, from its value and its first two derivatives."""
        if not self.derivatives:
            return Jet(value)
        first, second = derivatives()
        terms = [(key, _times(part, first)) for key, part in self.derivatives.items()]
        for i, left in self._slopes() if self.order > 1 else ():
            scaled = _times(left, second)
            terms += [((i, j), _times(scaled, right)) for j, right in self._slopes() if i <= j]
        return Jet(value, _collect(terms), self.order)


class _Condition:
    """A comparison of jets, for `torch.where`. Nothing of the other side reaches the result."""

    def __init__(self, mask: Value, compared: Value) -> None:
        self._mask, self._compared = mask, compared

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., object],
        types: object,
        args: tuple["_Condition", Jet | float, Jet | float],
        kwargs: object = None,
    ) -> Jet:
        return getattr(args[0], function.__name__)(*args[1:])

    def __bool__(self) -> NoReturn:
        raise TypeError(_NO_BRANCH)

    def where(self, then: Jet | float, otherwise: Jet | float) -> Jet:
        left, right = _lift(then), _lift(otherwise)
        parts: _Parts = {
            key: self._pick(left.derivatives.get(key, 0.0), right.derivatives.get(key, 0.0))
            for key in left.derivatives | right.derivatives
        }
        return Jet(self._pick(left.value, right.value), parts, min(left.order, right.order))

    def _pick(self, then: _Part, otherwise: _Part) -> Value:
        if isinstance(then, float) and isinstance(otherwise, float):  # torch would make float32
            then = self._compared.clamp_min(0).clamp_max(0) + then
        return torch.where(self._mask, then, otherwise)


def _lift(value: Jet | float) -> Jet:
    return value if isinstance(value, Jet) else Jet(cast(Value, float(value)))


def _of_log(x: Value) -> tuple[Value, Value]:
    inverse = 1 / x
    return inverse, -inverse.square()


def _times(left: _Part, right: _Part) -> _Part:
    if isinstance(left, float) and left == 1:
        return right
    return left if isinstance(right, float) and right == 1 else left * right


def _collect(terms: Iterable[tuple[tuple[int, ...], _Part]]) -> _Parts:
    sums: _Parts = {}
    for key, term in terms:
        sums[key] = sums[key] + term if key in sums else term
    return sums
