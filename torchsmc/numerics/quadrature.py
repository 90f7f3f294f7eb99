"""Rules for the mean of a function of normal numbers: single ones, and ladders of finer ones.

A line of a ladder is a node, the log of its weight over exp(-|node|² / 2), and any grid's spacing.
"""

import math
from collections.abc import Callable, Iterable
from functools import cache, reduce
from operator import add

import numpy as np
import torch

from torchsmc.kernels.operands import Ladder
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.kernels.values import Value

# Nodes along each axis, by the dimension. Each rule has about twice those of the last.
_HERMITE_NODES = {
    1: (6, 10, 16, 25, 40, 64, 102, 164, 262),
    2: (4, 6, 9, 13, 19, 28, 42, 64),
    3: (3, 5, 7, 10, 14, 20, 30),
}
_GRID_NODES = {
    1: (9, 14, 22, 36, 60, 100, 200, 400, 800),
    2: (8, 11, 16, 24, 36, 56, 90),
    3: (7, 9, 12, 17, 24, 36),
}
_SPAN_NODES = (24, 40, 64, 104, 168, 272, 440, 720, 2400)
MAX_DIMENSION = max(_HERMITE_NODES)


@cache
def normal_rule(count: int) -> tuple[tuple[float, float], ...]:
    """Gauss-Hermite's nodes and weights for N(0, 1), exact below the degree 2 × `count`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return tuple(zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True))


def normal_mean(function: Callable[[Value], Value], mean: Value, sd: Value, count: int) -> Value:
    """Of an elementwise function of N(mean, sd²), from `count` calls of it."""
    return reduce(add, (function(mean + sd * node) * weight for node, weight in normal_rule(count)))


@cache
def hermite(size: int) -> Ladder:
    """Products of Gauss-Hermite rules."""

    def rule(count: int) -> np.ndarray:
        nodes, weights = np.array(normal_rule(count)).T
        return _product(size, nodes, np.log(weights) + nodes**2 / 2, 0.0)

    return _ladder(map(rule, _HERMITE_NODES[size]))


@cache
def grids(size: int) -> Ladder:
    """Even grids that grow both wider and finer. Shifted, they are as good."""
    return _ladder(_grid(size, count, 1.3 * math.sqrt(1.5 * count)) for count in _GRID_NODES[size])


@cache
def spans() -> Ladder:
    """Even grids from -1 to 1."""
    return _ladder(_grid(1, count, 1.0) for count in _SPAN_NODES)


def _grid(size: int, count: int, reach: float) -> np.ndarray:
    spacing = 2 * reach / count
    nodes = (np.arange(count) + 0.5) * spacing - reach
    return _product(size, nodes, np.full(count, math.log(spacing) - LOG_SQRT_2PI), spacing)


def _product(size: int, nodes: np.ndarray, log_weights: np.ndarray, spacing: float) -> np.ndarray:
    picks = np.indices([len(nodes)] * size).reshape(size, -1).T
    lines = np.column_stack([nodes[picks], log_weights[picks].sum(1), np.full(len(picks), spacing)])
    # Far corners are left out. The radius grows with the rule, so that a comparison sees the loss.
    return lines[np.linalg.norm(nodes[picks], axis=1) <= max(nodes.max() + 1.5, 6.0)]


def _ladder(rules: Iterable[np.ndarray]) -> Ladder:
    tables = list(rules)
    starts = np.cumsum([0, *map(len, tables)], dtype=np.int32)
    return Ladder(torch.from_numpy(np.concatenate(tables)), torch.from_numpy(starts))
