"""A log density's derivatives from its values on a stencil, which one sweep gives together."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# Of a gradient's differences, relative to the position: about the root of float64's rounding.
_DIFFERENCE = 1e-7
# The stencil's arms, in sds. Shorter ones would see a kink or a stair, and not the hill.
_ARM = 0.5
# Curvatures that are off by this share cost importance sampling about 0.2% of its draws each.
_AS_EXPECTED = 0.08


def slopes(log_prob: Callable[[Tensor], Tensor], positions: Tensor) -> tuple[Tensor, Tensor]:
    """Values and gradients. Differences need no record of the way, and fill a kernel's lanes."""
    steps = _DIFFERENCE * (1 + positions.abs())
    points = torch.cat([positions[:, None], positions[:, None] + steps.diag_embed()], 1)
    values = log_prob(points.flatten(0, 1)).view(len(positions), -1)
    return values[:, 0], (values[:, 1:] - values[:, :1]) / steps


@dataclass(frozen=True)
class ByDifferences:
    """A factor whose gradient is that of `slopes`."""

    function: Callable[[Tensor], Tensor]

    def log_prob(self, positions: Tensor) -> Tensor:
        return self.function(positions)

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        return slopes(self.function, positions)


def derivatives(
    log_prob: Callable[[Tensor], Tensor], centre: Tensor, factor: Tensor, trusts: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """The value, and the gradient and Hessian in z, where a position is centre + factor @ z.

    If it `trusts` the factor, and each axis bends as that says, they are taken to be independent.
    """

    def along(axes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = log_prob(centre + _ARM * torch.cat([axes, -axes, 0 * axes[:1]]))
        above, below = (values[:-1] - values[-1]).chunk(2)
        return values[-1], (above - below) / (2 * _ARM), (above + below) / _ARM**2

    if trusts:
        value, rises, bends = along(factor.T)
        if ((bends + 1).abs() < _AS_EXPECTED).all():
            return value, rises, bends.diag()
    size = len(centre)
    rows, columns = torch.tril_indices(size, size, -1, device=centre.device)
    value, rises, bends = along(torch.cat([factor.T, factor.T[rows] + factor.T[columns]]))
    hessian = bends[:size].diag()
    hessian[rows, columns] = hessian[columns, rows] = (
        bends[size:] - bends[rows] - bends[columns]
    ) / 2
    return value, rises[:size], hessian
