"""A table as people save it must give the rows of the clean one, or an error that says why not."""

import bz2
import gzip
import lzma
import re
import sys
import unicodedata
import zipfile
from importlib import import_module

import duckdb
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import raises, warns
from torchsmc.data import TableDataset
from torchsmc.errors import DataError
from torchsmc.regression import shuffle
from torchsmc.tables import held, text
from torchsmc.tables.cells import readings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEADER = "price,città,count,bought"
CITIES, ANSWERS = ["Zürich", "Nîmes", "Oslo"], ["Yes", "Yes", "No", "No", "No"]
ROWS = [f"{1200.25 - 90.5 * i},{CITIES[i % 3]},{i * i % 7},{ANSWERS[i % 5]}" for i in range(30)]
CLEAN = "\n".join([HEADER, *ROWS, ""])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
zstd = import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


def insert(line, at=10):
    return "\n".join([HEADER, *ROWS[:at], line, *ROWS[at:], ""])


@pytest.fixture
def load(tmp_path):
    def load(content, name="table.csv", target="bought", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return TableDataset(tmp_path / name, target, **options)

    return load


def assert_same(one, other):
    assert one.names == other.names
    for mine, theirs in zip(one.read(slice(None)), other.read(slice(None)), strict=True):
        assert torch.equal(mine, theirs)


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "latin-1": CLEAN.encode("latin-1"),
    "one latin-1 byte": CLEAN.encode().replace("î".encode(), b"\xee", 1),
    "decomposed accents": CLEAN.replace("ü", unicodedata.normalize("NFD", "ü"), 3),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 7).rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "single spaces": CLEAN.replace(",", " "),
    "aligned": "".join(
        "{:>9}  {:<8} {:>5} {:>7} \n".format(*r.split(",")) for r in [HEADER, *ROWS]
    ),
    "aligned and quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN).replace(",", "   "),
    "aligned, with decimal commas": GERMAN.replace(";", "  "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200,", "1.200,"),
    "thousands commas": CLEAN.replace("1200.25", '"1,200.25"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "padding": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "title": "Sales, all shops\nExported:,today\n\n" + CLEAN,
    "title that names the target": "bought\n" + CLEAN,
    "empty rows": "\n" + insert("\n,,,\n  ") + ",,,\n\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "rows end with a separator": HEADER + "\n" + ",\n".join([*ROWS, ""]),
    "second header": insert(HEADER),
    "total": CLEAN + "Total,,99,\n",
    "case of the response": CLEAN.replace("Yes", "YES", 3).replace("No", "no", 5),
    "other words for the response": CLEAN.replace("Yes", "TRUE", 3).replace("No", "n", 5),
    "saved index": "\n".join(f"{i or ''},{line}" for i, line in enumerate([HEADER, *ROWS])),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": zstd.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAME)
def test_same_as_the_clean_file(load, form):
    dataset = load(SAME[form], "saved.csv")
    assert_same(dataset, load(CLEAN))
    assert dataset.num_dropped == 0


def test_the_clean_file_holds_what_was_written(load):
    dataset = load(CLEAN)
    assert dataset.names == ["price", "città[Oslo]", "città[Zürich]", "count"]
    x, y = dataset.read(slice(None))
    i = np.arange(30)
    expected = np.column_stack([-i, i % 3 == 2, i % 3 == 0, i * i % 7])
    expected = (expected - expected.mean(0)) / [i.std(), 1, 1, (i * i % 7).std()]
    order = x[:, 0].argsort(descending=True)
    np.testing.assert_allclose(x[order], expected, atol=1e-6)
    assert y[order].tolist() == (i % 5 < 2).tolist()
    assert order.tolist() != i.tolist()


@pytest.mark.parametrize("word", ["", " ", "NA", "n/a", "NaN", "NULL", "#N/A", "***", "-", "None"])
def test_missing_numbers_are_dropped_and_counted(load, word):
    with warns(UserWarning, "dropped-rows"):
        dataset = load(insert(f"{word},Paris,1,Yes"), "gap.csv")
    assert "1 of 31 rows: 1 missing 'price'" in dataset.notes[0]
    assert dataset.num_dropped == 1
    assert_same(dataset, load(CLEAN))  # so Paris, seen only there, is no level


def test_a_missing_code_gets_a_warning_until_the_user_settles_it(load):
    coded = insert("5.5,Oslo,-200,Yes")
    assert "missing='-200'" in load(coded).notes[0]
    assert load(coded, not_missing=-200).notes == []
    assert_same(load(coded.replace("-200", "-200.0"), missing=-200), load(CLEAN))


def test_words_for_missing_can_be_levels(load):
    assert load(CLEAN.replace("Oslo", "NA")).num_dropped == 10
    assert "città[Nîmes]" in load(CLEAN.replace("Oslo", "NA"), not_missing="NA").names
    assert "kept 'None' as a level" in load(CLEAN.replace("Oslo", "None")).notes[0]


@pytest.mark.parametrize("line", ["1,Oslo,Yes", "1,5,Oslo,2,Yes", "1,5,Oslo,2,", "Second half"])
def test_a_broken_line_is_dropped_and_named(load, line):
    dataset = load("Title\n\n" + insert(line), "broken.csv")
    assert "1 with the wrong number of fields" in dataset.notes[-1]
    assert "broken.csv, line 14" in dataset.notes[-1]
    assert_same(dataset, load(CLEAN))


# The kind of each refusal, the facts that it must carry, and the file.
REFUSED = [
    ("not-a-number", "line 12: 'twelve'.*'price'.*categorical=", insert("twelve,Oslo,1,No")),
    ("not-a-number", "line 12: 'inf'.*'price'", insert("inf,Oslo,1,No")),
    ("not-a-number", "line 2: '1200.25 kg'.*'price'", re.sub(r"(\.\d+)", r"\1 kg", CLEAN)),
    ("other-mark", "line 12: '1.5'", GERMAN.replace("295,25", "1.5")),
    ("ambiguous-number", "'1,200'.*'x'.*decimal=','", "x\tbought\n1,200\t0\n3,400\t1\n"),
    ("ambiguous-number", "'1.200'.*'x'.*decimal=','", "x;bought\n1.200;0\n3.400;1\n"),
    ("open-quote", "line 12", insert('1,"Oslo,1,No')),
    ("broken-lines", "9 .*skip_bad_rows=True", CLEAN + "1,2\n" * 9),
    ("target", "'Maybe', 'No', 'Yes'.*positive", insert("1,Oslo,1,Maybe")),
    ("target", "'bought' is 'No'", CLEAN.replace("Yes", "No")),
    ("no-column", "'bought'.*Did you mean 'brought'", CLEAN.replace("bought", "brought")),
    ("repeated-column", "2 .*'count'", CLEAN.replace("price", "count")),
    ("ambiguous-date", "'day'", "day,bought\n01/02/2024,0\n01/03/2024,1\n"),
    ("id-column", "'who'", "who,bought\n" + "".join(f"{i}-AB,{i % 2}\n" for i in range(30))),
    ("id-column", "'userId'", "userId,bought\n" + "".join(f"{i},{i % 2}\n" for i in range(30))),
    ("too-many-levels", "'s'.*200", "s,bought\n" + "".join(f"s{i},1\n" for i in range(300)) * 2),
    ("too-many-coefficients", "2,001.*max_columns=",
     ",".join(f"x{i}" for i in range(2001)) + ",bought\n"),
    ("overflow", "'price'", insert("1e200,Oslo,1,No")),
    ("empty-column", "'bought'", HEADER),
    ("no-rows", "missing 'a'", "a,b,bought\n1,,0\n,2,1\n"),
    ("short-header", "3 fields.*line 1 names 2", "x,bought\n1,5,0\n2,5,1\n"),
    ("long-header", "3 columns.* 2 fields", "net price bought\n1.5   0\n2.5   1\n"),
    ("open-quote", "line 3", 'bought,x,note\n0,1,a\n1,2,"b\n' + "0,3,c\n" * 30_000),
    ("empty", "table.csv", ""),
    ("no-header", "header=False", "1,2\n3,4\n"),
    ("damaged", "table.csv", gzip.compress(CLEAN.encode())[:-30]),
    ("damaged", "table.csv", b"PAR1\x15\x04 and no more"),
    ("not-a-table", "table.csv", bytes(range(32)) * 9),
]  # fmt: skip


@pytest.mark.parametrize(("kind", "facts", "content"), REFUSED, ids=[own[1] for own in REFUSED])
def test_refusals_name_the_cause(load, kind, facts, content):
    with raises(DataError, kind) as refusal:
        load(content)
    assert re.search(facts, str(refusal.value))


def test_aligned_cells_may_hold_a_space_and_single_spaces_may_leave_one_empty(load):
    spaced = CLEAN.replace("Oslo", "New York")
    assert_same(load(spaced.replace(",", "   ")), load(spaced))
    gap = ("Sales\n" + insert("1.5,,3,No")).replace(",", " ")
    assert load(gap, exclude="città").num_rows == 31
    padded = load("x y bought\n 1 2.5 0\n 2 3.5 1\n 4 1.5 1\n10 0.5 0\n")
    assert (padded.names, padded.num_rows) == (["x", "y"], 4)
    bare = load(" 1.5  10\n12.5   2\n 3.5   7\n", target="c2", header=False)
    assert (bare.names, bare.num_rows) == (["c1"], 3)


def test_flags_settle_what_was_refused(load):
    assert_same(load(insert("twelve,Oslo,1,No"), missing="twelve"), load(CLEAN))
    assert_same(load(insert("twelve,Oslo,1,No"), skip_bad_rows=True), load(CLEAN))
    assert load(insert("1,Oslo,1,Maybe"), positive="yes").read(slice(None))[1].sum() == 12
    assert load(CLEAN, categorical="count").names[-3:] == ["count[1]", "count[2]", "count[4]"]
    cyrillic = CLEAN.replace("città", "город").replace("ü", "u").replace("î", "i")
    assert_same(load(cyrillic.encode("cp1251"), encoding="cp1251"), load(cyrillic))
    for mark, centre in (",", 2.3), (".", 2300):
        dataset = load("x\tbought\n1,200\t0\n3,400\t1\n", decimal=mark)
        assert dataset._design.features[0].centre == pytest.approx(centre)


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(text, "PIECE_CHARACTERS", 200)
    monkeypatch.setattr(held, "PIECE_CELLS", 30)


def test_what_first_appears_late_in_a_file(load, small_pieces):
    assert "città[Paris]" in load(CLEAN + "1,Paris,1,No\n").names
    with raises(DataError, "not-a-number", saying="line 32: 'many' in column 'count'"):
        load(CLEAN + "1,Oslo,many,No\n")
    late = "x,bought\n" + ",0\n" * 99 + "1.5,0\n2.5,1\n3,1\n"
    assert load(late).names == ["x"]
    with raises(DataError, "mixed-column", saying="both numbers and 'unknown'"):
        load(late.replace("\n,", "\nunknown,"))


def test_a_long_title_and_line_breaks_in_cells_span_pieces(load, small_pieces):
    noted = "\n".join([f"{HEADER},note", *(f'{row},"one\n""two"",\nthree"' for row in ROWS)])
    assert_same(load("# preamble\n" * 30 + noted, exclude="note"), load(CLEAN))


def test_a_total_above_a_footnote_is_skipped_but_a_level_named_total_is_not(load):
    assert_same(load(CLEAN + "\nTotal,Oslo,99,No\n\nSource: tills\n"), load(CLEAN))
    assert load("kind,bought\nTotal,1\nPart,0\nTotal,0\n").num_rows == 3


def test_many_files_of_any_format_are_one_table(load, tmp_path, small_pieces):
    clean, folder = load(CLEAN), tmp_path / "parts"
    folder.mkdir()
    duckdb.sql(
        f"COPY (FROM read_csv('{tmp_path}/table.csv', types={{'bought': 'VARCHAR'}}) LIMIT 20) "
        f"TO '{folder}/a.parquet'"
    )
    turned = [";".join(line.replace(".", "|").split(",")[::-1]) for line in [HEADER, *ROWS[20:]]]
    with zipfile.ZipFile(folder / "b.csv.zip", "w") as archive:
        archive.writestr("b.csv", "\n".join(turned).replace("|", ","))
    (folder / "_SUCCESS").touch()
    for paths in folder, str(folder / "[ab].*"), sorted(folder.glob("*.*")):
        assert_same(TableDataset(paths, "bought"), clean)
    with raises(DataError, "repeated-file"):
        TableDataset([folder, folder / "a.parquet"], "bought")


def test_parquet_types_and_partitions(tmp_path):
    duckdb.sql(
        "COPY (SELECT i % 2 = 0 AS y, (i / 4)::DECIMAL(9, 2) AS x, ['a', 'b', 'c'][1 + i % 3] "
        "AS part, [i] AS nested, nullif(i % 7, 0)::TINYINT AS gap FROM range(70) t(i)) "
        f"TO '{tmp_path}/parts' (FORMAT parquet, PARTITION_BY part)"
    )
    with raises(DataError, "unusable-type", "nested"):
        TableDataset(tmp_path / "parts", "y")
    dataset = TableDataset(tmp_path / "parts", "y", exclude="nested")
    assert dataset.names == ["x", "gap", "part[b]", "part[c]"]
    assert (dataset.num_rows, dataset.num_dropped, dataset.family) == (60, 10, "logistic")


def test_names_and_paths_stay_text(load, tmp_path):
    name = "a'b\"); DROP TABLE piece; --"
    quoted = '"' + name.replace('"', '""') + '"'
    (tmp_path / "it's 1.parquet").write_text("what a wildcard would match")
    content = CLEAN.replace("price", quoted).replace("Oslo", "O'slo")
    dataset = load(content, "it's [1].csv", cache=tmp_path / "it's [a] cache")
    assert dataset.names[:2] == [name, "città[O'slo]"]
    duckdb.sql(
        f"COPY (SELECT i AS {quoted}, i % 2 AS y FROM range(9) t(i)) TO '{tmp_path}/p.parquet'"
    )
    (tmp_path / "p.parquet").rename(tmp_path / "it's [1].parquet")
    assert TableDataset(tmp_path / "it's [1].parquet", "y").names == [name]


def test_a_sorted_file_comes_out_mixed_with_each_row_once(load, monkeypatch):
    monkeypatch.setattr(shuffle, "BLOCK_CELLS", 2048)
    dataset = load(
        "x,y\n" + "".join(f"{i},{i}\n" for i in range(9000)), target="y", family="poisson"
    )
    x, y = dataset.read(slice(None))
    assert sorted(y.tolist()) == list(range(9000))
    np.testing.assert_allclose(x[:, 0], (y - 4499.5) / np.arange(9000).std(), atol=1e-6)
    # The mean of 100 random rows has sd 0.1.
    assert x.view(90, 100).mean(1).abs().max() < 0.45


def test_terms_that_add_nothing_are_left_out_by_name(load):
    rows = [f"{i % 7},{i % 5},{i % 7 + 2 * (i % 5)},9,,{i % 2}" for i in range(40)]
    dataset = load("\n".join(["a,b,both,constant,empty,bought", *rows]))
    assert dataset.names == ["a", "b"]
    assert dataset.read(slice(3))[0].shape == (3, 2)
    for name in "both", "constant", "empty":
        assert f"'{name}'" in " ".join(dataset.notes)


@given(st.integers(-(10**12), 10**12), st.sampled_from([",.", ".,", " ,", "\u202f,", "'."]))
def test_grouped_numbers_read_as_written(cents, marks):
    written = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert readings(written) == {marks[1]: cents / 100}


PUBLISHED = {
    "Telco-Customer-Churn.csv": ("Churn", {"exclude": "customerID"}, 7032, 11, 1869 / 7032),
    "SeoulBikeData.csv": ("Rented Bike Count", {"exclude": "Date"}, 8760, 0, 704.602),
    "AirQualityUCI.csv": ("T", {"features": ["RH", "AH"], "missing": -200}, 8991, 366, 18.3178),
    "GLB.Ts+dSST.csv": ("D-N", {"features": "Year"}, 142, 1, None),
    "Algerian_forest_fires_dataset_UPDATE.csv": ("Classes", {}, 243, 2, 137 / 243),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_tables_as_published(data_dir, name):
    target, options, num_rows, num_dropped, mean = PUBLISHED[name]
    dataset = TableDataset(data_dir / "tables" / name, target, **options)
    assert (dataset.num_rows, dataset.num_dropped) == (num_rows, num_dropped)
    if mean is None:
        table = np.genfromtxt(data_dir / "tables" / name, delimiter=",", skip_header=2)
        mean = np.nanmean(table[:, 14])
    design = dataset._design
    assert design.target.centre + design.target_mean == pytest.approx(mean, rel=1e-5)
