"""The expansion of a regression whose family has parameters of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import torch
from torch import Tensor

from torchsmc.families.base import Family
from torchsmc.models.glm import design
from torchsmc.models.glm.expansion import (
    REACH,
    RegressionExpansion,
    departure,
    evaluate,
    node_offset,
    picked,
    weighted_roughness,
)


@dataclass(frozen=True)
class _Derivatives:
    """A row's value and derivatives, in the order of `keys`. Columns are η, y and any window."""

    family: Family
    num_extras: int

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(range(self.num_extras), 2))

    @property
    def keys(self) -> list[tuple[int, ...]]:
        own = range(1, 1 + self.num_extras)
        in_both = [(0, k) for k in own]
        in_extras = [*((k,) for k in own), *((i + 1, j + 1) for i, j in self.pairs)]
        return [(), (0,), (0, 0), *in_both, *in_extras]

    def __call__(self, columns: Sequence[Any], extras: Sequence[Any]) -> list[Any]:
        width = self.family.response_columns
        y: Any = columns[1] if width == 1 else columns[1 : 1 + width]
        jet = self.family.jet(columns[0], y, [*columns[1 + width :], *extras], 2)
        return [jet[key] for key in self.keys]


class ExpansionWithExtras(RegressionExpansion):
    """One small kernel runs at several points, as one for them all would be slow to compile."""

    @cached_property
    def roughness(self) -> Tensor:
        layout, eta, sd = self._layout, self._eta, self._variances.sqrt()
        (slope, curvature), count = self._terms[1:3], self._formula.num_extras
        slopes = (self._at(eta + reach * sd, layout.extras)[1] for reach in (-REACH, REACH))
        in_eta = departure(next(slopes), next(slopes), slope, curvature, sd)
        # The cubic terms that hold one, two or three steps of the extras.
        *far, rates = layout.far_extras
        above, below = (self._at(eta, extras) for extras in far)
        one = (above[2] - below[2]).abs_() * self._variances / (4 * REACH)
        two = (above[1] + below[1] - 2 * slope).abs_() * sd / (2 * REACH**2)
        rates = self._windows(rates) if self._family.window else rates[:, None]
        rise = 2 * REACH * (self._terms[3 + count : 3 + 2 * count] * rates).sum(0)
        three = (above[0] - below[0] - rise).abs_() * (3 / 6**0.5 / REACH**3)
        return weighted_roughness(in_eta + one + two + three, sd, self._weights)

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, hessian = super().total(rows, weights)
        layout, (jacobian, bends) = self._layout, self._layout.chain_rule
        columns, others = layout.coefficients, layout.others
        mixed, first, second = self._sums(
            rows, picked(self._terms[3:], self._weights, rows, weights)
        )
        cross = jacobian.T @ mixed[:, : len(columns)]
        gradient[others] = first @ jacobian
        hessian[others[:, None], columns], hessian[columns[:, None], others] = cross, cross.T
        own = jacobian.T @ second @ jacobian + torch.tensordot(first, bends, 1)
        hessian[others[:, None], others] = own
        return value, gradient, hessian

    def _sums(self, rows: Tensor | None, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The derivatives in extras and coefficients, in extras, and in pairs of extras."""
        size, count, pairs = len(self._layout.extras), self._formula.num_extras, self._formula.pairs
        if self._family.window:
            starts = (self._y if rows is None else self._y[rows]).long()
            mixed = terms.new_zeros(size, len(starts))
            mixed.scatter_(0, torch.stack([starts + k for k in range(count)]), terms[:count])
            sums = terms.new_zeros(len(terms) - count, size - count + 1)
            sums.index_add_(1, starts, terms[count:])
        else:
            mixed, sums = terms[:count], terms[count:].sum(1, keepdim=True)
        first, second, span = terms.new_zeros(size), terms.new_zeros(size, size), sums.shape[1]
        for k in range(count):
            first[k : k + span] += sums[k]
        for (i, j), part in zip(pairs, sums[count:], strict=True):
            second.diagonal(j - i)[i : i + span] += part
        return design.products(self._x, rows, mixed), first, second + second.triu(1).T

    @property
    def _formula(self) -> _Derivatives:
        return _Derivatives(self._family, self._family.window or len(self._layout.extras))

    def _expand(self) -> Tensor:
        if self._layout.factor is None:
            return self._at(self._eta, self._layout.extras)
        step = node_offset(self._variances.sqrt())
        below, above = (self._at(self._eta + each, self._layout.extras) for each in (-step, step))
        terms = below.lerp_(above, 0.5)
        terms[0] -= terms[2] * step.square() / 2
        return terms

    def _at(self, eta: Tensor, extras: Tensor) -> Tensor:
        columns = [eta, *torch.atleast_2d(self._y)]
        if self._family.window:
            columns, extras = [*columns, *self._windows(extras)], extras[:0]
        return evaluate(self._formula, columns, extras, len(self._formula.keys))

    def _windows(self, extras: Tensor) -> Tensor:
        """`[window, rows]`."""
        starts = self._y.long()
        return torch.stack([extras[k:].index_select(0, starts) for k in range(self._family.window)])
