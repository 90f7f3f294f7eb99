"""Sums and quantiles of weighted draws."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmc.core.model import Theta, tile_budget
from torchsmc.core.quantiles import sorted_rows
from torchsmc.data.batch import joined
from torchsmc.runtime import rng


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    alive = weights > 0  # a particle of no weight may hold anything
    if not alive.all():
        weights, values = weights[alive], values[alive]
    return torch.tensordot(weights, values.double(), 1)


def by_entries(function: Callable[..., Tensor], draws: Tensor, *others: Tensor) -> Tensor:
    """Apply it to `[draws, entries]` and each other's `[entries]`, a few entries at a time.

    It gives `[..., entries]`. With thousands of parameters, whole copies would fill the memory.
    """
    width = max(1, tile_budget(draws.device) // len(draws))
    flat = draws.reshape(len(draws), draws.shape[1:].numel()), *(o.reshape(-1) for o in others)
    tiles = zip(*(each.split(width, -1) for each in flat), strict=True)
    whole = joined((function(*tile) for tile in tiles), flat[0].shape[1], -1)
    return whole.reshape(whole.shape[:-1] + draws.shape[1:])


def by_name(function: Callable[..., Tensor], draws: Theta, *others: Theta) -> Theta:
    """Apply it to each name's draws and its other values. It must treat entries one by one.

    Single numbers go in one call, since a table's cells may be thousands.
    """
    singles = [k for k, v in draws.items() if v.ndim == 1 and v.dtype == torch.float64]
    found: Theta = {}
    if singles:
        stacked = (
            torch.stack([each[k] for k in singles]).movedim(0, -1) for each in (draws, *others)
        )
        found = dict(zip(singles, function(*stacked).unbind(-1), strict=True))
    return {
        k: found[k] if k in found else function(v, *(each[k] for each in others))
        for k, v in draws.items()
    }


def weighted_mean(draws: Tensor, weights: Tensor) -> Tensor:
    # About one draw, so that a constant comes out as itself and has an sd of zero.
    best = weights.argmax()
    return by_entries(lambda tile: tile[best] + weighted_sum(weights, tile - tile[best]), draws)


def weighted_spread(draws: Tensor, weights: Tensor, mean: Tensor) -> Tensor:
    """√Σ w (θ - mean)², which is the sd if the weights add up to one."""
    return by_entries(lambda v, m: weighted_sum(weights, (v - m).square()).sqrt(), draws, mean)


def weighted_quantiles(draws: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """`[*levels, ...]` from `[draws, ...]`."""
    alive = (weights > 0).nonzero()[:, 0]

    def of_tile(tile: Tensor) -> Tensor:
        return _quantiles(tile[alive].T.double(), weights[alive], levels.flatten()).T

    return by_entries(of_tile, draws).reshape(levels.shape + draws.shape[1:])


def _quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """`[entries, levels]`, interpolating between the midpoints of the draws' weights."""
    if (weights == weights[0]).all():  # all entries then share their midpoints
        values, weights = sorted_rows(values), weights[None] / weights.sum()
    else:
        values, order = values.sort(1)
        weights = weights[order] / weights.sum()
    midpoints = (rng.cumulative(weights) - weights / 2).contiguous()
    levels = levels.expand(len(midpoints), -1).contiguous()
    above = torch.searchsorted(midpoints, levels).clamp_max(values.shape[1] - 1)
    below = (above - 1).clamp_min(0)
    low, high = midpoints.gather(1, below), midpoints.gather(1, above)
    share = ((levels - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
    below, above = below.expand(len(values), -1), above.expand(len(values), -1)
    return torch.lerp(values.gather(1, below), values.gather(1, above), share)
