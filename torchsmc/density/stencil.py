"""A log density's derivatives from its values on a stencil, which one sweep gives together."""

from collections.abc import Callable

import torch
from torch import Tensor

# The stencil's arms, in sds. Shorter ones would see a kink or a stair, and not the hill.
_ARM = 0.5


def derivatives(
    log_prob: Callable[[Tensor], Tensor], centre: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The value, and the gradient and Hessian in z, where a position is centre + factor @ z."""
    size = len(centre)
    rows, columns = torch.tril_indices(size, size, -1, device=centre.device)
    arms = _ARM * torch.cat([factor.T, factor.T[rows] + factor.T[columns]])
    values = log_prob(centre + torch.cat([arms, -arms, 0 * arms[:1]]))
    above, below = (values[:-1] - values[-1]).chunk(2)
    bends = (above + below) / _ARM**2
    hessian = bends[:size].diag()
    hessian[rows, columns] = hessian[columns, rows] = (
        bends[size:] - bends[rows] - bends[columns]
    ) / 2
    return values[-1], (above - below)[:size] / (2 * _ARM), hessian
