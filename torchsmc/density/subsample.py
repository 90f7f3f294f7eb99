"""A few weighted rows that stand for many."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchsmc.core import evaluation
from torchsmc.data.batch import count_rows, merge, take
from torchsmc.density.rows import Rows
from torchsmc.runtime import rng


def thinned(parts: Sequence[Rows], count: int, generator: Generator) -> Rows:
    """About `count` rows, each with a chance in proportion to its weight, or all if so few."""
    context, span = parts[0].context, parts[0].span
    if len(parts) == 1 and parts[0].num_rows <= 2 * count and not callable(parts[0].batches):
        return parts[0]
    picks = []
    for part in parts:
        for batch, weights in part.weighted_sweep(0):
            points = rng.uniform((count_rows(batch),), generator)
            weights = torch.ones_like(points) if weights is None else weights
            chances = (weights * (count / (span[1] - span[0]))).clamp_max(1)
            chosen = (points < chances).nonzero()[:, 0]
            picks.append((take(batch, chosen), (weights / chances)[chosen]))
    merged = merge(picks)
    batches, all_weights = tuple(pick[0] for pick in merged), tuple(pick[1] for pick in merged)
    return Rows(
        context, batches, context.ranks.count(sum(map(count_rows, batches))), span, all_weights
    )


def standard_errors(sample: Rows, points: Tensor, base: Tensor) -> Tensor:
    """Of the log-likelihood at each point less that at `base`, for rows drawn with the inverse of
    their weight as their chance.
    """
    space, variances = sample.context.space, points.new_zeros(len(points))
    theta = space.constrain(torch.cat([base[None], points]))
    assert sample.weights is not None
    for batch, weights in zip(sample.sweep(len(points) + 1), sample.weights, strict=True):
        for tile, part in evaluation.weighted_tiles(space.model, len(points) + 1, batch, weights):
            assert part is not None
            values = evaluation.checked_log_prob(space.model, theta, tile).double()
            variances += (values[1:] - values[0]).square() @ (part * (part - 1)).clamp_min(0)
    return sample.context.ranks.sum(variances).sqrt()
