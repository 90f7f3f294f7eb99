"""What all sources of rows have in common: named columns, read a piece at a time."""

import difflib
import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torchsmc.errors import DataError
from torchsmc.tables.cells import fold, show, tidy

# The `status` of a line. An EMPTY one has its separators and nothing else, so it is a row only
# where rows must keep their place. BLANK lines, repeated headers and totals are never rows.
GOOD, BROKEN, EMPTY, BLANK, HEADER, TOTAL = range(6)


@dataclass
class Cells:
    """One column of a piece: the numbers that the source read unaided, and the rest as text."""

    numbers: np.ndarray | float
    #: The rows that are left, and the index in `texts` of each.
    rows: np.ndarray | slice
    codes: np.ndarray
    texts: Sequence[str | None]

    @classmethod
    def of_numbers(cls, numbers: np.ndarray) -> "Cells":
        return cls(numbers, slice(0), np.empty(0, np.intp), ())

    @classmethod
    def of_texts(cls, codes: np.ndarray, texts: Sequence[str | None]) -> "Cells":
        return cls(np.nan, slice(None), codes, texts)

    def text(self, row: int, num_rows: int) -> str:
        """One cell, for a message."""
        found = self.codes[np.arange(num_rows)[self.rows] == row]
        return str(self.texts[found[0]] if len(found) else np.asarray(self.numbers)[row])


class Categories(NamedTuple):
    """What a source says of a column that it knows to be categorical."""

    #: Empty if it has none.
    order: list[str]
    is_ranked: bool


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
        self, columns: Sequence[int], kinds: Sequence[str], mark: str | None
    ) -> tuple[np.ndarray, list[Cells]]:
        """Each line's status, and each column as its kind: "number", "date", "level" or "text"."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where the user will find this row of the piece."""


class Source(ABC):
    """One file, sheet or frame."""

    #: What messages call it.
    label: str
    size: float
    names: list[str]
    notes: list[str]
    delimiter: str | None = None
    #: The mark in its text, if that is known without looking.
    decimal: str | None = None
    #: What to suggest when a column is not found.
    hint = ""

    @abstractmethod
    def pieces(self, num_columns: int) -> Iterator[Piece]: ...

    def kind(self, column: int) -> str:
        """One of "text", "number", "date" and "other"."""
        return "text"

    def categories(self, column: int) -> Categories | None:
        return None

    def has(self, name: str) -> bool:
        return fold(name) in self._columns_by_name

    def find(self, name: str) -> int:
        """The column of this name. Case and spacing matter only to tell two apart."""
        found = self._columns_by_name.get(fold(name), [])
        found = [i for i in found if self.names[i] == tidy(name)] or found
        if len(found) > 1:
            raise DataError(f"{self.label} has {len(found)} columns named {name!r}: rename them")
        if found:
            return found[0]
        named = [own for own in self.names if own]
        close = difflib.get_close_matches(name, named, 1)
        hint = f" Did you mean {show(close)}?" if close else ""
        if any("\udc80" <= letter <= "\udcff" for letter in name):
            hint += " The name came through a locale that is not UTF-8."
        raise DataError(
            f"{self.label} has no column {show([name])}. It has {show(named, 20)}.{hint}{self.hint}"
        )

    @cached_property
    def _columns_by_name(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for i, name in enumerate(self.names):
            columns[fold(name)].append(i)
        return columns


def is_unnamed(name: str) -> bool:
    """No name, or the one that pandas gives to a saved index."""
    return bool(re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name))
