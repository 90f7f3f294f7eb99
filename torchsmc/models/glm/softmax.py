"""A multinomial regression's rows as quadratics in the parameters."""

from functools import cached_property
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmc.models.glm import design
from torchsmc.models.glm.expansion import (
    CUBIC_SCALE,
    REACH,
    lower_factor,
    node_offset,
    picked,
    weighted_roughness,
)
from torchsmc.models.glm.rows import RegressionRows


class SoftmaxLayout:
    """The positions are `beta`, class by class, and then any intercepts."""

    def __init__(
        self, num_classes: int, num_features: int, centre: Tensor, factor: Tensor | None
    ) -> None:
        count, places = num_classes - 1, torch.arange(len(centre), device=centre.device)
        parts = places.tensor_split([count * num_features])
        #: `[classes - 1, features]`, and a last column for any intercepts.
        self.columns = torch.cat([part.reshape(count, -1) for part in parts if len(part)], 1)
        self.centre, padding = centre, num_features + 1 - self.columns.shape[1]
        self.beta = pad(centre[self.columns], (0, padding))
        #: For each pair of classes, a lower factor of the covariance of their coefficients' gap.
        self.spreads: dict[tuple[int, int], Tensor] = {}
        if factor is not None:
            rows = pad(factor[self.columns], (0, 0, 0, 0, 1, 0))
            for j, k in combinations(range(num_classes), 2):
                self.spreads[j, k] = pad(lower_factor(rows[k] - rows[j]), (0, padding) * 2)


class SoftmaxExpansion:
    """As for one predictor, the slopes are averaged over the posterior, here to first order.

    With D the variances of the log odds between classes, the mean of the log normaliser exceeds
    its value at the centre by p'Dp / 4.
    """

    def __init__(self, rows: RegressionRows, layout: SoftmaxLayout) -> None:
        self._x, self._weights, self._layout = rows.x, rows.weights, layout
        eta = torch.stack([design.predictors(rows.x, beta)[0] for beta in layout.beta])
        eta = eta if rows.offset is None else eta + rows.offset
        logs, y = pad(eta, (0, 0, 1, 0)).log_softmax(0), rows.y.long()[None]
        self._value, self._shares = logs.gather(0, y)[0], logs.exp()
        shares, pulls = self._shares, torch.zeros_like(logs)
        self._cubic, self._largest_sd = torch.zeros_like(logs[:2])
        for (j, k), spread in layout.spreads.items():
            sd = design.predictors(rows.x, layout.beta[0], spread)[1].sqrt_()
            variance, reach = node_offset(sd).square_(), (REACH * sd).clamp_max_(500)
            pulls[j].addcmul_(variance, shares[k])
            pulls[k].addcmul_(variance, shares[j])
            # The most that a share can outgrow its tangent.
            self._cubic.addcmul_(shares[j] * shares[k], (reach.expm1() - reach).mul_(sd))
            self._largest_sd = self._largest_sd.maximum(sd)
        means = shares * (1 + (pulls - (pulls * shares).sum(0)) / 2)
        self._slopes = means.neg_().scatter_add_(0, y, torch.ones_like(logs[:1]))[1:]

    @cached_property
    def roughness(self) -> Tensor:
        return weighted_roughness(self._cubic * CUBIC_SCALE, self._largest_sd, self._weights)

    def total(self, rows: Tensor | None, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        value, slopes, weighted = (
            picked(terms, self._weights, rows, weights)
            for terms in (self._value, self._slopes, self._shares[1:])
        )
        shares, columns = picked(self._shares[1:], None, rows, None), self._layout.columns
        gradient, size = torch.zeros_like(self._layout.centre), columns.shape[1]
        hessian = gradient.new_zeros(len(gradient), len(gradient))
        for j, own in enumerate(columns):
            for k, other in enumerate(columns[: j + 1]):
                curvature = weighted[j] * (shares[k] - int(j == k))
                sums, gram = design.moments(self._x, rows, slopes[j], curvature)
                hessian[own[:, None], other] = hessian[other[:, None], own] = gram[:size, :size]
            gradient[own] = sums[:size]
        return value.sum(), gradient, hessian
