"""A regression's rows as quadratics in the linear predictor, and so in the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsmc.data.batch import take
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.design import map_rows
from torchsmc.models.glm import design
from torchsmc.models.glm.family import Family
from torchsmc.models.glm.rows import RegressionRows

# A row is screened this many sds of its predictor out, which is as far as particles go.
_REACH = 4.0
# What roughness a row has for its leverage alone. Saturated rows look flat until the posterior
# moves; this puts them apart from the rest, yet under what is ever kept for certain.
_LEVERAGE_ROUGHNESS = 1e-3


class Layout:
    """Where the coefficients and a family's own parameters lie among the positions.

    Args:
        coefficients: Their columns, with any intercept last.
        others: The columns of the family's parameters.
        to_extras: From those columns, `[..., others]`, to the family's arguments.
        factor: Of the posterior's covariance, if it is known.
    """

    def __init__(
        self,
        num_features: int,
        coefficients: Tensor,
        others: Tensor,
        to_extras: Callable[[Tensor], list[Tensor]],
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
        rows = self.factor[self.coefficients]
        square = rows[:, : len(rows)]
        if rows.triu(1).any():  # the coefficients are not the first parameters
            square = torch.linalg.qr(rows.T, "r").R.T
        return torch.nn.functional.pad(square, (0, self._padding) * 2)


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
        step, reach = _node_offset(sd), _REACH * sd
        value, slope, curvature = (
            (f(eta - step, *given) + f(eta + step, *given)) * 0.5 for f in formulas
        )
        below = family.slope(eta - reach, *given) - slope + curvature * reach
        above = family.slope(eta + reach, *given) - slope - curvature * reach
        # So scaled, it is the root mean square of the cubic term, |f‴| sd³ / √6.
        roughness = below.abs().maximum(above.abs()) * sd * (2 / 6**0.5 / (_REACH**2 - 1))
        return [value - curvature * step.square() * 0.5, slope, curvature, roughness]


def _node_offset(sd: Tensor) -> Tensor:
    return sd.clamp_max(1)  # beyond that, two points no longer stand for a normal


class RegressionExpansion:
    def __init__(self, family: Family, rows: RegressionRows, layout: Layout) -> None:
        self._family, self._layout = family, layout
        self._x, self._y, self._weights = rows.x, rows.y.double(), rows.weights
        self._eta, self._variances = design.predictors(rows.x, layout.beta, layout.spread)
        if rows.offset is not None:
            self._eta += rows.offset
        self._others = layout.centre[layout.others]
        self._extras = layout.to_extras(self._others)
        formula = _Terms(family, layout.factor is not None)
        columns = [self._eta, self._variances, *torch.atleast_2d(self._y)]
        if compiled_for(self._eta):
            numbers = self._eta.new_tensor(self._extras)
            self._terms = map_rows(formula, columns, numbers, 3 + formula.is_averaged)
        else:
            self._terms = torch.stack(torch.broadcast_tensors(*formula(columns, self._extras)))
        self._terms[0] += family.log_constant(self._y)

    @cached_property
    def roughness(self) -> Tensor:
        result, sd = self._terms[3], self._variances.sqrt()
        if self._family.parameters:
            result = result + self._roughness_in_extras(sd)
        if self._weights is not None:
            result = result * self._weights.abs()
        return result.add(sd.clamp_max_(1).pow_(3), alpha=_LEVERAGE_ROUGHNESS)

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        def pick(terms: Tensor) -> Tensor:
            terms = terms if self._weights is None else terms * self._weights
            terms = terms if rows is None else terms.index_select(0, rows)
            return terms if weights is None else terms * weights

        layout, (value, slope, curvature) = self._layout, map(pick, self._terms[:3])
        size, columns = len(layout.coefficients), layout.coefficients
        sums, gram = design.moments(self._x, rows, slope, curvature)
        gradient = torch.zeros_like(layout.centre)
        hessian = gradient.new_zeros(len(gradient), len(gradient))
        gradient[columns], hessian[columns[:, None], columns] = sums[:size], gram[:size, :size]
        x = self._x if rows is None or not self._in_extras else take(self._x, rows)
        for other, (first, mixed, second) in zip(layout.others, self._in_extras, strict=True):
            gradient[other] = pick(first).sum()
            hessian[other, layout.others] = torch.stack([pick(each).sum() for each in second])
            cross = torch.cat(
                [(pick(mixed)[None] @ x.double())[0], pick(mixed).sum(0, keepdim=True)]
            )
            hessian[other, columns] = hessian[columns, other] = cross[:size]
        return value.sum(), gradient, hessian

    @cached_property
    def _in_extras(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each: every row's derivative in it, in it and η, and in it and all extras."""
        if not len(self._others):
            return []
        with torch.enable_grad():
            # Each row has its own copy of the parameters, so that autograd keeps the rows apart.
            others = self._others.repeat(len(self._eta), 1).requires_grad_()
            step = _node_offset(self._variances.sqrt())
            nodes = (
                self._eta[None]
                if self._layout.factor is None
                else torch.stack([self._eta - step, self._eta + step])
            )
            nodes = nodes.clone().requires_grad_()
            values = self._family.log_density(
                nodes, self._y.clone(), *self._layout.to_extras(others)
            )
            (firsts,) = torch.autograd.grad(values.mean(0).sum(), others, create_graph=True)
            found = [
                torch.autograd.grad(
                    first.sum(), [nodes, others], retain_graph=True, materialize_grads=True
                )
                for first in firsts.T
            ]
        pairs = zip(firsts.detach().T, found, strict=True)
        return [(first, mixed.sum(0), second.T) for first, (mixed, second) in pairs]

    def _roughness_in_extras(self, sd: Tensor) -> Tensor:
        """The cubic terms that hold one, two or three of them."""
        assert self._layout.factor is not None
        family, sds = self._family, self._layout.factor[self._layout.others].norm(dim=1)
        above, below = (
            (self._eta, self._y, *self._layout.to_extras(self._others + step))
            for step in (sds, -sds)
        )
        central = family.slope(self._eta, self._y, *self._extras)
        one = (family.curvature(*above) - family.curvature(*below)).abs() * sd.square() / 4
        two = (family.slope(*above) + family.slope(*below) - 2 * central).abs() * sd / 2
        three = (family.log_density(*above) - family.log_density(*below)).abs() * sds.max() ** 2
        return one + two + three
