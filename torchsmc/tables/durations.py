"""Durations as numbers of days, and as text."""

import re
from datetime import timedelta

import numpy as np

from torchsmc.tables.cells import tidy

_SECONDS = r"(?P<seconds>\d+(?:\.\d+)?)"
_CLOCK = rf"(?P<hours>\d+):(?P<minutes>[0-5]\d):{_SECONDS}"
_SPELLINGS = [
    re.compile(spelling, re.ASCII)
    for spelling in (
        # In these two, pandas' and Python's, a sign belongs to the days alone.
        rf"(?P<days>-?\d+) days?(?:,? \+?{_CLOCK})?",
        rf"(?P<sign>-)?{_CLOCK}",
        # ISO 8601, without the years and months whose length varies.
        r"(?P<sign>-)?p(?=.*\d)(?:(?P<days>\d+)d)?"
        rf"(?:t(?:(?P<hours>\d+)h)?(?:(?P<minutes>\d+)m)?(?:{_SECONDS}s)?)?",
    )
]
_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


def duration_in_days(text: str) -> float:
    """Infinity if `text` is not plainly a duration."""
    text = tidy(text).casefold()
    if not (found := next(filter(None, (form.fullmatch(text) for form in _SPELLINGS)), None)):
        return np.inf
    parts = found.groupdict()
    seconds = sum(float(parts.get(unit) or 0) * size for unit, size in _UNITS.items())
    return (-seconds if parts.get("sign") else seconds) / 86_400


def duration_label(duration: timedelta) -> str:
    """As "2 days", or "0 days 01:30:00"."""
    rest = timedelta(seconds=duration.seconds, microseconds=duration.microseconds)
    clock = f" {'+' * (duration.days < 0)}{'0' * (duration.seconds < 36_000)}{rest}"
    return f"{duration.days} days{clock if rest else ''}"
