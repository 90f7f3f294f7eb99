"""Parquet files, read a few row groups at a time."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchsmc.tables.cells import tidy
from torchsmc.tables.source import GOOD, Connection, Piece, TableFile, sql_path, sql_text

# 16 MB a piece: memory against the cost of starting a query. Not sensitive.
PIECE_CELLS = 2**21
TYPES = {
    "number": r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL\([\d,]+\)",
    "text": r"VARCHAR|BOOLEAN|UUID|BLOB|ENUM\(.*\)|\"?NULL\"?",
    "date": r"DATE|TIME[A-Z_ ]*",
}


class ParquetFile(TableFile):
    """`partition` holds the columns that folder names such as `year=2024` stand for."""

    def __init__(self, path: Path, partition: Mapping[str, str], cursor: Connection) -> None:
        self.path, self.notes = path, []
        self.scan = f"read_parquet({sql_path(path)}, hive_partitioning=false"
        described = cursor.execute(f"DESCRIBE FROM {self.scan})").fetchall()
        self.names = [tidy(name) for name, *_ in described]
        self.types = [_kind(sql_type) for _, sql_type, *_ in described]
        self.fields = [f"f{i}" for i in range(len(described))]
        self.aliases = ", ".join([*self.fields, "number"])
        for name, value in partition.items():
            if name not in self.names:
                self.names.append(name)
                self.types.append("text")
                self.fields.append(sql_text(value))
        groups = cursor.execute(
            "SELECT any_value(row_group_num_rows) "
            f"FROM parquet_metadata({sql_path(path)}) GROUP BY row_group_id ORDER BY row_group_id"
        )
        self._group_rows = [rows for (rows,) in groups.fetchall()]

    def pieces(self, num_columns: int) -> Iterator[Piece]:
        most, total = max(1, PIECE_CELLS // num_columns), sum(self._group_rows)
        row_bytes = self.path.stat().st_size / max(total, 1)
        start = end = 0
        for rows in self._group_rows:
            end += rows
            # Pieces end with row groups where they can, so that little is decoded twice.
            while end - start >= most // 2 + 1 or start < end == total:
                stop = start + (end - start) // -((start - end) // most)
                yield ParquetPiece(self, start, stop, (stop - start) * row_bytes)
                start = stop


@dataclass
class ParquetPiece(Piece):
    file: ParquetFile
    start: int
    stop: int
    size: float

    def load(self, cursor: Connection, columns: Sequence[int]) -> None:
        file = self.file
        picked = ""
        for i, column in enumerate(columns):
            cast = "" if file.types[column] == "number" else "::VARCHAR"
            picked += f", {file.fields[column]}{cast} AS c{i}"
        cursor.execute(
            f"CREATE TEMP VIEW piece AS SELECT {GOOD}::TINYINT AS status{picked} "
            f"FROM {file.scan}, file_row_number=true) AS source({file.aliases}) "
            f"WHERE number >= {self.start} AND number < {self.stop}"
        )

    def place(self, row: int) -> str:
        return f"{self.file.path}, row {self.start + row + 1}"


def _kind(sql_type: str) -> str:
    return next((kind for kind, form in TYPES.items() if re.fullmatch(form, sql_type)), "other")
