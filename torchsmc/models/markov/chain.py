"""The Markov mixture's compiled chain."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.core.protocols import Chain, ChainState
from torchsmc.errors import CheckpointError
from torchsmc.kernels import random
from torchsmc.kernels.markov import TransitionCells, chunks, encode
from torchsmc.kernels.markov_chain import Tables, advance_chain, count_labels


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
        self._num_states, self._next_row = num_states, 0
        self.num_rows, labelled = sum(map(len, batches)), len(rows.starts) - 1
        shape = (num_components, num_states**2 + 1)
        self.costs = (
            (25.0 + 4 * num_components) * max(labelled, 1) / self.num_rows,
            3000.0 + 50 * math.prod(shape),
        )
        labels = np.random.default_rng(seed).integers(0, shape[0], labelled, np.int32)
        state = random.make_state(seed, 0)
        self._tables = Tables(labels, np.empty(shape), np.ones(shape), state, priors)
        count_labels(self._rows, self._tables)
        self.advance(1, rows=0)  # draws the globals

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        draws = np.empty((num_draws, *self._tables.table.shape))
        # The globals are independent given the labels, so the last of several draws is all of them.
        plan = (self.num_rows, self._next_row, rows, thin)
        self._next_row = advance_chain(self._rows, self._tables, *plan, draws)
        tables = torch.from_numpy(draws)
        transitions = tables[..., :-1].unflatten(-1, (self._num_states, self._num_states))
        return {"weights": tables[..., -1].clone(), "transitions": transitions.clone()}

    def state(self) -> ChainState:
        labels, _, table, state, _ = self._tables
        return {"labels": labels, "table": table, "random": state, "next_row": self._next_row}

    def restore(self, state: ChainState) -> None:
        own = self._tables
        if ((state["labels"] < 0) | (state["labels"] >= len(own.table))).any():
            raise CheckpointError(
                "the saved chain has labels outside the model's components", kind="damaged"
            )
        own.labels[:], own.table[:], own.state[:] = state["labels"], state["table"], state["random"]
        self._next_row = state["next_row"] % self.num_rows
        count_labels(self._rows, self._tables)


def _encode_all(batches: Sequence[Tensor], num_states: int) -> TransitionCells:
    """Batches of any widths as one set of rows."""
    parts = [encode(chunk, num_states) for batch in batches for chunk in chunks(batch)]
    lengths = np.concatenate([[0], *(np.diff(part.starts) for part in parts)])
    cells, counts = (np.concatenate([part[field] for part in parts]) for field in (1, 2))
    return TransitionCells(lengths.cumsum(), cells, counts)
