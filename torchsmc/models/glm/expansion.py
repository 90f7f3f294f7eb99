"""A regression's rows as quadratics in the linear predictor, and so in the parameters."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchsmc.models.glm.design import Design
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
    def spread(self) -> tuple[Tensor, Tensor]:
        """A lower factor of the coefficients' covariance, and that covariance."""
        assert self.factor is not None
        rows = self.factor[self.coefficients]
        square = rows[:, : len(rows)]
        if rows.triu(1).any():  # the coefficients are not the first parameters
            square = torch.linalg.qr(rows.T, "r").R.T
        square = torch.nn.functional.pad(square, (0, self._padding) * 2)
        return square, square @ square.T


class RegressionExpansion:
    """Each row's derivatives are averaged over η ± its posterior sd.

    That gives the quadratic that is best over the posterior, and not at its centre alone. Its
    gradient gains Σ f‴ x var(η) / 2, which is the shift from the mode to the mean.
    """

    def __init__(self, family: Family, rows: RegressionRows, layout: Layout) -> None:
        self._family, self._layout, self._design = family, layout, Design.of(rows.x)
        self._y, self._weights = rows.y.double(), rows.weights
        self._eta = self._design.times(layout.beta)
        if rows.offset is not None:
            self._eta += rows.offset
        self._others = layout.centre[layout.others]
        self._extras = layout.to_extras(self._others)
        self._sd, self._nodes = None, self._eta[None]
        if layout.factor is not None:
            self._sd = self._design.variances(*layout.spread).sqrt_()
            step = self._sd.clamp_max(1)  # beyond that, two points no longer stand for a normal
            self._nodes = torch.stack([self._eta - step, self._eta + step])
        given = self._nodes, self._y, *self._extras
        self._slope = family.slope(*given).mean(0)
        self._curvature = family.curvature(*given).expand_as(self._nodes).mean(0)

    @cached_property
    def roughness(self) -> Tensor:
        assert self._sd is not None
        sd, reach = self._sd, _REACH * self._sd
        bend, result = self._curvature * reach, torch.zeros_like(sd)
        for side in (-1, 1):
            far = self._family.slope(self._eta.add(reach, alpha=side), self._y, *self._extras)
            result = result.maximum((far - self._slope).sub_(bend, alpha=side).abs_())
        # So scaled, it is the root mean square of the cubic term, |f‴| sd³ / √6.
        result *= sd / (6**0.5 * (_REACH**2 - 1) / 2)
        if self._family.parameters:
            result += self._roughness_in_extras(sd)
        if self._weights is not None:
            result *= self._weights.abs()
        return result.add_(sd.clamp_max(1).pow_(3), alpha=_LEVERAGE_ROUGHNESS)

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        layout = self._layout
        design = self._design if rows is None else self._design.take(rows)

        def pick(terms: Tensor) -> Tensor:
            terms = terms if self._weights is None else terms * self._weights
            terms = terms if rows is None else terms.index_select(-1, rows)
            return terms if weights is None else terms * weights

        size, columns = len(layout.coefficients), layout.coefficients
        gradient = torch.zeros_like(layout.centre)
        hessian = gradient.new_zeros(len(gradient), len(gradient))
        gradient[columns] = design.weighted_sum(pick(self._slope))[:size]
        hessian[columns[:, None], columns] = design.gram(pick(self._curvature))[:size, :size]
        for other, (first, mixed, second) in zip(layout.others, self._in_extras, strict=True):
            gradient[other] = pick(first).sum()
            hessian[other, layout.others] = pick(second).sum(1)
            hessian[other, columns] = hessian[columns, other] = design.weighted_sum(pick(mixed))[
                :size
            ]
        return pick(self._value).sum(), gradient, hessian

    @cached_property
    def _value(self) -> Tensor:
        average = self._family.log_density(self._nodes, self._y, *self._extras).mean(0)
        rise = self._curvature * (self._nodes[0] - self._eta).square_()
        return average.sub_(rise, alpha=0.5) + self._family.log_constant(self._y)

    @cached_property
    def _in_extras(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        """For each: every row's derivative in it, in it and η, and in it and all extras."""
        if not len(self._others):
            return []
        with torch.enable_grad():
            # Each row has its own copy of the parameters, so that autograd keeps the rows apart.
            others = self._others.repeat(len(self._eta), 1).requires_grad_()
            nodes = self._nodes.clone().requires_grad_()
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
