"""Gibbs sweeps of a cloud over streamed rows, with statistics kept for each block of them."""

import math
import time
from collections.abc import Iterable, Iterator
from itertools import chain, groupby
from typing import cast

import torch
from torch import Generator, Tensor

from torchsmc.core.latent import LatentModel, checked_globals, sample_statistics
from torchsmc.core.model import Theta, count_particles
from torchsmc.core.protocols import Statistics
from torchsmc.data.batch import Batch, count_rows, take
from torchsmc.data.checksum import MODULUS, checksum
from torchsmc.density.target import Target, terms_of
from torchsmc.rejuvenators.batch_search import Costs


class BlockScan:
    """The particles' globals, and `[blocks, particles, statistics]` in place of their latents.

    A block's new statistics replace its old ones, so each update is a Gibbs step on the joint
    posterior of the globals and all latents.
    """

    def __init__(
        self,
        theta: Theta,
        target: Target,
        generator: Generator,
        num_blocks: int,
        max_bytes: int,
        timed: bool = False,
    ) -> None:
        self.theta, self._target, self._model = theta, target, cast(LatentModel, target.model)
        self._generator, self._local = generator, target.local_generator(generator)
        self._count, self._ranks = count_particles(theta), terms_of(target).context.ranks
        self._pending: Iterator[Batch] | None = None
        self._shapes = self._find_shapes()
        size = sum(map(math.prod, self._shapes.values()))
        self.max_blocks = max(1, max_bytes // (8 * self._count * size))
        self.num_blocks = min(num_blocks, self.max_blocks)
        self._table = torch.zeros(
            self.num_blocks, self._count, size, dtype=torch.float64, device=self._model.device
        )
        self._checksums: list[int | None] = [None] * self.num_blocks
        self._timed, self._seconds, self._work = timed, [0.0, 0.0], [0, 0]

    def sweep(self, global_draws: int = 1) -> Theta:
        """Redraw every block. The first sweep has no old statistics, so it is a full scan."""
        table, last = self._table, self.num_blocks - 1
        # Sums of the new blocks so far and of the old ones to come: nothing is subtracted, so
        # no rounding is left behind in an emptied component.
        for index in reversed(range(last)):
            table[index] += table[index + 1]
        done, known = torch.zeros_like(table[0]), True
        for index, pieces in enumerate(self._blocks()):
            start = self._clock()
            same_rows = self._redraw(index, pieces)
            done += table[index]
            middle = self._clock()
            # Old statistics stand for the rows to come only while the rows keep their order.
            known = known and index < last and not self._ranks.count(not same_rows)
            if known or index == last:
                self._draw_globals(done + table[index + 1] if known else done, global_draws)
            self._seconds[0] += middle - start
            self._seconds[1] += self._clock() - middle
        self._work[0] += self._target.num_rows
        return self.theta

    def measured_costs(self) -> Costs:
        """Seconds so far for each row and each global draw, alike on all ranks."""
        seconds = self._target.sum_over_ranks(self._table.new_tensor(self._seconds)).tolist()
        return Costs(*(s / max(work, 1) for s, work in zip(seconds, self._work, strict=True)))

    def _find_shapes(self) -> dict[str, tuple[int, ...]]:
        """The statistics' shapes, which a rank without rows learns from the others."""
        batches = filter(count_rows, self._target.sweep(self._count))
        first, shapes = next(batches, None), {}
        self._pending = chain(() if first is None else [first], batches)
        if first is not None:
            one = {name: value[:1] for name, value in self.theta.items()}
            found = sample_statistics(self._model, one, take(first, slice(1)), self._local)
            shapes = {name: tuple(value.shape[1:]) for name, value in found.items()}
        return max(self._ranks.gather(shapes), key=len)

    def _blocks(self) -> Iterator[Iterable[Batch]]:
        batches, self._pending = self._pending or self._target.sweep(self._count), None
        size = max(1, -(-self._target.num_rows // (self.num_blocks * self._ranks.size)))
        filled = 0
        for _, run in groupby(_numbered(batches, size, self.num_blocks), lambda item: item[0]):
            filled += 1
            yield (piece for _, piece in run)
        yield from [()] * (self.num_blocks - filled)

    def _redraw(self, index: int, pieces: Iterable[Batch]) -> bool:
        """Returns whether the block holds the rows that it held in the last sweep."""
        total, digest = self._table[index].zero_(), 0
        for piece in pieces:
            found = sample_statistics(self._model, self.theta, piece, self._local)
            total += torch.cat([found[name].reshape(self._count, -1) for name in self._shapes], 1)
            if self.num_blocks > 1:
                digest = (digest + checksum(piece)) % MODULUS
        before, self._checksums[index] = self._checksums[index], digest
        return before == digest

    def _draw_globals(self, flat: Tensor, repeats: int) -> None:
        parts = self._target.sum_over_ranks(flat).split([*map(math.prod, self._shapes.values())], 1)
        statistics: Statistics = {
            name: part.reshape(self._count, *shape).contiguous()
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
        for _ in range(repeats):
            self.theta = checked_globals(self._model, statistics, self.theta, self._generator)
        self._work[1] += repeats

    def _clock(self) -> float:
        if self._timed and self._table.is_cuda:
            torch.cuda.synchronize(self._table.device)
        return time.perf_counter()


def _numbered(batches: Iterable[Batch], size: int, num_blocks: int) -> Iterator[tuple[int, Batch]]:
    """Pieces of the batches with the number of their block. The last block takes what is left."""
    seen = 0
    for batch in batches:
        start, rows = 0, count_rows(batch)
        while start < rows:
            index = min(seen // size, num_blocks - 1)
            stop = rows if index == num_blocks - 1 else min(rows, start + size - seen % size)
            yield index, take(batch, slice(start, stop))
            seen, start = seen + stop - start, stop
