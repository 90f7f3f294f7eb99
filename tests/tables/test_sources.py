"""Frames, workbooks and dates must give the rows that a plain file gives."""

import datetime as dt
import decimal
import tempfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import raises
from tests.tables.test_reading import assert_same
from torchsmc import DataError
from torchsmc.data import TableDataset
from torchsmc.tables import held, text
from torchsmc.tables.dates import date_part, to_days

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FORMULA = "y ~ x + n + town + member + when + hour(when)"
START = dt.datetime(2024, 2, 5, 7, 30)
COLUMNS = {
    "x": [None if i == 3 else i * i % 11 / 4 for i in range(24)],
    "n": [None if i == 5 else i % 7 for i in range(24)],
    "town": [None if i == 8 else ["Bern", "Oslo", "Évora"][i % 3] for i in range(24)],
    "member": [None if i == 9 else i % 4 == 0 for i in range(24)],
    "when": [None if i == 11 else START + dt.timedelta(hours=31 * i) for i in range(24)],
    "y": [i % 5 + 0.5 for i in range(24)],
}
PANDAS = pd.DataFrame(COLUMNS)
FORMS = {
    "lists": lambda: COLUMNS,
    "records": lambda: [
        dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)
    ],
    "arrays": lambda: {name: PANDAS[name].to_numpy() for name in COLUMNS},
    "series and tensors": lambda: {**PANDAS, "y": torch.tensor(COLUMNS["y"])[:, None]},
    "decimals": lambda: {**COLUMNS, "y": list(map(decimal.Decimal, COLUMNS["y"]))},
    "pandas": lambda: PANDAS.set_axis(range(100, 76, -1)),
    "objects": lambda: PANDAS.astype(object),
    "nullable": lambda: PANDAS.convert_dtypes(),
    "arrow in pandas": lambda: PANDAS.convert_dtypes(dtype_backend="pyarrow"),
    "zoned": lambda: PANDAS.assign(when=PANDAS.when.dt.tz_localize("Asia/Tokyo")),
    "polars": lambda: pl.DataFrame(COLUMNS),
    "lazy polars": lambda: pl.LazyFrame(COLUMNS).with_columns(
        pl.col("town").cast(pl.Categorical), pl.col("when").dt.replace_time_zone("Asia/Tokyo")
    ),
    "arrow": lambda: pa.concat_tables([pa.table(COLUMNS)[:10], pa.table(COLUMNS)[10:]]),
    "arrow stream": lambda: pa.Table.from_pandas(FORMS["zoned"]()).to_reader(),
}


@pytest.fixture(scope="module")
def from_csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "rows.csv"
    PANDAS.to_csv(path, index=False)
    return TableDataset(path, formula=FORMULA)


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_gives_the_rows_of_its_file_and_touches_no_disk(from_csv, form, monkeypatch):
    monkeypatch.setattr(held, "PIECE_CELLS", 70)
    for name in "mkdtemp", "TemporaryFile", "TemporaryDirectory":
        monkeypatch.setattr(tempfile, name, None)
    table = TableDataset(FORMS[form](), formula=FORMULA)
    assert_same(table, from_csv)
    assert table.num_dropped == 5
    assert_same(TableDataset(FORMS[form](), like=from_csv), from_csv)


def test_parquet_times_keep_the_clock_of_their_zone(from_csv, tmp_path):
    FORMS["zoned"]().to_parquet(tmp_path / "rows.parquet")
    assert_same(TableDataset(tmp_path / "rows.parquet", like=from_csv), from_csv)


def test_ordered_categories_keep_their_order(tmp_path):
    order, y = ["low", "none", "high", "unused"], np.arange(12.0) % 5
    cells = order[:3] * 4
    frame = pd.DataFrame({"g": pd.Categorical(cells, order, ordered=True), "y": y})
    frame.to_parquet(tmp_path / "rows.parquet")
    enum = pl.DataFrame({"g": pl.Series(cells, dtype=pl.Enum(order)), "y": y})
    for data in frame, enum, pa.table(frame), tmp_path / "rows.parquet":
        assert TableDataset(data, formula="y ~ g").names == ["g[none]", "g[high]"]
        table = TableDataset(data, formula="g ~ y")
        assert (table.family, table._design.target.levels) == ("ordinal", order)


def test_a_frame_says_itself_what_is_missing_and_what_is_a_code():
    data = {"region": ["NA", "EU", None] * 3, "shop": list("123123312"), "y": np.arange(9.0) % 4}
    table = TableDataset(data, "y")
    assert (table.names, table.num_dropped) == (["region[NA]", "shop[2]", "shop[3]"], 3)
    assert TableDataset(data, "y", features="shop", missing={"shop": 1}).num_dropped == 3
    flags = TableDataset({"on": [True, False, True], "y": [1, 2, 4]}, "y")
    assert_same(TableDataset({"on": [1, 0, 1], "y": [1, 2, 4]}, like=flags), flags)
    charges = {"total": ["1.5", " ", "20", "3.25"], "y": [1, 2, 4, 8]}
    assert TableDataset(charges, "y").names == ["total"]


@pytest.mark.parametrize(
    ("data", "error", "kind"),
    [
        ({"x": [1, 2], "y": [1, 2, 3]}, DataError, "unequal-columns"),
        ({"x": [[1], [2, 3]], "y": [1, 2]}, DataError, "unusable-type"),
        ({"x": [1, np.inf], "y": [1, 2]}, DataError, "not-a-number"),
        ({"x": [], "y": []}, DataError, "empty-column"),
        (pd.DataFrame([[1, 2, 3]], columns=list("xxy")), DataError, "repeated-column"),
        (np.ones((3, 2)), TypeError, "not-a-table"),
        (None, TypeError, "not-a-table"),
    ],
)
def test_bad_frames(data, error, kind):
    with raises(error, kind):
        TableDataset(data, formula="y ~ x")


def test_a_frame_counts_its_rows_from_zero():
    with raises(DataError, "not-a-number", saying=r"row 1 \(counting from 0\): 'inf'"):
        TableDataset({"x": [1, np.inf], "y": [1, 2]}, "y")


def test_workbooks(from_csv, tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    sheet = book.create_sheet("Sales")
    for row in ["Sales in spring"], [], list(COLUMNS), *zip(*COLUMNS.values(), strict=True):
        sheet.append(row)
    book.create_sheet("Notes", 0).append(["nothing here"])
    book.save(path)
    table = TableDataset(path, formula=FORMULA)
    assert_same(table, from_csv)
    assert "read the sheet 'Sales', and not 'Notes'" in " ".join(table.notes)
    with raises(DataError, "no-column"):
        TableDataset(path, formula=FORMULA, sheet="notes")
    sheet["A6"] = "#DIV/0!"
    book.save(path)
    with raises(
        DataError, "spreadsheet-error", saying=r"book.xlsx, row 6: '#DIV/0!' in column 'x'"
    ):
        TableDataset(path, formula=FORMULA)
    path.write_bytes(
        path.read_bytes().replace(b"xl/worksheets/sheet2.xml", b"xl/worksheets/sheet9.xml")[9:]
    )
    with pytest.raises(DataError):
        TableDataset(path, formula=FORMULA)


SPELLINGS = {
    "%Y-%m-%dT%H:%M:%S+02:00": None,
    "%Y/%m/%d %H:%M": None,
    "%d.%m.%Y %H.%M.%S": "dmy",
    "%m/%d/%y %I:%M %p": "mdy",
    "%a, %d %b %Y %H:%M:%S GMT": None,
    "%B %d, %Y %I:%M%p": None,
    "%d-%b-%y %H:%M": None,
}


@given(st.datetimes(dt.datetime(1969, 1, 1), dt.datetime(2068, 1, 1)))
def test_dates_read_as_written(moment):
    moment = moment.replace(second=0, microsecond=0)
    expected = (moment - dt.datetime(1970, 1, 1)) / dt.timedelta(1)
    for spelling, order in SPELLINGS.items():
        assert to_days(moment.strftime(spelling), order) == pytest.approx(expected, abs=1e-9)
    parts = [
        date_part(p, np.array([expected]))[0] for p in ("year", "month", "day", "hour", "weekday")
    ]
    assert parts == [*moment.timetuple()[:4], moment.isoweekday()]


@pytest.mark.parametrize("spelling", list(SPELLINGS)[:4])
def test_the_order_of_day_and_month_comes_from_the_whole_file(
    from_csv, tmp_path, monkeypatch, spelling
):
    monkeypatch.setattr(text, "PIECE_CHARACTERS", 250)
    PANDAS.to_csv(tmp_path / "rows.csv", index=False, date_format=spelling)
    assert_same(TableDataset(tmp_path / "rows.csv", formula=FORMULA), from_csv)


def test_an_ambiguous_date_is_refused_unless_a_flag_or_the_fit_settles_it():
    early = {"day": ["01/02/2024", "03/02/2024"], "y": [1.5, 2.5]}
    with raises(DataError, "ambiguous-date", saying=r"'01/02/2024'.* ambiguous.*date_order='dmy'"):
        TableDataset(early, "y")
    assert TableDataset(early, "y", date_order="dmy")._design.features[0].scale == 1
    old = TableDataset({"day": ["01/02/2024", "13/02/2024"], "y": [1.5, 2.5]}, "y")
    assert sorted(TableDataset(early, like=old).read(slice(None))[0][:, 0] * 6) == [-6, -4]
    with raises(DataError, "not-a-date", "day"):
        TableDataset({"day": ["30/02/2024"], "y": [1]}, like=old)
    clock = {"at": ["07:15", "18:00", "7:59"], "y": [1.5, 2.5, 0]}
    assert TableDataset(clock, formula="y ~ C(hour(at))").names == ["hour(at)[18]"]
    with raises(DataError, "time-of-day", "at"):
        TableDataset(clock, "y")


def test_one_column_does_not_stand_in_for_two_that_differ_in_case():
    old = TableDataset({"t": [1, 2, 4, 3], "T": [5, 3, 4, 9], "y": [1.5, 2, 0, 1]}, "y")
    with raises(DataError, "no-column", "T"):
        TableDataset({"t": [1], "y": [1.5]}, like=old)


def test_a_short_year_that_comes_first_is_not_taken_for_the_day():
    days = pd.date_range("2024-03-01", periods=40)
    rows = {"day": days.strftime("%y-%m-%d"), "y": np.sin(np.arange(40))}
    with raises(DataError, "ambiguous-date", saying="date_order='ymd'"):
        TableDataset(rows, "y")
    year_last = TableDataset({**rows, "day": days.strftime("%d-%m-%y")}, "y")
    year_first = TableDataset(rows, "y", date_order="ymd")
    for old, day in (year_last, "20-03-24"), (year_first, "24-03-20"), (year_first, "20/03/2024"):
        x, _ = TableDataset({"day": [day], "y": [0.5]}, like=old).read(slice(None))
        assert x.item() == pytest.approx((19 - 19.5) / np.arange(40).std())
