"""CSV and TSV files. DuckDB parses the rows; `csv` finds the header and line numbers."""

import csv
import io
import re
import uuid
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.tables.cells import tidy
from torchsmc.tables.decode import Decoder
from torchsmc.tables.layout import find_layout, records, tabbed
from torchsmc.tables.options import Reading
from torchsmc.tables.source import (
    BLANK,
    BROKEN,
    EMPTY,
    GOOD,
    HEADER,
    TOTAL,
    WHOLE,
    Part,
    Piece,
    Source,
)
from torchsmc.tables.sql import Connection, Database, SqlPiece, sql_path, sql_text

# 8 MB a piece: memory against the cost of starting a query. Not sensitive.
PIECE_CHARACTERS = 2**23
# Ranks that share a file take turns at this many pieces of it at least, to be even. Not sensitive.
_SHARED_PIECES = 32
# How far to look for the header from the top, and for a total from the bottom. Judgements.
HEAD_CHARACTERS, FOOTER_LINES = 2**18, 6
# DuckDB takes memory and time for every column of a file, so beyond this many, Python first
# picks out those that are wanted. A judgement.
WIDE = 1000
TOTAL_WORD = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)
# These can be levels or names too, so they count only beside a total.
SUMMARY_WORD = re.compile(r"(average|avg|mean|median|minimum|maximum|count):?", re.IGNORECASE)


class TextFile(Source):
    #: What messages call a line.
    unit = "line"

    def __init__(
        self,
        path: Path,
        wanted: Sequence[str],
        reading: Reading,
        database: Database,
        label: str = "",
    ) -> None:
        self.label, self.size, self.notes = label or str(path), path.stat().st_size, []
        self.database, self._decoder = database, Decoder(path, reading.encoding)
        head = next(self._decoder.blocks(HEAD_CHARACTERS), (b"", 0))[0].decode()
        self.layout = find_layout(head, self.label, wanted, reading, self.notes)
        self.delimiter = " " if self.layout.gap else self.layout.delimiter
        self.hint = self.layout.hint
        self.names = [tidy(cell) for cell in self.layout.header]
        self.has_header = self.layout.lines_to_rows > self.layout.lines_above

    def pieces(self, columns: Sequence[int], part: Part = WHOLE) -> Iterator[Piece]:
        """Only the text before a line shows its number, and whether it is inside quotes. So a
        part is decoded with the rest, which takes far less time than parsing does."""
        shared = min(max(int(self.size) // _SHARED_PIECES, HEAD_CHARACTERS), PIECE_CHARACTERS)
        for number, block in enumerate(self._blocks(PIECE_CHARACTERS if part == WHOLE else shared)):
            if part.has_block(number):
                yield TextPiece(self, *block)

    def _blocks(self, characters: int) -> Iterator[tuple[bytes, int, int, bool]]:
        """Each with its first line's number, its size on disk, and whether it is the last."""
        above, waiting = self.layout.lines_to_rows, None
        line = above + 1
        for block, size in self._decoder.blocks(characters):
            if above:
                lines = block.split(b"\n", above)
                block, above = b"".join(lines[above:]), above - len(lines) + 1
            if not block:
                continue
            if self.layout.gap:
                block = tabbed(block.decode(), self.layout.gap).encode()
            if waiting is not None:
                yield *waiting, False
            waiting = block, line, size
            line += block.count(b"\n")
        if word := self._decoder.guessed_word:
            cause = f"{self.label} is not UTF-8, so it was read as Windows-1252 (Latin-1)"
            remedy = f"If that looks wrong, use {option('encoding')}"
            self.notes.append(Problem("guessed-encoding", f"{cause}, as in {word!r}", remedy))
        if waiting is not None:
            yield *waiting, True


class TextPiece(SqlPiece, Piece):
    source: TextFile

    def __init__(
        self, file: TextFile, block: bytes, first_line: int, size: int, is_last: bool
    ) -> None:
        if file.layout.width == 1:
            # With no separators to show it, an empty line is a row whose one cell is empty.
            block = re.sub(rb"(?m)^\n", b'""\n', block.rstrip(b"\n") if is_last else block)
        self.source, self.database, self.size, self.is_last = file, file.database, size, is_last
        self._block, self._first_line, self._delimiter = block, first_line, file.layout.delimiter

    def load(self, cursor: Connection, columns: Sequence[int]) -> None:
        width = self.source.layout.width
        if width > max(WIDE, 2 * len(columns)):
            block, width = self._narrowed(columns), len(columns)
            status, columns = f"f{width}", range(width)
        else:
            block, status = self._block, self._status(columns)
        # One field more than a row should have catches the rows that are too long.
        fields = ", ".join(f"f{i}: 'VARCHAR'" for i in range(width + 1))
        picked = "".join(f", f{column} AS c{i}" for i, column in enumerate(columns))
        room = len(block) + 1024
        copy = self.database.scratch / f"{uuid.uuid4().hex}.csv"
        try:
            copy.write_bytes(block)
            # No cell equals the null string, so NULL means that the line ended early.
            cursor.execute(
                f"CREATE TEMP TABLE piece AS SELECT ({status})::TINYINT AS status{picked} "
                f"FROM read_csv({sql_path(copy)}, columns={{{fields}}}, auto_detect=false, "
                f"header=false, delim={sql_text(self._delimiter)}, quote='\"', escape='\"', "
                "new_line='\\n', nullstr=chr(1), null_padding=true, strict_mode=false, "
                f"parallel=false, hive_partitioning=false, max_line_size={room}, "
                f"buffer_size={room})"
            )
        finally:
            copy.unlink(missing_ok=True)
        if self.may_hold('"'):
            self._check_quotes(cursor.execute("SELECT count(*) FROM piece").fetchone()[0])
        if self.is_last:
            self._mark_totals(cursor)

    def may_hold(self, character: str) -> bool:
        return character.encode() in self._block

    def place(self, row: int) -> str:
        found = islice(records(self._block.decode(), self._delimiter), row, None)
        start = next(found, (self._block.count(b"\n"),))[0]
        return f"{self.source.label}, {self.source.unit} {self._first_line + start}"

    def _status(self, columns: Sequence[int]) -> str:
        layout, names = self.source.layout, self.source.names
        last_named = max(i for i, name in enumerate(names) if name)
        every = ", ".join(f"f{i}" for i in range(layout.width + 1))
        empty = f"regexp_full_match(concat({every}), '\\s*')"
        # `contains` is much cheaper than `trim`, so it goes first.
        header = " AND ".join(
            f"CASE WHEN contains(f{i}, {name}) THEN trim(f{i}) = {name} ELSE false END"
            for i in {*columns[:3], last_named}
            if (name := sql_text(layout.header[i].strip()))
        )
        broken = [f"f{last_named} IS NULL", f"f{layout.width} IS NOT NULL"]
        broken += [f"trim(f{i}) != ''" for i in range(len(names), layout.width)]
        return (
            f"CASE WHEN CASE WHEN f0 < '!' THEN {empty} ELSE false END "
            f"THEN CASE WHEN f{last_named} IS NULL THEN {BLANK} ELSE {EMPTY} END "
            f"WHEN {header if self.source.has_header else 'false'} THEN {HEADER} "
            f"WHEN {' OR '.join(broken)} THEN {BROKEN} ELSE {GOOD} END"
        )

    def _narrowed(self, columns: Sequence[int]) -> bytes:
        """The lines with only these columns, and then the status that `_status` would give."""
        layout, names = self.source.layout, self.source.names
        last_named = max(i for i, name in enumerate(names) if name)
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._delimiter, lineterminator="\n")
        for *_, cells in records(self._block.decode(), self._delimiter):
            is_short = len(cells) <= last_named
            if not "".join(cells).strip():
                status = BLANK if is_short else EMPTY
            elif self.source.has_header and cells == layout.header:
                status = HEADER
            elif is_short or len(cells) > layout.width or "".join(cells[len(names) :]).strip():
                status = BROKEN
            else:
                status = GOOD
            writer.writerow([*(cells[i] if i < len(cells) else "" for i in columns), status])
        return text.getvalue().encode()

    def _check_quotes(self, num_rows: int) -> None:
        """A stray quote swallows the rows below it, and DuckDB would not say."""
        if num_rows >= self._block.count(b"\n") + (not self._block.endswith(b"\n")):
            return
        text, label = self._block.decode(), self.source.label
        lines = text.split("\n")
        if num_rows >= sum(map(bool, lines)):
            return
        try:
            spans = [r[:2] for r in records(text, self._delimiter, True) if r.end > r.start + 1]
        except csv.Error as error:
            raise DataError(
                f"{label}, line {self._first_line + error.args[0]}: a quote opens a "
                "cell and does not close it",
                kind="open-quote",
                remedy='Inside quotes, write a quote as ""',
            ) from None
        separators = len(self.source.names) - 1
        for start, end in spans:
            filled = filter(None, lines[start:end])
            if all(line.count(self._delimiter) >= separators for line in filled):
                cause = (
                    f"{label}, lines {self._first_line + start} to {self._first_line + end - 1} "
                    "look like rows, but were read as one, since a quoted cell spans them"
                )
                remedy = 'If its quotes are ditto or inch marks, remove them or write each as """"'
                self.source.notes.append(Problem("quoted-rows", cause, remedy))
                return

    def _mark_totals(self, cursor: Connection) -> None:
        """Closing rows that start with a word like "Total" sum up the others."""
        padding = f' "{self._delimiter}'
        lines = self._block.rstrip(f"\n{padding}".encode()).rsplit(b"\n", FOOTER_LINES)
        filled = [line.decode() for line in lines[-FOOTER_LINES:] if line.strip(padding.encode())]
        edge = re.escape(self._delimiter)
        closing = []
        for below, line in enumerate(reversed(filled)):
            word = line.lstrip(padding).partition(self._delimiter)[0].strip(padding)
            as_a_cell = rf'(?m)(?:^|{edge})[ "]*{re.escape(word)}[ "]*(?=$|{edge})'.encode()
            is_label = TOTAL_WORD.fullmatch(word) or SUMMARY_WORD.fullmatch(word)
            # A word that other rows use too is a level.
            if is_label and len(re.findall(as_a_cell, self._block)) == 1:
                closing.append((below, word))
            elif self._delimiter in line.strip(padding):  # only footnotes may follow them
                break
        for below, _ in closing if any(TOTAL_WORD.fullmatch(word) for _, word in closing) else ():
            cursor.execute(
                f"UPDATE piece SET status = {TOTAL} WHERE rowid = (SELECT rowid FROM piece "
                f"WHERE status NOT IN ({EMPTY}, {BLANK}) ORDER BY rowid DESC "
                f"LIMIT 1 OFFSET {below})"
            )
