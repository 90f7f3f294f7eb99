"""Dates and times as numbers of days since 1970-01-01, by the clock where they were written."""

import re
from contextlib import suppress
from datetime import date

import numpy as np

from torchsmc.tables.cells import tidy
from torchsmc.tables.zones import offset_minutes

_EPOCH = date(1970, 1, 1).toordinal()
_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_TIME = (
    r"(?P<hour>\d\d?)[:.](?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?:z|utc|gmt|[a-z]{1,3}[sd]?t))?(?: ?[-+]\d\d(?::?\d\d)?)?"
)
_DAY, _NAME, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})", r"(?P<y>\d\d(?:\d\d)?)"
_SPELLINGS = [
    re.compile(rf"{_WEEKDAY}{spelling}(?:(?:t|,? +| at ){_TIME})?", re.ASCII)
    for spelling in (
        r"(?P<y>\d{4})(?:[-/.年] ?)(?P<m>\d\d?)(?:[-/.月] ?)(?P<d>\d\d?)[日.]?",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<first>\d\d?)[-/.] ?(?P<middle>\d\d?)[-/.] ?(?P<last>\d\d(?:\d\d)?)",
        rf"{_DAY}\.?[-/ ]?{_NAME}\.?,?[-/ ]?{_YEAR}",
        rf"{_NAME}\.?[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
    )
]
_ZONE = re.compile(r"\d:\d\d[^-+z]*?(?:([-+][\d:]+)|z|utc|gmt)$", re.ASCII)
#: Finds the cells whose day and month may be either way round.
NEEDS_ORDER = r"^\D*\d\d?[-/.] ?\d\d?[-/.] ?\d"
#: What DuckDB reads as this module would. Whatever follows it must be a time zone.
ISO = r"^(\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d+)?)?)(?:Z|[-+]\d\d(?::?\d\d)?)?$"


def date_readings(text: str) -> dict[str, float]:
    """The day that `text` is under each order of day, month and year that fits it."""
    text = tidy(text).casefold()
    if time := re.fullmatch(_TIME, text) if is_time(text) else None:
        return _on_every_order(_fraction(time))
    if not (found := next(filter(None, (form.fullmatch(text) for form in _SPELLINGS)), None)):
        return {}
    parts, fraction = found.groupdict(), _fraction(found)
    if "y" in parts:
        return _on_every_order(_days(parts["y"], parts["m"], parts["d"]) + fraction)
    a, b, c = parts["first"], parts["middle"], parts["last"]
    days = {"dmy": _days(c, b, a), "mdy": _days(c, a, b), "ymd": _days(a, b, c)}
    return {order: day + fraction for order, day in days.items() if not np.isnan(day + fraction)}


def usual_readings(text: str) -> dict[str, float]:
    """Without year-first, which would make every year of two digits ambiguous."""
    return {order: day for order, day in date_readings(text).items() if order != "ymd"}


def to_days(text: str, order: str | None) -> float:
    """Infinity if `text` is not plainly one date."""
    if order:
        return date_readings(text).get(order, np.inf)
    days = set(usual_readings(text).values())
    return days.pop() if len(days) == 1 else np.inf


def written_offset(text: str | None) -> float:
    """The minutes by which a time says that it is ahead of UTC, or NaN."""
    if not (text and (found := _ZONE.search(tidy(text).casefold()))):
        return np.nan
    return offset_minutes(found[1]) if found[1] else 0.0


def to_microseconds(days: np.ndarray | float) -> np.ndarray:
    """Rounded, so that a moment is one number whichever way it was worked out."""
    rounded = np.asarray(np.multiply(days, 86_400e6))
    return np.divide(np.rint(rounded, out=rounded), 86_400e6, out=rounded)


def is_time(text: str) -> bool:
    """A time of day with no date."""
    return bool(re.match(r"\d\d?:\d\d", tidy(text)))


def day_labels(days: np.ndarray) -> list[str]:
    """As 2024-01-31, and with the time if there is one."""
    texts = np.datetime_as_string(np.round(days * 86_400_000).astype(np.int64).astype("M8[ms]"))
    return [
        t.removesuffix(".000").removesuffix("T00:00:00").replace("T", " ") for t in texts.tolist()
    ]


def date_part(part: str, days: np.ndarray) -> np.ndarray:
    """The year, month (1 to 12), day of the month, weekday (Monday is 1) or hour (0 to 23)."""
    # Rounded to milliseconds, or 7:00 could come out as just before it.
    seconds = np.floor(np.nan_to_num(days, posinf=0, neginf=0) * 86_400 + 5e-4).astype(np.int64)
    whole = seconds // 86_400
    if part == "hour":
        return seconds // 3600 % 24.0
    if part == "weekday":
        return (whole + 3) % 7 + 1.0
    months = whole.astype("M8[D]").astype("M8[M]")
    if part == "day":
        return whole - months.astype("M8[D]").astype(np.int64) + 1.0
    years, month = np.divmod(months.astype(np.int64), 12)
    return years + 1970.0 if part == "year" else month + 1.0


def _on_every_order(days: float) -> dict[str, float]:
    return {} if np.isnan(days) else dict.fromkeys(("dmy", "mdy", "ymd"), days)


def _days(year: str, month: str, day: str) -> float:
    # As in POSIX, 69 is 1969 and 68 is 2068.
    full_year = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
    named = (i for i, name in enumerate(_MONTHS, 1) if name.startswith(month))
    with suppress(ValueError):
        number = int(month) if month.isdigit() else next(named, 0)
        return date(full_year, number, int(day)).toordinal() - _EPOCH
    return np.nan


def _fraction(time: re.Match[str]) -> float:
    hour, half = int(time["hour"] or 0), time["half"]
    if hour > (12 if half else 24):
        return np.nan
    hour = hour % 12 + 12 * (half == "p") if half else hour
    seconds = float((time["second"] or "0").replace(",", "."))
    return (3600 * hour + 60 * int(time["minute"] or 0) + seconds) / 86_400
