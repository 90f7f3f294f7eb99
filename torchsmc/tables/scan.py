"""One pass over a table, as chunks of numbers. Levels come out as codes."""

import os
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from torchsmc.errors import DataError
from torchsmc.tables.cells import Spelling, count, is_ambiguous, readings, show
from torchsmc.tables.files import Table
from torchsmc.tables.levels import Levels
from torchsmc.tables.source import BROKEN, GOOD, HEADER, TOTAL, Connection, Piece, TableFile

# Each thread holds a piece in memory. A judgement.
MAX_THREADS = 4
# Distinct cells that settle what a column holds. Not sensitive.
SAMPLE_VALUES = 1000
# More broken lines than both of these mean that the layout was misread.
FEW_LINES, SMALL_SHARE = 3, 0.01


@dataclass(frozen=True)
class Field:
    """A column to read: as numbers, or as codes if it has levels."""

    name: str
    levels: Levels | None = None
    is_target: bool = False


@dataclass
class Chunk:
    """Each line that is meant as a row, including those that cannot be used."""

    values: np.ndarray  # [fields, rows]
    usable: np.ndarray
    texts: list[list[str | None]]
    piece: Piece
    lines: np.ndarray

    def place(self, row: int) -> str:
        return self.piece.place(int(self.lines[row]))


def sample(cursor: Connection, column: int, size: int, rows: int | None) -> dict[str, int]:
    """Some distinct cells of a loaded piece, with how often each occurs."""
    limit = f"LIMIT {rows}" if rows else ""
    found = cursor.execute(
        f"SELECT c{column}::VARCHAR AS cell, count(*) FROM "
        f"(FROM piece WHERE status = {GOOD} AND c{column} IS NOT NULL {limit}) GROUP BY cell "
        f"ORDER BY count(*) DESC, hash(cell) LIMIT {size}"
    )
    return dict(found.fetchall())


class Scan:
    """Iterate once. `texts` names columns to hand over as they are written."""

    def __init__(
        self,
        table: Table,
        fields: Sequence[Field],
        texts: Sequence[str] = (),
        progress: bool = False,
    ) -> None:
        self._table, self._fields, self._progress = table, fields, progress
        self._spelling = Spelling(table.reading)
        names = [*(field.name for field in fields), *texts]
        self._columns = {s: [s.find(name) for name in names] for s in table.sources}
        self.num_rows = self.num_unusable = 0
        self._reasons: Counter[str] = Counter()
        self._first_places: dict[str, list[str]] = {}
        self._skipped: Counter[int] = Counter()

    def __iter__(self) -> Iterator[Chunk]:
        size = sum(source.path.stat().st_size for source in self._table.sources)
        threads = min(MAX_THREADS, os.cpu_count() or 1)
        waiting: deque[tuple[Piece, Future[Any]]] = deque()
        with (
            tqdm(desc="reading", total=size, unit="B", unit_scale=True, leave=False, delay=1,
                 disable=not self._progress) as bar,
            ThreadPoolExecutor(threads) as pool,
        ):  # fmt: skip
            for source, columns in self._columns.items():
                mark = self._table.reading.decimal
                for piece in source.pieces(max(1, len(columns))):
                    mark = mark or self._find_decimal_mark(source, piece)
                    waiting.append((piece, pool.submit(self._fetch, source, piece, mark)))
                    if len(waiting) > threads:
                        bar.update(waiting[0][0].size)
                        yield self._finish(*waiting.popleft())
            while waiting:
                yield self._finish(*waiting.popleft())
        self._refuse_many_broken()

    def notes(self, verb: str) -> list[str]:
        """What the pass met, where `verb` says what became of the rows that cannot be used."""
        notes = [note for source in self._table.sources for note in dict.fromkeys(source.notes)]
        for status, noun in (HEADER, "repeated header"), (TOTAL, "closing total"):
            if self._skipped[status]:
                notes.append(f"skipped {count(self._skipped[status], noun)}")
        if self.num_unusable:
            reasons = "; ".join(map(self._describe, list(dict(self._reasons.most_common()))[:8]))
            more = "; ..." if len(self._reasons) > 8 else ""
            notes.append(
                f"{verb} {self.num_unusable:,} of {count(self.num_rows, 'row')}: {reasons}{more}"
            )
        return notes

    def _describe(self, reason: str) -> str:
        places = self._first_places.get(reason, [])
        file = places[0].rpartition(", ")[0] if places else ""
        places = places[:1] + [place.removeprefix(f"{file}, ") for place in places[1:]]
        more = ", ..." if len(places) < self._reasons[reason] else ""
        where = f" ({', '.join(places)}{more})" if places else ""
        return f"{self._reasons[reason]:,} {reason}{where}"

    def _find_decimal_mark(self, source: TableFile, piece: Piece) -> str | None:
        """The mark that most cells need. None while they are all whole or ambiguous."""
        fields = zip(self._fields, self._columns[source], strict=False)
        columns = [i for field, i in fields if not field.levels and source.types[i] == "text"]
        if not columns:
            return "."
        with self._table.cursor(source.path) as cursor:
            piece.load(cursor, columns)
            cells = cursor.execute(
                f"SELECT DISTINCT cell FROM (SELECT unnest([*COLUMNS('^c')]) AS cell FROM piece "
                f"WHERE status = {GOOD}) WHERE contains(cell, '.') OR contains(cell, ',') "
                f"LIMIT {SAMPLE_VALUES}"
            ).fetchall()
        votes = Counter(next(iter(fit)) for (cell,) in cells if len(fit := readings(cell)) == 1)
        if votes:
            return votes.most_common(1)[0][0]
        # 1.234 is plainly a fraction, except in the semicolon files of decimal-comma countries.
        if source.delimiter != ";" and not any("," in cell for (cell,) in cells):
            return "." if cells or source.delimiter in (",", None) else None
        return None

    def _fetch(self, source: TableFile, piece: Piece, mark: str | None) -> tuple[Any, ...]:
        """The part of the work that runs on a thread: DuckDB releases the GIL."""
        columns, spellings, selected = self._columns[source], {}, ["status"]
        with self._table.cursor(source.path) as cursor:
            piece.load(cursor, columns)
            for i, field in enumerate(self._fields):
                if field.levels:
                    cursor.execute(
                        f"CREATE TEMP TYPE t{i} AS ENUM (SELECT DISTINCT c{i}::VARCHAR FROM piece "
                        f"WHERE status = {GOOD} AND c{i} IS NOT NULL)"
                    )
                    spellings[i] = cursor.execute(f"SELECT enum_range(NULL::t{i})").fetchone()[0]
                    selected.append(f"enum_code(TRY_CAST(c{i}::VARCHAR AS t{i}))")
                else:
                    selected.append(_plain_number(i, source.types[columns[i]], mark))
            selected += [f"c{i}::VARCHAR" for i in range(len(self._fields), len(columns))]
            named = ", ".join(f"{sql} AS v{i}" for i, sql in enumerate(selected))
            status, *fetched = cursor.execute(f"SELECT {named} FROM piece").fetchnumpy().values()
            values = np.empty((len(self._fields), len(status)))
            problems = {}
            for i, (field, row) in enumerate(zip(self._fields, values, strict=True)):
                row[:] = np.ma.getdata(fetched[i])
                if np.ma.is_masked(fetched[i]):
                    odd = np.ma.getmask(fetched[i])
                    row[odd] = np.nan
                    if not field.levels and source.types[columns[i]] != "number":
                        row[odd] = self._odd_numbers(cursor, i, selected[i + 1], mark)
                if not field.levels:
                    for code in self._spelling.missing_codes(mark):
                        row[row == code] = np.nan
                    if (bad := np.isinf(row)).any() and (bad := bad & (status == GOOD)).any():
                        query = f"SELECT c{i}::VARCHAR FROM piece LIMIT 1 OFFSET {bad.argmax()}"
                        problems[i] = _not_a_number(
                            field, cursor.execute(query).fetchone()[0], mark
                        )
        return status, values, spellings, problems, fetched[len(self._fields) :]

    def _odd_numbers(self, cursor: Connection, i: int, plain: str, mark: str | None) -> list[float]:
        number = cache(lambda text: self._spelling.number(text, mark))
        cells = cursor.execute(f"SELECT c{i} FROM piece WHERE ({plain}) IS NULL").fetchall()
        return [number(cell) for (cell,) in cells]

    def _finish(self, piece: Piece, fetching: Future[Any]) -> Chunk:
        """Code the levels and count the losses. In file order, so that results are repeatable."""
        status, values, spellings, problems, texts = fetching.result()
        lines = np.flatnonzero(status <= BROKEN)
        if len(lines) < len(status):
            self._skipped.update(status[status > BROKEN].tolist())
            status, values = status[lines], values[:, lines]
        chunk = Chunk(values, status == GOOD, [t[lines].tolist() for t in texts], piece, lines)
        whole = chunk.usable.copy()
        self._count(chunk, ~whole, "with the wrong number of fields", places=3)
        for i, (field, row) in enumerate(zip(self._fields, values, strict=True)):
            if field.levels:
                codes = [field.levels.code(text, self._spelling) for text in spellings[i]]
                local = np.nan_to_num(row, nan=len(codes)).astype(np.intp)
                row[:] = np.array([*codes, np.nan])[local]
                if (new := np.isinf(row) & whole).any():
                    problems[i] = _new_level(field.levels, spellings[i][local[new.argmax()]])
            if np.isfinite(row).all():
                continue
            bad = np.isinf(row) & whole
            if i in problems and not self._table.reading.skip_bad_rows:
                raise DataError(f"{chunk.place(int(bad.argmax()))}: {problems[i]}")
            kind = "a new level" if field.levels else "no number"
            self._count(chunk, bad, f"with {kind} in {field.name!r}", places=1)
            self._count(chunk, np.isnan(row) & whole, f"missing {field.name!r}", places=0)
        self.num_rows += len(lines)
        self.num_unusable += len(lines) - int(np.count_nonzero(chunk.usable))
        return chunk

    def _count(self, chunk: Chunk, lost: np.ndarray, reason: str, places: int) -> None:
        if len(rows := np.flatnonzero(lost)):
            chunk.usable[rows] = False
            self._reasons[reason] += len(rows)
            known = self._first_places.setdefault(reason, [])
            known += map(chunk.place, rows[: places - len(known)])

    def _refuse_many_broken(self) -> None:
        reason = "with the wrong number of fields"
        limit = max(FEW_LINES, SMALL_SHARE * self.num_rows)
        if self._reasons[reason] > limit and not self._table.reading.skip_bad_rows:
            raise DataError(
                f"of {count(self.num_rows, 'row')} there are {self._describe(reason)}. Check the "
                "header, and that cells with a separator in them are quoted. --delimiter sets "
                "the separator, and --skip-bad-rows leaves such rows out"
            )


def _plain_number(i: int, kind: str, mark: str | None) -> str:
    """SQL for the cells that DuckDB can read unaided. The rest are NULL."""
    if kind == "number":
        return f"c{i}::DOUBLE"
    if mark == ".":
        return f"TRY_CAST(c{i} AS DOUBLE)"
    cell = f"replace(c{i}, ',', '.')" if mark == "," else f"c{i}"
    return f"CASE WHEN NOT contains(c{i}, '.') THEN TRY_CAST({cell} AS DOUBLE) END"


def _not_a_number(field: Field, text: str, mark: str | None) -> str:
    found = f"{show([text])} in column {field.name!r}"
    if mark is None and is_ambiguous(text):
        return (
            f"{found} is ambiguous: say which is the decimal mark with --decimal . or --decimal ,"
        )
    if mark and readings(text) and mark not in readings(text):
        return (
            f"{found} does not fit the decimal mark {mark!r} of the other cells. Correct it, "
            "set the mark with --decimal, or use --skip-bad-rows"
        )
    other = (
        "--positive if it holds classes" if field.is_target else "--categorical if it holds levels"
    )
    return (
        f"{found} is not a finite number. Use --missing if that means missing, --skip-bad-rows "
        f"to leave such rows out, or for the whole column {other}"
    )


def _new_level(levels: Levels, text: str) -> str:
    return (
        f"{show([text])} in column {levels.name!r} is a level that the fit never saw (it saw "
        f"{show(levels.labels)}). Use --skip-bad-rows to leave such rows out"
    )
