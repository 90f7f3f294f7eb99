"""Bounds on a recorded value, which show that most guards of a support can never fire."""

import math
from collections.abc import Callable, Mapping

import torch

from torchsmc.tracing.graph import Argument, Node

Interval = tuple[float, float]
ANYTHING, _FLAG, _NEVER = (-math.inf, math.inf), (0.0, 1.0), (0.0, 0.0)
_NONNEGATIVE = (0.0, math.inf)
_ALWAYS: dict[str, Interval] = {
    **dict.fromkeys(("exp", "exp2", "sqrt", "rsqrt", "abs", "relu", "softplus"), _NONNEGATIVE),
    "sigmoid": _FLAG,
    **dict.fromkeys(("tanh", "erf", "sin", "cos"), (-1.0, 1.0)),
}
#: Their entries are among those of their first argument.
_CHOOSING = {
    *("reshape", "expand", "permute", "transpose", "t", "squeeze", "unsqueeze", "select", "slice"),
    *("unbind", "split", "split_with_sizes", "getitem", "diagonal", "clone", "repeat", "flip"),
    *("index", "index_select", "gather", "embedding", "amax", "amin"),
}


class Bounds:
    """NaN is left aside, since it passes every guard."""

    def __init__(self, known: Mapping[Node, Interval]) -> None:
        self._known = dict(known)

    def __call__(self, value: Argument) -> Interval:
        if not isinstance(value, Node):
            return (value, value) if isinstance(value, int | float) else ANYTHING
        if value not in self._known:
            low, high = self._find(value)
            self._known[value] = (low, high) if low <= high else ANYTHING
        return self._known[value]

    def _find(self, node: Node) -> Interval:
        name, arguments = node.name, node.arguments
        if (tensor := node.captured) is not None and tensor.layout == torch.strided:
            return (float(tensor.min()), float(tensor.max())) if tensor.numel() else ANYTHING
        if name in _ALWAYS and len(arguments) == 1:
            return _ALWAYS[name]
        if name == "_softmax":
            return _FLAG
        is_cast = name == "_to_copy" and node.dtype in (torch.float32, torch.float64)
        if name in _CHOOSING or is_cast:
            return self(arguments[0])
        if name in ("cat", "stack", "where"):
            parts = arguments[1:] if name == "where" else arguments[0]
            lows, highs = zip(*map(self, parts), strict=True)
            return min(lows), max(highs)
        if name == "full":
            return self(arguments[1])
        if name in ("clamp", "clamp_min"):
            (low, high), (_, floor, ceiling) = self(arguments[0]), (*arguments, None, None)[:3]
            if floor is not None:
                low, high = max(low, self(floor)[0]), max(high, self(floor)[1])
            if ceiling is not None:
                low, high = min(low, self(ceiling)[0]), min(high, self(ceiling)[1])
            return low, high
        if name in ("sum", "cumsum", "mean", "reciprocal") and self(arguments[0])[0] >= 0:
            return _NONNEGATIVE
        if name == "any" and self(arguments[0]) == _NEVER:
            return _NEVER
        if name == "neg":
            return _product(self(arguments[0]), (-1, -1))
        if name in _BINARY and len(arguments) == 2 and not node.options:
            return _BINARY[name](*map(self, arguments))
        return _FLAG if node.dtype == torch.bool else ANYTHING


def _product(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _quotient(a: Interval, b: Interval) -> Interval:
    if b[0] < 0 or b[1] == 0:
        return ANYTHING
    return _product(a, (1 / b[1], 1 / b[0] if b[0] else math.inf))


def _power(a: Interval, b: Interval) -> Interval:
    return _NONNEGATIVE if a[0] >= 0 or b == (2, 2) else ANYTHING


_BINARY: dict[str, Callable[[Interval, Interval], Interval]] = {
    "add": lambda a, b: (a[0] + b[0], a[1] + b[1]),
    "sub": lambda a, b: (a[0] - b[1], a[1] - b[0]),
    "rsub": lambda a, b: (b[0] - a[1], b[1] - a[0]),
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "lt": lambda a, b: _NEVER if a[0] >= b[1] else _FLAG,
    "gt": lambda a, b: _NEVER if a[1] <= b[0] else _FLAG,
}
