"""A checksum of rows that ignores order, batching and dtype. It is part of the file format."""

import numpy as np
import torch

from torchsmc.data.batch import Batch, count_rows, leaves
from torchsmc.kernels.runtime import kernel

MODULUS = 2**64


@kernel(inline="always")
def _scramble(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@kernel
def _absorb(hashes: np.ndarray, words: np.ndarray, first_column: int) -> None:
    keys = np.empty(words.shape[1], np.uint64)
    for column in range(len(keys)):
        keys[column] = _scramble(np.uint64(first_column + column + 1)) | np.uint64(1)
    for row in range(len(hashes)):
        total = hashes[row]
        for column in range(len(keys)):
            total += keys[column] * np.uint64(words[row, column])
        hashes[row] = _scramble(total + np.uint64(1))


def checksum(batch: Batch) -> int:
    hashes = np.zeros(count_rows(batch), np.uint64)
    if not len(hashes):
        return 0
    column = 0
    for leaf in leaves(batch):
        # As float32, so that the same rows in another dtype are still the same rows.
        flat = leaf.float().cpu().reshape(-1).contiguous()
        words = flat.as_strided(flat.shape, (1,)).view(torch.int32).numpy().view(np.uint32)
        _absorb(hashes, words.reshape(len(hashes), -1), column)
        column += len(words) // len(hashes)
    return int(hashes.sum())
