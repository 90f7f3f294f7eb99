"""A hash of each row. It is part of the file format."""

import numpy as np

from torchsmc.kernels.compiler import kernel
from torchsmc.kernels.random import scramble


@kernel
def hash_rows(hashes: np.ndarray, words: np.ndarray, first_column: int) -> None:
    keys = np.empty(words.shape[1], np.uint64)
    for column in range(len(keys)):
        keys[column] = scramble(np.uint64(first_column + column + 1)) | np.uint64(1)
    for row in range(len(hashes)):
        total = hashes[row]
        for column in range(len(keys)):
            total += keys[column] * np.uint64(words[row, column])
        hashes[row] = scramble(total + np.uint64(1))
