"""Deciding when a cloud has forgotten where it started."""

import math

import torch
from torch import Tensor

MIXED = 0.15


def memory(start: Tensor, now: Tensor) -> float:
    """The largest correlation of a column of `now` with its start, less the sampling noise.

    Both are `[particles, features]`. A column that has no spread now has not mixed at all.
    """
    before, after = start - start.mean(0), now - now.mean(0)
    spread_before, spread_after = before.norm(dim=0), after.norm(dim=0)
    correlation = ((before * after).sum(0) / (spread_before * spread_after)).nan_to_num(0.0)
    stuck = (now == now[0]).all(0)
    correlation = torch.where(stuck, 1.0, correlation)
    noise = math.sqrt(2 * math.log(now.shape[1]) / len(now))
    worst = float(correlation.max())
    return worst if worst > 0.999 else max(worst - min(noise, 0.5), float(correlation.mean()), 0.0)
