"""Jᵀ W J: from rows' derivatives in their predictors, to the sum's in the coefficients."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.data.batch import take
from torchsmc.data.sparse import is_sparse
from torchsmc.forms import design
from torchsmc.forms.form import Columns, Pick, Predictor, Product
from torchsmc.runtime.memory import tile_cells

# Cells of a matrix that are held in float64 at a time.
_CELLS, _LEAST_ROWS = 2**18, 256
# A product with so few indicators is faster than adding up each level's rows.
_FEW_LEVELS = 8

#: Which rows. None is all.
Some = Tensor | slice | None


def part_of(values: Tensor, rows: Some) -> Tensor:
    return values if rows is None else take(values, rows)


class _Basis(NamedTuple):
    """What a predictor's coefficients multiply: a one, a matrix, or indicators of levels."""

    kind: str
    number: int
    width: int


_ONE = _Basis("one", 0, 1)
#: Two bases, and the weights between them, by their place among the kept results.
_Block = tuple[_Basis, _Basis, int]


def add_blocks(
    gradient: Tensor,
    half: Tensor,
    predictors: Sequence[Predictor],
    places: Mapping[tuple[int, ...], int],
    kept: Tensor,
    columns: Columns,
    rows: Some,
) -> None:
    """Adds to the gradient, and to a matrix whose sum with its transpose is the Hessian.

    `kept` is `[any, rows]`, for these rows of the columns or all. `places` says which of them is
    the derivative in one or two of the predictors, the first of which varies.
    """
    bases, spans = [_basis(each) for each in predictors], [_span(each) for each in predictors]
    wanted = {
        key: (bases[key[0]], bases[key[1]] if len(key) == 2 else _ONE, place)
        for key, place in places.items()
    }
    blocks = _blocks(list(dict.fromkeys(wanted.values())), kept, columns, rows)
    for (j, *others), block in wanted.items():
        if others:
            half[spans[j], spans[others[0]]].add_(blocks[block], alpha=0.5 if [j] == others else 1)
        else:
            gradient[spans[j]] += blocks[block][:, 0]


def _basis(predictor: Predictor) -> _Basis:
    if isinstance(predictor, Product):
        return _Basis("matrix", predictor.matrix, predictor.width)
    return (
        _Basis("levels", predictor.levels, predictor.count) if isinstance(predictor, Pick) else _ONE
    )


def _span(predictor: Predictor) -> slice:
    stride = predictor.stride if isinstance(predictor, Pick) else 1
    return slice(predictor.start, predictor.start + _basis(predictor).width * stride, stride)


def _blocks(
    wanted: Sequence[_Block], kept: Tensor, columns: Columns, rows: Some
) -> dict[_Block, Tensor]:
    by_bases: dict[tuple[_Basis, _Basis], list[int]] = defaultdict(list)
    for left, right, place in wanted:
        by_bases[left, right].append(place)
    found: dict[_Block, Tensor] = {}
    for (left, right), places in by_bases.items():
        if left == right and left.kind == "matrix":
            x, firsts = columns.matrices[left.number], by_bases.get((left, _ONE), [])
            found |= _of_one_matrix(left, x, rows, kept, firsts, places)
    for (left, right), places in by_bases.items():
        if missing := [place for place in places if (left, right, place) not in found]:
            products = _products(left, right, _lines(kept, missing), columns, rows)
            found |= {(left, right, k): each for k, each in zip(missing, products, strict=True)}
    return found


def _of_one_matrix(
    basis: _Basis,
    x: Tensor,
    rows: Some,
    kept: Tensor,
    firsts: list[int],
    seconds: list[int],
) -> dict[_Block, Tensor]:
    """Its Gram matrices, and those of its products with one that come for free."""
    found, waiting = {}, iter([place for place in firsts if place not in seconds])
    x, rows = (take(x, rows), None) if isinstance(rows, slice) else (x, rows)
    if design.has_fast_grams(x, len(seconds)):
        grams = list(design.grams(part_of(x, rows), _lines(kept, seconds)))
    else:
        grams = []
        for second in seconds:
            first = next(waiting, second)
            sums, gram = design.moments(x, rows, kept[first], kept[second])
            found[basis, _ONE, first] = sums[:-1, None]
            grams.append(gram)
    for second, gram in zip(seconds, grams, strict=True):
        found |= {(basis, basis, second): gram[:-1, :-1], (basis, _ONE, second): gram[:-1, -1:]}
    return found


def _lines(kept: Tensor, places: list[int]) -> Tensor:
    """With no copy, if they are neighbours."""
    first, last = places[0], places[0] + len(places)
    return (
        kept[first:last]
        if places == [*range(first, last)]
        else torch.stack([kept[k] for k in places])
    )


def _products(left: _Basis, right: _Basis, weights: Tensor, columns: Columns, rows: Some) -> Tensor:
    """left' diag(w) right, for each w of `[count, rows]`."""
    if right.kind == "levels" != left.kind:
        return _products(right, left, weights, columns, rows).mT
    a, b = (_values(basis, columns, rows) for basis in (left, right))
    result = weights.new_zeros(len(weights), left.width, right.width)
    if left.kind == "levels" and right.kind != "matrix":
        cells = a if right == _ONE else a * right.width + b
        return _scattered(result, cells, weights)
    if right == _ONE and is_sparse(a):
        return (weights @ a.double())[..., None]
    if left.kind == "levels" and is_sparse(b):
        lengths = b.crow_indices().diff()
        cells = a.repeat_interleave(lengths) * right.width + b.col_indices()
        return _scattered(result, cells, weights.repeat_interleave(lengths, 1) * b.values())
    if left.kind == "levels" and left.width <= _FEW_LEVELS:
        spread = weights.new_zeros(len(weights), left.width, len(a))
        spread.scatter_(1, a.expand(len(weights), 1, -1), weights[:, None])
        return _products(right, _ONE, spread.flatten(0, 1), columns, rows).view_as(result)
    most = tile_cells(weights.device, _CELLS)
    step = max(_LEAST_ROWS, most // (len(weights) * right.width + left.width))
    for start in range(0, weights.shape[1], step):
        span = slice(start, start + step)
        scaled = weights[:, span, None]
        scaled = scaled if right == _ONE else scaled * take(b, span).to_dense()
        if left.kind == "levels":
            for total, each in zip(result, scaled, strict=True):
                total.index_add_(0, a[span], each)
        else:
            product = scaled.mT.flatten(0, 1) @ take(a, span).to_dense().double()
            result += product.unflatten(0, (len(weights), -1)).mT
    return result


def _scattered(result: Tensor, cells: Tensor, values: Tensor) -> Tensor:
    for total, each in zip(result.flatten(1), values, strict=True):
        total.index_add_(0, cells, each)
    return result


def _values(basis: _Basis, columns: Columns, rows: Some) -> Tensor:
    if basis == _ONE:
        return torch.empty(0, device="cpu")
    values = (columns.matrices if basis.kind == "matrix" else columns.levels)[basis.number]
    return part_of(values, rows)
