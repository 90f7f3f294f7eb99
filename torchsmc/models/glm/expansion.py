"""A regression's rows as quadratics in the positions: Jᵀ W J, for any number of predictors."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torchsmc.forms import design
from torchsmc.models.glm.layout import PositionLayout
from torchsmc.models.glm.quadratics import row_quadratics
from torchsmc.models.glm.rows import RegressionRows

# What roughness a row has for its leverage alone. Saturated rows look flat until the posterior
# moves; this puts them apart from the rest, yet under what is ever kept for certain.
_LEVERAGE_ROUGHNESS = 1e-3


def weighted_roughness(roughness: Tensor, sd: Tensor, weights: Tensor | None) -> Tensor:
    roughness = roughness if weights is None else roughness * weights.abs()
    return roughness.add(sd.clamp_max(1).pow_(3), alpha=_LEVERAGE_ROUGHNESS)


class RegressionExpansion:
    """Each row is a quadratic in its predictors and constants, and the chain rule does the rest."""

    def __init__(self, layout: PositionLayout, rows: RegressionRows) -> None:
        self._layout, self._rows = layout, rows
        self._quadratics = row_quadratics(layout, rows)

    @cached_property
    def roughness(self) -> Tensor:
        return weighted_roughness(*self._quadratics.roughness(), self._rows.weights)

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        layout, x = self._layout, self._rows.x
        if (own := self._rows.weights) is not None:
            own = own if rows is None else own[rows]
            weights = own if weights is None else own * weights

        def term(*variables: int) -> Tensor:
            values = self._quadratics.derivative(variables, rows)
            return values if weights is None else values * weights

        gradient = torch.zeros_like(layout.centre)
        hessian = gradient.new_zeros(len(gradient), len(gradient))
        for j, (columns, places) in enumerate(layout.lines):
            slope = term(j)
            for k, other in enumerate(layout.lines[: j + 1]):
                sums, gram = design.moments(x, rows, slope, term(k, j))
                _put(hessian, places, other.places, gram[columns[:, None], other.columns])
            gradient[places] = sums[columns]
        if len(layout.others):
            self._add_constants(gradient, hessian, rows, term)
        return term().sum(), gradient, hessian

    def _add_constants(
        self, gradient: Tensor, hessian: Tensor, rows: Tensor | None, term: Callable[..., Tensor]
    ) -> None:
        layout, (jacobian, bends) = self._layout, self._layout.chain_rule
        size, window = len(layout.constants), layout.family.window
        own = range(len(layout.lines), len(layout.lines) + (window or size))
        # A row's first constant. Without a window, all rows have them all.
        y = self._rows.y if rows is None else self._rows.y[..., rows]
        starts = y.long() if window else None

        for j, (columns, places) in enumerate(layout.lines):
            mixed = torch.stack([term(j, k) for k in own])
            if starts is not None:
                lines = torch.stack([starts + k for k in range(window)])
                mixed = mixed.new_zeros(size, len(starts)).scatter_(0, lines, mixed)
            cross = jacobian.T @ design.products(self._rows.x, rows, mixed)[:, columns]
            _put(hessian, layout.others, places, cross)

        span = size - len(own) + 1

        def by_start(values: Tensor) -> Tensor:
            if starts is None:
                return values.sum()
            return values.new_zeros(span).index_add_(0, starts, values)

        first, second = gradient.new_zeros(size), gradient.new_zeros(size, size)
        for k, variable in enumerate(own):
            first[k : k + span] += by_start(term(variable))
        for i, k in combinations_with_replacement(range(len(own)), 2):
            second.diagonal(k - i)[i : i + span] += by_start(term(own[i], own[k]))
        gradient[layout.others] = first @ jacobian
        block = jacobian.T @ (second + second.triu(1).T) @ jacobian
        _put(hessian, layout.others, layout.others, block + torch.tensordot(first, bends, 1))


def _put(symmetric: Tensor, rows: Tensor, columns: Tensor, block: Tensor) -> None:
    symmetric[rows[:, None], columns] = block
    if rows is not columns:
        symmetric[columns[:, None], rows] = block.T
