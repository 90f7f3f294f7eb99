"""Parquet files, read as a stream of Arrow frames, so that their types mean what a frame's do."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchsmc.errors import DataError, brief, import_extra
from torchsmc.problems import Problem
from torchsmc.tables.cells import tidy
from torchsmc.tables.columns import Column
from torchsmc.tables.held import HeldPiece, piece_rows
from torchsmc.tables.libraries import (
    arrow_categories,
    arrow_type,
    as_column,
    declared,
    with_pandas_types,
)
from torchsmc.tables.plain_parquet import PlainParquetFile
from torchsmc.tables.source import GOOD, WHOLE, Cells, Fetched, Part, Piece, Source
from torchsmc.tables.sql import Connection, Database, SqlPiece
from torchsmc.tables.types import Categories, ColumnType

# For each column. Without a buffer, a whole row group would be read at once. Not sensitive.
_BUFFER_BYTES = 2**16


def open_parquet(path: Path, partition: Mapping[str, str], database: Database) -> Source:
    try:
        return ParquetFile(path, partition, database)
    except ImportError:
        remedy = "Install pyarrow"
    except DataError as error:
        # One column of a type that Arrow lacks, such as Polars' Int128, shuts it out of them all.
        if not isinstance(error.__cause__, NotImplementedError):
            raise
        remedy = f"Write it without the type that Arrow lacks: {brief(error.__cause__)}"
    return PlainParquetFile(path, partition, database, remedy)


class ParquetFile(Source):
    """`partition` holds the columns that folder names such as `year=2024` stand for."""

    has_nulls = True

    def __init__(self, path: Path, partition: Mapping[str, str], database: Database) -> None:
        self.label, self.size, self.notes = str(path), path.stat().st_size, []
        self.database, self._path = database, path
        self._arrow = import_extra("pyarrow", "tables")
        with self._open() as file:
            with_pandas_types(file.schema_arrow)
        with self._open() as file:
            self._schema, self.num_rows = file.schema_arrow, file.metadata.num_rows
            # Arrow would hand over the bytes of these, which mix months with days.
            intervals = {leaf.path for leaf in file.schema if leaf.converted_type == "INTERVAL"}
        self.names = list(map(tidy, self._schema.names))
        self._types = [
            ColumnType("other") if field.name in intervals else arrow_type(field.type)
            for field in self._schema
        ]
        self._categorical = arrow_categories(self._schema)
        #: By column, the Arrow type as which to take its bytes in place of their own.
        self._views: dict[int, Any] = {}
        self._constants: dict[int, str] = {}
        for name, value in partition.items():
            if name not in self.names:
                self._constants[len(self.names)] = value
                self.names.append(name)
                self._types.append(ColumnType())

    def type(self, column: int) -> ColumnType:
        return self._types[column]

    def categories(self, column: int) -> Categories | None:
        if column not in self._categorical:
            return None
        for arrays in self._batches([column], 1, range(self.num_rows)):
            return declared(as_column(arrays[column]), *self._categorical[column]).categories
        return None

    def read_as_before_format_4(self, column: int) -> None:
        """Durations and periods were counts of their unit, and one zone served all columns."""
        if column in self._constants or column in self._views:
            return
        dtype, name = self._schema.field(column).type, self.names[column]
        if getattr(dtype, "tz", None):
            zones = (getattr(field.type, "tz", None) or "" for field in self._schema)
            zone = next((zone for zone in zones if "/" in zone), "UTC")
            view, how = self._arrow.timestamp(dtype.unit, zone), f"in the time zone {zone}"
        elif self.kind(column) == "duration" or "pandas.period" in str(dtype):
            view, how = self._arrow.int64(), f"as counts of the unit of its {dtype}"
        else:
            return
        if arrow_type(view) == self._types[column]:
            return
        self._views[column], self._types[column] = view, arrow_type(view)
        cause = (
            f"{self.label}: read column {name!r} {how}, as the older torchsmc that made this fit "
            "did. That is wrong unless the fit came from a Parquet file like this one"
        )
        self.notes.append(Problem("old-reading", cause, "Fit it again to end this warning", name))

    def pieces(self, columns: Sequence[int], part: Part = WHOLE) -> Iterator[Piece]:
        rows = part.rows(self.num_rows)
        start = rows.start
        for arrays in self._batches(columns, piece_rows(len(columns)), rows):
            piece = ParquetPiece(self, arrays, start)
            start += piece.num_rows
            yield piece

    def _batches(self, columns: Sequence[int], size: int, rows: range) -> Iterator[dict[int, Any]]:
        """Arrow's arrays by column. Only the row groups that hold some of `rows` are read."""
        names = self._schema.names
        stored = sorted(set(columns) - set(self._constants)) or [0]
        with self._open() as file:
            sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
            starts = np.cumsum([0, *sizes])
            groups = np.flatnonzero((starts[:-1] < rows.stop) & (starts[1:] > rows.start)).tolist()
            if not (rows and groups):
                return
            done = int(starts[groups[0]])
            for whole in file.iter_batches(size, groups, [names[i] for i in stored]):
                if done >= rows.stop:
                    return
                batch = whole[max(rows.start - done, 0) : rows.stop - done]
                done += len(whole)
                if not len(batch):
                    continue
                arrays = {i: batch.column(names[i]) for i in stored}
                for i in self._views.keys() & arrays.keys():
                    arrays[i] = getattr(arrays[i], "storage", arrays[i]).view(self._views[i])
                for i in self._constants.keys() & set(columns):
                    arrays[i] = self._arrow.repeat(self._constants[i], len(batch))
                yield arrays

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = import_extra("pyarrow.parquet", "tables")
        options = {"buffer_size": _BUFFER_BYTES, "coerce_int96_timestamp_unit": "us"}
        try:
            # Given a name, Arrow would take one like s3://... for an address.
            with self._arrow.OSFile(os.fsencode(self._path)) as file:
                yield parquet.ParquetFile(file, pre_buffer=False, **options)
        except MemoryError:
            raise
        except (self._arrow.ArrowException, OSError, UnicodeError) as error:
            raise DataError(f"cannot read {self.label}: {brief(error)}", kind="damaged") from error


class ParquetPiece(HeldPiece):
    def __init__(self, file: ParquetFile, arrays: dict[int, Any], start: int) -> None:
        self._file, self._arrays, self._start = file, arrays, start
        self.num_rows = len(next(iter(arrays.values())))
        self.size = self.num_rows / file.num_rows * file.size
        self.is_last = start + self.num_rows == file.num_rows

    def column(self, index: int) -> Column:
        column = as_column(self._arrays[index])
        if column.type.kind != "truth" or column.labels is None:
            return column
        # Programs know a Parquet file's coefficient as flag[true].
        return replace(column, labels=[v if v is None else str(v).lower() for v in column.labels])

    def sample(
        self, columns: Sequence[int], size: int, rows: int | None = None, pattern: str = ""
    ) -> list[dict[str, int]]:
        samples = list[dict[str, int]]()
        for column in columns:
            sample = strings.sample if (strings := self._strings(column)) else super().sample
            samples += sample([column], size, rows, pattern)
        return samples

    def fetch(
        self, columns: Sequence[int], kinds: Sequence[Fetched], mark: str | None
    ) -> tuple[np.ndarray, list[Cells]]:
        found = list[Cells]()
        for column, kind in zip(columns, kinds, strict=True):
            strings = self._strings(column) if kind in ("number", "date") else None
            found += (strings.fetch if strings else super().fetch)([column], [kind], mark)[1]
        return np.full(self.num_rows, GOOD, np.int8), found

    def place(self, row: int) -> str:
        return f"{self._file.label}, row {self._start + row + 1}"

    def _strings(self, column: int) -> "_Strings | None":
        array = self._arrays[column]
        return _Strings(self._file, array) if str(array.type).endswith("string") else None


class _Strings(SqlPiece):
    """A column of text. DuckDB counts its cells, and parses numbers and dates, far sooner."""

    def __init__(self, file: ParquetFile, array: Any) -> None:
        self.source, self.database, self._array = file, file.database, array

    def load(self, cursor: Connection, columns: Sequence[int]) -> None:
        cursor.register("cells", import_extra("pyarrow", "tables").table({"c0": self._array}))
        cursor.execute(f"CREATE TEMP VIEW piece AS SELECT {GOOD}::TINYINT AS status, c0 FROM cells")
