"""A hash of each row. It is part of the file format."""

import numpy as np

from torchsmc.kernels.compiler import interpreted_first
from torchsmc.kernels.random import scramble


@interpreted_first(lambda hashes, words, _: words.size + 4 * sum(words.shape))
def hash_rows(hashes: np.ndarray, words: np.ndarray, first_column: int) -> None:
    keys = np.empty(words.shape[1], np.uint64)
    for column in range(len(keys)):
        keys[column] = scramble(np.uint64(first_column + column + 1)) | np.uint64(1)
    for row in range(len(hashes)):
        total = hashes[row]
        for column in range(len(keys)):
            total += keys[column] * np.uint64(words[row, column])
        hashes[row] = scramble(total + np.uint64(1))


@interpreted_first(lambda hashes, starts, columns, *_: 4 * (len(hashes) + len(columns)))
def hash_sparse_rows(
    hashes: np.ndarray, starts: np.ndarray, columns: np.ndarray, words: np.ndarray, first: int
) -> None:
    """The same for CSR rows, since a zero adds nothing."""
    for row in range(len(hashes)):
        total = hashes[row]
        for entry in range(starts[row], starts[row + 1]):
            key = scramble(np.uint64(first + columns[entry] + 1)) | np.uint64(1)
            total += key * np.uint64(words[entry])
        hashes[row] = scramble(total + np.uint64(1))
