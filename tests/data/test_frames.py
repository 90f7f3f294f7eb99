"""Nothing that a frame or a Series declares is lost in silence: indexes, labels and times."""

from datetime import date, datetime, timedelta

import numpy as np
import pytest

from tests.support import KnownNoise, raises
from torchsmc import DataError, models
from torchsmc.core.features import read_features
from torchsmc.core.reading import read_in_order
from torchsmc.data import frames
from torchsmc.data.batch import as_batch, merge

pd, pl, pa = map(pytest.importorskip, ("pandas", "polars", "pyarrow"))

X = pd.DataFrame({"a": [1.0, 2.0, 3.0, 4.0], "b": [5.0, 7.0, 6.0, 8.0]}, index=list("wxyz"))
Y = X["a"] * 10


def read(data, model):
    (batch,) = merge(read_in_order(data, model))
    return batch


@pytest.mark.parametrize("y", [Y[::-1], Y.reset_index(drop=True), Y.rename({"z": np.nan})])
@pytest.mark.parametrize(
    "form",
    [
        lambda y: (X, y),
        lambda y: [X, y],
        lambda y: {"x": X, "y": y},
        lambda y: {"x": X.to_numpy(), "y": y, "weights": Y},
        lambda y: [(X, Y), (X, y)],
        lambda y: iter([(X, y)]),
    ],
)
def test_other_indexes_are_refused(form, y):
    model = models.LinearRegression(2)
    assert len(read(form(Y), model)["x" if isinstance(form(Y), dict) else 0]) in (4, 8)
    with raises(DataError, "other-index"):
        read(form(y), model)
    with raises(DataError, "other-index"):
        next(read_features({"x": X, "offset": y}, model))


def test_indexes_that_need_not_agree_are_let_be():
    assert read((X, Y[::-1].to_numpy()), KnownNoise())[1].tolist() == [40, 30, 20, 10]
    assert read((Y[:2], Y[2:]), models.GaussianMixture(1)).flatten().tolist() == Y.tolist()
    same = pd.Series([1, 2], pd.Index([0, 1], dtype="Int64")), pd.Series([3, 4])
    assert [part.tolist() for part in as_batch(same)] == [[1, 2], [3, 4]]


def test_columns_that_change_places():
    assert np.array_equal(read([X[:2], X[2:][["b", "a"]]], models.GaussianMixture(2)), X)
    rows = [row for _, row in X.iterrows()]
    assert np.array_equal(read((rows, Y), KnownNoise())[0], X)
    with raises(DataError, "other-index"):
        read(([*rows[:3], rows[3][::-1]], Y), KnownNoise())


@pytest.mark.parametrize(
    "values",
    [
        np.array([np.timedelta64(1, "D"), np.timedelta64(1, "s")], object),
        [np.timedelta64(1, "D"), 2.0],
        np.array([1j, 2], object),
        pd.Series([timedelta(1), None]),
        pd.Series([datetime(2020, 1, 1)]).dt.tz_localize("UTC"),
        pl.Series([date(2020, 1, 1), None]),
        pl.Series([{"wait": timedelta(1), "count": 1}]),
        pa.array([timedelta(1), None]),
    ],
)
def test_only_real_numbers_become_numbers(values):
    with raises(DataError, "not-numbers"):
        as_batch(values)


def test_gaps_and_large_numbers_keep_their_meaning():
    encoded = pa.chunked_array([pa.array([5, None, 7]).dictionary_encode()])
    assert as_batch(encoded).nan_to_num(-1).tolist() == [5, -1, 7]
    with raises(DataError, "too-large"):
        as_batch(np.array([2**63], np.uint64))


def codes(levels, *cells, dtype="category"):
    return frames.by_name(pd.DataFrame({"c": pd.Series(cells, dtype=dtype)}), levels)["c"].tolist()


def test_distinct_categories_never_merge():
    levels = {}
    assert codes(levels, 1, "1", "01", "1.0") == [0, 2, 1, 3]
    assert (codes(levels, "1"), codes(levels, 1)) == ([2], [0])
    with raises(DataError, "new-category", "c"):
        codes(levels, "001")
    with raises(DataError, "new-category", "c"):
        codes({"c": ["1", "a"]}, 1, "1")
    with raises(DataError, "labels-as-numbers", "c"):
        codes({}, 2**60 + 1, 2**60 + 2, None)


def test_numbers_are_codes_only_where_they_cannot_be_labels():
    assert codes({"c": ["a", "b"]}, 1, 0, dtype=int) == [1, 0]
    with raises(DataError, "labels-as-numbers", "c"):
        codes({"c": ["1", "2"]}, 1, dtype=int)
