"""The types of column, which are the same whatever form a table comes in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

#: "written" cells are those of a text file, which declares nothing, while "text" is declared.
#: A "date" may have a time, and a "time" has no date. "other" is what no model can use.
Kind = Literal["written", "text", "number", "truth", "date", "time", "duration", "other"]


@dataclass(frozen=True)
class ColumnType:
    """What a source says of a column, and what a fit remembers of it."""

    kind: Kind = "written"
    #: The clock of its dates, such as "Asia/Tokyo" or "+09:00".
    zone: str | None = None
    #: If they have no zone by name, the minutes by which those of a fit were ahead of UTC.
    offsets: tuple[int, ...] = ()

    @property
    def is_words(self) -> bool:
        """Whether only the cells can show what it holds."""
        return self.kind in ("written", "text")

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls(state["kind"], state["zone"], tuple(state["offsets"]))


class Pairing(NamedTuple):
    """A column's type in the rows of a fit, and in the source that is being read.

    Fits before format 4 have no types. Their columns are read by the rules that they were made by.
    """

    fitted: ColumnType | None = None
    given: ColumnType = ColumnType()


class Categories(NamedTuple):
    """What a source says of a column that it knows to be categorical."""

    #: Empty if it has none.
    order: list[str]
    is_ranked: bool
