"""Every form of `data` gives the posterior of the same rows."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils import data as td

from tests.support import KnownNoise, assert_matches, batches, line_rows, make_filter, raises
from torchsmc import DataError
from torchsmc.core.reading import read_in_order
from torchsmc.data import sources
from torchsmc.data.batch import count_rows, merge
from torchsmc.data.checksum import MODULUS, checksum
from torchsmc.data.cursor import Segment, visit
from torchsmc.models import GaussianMixture, LinearRegression

X, Y = line_rows(2500)
TENSORS = td.TensorDataset(X, Y)


class OneByOne(td.Dataset):
    def __len__(self):
        return len(Y)

    def __getitem__(self, row):
        return X[row], Y[row]


class Streamed(td.IterableDataset):
    def __iter__(self):
        worker = td.get_worker_info()
        rows = slice(None) if worker is None else slice(worker.id, None, worker.num_workers)
        return batches((X[rows], Y[rows]), 300)


class OneBuffer:
    def __iter__(self):
        buffers = torch.empty(100, 2), torch.empty(100)
        for x, y in batches((X, Y), 100):
            yield buffers[0].copy_(x), buffers[1].copy_(y)


FORMS = {
    "one reused buffer": OneBuffer,
    "numpy": lambda: (X.double().numpy(), Y.numpy()[::-1].copy()[::-1]),
    "list of columns": lambda: [X, Y],
    "list of batches": lambda: list(batches((X, Y), 70)),
    "dataset": lambda: TENSORS,
    "shuffled loader": lambda: td.DataLoader(TENSORS, batch_size=7, shuffle=True, drop_last=True),
    "subset": lambda: td.DataLoader(td.Subset(TENSORS, range(2499, -1, -1)), batch_size=64),
    "sampler": lambda: td.DataLoader(TENSORS, 64, sampler=td.SubsetRandomSampler(range(2500))),
    "workers": lambda: td.DataLoader(OneByOne(), 64, shuffle=True, num_workers=2),
    "iterable": lambda: td.DataLoader(Streamed(), None, num_workers=2, persistent_workers=True),
    "items are batches": lambda: td.DataLoader(list(batches((X, Y), 99)), None, shuffle=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_data(form):
    model, data = KnownNoise(), FORMS[form]()
    before = torch.get_rng_state()
    posterior = make_filter(model).fit(data)
    assert posterior.exact and posterior.num_rows == 2500
    assert torch.equal(before, torch.get_rng_state())
    assert_matches(posterior, model.answer(X, Y))


def test_dataset_too_large_to_preload(monkeypatch):
    monkeypatch.setattr(sources, "_PRELOAD_BYTES", 0)
    posterior = make_filter(KnownNoise()).fit(FORMS["workers"]())
    assert_matches(posterior, KnownNoise().answer(X, Y))


def test_sampler_with_replacement_is_refused():
    sampler = td.RandomSampler(TENSORS, replacement=True)
    with raises(DataError, "repeated-rows"):
        make_filter(KnownNoise()).fit(td.DataLoader(TENSORS, 64, sampler=sampler))


def test_workers_that_each_read_everything_are_refused():
    class Unsplit(td.IterableDataset):
        def __iter__(self):
            return zip(X, Y, strict=True)

    with raises(DataError, "repeated-rows"):
        make_filter(KnownNoise()).fit(td.DataLoader(Unsplit(), 100, num_workers=2))


def test_the_model_settles_whether_tensors_are_columns_or_batches():
    def rows_read(data, model):
        return sum(map(count_rows, read_in_order(data, model)))

    assert rows_read([X, Y[:, None]], LinearRegression(2)) == 2500
    assert rows_read(X.split(500), GaussianMixture(2, 2)) == 2500
    assert rows_read(([[1.0, 2.0], [3.0, 4.0]], [0.0, 1.0]), KnownNoise()) == 2
    with raises(DataError, "masked-rows"):
        rows_read((X, np.ma.masked_less(Y.numpy(), 0)), KnownNoise())


def test_one_shard_is_not_taken_for_the_whole():
    sampler = td.DistributedSampler(TENSORS, num_replicas=2, rank=0)
    with raises(DataError, "distributed-sampler"):
        make_filter(KnownNoise()).fit(td.DataLoader(TENSORS, 64, sampler=sampler))


def test_one_shot_iterator_is_refused_before_it_is_used():
    rows = batches((X, Y), 100)
    with raises(DataError, "one-shot-data"):
        make_filter(KnownNoise(), surrogate=False).fit(rows)
    assert len(list(rows)) == 25


@pytest.mark.parametrize("surrogate", [True, False])
def test_replay_that_differs(surrogate):
    class Augmented:
        passes = 0

        def __iter__(self):
            self.passes += 1
            return batches((X, Y + self.passes * 1e-3), 100)

    with raises(DataError, "other-rows"):
        make_filter(KnownNoise(), 100, surrogate=surrogate).fit(Augmented())


@pytest.mark.parametrize("data", ["rows.csv", 3, (np.array(["a"]), np.zeros(1))])
def test_things_that_are_not_rows(data):
    with pytest.raises((TypeError, DataError), match=r"path|must be"):
        make_filter(KnownNoise()).fit(data)


def test_reading_in_order_keeps_the_order():
    (read,) = merge(read_in_order(batches((X, Y), 33), KnownNoise()))
    assert torch.equal(read[1], Y)


@given(st.integers(1, 300), st.integers(0, 20), st.integers(0, 2**62), st.floats(0, 1))
def test_a_shuffle_visits_each_row_once(size, run_length, seed, share):
    segment, cut = Segment(size, 0, run_length), int(share * size)
    parts = [visit(segment, seed, *places, offset=5) for places in ((0, cut), (cut, size))]
    assert sorted(np.concatenate(list(map(sources.as_indices, parts)))) == list(range(5, size + 5))


@given(st.permutations(range(12)), st.integers(1, 11))
def test_checksum_ignores_order_and_batching_but_not_pairing(order, cut):
    x, y = X[:12], Y[:12]
    parts = [checksum((x[rows], y[rows])) for rows in (order[:cut], order[cut:])]
    assert sum(parts) % MODULUS == checksum((x, y)) == checksum((x.double(), y))
    assert (checksum((x, y[order])) == checksum((x, y))) == (order == list(range(12)))
