"""Shuffling more rows than memory holds, in two passes over a scratch file."""

from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np

BLOCK_CELLS = 2**21


def even_blocks(chunks: Iterable[np.ndarray], width: int) -> Iterator[np.ndarray]:
    """Regroup `[width, rows]` chunks, so that nothing later depends on how files were cut.

    Each block overwrites the one before.
    """
    size = max(1024, BLOCK_CELLS // width)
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


class Shuffle:
    """Each block is permuted as it is added. Each block that comes out takes an equal share of
    every one of them and is permuted again, so it is a stratified sample of the whole table.
    """

    def __init__(self, file: IO[bytes], width: int, seed: int) -> None:
        self._file, self._width, self._rng = file, width, np.random.default_rng(seed)
        self._sizes: list[int] = []

    @property
    def num_rows(self) -> int:
        return sum(self._sizes)

    def add(self, block: np.ndarray) -> None:
        """Take a `[width, rows]` block."""
        self._file.write(self._permute(np.ascontiguousarray(block.T)).data)
        self._sizes.append(block.shape[1])

    def __iter__(self) -> Iterator[np.ndarray]:
        """Blocks of `[rows, width]`."""
        sizes, count = np.array(self._sizes), len(self._sizes)
        offsets = np.cumsum(sizes) - sizes
        for part in range(count):
            starts, stops = sizes * part // count, sizes * (part + 1) // count
            block, filled = np.empty(((stops - starts).sum(), self._width)), 0
            for start, rows in zip(
                (offsets + starts).tolist(), (stops - starts).tolist(), strict=True
            ):
                if rows:
                    self._file.seek(start * block.strides[0])
                    self._file.readinto(block[filled : filled + rows].data)  # type: ignore[attr-defined]
                    filled += rows
            yield self._permute(block)

    def _permute(self, rows: np.ndarray) -> np.ndarray:
        return rows.take(self._rng.permutation(len(rows)), 0)
