"""From the cells that a source gives for a field to the numbers that its fit expects."""

from dataclasses import replace

import numpy as np

from torchsmc.problems import Problem
from torchsmc.tables.cells import Spelling, readings, tidy
from torchsmc.tables.dates import day_labels, to_microseconds, written_offset
from torchsmc.tables.fields import Conventions, Field
from torchsmc.tables.labels import ROUNDED
from torchsmc.tables.levels import NEW
from torchsmc.tables.source import Cells
from torchsmc.tables.types import ColumnType, Pairing
from torchsmc.tables.zones import Clock

# New levels in a piece that are compared with the known ones, for a warning. Not sensitive.
_INSPECTED = 100
# Of ten, for all the places that a narrow float with a fraction can need. Negative ones come last.
_POWERS = 10.0 ** np.r_[0:60, -4:0]


class FieldDecoder:
    """Follows one field through a pass. What is doubtful goes into `notes`, once for each kind."""

    def __init__(self, field: Field, notes: list[Problem], is_fitting: bool) -> None:
        self.field, self._notes, self._noted = field, notes, set[str]()
        self.clock = Clock(field.name, notes, is_fitting)
        #: A word that was taken for missing, and could be a level.
        self.word_for_missing: str | None = None

    def decode(
        self,
        cells: Cells,
        given: ColumnType,
        spelling: Spelling,
        conventions: Conventions,
        row: np.ndarray,
    ) -> None:
        """Into `row`: NaN where a cell is missing, and infinity where it cannot be read."""
        field, pairing = self.field, Pairing(self.field.fitted, given)
        row[:] = as_written(cells.numbers) if field.is_compared and field.fitted else cells.numbers
        if field.may_be_open:
            row[np.isinf(row)] = np.nan
        if field.fetched_as(given) == "date":
            self._dates(cells, pairing, spelling, conventions, row)
            return
        values = field.decode(cells.texts, spelling, conventions, pairing)
        if field.kind == "number" and field.fitted:
            self._compare_units(cells, given)
        row[cells.rows] = values[cells.codes]
        if field.levels:
            self._inspect_levels(cells, values, spelling)
        elif field.kind == "number":
            if field.holds_durations and field.is_compared:
                row[:] = to_microseconds(row)
            for code in spelling.missing_codes(conventions.decimal):
                row[row == code] = np.nan

    def _dates(
        self,
        cells: Cells,
        pairing: Pairing,
        spelling: Spelling,
        conventions: Conventions,
        row: np.ndarray,
    ) -> None:
        field, offsets = self.field, cells.offsets
        as_dates = replace(field, kind="date", levels=None)
        row[cells.rows] = as_dates.decode(cells.texts, spelling, conventions)[cells.codes]
        written = np.array([*map(written_offset, cells.texts)], float)
        if offsets is not None or not np.isnan(written).all():
            offsets = np.full(len(row), np.nan) if offsets is None else offsets
            offsets[cells.rows] = written[cells.codes]
        self.clock.set(row, offsets, pairing)
        if field.fitted and field.is_compared:
            row[:] = to_microseconds(row)
        if field.levels:
            days, places = np.unique(row[is_there := np.isfinite(row)], return_inverse=True)
            row[is_there] = field.decode(day_labels(days), spelling, conventions, pairing)[places]

    def _compare_units(self, cells: Cells, given: ColumnType) -> None:
        name = self.field.name
        if not self.field.holds_durations:
            if given.kind == "duration":
                self._note(
                    "other-unit",
                    f"column {name!r} holds durations, which were read as days, and in the fit it "
                    "held plain numbers",
                    "If those were in another unit, convert it to numbers in that unit",
                )
            return
        are_plain = np.isfinite(cells.numbers).any() or any(
            map(readings, filter(None, cells.texts))
        )
        if given.kind != "duration" and are_plain:
            self._note(
                "other-unit",
                f"column {name!r} holds plain numbers, which were read as days, since in the fit "
                "it held durations",
                "If they are in another unit, convert them to durations",
            )

    def _inspect_levels(self, cells: Cells, codes: np.ndarray, spelling: Spelling) -> None:
        name, levels, texts = self.field.name, self.field.levels, cells.texts
        assert levels
        if not (levels.is_target or levels.fixed or self.word_for_missing):
            words = (tidy(texts[i] or "") for i in np.flatnonzero(np.isnan(codes)).tolist())
            self.word_for_missing = next(filter(spelling.could_be_level, words), None)
        if self.field.kind == "match":
            return
        is_suspect = "+" in "".join(filter(None, texts))  # far cheaper than the pattern
        if rounded := is_suspect and next(filter(ROUNDED.fullmatch, filter(None, texts)), None):
            self._note(
                "rounded-ids",
                f"column {name!r} has levels like {rounded!r}. If they are long IDs, rounding has "
                "changed them, so some may have merged or may seem new",
                "Keep them as text or whole numbers: one gap turns a column of pandas into floats",
            )
        for i in np.flatnonzero(codes <= NEW)[:_INSPECTED].tolist():
            if (text := texts[i]) and (twin := levels.lookalike(text)):
                self._note(
                    "lookalike-level",
                    f"took {text!r} in column {name!r} as a new level, and not as {twin!r}",
                    "Labels are exact, so if they are one, write it as the fit has it",
                )

    def _note(self, kind: str, cause: str, remedy: str) -> None:
        if kind not in self._noted:
            self._noted.add(kind)
            self._notes.append(Problem(kind, cause, remedy, self.field.name))


@np.errstate(all="ignore")
def as_written(numbers: np.ndarray | float) -> np.ndarray | float:
    """Narrow floats as their shortest decimals, so that a float32 0.3 is not above 0.3."""
    if not isinstance(numbers, np.ndarray) or numbers.dtype not in (np.float32, np.float16):
        return numbers
    wide = numbers.astype(float)
    left = np.flatnonzero(np.isfinite(wide) & (wide != np.rint(wide)))
    places = np.finfo(numbers.dtype).precision - np.ceil(np.log10(np.abs(wide[left])))
    scales = _POWERS[places.astype(np.intp)]
    # Every shorter decimal is among those of the type's precision, and three more tell all apart.
    for _ in range(4):
        rounded = np.rint(wide[left] * scales) / scales
        is_same = rounded.astype(numbers.dtype) == numbers[left]
        wide[left[is_same]] = rounded[is_same]
        left, scales = left[~is_same], 10 * scales[~is_same]
    return wide
