"""Data frames and dicts of columns, read where they lie. No frame library is imported unasked."""

import copy
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, ValuesView
from importlib import import_module
from typing import Any

import numpy as np

from torchsmc.errors import DataError
from torchsmc.tables.cells import show, tidy
from torchsmc.tables.columns import Column
from torchsmc.tables.held import HeldPiece, piece_rows
from torchsmc.tables.libraries import arrow_categories, as_column, declared, library_of
from torchsmc.tables.source import WHOLE, Part, Piece, Source
from torchsmc.tables.types import Categories, ColumnType

#: The names of a frame's columns, their length, and what gives each by its number.
_Opened = tuple[Sequence[object], int, Callable[[int], Column]]


def is_frame(data: object) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], Mapping)
    marks = ("columns", "__arrow_c_stream__", "collect_schema")
    return (
        isinstance(data, Mapping)
        or any(hasattr(type(data), mark) for mark in marks)
        or bool(isinstance(data, np.ndarray) and data.dtype.names)
    )


def with_index(data: Any, wanted: Iterable[str]) -> object:
    """The levels of a pandas index that are `wanted`, such as its dates, become columns."""
    if library_of(data) != "pandas" or data.ndim == 1:
        return data
    lacking = set(wanted).difference(data.columns)
    levels = [name for name in data.index.names if name in lacking]
    return data.reset_index(levels) if levels else data


class Frame(Source):
    has_nulls = True
    #: What a row's place is in, where there are several frames.
    whose = ""

    def __init__(self, data: object) -> None:
        self.label, self.notes = "the table", []
        names, self.num_rows, self._get = _open(data)
        self.names = [tidy(str(name)) for name in names]
        self._columns: dict[int, Column] = {}
        if not names:
            raise DataError("the data have no columns", kind="no-columns")
        self.size = 8 * self.num_rows * len(names)

    def column(self, index: int) -> Column:
        if index not in self._columns:
            column = self._get(index)
            if len(column.values) != self.num_rows:
                raise DataError(
                    f"column {show([self.names[index]])} has {len(column.values):,} rows, but "
                    f"{show(self.names[:1])} has {self.num_rows:,}",
                    kind="unequal-columns",
                    parameter=self.names[index],
                )
            self._columns[index] = column
        return self._columns[index]

    def type(self, column: int) -> ColumnType:
        return self.column(column).type

    def categories(self, column: int) -> Categories | None:
        return self.column(column).categories

    def pieces(self, columns: Sequence[int], part: Part = WHOLE) -> Iterator[Piece]:
        step, rows = piece_rows(len(columns)), part.rows(self.num_rows)
        for start in rows[::step]:
            yield FramePiece(self, start, min(start + step, rows.stop))

    def glimpse(self, size: int) -> "Frame":
        """So many rows from all over it, as a frame that can be pickled."""
        few = copy.copy(self)
        few.num_rows = min(size, self.num_rows)
        rows = np.sort(np.random.default_rng(0).choice(self.num_rows, few.num_rows, replace=False))
        columns = [self.column(i).cut(rows).compact() for i in range(len(self.names))]
        few._get, few._columns = columns.__getitem__, {}
        return few

    def digest(self) -> bytes:
        total = hashlib.sha256()
        for i, name in sorted(enumerate(self.names), key=lambda pair: pair[1]):
            column = self.column(i)
            total.update(ascii((name, column.labels)).encode() + column.values.tobytes())
        return total.digest()


class FramePiece(HeldPiece):
    def __init__(self, frame: Frame, start: int, stop: int) -> None:
        self._frame, self._rows, self.num_rows = frame, slice(start, stop), stop - start
        self.size = frame.size * self.num_rows / frame.num_rows
        self.is_last = stop == frame.num_rows

    def column(self, index: int) -> Column:
        return self._frame.column(index).cut(self._rows)

    def place(self, row: int) -> str:
        place = f"row {self._rows.start + row} (counting from 0)"
        return f"{self._frame.whose}, {place}" if self._frame.whose else place


def _open(data: Any) -> _Opened:
    library = library_of(data)
    if library == "pandas" and data.ndim == 1:  # one row, as from `frame.iloc[0]`
        return _open_dict(data.to_dict())
    if library == "pandas":
        return list(data.columns), len(data), lambda i: as_column(data.iloc[:, i])
    if library == "polars" and hasattr(type(data), "columns"):
        frame = data.collect() if hasattr(data, "collect") else data
        return frame.columns, len(frame), lambda i: as_column(frame.to_series(i))
    if isinstance(data, np.ndarray):
        return _open_dict({name: data[name] for name in data.dtype.names or ()})
    if isinstance(data, list | tuple):
        names = dict.fromkeys(name for row in data for name in row)
        return _open_dict({name: [row.get(name) for row in data] for name in names})
    if isinstance(data, Mapping):
        return _open_dict(data)
    if hasattr(data, "__arrow_c_stream__"):
        return _open_arrow(import_module("pyarrow").table(data))
    raise DataError(
        f"cannot read a {type(data).__name__}",
        kind="not-a-table",
        remedy="Pass a dict of its columns",
    )


def _open_arrow(table: Any) -> _Opened:
    categorical = arrow_categories(table.schema)

    def get(i: int) -> Column:
        column = as_column(table.column(i))
        return declared(column, *categorical[i]) if i in categorical else column

    return table.column_names, len(table), get


def _open_dict(data: Mapping[Any, Any]) -> _Opened:
    """A single value stands for a whole column of it."""
    names = list(data)
    columns = [list(c) if isinstance(c, Iterator | ValuesView) else c for c in data.values()]
    long = [i for i, c in enumerate(columns) if isinstance(c, Iterable) and not _is_text(c)]
    length = len(columns[long[0]]) if long else 1
    labelled = [i for i in long if _has_index(columns[i])]

    def get(i: int) -> Column:
        cells = columns[i] if i in long else [columns[i]] * length
        if i in labelled and i != labelled[0] and len(cells) == length:
            pair = names[labelled[0]], names[i]
            cells = _aligned(cells, columns[labelled[0]], pair, can_move=labelled == long)
        return as_column(list(cells.values()) if isinstance(cells, Mapping) else cells)

    return names, length, get


def _is_text(cell: object) -> bool:
    return isinstance(cell, str | bytes)


def _has_index(cells: object) -> bool:
    """A pandas Series has, and so has what its `to_dict` gives."""
    return isinstance(cells, Mapping) or (library_of(cells) == "pandas" and hasattr(cells, "iloc"))


def _aligned(cells: Any, first: Any, names: tuple[object, object], can_move: bool) -> Any:
    """In the order of `first`. Beside columns with no index, it is unclear whose order is meant."""
    own, wanted = cells.keys(), first.keys()
    are_series = not (isinstance(cells, Mapping) or isinstance(first, Mapping))
    if own.equals(wanted) if are_series else list(own) == list(wanted):
        return cells
    places = {label: place for place, label in enumerate(own)}
    order = [places.pop(label, -1) for label in wanted]
    if can_move and -1 not in order:
        return [cells[key] for key in wanted] if isinstance(cells, Mapping) else cells.iloc[order]
    raise DataError(
        f"columns {show(map(str, names))} differ in their index, so it is unclear which cells "
        "make a row",
        kind="other-index",
        parameter=str(names[1]),
        remedy="Join them in one data frame, or pass each as an array to pair them by position",
    )
