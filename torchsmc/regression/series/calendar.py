"""The even steps on which a table's times lie."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchsmc.tables.cells import tidy
from torchsmc.tables.dates import day_labels, to_days

#: Of a step: by so much a time may be off, as a rounded fraction of a year or a clock's jitter is.
SLACK = 0.02
# By so many days a monthly date may be off, as a month's first or last working day is.
_WANDER = 4
# Days. In steps of at least this, a time may be an hour off, as it is when the clocks change.
_LONG_STEP = 0.25
# Of the commonest step's count, and at least: a shorter step that is so common is no slip.
_COMMON_SHARE, _COMMON_COUNT = 0.25, 3
# Each with the text of the period's first day.
_PERIODS = (
    (r"(\d{4})[-/m](\d\d?)", "{0}-{1}-01"),
    (r"(\d\d?)[-/](\d{4})", "{1}-{0}-01"),
    (r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])", ""),
    (r"q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})", ""),
    (r"([a-z]{3,9})\.?[-/ ](\d{4})", "1 {0} {1}"),
    (r"(\d{4})[-/ ]([a-z]{3,9})", "1 {1} {0}"),
    (r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d", "{0}"),  # a week of pandas
)
_WEEK = r"(\d{4})-?w(\d\d)"
# What a year is multiplied by, and the text of the year and the rest.
_DIGITS = {
    "day": (10_000, "{}{:04}"),
    "month": (100, "{}-{}"),
    "week": (100, "{}-w{:02}"),
    "quarter": (10, "{}q{}"),
}
_SPANS = {"day": 1.0, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86_400}


def period_in_days(text: str) -> float:
    """The first day of a month, quarter or week such as 2024-01, 2024Q1 or 2024-W05. Else inf."""
    text = tidy(text).casefold()
    for pattern, day in _PERIODS:
        if found := re.fullmatch(pattern, text):
            if not day:
                day = f"{found['year']}-{3 * int(found['quarter']) - 2}-01"
            return to_days(day.format(*found.groups()), None)
    if (found := re.fullmatch(_WEEK, text)) and 1 <= int(found[2]) <= 53:
        fourth = to_days(f"{found[1]}-01-04", None)  # which is always in the first week
        return fourth - (fourth + 3) % 7 + 7 * (int(found[2]) - 1)
    return math.inf


def spelled_by(numbers: np.ndarray) -> str:
    """What all these whole numbers spell, as 20240131 does a "day". Empty if they only count."""
    numbers = np.unique(numbers[~np.isnan(numbers)])
    jumps = (np.diff(numbers) > 1).any()  # as the last week or quarter of a year does to the next
    names = list(_DIGITS)[: 4 if jumps else 2] if len(numbers) else []
    ends = numbers[[0, -1]] if names else numbers  # which settle most tables at once
    fitting = (
        name
        for name in names
        if all(np.isfinite(digits_in_days(own, name)).all() for own in (ends, numbers))
    )
    return next(fitting, "")


def digits_in_days(numbers: np.ndarray, period: str) -> np.ndarray:
    """Of whole numbers that spell such a period. Infinity for any other."""
    (size, text), (distinct, places) = _DIGITS[period], np.unique(numbers, return_inverse=True)
    is_date = (distinct >= 1800 * size) & (distinct < 2200 * size) & (distinct == distinct.round())
    days = np.where(np.isnan(distinct), np.nan, np.inf)
    texts = [text.format(*divmod(int(each), size)) for each in distinct[is_date]]
    days[is_date] = [to_days(t, None) if period == "day" else period_in_days(t) for t in texts]
    return days[places]


@dataclass(frozen=True)
class Calendar:
    """A tick is a time in its unit: a "number" as it is, or a "day" or a "month" since 1970."""

    unit: str
    #: In ticks.
    step: float
    #: Of each month. One beyond a month's end stands for that end.
    day: int = 1

    @staticmethod
    def of(times: np.ndarray, series: np.ndarray, are_dates: bool) -> "Calendar | None":
        """Its step is the shortest common one. None if no series has two times."""
        if not len(steps := steps_within(times, series)):
            return None
        calendar = Calendar("day" if are_dates else "number", _usual(steps, are_dates))
        if are_dates and np.median(steps) > 27:
            _, days, lengths = _in_months(times)
            options = int(np.median(days)), 31, 30
            day = min(options, key=lambda each: np.abs(days - lengths.clip(max=each)).sum())
            ticks = Calendar("month", 1, day).ticks(times)
            is_near, is_on_day = ticks % 1 == 0, days == lengths.clip(max=day)
            is_even = np.allclose(counts := calendar.in_steps(steps), counts.round())
            months = steps_within(ticks[is_near], series[is_near])
            if len(months) and (is_on_day.all() or (is_near.mean() > 0.5 and not is_even)):
                return Calendar("month", _usual(months, False), day)
        return calendar

    def ticks(self, times: np.ndarray) -> np.ndarray:
        if self.unit != "month":
            return times
        months, days, lengths = _in_months(times)
        off = days - np.minimum(self.day, lengths)
        return months + off * (np.abs(off) > _WANDER) / 31

    def in_steps(self, ticks: np.ndarray) -> np.ndarray:
        """Of differences. An even one is within `SLACK` of a whole number."""
        steps = ticks / self.step
        if self.unit != "day" or self.step < _LONG_STEP:
            return steps
        hours = np.abs(steps - steps.round()) * self.step * 24
        return np.where(np.isclose(hours, 1), steps.round(), steps)

    def cycles(self) -> dict[str, int]:
        """The steps in a day and in a week, where they are several and whole."""
        counts = {"day": 1 / self.step, "week": 7 / self.step} if self.unit == "day" else {}
        return {k: round(n) for k, n in counts.items() if n > 1.5 and math.isclose(n, round(n))}

    def times(self, ticks: np.ndarray) -> np.ndarray:
        if self.unit != "month":
            return ticks
        firsts = ticks.round().astype(np.int64).astype("M8[M]")
        first, following = (each.astype("M8[D]").astype(float) for each in (firsts, firsts + 1))
        return np.minimum(first + self.day, following) - 1

    def labels(self, times: Sequence[float] | np.ndarray) -> list[str]:
        if self.unit == "number":
            return [f"{time:.15g}" for time in times]
        return day_labels(np.asarray(times, float))

    def __str__(self) -> str:
        """Its step."""
        size, unit = self.step, self.unit
        if unit == "number":
            return f"{size:.6g}"
        if unit == "day":
            size /= _SPANS[unit := _unit_of(size)]
        return f"{size:.4g} {unit}{'s' * (f'{size:.4g}' != '1')}"


def steps_within(times: np.ndarray, series: np.ndarray) -> np.ndarray:
    """From each time to the next in its series."""
    order = np.lexsort((times, series))
    steps = np.diff(times[order])
    return steps[(np.diff(series[order]) == 0) & (steps > 0)]


def _unit_of(days: float) -> str:
    return next((name for name, span in _SPANS.items() if days > (1 - SLACK) * span), "second")


def _usual(steps: np.ndarray, are_days: bool) -> float:
    """The mean of those near the shortest common one, so that their rounding cancels."""
    sizes = (np.log(steps) / (2 * SLACK)).round()
    distinct, counts = np.unique(sizes, return_counts=True)
    least = min(counts.max(), max(_COMMON_SHARE * counts.max(), _COMMON_COUNT))
    shortest, commonest = (
        np.median(steps[sizes == distinct[at]])
        for at in ((counts >= least).argmax(), counts.argmax())
    )
    ratios = steps / (shortest if shortest < 0.8 * commonest else commonest)
    is_near = (np.abs(ratios - ratios.round()) < 2 * SLACK) & (ratios > 0.5) & (ratios < 10)
    steps, multiples = steps[is_near], ratios[is_near].round()
    step = float(steps.sum() / multiples.sum())
    doubt = 2 * float(np.abs(steps - step * multiples).max() / multiples.sum())
    span = _SPANS[_unit_of(step)] if are_days else 1.0
    return span * _plainest(step / span, doubt / span)


def _plainest(size: float, doubt: float) -> float:
    """Within its doubt. A step that is slightly off would make times far ahead uneven."""
    options = [float(f"{size:.{digits}g}") for digits in range(1, 16)]
    options.insert(2, 1 / max(round(1 / size), 1))
    return next((each for each in options if abs(each - size) <= doubt), size)


def _in_months(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each day's month since 1970, its place in that from 1, and that month's length."""
    whole = np.floor(days + 1e-9).astype(np.int64).astype("M8[D]")
    months = whole.astype("M8[M]")
    first, following = (each.astype("M8[D]") for each in (months, months + 1))
    return (
        months.astype(float),
        (whole - first).astype(float) + 1,
        (following - first).astype(float),
    )
