"""Proposals for a target that is Gaussian but for some one-sided coordinates.

A level with no events is one: its coefficient follows the prior up to a wall, which is too steep
for a Hamiltonian step. Such coordinates are drawn from their own marginals, and the rest follow by
regression on them.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid

from torchsmc.density.target import Geometry
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import whiten

# A half-normal has 1. Under this, a Gaussian proposal loses about 1% of its acceptance.
_MIN_SKEWNESS = 0.35
# Of a coordinate's variance, left by those chosen before it. With less, it only mirrors them.
_MIN_OWN_SHARE = 0.5
# A marginal is a logistic variable, stretched linearly between its quantiles at these logits. The
# last are the 3% points, which a few hundred distinct particles still place well.
_LAST_LOGIT, _NUM_KNOTS = 3.5, 9
# This share of the draws is so many times as wide, to find a tail that the cloud has yet to fill.
# Without them, a cloud kept an sd a third too low.
_WIDE_SHARE, _WIDENING = 0.15, 4.0


def skewed_coordinates(points: Tensor, geometry: Geometry) -> Tensor:
    """The most skewed first, leaving out those that only mirror earlier ones."""
    standard = (points - points.mean(0)) / points.std(0)
    skewness, distinct = standard.pow(3).mean(0).abs(), len(points[:, 0].unique())
    chance = math.sqrt(12 * math.log(2 * points.shape[1]) / distinct)  # the largest by chance
    order = skewness.argsort(descending=True)
    candidates = order[skewness[order] > max(_MIN_SKEWNESS, chance)]
    covariance = geometry.factor[candidates] @ geometry.factor[candidates].T
    left, kept = covariance.clone(), []
    for index in range(len(left)):
        if left[index, index] >= _MIN_OWN_SHARE * covariance[index, index]:
            left -= left[index].outer(left[index] / left[index, index])
            kept.append(index)
    return candidates[kept]


@dataclass(frozen=True)
class SkewedShape:
    geometry: Geometry
    chosen: Tensor
    #: `[chosen, dimension]`: how all coordinates follow one that is chosen, as the others stay.
    directions: Tensor
    #: `[chosen, knots]`.
    quantiles: Tensor

    @staticmethod
    def fit(points: Tensor, geometry: Geometry, chosen: Tensor) -> "SkewedShape":
        covariances = geometry.factor[chosen] @ geometry.factor.T
        logits = torch.linspace(
            -_LAST_LOGIT, _LAST_LOGIT, _NUM_KNOTS, dtype=points.dtype, device=points.device
        )
        quantiles = points[:, chosen].quantile(logits.sigmoid(), dim=0).T
        # Copies of one particle could make two knots meet.
        quantiles = quantiles + 1e-3 * points[:, chosen].std(0)[:, None] * logits
        scale = covariances[:, chosen].diagonal()[:, None]
        directions = torch.linalg.solve(covariances[:, chosen] / scale, covariances / scale)
        return SkewedShape(geometry, chosen, directions, quantiles.contiguous())

    def redraw_skewed(
        self, points: Tensor, share: float, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Draw this share of the chosen coordinates afresh. Also the log ratio of back to forth."""
        old = points[:, self.chosen].T.contiguous()
        spacing = 2 * _LAST_LOGIT / (_NUM_KNOTS - 1)
        logits = rng.uniform(old.shape, generator).logit(1e-15)
        logits = logits.where(rng.uniform(old.shape, generator) > _WIDE_SHARE, _WIDENING * logits)
        places = (logits + _LAST_LOGIT) / spacing
        left = places.floor().clamp(0, _NUM_KNOTS - 2).long()
        new = self.quantiles.gather(1, left).lerp(self.quantiles.gather(1, left + 1), places - left)
        new = new.where(rng.uniform(old.shape, generator) < share, old)

        def log_density(values: Tensor) -> Tensor:
            left = (torch.searchsorted(self.quantiles, values) - 1).clamp(0, _NUM_KNOTS - 2)
            widths = self.quantiles.diff().gather(1, left)
            logits = (
                left + (values - self.quantiles.gather(1, left)) / widths
            ) * spacing - _LAST_LOGIT
            narrow = _log_logistic(logits) + math.log(1 - _WIDE_SHARE)
            wide = _log_logistic(logits / _WIDENING) + math.log(_WIDE_SHARE / _WIDENING)
            return (narrow.logaddexp(wide) - widths.log()).sum(0)

        return points + (new - old).T @ self.directions, log_density(old) - log_density(new)

    def redraw_rest(
        self, points: Tensor, angle: float, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """A Crank-Nicolson step in the Gaussian given the chosen. A right angle is a fresh draw."""
        mean, factor = self.geometry
        noise = rng.normal(points.shape, generator) @ factor.T
        change = (math.cos(angle) - 1) * (points - mean) + math.sin(angle) * noise
        proposed = points + change - change[:, self.chosen] @ self.directions
        before, after = (whiten(x - mean, factor).square().sum(1) for x in (points, proposed))
        return proposed, (after - before) / 2


def _log_logistic(x: Tensor) -> Tensor:
    return logsigmoid(x) + logsigmoid(-x)
