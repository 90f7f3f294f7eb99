"""What is wrong, as data: a kind, what it is about, and a remedy. Messages are made from these."""

import difflib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self


class Entry(NamedTuple):
    """A model's parameter, or one number in it. Kept apart from the text, it can be renamed."""

    name: str
    place: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.name}[{','.join(map(str, self.place))}]" if self.place else self.name


#: A problem in a saved file. Files before format 4 have only its message.
SavedProblem = list[object] | str


@dataclass(frozen=True)
class Problem:
    """Its message is the cause, and then the remedy as a sentence of its own.

    Args:
        kind: Lower-case words with hyphens. Code and tests go by this, and never by the message.
        cause: What is wrong, and by how much. One that names a model's parameters is a tuple.
        parameter: The parameter, column or argument at fault. By default, the first `Entry`.
    """

    kind: str
    cause: str | tuple[str | Entry, ...]
    remedy: str = ""
    parameter: str | None = None

    def __post_init__(self) -> None:
        if self.parameter is None and self.entries:
            object.__setattr__(self, "parameter", str(self.entries[0]))

    def __str__(self) -> str:
        cause = "".join(map(str, self._parts))
        return f"{cause}. {self.remedy}" if self.remedy else cause

    @property
    def entries(self) -> list[Entry]:
        return [part for part in self._parts if isinstance(part, Entry)]

    def renamed(self, name_of: Callable[[Entry], str]) -> Self:
        """With the names that a user knows, such as a table's for `beta[3]`."""
        if not self.entries:
            return self
        parts = (repr(name_of(part)) if isinstance(part, Entry) else part for part in self._parts)
        return replace(self, cause="".join(parts), parameter=name_of(self.entries[0]))

    def after(self, context: str) -> Self:
        """With text before its cause, such as the name of a file."""
        return replace(self, cause=(context, *self._parts))

    def saved(self) -> SavedProblem:
        parts = [[p.name, *p.place] if isinstance(p, Entry) else p for p in self._parts]
        return [self.kind, parts, self.remedy, self.parameter]

    @classmethod
    def from_saved(cls, saved: SavedProblem) -> Self:
        match saved:
            case [str(kind), list(parts), str(remedy), str() | None as parameter]:
                cause = tuple(p if isinstance(p, str) else Entry(p[0], tuple(p[1:])) for p in parts)
                is_text = len(cause) == 1 and isinstance(cause[0], str)
                return cls(kind, str(cause[0]) if is_text else cause, remedy, parameter)
        return cls("saved", str(saved))

    @property
    def _parts(self) -> tuple[str | Entry, ...]:
        return (self.cause,) if isinstance(self.cause, str) else self.cause


def listed(entries: Iterable[Entry]) -> tuple[str | Entry, ...]:
    """With commas between them, to unpack into a cause."""
    return tuple(part for entry in entries for part in (", ", entry))[1:]


def did_you_mean(given: object, known: Iterable[str]) -> str:
    """A remedy that names the nearest known word, or nothing if none is near."""
    close = difflib.get_close_matches(str(given), list(known), 1)
    return f"Did you mean {close[0]!r}?" if close else ""


def _as_keyword(name: str, value: object) -> str:
    return f"{name}=" if value is None else f"{name}={value!r}"


_spell: Callable[[str, object], str] = _as_keyword


def option(name: str, value: object = None) -> str:
    """An option as its user would write it: `skip_bad_rows=True`, or `--skip-bad-rows`.

    Call it when the problem arises. A constant would keep the spelling that it was imported under.
    """
    return _spell(name, value)


def action(name: str) -> str:
    """A method of a fit, or the subcommand of the same name."""
    return f"{name}()" if _spell is _as_keyword else f"`torchsmc {name}`"


@contextmanager
def spelling_options(spell: Callable[[str, object], str]) -> Iterator[None]:
    """For the whole process, since the command's readers have threads of their own."""
    global _spell
    before, _spell = _spell, spell
    try:
        yield
    finally:
        _spell = before
