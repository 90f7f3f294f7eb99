"""A checksum of rows that ignores order, batching, dtype and layout. Saved files hold it."""

import numpy as np
import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_rows, leaves
from torchsmc.data.sparse import is_sparse, parts
from torchsmc.kernels.checksum import hash_rows, hash_sparse_rows

MODULUS = 2**64


def checksum(batch: Batch) -> int:
    return int(row_hashes(batch).sum())


def row_hashes(batch: Batch) -> np.ndarray:
    hashes = np.zeros(count_rows(batch), np.uint64)
    if not len(hashes):
        return hashes
    column = 0
    for leaf in leaves(batch):
        if is_sparse(leaf):
            starts, columns, values = parts(leaf.cpu())
            hash_sparse_rows(hashes, starts.numpy(), columns.numpy(), _words(values), column)
        else:
            hash_rows(hashes, _words(leaf).reshape(len(hashes), -1), column)
        column += leaf.shape[1:].numel()
    return hashes


def _words(values: Tensor) -> np.ndarray:
    # As float32, so that the same rows in another dtype are still the same rows.
    flat = values.float().cpu().reshape(-1).contiguous()
    return flat.as_strided(flat.shape, (1,)).view(torch.int32).numpy().view(np.uint32)
