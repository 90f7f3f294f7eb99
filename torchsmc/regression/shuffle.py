"""Shuffling more rows than memory holds, in two passes over a scratch file."""

import io
from collections.abc import Iterable, Iterator

import numpy as np

from torchsmc.runtime.ranks import Ranks

# 16 MB a block. Larger ones seek less and take more memory. The order of the rows follows from
# this size, so changing it would lock out saved checkpoints.
BLOCK_CELLS = 2**21
# Rows leave a block in slices, so that the work on them stays in the cache.
SLICE_ROWS = 4096
#: Where the rows wait between the passes: on disk, or for a frame in memory.
Spill = io.BufferedRandom | io.BytesIO


def even_blocks(chunks: Iterable[np.ndarray], width: int) -> Iterator[np.ndarray]:
    """Regroup `[width, rows]` chunks, so that nothing later depends on how files were cut.

    Each block overwrites the one before.
    """
    size = block_rows(width)
    block, filled = np.empty((width, size)), 0
    for chunk in chunks:
        while taken := min(size - filled, chunk.shape[1]):
            block[:, filled : filled + taken] = chunk[:, :taken]
            chunk, filled = chunk[:, taken:], filled + taken
            if filled == size:
                yield block
                filled = 0
    if filled:
        yield block[:, :filled]


def pooled(first: np.ndarray, num_rows: int, size: int, ranks: Ranks) -> np.ndarray:
    """Up to `size` rows of the whole table, shuffled, from the `first` of a rank's `num_rows`."""
    if ranks.size == 1:
        return first[:size]
    total = sum(ranks.gather(num_rows))
    rows = np.concatenate(ranks.gather(first[: -(-size * num_rows // total)]))
    return np.random.default_rng(0).permutation(rows)[:size]


def block_rows(width: int) -> int:
    return max(1024, BLOCK_CELLS // width)


class Shuffle:
    """Each block is permuted as it is added. Each block that comes out takes an equal share of
    every one of them and is permuted again, so it is a stratified sample of the whole table.
    """

    def __init__(self, file: Spill, width: int, seed: int) -> None:
        self._file, self._rng = file, np.random.default_rng(seed)
        self._rows = np.empty((block_rows(width), width))
        self._sizes: list[int] = []
        self._dtypes: list[np.dtype] = []

    @property
    def num_rows(self) -> int:
        return sum(self._sizes)

    def add(self, block: np.ndarray) -> None:
        """Take a block from `even_blocks`."""
        block = _narrowed(block)
        rows = self._scratch(block.shape[1], block.dtype)
        rows[:] = block.T
        self._file.writelines(part.data for part in self._permuted(rows))
        self._sizes.append(len(rows))
        self._dtypes.append(rows.dtype)

    def __iter__(self) -> Iterator[np.ndarray]:
        """All the rows, as `[rows, width]` slices."""
        sizes, count = np.array(self._sizes), len(self._sizes)
        if not count:
            return
        width = self._rows.shape[1]
        strides = width * np.array([dtype.itemsize for dtype in self._dtypes])
        offsets = np.cumsum(sizes * strides) - sizes * strides
        rows = np.empty((self.num_rows // count + count, width), np.result_type(*set(self._dtypes)))
        for part in range(count):
            starts, filled = sizes * part // count, 0
            places, lengths = offsets + starts * strides, sizes * (part + 1) // count - starts
            runs = zip(places.tolist(), lengths.tolist(), self._dtypes, strict=True)
            for place, length, dtype in runs:
                if length:
                    self._read(place, dtype, rows[filled : filled + length])
                    filled += length
            yield from (each.astype(float, copy=False) for each in self._permuted(rows[:filled]))

    def _read(self, place: int, dtype: np.dtype, rows: np.ndarray) -> None:
        stored = rows if dtype == rows.dtype else self._scratch(len(rows), dtype)
        self._file.seek(place)
        self._file.readinto(stored.data)
        if stored is not rows:
            rows[:] = stored

    def _scratch(self, length: int, dtype: np.dtype) -> np.ndarray:
        return np.ndarray((length, self._rows.shape[1]), dtype, self._rows)

    def _permuted(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        order = self._rng.permutation(len(rows))
        for start in range(0, len(rows), SLICE_ROWS):
            yield rows.take(order[start : start + SLICE_ROWS], 0)


def _narrowed(block: np.ndarray) -> np.ndarray:
    """In float32 if that loses nothing, as with codes, counts and columns that were float32.

    The scratch file takes much of a long table's time, and ranks on one machine share its disk.
    """
    with np.errstate(over="ignore"):
        # Most blocks that would lose something show it at once.
        for part in (block[:, :SLICE_ROWS], block):
            if not ((narrow := part.astype(np.float32)) == part).all():
                return block
    return narrow
