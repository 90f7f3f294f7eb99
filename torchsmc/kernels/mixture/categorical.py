"""Each component's counts of categorical values, under Dirichlet priors (Neal, 1991)."""

import math
from typing import NamedTuple

import numpy as np

from torchsmc.kernels import random
from torchsmc.kernels.mixture import inlined_of_part, of_part


class CategoryCounts(NamedTuple):
    """An attribute has a cell for each value, and a last one that counts the rows that have any."""

    #: `[rows, attributes]`. A missing value has the code of the last cell.
    codes: np.ndarray
    #: Each attribute's first cell, and then the number of cells.
    starts: np.ndarray
    #: `[cells]`: the prior mean of each probability, and 1 in last cells.
    base: np.ndarray
    beta: np.ndarray
    #: `[slots, cells]`.
    counts: np.ndarray
    #: `[slots, cells + 1]`. A row's log probability is the sum of its cells and the last column.
    logs: np.ndarray


@inlined_of_part
def score(part: CategoryCounts, slot: int, row: int) -> float:
    total = part.logs[slot, part.logs.shape[1] - 1]
    for j in range(len(part.beta)):
        total += part.logs[slot, np.uint64(part.starts[j] + part.codes[row, j])]
    return total


@inlined_of_part
def score_without(part: CategoryCounts, slot: int, row: int) -> float:
    """The predictive probability of a row in its own component, given only the others there."""
    total, product = 0.0, 1.0
    for j in range(len(part.beta)):
        cell = np.uint64(part.starts[j] + part.codes[row, j])
        last = np.uint64(part.starts[j + 1] - 1)
        if cell != last:
            above = max(part.counts[slot, cell] - 1, 0.0) + part.beta[j] * part.base[cell]
            product *= above / (max(part.counts[slot, last] - 1, 0.0) + part.beta[j])
            if product < 1e-100:
                total, product = total + math.log(product), 1.0
    return total + math.log(product) if product != 1 else total


@inlined_of_part
def shift(part: CategoryCounts, slot: int, row: int, sign: float) -> None:
    for j in range(len(part.beta)):
        cell, last = part.starts[j] + part.codes[row, j], part.starts[j + 1] - 1
        if cell != last:
            part.counts[slot, cell] += sign
            part.counts[slot, last] += sign


@of_part
def integrate(part: CategoryCounts, slot: int, row: int) -> None:
    """Make `score` equation 7, after a change to this row's cells, or to any if it is negative."""
    total, below, log_below = 0.0, 1.0, 0.0
    for j in range(len(part.beta)):
        first, last = part.starts[j], part.starts[j + 1] - 1
        stop = last
        if row >= 0:
            first += part.codes[row, j]
            stop = min(first + 1, last)
        for cell in range(first, stop):
            pseudo_count = part.beta[j] * part.base[cell]
            part.logs[slot, cell] = math.log(part.counts[slot, cell] + pseudo_count)
        mass = part.counts[slot, last] + part.beta[j]
        # Most attributes share it. Given an `if`, LLVM would take the log before it tests.
        while mass < below or mass > below:
            below, log_below = mass, math.log(mass)
        part.logs[slot, last] = log_below
        total += log_below
    part.logs[slot, -1] = -total


@of_part
def draw(part: CategoryCounts, slot: int, state: np.ndarray) -> None:
    """Make `score` the likelihood under probabilities drawn given the counts."""
    for j in range(len(part.beta)):
        first, last = part.starts[j], part.starts[j + 1] - 1
        largest, total = -math.inf, 0.0
        for cell in range(first, last):
            shape = part.counts[slot, cell] + part.beta[j] * part.base[cell]
            part.logs[slot, cell] = random.log_gamma(state, shape)
            largest = max(largest, part.logs[slot, cell])
        for cell in range(first, last):
            total += math.exp(part.logs[slot, cell] - largest)
        log_total = largest + math.log(total)
        for cell in range(first, last):
            part.logs[slot, cell] -= log_total
        part.logs[slot, last] = 0.0
    part.logs[slot, -1] = 0.0


@of_part
def impute(
    part: CategoryCounts, slot: int, row: int, j: int, collapsed: bool, state: np.ndarray
) -> None:
    """Redraw one missing value: equation 8, or from the drawn probabilities."""
    first, last = part.starts[j], part.starts[j + 1] - 1
    if first + part.codes[row, j] != last:
        part.counts[slot, first + part.codes[row, j]] -= 1
        part.counts[slot, last] -= 1
    point, total = random.uniform(state), part.counts[slot, last] + part.beta[j]
    cell = first
    while cell < last - 1:
        if collapsed:
            point -= (part.counts[slot, cell] + part.beta[j] * part.base[cell]) / total
        else:
            point -= math.exp(part.logs[slot, cell])
        if point < 0:
            break
        cell += 1
    part.codes[row, j] = cell - first
    part.counts[slot, cell] += 1
    part.counts[slot, last] += 1


@of_part
def log_marginal(part: CategoryCounts, slot: int, j: int, beta: float) -> float:
    """One component's and one attribute's factor of equation 5."""
    last = part.starts[j + 1] - 1
    total = math.lgamma(beta) - math.lgamma(part.counts[slot, last] + beta)
    for cell in range(part.starts[j], last):
        if part.counts[slot, cell]:
            pseudo_count = beta * part.base[cell]
            total += math.lgamma(part.counts[slot, cell] + pseudo_count) - math.lgamma(pseudo_count)
    return total


@of_part
def log_normaliser(part: CategoryCounts, slot: int) -> float:
    """The log marginal likelihood of a component's rows."""
    total = 0.0
    for j in range(len(part.beta)):
        total += log_marginal(part, slot, j, part.beta[j])
    return total


@of_part
def set_sum(part: CategoryCounts, slot: int, a: int, b: int) -> None:
    for cell in range(part.counts.shape[1]):
        part.counts[slot, cell] = part.counts[a, cell] + part.counts[b, cell]


@of_part
def record(part: CategoryCounts, slot: int, out: np.ndarray, draw: int, rank: int) -> None:
    for j in range(len(part.beta)):
        for cell in range(part.starts[j], part.starts[j + 1] - 1):
            out[draw, rank, cell - j] = part.counts[slot, cell]
