"""A regression's rows as quadratics in the linear predictor, and so in the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsmc.families.base import Family
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.design import map_rows
from torchsmc.models.glm import design
from torchsmc.models.glm.rows import RegressionRows

# A row is screened this many sds of its predictor out, which is as far as particles go.
REACH = 4.0
# So scaled, roughness is the root mean square of the cubic term, |f‴| sd³ / √6.
CUBIC_SCALE = 2 / 6**0.5 / (REACH**2 - 1)
# What roughness a row has for its leverage alone. Saturated rows look flat until the posterior
# moves; this puts them apart from the rest, yet under what is ever kept for certain.
_LEVERAGE_ROUGHNESS = 1e-3


class Layout:
    """Where the coefficients and a family's own parameters lie among the positions.

    Args:
        coefficients: Their columns, with any intercept last.
        others: The columns of the family's parameters.
        to_extras: From those columns, `[points, others]`, to `[extras, points]`.
        factor: Of the posterior's covariance, if it is known.
    """

    def __init__(
        self,
        num_features: int,
        coefficients: Tensor,
        others: Tensor,
        to_extras: Callable[[Tensor], Tensor],
        centre: Tensor,
        factor: Tensor | None,
    ) -> None:
        self.coefficients, self.others, self.to_extras = coefficients, others, to_extras
        self.centre, self.factor = centre, factor
        self._padding = num_features + 1 - len(coefficients)  # in place of an intercept
        self.beta = torch.nn.functional.pad(centre[coefficients], (0, self._padding))

    @cached_property
    def spread(self) -> Tensor | None:
        """A lower factor of the coefficients' covariance."""
        if self.factor is None:
            return None
        square = lower_factor(self.factor[self.coefficients])
        return torch.nn.functional.pad(square, (0, self._padding) * 2)

    @cached_property
    def extras(self) -> Tensor:
        return self.to_extras(self.centre[self.others][None])[:, 0]

    @cached_property
    def chain_rule(self) -> tuple[Tensor, Tensor]:
        """The extras' first and second derivatives in their columns: `[extras, others, ...]`."""
        with torch.enable_grad():
            # Copy (i, j) yields extra i's gradient, and then line j of its Hessian.
            shape = len(self.extras), len(self.others), len(self.others)
            copies = self.centre[self.others].expand(shape).clone().requires_grad_()
            values = self.to_extras(copies.flatten(0, 1)).unflatten(1, shape[:2])
            (first,) = torch.autograd.grad(values.diagonal().sum(), copies, create_graph=True)
            lines = first.diagonal(0, 1, 2).sum() + 0 * copies.sum()  # a map may be linear
            return first.detach()[:, 0], torch.autograd.grad(lines, copies)[0]

    @cached_property
    def far_extras(self) -> tuple[Tensor, Tensor, Tensor]:
        """At `REACH` typical steps up and down, and their rate of change along that step."""
        assert self.factor is not None
        step, centre = lower_factor(self.factor[self.others]).sum(1), self.centre[self.others]
        above, below = self.to_extras(torch.stack([centre + REACH * step, centre - REACH * step])).T
        return above, below, self.chain_rule[0] @ step


def lower_factor(rows: Tensor) -> Tensor:
    """A square lower factor of `rows @ rows.T`."""
    return torch.linalg.qr(rows.T, "r").R.T if rows.triu(1).any() else rows[:, : len(rows)]


@dataclass(frozen=True)
class _Terms:
    """A row's value, slope, curvature and roughness, in code that `Lanes` can follow.

    The derivatives are averaged over η ± its posterior sd, which gives the quadratic that is best
    over the posterior and not at its centre alone. Its gradient gains Σ f‴ x var(η) / 2, which is
    the shift from the mode to the mean.
    """

    family: Family
    is_averaged: bool

    def __call__(self, columns: Sequence[Any], extras: Sequence[Any]) -> list[Any]:
        family, (eta, variance, *response) = self.family, columns
        given: Any = (response[0] if family.response_columns == 1 else response, *extras)
        formulas = family.log_density, family.slope, family.curvature
        if not self.is_averaged:
            return [formula(eta, *given) for formula in formulas]
        sd = variance.sqrt()
        step = node_offset(sd)
        value, slope, curvature = (
            (f(eta - step, *given) + f(eta + step, *given)) * 0.5 for f in formulas
        )
        below, above = (family.slope(eta + sd * reach, *given) for reach in (-REACH, REACH))
        roughness = departure(below, above, slope, curvature, sd)
        return [value - curvature * step.square() * 0.5, slope, curvature, roughness]


def node_offset(sd: Tensor) -> Tensor:
    return sd.clamp_max(1)  # beyond that, two points no longer stand for a normal


def departure(below: Tensor, above: Tensor, slope: Tensor, curvature: Tensor, sd: Tensor) -> Tensor:
    """Roughness, from the slopes at `REACH` sds on either side."""
    rise = curvature * sd * REACH
    return (below - slope + rise).abs().maximum((above - slope - rise).abs()) * sd * CUBIC_SCALE


def weighted_roughness(roughness: Tensor, sd: Tensor, weights: Tensor | None) -> Tensor:
    roughness = roughness if weights is None else roughness * weights.abs()
    return roughness.add(sd.clamp_max(1).pow_(3), alpha=_LEVERAGE_ROUGHNESS)


def picked(terms: Tensor, own: Tensor | None, rows: Tensor | None, more: Tensor | None) -> Tensor:
    """These rows, on the last axis, times the batch's own weights and any more."""
    terms = terms if own is None else terms * own
    terms = terms if rows is None else terms.index_select(-1, rows)
    return terms if more is None else terms * more


def evaluate(formula: Any, columns: list[Tensor], numbers: Tensor, num_outputs: int) -> Tensor:
    """`[outputs, rows]`, by a kernel or by its torch twin."""
    if compiled_for(*columns):
        return map_rows(formula, columns, numbers, num_outputs)
    return torch.stack(torch.broadcast_tensors(*formula(columns, list(numbers))))


class RegressionExpansion:
    """For a family with no parameters of its own."""

    def __init__(self, family: Family, rows: RegressionRows, layout: Layout) -> None:
        self._family, self._layout = family, layout
        self._x, self._y, self._weights = rows.x, rows.y.double(), rows.weights
        self._eta, self._variances = design.predictors(rows.x, layout.beta, layout.spread)
        if rows.offset is not None:
            self._eta += rows.offset
        self._terms = self._expand()
        self._terms[0] += family.log_constant(self._y)

    @cached_property
    def roughness(self) -> Tensor:
        return weighted_roughness(self._terms[3], self._variances.sqrt(), self._weights)

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        value, slope, curvature = (picked(t, self._weights, rows, weights) for t in self._terms[:3])
        layout = self._layout
        size, columns = len(layout.coefficients), layout.coefficients
        sums, gram = design.moments(self._x, rows, slope, curvature)
        gradient = torch.zeros_like(layout.centre)
        hessian = gradient.new_zeros(len(gradient), len(gradient))
        gradient[columns], hessian[columns[:, None], columns] = sums[:size], gram[:size, :size]
        return value.sum(), gradient, hessian

    def _expand(self) -> Tensor:
        """Each row's value, slope and curvature in η, and then whatever else its class needs."""
        formula = _Terms(self._family, self._layout.factor is not None)
        columns = [self._eta, self._variances, *torch.atleast_2d(self._y)]
        return evaluate(formula, columns, self._eta[:0], 3 + formula.is_averaged)
