"""Quantiles of equally weighted draws, for many rows at once."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.intervals import gather_beyond

# Finding a tail first pays if it holds under this share of the draws, and there are this many rows.
_THIN_TAIL, _MANY_ROWS = 0.11, 16


def quantiles(draws: Tensor, levels: Sequence[float]) -> Tensor:
    """Over axis 0, in float64. Between two whole numbers, a quantile is the nearer of them."""
    flat, last = draws.reshape(len(draws), -1), len(draws) - 1
    flat = (flat if flat.dtype == torch.float32 else flat.double()).contiguous()
    ordered, found = None, []
    for level in levels:
        place = min(max(level * len(draws) - 0.5, 0), last)
        ranks = [math.floor(place), math.ceil(place)]
        if (pair := _from_tail(flat, ranks)) is None:
            ordered = sorted_rows(flat.T) if ordered is None else ordered
            pair = ordered[:, ranks]
        low, high = pair.double().T
        are_whole = (low == low.round()) & (high == high.round())
        found.append((high if place % 1 > 0.5 else low).where(are_whole, low.lerp(high, place % 1)))
    return torch.stack(found).where(~flat.amax(0).isnan(), math.nan).reshape(-1, *draws.shape[1:])


def _from_tail(draws: Tensor, ranks: list[int]) -> Tensor | None:
    """`[rows, ranks]`, by sorting only the draws beyond a bound, where that is quicker."""
    sign = 1.0 if ranks[0] < len(draws) / 2 else -1.0
    ranks = ranks if sign > 0 else [len(draws) - 1 - rank for rank in ranks]
    needed = max(ranks) + 1
    if needed > _THIN_TAIL * len(draws) or draws.shape[1] < _MANY_ROWS or not compiled_for(draws):
        return None
    # Of the groups' extremes, the n-th bounds the n-th of all draws, and few others lie beyond it.
    groups = draws[: len(draws) - len(draws) % (2 * needed)].unflatten(0, (-1, 2 * needed))
    extremes = groups.amin(0) if sign > 0 else -groups.amax(0)
    bounds = sorted_rows(extremes.T)[:, needed - 1].contiguous()
    found = bounds[:, None].repeat(1, 2 * needed + 16)
    if not gather_beyond(draws.numpy(), sign, bounds.numpy(), found.numpy()):
        return None
    return sign * sorted_rows(found)[:, ranks]


def sorted_rows(values: Tensor) -> Tensor:
    """Along the last axis. NumPy sorts in vector registers, several times faster than torch."""
    if not compiled_for(values):
        return values.sort().values
    ordered = values.clone(memory_format=torch.contiguous_format)
    ordered.numpy().sort()
    return ordered
