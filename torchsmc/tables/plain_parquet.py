"""Parquet files that Arrow cannot open, or is not there to open. DuckDB reads their own types."""

import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np

from torchsmc.problems import Problem
from torchsmc.tables.cells import tidy
from torchsmc.tables.columns import Column, from_array, from_objects, with_gaps
from torchsmc.tables.held import HeldPiece, piece_rows
from torchsmc.tables.source import WHOLE, Part, Piece, Source
from torchsmc.tables.sql import Database, sql_path, sql_text
from torchsmc.tables.types import ColumnType

_DECIMAL = r"DECIMAL\([\d,]+\)"
_TYPES = {
    rf"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|{_DECIMAL}": ColumnType("number"),
    r"VARCHAR|UUID|BLOB|JSON|ENUM\(.*\)|\"?NULL\"?": ColumnType("text"),
    r"BOOLEAN": ColumnType("truth"),
    r"TIMESTAMP WITH TIME ZONE": ColumnType("date", "UTC"),
    r"DATE|TIMESTAMP\w*": ColumnType("date"),
    r"TIME[A-Z_ ]*": ColumnType("time"),
}


class PlainParquetFile(Source):
    """`remedy` says how to have Arrow read it, and the rest is as for `ParquetFile`."""

    has_nulls = True

    def __init__(
        self, path: Path, partition: Mapping[str, str], database: Database, remedy: str
    ) -> None:
        self.label, self.size, self.notes = str(path), path.stat().st_size, []
        self._database, file = database, sql_path(path)
        self._scan = f"read_parquet({file}, hive_partitioning=false"
        with database.cursor(self.label) as cursor:
            relation = cursor.sql(f"FROM {self._scan})")
            self.names = [*map(tidy, relation.columns)]
            self._sql_types = [*map(str, relation.types)]
            (self.num_rows,) = cursor.execute(f"SELECT count(*) FROM {self._scan})").fetchone()
            keys = cursor.execute(f"SELECT key FROM parquet_kv_metadata({file})").fetchall()
            query = f"SELECT name FROM parquet_schema({file}) WHERE type_length::INTEGER = 16"
            wide = {tidy(name) for (name,) in cursor.execute(query).fetchall()}
        # Polars writes its 128-bit integers as bare bytes, which would pass for labels.
        self._types = [
            ColumnType("other") if name in wide and own == "BLOB" else _column_type(own)
            for name, own in zip(self.names, self._sql_types, strict=True)
        ]
        self._fields = [f"#{i + 1}" for i in range(len(self.names))]
        self._row_number = f"#{len(self.names) + 1}"
        for name, value in partition.items():
            if name not in self.names:
                self.names.append(name)
                self._types.append(ColumnType())
                self._sql_types.append("VARCHAR")
                self._fields.append(sql_text(value))
        if (b"ARROW:schema",) in keys:
            cause = (
                f"{self.label} was read without Arrow's types, so any durations are counts of "
                "their unit, any times with a zone are in UTC, and categories have no order"
            )
            self.notes.append(Problem("plain-parquet", cause, remedy))

    def type(self, column: int) -> ColumnType:
        return self._types[column]

    def pieces(self, columns: Sequence[int], part: Part = WHOLE) -> Iterator[Piece]:
        step, own = piece_rows(len(columns)), part.rows(self.num_rows)
        for start in own[::step]:
            rows = range(start, min(start + step, own.stop))
            yield _PlainPiece(self, rows, self._read(sorted(set(columns)), rows))

    def _read(self, columns: Sequence[int], rows: range) -> dict[int, Column]:
        picked = "".join(f", {self._fields[i]}{self._cast(i)} AS c{i}" for i in columns)
        with self._database.cursor(self.label) as cursor:
            arrays = cursor.execute(
                f"SELECT true{picked} FROM {self._scan}, file_row_number=true) "
                f"WHERE {self._row_number} BETWEEN {rows[0]} AND {rows[-1]}"
            ).fetchnumpy()
        return {i: self._as_column(i, arrays[f"c{i}"]) for i in columns}

    def _cast(self, column: int) -> str:
        """As floats, decimals would lose the digits of long IDs."""
        is_decimal = re.fullmatch(_DECIMAL, self._sql_types[column])
        return "" if self.kind(column) in ("number", "date") and not is_decimal else "::VARCHAR"

    def _as_column(self, column: int, cells: np.ndarray) -> Column:
        own = self._types[column]
        if own.kind == "date":
            times = np.ma.filled(cells, np.datetime64("NaT"))
            return Column(own, times, instants=times if own.zone else None)
        if cells.dtype.kind == "f":
            return from_array(np.ma.filled(cells, np.nan))
        if cells.dtype.kind in "iu":
            return with_gaps(np.ma.filled(cells, 0), np.ma.getmaskarray(cells))
        if own.kind == "number":
            return from_objects([text and Decimal(text) for text in cells.tolist()])
        labels: dict[object, int] = {}
        codes = [labels.setdefault(text, len(labels)) for text in cells.tolist()]
        return Column(own, np.array(codes, np.intp), list(labels))


class _PlainPiece(HeldPiece):
    def __init__(self, file: PlainParquetFile, rows: range, columns: dict[int, Column]) -> None:
        self._label, self._rows, self._columns, self.num_rows = file.label, rows, columns, len(rows)
        self.size, self.is_last = len(rows) / file.num_rows * file.size, rows.stop == file.num_rows

    def column(self, index: int) -> Column:
        return self._columns[index]

    def place(self, row: int) -> str:
        return f"{self._label}, row {self._rows[row] + 1}"


def _column_type(sql_type: str) -> ColumnType:
    matching = (own for form, own in _TYPES.items() if re.fullmatch(form, sql_type))
    return next(matching, ColumnType("other"))
