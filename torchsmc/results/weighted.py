"""Sums and quantiles of weighted draws."""

import torch
from torch import Tensor

from torchsmc.runtime import rng


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    alive = weights > 0  # a particle of no weight may hold anything
    if not alive.all():
        weights, values = weights[alive], values[alive]
    return torch.tensordot(weights, values.double(), 1)


def weighted_quantiles(draws: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """`[*levels, ...]` from `[draws, ...]`."""
    alive = weights > 0
    by_entry = draws[alive].reshape(int(alive.sum()), -1).T.double()
    found = _quantiles(by_entry, weights[alive], levels.flatten())
    return found.T.reshape(levels.shape + draws.shape[1:])


def _quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """`[entries, levels]`, interpolating between the midpoints of the draws' weights."""
    values, order = values.sort(1)
    weights = weights[order] / weights.sum()
    midpoints = (rng.cumulative(weights) - weights / 2).contiguous()
    levels = levels.expand(len(values), -1).contiguous()
    above = torch.searchsorted(midpoints, levels).clamp_max(values.shape[1] - 1)
    below = (above - 1).clamp_min(0)
    low, high = midpoints.gather(1, below), midpoints.gather(1, above)
    share = ((levels - low) / (high - low)).nan_to_num(0.0).clamp(0, 1)
    return torch.lerp(values.gather(1, below), values.gather(1, above), share)
