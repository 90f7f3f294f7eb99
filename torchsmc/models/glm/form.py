"""A regression's likelihood as a form."""

from collections.abc import Callable
from functools import lru_cache
from typing import cast

import torch
from torch import Tensor

from torchsmc.families.base import Family
from torchsmc.forms.form import Columns, Pick, Predictor, Product, Shared
from torchsmc.forms.stages import Stages
from torchsmc.forms.sums import FormRows
from torchsmc.forms.terms import Graph, Term, Varies, as_formula
from torchsmc.models.glm.rows import RegressionRows


def form_rows(family: Family, rows: RegressionRows) -> FormRows:
    """For prepared rows, and the coefficients of `predictors.all_coefficients`."""
    x, y, weights, offset = rows
    constant = torch.as_tensor(
        family.log_constant(y.double()), dtype=torch.float64, device=y.device
    )
    numbers = constant, *torch.atleast_2d(y), *([] if offset is None else [offset])
    columns = Columns(numbers, (x,), (y.long(),) if family.window else ())
    stages = _stages(family, x.shape[1], offset is not None)
    weights = None if weights is None else weights.double()
    return FormRows.of(stages, columns, x.shape[0], weights, y.new_empty((), dtype=x.dtype))


@lru_cache(maxsize=256)
def _stages(family: Family, num_features: int, has_offset: bool) -> Stages:
    graph, width = Graph(), family.response_columns
    predictors: list[Predictor] = []

    def predictor(own: Predictor) -> Term:
        predictors.append(own)
        return graph.leaf("predictor", len(predictors) - 1, Varies.BY_BOTH)

    constant, *y, offset = (graph.leaf("column", k, Varies.BY_ROW) for k in range(width + 2))
    num_classes = getattr(family, "num_classes", 0)
    num_first = num_classes - 1 if family.has_many_predictors else 1
    end = (num_first + len(family.predicted)) * (num_features + 1)
    etas: list[Term] = []
    for start in range(0, end, num_features + 1):
        eta = predictor(Product(start, num_features, 0)) + predictor(Shared(start + num_features))
        etas.append(eta + offset if has_offset and len(etas) < num_first else eta)
    if family.window:
        constants = [predictor(Pick(end + k, num_classes, 0)) for k in range(family.window)]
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
