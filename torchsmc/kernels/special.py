"""Gamma functions from arithmetic and logarithms alone: for tensors, lanes and jets alike."""

import math
from functools import reduce
from operator import mul

from torchsmc.kernels.values import Value

LOG_SQRT_2PI = math.log(2 * math.pi) / 2
# Stirling's series, which is good to 2e-14 once its argument has been shifted up by this much.
_SHIFT, _SERIES = 8, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def log_gamma(x: Value) -> Value:
    """log Γ(x) for x > 0."""
    shifted = x + _SHIFT
    inverse = 1 / shifted
    ratio = reduce(mul, ((x + k) * inverse for k in range(_SHIFT)))  # so that it cannot overflow
    return (x - 0.5) * shifted.log() - shifted + LOG_SQRT_2PI + _series(inverse) - ratio.log()


def log_rising_ratio(x: Value, n: Value | float) -> Value:
    """log Γ(x + n) / (Γ(x) xⁿ), which tends to zero where a difference of `lgamma`s is noise."""
    shifted = x + _SHIFT
    inverse = 1 / shifted
    steps = reduce(mul, (n * (1 / (x + k)) + 1 for k in range(_SHIFT)))
    main = (shifted - 0.5 + n) * (n * inverse).log1p() + n * ((_SHIFT / x).log1p() - 1)
    return main + _series(1 / (shifted + n)) - _series(inverse) - steps.log()


def _series(inverse: Value) -> Value:
    square = inverse.square()
    total = square * _SERIES[-1] + _SERIES[-2]
    for term in reversed(_SERIES[:-2]):
        total = square * total + term
    return inverse * total
