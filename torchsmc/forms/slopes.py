"""Derivatives of terms, in reverse mode.

Nothing of the side that a choice does not take reaches them, be it NaN or infinite.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

from torchsmc.forms.terms import Term, Varies, needed_for, rewritten

#: From the slope in the result, the argument and the result, to the slope in the argument.
_CHAIN: dict[str, Callable[[Term, Term, Term], Term]] = {
    "neg": lambda slope, x, y: -slope,
    "abs": lambda slope, x, y: x.if_less(0, -slope, x.if_equal(0, 0, slope)),
    "sqrt": lambda slope, x, y: slope * 0.5 / y,
    "exp": lambda slope, x, y: slope * y,
    "decay": lambda slope, x, y: slope * y,
    "expm1": lambda slope, x, y: slope * x.exp(),
    "log": lambda slope, x, y: slope / x,
    "log1p": lambda slope, x, y: slope / (x + 1),
    "sigmoid": lambda slope, x, y: slope * (y * (-x).sigmoid()),
    "log_sigmoid": lambda slope, x, y: slope * (-x).sigmoid(),
    "log_ndtr": lambda slope, x, y: slope * x.hazard(),
    "hazard": lambda slope, x, y: -slope * (y * (y + x)),
    "log_gamma": lambda slope, x, y: slope * x.digamma(),
    "digamma": lambda slope, x, y: slope * x.trigamma(),
    "erf": lambda slope, x, y: slope * (-x.square()).exp() * (2 / math.sqrt(math.pi)),
    "sin": lambda slope, x, y: slope * x.cos(),
    "cos": lambda slope, x, y: -slope * x.sin(),
}


class _Side(NamedTuple):
    """One outcome of a comparison."""

    operation: str
    left: Term
    right: Term
    holds: bool


class _Share(NamedTuple):
    """A part of a slope, which counts only on all of these sides."""

    slope: Term
    sides: tuple[_Side, ...] = ()


def differentiable(result: Term) -> Term:
    """The same, with only operations that `slopes` can follow wherever a particle has a part."""
    return rewritten([result], _opened)[0]


def slopes(result: Term, variables: Sequence[Term]) -> list[Term]:
    """The variables may be any terms, and are taken to be independent."""
    graph, terms, moving = result.graph, needed_for([result], variables), set(variables)
    for term in terms:
        if term.operation != "peak" and not moving.isdisjoint(term.arguments):
            moving.add(term)
    shares: dict[Term, list[_Share]] = defaultdict(list, {result: [_Share(graph.constant(1))]})
    for term in reversed(terms):
        if term in moving and shares[term]:
            for argument, share in _passed_back(term, _joined(shares[term])):
                shares[argument].append(share)
    zero = graph.constant(0)
    return [reduce(add, (_masked(*share) for share in shares[each]), zero) for each in variables]


def _passed_back(term: Term, share: _Share) -> Iterator[tuple[Term, _Share]]:
    (slope, sides), operation, arguments = share, term.operation, term.arguments
    if operation in ("if_less", "if_equal"):
        for argument, holds in zip(arguments[2:], (True, False), strict=True):
            side = _Side(operation, arguments[0], arguments[1], holds)
            yield argument, _Share(slope, sides if side in sides else (*sides, side))
        return
    match operation, arguments:
        case "add", _:
            parts = [slope, slope]
        case "sub", _:
            parts = [slope, -slope]
        case "mul", (a, b):
            parts = [slope * (a + a)] if a is b else [slope * b, slope * a]
        case "div", (_, b):
            parts = [slope / b, -(slope * term) / b]
        case _:
            parts = [_CHAIN[operation](slope, arguments[0], term)]
    yield from zip(arguments, (_Share(part, sides) for part in parts), strict=False)


def _joined(shares: Sequence[_Share]) -> _Share:
    common = tuple(side for side in shares[0].sides if all(side in each.sides for each in shares))
    rests = [tuple(side for side in each.sides if side not in common) for each in shares]
    total = reduce(add, map(_masked, (each.slope for each in shares), rests))
    if not all(rests):
        return _Share(total, common)
    one, zero = total.graph.constant(1), total.graph.constant(0)
    taken = reduce(add, (_masked(one, rest) for rest in dict.fromkeys(rests)))
    return _Share(total, (*common, _Side("if_less", zero, taken, True)))


def _masked(slope: Term, sides: tuple[_Side, ...]) -> Term:
    for operation, left, right, holds in sides:
        slope = slope.graph.apply(operation, left, right, *((slope, 0) if holds else (0, slope)))
    return slope


def _opened(term: Term, *arguments: Term) -> Term | None:
    if not term.varies & Varies.BY_PARTICLE:
        return None
    if term.operation == "logsumexp":
        peak = reduce(lambda a, b: a.peak(b), arguments)
        shift = peak.if_equal(-math.inf, 0, peak)
        return peak + reduce(add, ((part - shift).decay() for part in arguments)).log()
    if term.operation == "lgamma":
        (x,) = arguments
        above = x.if_less(0, 1 - x, x).log_gamma()
        return x.if_less(0, math.log(math.pi) - (x * math.pi).sin().abs().log() - above, above)
    return None
