"""Sums of a model's log-likelihood over rows, counted, and added up over ranks."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import repeat

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, leaves, merge, take
from torchsmc.data.ledger import Ledger
from torchsmc.density.derivatives import likelihood_gradient
from torchsmc.runtime import heartbeat
from torchsmc.runtime.ranks import Ranks

AUTOGRAD_COST = 3


def unit_weights(batch: Batch) -> Tensor:
    return torch.ones(count_rows(batch), dtype=torch.float64, device=leaves(batch)[0].device)


@dataclass(frozen=True)
class Context:
    """What every sum over rows needs."""

    space: Space
    ledger: Ledger
    ranks: Ranks


@dataclass(frozen=True)
class Rows:
    """Some rows, as a factor of the posterior. Every read of them goes through `sweep`."""

    context: Context
    #: This rank's share: batches in memory, or a function that reads them again.
    batches: tuple[Batch, ...] | Callable[[], Iterable[Batch]]
    #: Over all ranks.
    num_rows: int
    #: Where they lie in the order of absorption.
    span: tuple[int, int]
    #: For batches in memory: how often each row counts, in float64.
    weights: tuple[Tensor, ...] | None = None

    @staticmethod
    def holding(context: Context, batches: Iterable[Batch], start: int) -> "Rows":
        held = tuple(merge(batches))
        num_rows = context.ranks.count(sum(map(count_rows, held)))
        return Rows(context, held, num_rows, (start, start + num_rows))

    @property
    def held(self) -> tuple[Batch, ...]:
        assert not callable(self.batches)
        return self.batches

    @property
    def gradient_cost(self) -> float:
        """In sweeps without gradients."""
        return AUTOGRAD_COST

    def sweep(self, num_particles: int) -> Iterator[Batch]:
        self.context.ledger.record(self.num_rows, num_particles, self.span)
        return map(heartbeat.passing, self.batches() if callable(self.batches) else self.batches)

    def weighted_sweep(self, num_particles: int) -> Iterator[tuple[Batch, Tensor | None]]:
        return zip(self.sweep(num_particles), self.weights or repeat(None), strict=False)

    def log_prob(self, positions: Tensor) -> Tensor:
        total = positions.new_zeros(len(positions))
        if not self.num_rows:
            return total
        space = self.context.space
        theta = space.constrain(positions)
        for batch, weights in self.weighted_sweep(len(positions)):
            total += evaluation.log_likelihood(space.model, theta, batch, weights)
        return self.context.ranks.sum(total)

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        if not self.num_rows:
            return positions.new_zeros(len(positions)), torch.zeros_like(positions)
        batches = self.sweep(len(positions))
        value, gradient = likelihood_gradient(self.context.space, positions, batches, self.weights)
        both = self.context.ranks.sum(torch.cat([value[:, None], gradient], 1))
        return both[:, 0], both[:, 1:]

    def keep_only(self, positions: Tensor) -> None:
        """A move has left the cloud here, so what was found for other positions is not needed."""

    def as_given(self) -> list[Batch]:
        """As a user knows them, for a message."""
        return list(self.sweep(0))

    def halves(self) -> tuple["Rows", "Rows"]:
        """Rows in memory, cut in two. The first half is empty if no rank holds two rows."""
        assert self.weights is None
        wanted = sum(map(count_rows, self.held)) // 2
        front, back = [], []
        for batch in self.held:
            front.append(take(batch, slice(wanted)))
            back.append(take(batch, slice(wanted, None)))
            wanted = max(0, wanted - count_rows(batch))
        first = Rows.holding(self.context, front, self.span[0])
        return first, Rows.holding(self.context, back, first.span[1])
