"""Columns that cannot be used, gathered so that one run names them all."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.tables.cells import show

# A message explains this many columns, and lists names up to this many characters.
EXPLAINED, LISTED_CHARACTERS = 6, 600


class Refusals:
    """The first problem of each column.

    `excluded` are the columns that the user has left out already, or None where none can be.
    """

    def __init__(self, excluded: Iterable[str] | None = None) -> None:
        self.problems: dict[str, Problem] = {}
        #: Columns that cannot be left out, such as the target.
        self.needed: set[str] = set()
        self._excluded = None if excluded is None else list(excluded)

    def add(self, column: str, problem: Problem) -> None:
        self.problems.setdefault(column, problem)

    @contextmanager
    def about(self, column: str) -> Iterator[None]:
        """Keep a `DataError` for later."""
        try:
            yield
        except DataError as error:
            self.add(column, error.problem)

    def check(self) -> None:
        if not self.problems:
            return
        first, *others = problems = list(dict.fromkeys(self.problems.values()))
        if not others:
            remedy = ". ".join(filter(None, [first.remedy, self._how_to_leave_out()]))
            raise DataError(replace(first, remedy=remedy))
        lines = [*map(str, problems[:EXPLAINED]), f"so {show(self.problems, 20)} cannot be used"]
        raise DataError("\n".join(lines), kind="refused-columns", remedy=self._how_to_leave_out())

    def _how_to_leave_out(self) -> str:
        spare = [name for name in self.problems if name not in self.needed]
        if not spare or self._excluded is None:
            return ""
        how = option("exclude", [*self._excluded, *spare])
        if len(how) > LISTED_CHARACTERS:
            how = f"{option('features')}, with those that you want"
        return f"To leave {'it' if len(spare) == 1 else 'them'} out, use {how}"
