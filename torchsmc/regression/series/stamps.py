"""Reading when each row is, and of which series."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.regression.schema import Schema
from torchsmc.regression.series.calendar import (
    Calendar,
    digits_in_days,
    period_in_days,
    spelled_by,
    steps_within,
)
from torchsmc.regression.series.design import Stamps
from torchsmc.tables.cells import show
from torchsmc.tables.dates import is_time
from torchsmc.tables.fields import Field
from torchsmc.tables.files import Table
from torchsmc.tables.levels import NEW, Levels, OpenLevels
from torchsmc.tables.scan import Chunk, Scan
from torchsmc.tables.types import ColumnType

_FORMS = "numbers, dates, or periods such as 2024-01 or 2024Q1"


@dataclass
class Stamped:
    """Every line of a table, in its order. It can name a row while the table is open."""

    #: Numbers, or days since 1970. NaN for a row that lacks a time or a series.
    times: np.ndarray
    are_dates: bool
    #: Each row's place among the `labels`.
    series: np.ndarray
    labels: list[str]
    notes: list[Problem]
    #: That of day and month, if the times show it.
    date_order: str | None
    _chunks: list[Chunk] = field(default_factory=list)

    def place(self, row: int) -> str:
        starts = np.cumsum([0, *(len(chunk.lines) for chunk in self._chunks)]).tolist()
        number = bisect_right(starts, row) - 1
        return self._chunks[number].place(int(row) - starts[number])


def first_stamps(table: Table, time: str, series: str | None) -> tuple[Stamps, Calendar, Stamped]:
    source = table.sources[0]
    names = [source.names[source.find(name)] for name in (time, series) if name is not None]
    if len(set(names)) < len(names):
        cause = f"{option('time')} and {option('series')} both name {names[0]!r}"
        raise DataError(cause, kind="conflict", parameter="series")
    schema = Schema(table, names)
    stamps = Stamps(names[0], names[1] if series else None, list(map(schema.type, names)))
    found, stamps = _read(table, stamps, None)
    if not found.are_dates and (period := spelled_by(found.times)):
        found.times, found.are_dates = digits_in_days(found.times, period), True
        stamps = replace(stamps, in_digits=period)
    clock, is_known = stamps.types[0], ~np.isnan(found.times)
    steps = steps_within(found.times[is_known], found.series[is_known])
    if (clock.zone or clock.offsets) and len(steps) and np.median(steps) < 0.9:
        # Where the clocks change, hours are even only in UTC, and days only on the local clock.
        types = [replace(clock, zone="UTC", offsets=()), *stamps.types[1:]]
        found, stamps = _read(table, replace(stamps, types=types), None)
    calendar = Calendar.of(found.times[is_known], found.series[is_known], found.are_dates)
    if calendar is None:
        cause = f"no series has two different times in column {stamps.time!r}"
        raise DataError(
            "; ".join([cause, *map(str, found.notes)]), kind="too-few-times", parameter="time"
        )
    return stamps, calendar, found


def later_stamps(
    table: Table, stamps: Stamps, calendar: Calendar, labels: Sequence[str]
) -> Stamped:
    """Any new series come after the known `labels`."""
    found, _ = _read(table, stamps, labels)
    if stamps.in_digits and not found.are_dates:
        found.times, found.are_dates = digits_in_days(found.times, stamps.in_digits), True
        _refuse_unread(found, stamps.time, None)
    if found.are_dates == (calendar.unit == "number"):
        had, has = ("numbers", "dates") if found.are_dates else ("dates", "numbers")
        cause = f"column {stamps.time!r} holds {has}, and in the fitted rows it held {had}"
        raise DataError(cause, kind="other-times", parameter="time")
    return found


def _read(table: Table, stamps: Stamps, known: Sequence[str] | None) -> tuple[Stamped, Stamps]:
    kind, is_first = _kind_of(table, stamps.time), known is None
    # Periods are read from their text, and a field of levels shows which are missing.
    periods = Levels(stamps.time, math.inf, is_exact=True) if kind == "level" else None
    fitted = ColumnType("text") if periods else stamps.types[0]
    fields = [Field(stamps.time, kind, periods, fitted=fitted)]
    levels = Levels("", 0, [""])
    if stamps.series is not None:
        is_exact = stamps.types[1].kind == "text"
        levels = Levels(stamps.series, math.inf, is_exact=is_exact)
        levels = levels if is_first else OpenLevels(stamps.series, known, is_exact)
        fields.append(Field(stamps.series, "group", levels, fitted=stamps.types[1]))
    scan = Scan(table, fields, in_place=True, is_fitting=is_first)
    chunks = list(scan)
    if not scan.num_rows:
        raise DataError(f"{table.sources[0].label} has no rows", kind="no-rows")
    values = np.hstack([np.where(chunk.usable, chunk.values, np.nan) for chunk in chunks])
    codes = np.nan_to_num(values[-1] * (len(fields) > 1)).astype(np.int64)
    labels = list(levels.labels)
    if isinstance(levels, OpenLevels):
        labels += map(levels.label, range(NEW - 1, min(codes.min(), NEW) - 1, -1))
        codes = np.where(codes < NEW, len(levels.labels) + NEW - 1 - codes, codes)
    shown = scan.notes("left out"), scan.conventions.date_order
    found = Stamped(values[0], kind != "number", codes, labels, *shown, chunks)
    if periods:
        is_known, days = ~np.isnan(found.times), np.array([*map(period_in_days, periods.labels)])
        places = np.nan_to_num(found.times).astype(np.intp)
        found.times = np.where(is_known, days[places], np.nan)
        _refuse_unread(found, stamps.time, np.array(periods.labels)[places])
    if is_first:
        stamps = replace(
            stamps, types=[scan.learnt(stamps.time, stamps.types[0]), *stamps.types[1:]]
        )
    return found, stamps


def _kind_of(table: Table, name: str) -> str:
    """The kind of field that reads it."""
    name = table.sources[0].names[table.sources[0].find(name)]
    schema = Schema(table, [name])
    cells, holds = list(schema.cells(name)), schema.holds(name)
    if 2 * sum(math.isfinite(period_in_days(cell)) for cell in cells) > len(cells):
        return "level"
    if holds == "words" or any(map(is_time, cells) if holds == "dates" else ()):
        cause = f"column {name!r} holds {show(cells, 3)}, and times are {_FORMS}"
        raise DataError(cause, kind="not-times", parameter="time")
    return holds.removesuffix("s")


def _refuse_unread(found: Stamped, name: str, texts: np.ndarray | None) -> None:
    if (is_bad := np.isinf(found.times)).any():
        row = int(is_bad.argmax())
        cell = "the time" if texts is None else show([str(texts[row])])
        cause = (
            f"{found.place(row)}: {cell} in column {name!r} is not a period or day like the others"
        )
        raise DataError(cause, kind="not-a-date", parameter="time")
