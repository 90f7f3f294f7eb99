"""The three parts of a row's log density: coefficients, predictors and a formula."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.data.batch import Batch
from torchsmc.forms.formula import Formula


class Columns(NamedTuple):
    """All that a form needs of some rows. Numbers are in the working precision."""

    #: Each `[rows]`.
    numbers: tuple[Tensor, ...]
    #: Each `[rows, width]`, dense or CSR.
    matrices: tuple[Tensor, ...]
    #: Each `[rows]` of int64, checked to lie between 0 and the `count` of any pick by them.
    levels: tuple[Tensor, ...]


class Shared(NamedTuple):
    """One coefficient, the same for every row."""

    start: int


class Product(NamedTuple):
    """A row of a matrix, times the `width` coefficients from `start` on."""

    start: int
    width: int
    matrix: int


class Pick(NamedTuple):
    """The coefficient at `start + stride × level`, for a row's level out of `count`."""

    start: int
    count: int
    levels: int
    stride: int = 1


#: Linear in the coefficients.
Predictor = Shared | Product | Pick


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
        return self.formula(etas, columns.numbers).expand(reduce(torch.broadcast_shapes, shapes))


def predictor_values(predictor: Predictor, coefficients: Tensor, columns: Columns) -> Tensor:
    """It broadcasts to `[particles, rows]`."""
    own = coefficients[:, predictor.start :]
    if isinstance(predictor, Product):
        return (columns.matrices[predictor.matrix] @ own[:, : predictor.width].T).T
    if isinstance(predictor, Pick):
        return own[:, :: predictor.stride].index_select(1, columns.levels[predictor.levels])
    return own[:, :1]
