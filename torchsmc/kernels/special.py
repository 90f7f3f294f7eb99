"""Special functions from arithmetic and logarithms alone: for tensors, lanes and terms alike."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add, mul

import torch
from torch.nn.functional import logsigmoid

from torchsmc.kernels.values import Value

LOG_SQRT_2PI = math.log(2 * math.pi) / 2
# Stirling's series, which is good to 2e-14 once its argument has been shifted up by this much.
_SHIFT, _SERIES = 8, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def log_gamma(x: Value) -> Value:
    """log Γ(x) for x > 0."""
    shifted = x + _SHIFT
    inverse = 1 / shifted
    ratio = reduce(mul, ((x + k) * inverse for k in range(_SHIFT)))  # so that it cannot overflow
    return (
        (x - 0.5) * shifted.log() - shifted + LOG_SQRT_2PI + stirling_series(inverse) - ratio.log()
    )


def digamma(x: Value) -> Value:
    """The slope of `log_gamma`."""
    inverse = 1 / (x + _SHIFT)
    series = _polynomial(inverse.square(), [(2 * k + 1) * c for k, c in enumerate(_SERIES)])
    steps = reduce(add, (1 / (x + k) for k in range(_SHIFT)))
    return (x + _SHIFT).log() - inverse * (inverse * series + 0.5) - steps


def trigamma(x: Value) -> Value:
    """The slope of `digamma`."""
    inverse = 1 / (x + _SHIFT)
    factors = [(2 * k + 1) * (2 * k + 2) * c for k, c in enumerate(_SERIES)]
    series = _polynomial(inverse.square(), factors)
    steps = reduce(add, ((1 / (x + k)).square() for k in range(_SHIFT)))
    return inverse * (inverse * (inverse * series + 0.5) + 1) + steps


def positive_lgamma(x: Value) -> Value:
    """`x.lgamma()`, with the promise that x > 0, which spares a term its reflection."""
    return getattr(x, "log_gamma", x.lgamma)()


def log_rising_ratio(x: Value, n: Value | float) -> Value:
    """log Γ(x + n) / (Γ(x) xⁿ), which tends to zero where a difference of `lgamma`s is noise."""
    shifted = x + _SHIFT
    inverse = 1 / shifted
    steps = reduce(mul, (n * (1 / (x + k)) + 1 for k in range(_SHIFT)))
    main = (shifted - 0.5 + n) * (n * inverse).log1p() + n * ((_SHIFT / x).log1p() - 1)
    return main + stirling_series(1 / (shifted + n)) - stirling_series(inverse) - steps.log()


def log_gumbel_cdf(x: Value) -> Value:
    """log(1 - exp(-exp(x))): the chance of any event, where exp(x) are expected."""
    # Beyond these it is x or 0 to the last digit, and its derivatives would be 0 / 0 or 0 × ∞.
    inside = torch.where(x < -37, -37.0, torch.where(x > 6, 6.0, x))
    return torch.where(x < -37, x, (-(-inside.exp()).expm1()).log())


def log_add(a: Value, b: Value) -> Value:
    """log(exp(a) + exp(b))."""
    return torch.where(a > b, a, b) - logsigmoid(torch.where(a > b, a - b, b - a))


def stirling_series(inverse: Value) -> Value:
    """What Stirling's formula lacks of log Γ(x), from 1 / x."""
    return inverse * _polynomial(inverse.square(), _SERIES)


def _polynomial(x: Value, factors: Sequence[float]) -> Value:
    total = x * factors[-1] + factors[-2]
    for factor in reversed(factors[:-2]):
        total = x * total + factor
    return total
