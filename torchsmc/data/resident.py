"""Rows that stay on a GPU once they are there, so that a second pass sends nothing."""

from collections.abc import Iterable, Iterator

import torch

from torchsmc.data.batch import Batch, count_bytes, count_rows, merge, split, take, to_device
from torchsmc.runtime import memory

# Of the device's memory. Joining the batches takes as much again for a moment. A judgement.
_SHARE = 0.25


class ResidentRows:
    """The first rows that a stream absorbs. Once they outgrow their room, none are kept."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._batches = device, list[Batch]()
        self._room = _SHARE * memory.total_bytes(device)
        self._num_rows = self._num_bytes = 0
        #: So many of the first are in no known order.
        self._num_unordered = 0

    def sent(self, batch: Batch, start: int) -> Batch:
        """The batch on the device. It has the rows from `start` on, in the order of absorption."""
        count = count_rows(batch)
        if not self._num_unordered <= start <= self._num_rows:
            return to_device(batch, self._device)
        known = list(self._between(start, start + count))
        if (num_known := min(self._num_rows - start, count)) < count:
            known.append(self._added(take(batch, slice(num_known, None)) if known else batch))
        return known[0] if len(known) == 1 else merge(known)[0]

    def holds(self, num_rows: int) -> bool:
        return max(self._num_unordered, 1) <= num_rows <= self._num_rows

    def first(self, num_rows: int, block_rows: int) -> Iterator[Batch]:
        self._batches = merge(self._batches)
        for batch in self._between(0, num_rows):
            yield from split(batch, block_rows)

    def replaced_by(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Sends all the absorbed rows, in any order, as after a checkpoint."""
        own = ResidentRows(self._device)
        own._room = self._room
        yield from map(own._added, batches)
        vars(self).update(vars(own), _num_unordered=own._num_rows)

    def _added(self, batch: Batch) -> Batch:
        batch = to_device(batch, self._device)
        self._num_bytes += count_bytes(batch)
        if self._num_bytes < self._room:
            self._batches.append(batch)
            self._num_rows += count_rows(batch)
        else:
            self._batches, self._num_rows, self._room = [], 0, 0.0
        return batch

    def _between(self, start: int, stop: int) -> Iterator[Batch]:
        if start >= self._num_rows:
            return
        for batch in self._batches:
            count = count_rows(batch)
            if start < count and stop > 0:
                yield take(batch, slice(max(start, 0), stop))
            start, stop = start - count, stop - count
