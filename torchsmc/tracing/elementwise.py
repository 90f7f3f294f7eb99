"""torch's elementwise operations, in the few that a formula has. Arguments are ATen's."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import torch

from torchsmc.tracing.graph import Side, Untraceable
from torchsmc.tracing.scalars import Operand, Operation, Scalars

# Higher powers go by the logarithm.
_MAX_FACTORS = 8


def _log(x: Scalars) -> Scalars:
    return x.apply("log")


def _exp(x: Scalars) -> Scalars:
    return x.apply("exp")


def _softplus(x: Scalars) -> Scalars:
    return -(-x).apply("log_sigmoid")


def _tanh(x: Scalars) -> Scalars:
    sign = (x < 0).where(1, -1)
    rise = (sign * x * 2).apply("expm1")
    return sign * rise / (rise + 2)


def _asinh(x: Scalars) -> Scalars:
    sign = (x < 0).where(-1, 1)
    return sign * (sign * x + x * x / (1 + (1 + x * x).apply("sqrt"))).apply("log1p")


def maximum(a: Scalars, b: Operand) -> Scalars:
    return (a < b).where(b, a)


def minimum(a: Scalars, b: Operand) -> Scalars:
    return (a > b).where(b, a)


def _clamp(x: Scalars, min: Operand | None = None, max: Operand | None = None) -> Scalars:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _power(base: Scalars, exponent: Operand) -> Scalars:
    """A base of 0 never reaches the logarithm, so that derivatives there are finite."""
    exponent = base.like(exponent)
    number = exponent.number
    if number is not None and number < 0:
        return 1 / _power(base, -exponent)
    if number is not None and number.is_integer() and 0 < number <= _MAX_FACTORS:
        return reduce(Scalars.__mul__, [base] * int(number))
    if number == 0.5:
        return base.apply("sqrt")
    is_zero = base.equals(0)
    safe = is_zero.where(1, base)
    if exponent.side & Side.PARAMETERS:
        value = _exp(exponent * _log(safe))
    else:  # it may be whole, and the base negative
        sign = (base < 0).where(exponent.derive(_power_of_minus_one), 1)
        value = sign * _exp(exponent * _log(safe.apply("abs")))
    return is_zero.where((exponent > 0).where(0, exponent.equals(0).where(1, math.inf)), value)


def _power_of_minus_one(exponent: torch.Tensor) -> torch.Tensor:
    return (-1) ** exponent


def _times_log(a: Scalars, b: Operand, name: str = "log", root: float = 0) -> Scalars:
    """Zero where a is, even if b is at the `root` of the logarithm."""
    b = a.like(b)
    owners = [b.pool.owner(scalar) for scalar in b.ids.ravel().tolist()]
    powers = [o.arguments[0] for o in owners if isinstance(o, Operation) and o.name == "exp"]
    if name == "log" and len(powers) == len(owners):
        return a * Scalars(b.pool, np.reshape(powers, b.ids.shape))
    is_void = a.equals(0)
    if a.side & Side.PARAMETERS:  # the slope in a is needed at 0 too
        is_void = is_void * b.equals(root)
    if b.side & Side.PARAMETERS:
        return a * is_void.where(1, b).apply(name)
    return a * is_void.where(0, b.apply(name))


def _divide(a: Scalars, b: Operand, rounding_mode: str | None = None) -> Scalars:
    if rounding_mode:
        raise Untraceable("log_prob rounds a quotient of parameters and rows")
    return a / b


def _gelu(x: Scalars, approximate: str = "none") -> Scalars:
    if approximate == "tanh":
        return x * ((x + 0.044715 * x * x * x) * math.sqrt(8 / math.pi)).apply("sigmoid")
    return x * 0.5 * (1 + (x * math.sqrt(0.5)).apply("erf"))


def _elu(x: Scalars, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Scalars:
    return (x > 0).where(x, (minimum(x, 0) * input_scale).apply("expm1") * alpha) * scale


def _logit(p: Scalars, eps: float | None = None) -> Scalars:
    p = p if eps is None else _clamp(p, eps, 1 - eps)
    return _log(p / (1 - p))


def _finite(
    x: Scalars, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Scalars:
    most = torch.finfo(x.pool.dtype).max
    value = x.equals(math.inf).where(most if posinf is None else posinf, x)
    value = x.equals(-math.inf).where(-most if neginf is None else neginf, value)
    return x.equals(x).where(value, nan or 0)


def _either(a: Scalars, b: Operand) -> Scalars:
    return a.where(1, 1 - a.like(b).equals(0))


def _both(a: Scalars, b: Operand) -> Scalars:
    return a.where(1 - a.like(b).equals(0), 0)


def _with_logits(
    x: Scalars, y: Scalars, weight: Scalars | None = None, pos_weight: Scalars | None = None
) -> Scalars:
    log_chance = x.apply("log_sigmoid")
    if pos_weight is not None:
        log_chance = log_chance * ((pos_weight - 1) * y + 1)
    return ((1 - y) * x - log_chance) * (1 if weight is None else weight)


def _cross_entropy(p: Scalars, y: Scalars, weight: Scalars | None = None) -> Scalars:
    success, failure = maximum(_log(p), -100), maximum((-p).apply("log1p"), -100)
    return ((y - 1) * failure - y * success) * (1 if weight is None else weight)


def _huber(x: Scalars, y: Scalars, delta: float = 1.0) -> Scalars:
    gap = (x - y).apply("abs")
    return (gap < delta).where(gap * gap * 0.5, (gap - delta / 2) * delta)


def _named(name: str, x: Scalars, *others: Operand) -> Scalars:
    return x.apply(name, *others)


_AS_THEY_ARE = "neg abs sqrt exp expm1 log log1p lgamma sigmoid erf sin cos"
ELEMENTWISE: dict[str, Callable[..., Scalars]] = {
    **{name: partial(_named, name) for name in _AS_THEY_ARE.split()},
    "special_log_ndtr": partial(_named, "log_ndtr"),
    "log_sigmoid_forward": partial(_named, "log_sigmoid"),
    "logaddexp": partial(_named, "logsumexp"),
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": _divide,
    "addcmul": lambda a, b, c, value=1: a + b * c * value,
    "addcdiv": lambda a, b, c, value=1: a + b / c * value,
    "lerp": lambda a, b, share: a + (b - a) * share,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "hypot": lambda a, b: (a * a + b * b).apply("sqrt"),
    "pow": _power,
    "exp2": lambda x: _exp(x * math.log(2)),
    "log2": lambda x: _log(x) / math.log(2),
    "log10": lambda x: _log(x) / math.log(10),
    "xlogy": _times_log,
    "special_xlog1py": partial(_times_log, name="log1p", root=-1),
    "logit": _logit,
    "erfc": lambda x: 2 * _exp((x * -math.sqrt(2)).apply("log_ndtr")),
    "tan": lambda x: x.apply("sin") / x.apply("cos"),
    "tanh": _tanh,
    "sinh": lambda x: (x.apply("expm1") - (-x).apply("expm1")) * 0.5,
    "cosh": lambda x: (_exp(x) + _exp(-x)) * 0.5,
    "softplus": lambda x, beta=1, threshold=20: (
        _softplus(x * beta) * (1 / beta)
        if threshold >= 20  # beyond which the two are one number
        else (x * beta > threshold).where(x, _softplus(x * beta) / beta)
    ),
    "relu": lambda x: maximum(x, 0),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, x * slope),
    "elu": _elu,
    "gelu": _gelu,
    "celu": lambda x, alpha=1: _elu(x, alpha, 1, 1 / alpha),
    "mish": lambda x: x * _tanh(_softplus(x)),
    "_prelu_kernel": lambda x, slope: (x > 0).where(x, x * slope),
    "special_entr": lambda x: (x < 0).where(-math.inf, -_times_log(x, x)),
    "asinh": _asinh,
    "atanh": lambda x: (x.apply("log1p") - (-x).apply("log1p")) * 0.5,
    "silu": lambda x: x * x.apply("sigmoid"),
    "hardtanh": lambda x, low=-1, high=1: _clamp(x, low, high),
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "maximum": maximum,
    "minimum": minimum,
    "sign": lambda x: (x > 0) - (x < 0),
    "nan_to_num": _finite,
    "where": Scalars.where,
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "lt": lambda a, b: a < b,
    "gt": lambda a, b: a > b,
    "le": lambda a, b: (a < b) + a.equals(b),
    "ge": lambda a, b: (a > b) + a.equals(b),
    "eq": Scalars.equals,
    "ne": lambda a, b: 1 - a.equals(b),
    "isnan": lambda x: 1 - x.equals(x),
    "isinf": lambda x: x.apply("abs").equals(math.inf),
    "isneginf": lambda x: x.equals(-math.inf),
    "isposinf": lambda x: x.equals(math.inf),
    **dict.fromkeys(("logical_not", "bitwise_not"), lambda x: x.equals(0)),
    **dict.fromkeys(("logical_and", "bitwise_and"), _both),
    **dict.fromkeys(("logical_or", "bitwise_or"), _either),
}
#: Each with the place of its argument `reduction`, which the rule does not take.
LOSSES: dict[str, tuple[Callable[..., Scalars], int]] = {
    "binary_cross_entropy_with_logits": (_with_logits, 4),
    "binary_cross_entropy": (_cross_entropy, 3),
    "mse_loss": (lambda x, y: _power(x - y, 2), 2),
    "huber_loss": (_huber, 2),
    "smooth_l1_loss": (lambda x, y, beta=1.0: _huber(x, y, beta) / beta, 2),
    "soft_margin_loss": (lambda x, y: -(x * y).apply("log_sigmoid"), 2),
}
