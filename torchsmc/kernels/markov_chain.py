"""The Gibbs sampler for a mixture of Markov chains, holding every row's component.

Rows and tables are those of `kernels.markov`, but here the lanes hold components.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsmc.kernels import random
from torchsmc.kernels.compiler import interpreted_first, kernel, subroutine
from torchsmc.kernels.markov import TransitionCells
from torchsmc.kernels.simd import WIDTH, exp2_negative, fma, load, splat, store

_BLOCK = 64  # rows that go through each stage together, so that no stage waits on the last


class Tables(NamedTuple):
    labels: np.ndarray
    #: `[components, cells]`: the counts of the labelled rows, and the drawn probabilities.
    totals: np.ndarray
    table: np.ndarray
    state: np.ndarray
    priors: tuple[float, float]


@subroutine
def _draw_globals(chain: Tables) -> None:
    """Equations 15 and 16."""
    _, totals, table, state, (alpha, beta) = chain
    num_components, num_cells = table.shape
    num_states = round(math.sqrt(num_cells - 1))
    weights = np.empty(num_components)
    for component in range(num_components):
        weights[component] = alpha + totals[component, -1]
        for cell in range(num_cells - 1):
            table[component, cell] = beta + totals[component, cell]
        for first in range(0, num_cells - 1, num_states):
            line = table[component, first : first + num_states]
            random.dirichlet(state, line, line)
    random.dirichlet(state, weights, weights)
    for component in range(num_components):
        table[component, -1] = weights[component]


@subroutine
def _take_logs(table: np.ndarray, logs: np.ndarray) -> None:
    """Bits below each cell's likeliest component, so that float32 sums stay small."""
    num_components, num_cells = table.shape
    for cell in range(num_cells):
        largest = 0.0
        for component in range(num_components):
            largest = max(largest, table[component, cell])
        for component in range(num_components):
            logs[cell, component] = math.log2(largest / table[component, cell])


@subroutine
def _redraw(rows: TransitionCells, chain: Tables, logs: np.ndarray, begin: int, end: int) -> None:
    (starts, cells, counts), (labels, totals, _, state, _) = rows, chain
    num_components, padded = len(totals), logs.shape[1]
    shares, least = np.empty((_BLOCK, padded), np.float32), np.empty(_BLOCK, np.float32)
    chosen = np.empty(_BLOCK, np.int64)
    for first in range(begin, end, _BLOCK):
        size = min(_BLOCK, end - first)
        for row in range(size):
            for lane in range(0, padded, WIDTH):
                cost = splat(0.0)
                start, stop = np.uint64(starts[first + row]), np.uint64(starts[first + row + 1])
                for entry in range(start, stop):
                    cost = fma(splat(counts[entry]), load(logs, cells[entry] * padded + lane), cost)
                store(shares, row * padded + lane, cost)
        for row in range(size):
            smallest = shares[row, 0]
            for component in range(1, num_components):
                smallest = min(smallest, shares[row, component])
            least[row] = smallest
        for row in range(size):
            for at in range(row * padded, (row + 1) * padded, WIDTH):
                store(shares, at, exp2_negative(load(shares, at) - splat(least[row])))
        for row in range(size):
            chosen[row] = random.categorical(state, shares[row], num_components)
        for row in range(first, first + size):
            old, new = labels[row], chosen[row - first]
            if new != old:
                labels[row] = new
                for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                    totals[old, cells[entry]] -= counts[entry]
                    totals[new, cells[entry]] += counts[entry]


@kernel
def advance_chain(
    cells: TransitionCells,
    chain: Tables,
    num_rows: int,
    row: int,
    rows: int,
    thin: int,
    draws: np.ndarray,
) -> int:
    """Fill `draws`, and return the next row to redraw."""
    labels, table = chain.labels, chain.table
    logs = np.zeros((table.shape[1], -(-len(table) // WIDTH) * WIDTH), np.float32)
    for draw in range(len(draws)):
        for _ in range(thin):
            _take_logs(table, logs)
            left = rows
            while left > 0:
                end = min(row + left, num_rows)
                first, stop = row * len(labels) // num_rows, end * len(labels) // num_rows
                _redraw(cells, chain, logs, first, stop)
                left, row = left - (end - row), end % num_rows
            _draw_globals(chain)
        for component in range(len(table)):
            for cell in range(table.shape[1]):
                draws[draw, component, cell] = table[component, cell]
    return row


@interpreted_first(lambda rows, _: len(rows.cells))
def count_labels(rows: TransitionCells, chain: Tables) -> None:
    chain.totals.fill(0)
    for row in range(len(chain.labels)):
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            chain.totals[chain.labels[row], rows.cells[entry]] += rows.counts[entry]
