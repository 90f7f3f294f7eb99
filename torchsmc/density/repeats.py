"""Rows that repeat, as answers to a survey do, need scoring only once."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_rows, leaves, take
from torchsmc.density.rows import Rows

# Weighted rows miss some models' fused paths, which are about this much faster. A judgement.
_MIN_REPEATS = 3
# If so many rows are mostly distinct, the rest are not worth a sort. Not sensitive.
_TRIED_ROWS = 2048


def without_repeats(rows: Rows) -> Rows:
    """The same factor from the distinct rows and their counts, if those are far fewer."""
    if callable(rows.batches) or rows.weights is not None or not rows.num_rows:
        return rows
    found = [_distinct(batch) for batch in rows.held]
    batches, counts = tuple(batch for batch, _ in found), tuple(count for _, count in found)
    num_rows = rows.context.ranks.count(sum(map(count_rows, batches)))
    if _MIN_REPEATS * num_rows > rows.num_rows:
        return rows
    return replace(rows, batches=batches, num_rows=num_rows, weights=counts)


def _distinct(batch: Batch) -> tuple[Batch, Tensor]:
    count, device = count_rows(batch), leaves(batch)[0].device
    unchanged = batch, torch.ones(count, dtype=torch.float64, device=device)
    if count < 2 or any(
        leaf.layout != torch.strided or leaf.is_complex() for leaf in leaves(batch)
    ):
        return unchanged
    if count > 2 * _TRIED_ROWS and _distinct(take(batch, slice(_TRIED_ROWS)))[1].max() == 1:
        return unchanged
    # Sorting whole rows is slow, so sort one number for each, and then check the matches.
    table = torch.cat([leaf.reshape(count, -1).double() for leaf in leaves(batch)], 1)
    mixer = torch.arange(1, table.shape[1] + 1, dtype=torch.float64, device=device).sin()
    keys = (table.nan_to_num_(0.123, 1e30, -1e30) * mixer).sum(1)
    _, groups, counts = keys.unique(return_inverse=True, return_counts=True)
    if 2 * len(counts) > count:
        return unchanged
    firsts = groups.argsort(stable=True)[counts.cumsum(0) - counts]
    for leaf in leaves(batch):
        twins = leaf[firsts[groups]]
        if not ((leaf == twins) | (leaf.isnan() & twins.isnan())).all():
            return unchanged
    return take(batch, firsts), counts.double()
