"""Parquet files, read a few row groups at a time."""

import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torchsmc.tables.cells import tidy
from torchsmc.tables.columns import as_column
from torchsmc.tables.source import GOOD, Categories, Piece, Source
from torchsmc.tables.sql import Connection, Database, SqlPiece, sql_path, sql_text
from torchsmc.tables.text import WIDE

# 16 MB a piece: memory against the cost of starting a query. Not sensitive.
PIECE_CELLS = 2**21
TYPES = {
    "number": r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL\([\d,]+\)",
    "text": r"VARCHAR|BOOLEAN|UUID|BLOB|ENUM\(.*\)|\"?NULL\"?",
    "date": r"DATE|TIME[A-Z_ ]*",
}


class ParquetFile(Source):
    """`partition` holds the columns that folder names such as `year=2024` stand for."""

    def __init__(self, path: Path, partition: Mapping[str, str], database: Database) -> None:
        self.label, self.size, self.notes = str(path), path.stat().st_size, []
        self.database, self._path = database, path
        self.scan = f"read_parquet({sql_path(path)}, hive_partitioning=false"
        with database.cursor(self.label) as cursor:
            relation = cursor.sql(f"FROM {self.scan})")  # DESCRIBE is far slower on a wide file
            described = list(zip(relation.columns, map(str, relation.types), strict=True))
            groups = cursor.execute(
                f"SELECT any_value(row_group_num_rows) FROM parquet_metadata({sql_path(path)}) "
                "GROUP BY row_group_id ORDER BY row_group_id"
            )
            self._group_rows = [rows for (rows,) in groups.fetchall()]
            keys = cursor.execute(f"SELECT key FROM parquet_kv_metadata({sql_path(path)})")
            self._is_from_arrow = (b"ARROW:schema",) in keys.fetchall()
        self.num_rows = sum(self._group_rows)
        self.names = [tidy(name) for name, _ in described]
        self._kinds = [_kind(sql_type) for _, sql_type in described]
        self._has_instants = any(kind == "TIMESTAMP WITH TIME ZONE" for _, kind in described)
        self.fields = [f"#{i + 1}" for i in range(len(described))]
        self.row_number = f"#{len(described) + 1}"
        for name, value in partition.items():
            if name not in self.names:
                self.names.append(name)
                self._kinds.append("text")
                self.fields.append(sql_text(value))

    def kind(self, column: int) -> str:
        return self._kinds[column]

    def categories(self, column: int) -> Categories | None:
        """Ranked ones. DuckDB does not see the rank, so this needs pyarrow, which wrote it."""
        if self.kind(column) != "text" or self.names[column] not in self._ranked:
            return None
        with import_module("pyarrow.parquet").ParquetFile(self._path) as file:
            cells = file.read_row_group(0, [self._ranked[self.names[column]]]).column(0)
        return as_column(cells).categories

    @cached_property
    def time_zone(self) -> str | None:
        """Left to itself, DuckDB would use that of this machine."""
        if not self._has_instants:
            return None
        zones = (getattr(field.type, "tz", None) or "" for field in self._arrow_fields)
        return next((zone for zone in zones if "/" in zone), "UTC")

    @cached_property
    def _ranked(self) -> dict[str, str]:
        return {tidy(f.name): f.name for f in self._arrow_fields if getattr(f.type, "ordered", 0)}

    @cached_property
    def _arrow_fields(self) -> list[Any]:
        if not (self.num_rows and self._is_from_arrow and find_spec("pyarrow")):
            return []
        return list(import_module("pyarrow.parquet").read_schema(self._path))

    def pieces(self, num_columns: int) -> Iterator[Piece]:
        most = max(1, PIECE_CELLS // num_columns)
        start = end = 0
        for rows in self._group_rows:
            end += rows
            # Pieces end with row groups where they can, so that little is decoded twice.
            while end - start >= most // 2 + 1 or start < end == self.num_rows:
                stop = start + (end - start) // -((start - end) // most)
                yield ParquetPiece(self, start, stop)
                start = stop


class ParquetPiece(SqlPiece):
    source: ParquetFile

    def __init__(self, file: ParquetFile, start: int, stop: int) -> None:
        self.source, self.database, self._start, self._stop = file, file.database, start, stop
        self.size, self.is_last = (stop - start) / file.num_rows * file.size, stop == file.num_rows

    def load(self, cursor: Connection, columns: Sequence[int]) -> None:
        file = self.source
        picked = ""
        for i, column in enumerate(columns):
            cast = "" if file.kind(column) == "number" else "::VARCHAR"
            picked += f", {file.fields[column]}{cast} AS c{i}"
        # Each query on a view describes all the file's columns anew.
        kind = "TABLE" if len(file.names) > WIDE else "VIEW"
        cursor.execute(
            f"CREATE TEMP {kind} piece AS SELECT {GOOD}::TINYINT AS status{picked} "
            f"FROM {file.scan}, file_row_number=true) "
            f"WHERE {file.row_number} BETWEEN {self._start} AND {self._stop - 1}"
        )

    def time_zone(self) -> str | None:
        return self.source.time_zone

    def place(self, row: int) -> str:
        return f"{self.source.label}, row {self._start + row + 1}"


def _kind(sql_type: str) -> str:
    return next((kind for kind, form in TYPES.items() if re.fullmatch(form, sql_type)), "other")
