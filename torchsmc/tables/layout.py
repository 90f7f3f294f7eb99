"""The separator and the header of a text file, found from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.tables.cells import DATE, MISSING, fold, readings, tidy
from torchsmc.tables.options import Reading

# How far to look for the header. A judgement.
HEAD_RECORDS = 200
# Each column costs some Python, used or not: a few seconds at this limit.
MOST_COLUMNS = 100_000
# Columns that settle whether a line is a header. Not sensitive.
JUDGED_COLUMNS = 50
# In order of preference. Commas come last because they also turn up inside numbers and names.
DELIMITERS = "\t;|,"
# The fewest spaces between aligned columns. Two leave room for one inside a cell.
GAPS = (1, 2)


class TextRecord(NamedTuple):
    #: Lines above it, and lines up to its end.
    start: int
    end: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]
    lines_above: int
    lines_to_rows: int
    #: Fields in a usual row, which is more than in the header if rows end with a separator.
    width: int
    #: What to suggest when a column is not found.
    hint: str = ""
    #: If its columns are aligned, the fewest spaces between them. `tabbed` makes it a plain table.
    gap: int = 0


def tabbed(text: str, gap: int) -> str:
    """With a tab for each run of `gap` spaces or more between cells."""
    text, run = re.sub(r"(?m)^[ \t]+|(?<![ \t])[ \t]+$", "", text), rf"[ \t]{{{gap},}}|\t"
    if '"' not in text:
        return re.sub(run, "\t", text)
    return re.sub(rf'(?<![^\s])("(?:[^"\n]|"")*")|{run}', lambda found: found[1] or "\t", text)


def records(text: str, delimiter: str, strict: bool = False) -> Iterator[TextRecord]:
    """Each record that is not an empty line."""
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict
    )
    start = 0
    while True:
        try:
            cells = next(reader, None)
        except csv.Error as error:
            # A cell too long for `csv` is no trouble to DuckDB.
            is_long_line = "field limit" in str(error) and reader.line_num == start + 1
            if strict and not is_long_line:
                raise csv.Error(start) from None
            cells = [""]
        if cells is None:
            return
        if cells:
            yield TextRecord(start, reader.line_num, cells)
        start = reader.line_num


def find_layout(
    head: str, label: str, wanted: Sequence[str], reading: Reading, notes: list[Problem]
) -> Layout:
    if re.match(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', head):
        cause = f"{label} is JSON, not a table"
        raise DataError(cause, kind="not-a-table", remedy="Convert it to CSV or Parquet")
    declared = re.match(r'"?sep=(.)"?\n', head)
    candidates = reading.delimiter or (declared[1] if declared else DELIMITERS)
    names = set(map(fold, wanted))
    found = max((_Head(head, label, d, names) for d in candidates), key=lambda h: h.score)
    if candidates == " ":
        found = _spaced(head, label, names)
    elif candidates == DELIMITERS and not found.score[0]:
        # R's write.table separates with spaces, but so do the words of a column's name.
        spaced = _spaced(head, label, names)
        is_table = not found.score[1] or (spaced.width > 1 and spaced.score[2] >= found.score[2])
        is_named = spaced.score[0] or len(reading.names) == spaced.width != found.width
        is_bare = not (found.score[1] or reading.header or reading.names) and spaced.is_numbers()
        if (is_table and is_named) or is_bare:
            found = spaced
    if not found.records:
        raise DataError(f"{label} is empty", kind="empty")
    if reading.names or not reading.header:
        return replace(found.without_header(reading, notes), gap=found.gap)
    layout = replace(found.with_header(), gap=found.gap)
    if layout.lines_above > bool(declared):
        cause = f"{label}: took line {layout.lines_above + 1} as the header"
        notes.append(Problem("guessed-header", cause))
    return layout


def _spaced(head: str, label: str, wanted: set[str]) -> "_Head":
    """Each space ends a cell, so that one can be empty, unless the lines are padded."""
    single = _Head(head, label, " ", wanted)
    aligned = [_Head(tabbed(head, gap), label, "\t", wanted, gap=gap) for gap in GAPS]
    return max([single] * single.is_unpadded() + aligned, key=lambda own: own.score)


def _no_header() -> str:
    return (
        f"name its columns with {option('names', ['A', 'B', 'C'])}, or use "
        f"{option('header', False)} to call them c1, c2, ..."
    )


class _Head:
    """The first records under one separator. `score` says how much they look like a table."""

    def __init__(
        self, text: str, label: str, delimiter: str, wanted: set[str], gap: int = 0
    ) -> None:
        self.gap = gap
        self._text, self._label, self._delimiter = text, label, delimiter
        self.records, self.width, self.score = [], 0, (0, False, 0)
        for record in islice(records(text, delimiter), HEAD_RECORDS):
            if len(record.cells) > MOST_COLUMNS:
                raise DataError(
                    f"{label}, line {record.start + 1}: there are {len(record.cells):,} columns, "
                    f"and the limit is {MOST_COLUMNS:,}",
                    kind="too-many-columns",
                )
            if any(map(tidy, record.cells)):
                self.records.append(record)
        if not self.records:
            return
        self.width, agreeing = Counter(len(r.cells) for r in self.records).most_common(1)[0]

        def likeness(record: TextRecord) -> tuple[int, bool]:
            filled = [cell for cell in map(fold, record.cells) if cell]
            is_full = len(record.cells) >= self.width - 1 and 2 * len(filled) > self.width
            return len(wanted.intersection(filled)), is_full

        self._header = max(self.records, key=likeness)
        self.score = (likeness(self._header)[0], len(self._header.cells) > 1, agreeing)

    def is_unpadded(self) -> bool:
        """Whether the header has a name for each field of a usual row, but for R's row names."""
        if not self.records or not all((header := self._header.cells)[1:-1]):
            return False
        is_full = any(len(r.cells) == self.width and all(r.cells) for r in self.records)
        return self.width == len(header) or (self.width == len(header) + 1 and is_full)

    def is_numbers(self) -> bool:
        return self.width > 1 and all(readings(c) for r in self.records[:5] for c in r.cells)

    def with_header(self) -> Layout:
        above, end, header = self._header
        below = [record for record in self.records if record.start >= end]
        rows = [record.cells for record in below]
        if all(readings(cell) for cell in header if tidy(cell)):
            cause = f"{self._label} starts with numbers, so it has no header"
            raise DataError(cause, kind="no-header", remedy=f"Either {_no_header()}")
        is_like_rows, recurs = _compare_with_rows(header, rows)
        earlier = [r.cells for r in self.records if r.start < above and len(r.cells) == len(header)]
        # One wanted name, such as "yes", may be a cell by chance. Two hardly are.
        if (
            self.score[0] < 2
            and recurs
            and (is_like_rows or (earlier and _compare_with_rows(earlier[0], rows)[0]))
        ):
            raise DataError(
                f"{self._label} seems to have no header, since line {above + 1} looks like the "
                "rows below it",
                kind="no-header",
                remedy=f"Either {_no_header()}",
            )
        usual = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        if 2 * sum(any(map(tidy, cells[len(header) :])) for cells in rows) > len(rows):
            if usual != len(header) + 1 or not self._has_row_names(below):
                raise DataError(
                    f"{self._label}: most rows have {usual} fields, but the header on line "
                    f"{above + 1} names {len(header)}",
                    kind="short-header",
                    remedy="Name every column, and quote cells that have "
                    f"{' ' if self.gap else self._delimiter!r} in them, or use "
                    + option("delimiter"),
                )
            header = ["", *header]
        named = max(i for i, name in enumerate(header, 1) if tidy(name))
        if rows[1:] and max(map(len, rows)) < named:
            raise DataError(
                f"{self._label}: the header on line {above + 1} names {named} columns, but no row "
                f"near it has more than {max(map(len, rows))} fields",
                kind="long-header",
                remedy=f"Quote names that have the separator in them, or use {option('names')}",
            )
        layout = Layout(self._delimiter, header, above, end, max(usual, len(header)))
        if is_like_rows and len(header) > 1:
            return replace(layout, hint=f"If the file has no header, {_no_header()}")
        if sum(map(bool, map(tidy, header))) == 1:
            hint = f"If that is several, give the separator with {option('delimiter')}"
            return replace(layout, hint=hint)
        return layout

    def without_header(self, reading: Reading, notes: list[Problem]) -> Layout:
        first, *rest = [record for record in self.records if len(record.cells) == self.width]
        names = list(reading.names) or [f"c{i + 1}" for i in range(self.width)]
        if len(names) > self.width or any(map(tidy, first.cells[len(names) :])):
            raise DataError(
                f"{option('names')} has {len(names)} names, but the rows of {self._label} have "
                f"{self.width} fields",
                kind="other-width",
                parameter="names",
            )
        skipped = first.start
        if skipped:
            cause = f"{self._label}: took line {skipped + 1} as the first row"
            notes.append(Problem("guessed-header", cause))
        if reading.header and _names_numbers(first.cells, [record.cells for record in rest]):
            skipped = first.end
            cause = f"{option('names')} replaced the header on line {first.start + 1}"
            notes.append(Problem("guessed-header", f"{self._label}: {cause}", parameter="names"))
        return Layout(self._delimiter, names, skipped, skipped, self.width)

    def _has_row_names(self, below: Sequence[TextRecord]) -> bool:
        """R writes them with no name above. A decimal comma would also add a field."""
        is_quoted = self._text.split("\n")[below[0].start].startswith('"')
        is_unique = len({record.cells[0] for record in below}) == len(below)
        return is_unique and (is_quoted or self._delimiter != ",")


def _is_value(cell: str) -> bool:
    return bool(readings(cell) or DATE.fullmatch(tidy(cell)))


def _columns(line: list[str], rows: list[list[str]]) -> Iterator[tuple[str, list[str]]]:
    """Each filled cell of `line`, with the filled cells below it in lines that differ from it."""
    rows = [row for row in rows if len(row) == len(line) and row != line]
    for i, cell in enumerate(map(fold, line[:JUDGED_COLUMNS])):
        below = [other for row in rows if (other := fold(row[i])) not in MISSING]
        if below and cell not in MISSING:
            yield cell, below


def _names_numbers(line: list[str], rows: list[list[str]]) -> bool:
    """Whether `line` has a word above a column of numbers, as only a header has."""
    return any(
        not _is_value(cell) and 2 * sum(map(_is_value, below)) > len(below)
        for cell, below in _columns(line, rows)
    )


def _compare_with_rows(line: list[str], rows: list[list[str]]) -> tuple[bool, bool]:
    """Whether nothing sets `line` apart from the rows, and whether something marks it as one."""
    if _names_numbers(line, rows):
        return False, False
    is_like, recurs = bool(rows), False
    for cell, below in _columns(line, rows):
        if _is_value(cell):  # which proves little: years can name columns
            continue
        recurs |= cell in below
        # A column that uses few words again and again would have used this one.
        is_like &= cell in below or 2 * len(set(below)) > len(below)
    return is_like, recurs
