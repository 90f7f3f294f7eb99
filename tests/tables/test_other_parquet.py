"""Parquet files from other writers, with and without Arrow, and categories of mixed types."""

import sys
import warnings

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import torchsmc
from tests.support import raises, warns
from torchsmc.data import TableDataset

COLUMNS = {
    "gaps": "CASE WHEN i % 9 > 0 THEN i % 7 END",
    "price": "(i % 7 / 10)::DECIMAL(4, 1)",
    "id": "(9007199254740993 + i % 3)::DECIMAL(20, 0)",
    "word": "['b', 'NA', 'c', NULL][i % 4 + 1]",
    "flag": "CASE WHEN i % 11 > 0 THEN i % 2 = 0 END",
    "day": "CASE WHEN i % 13 > 0 THEN DATE '2024-01-01' + (i % 9)::INT END",
    "instant": "TIMESTAMPTZ '2024-01-01 00:00:00+00' + to_hours(i)",
    "clock": "make_time(i % 24, 0, 0)",
    "nested": "[i]",
    "part": "i // 100",
}


def write(path, columns, options=""):
    named = ", ".join(f"{sql} AS {name}" for name, sql in columns.items())
    duckdb.sql(f"COPY (SELECT sin(i) AS y, {named} FROM range(200) t(i)) TO '{path}' {options}")
    return path


def encoded(data, formula):
    with warnings.catch_warnings(action="ignore"):
        table = TableDataset(data, formula=formula, progress=False)
    return table.names, table.read(slice(None))[0]


@pytest.mark.parametrize(
    "terms",
    [
        "gaps + I(price > 0.3) + C(id) + part",
        "word + flag + day",
        "I(2 * flag) + hour(instant)",
        "hour(clock)",
    ],
)
def test_a_file_reads_the_same_without_arrow(tmp_path, monkeypatch, terms):
    folder = write(tmp_path / "rows", COLUMNS, "(FORMAT parquet, PARTITION_BY part)")
    names, x = encoded(folder, f"y ~ {terms}")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    plain_names, plain_x = encoded(folder, f"y ~ {terms}")
    assert plain_names == names
    torch.testing.assert_close(plain_x, x)


def test_a_type_that_arrow_lacks_leaves_the_other_columns_readable(tmp_path):
    frame = pl.DataFrame({"x": np.arange(50.0), "y": np.sin(np.arange(50))})
    frame.with_columns(wide=pl.col("x").cast(pl.Int128)).write_parquet(tmp_path / "a.parquet")
    with warns(UserWarning, "plain-parquet"):
        table = TableDataset(tmp_path / "a.parquet", formula="y ~ x", progress=False)
    torch.testing.assert_close(table.read(slice(None))[0], encoded(frame, "y ~ x")[1])
    with raises(torchsmc.DataError, "unusable-type"):
        encoded(tmp_path / "a.parquet", "y ~ wide")


def test_truths_keep_their_names_and_match_a_frames(tmp_path):
    path = write(tmp_path / "a.parquet", {"flag": "sin(i) > 0.5"})
    fit = torchsmc.regress("y ~ flag", path, seed=0, progress=False)
    low, high = fit.predict({"flag": [False, True]}).tolist()
    assert high - low == pytest.approx(fit.coefficients["flag[true]"]["mean"], rel=1e-4)


@pytest.mark.parametrize("kind", ["DATE", "TIMESTAMP", "TIMESTAMPTZ"])
def test_an_infinite_date_is_no_date(tmp_path, kind):
    day = f"CASE WHEN i = 3 THEN 'infinity'::{kind} ELSE (DATE '2024-01-01' + i::INT)::{kind} END"
    path = write(tmp_path / "a.parquet", {"day": day})
    with raises(torchsmc.DataError, "not-a-date") as found:
        TableDataset(path, formula="y ~ day", progress=False)
    assert "row 4" in str(found.value) and "infinity" in str(found.value)


@pytest.mark.parametrize(
    "labels",
    [[1, "1", "b"], [1, "1.0", "yes", "YES"], list(pd.to_timedelta([1, 2, 10**9], "ns"))],
)
def test_declared_categories_never_merge(labels):
    codes = np.arange(120) % len(labels)
    frame = pd.DataFrame({"g": pd.Categorical.from_codes(codes, labels)})
    frame["y"] = codes + 0.01 * np.random.default_rng(0).normal(size=120)
    with warnings.catch_warnings(action="ignore"):
        fit = torchsmc.regress("y ~ g", frame, seed=0, progress=False)
    np.testing.assert_allclose(fit.predict(frame), codes, atol=0.02)
