"""CSV and TSV files. DuckDB parses the rows; `csv` only finds the header and line numbers."""

import csv
import io
import re
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from torchsmc.errors import DataError
from torchsmc.tables.cells import readings, tidy
from torchsmc.tables.decode import Decoder
from torchsmc.tables.options import Reading
from torchsmc.tables.source import (
    BLANK,
    BROKEN,
    GOOD,
    HEADER,
    TOTAL,
    Connection,
    Piece,
    TableFile,
    fold,
    sql_path,
    sql_text,
)

# 8 MB a piece: memory against the cost of starting a query. Not sensitive.
PIECE_CHARACTERS = 2**23
# How far to look for the header from the top, and for a total from the bottom. Judgements.
HEAD_CHARACTERS, HEAD_RECORDS, FOOTER_LINES = 2**18, 200, 6
# In order of preference. Commas come last because they also turn up inside numbers and names.
DELIMITERS = "\t;|,"
TOTAL_WORD = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)


class TextFile(TableFile):
    """`wanted` are names that the header should have, which tells it from a title above it."""

    def __init__(self, path: Path, wanted: Sequence[str], reading: Reading, scratch: Path) -> None:
        self.path, self.scratch, self.notes = path, scratch, []
        self._decoder = Decoder(path, reading.encoding)
        head = next(self._decoder.blocks(HEAD_CHARACTERS), (b"", 0))[0].decode()
        declared = re.match(r'"?sep=(.)"?\n', head)
        candidates = reading.delimiter or (declared[1] if declared else DELIMITERS)
        layouts = [
            _find_layout(head, delimiter, set(map(fold, wanted))) for delimiter in candidates
        ]
        layout = max(layouts, key=lambda layout: layout.score)
        if not any(map(tidy, layout.header)):
            raise DataError(f"{path} is empty")
        if all(readings(cell) for cell in layout.header if tidy(cell)):
            raise DataError(f"{path} starts with numbers: add a first line that names the columns")
        if layout.unnamed_cells:
            raise DataError(
                f"{path}: most rows have {layout.width} fields, but the header on line "
                f"{layout.lines_above + 1} names {len(layout.header)}. Name every column, and "
                f"quote cells that have {layout.delimiter!r} in them, or use --delimiter"
            )
        self.layout, self.delimiter = layout, layout.delimiter
        self.names = [tidy(cell) for cell in layout.header]
        self.types = ["text"] * len(self.names)
        if layout.lines_above > bool(declared):
            self.notes.append(f"{path}: took line {layout.lines_above + 1} as the header")

    def pieces(self, num_columns: int) -> Iterator[Piece]:
        above, waiting = self.layout.lines_to_rows, None
        line = above + 1
        for block, size in self._decoder.blocks(PIECE_CHARACTERS):
            if above:
                lines = block.split(b"\n", above)
                block, above = b"".join(lines[above:]), above - len(lines) + 1
            if not block:
                continue
            if waiting is not None:
                yield waiting
            waiting = TextPiece(self, block, line, size)
            line += waiting.num_lines
        if word := self._decoder.guessed_word:
            self.notes.append(
                f"{self.path} is not UTF-8, so it was read as Windows-1252 (Latin-1), as in "
                f"{word!r}. If that looks wrong, use --encoding"
            )
        if waiting is not None:
            waiting.is_last = True
            yield waiting


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]
    lines_above: int
    lines_to_rows: int
    #: Fields in a usual row, which is more than in the header if rows end with a separator.
    width: int
    score: tuple[int, bool, int]
    unnamed_cells: bool = False


def _records(
    text: str, delimiter: str, strict: bool = False
) -> Iterator[tuple[int, int, list[str]]]:
    """Each record that is not an empty line, with the lines before it and up to its end."""
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict
    )
    start = 0
    while True:
        try:
            record = next(reader, None)
        except csv.Error as error:
            # A cell too long for `csv` is no trouble to DuckDB.
            is_long_line = "field limit" in str(error) and reader.line_num == start + 1
            if strict and not is_long_line:
                raise csv.Error(start) from None
            record = [""]
        if record is None:
            return
        if record:
            yield start, reader.line_num, record
        start = reader.line_num


def _find_layout(head: str, delimiter: str, wanted: set[str]) -> Layout:
    records = [r for r in islice(_records(head, delimiter), HEAD_RECORDS) if any(map(tidy, r[2]))]
    if not records:
        return Layout(delimiter, [], 0, 0, 0, (0, False, 0))
    width, agreeing = Counter(len(cells) for *_, cells in records).most_common(1)[0]

    def likeness(record: tuple[int, int, list[str]]) -> tuple[int, bool]:
        filled = [cell for cell in map(fold, record[2]) if cell]
        return len(wanted.intersection(filled)), len(record[2]) >= width - 1 and 2 * len(
            filled
        ) > width

    above, end, header = best = max(records, key=likeness)
    below = [cells for start, _, cells in records if start >= end]
    usual = Counter(map(len, below)).most_common(1)[0][0] if below else 0
    unnamed = 2 * sum(any(map(tidy, cells[len(header) :])) for cells in below) > len(below)
    score = (likeness(best)[0], len(header) > 1, agreeing)
    return Layout(delimiter, header, above, end, max(usual, len(header)), score, unnamed)


class TextPiece(Piece):
    def __init__(self, file: TextFile, block: bytes, first_line: int, size: int) -> None:
        self._file, self._block, self._first_line = file, block, first_line
        self.size, self.num_lines, self.is_last = size, block.count(b"\n"), False

    def load(self, cursor: Connection, columns: Sequence[int]) -> None:
        layout = self._file.layout
        # One field more than a row should have catches the rows that are too long.
        fields = ", ".join(f"f{i}: 'VARCHAR'" for i in range(layout.width + 1))
        picked = "".join(f", f{column} AS c{i}" for i, column in enumerate(columns))
        room = len(self._block) + 1024
        copy = self._file.scratch / f"{uuid.uuid4().hex}.csv"
        try:
            copy.write_bytes(self._block)
            # No cell equals the null string, so NULL means that the line ended early.
            cursor.execute(
                f"CREATE TEMP TABLE piece AS SELECT {self._status(columns)} AS status{picked} "
                f"FROM read_csv({sql_path(copy)}, columns={{{fields}}}, auto_detect=false, "
                f"header=false, delim={sql_text(layout.delimiter)}, quote='\"', escape='\"', "
                "new_line='\\n', nullstr=chr(1), null_padding=true, strict_mode=false, "
                f"parallel=false, hive_partitioning=false, max_line_size={room}, "
                f"buffer_size={room})"
            )
        finally:
            copy.unlink(missing_ok=True)
        if b'"' in self._block:
            self._check_quotes(cursor.execute("SELECT count(*) FROM piece").fetchone()[0])
        if self.is_last:
            self._mark_total(cursor)

    def place(self, row: int) -> str:
        records = _records(self._block.decode(), self._file.layout.delimiter)
        start = next(islice(records, row, None), (self.num_lines,))[0]
        return f"{self._file.path}, line {self._first_line + start}"

    def _status(self, columns: Sequence[int]) -> str:
        layout, names = self._file.layout, self._file.names
        last_named = max(i for i, name in enumerate(names) if name)
        every = ", ".join(f"f{i}" for i in range(layout.width + 1))
        blank = f"regexp_full_match(concat({every}), '\\s*')"
        # `contains` is much cheaper than `trim`, so it goes first.
        header = " AND ".join(
            f"CASE WHEN contains(f{i}, {name}) THEN trim(f{i}) = {name} ELSE false END"
            for i in {*columns[:3], last_named}
            if (name := sql_text(layout.header[i].strip()))
        )
        broken = [f"f{last_named} IS NULL", f"f{layout.width} IS NOT NULL"]
        broken += [f"trim(f{i}) != ''" for i in range(len(names), layout.width)]
        return (
            f"(CASE WHEN CASE WHEN f0 < '!' THEN {blank} ELSE false END THEN {BLANK} "
            f"WHEN {header} THEN {HEADER} WHEN {' OR '.join(broken)} THEN {BROKEN} "
            f"ELSE {GOOD} END)::TINYINT"
        )

    def _check_quotes(self, num_rows: int) -> None:
        """A quote that never closes swallows the rows below it, and DuckDB would not say."""
        if num_rows >= self.num_lines + (not self._block.endswith(b"\n")):
            return
        text, delimiter = self._block.decode(), self._file.layout.delimiter
        if num_rows >= sum(map(bool, text.split("\n"))):
            return
        try:
            for _ in _records(text, delimiter, strict=True):
                pass
        except csv.Error as error:
            raise DataError(
                f"{self._file.path}, line {self._first_line + error.args[0]}: a quote opens a "
                'cell and does not close it. Inside quotes, write a quote as ""'
            ) from None

    def _mark_total(self, cursor: Connection) -> None:
        """A row near the end that starts with "Total" sums up the others."""
        delimiter = self._file.layout.delimiter
        padding = f' "{delimiter}'
        lines = self._block.rstrip(f"\n{padding}".encode()).rsplit(b"\n", FOOTER_LINES)
        filled = [line.decode() for line in lines[-FOOTER_LINES:] if line.strip(padding.encode())]
        for below, line in enumerate(reversed(filled)):
            word = line.lstrip(padding).partition(delimiter)[0].strip(padding)
            # A word that other rows use too is a level.
            if TOTAL_WORD.fullmatch(word) and self._block.count(word.encode()) == 1:
                cursor.execute(
                    f"UPDATE piece SET status = {TOTAL} WHERE rowid = (SELECT rowid FROM piece "
                    f"WHERE status != {BLANK} ORDER BY rowid DESC LIMIT 1 OFFSET {below})"
                )
            if delimiter in line.strip(padding):  # only footnotes may follow it
                return
