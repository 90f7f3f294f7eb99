"""Proving by rules of composition that a row's log density is concave in its predictors."""

from enum import Flag
from functools import reduce
from operator import and_

from torchsmc.forms.terms import Term, Varies, needed_for


class _Shape(Flag):
    UNKNOWN = 0
    CONVEX = 1
    CONCAVE = 2
    AFFINE = 3


# Each rises with all its arguments.
_RISING = dict.fromkeys(["exp", "expm1", "logsumexp"], _Shape.CONVEX)
_RISING |= dict.fromkeys(["log_sigmoid", "log_ndtr"], _Shape.CONCAVE) | {"add": _Shape.AFFINE}


def is_concave(density: Term) -> bool:
    """And smooth and finite, as Newton's method needs: no `abs`, and no `log` of a predictor."""
    shapes: dict[Term, _Shape] = {}
    for term in needed_for([density]):
        is_fixed = not term.varies & Varies.BY_PARTICLE
        shapes[term] = _Shape.AFFINE if is_fixed or not term.arguments else _shape(term, shapes)
    return _Shape.CONCAVE in shapes[density]


def _shape(term: Term, shapes: dict[Term, _Shape]) -> _Shape:
    own = [shapes[each] for each in term.arguments]
    is_fixed = [not each.varies & Varies.BY_PARTICLE for each in term.arguments]
    match term.operation, term.arguments:
        case "neg", _:
            return _flipped(own[0])
        case "sub", _:
            return own[0] & _flipped(own[1])
        case "mul", (a, b) if a is b:
            return _Shape.CONVEX if own[0] == _Shape.AFFINE else _Shape.UNKNOWN
        case "mul", _ if any(is_fixed):
            factor, shape = term.arguments[is_fixed[1]], own[is_fixed[0]]
            if factor.low >= 0 or shape == _Shape.AFFINE:
                return shape
            return _flipped(shape) if factor.high <= 0 else _Shape.UNKNOWN
        case "if_less" | "if_equal", _ if all(is_fixed[:2]):
            return own[2] & own[3]
    return reduce(and_, own, _RISING.get(term.operation, _Shape.UNKNOWN))


def _flipped(shape: _Shape) -> _Shape:
    return ~shape if shape in (_Shape.CONVEX, _Shape.CONCAVE) else shape
