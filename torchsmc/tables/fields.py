"""The ways to read a column's cells as numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsmc.tables.cells import FALSE, TRUE, Spelling, is_ambiguous, readings, show, tidy_level
from torchsmc.tables.dates import to_days, usual_readings
from torchsmc.tables.levels import Levels


class Conventions(NamedTuple):
    """Those of one source. None leaves cells like 1,234 and 01/02/2024 ambiguous."""

    decimal: str | None
    date_order: str | None


@dataclass(frozen=True)
class Field:
    """A column to read.

    Its `kind` is "number", "date" (in days), "truth" (yes is 1), "level" or "group" (a code from
    `levels`), or "match" (1 where the cell is the one level of `levels`).
    """

    name: str
    kind: str = "number"
    levels: Levels | None = None
    #: What else to suggest for a cell that is not a number.
    remedy: str = ""

    @property
    def fetched_as(self) -> str:
        return self.kind if self.kind in ("number", "date") else "level"

    def decode(
        self, texts: Sequence[str | None], spelling: Spelling, conventions: Conventions
    ) -> np.ndarray:
        """NaN where a cell is missing, and infinity where it cannot be read."""
        if not self.levels:
            return np.array([self._number(text, spelling, conventions) for text in texts])
        codes = self.levels.codes(texts, spelling)
        return np.where(np.isnan(codes), codes, codes == 0) if self.kind == "match" else codes

    def _number(self, text: str | None, spelling: Spelling, conventions: Conventions) -> float:
        if text is None or spelling.is_missing_number(text):
            return math.nan
        if self.kind == "date":
            return to_days(text, conventions.date_order)
        if self.kind == "truth" and (word := tidy_level(text).casefold()) in TRUE | FALSE:
            return float(word in TRUE)
        return spelling.number(text, conventions.decimal)

    def problem(self, text: str, conventions: Conventions) -> str:
        """Why `decode` could not read this cell, and what to do."""
        found, (mark, order) = f"{show([text])} in column {show([self.name])}", conventions
        skip = "--skip-bad-rows to leave such rows out"
        if self.levels:
            seen = show(self.levels.labels)
            return f"{found} is a level that the fit never saw (it saw {seen}). Use {skip}"
        if self.kind == "date":
            if not usual_readings(text):
                return (
                    f"{found} is not a date such as 2024-01-31, 31/01/2024 or 31 Jan 2024. Use "
                    f"--missing if that means missing, or {skip}"
                )
            if order:
                return f"{found} does not fit the order {order!r} of day and month. Use {skip}"
            return (
                f"column {show([self.name])} holds dates like {show([text])}, whose day and month "
                "are ambiguous: say which comes first with --date-order dmy or --date-order mdy"
            )
        if mark is None and is_ambiguous(text):
            return (
                f"{found} is ambiguous: say which is the decimal mark with --decimal . or "
                "--decimal ,"
            )
        if mark and readings(text) and mark not in readings(text):
            return (
                f"{found} does not fit the decimal mark {mark!r} of the other cells. Correct it, "
                "set the mark with --decimal, or use --skip-bad-rows"
            )
        other = f", or for the whole column {self.remedy}" if self.remedy else ""
        return f"{found} is not a finite number. Use --missing if that means missing, {skip}{other}"
