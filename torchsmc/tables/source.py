"""What text and Parquet files have in common: named columns, read a piece at a time."""

import difflib
import glob
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torchsmc.errors import DataError, import_extra
from torchsmc.tables.cells import show, tidy

# The `status` of a line. Blank lines, repeated headers and totals are not rows at all.
GOOD, BROKEN, BLANK, HEADER, TOTAL = range(5)
Connection = Any


def connect(scratch: Path) -> Connection:
    """A private database that fetches no extensions. Pieces run in parallel, not queries."""
    config = {
        "threads": 1,
        "autoinstall_known_extensions": False,
        "python_enable_replacements": False,
        "temp_directory": _utf8(scratch / "duckdb"),
    }
    return import_extra("duckdb", "tables").connect(config=config)


def sql_text(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def sql_path(path: Path) -> str:
    """A literal for this one local file, whatever wildcards or quotes its name has."""
    return sql_text(glob.escape(_utf8(path.absolute())))


def _utf8(path: Path) -> str:
    return os.fsencode(path).decode("utf-8", "replace")


def fold(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


class Piece(ABC):
    """Neighbouring lines of a file, few enough to hold in memory."""

    #: Bytes of the file that this piece stands for, for the progress bar.
    size: float

    @abstractmethod
    def load(self, cursor: Connection, columns: Sequence[int]) -> None:
        """Define `piece(status, c0, c1, ...)`. Users' column names never enter SQL."""

    @abstractmethod
    def place(self, row: int) -> str:
        """Where the user will find this row of the piece."""


class TableFile(ABC):
    """One file."""

    path: Path
    names: list[str]
    #: "text", "number", "date" or "other" for each column.
    types: list[str]
    delimiter: str | None = None
    notes: list[str]

    @abstractmethod
    def pieces(self, num_columns: int) -> Iterator[Piece]: ...

    def find(self, name: str) -> int:
        """The column of this name. Case and spacing matter only to tell two apart."""
        exact, folded = tidy(name), fold(name)
        found = [i for i, own in enumerate(self.names) if own == exact]
        found = found or [i for i, own in enumerate(self.names) if fold(own) == folded]
        if len(found) > 1:
            raise DataError(f"{self.path} has {len(found)} columns named {name!r}: rename them")
        if found:
            return found[0]
        named = [own for own in self.names if own]
        close = difflib.get_close_matches(name, named, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        if len(named) == 1 and self.delimiter:
            hint += " If that is several, give the separator with --delimiter."
        if any("\udc80" <= letter <= "\udcff" for letter in name):
            hint += " The name came through a locale that is not UTF-8."
        raise DataError(f"{self.path} has no column {name!r}. It has {show(named, 30)}.{hint}")


def is_unnamed(name: str) -> bool:
    """No name, or the one that pandas gives to a saved index."""
    return bool(re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", name))
