"""Frames, lists of rows and loader workers: each gives the rows that an array of them would."""

import numpy as np
import pytest
import torch
from torch.distributions import Bernoulli, Normal
from torch.utils.data import DataLoader, IterableDataset, get_worker_info

import torchsmc
from tests.support import KnownNoise, assert_identical, make_filter, raises
from torchsmc import DataError, Posterior, models
from torchsmc.core.reading import read_in_order
from torchsmc.data.batch import count_rows, merge

pd, pl, pa = map(pytest.importorskip, ("pandas", "polars", "pyarrow"))

COLUMNS = {
    "size": [0.5, -1.25, 2.0, 0.0, 1.5],
    "rooms": [3, 1, 4, 1, 5],
    "sold": [True, False, True, True, False],
}
X, Y = np.array(list(COLUMNS.values())).T, np.array([1.0, 0.0, 2.0, 1.0, 3.0])
FEATURES = {
    "mixed": pd.DataFrame(COLUMNS),
    "nullable": pd.DataFrame(COLUMNS).convert_dtypes(),
    "backed by Arrow": pd.DataFrame(COLUMNS).convert_dtypes(dtype_backend="pyarrow"),
    "categorical": pd.DataFrame(COLUMNS).astype("category"),
    "objects": pd.DataFrame(COLUMNS).astype(object).to_numpy(),
    "records": pd.DataFrame(COLUMNS).to_records(index=False),
    "Polars": pl.DataFrame(COLUMNS),
    "Arrow": pa.table(COLUMNS),
    "tuples": list(zip(*COLUMNS.values(), strict=True)),
    "a tuple of tuples": tuple(map(tuple, X)),
    "arrays": list(X),
    "tensors": list(torch.tensor(X)),
}


def read(data, model):
    (batch,) = merge(read_in_order(data, model))
    return batch


@pytest.fixture(scope="module")
def line():
    return make_filter(KnownNoise(3), 100).fit((X, Y))


@pytest.mark.parametrize("form", FEATURES)
def test_features_in_any_form(form, line):
    x = FEATURES[form]
    for y in (Y, list(Y), tuple(Y), pd.Series(Y).convert_dtypes()):
        found = read((x, y), models.LinearRegression(3))
        assert np.array_equal(found[0], X) and np.array_equal(found[1], Y)
    assert np.array_equal(read(x, models.GaussianMixture(3, 2)), X)
    assert torch.equal(line.predict(x), line.predict(X))


def test_a_list_of_whole_rows():
    x, y = read(list(zip(X, Y, strict=True)), KnownNoise(3))
    assert np.array_equal(x, X) and np.array_equal(y, Y)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pd.DataFrame({"a": [1, 2], "b": pd.array([True, None])}), "row 1: nan in column 1"),
        (pl.DataFrame({"a": [1, None], "b": [True, None]}), "row 1: nan in column 0"),
        (pd.DataFrame({"a": [1, 2], "town": pd.Categorical(["1", "2"])}), "'town' must be numbers"),
        ([(1.0, 2.0), (3.0,)], "one shape"),
        ([np.zeros(3)] * 5000, "same number of rows"),
    ],
)
def test_bad_features_get_a_short_message(x, message):
    with pytest.raises(DataError, match=message) as caught:
        read((x, [0, 1]), models.LinearRegression(2))
    assert len(str(caught.value)) < 400


class Towns(torchsmc.Model):
    def __init__(self):
        super().__init__({"town": Normal(torch.zeros(3), 2.0), "slope": Normal(0.0, 2.0)})

    def predict(self, theta, x):
        return theta["town"][:, x["town"]] + theta["slope"][:, None] * x["size"]

    def log_prob(self, theta, batch):
        return Normal(self.predict(theta, batch), 1.0).log_prob(batch["price"])


TOWNS = {"town": list("cabca"), "size": COLUMNS["size"], "price": Y, "note": list("vwxyz")}
BY_NAME = {"town": [2, 0, 1, 2, 0], "size": COLUMNS["size"], "price": Y}
FRAME = pd.DataFrame(TOWNS).astype({"town": "category"})


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        [FRAME[:3], FRAME[3:].astype({"town": str}).astype({"town": "category"})],
        pl.DataFrame(TOWNS).cast({"town": pl.Enum(list("abc"))}),
        pl.DataFrame(TOWNS).cast({"town": pl.Categorical}),
        pa.Table.from_pandas(FRAME),
        pd.DataFrame(BY_NAME).to_dict("records"),
    ],
)
def test_a_whole_frame_is_read_by_name(data):
    batch = read(data, Towns())
    assert {name: values.tolist() for name, values in batch.items()} == {
        name: list(values) for name, values in BY_NAME.items()
    }


def test_a_reading_that_was_only_tried_gives_no_warning(recwarn):
    class Sized(Towns):
        def log_prob(self, theta, batch):
            return -(theta["town"][:, :1] - batch["x"]).square()

    assert read(pd.DataFrame({"x": [1.0, 2.0]}), Sized())["x"].tolist() == [1, 2]
    assert not recwarn


def test_codes_keep_their_meaning_in_later_frames(tmp_path):
    posterior = make_filter(Towns(), 100).fit(FRAME)
    assert_identical(posterior, make_filter(Towns(), 100).fit(BY_NAME))
    posterior.save(tmp_path / "towns.pt")
    loaded = Posterior.load(tmp_path / "towns.pt", Towns())
    new = pd.DataFrame({"town": pd.Categorical(["c"]), "size": [0.0]})
    assert loaded.predict(new).item() == pytest.approx(posterior.mean["town"][2].item())
    with raises(DataError, "new-category", saying=r"holds \['d'\]"):
        loaded.predict(new.assign(town="d"))
    with raises(DataError, "bad-row", saying=r"row 2: nan is not finite \(in 'size'\)"):
        read(FRAME.assign(size=[0, 1, np.nan, 2, 3]), Towns())
    with pytest.raises(KeyError, match="only these columns"):
        read(FRAME.drop(columns="size"), Towns())


def test_only_a_model_of_categories_takes_their_codes_in_a_matrix():
    frame = pd.DataFrame({"a": ["no", "yes", None], "b": [2, 0, 1]}).astype("category")
    assert read(frame, models.LatentClassMixture([2, 3])).tolist() == [[0, 2], [1, 0], [-1, 1]]
    with raises(DataError, "not-numbers", saying="'a' must be numbers"):
        read(frame, models.GaussianMixture(2))


def bernoulli(beta, x, y):
    return Bernoulli(logits=beta @ x.T).log_prob(y)


def branching(beta, x, y):
    return bernoulli(beta, x, y) if (beta @ x.T) > 0 else 0


@pytest.mark.parametrize(
    ("function", "rows", "hint"),
    [
        (bernoulli, (X.astype(int), Y), "torch.int64, so that they can index"),
        (bernoulli, (X, Y > 0), "torch.bool"),
        (lambda beta, x, y: beta @ x.T * (1 - y), (X, Y > 0), "torch.bool"),
        (bernoulli, (X, Y[:, None] * 0), "y.squeeze"),
        (branching, (X, Y * 0), "torch.where"),
        (lambda beta, x, y: beta @ torch.eye(3) @ x.T, (X, Y), "model.double"),
    ],
)
def test_torchs_errors_gain_a_hint(function, rows, hint):
    model = KnownNoise(3)
    model.log_prob = lambda theta, batch: function(theta["beta"], *batch)
    with pytest.raises((RuntimeError, ValueError), match=hint):
        make_filter(model).fit(rows)


class Spread(IterableDataset):
    def __init__(self, values, share):
        self.values, self.share = values, share

    def __iter__(self):
        worker = get_worker_info()
        chosen = self.share(self.values, worker.id, worker.num_workers)
        return iter(np.random.default_rng(worker.id).permutation(chosen)[:, None])


def all_rows(values, *_):
    return values


def overlapping(values, worker, count):
    return values[worker * len(values) // count :][: len(values) // count + 150]


def in_turn(values, worker, count):
    return values[worker::count]


REAL, BITS = np.random.default_rng(0).normal(size=1030), np.arange(1030) % 3 // 2 * 1.0


@pytest.mark.parametrize(
    ("values", "share", "drop_last", "is_refused"),
    [
        (REAL, all_rows, False, True),
        (BITS, all_rows, False, True),
        (BITS, all_rows, True, True),
        (REAL, overlapping, False, True),
        (REAL.repeat(2), in_turn, False, False),  # the data do hold each row twice
        (BITS * 0, in_turn, False, False),
    ],
)
def test_workers_must_split_the_rows(values, share, drop_last, is_refused):
    loader = DataLoader(Spread(values, share), 100, num_workers=2, drop_last=drop_last)
    batches = read_in_order(loader, models.GaussianMixture(1, 2))
    if is_refused:
        with raises(DataError, "repeated-rows"):
            list(batches)
    else:
        assert sum(map(count_rows, batches)) == len(values)
