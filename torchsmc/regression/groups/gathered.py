"""A table's rows, gathered into whole groups in a shuffled order, in bounded memory."""

import io
import tempfile
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch

from torchsmc.data.batch import Batch
from torchsmc.data.store import RowStore
from torchsmc.models import MarginalRegression
from torchsmc.regression.dataset import TableDataset, stored_of
from torchsmc.regression.design import design_of

# Stored numbers that are sorted at once: 32 MB. More seek less. The order does not depend on it.
_BLOCK_CELLS = 2**23


class GatheredGroups(RowStore):
    """Each of its rows is a group. Those of files lie in a scratch file until `close`."""

    def __init__(self, table: TableDataset, model: MarginalRegression) -> None:
        self._table, self._design, self._model = table, design_of(table), model
        self._width = self._design.stored_width
        self._step = max(1, _BLOCK_CELLS // self._width)
        counts = np.zeros(self._design.groupings[0].num_levels, np.int64)
        for stored in self._blocks():
            counts += np.bincount(self._levels_of(stored), minlength=len(counts))
        #: Those that have rows, in the order of reading.
        self.levels = _shuffled(counts)
        #: Where each group's rows start, and the last one's end.
        self.starts = np.append(0, counts[self.levels].cumsum())
        self._places = np.zeros(len(counts), np.int64)
        self._places[self.levels] = np.arange(len(self.levels))
        self._file = _scratch_file(table)
        try:
            self._sort()
        except BaseException:
            self.close()
            raise
        super().__init__(len(self.levels), 1024, shuffle=False, seed=0)

    def read(self, rows: slice | np.ndarray) -> Batch:
        places = np.arange(*rows.indices(self.num_rows)) if isinstance(rows, slice) else rows
        runs = np.split(places, np.flatnonzero(np.diff(places) != 1) + 1)
        stored = np.concatenate([self._load(run[0], run[-1] + 1) for run in runs])
        # Numbered as they were asked for, the groups stay in that order.
        sizes = torch.from_numpy(self.starts[places + 1] - self.starts[places])
        numbered = {**self._design.batch(stored), "groups": torch.repeat_interleave(sizes)}
        return {**self._model.by_group(numbered), "level": torch.from_numpy(self.levels[places])}

    def close(self) -> None:
        self._file.close()

    def _sort(self) -> None:
        """Deal the rows out to stretches of whole groups that fit in memory, and sort each."""
        firsts = np.flatnonzero(np.diff(self.starts[:-1] // self._step, prepend=-1))
        bounds, ends = np.append(firsts, len(self.levels)), self.starts[firsts]
        for block in self._blocks():
            stored, places = self._in_order(block)
            for k, (start, stop) in enumerate(pairwise(places.searchsorted(bounds))):
                self._store(ends[k], stored[start:stop])
                ends[k] += stop - start
        for first, last in pairwise(bounds if self._table.num_rows > self._step else ()):
            self._store(self.starts[first], self._in_order(self._load(first, last))[0])

    def _blocks(self) -> Iterator[np.ndarray]:
        for start in range(0, self._table.num_rows, self._step):
            yield stored_of(self._table, slice(start, start + self._step))

    def _levels_of(self, stored: np.ndarray) -> np.ndarray:
        return self._design.groupings.decode(stored)[0]

    def _in_order(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        places = self._places[self._levels_of(stored)]
        order = places.argsort(kind="stable")
        return stored.take(order, 0), places[order]

    def _store(self, row: int, stored: np.ndarray) -> None:
        self._file.seek(int(row) * self._width * stored.itemsize)
        self._file.write(stored.ravel().data)

    def _load(self, first: int, last: int) -> np.ndarray:
        stored = np.empty((self.starts[last] - self.starts[first], self._width), self._design.dtype)
        self._file.seek(int(self.starts[first]) * stored.strides[0])
        self._file.readinto(stored.data)
        return stored


def _shuffled(counts: np.ndarray) -> np.ndarray:
    """The levels with rows. The first is of about the mean size, as readers size blocks by it."""
    levels = np.random.default_rng(0).permutation(np.flatnonzero(counts))
    sizes = counts[levels]
    typical = np.where(sizes >= sizes.mean(), sizes, sizes.max() + 1).argmin()
    levels[[0, typical]] = levels[[typical, 0]]
    return levels


def _scratch_file(table: TableDataset) -> io.BufferedRandom | io.BytesIO:
    if table.folder is None:
        return io.BytesIO()
    try:
        return tempfile.TemporaryFile(dir=table.folder)
    except OSError:  # a cache that may only be read
        return tempfile.TemporaryFile()
