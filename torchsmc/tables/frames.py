"""Data frames and dicts of columns, read where they lie. No frame library is imported unasked."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, ValuesView
from importlib import import_module
from typing import Any

import numpy as np

from torchsmc.errors import DataError
from torchsmc.tables.cells import show, tidy
from torchsmc.tables.columns import DAY, Column, as_column, as_text, library_of
from torchsmc.tables.source import GOOD, Categories, Cells, Piece, Source

# 16 MB a piece. Not sensitive.
PIECE_CELLS = 2**21


def is_frame(data: Any) -> bool:
    if isinstance(data, list | tuple):
        return bool(data) and isinstance(data[0], Mapping)
    marks = ("columns", "__arrow_c_stream__", "collect_schema")
    return (
        isinstance(data, Mapping)
        or any(hasattr(type(data), mark) for mark in marks)
        or bool(isinstance(data, np.ndarray) and data.dtype.names)
    )


class Frame(Source):
    def __init__(self, data: Any) -> None:
        self.label, self.notes = "the table", []
        names, self._get = _open(data)
        self.names = [tidy(str(name)) for name in names]
        self._columns: dict[int, Column] = {}
        if not names:
            raise DataError("the data have no columns")
        self.num_rows = len(self._get(0))
        self.size = 8 * self.num_rows * len(names)

    def column(self, index: int) -> Column:
        if index not in self._columns:
            if len(cells := self._get(index)) != self.num_rows:
                raise DataError(
                    f"column {show([self.names[index]])} has {len(cells):,} rows, but "
                    f"{show(self.names[:1])} has {self.num_rows:,}"
                )
            self._columns[index] = as_column(cells)
        return self._columns[index]

    def kind(self, column: int) -> str:
        return self.column(column).kind

    def categories(self, column: int) -> Categories | None:
        return self.column(column).categories

    def pieces(self, num_columns: int) -> Iterator[Piece]:
        step = max(1, PIECE_CELLS // num_columns)
        for start in range(0, self.num_rows, step):
            yield FramePiece(self, start, min(start + step, self.num_rows))


class FramePiece(Piece):
    def __init__(self, frame: Frame, start: int, stop: int) -> None:
        self._frame, self._start, self._stop = frame, start, stop
        self.size, self.is_last = (
            frame.size * (stop - start) / frame.num_rows,
            stop == frame.num_rows,
        )

    def sample(
        self, columns: Sequence[int], size: int, rows: int | None = None, pattern: str = ""
    ) -> list[dict[str, int]]:
        samples = []
        for column in map(self._frame.column, columns):
            values = column.values[self._start : self._stop]
            if rows and not pattern:
                values = values[values >= 0 if column.kind == "text" else values == values][:rows]
            codes, labels = _distinct(column, values)
            counts, sample = np.bincount(codes), dict[str, int]()
            # Ties fall at random, so that a sorted column does not show only its start.
            order = np.lexsort([np.random.default_rng(0).random(len(counts)), -counts])
            for code in order[: 20 * size].tolist():
                text = as_text(labels[code])
                if text is not None and re.search(pattern, text) and len(sample) < size:
                    sample[text] = int(counts[code])
            samples.append(sample)
        return samples

    def fetch(
        self, columns: Sequence[int], kinds: Sequence[str], mark: str | None
    ) -> tuple[np.ndarray, list[Cells]]:
        found = []
        for column, kind in zip(map(self._frame.column, columns), kinds, strict=True):
            values = column.values[self._start : self._stop]
            if kind == column.kind == "number":
                found.append(Cells.of_numbers(values))
            elif kind == column.kind == "date":
                found.append(Cells.of_numbers((values - np.datetime64(0, "D")) / DAY))
            elif column.kind == "number" and (
                values.dtype.kind in "iu" or column.integers is not None
            ):
                found.append(self._whole_numbers(column))
            else:
                codes, labels = _distinct(column, values)
                if kind == "number":
                    labels = [int(v) if isinstance(v, bool | np.bool_) else v for v in labels]
                found.append(Cells.of_texts(codes, list(map(as_text, labels))))
        return np.full(self._stop - self._start, GOOD, np.int8), found

    def _whole_numbers(self, column: Column) -> Cells:
        """As text, with all their digits."""
        rows = slice(self._start, self._stop)
        exact = column.values if column.integers is None else column.integers
        is_there = ~np.isnan(column.values[rows])
        labels, found = _unique_integers(exact[rows][is_there])
        codes = np.full(len(is_there), len(labels))
        codes[is_there] = found
        return Cells.of_texts(codes, [*map(str, labels.tolist()), None])

    def place(self, row: int) -> str:
        return f"row {self._start + row} (counting from 0)"


def _unique_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ones, and the index among them of each. Close ones need no sorting."""
    if values.dtype.kind != "i" or not len(values):
        return np.unique(values, return_inverse=True)
    low, high = int(values.min()), int(values.max())
    if high - low > 4 * len(values):
        return np.unique(values, return_inverse=True)
    places, is_used = values.astype(np.int64) - low, np.zeros(high - low + 1, bool)
    is_used[places] = True
    return np.flatnonzero(is_used) + low, (is_used.cumsum() - 1)[places]


def _distinct(column: Column, values: np.ndarray) -> tuple[np.ndarray, Sequence[Any]]:
    """The labels that these cells have, and the index among them of each."""
    if column.kind != "text":
        labels, codes = np.unique(values, return_inverse=True)
        return codes, labels  # type: ignore[return-value]
    is_used = np.bincount(values + 1) > 0
    used = np.flatnonzero(is_used).tolist()
    return (is_used.cumsum() - 1)[values + 1], [column.labels[i - 1] if i else None for i in used]


def _open(data: Any) -> tuple[list[Any], Callable[[int], Any]]:
    """The names of the columns, and what gives each by its number."""
    library = library_of(data)
    if library == "pandas" and data.ndim == 1:  # one row, as from `frame.iloc[0]`
        data = data.to_dict()
    elif library == "pandas":
        return list(data.columns), lambda i: data.iloc[:, i]
    elif library == "polars" and hasattr(type(data), "columns"):
        frame = data.collect() if hasattr(data, "collect") else data
        return frame.columns, frame.to_series
    elif isinstance(data, np.ndarray):
        data = {name: data[name] for name in data.dtype.names or ()}
    elif isinstance(data, list | tuple):
        names = dict.fromkeys(name for row in data for name in row)
        data = {name: [row.get(name) for row in data] for name in names}
    elif not isinstance(data, Mapping):
        if not hasattr(data, "__arrow_c_stream__"):
            raise DataError(f"cannot read a {type(data).__name__}: pass a dict of its columns")
        table = import_module("pyarrow").table(data)
        return table.column_names, table.column
    columns = list(data.values())
    is_single = [isinstance(c, str | bytes) or not isinstance(c, Iterable) for c in columns]
    columns = [c.values() if isinstance(c, Mapping) else c for c in columns]  # as from to_dict()
    columns = [list(c) if isinstance(c, Iterator | ValuesView) else c for c in columns]
    length = next((len(c) for c, one in zip(columns, is_single, strict=True) if not one), 1)
    return list(data), lambda i: [columns[i]] * length if is_single[i] else columns[i]
