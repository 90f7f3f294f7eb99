"""A sheet of an .xlsx workbook. It is written out as CSV, and then read like any text file."""

import csv
import uuid
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from torchsmc.errors import DataError, import_extra
from torchsmc.tables.cells import fold, show
from torchsmc.tables.columns import as_text
from torchsmc.tables.layout import HEAD_RECORDS
from torchsmc.tables.options import Reading
from torchsmc.tables.sql import Database
from torchsmc.tables.text import TextFile

# One stray cell in a far corner makes a sheet of 17 billion. A judgement.
MOST_CELLS = 2**30


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return False


class Sheet(TextFile):
    unit = "row"

    def __init__(
        self, path: Path, wanted: Sequence[str], reading: Reading, database: Database
    ) -> None:
        ragged, padded = (database.scratch / f"{uuid.uuid4().hex}.csv" for _ in range(2))
        self._mark, notes = reading.decimal or ".", list[str]()
        width = 0
        with ragged.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            for number, row in enumerate(_rows(path, reading.sheet, wanted, notes), 1):
                cells = list(map(self._text, row))
                while cells and not cells[-1]:
                    cells.pop()
                width = max(width, len(cells))
                if width * number > MOST_CELLS:
                    raise DataError(f"{path}, row {number}: the sheet spans too many cells")
                writer.writerow(cells)
        with (
            ragged.open(encoding="utf-8", newline="") as rows,
            padded.open("w", encoding="utf-8", newline="") as file,
        ):
            csv.writer(file).writerows(r + [""] * (width - len(r)) for r in csv.reader(rows))
        ragged.unlink()
        as_csv = replace(reading, delimiter=",", encoding="utf-8")
        super().__init__(padded, wanted, as_csv, database, label=str(path))
        self.notes += notes

    def _text(self, cell: Any) -> str:
        if isinstance(cell, float) and not cell.is_integer():
            self.decimal = self._mark
            return repr(cell).replace(".", self._mark)
        # Each row stays on one line, so that messages can name it.
        return " ".join((as_text(cell) or "").splitlines())


def _rows(
    path: Path, name: str | None, wanted: Sequence[str], notes: list[str]
) -> Iterator[Sequence[Any]]:
    """The values of a sheet, with each formula's last result."""
    openpyxl = import_extra("openpyxl", "tables")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which we do not read
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                yield from _choose(book.worksheets, name, wanted, path, notes).values
        except DataError:
            raise
        except Exception as error:  # a damaged workbook fails in many ways
            raise DataError(f"{path} is truncated or damaged: {str(error)[:200]}") from error


def _choose(
    sheets: Sequence[Any], name: str | None, wanted: Sequence[str], path: Path, notes: list[str]
) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # which some programs state wrongly
    if name is not None:
        if found := [sheet for sheet in sheets if fold(sheet.title) == fold(name)]:
            return found[0]
        raise DataError(f"{path} has no sheet {name!r}. It has {show(s.title for s in sheets)}")
    filled = [s for s in sheets if s.sheet_state == "visible" and any(map(any, s.values))]
    if not filled:
        raise DataError(f"{path} is empty")

    def num_wanted(sheet: Any) -> int:
        cells = {fold(str(cell)) for row in islice(sheet.values, HEAD_RECORDS) for cell in row}
        return len(cells.intersection(map(fold, wanted)))

    chosen = max(filled, key=num_wanted)  # which passes over a cover sheet
    if others := [sheet.title for sheet in filled if sheet is not chosen]:
        notes.append(
            f"{path}: read the sheet {chosen.title!r}, and not {show(others)}. --sheet chooses "
            "another"
        )
    return chosen
