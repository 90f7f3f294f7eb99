import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.support import raises
from torchsmc.data import NpyDataset, npy, store
from torchsmc.errors import DataError


@pytest.fixture
def paths(tmp_path):
    rows = np.arange(1003)
    np.save(tmp_path / "x.npy", np.stack([rows, -rows], 1).astype(np.float32))
    np.save(tmp_path / "y.npy", rows)
    return tmp_path / "x.npy", tmp_path / "y.npy"


def test_batches_follow_the_file(paths):
    dataset = NpyDataset(paths[1], batch_size=400)
    assert [len(batch) for batch in dataset] == [400, 400, 203]
    assert len(dataset) == 3
    assert torch.cat(list(dataset)).tolist() == list(range(1003))


def test_shuffle_moves_whole_blocks_and_keeps_files_aligned(paths, monkeypatch):
    monkeypatch.setattr(store, "NUM_BLOCKS", 100)

    def order(seed):
        batches = NpyDataset(*paths, batch_size=64, shuffle=True, seed=seed)
        x, y = map(torch.cat, zip(*batches, strict=True))
        assert torch.equal(x[:, 0].long(), y)
        return y

    rows = order(0)
    assert sorted(rows.tolist()) == list(range(1003))
    assert (rows[:1000].view(100, 10).diff() == 1).all()
    assert torch.equal(rows, order(0))
    assert not torch.equal(rows, order(1))


@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*use of fork")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_yield_each_row_once(paths, start):
    dataset = NpyDataset(*paths, batch_size=100, shuffle=True)
    loader = DataLoader(dataset, batch_size=None, num_workers=2, multiprocessing_context=start)
    assert sorted(torch.cat([y for _, y in loader]).tolist()) == list(range(1003))


def test_pickles_without_the_rows(paths):
    assert len(pickle.dumps(NpyDataset(*paths))) < 2000


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["<f4", ">f8", "u2", "?"])
def test_scattered_reads_in_any_layout(tmp_path, monkeypatch, order, dtype):
    monkeypatch.setattr(npy, "RESIDENT_BYTES", 64)
    monkeypatch.setattr(npy, "HUGE_PAGE", 16)
    rng = np.random.default_rng(0)
    array = np.array(rng.integers(0, 5, (200, 3, 2)), dtype, order=order)
    np.save(tmp_path / "a.npy", array)
    dataset = NpyDataset(tmp_path / "a.npy")
    rows = (rng.permutation(50)[:, None] * 4 + np.arange(4)).ravel()
    for picked in (rows, rows[:0], slice(5, 90), slice(190, 400)):
        assert dataset.read(picked).tolist() == array[picked].tolist()
    with pytest.raises(IndexError):
        dataset.read(np.array([200]))


def test_bad_files_are_named(paths, tmp_path):
    np.save(tmp_path / "short.npy", np.zeros(5))
    np.save(tmp_path / "words.npy", np.array(["a"]))
    (tmp_path / "cut.npy").write_bytes(paths[0].read_bytes()[:500])
    (tmp_path / "text.npy").write_text("1,2,3\n4,5,6\n")
    for name in ("short", "words", "cut", "text"):
        with pytest.raises(DataError, match=rf"{name}\.npy"):
            NpyDataset(paths[0], tmp_path / f"{name}.npy")


def test_a_file_rewritten_between_reads_is_refused(paths):
    dataset = NpyDataset(*paths)
    np.save(paths[1], np.zeros(7))
    with raises(DataError, "file-changed"):
        dataset[0]
