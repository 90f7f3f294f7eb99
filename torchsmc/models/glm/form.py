"""A regression's likelihood as a form."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from itertools import count, islice
from operator import add
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchsmc.families.base import Family
from torchsmc.forms.form import Columns, Pick, Predictor, Product, Shared
from torchsmc.forms.stages import Stages
from torchsmc.forms.sums import FormRows
from torchsmc.forms.terms import Graph, Term, Varies, as_formula
from torchsmc.models.glm.rows import RegressionRows


class Effects(NamedTuple):
    """A grouping's part in a form. Its coefficients come last, one level after another."""

    #: The number of the predictor that it adds to.
    predictor: int
    num_levels: int
    has_intercept: bool
    num_slopes: int


def form_rows(
    family: Family,
    rows: RegressionRows,
    widths: tuple[int, ...],
    groups: Sequence[tuple[Effects, Tensor, Tensor]] = (),
) -> FormRows:
    """For prepared rows, and the coefficients of `predictors.all_coefficients`.

    Args:
        widths: The columns of x that belong to each parameter with terms.
        groups: Each with the rows' levels, and the `[rows, slopes]` that its slopes multiply.
    """
    x, y, weights, offset = rows
    # It may be a plain number, and to send one would wait for a GPU.
    constant = y.new_zeros((), dtype=torch.float64) + family.log_constant(y.double())
    numbers = constant, *torch.atleast_2d(y), *([] if offset is None else [offset])
    numbers += tuple(column for _, _, slopes in groups for column in slopes.T)
    levels = *(own for _, own, _ in groups), *([y.long()] if family.window else [])
    matrices = tuple(own for own in x.split(widths, 1) if own.shape[1]) if widths[1:] else (x,)
    stages = _stages(family, widths, offset is not None, tuple(own for own, _, _ in groups))
    weights = None if weights is None else weights.double()
    like = y.new_empty((), dtype=x.dtype)
    return FormRows.of(stages, Columns(numbers, matrices, levels), x.shape[0], weights, like)


@lru_cache(maxsize=256)
def _stages(
    family: Family, widths: tuple[int, ...], has_offset: bool, groups: tuple[Effects, ...]
) -> Stages:
    graph, width = Graph(), family.response_columns
    predictors: list[Predictor] = []

    def predictor(own: Predictor) -> Term:
        predictors.append(own)
        return graph.leaf("predictor", len(predictors) - 1, Varies.BY_BOTH)

    columns = (graph.leaf("column", k, Varies.BY_ROW) for k in count())
    constant, *y = islice(columns, width + 1)
    offsets = list(islice(columns, has_offset))
    num_classes = getattr(family, "num_classes", 0)
    num_first = num_classes - 1 if family.has_many_predictors else 1
    etas, end = list[Term](), 0
    for k in [0] * num_first + [*range(1, len(widths))]:
        matrix = sum(map(bool, widths[:k]))
        parts = [predictor(Product(end, widths[k], matrix))] if widths[k] else []
        parts += [predictor(Shared(end + widths[k])), *offsets * (not k)]
        etas, end = [*etas, reduce(add, parts)], end + widths[k] + 1
    start = end + (num_classes - 1 + family.window if family.window else len(family.constants))
    for number, (fed, num_levels, has_intercept, num_slopes) in enumerate(groups):
        size = has_intercept + num_slopes
        for k in range(size):
            effect = predictor(Pick(start + k, num_levels, number, size))
            etas[fed] += effect if k < has_intercept else effect * next(columns)
        start += num_levels * size
    if family.window:
        constants = [
            predictor(Pick(end + k, num_classes, len(groups))) for k in range(family.window)
        ]
    else:
        constants = [predictor(Shared(end + k)) for k in range(len(family.constants))]

    if family.has_many_predictors:
        chosen = sum(y[0].if_equal(k, eta, 0) for k, eta in enumerate(etas, 1))
        density = chosen - graph.apply("logsumexp", *etas, 0)
    else:
        # Terms stand in for tensors.
        first, extras = family.arguments(cast(list[Tensor], etas), cast(list[Tensor], constants))
        log_density = cast(Callable[..., Term], family.log_density)
        density = log_density(first, y[0] if width == 1 else y, *extras)
    return Stages(as_formula(density + constant), tuple(predictors))
