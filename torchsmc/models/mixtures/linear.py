"""Sums over rows for a mixture whose log joints are `table @ features.T`.

A table is `[particles, components, features]`, and each tile is `[rows, features]`.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import torch
from torch import Generator, Tensor

from torchsmc.core.evaluation import sum_rows
from torchsmc.core.model import tile_budget
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.mixture.cloud import add_sampled
from torchsmc.runtime import rng

# Below this a share is nothing beside the largest, and `exp` would take its slow path.
_LEAST_LOG_SHARE = -300.0


def row_sums(
    table: Tensor, tiles: Iterable[Tensor], weights: Tensor | None, with_gradient: bool
) -> tuple[Tensor, Tensor]:
    """The log-likelihood, and if asked its gradient in the flattened table."""
    total, start = table.new_zeros(len(table)), 0
    sums = torch.zeros_like(table if with_gradient else table[..., :0])
    for features in tiles:
        own = None if weights is None else weights[start : (start := start + len(features))]
        counted = features if own is None or not with_gradient else features * own[:, None]
        for group, shares, largest in _shares(table, features):
            mass = shares.sum(1)
            total[group] += sum_rows(mass.log() + largest, own)
            if with_gradient:
                sums[group] += shares.div_(mass[:, None]) @ counted
    return total, sums.flatten(1)


def sampled_sums(table: Tensor, tiles: Iterable[Tensor], generator: Generator) -> Tensor:
    """Each component's summed features, after a draw of every row's component."""
    sums = table.new_zeros(table.shape)
    for features in tiles:
        if compiled_for(table):
            add_sampled(table, features, rng.draw_seed(generator), sums)
            continue
        for group, shares, largest in _shares(table, features):
            layers = shares.unbind(1)
            for before, layer in pairwise(layers):
                layer += before  # faster than cumsum along a short axis
            point = rng.uniform(largest.shape, generator) * layers[-1]
            passed = shares.gt_(point[:, None])
            passed[:, 1:] -= passed[:, :-1].clone()
            sums[group] += passed @ features
    return sums


def memberships(table: Tensor, weights: Tensor, tiles: Iterable[Tensor]) -> Iterator[Tensor]:
    """`[rows, components]` for each tile, averaged over the particles."""
    for features in tiles:
        total = table.new_zeros(table.shape[1], len(features))
        for group, shares, _ in _shares(table, features):
            scaled = shares.mul_(weights[group, None, None] / shares.sum(1, keepdim=True))
            total += scaled.nan_to_num_(0.0).sum(0)  # a particle of no weight may hold anything
        yield total.T


def log_probs(terms: Tensor, tiles: Iterable[Tensor]) -> Iterator[Tensor]:
    """Rows' log probabilities, in pieces, under one mixture of many terms `[terms, features]`."""
    for tile in tiles:
        for shares, largest in _pooled(terms, tile):
            yield shares.sum(1).log() + largest


def conditional_means(terms: Tensor, values: Tensor, tiles: Iterable[Tensor]) -> Iterator[Tensor]:
    """`values`, `[terms, ...]`, averaged by each term's probability given each row, in pieces."""
    for tile in tiles:
        for shares, _ in _pooled(terms, tile):
            yield shares @ values / shares.sum(1, keepdim=True)


def _shares(table: Tensor, features: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """For groups of particles, each joint over the row's largest, and the log of that."""
    budget = tile_budget(table.device) // 2
    size = max(1, budget // (table.shape[1] * max(len(features), 1)))
    for start in range(0, len(table), size):
        group = slice(start, start + size)
        yield group, *_relative(table[group] @ features.T)


def _pooled(terms: Tensor, features: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    budget = tile_budget(terms.device)
    for rows in features.split(max(32, budget // len(terms))):
        yield _relative(rows @ terms.T)


def _relative(joints: Tensor) -> tuple[Tensor, Tensor]:
    largest = joints.amax(1)
    return joints.sub_(largest[:, None]).clamp_min_(_LEAST_LOG_SHARE).exp_(), largest
