"""Pieces whose columns are in memory, as those of frames and of Parquet files are."""

import re
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from torchsmc.tables.columns import DAY, MINUTE, Column, as_text
from torchsmc.tables.source import GOOD, Cells, Fetched, Piece

# 16 MB a piece. Not sensitive.
PIECE_CELLS = 2**21
# Databases write an infinite date as the last that its type can hold, which is beyond this.
_ENDLESS_DAYS = 1e8
_TRUTHS: dict[object, int] = {False: 0, True: 1, "false": 0, "true": 1}


def piece_rows(num_columns: int) -> int:
    return max(1, PIECE_CELLS // max(1, num_columns))


class HeldPiece(Piece):
    num_rows: int

    @abstractmethod
    def column(self, index: int) -> Column:
        """These rows of one of the source's columns."""

    def sample(
        self, columns: Sequence[int], size: int, rows: int | None = None, pattern: str = ""
    ) -> list[dict[str, int]]:
        samples = []
        for column in map(self.column, columns):
            values = column.values if column.integers is None else column.integers
            if column.labels is None:
                values = values[column.values == column.values]
            if rows and not pattern:
                values = (values if column.labels is None else values[values >= 0])[:rows]
            codes, labels = _distinct(column, values)
            counts, sample = np.bincount(codes), dict[str, int]()
            # Ties fall at random, so that a sorted column does not show only its start.
            ranks = np.random.default_rng(0).random(len(counts)) - counts
            for code in _least(ranks, 20 * size).tolist():
                text = as_text(labels[code])
                if text is not None and re.search(pattern, text):
                    sample[text] = int(counts[code])
                if len(sample) == size:
                    break
            samples.append(sample)
        return samples

    def fetch(
        self, columns: Sequence[int], kinds: Sequence[Fetched], mark: str | None
    ) -> tuple[np.ndarray, list[Cells]]:
        found = list(map(_cells, map(self.column, columns), kinds))
        return np.full(self.num_rows, GOOD, np.int8), found


def _least(ranks: np.ndarray, count: int) -> np.ndarray:
    places = ranks.argpartition(count)[:count] if len(ranks) > count else np.arange(len(ranks))
    return places[ranks[places].argsort()]


def _cells(column: Column, kind: Fetched) -> Cells:
    own, values = column.type.kind, column.values
    if column.labels is None:
        if kind == "number" and own in ("number", "duration"):
            return Cells.of_numbers(values if own == "number" else values / DAY)
        if kind == own == "date":
            offsets = None if column.instants is None else (values - column.instants) / MINUTE
            days = (values - np.datetime64(0, "D")) / DAY
            endless = np.flatnonzero(np.abs(days) > _ENDLESS_DAYS)
            days[endless], signs = np.nan, (days[endless] > 0).astype(np.intp)
            return Cells(days, endless, signs, ["-infinity", "infinity"][: 2 * len(signs)], offsets)
        if values.dtype.kind in "iu" or column.integers is not None:
            return _whole_numbers(column)
    codes, labels = _distinct(column, values)
    if kind == "number" and own == "truth":
        labels = [_TRUTHS.get(v, v) for v in labels]
    elif kind == "number":
        labels = [int(v) if isinstance(v, bool | np.bool_) else v for v in labels]
    return Cells.of_texts(codes, list(map(as_text, labels)))


def _whole_numbers(column: Column) -> Cells:
    """As text, with all their digits."""
    exact = column.values if column.integers is None else column.integers
    is_there = ~np.isnan(column.values)
    labels, found = _unique_integers(exact[is_there])
    codes = np.full(len(is_there), len(labels))
    codes[is_there] = found
    return Cells.of_texts(codes, [*map(str, labels.tolist()), None])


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


def _distinct(column: Column, values: np.ndarray) -> tuple[np.ndarray, Sequence[object]]:
    """The labels that these cells have, and the index among them of each."""
    if column.labels is None:
        labels, codes = np.unique(values, return_inverse=True)
        return codes, list(labels)
    is_used, labels_and_gap = np.bincount(values + 1) > 0, [None, *column.labels]
    used = list(map(labels_and_gap.__getitem__, np.flatnonzero(is_used).tolist()))
    return (is_used.cumsum() - 1)[values + 1], used
