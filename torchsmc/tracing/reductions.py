"""Sums, matrix products and other operations along an inner axis. Arguments are ATen's."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import accumulate

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from torchsmc.tracing.elementwise import ELEMENTWISE, maximum, minimum
from torchsmc.tracing.graph import Side, Untraceable
from torchsmc.tracing.scalars import TOO_WIDE, Dot, Ids, Operation, Pool, Scalars, Vector

#: No formula may have more predictors, since a row's Hessian grows as their square.
MAX_PREDICTORS = 256
#: A longer formula takes seconds to compile, and gains little on torch. A judgement.
MAX_STEPS = 2000
Axes = int | Sequence[int] | None
#: A scalar, and whether it divides.
_Factor = tuple[int, bool]


def _factors(pool: Pool, scalar: int, divides: bool = False) -> list[_Factor]:
    owner = pool.owner(scalar)
    if not isinstance(owner, Operation) or owner.name not in ("mul", "div"):
        return [(scalar, divides)]
    first, second = owner.arguments
    return _factors(pool, first, divides) + _factors(pool, second, divides != (owner.name == "div"))


def _multiplied(pool: Pool, factors: Sequence[Sequence[_Factor]]) -> Ids:
    """The product of each list of one side's factors. All the lists are alike."""
    total = None
    for column in zip(*factors, strict=True):
        ids, divides = np.array([scalar for scalar, _ in column]), column[0][1]
        ids = pool.derive(torch.reciprocal, ids) if divides else ids
        total = ids if total is None else pool.derive(torch.mul, total, ids)
    assert total is not None
    return total


def collected(pool: Pool, scalars: Sequence[int], least: int = 2) -> list[int]:
    """The parts of a sum, with any `least` like products of coefficient and column as one."""
    groups: dict[object, list[tuple[int, list[_Factor], list[_Factor]]]] = {}
    rest = []
    for scalar in scalars:
        sides: dict[Side, list[_Factor]] = {side: [] for side in map(Side, range(4))}
        for factor in _factors(pool, scalar):
            sides[pool.side(factor[0])].append(factor)
        own, row = sides[Side.PARAMETERS], sides[Side.ROWS] + sides[Side.NEITHER]
        if sides[Side.BOTH] or not own or not sides[Side.ROWS]:
            rest.append(scalar)
        else:
            pattern = tuple(tuple(divides for _, divides in part) for part in (own, row))
            groups.setdefault(pattern, []).append((scalar, own, row))
    for group in groups.values():
        members, owns, rows = zip(*group, strict=True)
        if len(group) < least:
            rest += members
        else:
            vectors = (Vector.of(_multiplied(pool, part)) for part in (owns, rows))
            rest.append(pool.term(Dot(*vectors)))
    return rest


def total(pool: Pool, scalars: Sequence[int]) -> int:
    parts = (Scalars(pool, scalar) for scalar in scalars or [int(pool.constants(0))])
    return int(reduce(Scalars.__add__, parts).ids)


def _sum_last(x: Scalars) -> Scalars:
    lines = x.ids.reshape(math.prod(x.ids.shape[:-1]), -1).tolist()
    sums, num_parts = [], 0
    for line in lines:
        parts = collected(x.pool, line)
        if (num_parts := num_parts + len(parts)) > MAX_STEPS:
            raise Untraceable(TOO_WIDE)
        sums.append(total(x.pool, parts))
    return Scalars(x.pool, np.reshape(sums, x.ids.shape[:-1]))


def _matmul(a: Scalars, b: Scalars) -> Scalars:
    left, right = np.broadcast_arrays(a.ids[..., None, :], b.ids.swapaxes(-1, -2)[..., None, :, :])
    pool, sides = a.pool, (a.side, b.side)
    if set(sides) != {Side.PARAMETERS, Side.ROWS} or left.shape[-1] == 1:
        return _sum_last(Scalars(pool, left) * Scalars(pool, right))
    own, row = (left, right) if sides[0] == Side.PARAMETERS else (right, left)
    if math.prod(shape := own.shape[:-1]) > MAX_PREDICTORS:
        raise Untraceable(TOO_WIDE)
    dots = [pool.term(Dot(Vector.of(own[at]), Vector.of(row[at]))) for at in np.ndindex(shape)]
    return Scalars(pool, np.reshape(dots, shape))


def _matvec(a: Scalars, b: Scalars) -> Scalars:
    return _matmul(a, Scalars(b.pool, b.ids[:, None])).along(-1)[0]


def _plus(
    multiply: Callable[[Scalars, Scalars], Scalars],
    bias: Scalars,
    a: Scalars,
    b: Scalars,
    beta: float = 1,
    alpha: float = 1,
) -> Scalars:
    value = multiply(a, b) * alpha
    return value + bias * beta if beta else value


def _over(
    of_last: Callable[[Scalars], Scalars],
    x: Scalars,
    dim: Axes = None,
    keepdim: bool = False,
    dtype: object = None,
) -> Scalars:
    ids = np.atleast_1d(x.ids)
    asked = [dim] if isinstance(dim, int) else dim or range(ids.ndim)
    axes = sorted(axis % ids.ndim for axis in asked)
    moved = np.moveaxis(ids, axes, range(-len(axes), 0))
    result = of_last(Scalars(x.pool, moved.reshape(*moved.shape[: -len(axes)], -1))).ids
    return Scalars(x.pool, np.expand_dims(result, axes) if keepdim and x.ids.ndim else result)


def _folding(step: Callable[..., Scalars]) -> Callable[..., Scalars]:
    return partial(_over, lambda x: reduce(step, x.along(-1)))


def _running(step: Callable[..., Scalars], x: Scalars, dim: int, dtype: object = None) -> Scalars:
    return Scalars(x.pool, np.stack([part.ids for part in accumulate(x.along(dim), step)], dim))


def _logsumexp_last(x: Scalars) -> Scalars:
    first, *rest = x.along(-1)
    return first.apply("logsumexp", *rest) if rest else first


def _log_softmax(x: Scalars, dim: int, half_to_float: bool = False) -> Scalars:
    return x - _over(_logsumexp_last, x, dim, keepdim=True)


def _norm(x: Scalars, ord: float = 2, *axes: Axes, **options: object) -> Scalars:
    if not 0 < ord < math.inf:
        raise Untraceable(f"log_prob takes a norm of order {ord} of parameters and rows")
    power = ELEMENTWISE["pow"]
    return power(summed(power(x if ord == 2 else x.apply("abs"), ord), *axes, **options), 1 / ord)


def _solve_triangular(
    a: Scalars, b: Scalars, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Scalars:
    if not left:
        raise Untraceable("log_prob solves a triangular system from the right")
    given, found = b.along(-2), dict[int, Scalars]()
    for row in sorted(range(len(given)), reverse=upper):
        entries = Scalars(a.pool, a.ids[..., row, :, None]).along(-2)
        rest = reduce(Scalars.__sub__, (entries[k] * x for k, x in found.items()), given[row])
        found[row] = rest if unitriangular else rest / entries[row]
    rows = np.broadcast_arrays(*(found[row].ids for row in range(len(given))))
    return Scalars(a.pool, np.stack(rows, -2))


def _variance(
    x: Scalars, dim: Axes = None, *, correction: float | None = None, keepdim: bool = False
) -> Scalars:
    gaps = x - averaged(x, dim, True)
    squares = summed(gaps * gaps, dim, keepdim)
    return squares / (x.ids.size / squares.ids.size - (1 if correction is None else correction))


def _layer_norm(
    x: Scalars, shape: Sequence[int], weight: Scalars | None, bias: Scalars | None, eps: float
) -> Scalars:
    axes = range(-len(shape), 0)
    sd = (_variance(x, axes, correction=0, keepdim=True) + eps).apply("sqrt")
    scaled = (x - averaged(x, axes, True)) / sd * (1 if weight is None else weight)
    return scaled if bias is None else scaled + bias


def _distances(a: Scalars, b: Scalars, p: float = 2, mode: object = None) -> Scalars:
    left, right = Scalars(a.pool, a.ids[..., None, :]), Scalars(b.pool, b.ids[..., None, :, :])
    return _norm(left - right, p, -1)


def _convolution(
    x: Scalars,
    weight: Scalars,
    bias: Scalars | None,
    stride: Sequence[int],
    padding: Sequence[int],
    dilation: Sequence[int],
    transposed: bool,
    output_padding: object,
    groups: int,
) -> Scalars:
    if x.ids.ndim != 3 or transposed:
        raise Untraceable("log_prob has a convolution of sampled weights that is no conv1d")
    pool, (outputs, _, width) = x.pool, weight.ids.shape
    padded = np.pad(x.ids, ((0,), (0,), padding), constant_values=pool.constants(0))
    windows = sliding_window_view(padded, (width - 1) * dilation[0] + 1, axis=2)
    windows = windows[:, :, :: stride[0], :: dilation[0]].swapaxes(2, 3)
    columns = Scalars(pool, windows.reshape(len(windows), groups, -1, windows.shape[-1]))
    products = _matmul(Scalars(pool, weight.ids.reshape(groups, outputs // groups, -1)), columns)
    result = Scalars(pool, products.ids.reshape(len(windows), outputs, -1))
    return result if bias is None else result + Scalars(pool, bias.ids[:, None])


summed: Callable[..., Scalars] = partial(_over, _sum_last)
averaged: Callable[..., Scalars] = partial(_over, lambda x: _sum_last(x) * (1 / x.ids.shape[-1]))
REDUCTIONS: dict[str, Callable[..., Scalars]] = {
    "sum": summed,
    "mean": averaged,
    "nansum": lambda x, *given, **options: summed(x.equals(x).where(x, 0), *given, **options),
    "var": _variance,
    "std": lambda *given, **options: _variance(*given, **options).apply("sqrt"),
    "native_layer_norm": _layer_norm,
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), _distances),
    "convolution": _convolution,
    "prod": _folding(Scalars.__mul__),
    **dict.fromkeys(("amax", "max"), _folding(maximum)),
    **dict.fromkeys(("amin", "min"), _folding(minimum)),
    "any": _folding(ELEMENTWISE["logical_or"]),
    "all": _folding(ELEMENTWISE["logical_and"]),
    "logsumexp": partial(_over, _logsumexp_last),
    "_log_softmax": _log_softmax,
    "_softmax": lambda *given: _log_softmax(*given).apply("exp"),
    "cumsum": partial(_running, Scalars.__add__),
    "cumprod": partial(_running, Scalars.__mul__),
    "logcumsumexp": partial(_running, ELEMENTWISE["logaddexp"]),
    "linalg_vector_norm": _norm,
    "linalg_solve_triangular": _solve_triangular,
    **dict.fromkeys(("mm", "bmm"), _matmul),
    **dict.fromkeys(("mv", "dot"), _matvec),
    **dict.fromkeys(("addmm", "baddbmm", "_sparse_addmm"), partial(_plus, _matmul)),
    "addmv": partial(_plus, _matvec),
}
