"""Rows in .npy files, mapped into memory only while they are read."""

import math
import mmap
import os
from itertools import pairwise
from pathlib import Path

import numpy as np

from torchsmc.data.batch import Batch, as_tensor
from torchsmc.data.store import RowStore
from torchsmc.errors import ArgumentError, DataError
from torchsmc.runtime.storage import PathLike

# Touching one row can make a whole huge page resident. A map is dropped after this many bytes.
# Fewer cost more calls to mmap. The number is a judgement.
RESIDENT_BYTES = 2**27
HUGE_PAGE = 2**21


class NpyDataset(RowStore):
    """Whole batches from .npy files that may be larger than memory.

    Give it to `fit` as it is, or to `DataLoader(dataset, batch_size=None, num_workers=...)`.

    Args:
        paths: Arrays with the same rows on axis 0. One gives tensors, several give tuples.
        batch_size: Rows in each item.
        shuffle: Yield blocks of neighbouring rows in a random order, the same on every pass.
        seed: Fixes that order.

    Example:
        >>> import numpy as np
        >>> from torchsmc.data import NpyDataset
        >>> np.save("x.npy", np.zeros((10, 3), np.float32))
        >>> np.save("y.npy", np.arange(10))
        >>> rows = NpyDataset("x.npy", "y.npy", batch_size=4)
        >>> rows.num_rows, [y.tolist() for x, y in rows]
        (10, [[0, 1, 2, 3], [4, 5, 6, 7], [8, 9]])
    """

    def __init__(
        self,
        *paths: PathLike,
        batch_size: int = 65_536,
        shuffle: bool = False,
        seed: int | None = None,
    ) -> None:
        if not paths:
            raise ArgumentError(
                "NpyDataset needs at least one path", kind="no-files", parameter="paths"
            )
        self._files = [NpyFile(path) for path in paths]
        if len({file.shape[0] for file in self._files}) > 1:
            counts = ", ".join(f"{file.path} has {file.shape[0]:,}" for file in self._files)
            raise DataError(
                f"the files need the same number of rows, but {counts}", kind="unequal-rows"
            )
        super().__init__(self._files[0].shape[0], batch_size, shuffle, seed)

    def read(self, rows: slice | np.ndarray) -> Batch:
        parts = tuple(as_tensor(file.read(rows)) for file in self._files)
        return parts[0] if len(parts) == 1 else parts


class NpyFile:
    """One array on disk. It holds no handle, so it can be pickled and shared by forks."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).absolute()
        try:
            array = np.lib.format.open_memmap(self.path, mode="r")
        except (ValueError, EOFError) as error:
            raise DataError(
                f"{self.path} is not a whole .npy file of numbers: {error}", kind="damaged-file"
            ) from None
        if array.dtype.kind not in "biuf" or array.ndim == 0:
            raise DataError(
                f"{self.path} must hold numbers with rows on axis 0, "
                f"not {array.dtype} of shape {array.shape}",
                kind="not-numbers",
            )
        self.shape, self.dtype = array.shape, array.dtype
        self._offset, self._strides = array.offset, array.strides
        self._by_rows, self._bytes = array.flags.c_contiguous, array.nbytes
        self._identity = _identify(self.path.stat())

    def read(self, rows: slice | np.ndarray) -> np.ndarray:
        """A copy of the given rows."""
        if isinstance(rows, slice):
            return np.array(self._map()[rows], order="C")
        if len(rows) and not 0 <= rows.min() <= rows.max() < self.shape[0]:
            raise IndexError(f"{self.path} has rows 0 to {self.shape[0] - 1:,}")
        result = np.empty((len(rows), *self.shape[1:]), self.dtype)
        for start, stop in pairwise([0, *self._cuts(rows), len(rows)]):
            if self._by_rows:
                # The default mode would buffer the output to check the rows once more.
                self._map().take(rows[start:stop], 0, result[start:stop], mode="clip")
            else:
                result[start:stop] = self._map()[rows[start:stop]]
        return result

    def _cuts(self, rows: np.ndarray) -> list[int]:
        """Where a scattered read starts a new map."""
        if self._bytes <= RESIDENT_BYTES:
            return []
        pages_per_run = 1 if self._by_rows else math.prod(self.shape[1:])
        runs = max(1, RESIDENT_BYTES // (HUGE_PAGE * pages_per_run))
        return (np.flatnonzero(np.diff(rows) != 1)[runs - 1 :: runs] + 1).tolist()

    def _map(self) -> np.ndarray:
        """The whole array. It is unmapped when the last view of it goes."""
        with self.path.open("rb", buffering=0) as file:
            if _identify(os.fstat(file.fileno())) != self._identity:
                raise DataError(f"{self.path} has changed since it was opened", kind="file-changed")
            mapped = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        return np.ndarray(self.shape, self.dtype, mapped, self._offset, self._strides)


def _identify(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, status.st_mtime_ns
