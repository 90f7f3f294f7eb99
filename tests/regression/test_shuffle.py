"""The scratch file between a conversion's two passes."""

import io

import numpy as np
import pytest

from torchsmc.regression import shuffle

NUM_ROWS = 3500


def shuffled(columns):
    mixer = shuffle.Shuffle(file := io.BytesIO(), len(columns), seed=0)
    for block in shuffle.even_blocks([columns], len(columns)):
        mixer.add(block)
    return np.concatenate(list(mixer)), len(file.getvalue())


@pytest.mark.parametrize("odd", [0.5, 0.1, 2.0**24 + 1, 1e300, 1e-300])
def test_blocks_are_narrowed_only_if_no_cell_changes(monkeypatch, odd):
    monkeypatch.setattr(shuffle, "BLOCK_CELLS", 2048)
    monkeypatch.setattr(shuffle, "SLICE_ROWS", 100)
    columns = np.stack([np.arange(NUM_ROWS), np.ones(NUM_ROWS)])
    columns[1, 2000] = odd
    (rows, size), (wide, wide_size) = shuffled(columns), shuffled(columns + 0.1)
    order = wide[:, 0].astype(int)
    assert sorted(order) == list(range(NUM_ROWS)) != list(order)
    assert rows.dtype == float and np.array_equal(rows, columns.T[order])
    assert (size, wide_size) == (8 * (NUM_ROWS + 1024 * (odd != 0.5)), 16 * NUM_ROWS)
