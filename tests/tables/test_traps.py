"""Tables that are easy to misread in silence, and refusals that must say all at once."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import raises, warns
from tests.tables.test_reading import CLEAN, GERMAN, assert_same, insert, load  # noqa: F401
from torchsmc import DataError, TableFit
from torchsmc.data import TableDataset
from torchsmc.tables import decode, layout, sql, text
from torchsmc.tables.totals import Totals

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FARMS = [(f"Farm {i}", 3 + i * 7 % 11, 40.5 + i * i % 23) for i in range(12)]
SUMS = sum(row[1] for row in FARMS), sum(row[2] for row in FARMS)


def lines(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def farms(load, *rows):
    content = lines(("farm", "cows", "milk"), *rows)
    return load(content, target="milk", exclude="farm")


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    """rent = area / 1000 + rooms, from a file with decimal commas."""
    path = tmp_path_factory.mktemp("fit") / "rents.csv"
    rows = [(1000 + 377 * i, i % 4 + 0.5, (i % 3 - 1) / 100) for i in range(24)]
    cells = [f"{a};{r};{a / 1000 + r + noise:.2f}\n".replace(".", ",") for a, r, noise in rows]
    path.write_text("area;rooms;rent\n" + "".join(cells))
    TableFit.fit(TableDataset(path, "rent"), seed=0, progress=False).save(path.with_suffix(".pt"))
    return TableFit.load(path.with_suffix(".pt"))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("area\trooms\n4.000\t2\n", [6]),
        ("area;rooms\n4.000;2\n", [6]),
        ("area\trooms\n4000.5\t2.000\n", [6]),
        ("area\trooms\tother\n4000\t2.000\t0.5\n", [6]),
        ("area,rooms\n1000,1\n,\n\n2000,1\n,\n", [2, np.nan, 3, np.nan]),
        ("area,rooms\n" + "1000,1\n" * 6 + "6000,6\n", [2] * 6 + [12]),
    ],
)
def test_predictions_use_the_mark_of_the_fit_and_keep_each_row(fit, tmp_path, content, expected):
    (tmp_path / "new.csv").write_text(content)
    np.testing.assert_allclose(fit.predict(tmp_path / "new.csv"), expected, atol=0.05)


def test_the_mark_is_that_of_the_whole_file(load, monkeypatch):
    content = "t\tx\tbought\n" + "".join(f"{i % 4},5\t{i + 1}.250\t{i % 2}\n" for i in range(9))
    alone, together = load(content, features="x"), load(content)
    assert alone._design.features[-1] == together._design.features[-1]
    assert "read as thousands" in alone.notes[0]
    assert load(content, decimal=",").notes == []
    monkeypatch.setattr(text, "PIECE_CHARACTERS", 30)
    late = load("x;bought\n" + "1,500;0\n" * 20 + "0,5;1\n")
    assert late._design.features[0].centre == pytest.approx(30.5 / 21)


@pytest.mark.parametrize(
    "rows",
    [
        [*FARMS, ("Gesamt", *SUMS)],
        [*FARMS, ("", SUMS[0], round(SUMS[1]))],
        [*FARMS, ("All farms", *SUMS), ("per farm", *(round(s / 12, 1) for s in SUMS))],
        [*FARMS, ("Total", "", 1), ("Average", 8, 50)],
        [("Total Dairy", *FARMS[0][1:]), *FARMS[1:], ("Total", 1, 1)],
        [("Country", *SUMS), *FARMS],
    ],
)
def test_totals_are_skipped(load, rows):
    dataset = farms(load, *rows)
    assert "total" in dataset.notes[0]
    assert_same(dataset, farms(load, *FARMS))


def test_a_last_row_rated_average_and_a_level_named_like_its_column_are_rows(load):
    assert load("rating,bought\nGood,1\nPoor,0\nGood,0\nAverage,1\n").num_rows == 4
    assert load("smoker,bought\nsmoker,yes\nnever,no\n", features="smoker").num_rows == 2


def test_totals_are_found_across_pieces(load, monkeypatch):
    monkeypatch.setattr(text, "PIECE_CHARACTERS", 40)
    assert farms(load, *FARMS, ("Summe", *SUMS)).num_rows == 12
    assert "line 2 is the sum of the rows below" in farms(load, ("All", *SUMS), *FARMS).notes[0]


def test_what_may_be_a_total_gets_a_warning(load):
    assert "line 14 is the sum" in farms(load, *FARMS, ("All", 5, SUMS[1])).notes[0]
    rows = []
    for start in 0, 4, 8:
        group = FARMS[start : start + 4]
        rows += [*group, ("Valley", *(sum(row[i] for row in group) for i in (1, 2)))]
    assert "line 6 is the sum" in farms(load, *rows).notes[0]


def test_ordinary_counts_are_seldom_taken_for_totals():
    rng, notes, skipped = np.random.default_rng(0), [], 0
    for _ in range(500):
        values = rng.poisson(rng.choice([0.3, 2, 20]), (rng.integers(1, 5), rng.integers(10, 40)))
        skipped += len(Totals(notes).find(values.astype(float), True, str))
    assert skipped == 0
    assert len(notes) <= 5


def test_ditto_marks_that_swallow_rows_get_a_warning(load):
    rows = [(i, i % 2, '"' if i in (3, 6) else "dry") for i in range(10)]
    dataset = load(lines(("x", "bought", "weather"), *rows), features="x")
    assert "lines 5 to 8 look like rows" in dataset.notes[0]


@pytest.mark.parametrize("code", ["-999.9", "-99.99", "9999.9", "-32768", "1e+20", "998", "-1"])
def test_other_codes_for_missing_get_a_warning(load, code):
    rows = [(code if i < 2 else 20 + i, i % 2) for i in range(20)]
    assert f"missing={code!r}" in load(lines(("x", "bought"), *rows)).notes[0]
    assert load(lines(("x", "bought"), *rows), missing=code).num_dropped == 2


def test_missing_values_can_be_those_of_one_column(load):
    content = lines(("a", "b", "bought"), *((i % 3, i % 4, i % 2) for i in range(24)))
    assert load(content, missing="a=0").num_dropped == 8
    assert load(content, missing={"b": [0, 1]}).num_dropped == 12
    assert "none is named 'c'" in load(content, missing="c=0").notes[0]
    assert "not_missing='NA'" in load(CLEAN.replace("Oslo", "NA")).notes[0]


@given(st.text("0123456789_xXbeEdf+- ", min_size=1, max_size=5))
def test_no_cell_is_a_number_to_duckdb_alone(tmp_path_factory, cell):
    path = tmp_path_factory.mktemp("cell") / "rows.csv"
    path.write_text(lines(("x", "y"), *((i, i % 2) for i in range(6)), (cell, 1)))
    is_number = "_" not in cell
    try:
        float(cell)
    except ValueError:
        is_number = False
    if not is_number:
        assert TableDataset(path, "y", skip_bad_rows=True).num_rows == 6


def test_files_without_a_header(load):
    bare, names = CLEAN.partition("\n")[2], ["price", "città", "count", "bought"]
    for target in "No", "bought":
        with raises(DataError, "no-header", saying=r"names=.*header=False"):
            load(bare, target=target)
    assert load(bare, target="c4", header=False).names == ["c1", "c2[Oslo]", "c2[Zürich]", "c3"]
    assert_same(load(bare, names=names), load(CLEAN))
    assert_same(load("a,b,c,d\n" + bare, names=names), load(CLEAN))
    with raises(DataError, "other-width", saying=r"3 names, but the rows .* have 4 fields"):
        load(bare, names=names[1:])
    years = lines(("land", 2019, 2020), *((f"L{i}", i, i * i) for i in range(9)))
    assert load(years, target="2020", exclude="land").names == ["2019"]


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_row_names_as_r_writes_them(load, separator):
    header, *rows = CLEAN.splitlines()
    content = "\n".join([header, *(f'"{i}",{row}' for i, row in enumerate(rows, 1))])
    assert_same(load(content.replace(",", separator)), load(CLEAN))


def test_a_constant_column_costs_no_rows(load):
    header, *rows = CLEAN.splitlines()
    marked = [f"{header},mark", *(row + ",x"[: 1 + i % 2] for i, row in enumerate(rows))]
    assert_same(load("\n".join(marked)), load(CLEAN))


def test_one_refusal_names_every_column_and_its_flag_mends_them(load):
    rows = [
        (
            i,
            f"Guest {i}",
            f"{i % 9}" if i % 8 else "B_7",
            i % 5,
            f"{i % 3}_{i % 2}" * (i == 7) or 1,
            i % 2,
        )
        for i in range(40)
    ]
    content = lines(("Id", '"name, full"', "seat", "age", "deck", "bought"), *rows)
    with raises(DataError, "refused-columns") as refusal:
        load(content)
    assert refusal.value.remedy.endswith("exclude=['Id', 'name, full', 'seat', 'deck']")
    assert load(content, exclude=["Id", "name, full", "seat", "deck"]).names == ["age"]


def test_limits_on_lines_and_columns(load, monkeypatch):
    monkeypatch.setattr(layout, "MOST_COLUMNS", 3)
    with raises(DataError, "too-many-columns"):
        load(CLEAN)
    with raises(DataError, "not-a-table"):
        load('[{"x": 1, "bought": 0}]')
    with raises(DataError, "line-too-long"):
        load(gzip.compress(b"x,bought\n1," + b"0" * decode.LONGEST_LINE, 1))


def test_a_wide_file_is_read_like_a_narrow_one(load, monkeypatch):
    content = insert("price,città,count,bought\n,,,\n\n1,2\n1,2,3,4,5") + "Total,,9,\n"
    content = content.replace("\n", ",u,v,w\n").replace(",,,,u,v,w\n,u,v,w", ",,,,,,\n")
    narrow = load(content, features="price")
    monkeypatch.setattr(text, "WIDE", 2)
    monkeypatch.setattr(sql, "MOST_QUERIES", 0)
    wide = load(content, features="price")
    assert_same(wide, narrow)
    assert (wide.notes, wide.num_dropped) == (narrow.notes, 2)


def test_a_whole_number_is_one_level_with_or_without_a_point(load, tmp_path):
    old = load("m;bought\n1,0;0\n2;1\n1;1\n", categorical="m")
    assert old.names == ["m[2]"]
    (tmp_path / "new.csv").write_text("m,bought\n1,0\n2.00,1\n1.0,1\n")
    assert_same(TableDataset(tmp_path / "new.csv", like=old), old)
    with warns(UserWarning, "similar-levels", "m"):
        assert load("m,bought\n01,0\n1,1\n", categorical="m").names == ["m[1]"]


@pytest.mark.parametrize(
    ("cells", "kind", "example"),
    [
        (["00501", "10001", "60601"], "possible-codes", "00501"),
        (["20230105", "20230105", "20231130"], "possible-dates", "20230105"),
        (["St Gallen", "St. Gallen", "Basel"], "similar-levels", "St. Gallen"),
        (["Malmö", "Malmo"], "similar-levels", "Malmö"),
        (["Basel"] * 12 + ["Bern"] * 11 + ["Bren"], "lone-level", "Bren"),
    ],
)
def test_columns_that_may_mean_something_else(load, cells, kind, example):
    rows = [(cells[i % len(cells)], i % 5 % 2) for i in range(24)]
    with warns(UserWarning, kind, "x") as notes:
        load(lines(("x", "bought"), *rows))
    assert repr(example) in str(notes[0])


@pytest.mark.parametrize(("yes", "no"), [("ja", "nein"), ("WAHR", "FALSCH"), ("да", "нет")])
def test_yes_is_the_event_in_other_languages(load, yes, no):
    assert_same(load(GERMAN.replace("Yes", yes).replace("No", no)), load(CLEAN))
