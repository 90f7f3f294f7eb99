"""Columns that cannot be used, gathered so that one run names them all."""

import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torchsmc.errors import DataError
from torchsmc.tables.cells import show

# A message explains this many columns, and lists names up to this many characters.
EXPLAINED, LISTED_CHARACTERS = 6, 600


class Refusals:
    """The first problem of each column.

    `excluded` are the columns that the user has left out already, or None where none can be.
    """

    def __init__(self, excluded: Iterable[str] | None = None) -> None:
        self.problems: dict[str, str] = {}
        #: Columns that cannot be left out, such as the target.
        self.needed: set[str] = set()
        self._excluded = None if excluded is None else list(excluded)

    def add(self, column: str, problem: str) -> None:
        self.problems.setdefault(column, problem)

    @contextmanager
    def about(self, column: str) -> Iterator[None]:
        """Keep a `DataError` for later."""
        try:
            yield
        except DataError as error:
            self.add(column, str(error))

    def check(self) -> None:
        if not self.problems:
            return
        problems = list(dict.fromkeys(self.problems.values()))
        lines = problems[:EXPLAINED]
        if others := [name for name, text in self.problems.items() if text not in lines]:
            lines.append(f"there are also problems with {show(others)}")
        spare = [name for name in self.problems if name not in self.needed]
        if spare and self._excluded is not None:
            names = ",".join(map(_quoted, [*self._excluded, *spare]))
            flag = f"--exclude{'=' if names[0] == '-' else ' '}{shlex.quote(names)}"
            if len(names) > LISTED_CHARACTERS:
                flag = "--features, with those that you want"
            lines.append(f"To leave {'it' if len(spare) == 1 else 'them'} out, use {flag}")
        raise DataError((". " if len(problems) == 1 else "\n").join(lines))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"' if re.search('[,"]', name) else name
