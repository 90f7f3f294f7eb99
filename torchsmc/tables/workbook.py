"""A sheet of an .xlsx workbook. It is written out as CSV, and then read like any text file."""

import csv
import pickle
import tempfile
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import islice, repeat
from pathlib import Path
from typing import IO

from torchsmc.errors import DataError, brief
from torchsmc.problems import Problem, option
from torchsmc.tables.cells import UNCALCULATED, fold, show
from torchsmc.tables.columns import as_text
from torchsmc.tables.layout import HEAD_RECORDS
from torchsmc.tables.options import Reading
from torchsmc.tables.sql import Database
from torchsmc.tables.text import TextFile
from torchsmc.tables.types import ColumnType, Kind
from torchsmc.tables.xlsx import DOUBTFUL_ZERO, Book, Cell, SheetRow, Tab

# More empty rows or columns than this are no part of a table, but the way to a stray cell.
LONGEST_GAP = 256
# A sheet is refused if it spans more cells than this, and under this share of them is filled.
MANY_CELLS, LEAST_FILLED = 2**24, 0.001
# As spreadsheets have it.
LAST_ROW = 2**20
_KINDS: dict[type, Kind] = {
    int: "number", float: "number", bool: "truth", datetime: "date", date: "date", time: "time",
    timedelta: "duration",
}  # fmt: skip


class Sheet(TextFile):
    unit = "row"

    def __init__(
        self, path: Path, wanted: Sequence[str], reading: Reading, database: Database
    ) -> None:
        copy, notes = database.scratch / f"{uuid.uuid4().hex}.csv", list[Problem]()
        with tempfile.TemporaryFile(dir=database.scratch) as spool:
            grid = _Grid(spool, str(path), reading.decimal or ".")
            for row in _rows(path, reading.sheet, wanted, notes):
                grid.add(*row)
            with copy.open("w", encoding="utf-8", newline="") as file:
                csv.writer(file).writerows(grid.lines())
        as_csv = replace(reading, delimiter=",", encoding="utf-8")
        super().__init__(copy, wanted, as_csv, database, label=str(path))
        self.notes, self.hint = self.notes + notes, ""
        self.decimal, self._kinds = grid.decimal, grid.kinds_below(self.layout.lines_to_rows)

    def type(self, column: int) -> ColumnType:
        return ColumnType(self._kinds[column])


class _Grid:
    """Takes a sheet's sparse rows, and gives them back as text, all of one width."""

    def __init__(self, spool: IO[bytes], label: str, mark: str) -> None:
        self._spool, self._label, self._mark = spool, label, mark
        #: The mark, if a number needed one.
        self.decimal: str | None = None
        self._last_row = self._num_lines = self._num_cells = 0
        #: For each column, the last row in which it has each kind of cell.
        self._seen: dict[int, dict[Kind, int]] = defaultdict(dict)

    def add(self, number: int, cells: dict[int, Cell]) -> None:
        gap = number - self._last_row - 1
        if not cells and (gap or number > LAST_ROW):  # it has only a style
            return
        if gap < 0 or number > LAST_ROW:
            raise DataError(f"{self._label} is damaged: it has a row {number:,}", kind="damaged")
        texts = {}
        for column, cell in cells.items():
            # Digits that are stored as text are codes. Words are as people typed them.
            is_code = isinstance(cell, str) and cell.isdigit()
            self._seen[column]["text" if is_code else _KINDS.get(type(cell), "written")] = number
            texts[column] = self._text(cell)
        pickle.dump((gap, texts), self._spool)
        self._last_row, self._num_cells = number, self._num_cells + len(texts)
        self._num_lines += 1 + gap * (gap <= LONGEST_GAP)

    def lines(self) -> Iterator[Sequence[str]]:
        """One for each row, so that messages can name it."""
        columns = self._columns()
        if len(columns) * self._num_lines > max(MANY_CELLS, self._num_cells / LEAST_FILLED):
            raise DataError(
                f"{self._label} has {self._num_cells:,} cells strewn over {len(columns):,} columns "
                f"and {self._last_row:,} rows",
                kind="too-many-cells",
                remedy="Copy the table to a sheet of its own",
            )
        self._spool.seek(0)
        with suppress(EOFError):
            while True:
                gap, texts = pickle.load(self._spool)
                yield from repeat([""] * len(columns) * (gap <= LONGEST_GAP), gap)
                yield list(map(texts.get, columns, repeat("")))

    def kinds_below(self, row: int) -> list[Kind]:
        """For each column of the `lines`. A mixture declares nothing."""
        seen = (self._seen.get(column, {}) for column in self._columns())
        kinds = ([kind for kind, last in own.items() if last > row] for own in seen)
        return [own[0] if len(own) == 1 else "written" for own in kinds]

    def _columns(self) -> list[int]:
        kept: list[int] = []
        for column in sorted(self._seen):
            start = kept[-1] + 1 if kept else 0
            kept += range(start, column + 1) if column - start <= LONGEST_GAP else [column]
        return kept

    def _text(self, cell: Cell) -> str:
        if isinstance(cell, float) and not cell.is_integer():
            self.decimal = self._mark
            return repr(cell).replace(".", self._mark)
        if isinstance(cell, float):
            return (as_text(cell) or "").replace(".", self._mark)
        return " ".join(cell.splitlines()) if isinstance(cell, str) else as_text(cell) or ""


def _rows(
    path: Path, name: str | None, wanted: Sequence[str], notes: list[Problem]
) -> Iterator[SheetRow]:
    """The values of a sheet, with each formula's last result."""
    try:
        with zipfile.ZipFile(path) as archive:
            book = Book(archive)
            stand_in: Cell | None = None
            tab = _choose(book, name, wanted, path, notes)
            for number, cells in book.rows(tab):
                if DOUBTFUL_ZERO in cells.values():
                    if stand_in is None:
                        stand_in = 0 if _has_results(book, tab) else UNCALCULATED
                    cells = {k: stand_in if v == DOUBTFUL_ZERO else v for k, v in cells.items()}
                yield number, cells
    except (DataError, ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise DataError(
            f"{path} is truncated or damaged: {brief(error)}", kind="damaged"
        ) from error


def _has_results(book: Book, tab: Tab) -> bool:
    book.has_results = False
    return any(book.has_results for _ in book.rows(tab))


def _choose(
    book: Book, name: str | None, wanted: Sequence[str], path: Path, notes: list[Problem]
) -> Tab:
    if name is not None:
        if found := [tab for tab in book.tabs if fold(tab.title) == fold(name)]:
            return found[0]
        cause = f"{path} has no sheet {name!r}. It has {show(tab.title for tab in book.tabs)}"
        raise DataError(cause, kind="no-sheet", parameter="sheet")
    filled = [t for t in book.tabs if t.is_visible and any(cells for _, cells in book.rows(t))]
    if not filled:
        raise DataError(f"{path} is empty", kind="empty")

    def num_wanted(tab: Tab) -> int:
        head = islice(book.rows(tab), HEAD_RECORDS)
        cells = {fold(str(cell)) for _, row in head for cell in row.values()}
        return len(cells.intersection(map(fold, wanted)))

    chosen = max(filled, key=num_wanted) if filled[1:] else filled[0]  # not a cover sheet
    if others := [tab.title for tab in filled if tab is not chosen]:
        cause = f"{path}: read the sheet {chosen.title!r}, and not {show(others)}"
        notes.append(Problem("other-sheets", cause, f"{option('sheet')} chooses another", "sheet"))
    return chosen
