"""The ways to read a column's cells as numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsmc.problems import Problem, option
from torchsmc.tables.cells import (
    FALSE,
    SHEET_ERROR,
    TRUE,
    UNCALCULATED,
    Spelling,
    is_ambiguous,
    readings,
    show,
    tidy,
    tidy_level,
)
from torchsmc.tables.dates import to_days, usual_readings
from torchsmc.tables.durations import duration_in_days
from torchsmc.tables.levels import Levels
from torchsmc.tables.source import Fetched
from torchsmc.tables.types import ColumnType, Pairing


class Conventions(NamedTuple):
    """Those of one source. None leaves cells like 1,234 and 01/02/2024 ambiguous."""

    decimal: str | None
    date_order: str | None


@dataclass(frozen=True)
class Field:
    """A column to read.

    Its `kind` is "number" (a duration is in days), "date" (in days), "truth" (yes is 1), "level" or
    "group" (a code from `levels`), "match" (1 where the cell is among `levels`), or "place" (where
    among them, and negative if nowhere).
    """

    name: str
    kind: str = "number"
    levels: Levels | None = None
    #: What else to suggest for a cell that is not a number.
    remedy: str = ""
    #: That of the column in the rows of the fit. None for a fit from before format 4.
    fitted: ColumnType | None = None
    #: Whether it is compared with something, so that its last digit can matter.
    is_compared: bool = False
    #: Whether a row may be of use without it.
    is_optional: bool = False
    #: Whether it is the end of an interval, so that an infinite cell is as a missing one.
    may_be_open: bool = False

    @property
    def holds_durations(self) -> bool:
        return self.fitted is not None and self.fitted.kind == "duration"

    def fetched_as(self, given: ColumnType) -> Fetched:
        """Dates come as such even to be levels, so that they can change their zone."""
        is_dated = "date" in (given.kind, self.fitted and self.fitted.kind)
        if self.kind == "date" or (self.levels and is_dated):
            return "date"
        return "number" if self.kind == "number" else "level"

    def decode(
        self,
        texts: Sequence[str | None],
        spelling: Spelling,
        conventions: Conventions,
        pairing: Pairing | None = None,
    ) -> np.ndarray:
        """NaN where a cell is missing, and infinity where it cannot be read."""
        if not self.levels:
            return np.array([self._number(text, spelling, conventions) for text in texts])
        codes = self.levels.codes(texts, spelling, pairing or Pairing())
        return np.where(np.isfinite(codes), codes >= 0, codes) if self.kind == "match" else codes

    def _number(self, text: str | None, spelling: Spelling, conventions: Conventions) -> float:
        if text is None or spelling.is_missing_number(text):
            return math.nan
        if self.may_be_open and tidy(text).casefold().lstrip("+-") in ("inf", "infinity", "∞"):
            return math.nan
        if self.kind == "date":
            return to_days(text, conventions.date_order)
        if self.kind == "truth" and (word := tidy_level(text).casefold()) in TRUE | FALSE:
            return float(word in TRUE)
        if self.holds_durations and not readings(text):
            return duration_in_days(text)
        return spelling.number(text, conventions.decimal)

    def problem(self, text: str, conventions: Conventions) -> Problem:
        """Why `decode` could not read this cell, and what to do."""
        kind, cause, remedy = self._diagnose(text, *conventions)
        found = f"{show([text])} in column {show([self.name])}"
        if text == UNCALCULATED:
            found = f"a cell of column {show([self.name])}"
        return Problem(kind, f"{found} {cause}", remedy, self.name)

    def _diagnose(self, text: str, mark: str | None, order: str | None) -> tuple[str, str, str]:
        skip = f"{option('skip_bad_rows', True)} to leave such rows out"
        missing = f"Use {option('missing', text[:60])} if that means missing"
        if text == UNCALCULATED:
            remedy = "Open the workbook in a spreadsheet, which calculates it, and save it"
            return "uncalculated-formula", "is a formula with no saved result", remedy
        if SHEET_ERROR.fullmatch(tidy(text)):
            return "spreadsheet-error", "is a spreadsheet's error", f"{missing}, or {skip}"
        if self.levels:
            cause = f"is a level that the fit never saw (it saw {show(self.levels.labels)})"
            twin = self.levels.lookalike(text)
            hint = f"Labels are exact, so if it means {twin!r}, write that. " if twin else ""
            return "new-level", cause, f"{hint}Use {skip}"
        if self.kind == "date":
            if not usual_readings(text):
                cause = "is not a date such as 2024-01-31, 31/01/2024 or 31 Jan 2024"
                return "not-a-date", cause, f"{missing}, or {skip}"
            if order:
                cause = f"does not fit the order {order!r} of day and month"
                return "other-date-order", cause, f"Use {skip}"
            choices = " or ".join(option("date_order", own) for own in ("dmy", "mdy"))
            cause = "is ambiguous, since its day and month may be either way round"
            return "ambiguous-date", cause, f"Say which comes first with {choices}"
        if mark is None and is_ambiguous(text):
            choices = " or ".join(option("decimal", own) for own in ".,")
            return "ambiguous-number", "is ambiguous", f"Say which is the decimal mark: {choices}"
        if mark and readings(text) and mark not in readings(text):
            remedy = f"Correct it, set the mark with {option('decimal')}, or use {skip}"
            return (
                "other-mark",
                f"does not fit the decimal mark {mark!r} of the other cells",
                remedy,
            )
        if self.holds_durations:
            cause = "is not a duration such as '2 days 01:30:00', or a number of days"
            return "not-a-duration", cause, f"{missing}, or {skip}"
        other = f", or for the whole column {self.remedy}" if self.remedy else ""
        return "not-a-number", "is not a finite number", f"{missing}, {skip}{other}"
