"""From a regression's parameters to the arguments of its family.

The first predictor is x·beta + intercept + offset, and a multinomial has one such for each class
but the first. A later parameter with terms, such as sigma, has `sigma_intercept` and `sigma_beta`,
whose columns come next in x. The remaining parameters are the same for every row.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    shape, width = (len(first), first.shape[1:-1].numel()), all_spans[-1].columns.stop
    blocks = []
    for beta, intercept, columns in all_spans:
        slopes = theta[beta].reshape(*shape, -1) if beta in theta else first.new_zeros(*shape, 0)
        slopes = pad(slopes, (columns.start, width - columns.stop)) if family.predicted else slopes
        last = theta[intercept] if intercept in theta else first.new_zeros(shape)
        blocks.append(torch.cat([slopes, last.reshape(*shape, 1)], 2))
    return (torch.cat(blocks, 1) if family.predicted else blocks[0]).flatten(1)


def all_coefficients(family: Family, theta: Theta) -> Tensor:
    """Each predictor's slopes and intercept, then the `constants`: `[particles, size]`, float64."""
    if family.predicted:
        first, parts = theta["beta"], []
        for beta, intercept, _ in spans(family, theta):
            parts += [theta[beta]] if beta in theta else []
            parts.append(theta.get(intercept, first.new_zeros(len(first)))[:, None])
    else:
        parts = [coefficients(family, theta)]
    parts += [constants(family, theta).T] if family.constants else []
    return torch.cat(parts, 1).double()


def all_etas(family: Family, theta: Theta, x: Tensor, offset: Tensor | None) -> list[Tensor]:
    """Each `[particles, rows]`."""
    first = eta(theta, x, offset)
    if family.has_many_predictors:
        return list(first.unbind(1))
    return [first, *(_linear(theta, span, x) for span in list(spans(family, theta))[1:])]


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
