"""Positions along which the likelihood levels off, as log(shape) does towards Poisson counts.

No quadratic in such a position holds on both the plateau and its wall. One in log(1 + 1 / shape)
does, so rows are folded in that. `sides` is `[dimension]`: 1 where the plateau lies upwards, -1
where it lies downwards, and 0 where there is none.
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.core.abilities import abilities_of
from torchsmc.core.space import Space


def plateaus_of(space: Space) -> Tensor | None:
    """The `sides`, if there is any plateau."""
    fold = abilities_of(space.model).fold
    if not (named := fold.plateaus() if fold else {}):
        return None
    sides = torch.zeros(space.dimension, dtype=torch.float64, device=space.model.device)
    for name, side in named.items():
        sides[space.blocks[name].columns] = side
    return sides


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
    steps = sides * (points - centre)
    log_share = logsigmoid(sides * centre) + (-sides * centre).sigmoid() * steps.clamp_max(0)
    return points.where(steps >= 0, sides * (log_share - (-log_share.expm1()).log()))
