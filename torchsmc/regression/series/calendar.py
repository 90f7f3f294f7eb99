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


def digits_in_days(numbers: np.ndarray) -> np.ndarray:
    """Of whole numbers that spell a day or a month, such as 20240131 or 202401, or infinity."""
    distinct, places = np.unique(numbers, return_inverse=True)
    spelled = np.where(distinct < 1e6, distinct * 100 + 1, distinct)
    is_date = (spelled >= 1800_00_00) & (spelled < 2200_00_00) & (distinct == distinct.round())
    days = np.where(np.isnan(distinct), np.nan, np.inf)
    days[is_date] = [to_days(str(int(each)), None) for each in spelled[is_date]]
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
        """Its step is the commonest one. None if no series has two times."""
        if not len(steps := steps_within(times, series)):
            return None
        calendar = Calendar("day" if are_dates else "number", _usual(steps))
        if are_dates and np.median(steps) > 27:
            days, counts = np.unique(_in_months(times)[1], return_counts=True)
            options = [Calendar("month", 1, int(day)) for day in (days[counts.argmax()], 31, 30)]
            monthly = max(options, key=lambda each: (each.ticks(times) % 1 == 0).sum())
            on_day = monthly.ticks(times) % 1 == 0
            is_even = np.allclose(steps, calendar.step * (steps / calendar.step).round())
            months = steps_within(monthly.ticks(times)[on_day], series[on_day])
            if len(months) and (on_day.all() or (on_day.mean() > 0.5 and not is_even)):
                return Calendar("month", _usual(months), monthly.day)
        return calendar

    def ticks(self, times: np.ndarray) -> np.ndarray:
        if self.unit != "month":
            return times
        months, days, lengths = _in_months(times)
        return months + (days - np.minimum(self.day, lengths)) / 31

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
            unit = next((name for name, span in _SPANS.items() if size > 0.999 * span), "second")
            size /= _SPANS[unit]
        return f"{size:.4g} {unit}{'s' * (f'{size:.4g}' != '1')}"


def steps_within(times: np.ndarray, series: np.ndarray) -> np.ndarray:
    """From each time to the next in its series."""
    order = np.lexsort((times, series))
    steps = np.diff(times[order])
    return steps[(np.diff(series[order]) == 0) & (steps > 0)]


def _usual(steps: np.ndarray) -> float:
    """The mean of those near the commonest, so that their rounding cancels."""
    sizes = (np.log(steps) / (2 * SLACK)).round()
    distinct, counts = np.unique(sizes, return_counts=True)
    ratios = steps / np.median(steps[sizes == distinct[counts.argmax()]])
    is_near = (np.abs(ratios - ratios.round()) < 2 * SLACK) & (ratios > 0.5) & (ratios < 10)
    return float(steps[is_near].sum() / ratios[is_near].round().sum())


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
