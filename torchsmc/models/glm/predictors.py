"""From a regression's parameters to the arguments of its family.

The first predictor is x·beta + intercept + offset, and a multinomial has one such for each class
but the first. A later parameter with terms, such as sigma, has `sigma_intercept` and `sigma_beta`,
whose columns come next in x. The remaining parameters are the same for every row.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.data.batch import Batch
from torchsmc.families.base import Family
from torchsmc.models.glm.rows import RegressionRows


class Span(NamedTuple):
    """The parameters of one of the family's predictors, either of which may be absent."""

    beta: str
    intercept: str
    #: Those of x that `beta` multiplies.
    columns: slice


def coefficient_names(parameter: str = "") -> tuple[str, str]:
    """Of the slopes and the intercept of a later parameter, or else of the first."""
    return (f"{parameter}_beta", f"{parameter}_intercept") if parameter else ("beta", "intercept")


def spans(family: Family, theta: Theta) -> Iterator[Span]:
    start = 0
    for beta, intercept in map(coefficient_names, ("", *family.predicted)):
        stop = start + (theta[beta].shape[-1] if beta in theta else 0)
        yield Span(beta, intercept, slice(start, stop))
        start = stop


def rows_of(family: Family, batch: Batch) -> RegressionRows:
    return RegressionRows.of(batch, family.response_columns)


def coefficients(family: Family, theta: Theta) -> Tensor:
    """`[particles, predictors × (features + 1)]`, with each intercept last, and zeros for none."""
    all_spans, first = list(spans(family, theta)), theta["beta"]
    size = (len(first), first[0].shape[:-1].numel(), all_spans[-1].columns.stop + 1)
    blocks = [first.new_zeros(size) for _ in all_spans]
    for block, (beta, intercept, columns) in zip(blocks, all_spans, strict=True):
        if beta in theta:
            block[..., columns] = theta[beta].reshape(*size[:2], -1)
        if intercept in theta:
            block[..., -1] = theta[intercept].reshape(size[:2])
    return (torch.cat(blocks, 1) if family.predicted else blocks[0]).flatten(1)


def by_parameter(family: Family, theta: Theta, gradient: Tensor) -> Theta:
    """A gradient in the `coefficients` and then the `constants`, in the form of `theta`."""
    all_spans, slopes = list(spans(family, theta)), Theta()
    lines = theta["beta"][0].shape[:-1].numel()
    size = len(all_spans) * lines * (all_spans[-1].columns.stop + 1)
    blocks = gradient[:, :size].unflatten(1, (len(all_spans), lines, -1)).unbind(1)
    for block, (beta, intercept, columns) in zip(blocks, all_spans, strict=True):
        slopes |= {beta: block[..., columns], intercept: block[..., -1]}
    # The constants are their parameters' entries, with any padding the same at both ends.
    sizes = [theta[name][0].numel() for name in family.extra_names]
    own = gradient[:, size + (gradient.shape[1] - size - sum(sizes)) // 2 :][:, : sum(sizes)]
    slopes |= zip(family.extra_names, own.split(sizes, 1), strict=False)
    return {
        name: slope.reshape(theta[name].shape) for name, slope in slopes.items() if name in theta
    }


def constants(family: Family, theta: Theta) -> Tensor:
    """The extras that are the same for every row, `[numbers, particles]`."""
    first = theta["beta"]
    parts = [first.new_empty(len(first), 0), *(theta[name] for name in family.extra_names)]
    return family.extras(torch.cat([part[..., None].flatten(1) for part in parts], 1).T)


def row_constants(family: Family, theta: Theta, y: Tensor) -> list[Tensor]:
    """What each row gets of them. Each broadcasts to `[particles, rows]`."""
    numbers = constants(family, theta)
    window = [numbers[y.long() + k].T for k in range(family.window)]
    return window or list(numbers[..., None])


def eta(theta: Theta, x: Tensor, offset: Tensor | None = None) -> Tensor:
    """The first predictor: `[particles, rows]`, or `[particles, classes - 1, rows]`."""
    width = theta["beta"].shape[-1]
    first = _linear(theta, Span("beta", "intercept", slice(0, width)), x)
    return first if offset is None else first + offset.reshape(-1).to(first.dtype)


def extras(family: Family, theta: Theta, x: Tensor, y: Tensor | None = None) -> list[Tensor]:
    """The family's arguments after η, given any y. Each broadcasts to `[particles, rows]`."""
    given = (
        list(constants(family, theta)[..., None]) if y is None else row_constants(family, theta, y)
    )
    if not family.predicted:
        return given
    later = [_linear(theta, span, x) for span in list(spans(family, theta))[1:]]
    return family.arguments([later[0], *later], given)[1]


def mean_at(family: Family, theta: Theta, etas: Tensor) -> Tensor:
    """The mean of y, from all the predictors: `[particles, predictors, rows]`."""
    if family.has_many_predictors:
        return family.mean(etas)
    first, others = family.arguments(etas.unbind(1), list(constants(family, theta)[..., None]))
    return family.mean(first, *others)


def log_prob_at(family: Family, first: Tensor, theta: Theta, rows: RegressionRows) -> Tensor:
    """`[particles, rows]`, given the `first` predictor, to which a caller may have added."""
    y, others = rows.y.to(first.dtype), extras(family, theta, rows.x, rows.y)
    values = family.log_density(first.movedim(0, -2), y, *others) + family.log_constant(y)
    return values if rows.weights is None else values * rows.weights


def _linear(theta: Theta, span: Span, x: Tensor) -> Tensor:
    if span.beta not in theta:
        return theta[span.intercept][:, None].expand(-1, len(x))
    beta = theta[span.beta].flatten(0, -2)
    x = (x if beta.shape[1] == x.shape[1] else x[:, span.columns]).to(beta.dtype)
    values = beta @ x.T if x.layout == torch.strided else (x @ beta.T).T
    if span.intercept in theta:
        values = values.add_(theta[span.intercept].reshape(-1, 1))
    return values.unflatten(0, theta[span.beta].shape[:-1])


@dataclass(frozen=True)
class RowFormula:
    """A row's term in a kernel. Its columns are the response, any weight, and any offset."""

    family: Family
    has_weights: bool
    has_offset: bool
    with_gradient: bool

    @staticmethod
    def of(
        family: Family, y: Tensor, weights: Tensor | None, offset: Tensor | None, gradient: bool
    ) -> tuple["RowFormula", Tensor]:
        """The formula, and its columns."""
        present = [column[None] for column in (weights, offset) if column is not None]
        formula = RowFormula(family, weights is not None, offset is not None, gradient)
        return formula, torch.cat([torch.atleast_2d(y), *present])

    def __call__(
        self, products: Sequence[Tensor], columns: Sequence[Tensor], numbers: Sequence[Tensor]
    ) -> list[Tensor]:
        family, width, etas = self.family, self.family.response_columns, list(products)
        if self.has_offset:
            first = len(etas) - len(family.predicted)
            etas[:first] = [product + columns[-1] for product in etas[:first]]
        y = columns[0] if width == 1 else cast(Tensor, columns[:width])
        terms = family.derivatives(etas, y, numbers, int(self.with_gradient)).values()
        return [term * columns[width] if self.has_weights else term for term in terms]
