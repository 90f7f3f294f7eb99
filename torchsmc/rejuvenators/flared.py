"""Fresh draws that reach into a funnel's mouth, for targets on which local steps cost too much.

A series' mean is such a funnel: it spreads as the persistence nears one. A plain ellipsoid hardly
ever proposes there, so the cloud loses a tail that may hold a quarter of the variance.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.density.derivatives import value_and_gradient
from torchsmc.density.target import Proposal
from torchsmc.rejuvenators.proposals import Ellipsoid, EllipsoidMixture
from torchsmc.runtime import rng

# Of Fisher scoring. Not sensitive.
_ROUNDS = 6
# In sds: how far the flare goes on, and the most that one point's residual counts for.
_REACH = 4.0


class _Flare(NamedTuple):
    """With s the neck's z-score, coordinate j is offsets[j] + slopes[j] s + exp(rates[j] s) z."""

    neck: int
    centre: Tensor
    sd: Tensor
    offsets: Tensor
    slopes: Tensor
    rates: Tensor

    def at(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each coordinate's mean and log scale. The neck's are 0, so it is the same in z."""
        score = ((points[:, self.neck, None] - self.centre) / self.sd).clamp(-_REACH, _REACH)
        return self.offsets + self.slopes * score, self.rates * score


@dataclass(frozen=True)
class Flared:
    """A Student-t, whose other coordinates spread as one of them rises or falls."""

    flare: _Flare
    base: Ellipsoid

    @staticmethod
    def fit(points: Tensor) -> "Flared":
        flare = _widest_flare(points)
        means, log_scales = flare.at(points)
        fitted = Ellipsoid.fit((points - means) / log_scales.exp())
        return Flared(flare, replace(fitted, is_heavy=True))

    def sample(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        standard, log_prob = self.base.sample(count, generator)
        means, log_scales = self.flare.at(standard)
        return means + standard * log_scales.exp(), log_prob - log_scales.sum(1)

    def log_prob(self, points: Tensor) -> Tensor:
        means, log_scales = self.flare.at(points)
        return self.base.log_prob((points - means) / log_scales.exp()) - log_scales.sum(1)


def _widest_flare(points: Tensor) -> _Flare:
    """Regressions of each coordinate's mean and log sd on each other one: `[points, neck, j]`."""
    centres, sds = points.mean(0), points.std(0).clamp_min(rng.TINY)
    scores, values = ((points - centres) / sds).clamp(-_REACH, _REACH)[..., None], points[:, None]
    is_other = ~torch.eye(points.shape[1], dtype=torch.bool, device=points.device)
    rates = torch.zeros_like(is_other, dtype=points.dtype)
    for _ in range(_ROUNDS):
        weights = (-2 * rates * scores).softmax(0)
        middle, mean = ((weights * each).sum(0) for each in (scores, values))
        gaps = scores - middle
        slopes = (weights * gaps * (values - mean)).sum(0) / (weights * gaps.square()).sum(0)
        squares = weights * (values - mean - slopes * gaps).square()
        squares = (squares / squares.mean(0)).clamp_max(_REACH**2)
        change = ((squares - squares.mean(0)) * scores).mean(0) / 2
        rates = (rates + change).where(is_other, 0.0).nan_to_num(0.0).clamp(-1, 1)
    neck = int(rates.square().sum(1).argmax())
    lines = (each.where(is_other, 0.0).nan_to_num(0.0) for each in (mean - slopes * middle, slopes))
    return _Flare(neck, centres[neck], sds[neck], *(each[neck] for each in (*lines, rates)))


class Either(NamedTuple):
    """Two proposals, with equal chances."""

    first: Proposal
    second: Proposal

    def sample(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        first, second = (each.sample(count, generator)[0] for each in self)
        points = first.where(rng.uniform((count, 1), generator) < 0.5, second)
        return points, self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        return torch.logaddexp(*(each.log_prob(points) for each in self)) - math.log(2)

    def log_prob_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.log_prob, points)


def flared_mixture(points: Tensor, generator: Generator) -> Either:
    """For several modes or a curved ridge, as well as a funnel."""
    return Either(Flared.fit(points), EllipsoidMixture.fit(points, generator))
