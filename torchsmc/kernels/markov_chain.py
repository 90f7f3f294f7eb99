"""The Gibbs sampler for a mixture of Markov chains, holding every row's component.

Rows and tables are those of `kernels.markov`, but here the lanes hold components.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import CheckpointError
from torchsmc.kernels import random
from torchsmc.kernels.markov import Cells, chunks, encode
from torchsmc.kernels.runtime import kernel
from torchsmc.kernels.simd import WIDTH, exp2_negative, fma, load, splat, store
from torchsmc.latent import Chain
from torchsmc.model import Theta

_BLOCK = 64  # rows that go through each stage together, so that no stage waits on the last


@kernel
def _draw_globals(
    totals: np.ndarray, alpha: float, beta: float, state: np.ndarray, table: np.ndarray
) -> None:
    """Equations 15 and 16. `totals` and `table` are `[components, cells]`."""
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


@kernel
def _take_logs(table: np.ndarray, logs: np.ndarray) -> None:
    """Bits below each cell's likeliest component, so that float32 sums stay small."""
    num_components, num_cells = table.shape
    for cell in range(num_cells):
        largest = 0.0
        for component in range(num_components):
            largest = max(largest, table[component, cell])
        for component in range(num_components):
            logs[cell, component] = math.log2(largest / table[component, cell])


@kernel
def _redraw(
    starts: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    logs: np.ndarray,
    state: np.ndarray,
    labels: np.ndarray,
    totals: np.ndarray,
    begin: int,
    end: int,
) -> None:
    num_components, padded = len(totals), logs.shape[1]
    shares, least = np.empty((_BLOCK, padded), np.float32), np.empty(_BLOCK, np.float32)
    chosen = np.empty(_BLOCK, np.int64)
    for first in range(begin, end, _BLOCK):
        size = min(_BLOCK, end - first)
        for row in range(size):
            for lane in range(0, padded, WIDTH):
                cost = splat(0.0)
                for entry in range(
                    np.uint64(starts[first + row]), np.uint64(starts[first + row + 1])
                ):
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
def _advance(
    starts: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    labels: np.ndarray,
    totals: np.ndarray,
    table: np.ndarray,
    logs: np.ndarray,
    alpha: float,
    beta: float,
    state: np.ndarray,
    num_rows: int,
    row: int,
    rows: int,
    thin: int,
    draws: np.ndarray,
) -> int:
    """Fill `draws`, and return the next row to redraw."""
    for draw in range(len(draws)):
        for _ in range(thin):
            _take_logs(table, logs)
            left = rows
            while left > 0:
                end = min(row + left, num_rows)
                first, stop = row * len(labels) // num_rows, end * len(labels) // num_rows
                _redraw(starts, cells, counts, logs, state, labels, totals, first, stop)
                left, row = left - (end - row), end % num_rows
            _draw_globals(totals, alpha, beta, state, table)
        for component in range(len(table)):
            for cell in range(table.shape[1]):
                draws[draw, component, cell] = table[component, cell]
    return row


@kernel
def _count(
    starts: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
    labels: np.ndarray,
    totals: np.ndarray,
) -> None:
    for row in range(len(labels)):
        for entry in range(starts[row], starts[row + 1]):
            totals[labels[row], cells[entry]] += counts[entry]


class MarkovChain(Chain):
    """Starts from labels drawn evenly, as Ridgeway and Madigan do.

    Rows without a transition tell nothing of the globals, so they are summed out, and a
    batch redraws its share of the others.
    """

    def __init__(
        self,
        batches: Sequence[Tensor],
        num_states: int,
        num_components: int,
        priors: tuple[float, float],
        seed: int,
    ) -> None:
        self._rows = rows = _encode_all(batches, num_states)
        self._num_states, self._priors = num_states, priors
        self.num_rows, labelled = sum(map(len, batches)), len(rows.starts) - 1
        shape = (num_components, num_states**2 + 1)
        self.costs = (
            (25.0 + 4 * num_components) * max(labelled, 1) / self.num_rows,
            3000.0 + 50 * math.prod(shape),
        )
        self._state, self._next_row = random.make_state(seed, 0), 0
        self._labels = np.random.default_rng(seed).integers(0, shape[0], labelled, np.int32)
        self._totals, self._table = np.zeros(shape), np.empty(shape)
        self._logs = np.zeros((shape[1], -(-num_components // WIDTH) * WIDTH), np.float32)
        _count(*rows, self._labels, self._totals)
        _draw_globals(self._totals, *self._priors, self._state, self._table)

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        draws = np.empty((num_draws, *self._table.shape))
        # The globals are independent given the labels, so the last of several draws is all of them.
        self._next_row = _advance(
            *self._rows, self._labels, self._totals, self._table, self._logs, *self._priors,
            self._state, self.num_rows, self._next_row, rows, thin, draws,
        )  # fmt: skip
        tables = torch.from_numpy(draws)
        transitions = tables[..., :-1].unflatten(-1, (self._num_states, self._num_states))
        return {"weights": tables[..., -1].clone(), "transitions": transitions.clone()}

    def state_dict(self) -> dict[str, Any]:
        arrays = {"labels": self._labels, "table": self._table, "random": self._state}
        tensors = {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}
        return {**tensors, "next_row": self._next_row}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        labels = state["labels"].numpy()
        if ((labels < 0) | (labels >= len(self._table))).any():
            raise CheckpointError("the saved chain has labels outside the model's components")
        self._labels[:], self._table[:] = labels, state["table"].numpy()
        self._state[:], self._next_row = state["random"].numpy(), state["next_row"] % self.num_rows
        self._totals[:] = 0
        _count(*self._rows, self._labels, self._totals)


def _encode_all(batches: Sequence[Tensor], num_states: int) -> Cells:
    """Batches of any widths as one set of rows."""
    parts = [encode(chunk, num_states) for batch in batches for chunk in chunks(batch)]
    lengths = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
    cells, counts = (np.concatenate([part[field] for part in parts]) for field in (1, 2))
    return Cells(lengths.cumsum(), cells, counts)
