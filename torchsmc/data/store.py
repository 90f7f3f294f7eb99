"""The base of datasets that can hand over any rows at once."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from torch.utils.data import Dataset

from torchsmc.data.batch import Batch
from torchsmc.errors import ArgumentError
from torchsmc.runtime.rng import fresh_seed

# A shuffle permutes about this many blocks: enough to mix a sorted file, few enough to seek.
# A judgement. Saved cursors hold the length of a block, so it may change.
NUM_BLOCKS = 2**17


class RowStore(Dataset[Batch], ABC):
    """Rows with random access. Samplers read these directly, even from inside a `DataLoader`.

    Item `i` is a batch that depends only on `i` and the seed, so workers cannot repeat a row.
    """

    def __init__(self, num_rows: int, batch_size: int, shuffle: bool, seed: int | None) -> None:
        if batch_size < 1:
            raise ArgumentError(
                f"batch_size must be at least 1, got {batch_size}",
                kind="out-of-range",
                parameter="batch_size",
            )
        if seed is not None and seed < 0:
            raise ArgumentError(
                f"seed must not be negative, got {seed}", kind="out-of-range", parameter="seed"
            )
        self.num_rows = num_rows
        #: Neighbouring rows that a shuffle keeps together, so that reads from disk stay long.
        self.run_length = max(1, num_rows // NUM_BLOCKS)
        self.batch_size, self.shuffle = batch_size, shuffle
        self.seed = fresh_seed() if seed is None else seed

    @abstractmethod
    def read(self, rows: slice | np.ndarray) -> Batch:
        """The given rows, in the given order, as tensors."""

    def __len__(self) -> int:
        """The number of batches. `num_rows` counts the rows."""
        return -(-self.num_rows // self.batch_size)

    def __getitem__(self, index: int) -> Batch:
        start = range(0, self.num_rows, self.batch_size)[index]
        stop = min(start + self.batch_size, self.num_rows)
        if not self.shuffle:
            return self.read(slice(start, stop))
        block, offset = np.divmod(np.arange(start, stop), self.run_length)
        return self.read(self._block_order[block] * self.run_length + offset)

    def __iter__(self) -> Iterator[Batch]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def _block_order(self) -> np.ndarray:
        # The short block at the end of the file stays last, so that all others line up.
        whole = self.num_rows // self.run_length
        return np.append(np.random.default_rng(self.seed).permutation(whole), whole)
