"""Workbooks as programs save them, and as people damage them."""

import datetime as dt
import zipfile

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.utils.datetime import MAC_EPOCH

from tests.support import raises
from tests.tables.test_reading import assert_same
from torchsmc import DataError
from torchsmc.data import TableDataset
from torchsmc.tables import workbook

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COLUMNS = {
    "x": [i * i % 7 / 2 for i in range(12)],
    "town": ["Bern", "Oslo"] * 6,
    "day": [dt.datetime(2024, 1, 1 + i, i * i % 5) for i in range(12)],
    "y": [i % 5 + 0.5 for i in range(12)],
}


@pytest.fixture
def save(tmp_path):
    def save(cells=(), xml=(), **settings):
        """With some `cells` changed, and then with replacements in its `xml`."""
        book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
        for row in list(COLUMNS), *zip(*COLUMNS.values(), strict=True):
            book.active.append(row)
        for place, value in dict(cells).items():
            book.active[place] = value
        for name, value in settings.items():
            setattr(book, name, value)
        book.save(tmp_path / "plain.xlsx")
        with zipfile.ZipFile(tmp_path / "plain.xlsx") as old, zipfile.ZipFile(path, "w") as new:
            for part in old.namelist():
                text = old.read(part).decode()
                for pair in dict(xml).items():
                    text = text.replace(*pair)
                new.writestr(part, text)
        return path

    return save


def read(path, **options):
    return TableDataset(path, formula="y ~ x + town + day", **options)


USUAL, STRICT = "http://schemas.openxmlformats.org/", "http://purl.oclc.org/ooxml/"
END = "</sheetData>"
SAME = {
    "strict": {
        "iso_dates": True,
        "xml": {
            f"{USUAL}spreadsheetml/2006/": f"{STRICT}spreadsheetml/",
            f"{USUAL}officeDocument/2006/": f"{STRICT}officeDocument/",
        },
    },
    "dates from 1904": {"epoch": MAC_EPOCH},
    "rich text": {"cells": {"B2": CellRichText("Be", TextBlock(InlineFont(b=True), "rn"))}},
    "a far cell": {"cells": {"XFD60000": 1}},
    "a far cell in the header": {"cells": {"XFD1": "checked"}},
    "styled blanks": {
        "xml": {END: "".join(f'<row r="{i}"><c r="XFD{i}"/></row>' for i in range(99, 999)) + END}
    },
    "an empty row beyond the last": {"xml": {END: f'<row r="2000000000"/>{END}'}},
    "a result of zero beside others": {
        "xml": {'"A2" t="n">': '"A2"><f>0*1</f>', '"A3" t="n">': '"A3"><f>1/2</f>'}
    },
}


@pytest.mark.parametrize("form", SAME)
def test_same_as_the_frame(save, form, monkeypatch):
    sizes, start = [], workbook.TextFile.__init__

    def measure(self, path, *others, **options):
        sizes.append(path.stat().st_size)
        start(self, path, *others, **options)

    monkeypatch.setattr(workbook.TextFile, "__init__", measure)
    dataset = read(save(**SAME[form]))
    assert_same(dataset, read(COLUMNS))
    assert dataset._design.features[2].centre == pytest.approx(
        read(COLUMNS)._design.features[2].centre
    )
    assert sizes[0] < 3 * 60_000  # at most a line end for each row


@pytest.mark.parametrize(("place", "name"), [("A4", "x"), ("B4", "town"), ("C4", "day")])
def test_errors_and_formulas_with_no_result_are_refused(save, place, name):
    for cell, kind in ("#REF!", "spreadsheet-error"), ("=1+1", "uncalculated-formula"):
        with raises(DataError, kind, name) as refusal:
            read(save({place: cell}))
        assert "book.xlsx, row 4" in str(refusal.value)
        assert read(save({place: cell}), skip_bad_rows=True).num_rows == 11
    assert read(save({place: "#REF!"}), missing="#REF!").num_rows == 11


def test_an_error_is_refused_in_a_grouping_in_a_comparison_and_in_a_text_file(save, tmp_path):
    (text := tmp_path / "rows.csv").write_text("town,y\nBern,1\nOslo,2\n#WERT!,4\n")
    for path, term in (save({"B4": "#NAME?"}), "(1 | town)"), (text, 'I(town == "Bern")'):
        with raises(DataError, "spreadsheet-error", "town"):
            TableDataset(path, formula=f"y ~ {term}")


def test_zeros_that_stand_in_for_all_results_are_not_believed(save):
    path = save(
        {f"A{i}": "=2*D2" for i in range(2, 14)}, {"<v></v>": "<v>0</v>", "<v />": "<v>0</v>"}
    )
    assert b"</f><v>0</v>" in zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")
    with raises(DataError, "uncalculated-formula", "x"):
        TableDataset(path, formula="y ~ log1p(x)")


def test_digits_that_are_stored_as_text_are_codes(save):
    path = save({f"A{i}": ["1", "2", "01"][i % 3] for i in range(2, 14)})
    assert TableDataset(path, formula="y ~ x").names == ["x[1]", "x[2]"]


def test_strewn_cells_and_impossible_rows_are_refused(save, monkeypatch):
    with raises(DataError, "damaged"):
        read(save(xml={END: f'<row r="2000000000"><c><v>1</v></c></row>{END}'}))
    monkeypatch.setattr(workbook, "MANY_CELLS", 1000)
    with raises(DataError, "too-many-cells"):
        read(save({"IV250": 1}))
