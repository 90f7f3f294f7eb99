"""A checksum of rows that ignores order, batching and dtype. It is part of the file format."""

import numpy as np
import torch

from torchsmc.data.batch import Batch, count_rows, leaves
from torchsmc.kernels.checksum import hash_rows

MODULUS = 2**64


def checksum(batch: Batch) -> int:
    hashes = np.zeros(count_rows(batch), np.uint64)
    if not len(hashes):
        return 0
    column = 0
    for leaf in leaves(batch):
        # As float32, so that the same rows in another dtype are still the same rows.
        flat = leaf.float().cpu().reshape(-1).contiguous()
        words = flat.as_strided(flat.shape, (1,)).view(torch.int32).numpy().view(np.uint32)
        hash_rows(hashes, words.reshape(len(hashes), -1), column)
        column += len(words) // len(hashes)
    return int(hashes.sum())
