"""Pieces of files, parsed by DuckDB. Users' column names and formulas never enter SQL."""

import glob
import os
import re
import threading
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchsmc.errors import DataError, import_extra
from torchsmc.tables.dates import ISO
from torchsmc.tables.source import GOOD, Cells, Fetched, Source

Connection = Any
# A query for each column takes milliseconds, so beyond this many Python counts. Not sensitive.
MOST_QUERIES = 200
# With more levels in a piece, as IDs have, Python tells them apart sooner than an ENUM. Measured.
MOST_ENUM_LEVELS = 20_000


class Database:
    """A private database that fetches no extensions. Pieces run in parallel, not queries."""

    def __init__(self, scratch: Path) -> None:
        self.scratch, self._lock = scratch, threading.Lock()
        self._connection: Connection = None

    @contextmanager
    def cursor(self, label: str) -> Iterator[Connection]:
        """A connection with its own temporary tables, whose errors name the file."""
        duckdb = import_extra("duckdb", "tables")
        with self._lock:  # most Parquet files need none
            config = {
                "threads": 1,
                "autoinstall_known_extensions": False,
                "python_enable_replacements": False,
                "temp_directory": _utf8(self.scratch / "duckdb"),
            }
            self._connection = self._connection or duckdb.connect(config=config)
        try:
            with self._connection.cursor() as cursor:
                cursor.execute("SET enable_progress_bar = false")  # it writes to standard output
                yield cursor
        except RuntimeError as error:
            # This is what DuckDB makes of Ctrl-C, and of whatever a signal handler raises.
            if str(error) == "Query interrupted":
                raise error.__cause__ or KeyboardInterrupt from None
            raise
        except duckdb.OutOfMemoryException as error:
            raise MemoryError(f"while reading {label}") from error
        except duckdb.Error as error:
            cause = f"cannot read {label}: {str(error).splitlines()[0][:300]}"
            raise DataError(cause, kind="damaged") from error

    def close(self) -> None:
        if self._connection:
            self._connection.close()


class SqlPiece(ABC):
    """Cells of text, which it samples and fetches as a `Piece` does."""

    source: Source
    database: Database

    @abstractmethod
    def load(self, cursor: Connection, columns: Sequence[int]) -> None:
        """Define `piece(status, c0, c1, ...)`."""

    def sample(
        self, columns: Sequence[int], size: int, rows: int | None = None, pattern: str = ""
    ) -> list[dict[str, int]]:
        limit = f"LIMIT {rows}" if rows else ""
        wanted = f"regexp_matches(cell, {sql_text(pattern)})" if pattern else "cell IS NOT NULL"
        with self.database.cursor(self.source.label) as cursor:
            self.load(cursor, columns)
            if len(columns) > MOST_QUERIES:
                query = f"SELECT COLUMNS('^c')::VARCHAR FROM piece WHERE status = {GOOD}"
                found = cursor.execute(query).fetchnumpy()
                return [_commonest(cells.tolist(), size, rows, pattern) for cells in found.values()]
            queries = (
                f"SELECT cell, count(*) FROM (SELECT c{i}::VARCHAR AS cell FROM piece "
                f"WHERE status = {GOOD} AND {wanted} {limit}) GROUP BY cell "
                f"ORDER BY count(*) DESC, hash(cell) LIMIT {size}"
                for i in range(len(columns))
            )
            return [dict(cursor.execute(query).fetchall()) for query in queries]

    def fetch(
        self, columns: Sequence[int], kinds: Sequence[Fetched], mark: str | None
    ) -> tuple[np.ndarray, list[Cells]]:
        levels, selected, found = {}, [], []
        with self.database.cursor(self.source.label) as cursor:
            self.load(cursor, columns)
            for i, kind in enumerate(kinds):
                if kind == "level" and _count_levels(cursor, i) > MOST_ENUM_LEVELS:
                    selected.append(f"CASE WHEN status = {GOOD} THEN c{i}::VARCHAR END")
                elif kind == "level":
                    cursor.execute(
                        f"CREATE TEMP TYPE t{i} AS ENUM (SELECT DISTINCT c{i}::VARCHAR FROM piece "
                        f"WHERE status = {GOOD} AND c{i} IS NOT NULL)"
                    )
                    levels[i] = cursor.execute(f"SELECT enum_range(NULL::t{i})").fetchone()[0]
                    selected.append(f"enum_code(TRY_CAST(c{i}::VARCHAR AS t{i}))::INTEGER")
                elif kind == "text":
                    selected.append(f"c{i}::VARCHAR")
                elif kind == "date":
                    iso = f"regexp_extract(c{i}::VARCHAR, {sql_text(ISO)}, 1)"
                    selected.append(f"epoch(TRY_CAST({iso} AS TIMESTAMP)) / 86400")
                else:
                    selected.append(self._plain_number(f"c{i}", mark))
            named = ", ".join(f"{sql} AS v{i}" for i, sql in enumerate(["status", *selected]))
            status, *fetched = cursor.execute(f"SELECT {named} FROM piece").fetchnumpy().values()
            for i, (kind, values) in enumerate(zip(kinds, fetched, strict=True)):
                if i in levels:
                    codes = np.ma.filled(values, len(levels[i]))
                    found.append(Cells.of_texts(codes, [*levels[i], None]))
                elif kind == "level":
                    found.append(Cells.of_texts(*_distinct(values.tolist())))
                elif kind == "text":
                    found.append(Cells.of_texts(np.arange(len(values)), values.tolist()))
                elif np.ma.is_masked(values):
                    query = f"SELECT c{i}::VARCHAR FROM piece WHERE ({selected[i]}) IS NULL"
                    found.append(_with_odd_cells(values, cursor.execute(query).fetchall()))
                else:
                    found.append(Cells.of_numbers(np.ma.getdata(values)))
                if kind == "date":
                    found[-1].offsets = _offsets(cursor, f"c{i}", np.asarray(found[-1].numbers))
        return status, found

    def may_hold(self, character: str) -> bool:
        """False spares every cell a test for it."""
        return True

    def _plain_number(self, cell: str, mark: str | None) -> str:
        """SQL for the cells that DuckDB reads rightly unaided. The rest are NULL."""
        # It would take the code 6_10 for 610.
        odd = [c for c in ("_" if mark == "." else "_.") if self.may_hold(c)]
        plain = " AND ".join(f"NOT contains({cell}, '{character}')" for character in odd)
        cell = f"replace({cell}, ',', '.')" if mark == "," else cell
        return f"CASE WHEN {plain or 'true'} THEN TRY_CAST({cell} AS DOUBLE) END"


def _commonest(
    cells: list[str | None], size: int, rows: int | None, pattern: str
) -> dict[str, int]:
    search = re.compile(pattern).search
    wanted = (cell for cell in cells if cell is not None and search(cell))
    return dict(Counter(islice(wanted, rows)).most_common(size))


def _offsets(cursor: Connection, cell: str, days: np.ndarray) -> np.ndarray | None:
    """The minutes by which the ISO times that read as `days` are ahead of UTC, if any say."""
    # Each test spares most cells the dearer one that follows it.
    has_zone = (
        f"CASE WHEN strlen({cell}) < 20 THEN false WHEN NOT contains({cell}, '.') THEN true "
        f"ELSE NOT regexp_matches({cell}, '\\.\\d+$') END"
    )
    if not cursor.execute(f"SELECT 1 FROM piece WHERE {has_zone} LIMIT 1").fetchone():
        return None
    instant = f"CASE WHEN {has_zone} THEN epoch(TRY_CAST({cell} AS TIMESTAMPTZ)) END"
    (seconds,) = cursor.execute(f"SELECT {instant} FROM piece").fetchnumpy().values()
    return np.rint(days * 1440 - np.ma.filled(seconds, np.nan) / 60)


def _count_levels(cursor: Connection, i: int) -> int:
    return cursor.execute(f"SELECT approx_count_distinct(c{i}) FROM piece").fetchone()[0]


def _distinct(cells: list[str | None]) -> tuple[np.ndarray, list[str | None]]:
    texts: dict[str | None, int] = {}
    return np.array([texts.setdefault(text, len(texts)) for text in cells]), list(texts)


def _with_odd_cells(values: np.ma.MaskedArray, odd: list[tuple[str | None]]) -> Cells:
    return Cells(
        values.filled(np.nan), np.flatnonzero(values.mask), *_distinct([text for (text,) in odd])
    )


def sql_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def sql_path(path: Path) -> str:
    """A literal for this one local file, whatever wildcards or quotes its name has."""
    return sql_text(glob.escape(_utf8(path.absolute())))


def _utf8(path: Path) -> str:
    return os.fsencode(path).decode("utf-8", "replace")
