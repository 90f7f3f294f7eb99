"""The three parts of a row's log density: coefficients, predictors and a formula."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchsmc.data.batch import Batch
from torchsmc.forms.formula import Formula
from torchsmc.kernels.predictors import Columns, Pick, Predictor, Product, Shared

__all__ = [
    "Columns",
    "Form",
    "OtherRows",
    "Pick",
    "Predictor",
    "Product",
    "Shared",
    "predictor_values",
]


class OtherRows(Exception):
    """`Form.columns` was given rows that it is not for. The model's own `log_prob` takes them."""


@dataclass(frozen=True)
class Form:
    #: From the parameters by name to `[particles, size]`, in their precision. Autograd follows it.
    coefficients: Callable[[dict[str, Tensor]], Tensor]
    size: int
    columns: Callable[[Batch], Columns]
    predictors: tuple[Predictor, ...]
    #: Of the predictors and of the columns' numbers.
    formula: Formula

    def log_prob(self, coefficients: Tensor, columns: Columns) -> Tensor:
        """`[particles, rows]`, in torch."""
        etas = [predictor_values(each, coefficients, columns) for each in self.predictors]
        shapes = (len(coefficients), 1), *(each.shape for each in (*etas, *columns.numbers))
        return self.formula(etas, columns.numbers).expand(np.broadcast_shapes(*shapes))


def predictor_values(predictor: Predictor, coefficients: Tensor, columns: Columns) -> Tensor:
    """It broadcasts to `[particles, rows]`."""
    own = coefficients[:, predictor.start :]
    if isinstance(predictor, Product):
        return (columns.matrices[predictor.matrix] @ own[:, : predictor.width].T).T
    if isinstance(predictor, Pick):
        return own[:, :: predictor.stride].index_select(1, columns.levels[predictor.levels])
    return own[:, :1]
