"""Positions along which the likelihood levels off, as log(shape) does towards Poisson counts.

No quadratic in such a position holds on both the plateau and its wall. One in log(1 + 1 / shape)
does, so rows are folded in that. `sides` is `[dimension]`: 1 where the plateau lies upwards, -1
where it lies downwards, and 0 where there is none.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.core.abilities import abilities_of
from torchsmc.core.space import Space
from torchsmc.density.derivatives import value_and_gradient
from torchsmc.runtime.linalg import robust_cholesky, whiten
from torchsmc.runtime.rng import TINY

# The sd of a position from which its plateau holds mass that matters. A judgement.
_WITHIN_REACH = 0.3


def plateaus_of(space: Space) -> Tensor | None:
    """The `sides`, if there is any plateau."""
    fold = abilities_of(space.model).fold
    if not (named := fold.plateaus() if fold else {}):
        return None
    sides = torch.zeros(space.dimension, dtype=torch.float64, device=space.model.device)
    for name, side in named.items():
        sides[space.blocks[name].columns] = side
    return sides


def open_ended(space: Space) -> list[slice]:
    """The positions of coefficients that can take rows onto a plateau, which no fold follows."""
    fold = abilities_of(space.model).fold
    return [space.blocks[name].columns for name in (fold.open_ended() if fold else [])]


def straightened(positions: Tensor, centre: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
    """Offsets in what the rows are folded in, scaled to the positions' own at the centre; and the
    offsets' slopes.
    """
    rate, is_plain = (-sides * centre).sigmoid(), sides == 0
    offsets = sides * (logsigmoid(sides * positions) - logsigmoid(sides * centre)) / rate
    return (positions - centre).where(is_plain, offsets), (-sides * positions).sigmoid() / rate


def bend(positions: Tensor, sides: Tensor) -> Tensor:
    """The offsets' second derivatives over their first."""
    return -sides * (sides * positions).sigmoid()


def off_the_walls(points: Tensor, centre: Tensor, sides: Tensor) -> Tensor:
    """Draws from a Gaussian about the centre, moved to where they are as far up a wall as it
    supposes.
    """
    return points.where(sides * (points - centre) >= 0, _positions(points - centre, centre, sides))


def narrowed(steps: Tensor, factor: Tensor, sides: Tensor, widest: float) -> Tensor:
    """Steps `[any, dimension]` of a Gaussian, as if no plateau's sd were above `widest`.

    The other positions follow as they would, so that steps along a ridge stay on it.
    """
    own = factor[sides != 0]
    slopes = torch.linalg.solve_ex(own @ own.T, own @ factor.T).result
    shares = (widest / own.norm(dim=1)).clamp_max(1)
    return steps - (steps[:, sides != 0] * (1 - shares)) @ slopes


@dataclass(frozen=True)
class BentGaussian:
    """Laplace's Gaussian in the straightened offsets. So it follows a ridge that bends onto a
    plateau, which moves would be slow to find. What lies beyond a plateau's end is mirrored back.
    """

    mean: Tensor
    factor: Tensor
    sides: Tensor

    @staticmethod
    def around(mode: Tensor, factor: Tensor, sides: Tensor) -> "BentGaussian":
        """A mode lies towards the wall, where the curvature is high. So along a plateau that is
        within reach, it has twice the variance.
        """
        own = factor[sides != 0]
        pulls = own @ factor.T / own.norm(dim=1, keepdim=True).clamp_min(_WITHIN_REACH)
        return BentGaussian(mode, robust_cholesky(factor @ factor.T + pulls.T @ pulls), sides)

    def from_offsets(self, offsets: Tensor) -> Tensor:
        """Draws, from those of the plain Gaussian less its mean."""
        return _positions(offsets, self.mean, self.sides)

    def log_prob(self, positions: Tensor) -> Tensor:
        offsets, sides = straightened(positions, self.mean, self.sides)[0], self.sides
        ends = -sides * logsigmoid(sides * self.mean) / (-sides * self.mean).sigmoid()
        images = offsets[None]
        for mirror in (sides != 0).diag()[sides != 0]:
            images = torch.cat([images, images.where(~mirror, 2 * ends - images)])
        squares = whiten(images.flatten(0, 1), self.factor).square().sum(1).view(len(images), -1)
        log_rates = logsigmoid(-sides * positions) - logsigmoid(-sides * self.mean)
        volume = self.factor.diagonal().log().sum() + len(sides) * math.log(math.tau) / 2
        return (-squares / 2).logsumexp(0) + log_rates.sum(1) - volume

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.log_prob, positions)


def _positions(offsets: Tensor, centre: Tensor, sides: Tensor) -> Tensor:
    log_shares = logsigmoid(sides * centre) + (-sides * centre).sigmoid() * sides * offsets
    log_shares = -log_shares.abs().clamp_min(TINY)
    return (centre + offsets).where(sides == 0, sides * (log_shares - (-log_shares.expm1()).log()))
