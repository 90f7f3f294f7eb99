"""The right value of each type's cells, and what a fit remembers of a column."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import raises, warns
from tests.tables import old_readings
from tests.tables.forms import in_form
from tests.tables.test_reading import assert_same
from torchsmc import DataError, TableFit
from torchsmc.data import TableDataset
from torchsmc.tables.durations import duration_in_days, duration_label
from torchsmc.tables.values import as_written

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

OLD = Path(__file__).parents[1] / "fixtures" / "table_readings_v3"
# New York's clocks go from 2:00 to 3:00 between the second and the third.
INSTANTS = pd.to_datetime(["2024-01-05 15:00", "2024-03-10 06:59", "2024-03-10 07:00"], utc=True)
NEW_YORK = INSTANTS.tz_convert("America/New_York")


def table(x):
    return pd.DataFrame({"x": x, "y": np.arange(len(x)) + 0.5})


def values(data, formula="y ~ x", like=None):
    """Of the one feature, in the order of the rows and in the table's units."""
    dataset = TableDataset(data, like=like) if like else TableDataset(data, formula=formula)
    (x, y), (own,) = dataset.read(slice(None)), dataset._design.features
    return pytest.approx((x[y.argsort(), 0].double() * own.scale + own.centre).tolist(), abs=1e-5)


@pytest.mark.parametrize("form", ["pandas", "lists", "polars.parquet", "pandas.csv", "book.xlsx"])
def test_a_duration_is_days(form, tmp_path):
    frame = table(pd.to_timedelta([-6, 36, 168], "h"))
    assert values(in_form(frame, form, tmp_path)) == [-0.25, 1.5, 7]


@given(st.timedeltas(dt.timedelta(-9999), dt.timedelta(9999)))
def test_durations_read_as_written(duration):
    for text in str(duration), str(pd.Timedelta(duration)), duration_label(duration):
        assert duration_in_days(text) == pytest.approx(duration / dt.timedelta(1), abs=1e-11)
    assert (duration_in_days("-PT1H30M"), duration_in_days("1:30")) == (-1.5 / 24, np.inf)


def test_durations_for_numbers_get_a_warning_and_so_do_numbers_for_durations():
    timed, plain = table(pd.to_timedelta([1, 2, 4], "D")), table([1, 2, 4])
    for old, new in (timed, plain), (plain, timed):
        with warns(UserWarning, "other-unit", "x"):
            assert values(new, like=TableDataset(old, "y")) == [1, 2, 4]


def test_each_column_of_a_parquet_file_has_its_own_zone(tmp_path):
    frame = table(NEW_YORK).assign(a=INSTANTS.tz_convert("Asia/Tokyo"))
    frame.assign(b=INSTANTS.tz_convert("+05:30"))[["a", "b", "x", "y"]].to_parquet(tmp_path / "p")
    for name, hours in ("x", [10, 1, 3]), ("a", [0, 15, 16]), ("b", [20, 12, 12]):
        assert values(tmp_path / "p", f"y ~ hour({name})") == hours


@pytest.mark.parametrize("form", ["pandas", "lists", "pandas.parquet", "pandas.csv", "polars.csv"])
@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
def test_new_rows_are_put_on_the_clock_of_the_fit(form, zone, tmp_path):
    new = in_form(table(INSTANTS.tz_convert(zone)), form, tmp_path)
    assert values(new, like=TableDataset(table(NEW_YORK), formula="y ~ hour(x)")) == [10, 1, 3]
    by_level = TableDataset(table(NEW_YORK), formula="y ~ C(x)")
    assert_same(TableDataset(new, like=by_level), by_level)


def test_a_clock_that_cannot_be_known_gets_a_warning(tmp_path):
    zoned, bare = table(NEW_YORK), table(NEW_YORK.tz_localize(None))
    written = in_form(zoned, "pandas.csv", tmp_path)
    for old, new in (zoned, bare), (bare, zoned), (written, table(INSTANTS)):
        with warns(UserWarning, "time-zone", "x"):
            TableDataset(new, like=TableDataset(old, formula="y ~ hour(x)"))
    assert not TableDataset(zoned, like=TableDataset(written, formula="y ~ hour(x)")).notes


@pytest.mark.parametrize("labels", [["1", "01", "001"], ["1", "1.0", "1.00"], ["no", "NO", "no "]])
@pytest.mark.parametrize("form", ["pandas", "polars", "pandas.parquet"])
def test_declared_categories_never_merge(labels, form, tmp_path):
    for order in labels, labels[::-1]:
        dataset = TableDataset(in_form(table(pd.Categorical(order * 2)), form, tmp_path), "y")
        assert sorted(dataset._design.features[0].levels) == sorted(labels)


@pytest.mark.parametrize(("known", "new"), [("1.1", "1.10"), ("007", "7"), ("1000", "1e3")])
@pytest.mark.parametrize("form", ["pandas", "pandas.csv"])
def test_a_new_label_is_not_matched_by_its_value(known, new, form, tmp_path):
    (tmp_path / "new").mkdir()
    old = in_form(table([known, "2"] * 3), form, tmp_path)
    rows = in_form(table([new]), form, tmp_path / "new")
    with raises(DataError, "new-level", "x") as refusal:
        TableDataset(rows, like=TableDataset(old, formula="y ~ C(x)"))
    assert repr(known) in refusal.value.remedy
    grouped = TableDataset(old, formula="y ~ (1 | x)")
    with warns(UserWarning, "lookalike-level", "x"):
        more = in_form(table([new, "2"]), form, tmp_path / "new")
        assert TableDataset(more, like=grouped, skip_bad_rows=True).num_rows == 1


def test_numbers_have_no_spelling_so_any_text_of_a_file_stands_for_them(tmp_path):
    (path := tmp_path / "rows.csv").write_text("x,y\n01,0.5\n2.50,1.5\n01,2.5\n")
    for old, new in (path, pd.read_csv(path)), (pd.read_csv(path), path):
        fitted = TableDataset(old, formula="y ~ C(x)")
        assert_same(TableDataset(new, like=fitted), fitted)


@pytest.mark.parametrize(("start", "dtype"), [(10**17, "f8"), (2**53, "f8"), (2**25, "f4")])
def test_long_ids_that_became_floats_get_a_warning(start, dtype):
    ids = start + np.array([0, 1001, 0, 1001])
    with warns(UserWarning, "rounded-ids", "x"):
        TableDataset(table(ids.astype(dtype)), formula="y ~ (1 | x)")
    exact = TableDataset(table(ids), formula="y ~ (1 | x)")
    new = {"x": np.array([*ids[:2].astype(dtype)]), "y": [1, 2]}
    with raises(DataError, "no-rows", saying="rounding"):
        TableDataset(new, like=exact, skip_bad_rows=True)


@given(st.floats(1e-8, 1e6, width=64), st.integers(1, 6))
def test_a_narrow_float_is_its_shortest_decimal(number, digits):
    short = float(f"{number:.{digits}g}")
    assert as_written(np.array([short, -short], "f4")).tolist() == [short, -short]


def test_columns_with_an_index_are_aligned_or_refused():
    frame = table([3.0, 1.0, 2.0]).set_axis(list("abc"))
    for x in frame.x[::-1], frame.x[::-1].to_dict():
        assert values({"y": frame.y, "x": x}) == [3, 1, 2]
    for others in (
        {"x": frame.x.reset_index(drop=True)},
        {"x": frame.x.set_axis(list("aab"))},
        {"x": frame.x[::-1], "bare": np.ones(3)},
    ):
        with raises(DataError, "other-index", "x"):
            TableDataset({"y": frame.y, **others}, formula="y ~ x")


def test_types_that_pandas_lacks(tmp_path):
    words, y = list("abab"), [0.5, 1, 2, 4]
    expected = TableDataset({"x": words, "y": y}, "y")
    runs = pa.RunEndEncodedArray.from_arrays([1, 2, 3, 4], words)
    for x in pa.array(words, pa.string_view()), pa.array(words, pa.binary(1)), runs:
        assert_same(TableDataset(pa.table({"x": x, "y": y}), "y"), expected)
    long = pl.DataFrame({"x": pl.Series([2**70, 2**70 + 1] * 2, dtype=pl.Int128), "y": y})
    assert TableDataset(long, formula="y ~ C(x)").names == [f"x[{2**70 + 1}]"]
    ranks = pl.DataFrame({"x": pl.Series(words, dtype=pl.Enum(list("bca"))), "y": y})
    ranks.write_parquet(tmp_path / "ranks")
    assert TableDataset(tmp_path / "ranks", "y").names == ["x[a]"]
    months = pa.array([pa.MonthDayNano([1, 0, 0])] * 4)
    for x in months, np.ones(4, "m8[M]"), np.ones(4, complex), [1j] * 4:
        with raises(DataError, "unusable-type", "x"):
            TableDataset({"x": x, "y": y}, like=expected)


@pytest.mark.parametrize("name", ["parquet", "frame", "text"])
def test_a_fit_from_before_format_4_predicts_as_it_did(name, tmp_path):
    """The predictions are those of the release that made the fits. Saving again changes nothing."""
    TableFit.load(OLD / f"{name}.pt").save(tmp_path / "again.pt")
    fit, expected = TableFit.load(tmp_path / "again.pt"), (OLD / "predictions.json").read_text()
    *_, tables = old_readings.cases(tmp_path)[name]
    found = [fit.predict(data)[:8].tolist() for data in tables]
    np.testing.assert_allclose(found, json.loads(expected)[name], atol=1e-5)


def test_an_old_fit_says_where_it_reads_a_parquet_file_in_the_old_way(tmp_path):
    _, path, _ = old_readings.cases(tmp_path)["parquet"]
    with warns(UserWarning, "old-reading") as notes:
        TableFit.load(OLD / "parquet.pt").predict(path)
    assert {note.parameter for note in notes} == {"wait", "at", "month"}


def test_the_types_of_a_fit_are_saved_with_it(tmp_path):
    frame = table(np.tile(NEW_YORK, 2)).assign(g=["1", "01"] * 3)
    frame.to_parquet(tmp_path / "rows.parquet")
    made = TableDataset(tmp_path / "rows.parquet", formula="y ~ hour(x) + (1 | g)")
    opened, new = TableDataset.open(made.folder), frame.assign(x=np.tile(INSTANTS, 2))
    assert TableDataset(new, like=opened).read(slice(None))["x"].equal(made.read(slice(None))["x"])
    with raises(DataError, "new-level"):
        TableDataset(new.assign(g="001"), like=opened)
