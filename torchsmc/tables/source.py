"""What all sources of rows have in common: named columns, read a piece at a time."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from torchsmc.errors import DataError
from torchsmc.problems import Problem, did_you_mean
from torchsmc.tables.cells import fold, show, tidy
from torchsmc.tables.dates import day_labels
from torchsmc.tables.types import Categories, ColumnType, Kind

# The `status` of a line. An EMPTY one has its separators and nothing else, so it is a row only
# where rows must keep their place. BLANK lines, repeated headers and totals are never rows.
GOOD, BROKEN, EMPTY, BLANK, HEADER, TOTAL = range(6)
#: How a column is wanted. "text" keeps each cell, and "level" each distinct one.
Fetched = Literal["number", "date", "level", "text"]
_GOLDEN = (5**0.5 - 1) / 2


class Part(NamedTuple):
    """A stretch of a source, in shares of it. Parts that meet end to end have each row once."""

    start: Fraction
    stop: Fraction

    def rows(self, num_rows: int) -> range:
        return range(int(self.start * num_rows), int(self.stop * num_rows))

    def has_block(self, number: int) -> bool:
        """Where the length is unknown. These points fill any stretch evenly, however many come."""
        return self.start <= number * _GOLDEN % 1 < self.stop


WHOLE = Part(Fraction(0), Fraction(1))


@dataclass
class Cells:
    """One column of a piece: the numbers that the source read unaided, and the rest as text."""

    numbers: np.ndarray | float
    #: The rows that are left, and the index in `texts` of each.
    rows: np.ndarray | slice
    codes: np.ndarray
    texts: Sequence[str | None]
    #: For the dates among `numbers`, the minutes by which each is ahead of UTC, or NaN.
    offsets: np.ndarray | None = None

    @classmethod
    def of_numbers(cls, numbers: np.ndarray, offsets: np.ndarray | None = None) -> "Cells":
        return cls(numbers, slice(0), np.empty(0, np.intp), (), offsets)

    @classmethod
    def of_texts(cls, codes: np.ndarray, texts: Sequence[str | None]) -> "Cells":
        return cls(np.nan, slice(None), codes, texts)

    def text(self, row: int, num_rows: int, is_date: bool = False) -> str:
        """One cell, for a message."""
        if len(found := self.codes[np.arange(num_rows)[self.rows] == row]):
            return str(self.texts[found[0]])
        number = np.asarray(self.numbers)[row : row + 1]
        return day_labels(number)[0] if is_date else str(number[0])


class Piece(ABC):
    """Neighbouring lines of a source, few enough to hold in memory."""

    #: The part of the source's `size` that this piece stands for, for the progress bar.
    size: float
    is_last: bool

    @abstractmethod
    def sample(
        self, columns: Sequence[int], size: int, rows: int | None = None, pattern: str = ""
    ) -> list[dict[str, int]]:
        """For each column, up to `size` distinct cells with their counts, the commonest first.

        They come from the first `rows` cells in which the regular expression `pattern` is found.
        """

    @abstractmethod
    def fetch(
        self, columns: Sequence[int], kinds: Sequence[Fetched], mark: str | None
    ) -> tuple[np.ndarray, list[Cells]]:
        """Each line's status, and each column as it is wanted."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where the user will find this row of the piece."""


class Source(ABC):
    """One file, sheet or frame."""

    #: What messages call it.
    label: str
    size: float
    names: list[str]
    notes: list[Problem]
    #: Whether it marks missing cells itself, so that a word like NA is a level.
    has_nulls = False
    delimiter: str | None = None
    #: The mark in its text, if that is known without looking.
    decimal: str | None = None
    #: What to suggest when a column is not found.
    hint = ""

    @abstractmethod
    def pieces(self, columns: Sequence[int], part: Part = WHOLE) -> Iterator[Piece]:
        """Of which these columns can be asked."""

    def type(self, column: int) -> ColumnType:
        return ColumnType()

    def kind(self, column: int) -> Kind:
        return self.type(column).kind

    def categories(self, column: int) -> Categories | None:
        return None

    def read_as_before_format_4(self, column: int) -> None:
        """From now on, for a fit of that time. Most sources have not changed since."""
        return

    def has(self, name: str) -> bool:
        return fold(name) in self._columns_by_name

    def find(self, name: str) -> int:
        """The column of this name. Case and spacing matter only to tell two apart."""
        found = self._columns_by_name.get(fold(name), [])
        found = [i for i in found if self.names[i] == tidy(name)] or found
        if len(found) > 1:
            raise DataError(
                f"{self.label} has {len(found)} columns named {name!r}",
                kind="repeated-column",
                parameter=name,
                remedy="Rename them",
            )
        if found:
            return found[0]
        named = [own for own in self.names if own]
        hints = [did_you_mean(name, named), self.hint]
        if any("\udc80" <= letter <= "\udcff" for letter in name):
            hints.insert(1, "The name came through a locale that is not UTF-8.")
        raise DataError(
            f"{self.label} has no column {show([name])}. It has {show(named, 20)}",
            kind="no-column",
            parameter=name,
            remedy=" ".join(filter(None, hints)),
        )

    @cached_property
    def _columns_by_name(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for i, name in enumerate(self.names):
            columns[fold(name)].append(i)
        return columns


def refuse_unusable(source: Source, column: int) -> None:
    if source.kind(column) == "other":
        name = source.names[column]
        raise DataError(
            f"column {name!r} holds nested values, or others that are not numbers, text, dates or "
            "durations of a fixed length",
            kind="unusable-type",
            parameter=name,
        )


def is_unnamed(name: str) -> bool:
    """No name, or the one that pandas gives to a saved index."""
    return bool(re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name))
