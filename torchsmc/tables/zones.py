"""Putting a column's times on the clock that its fit used."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from torchsmc.problems import Problem
from torchsmc.tables.types import ColumnType, Pairing

_OFFSET = re.compile(r"([-+])(\d\d):?(\d\d)?")
_MINUTES_A_DAY = 1440
# Just inside the years 1 to 9999, which are all that `datetime` has.
_FIRST_MINUTE, _LAST_MINUTE = -719_000 * _MINUTES_A_DAY, 2_932_000 * _MINUTES_A_DAY


def zone_name(zone: tzinfo | str | None) -> str | None:
    """A name from which the same zone can be made again, if it has one."""
    if isinstance(zone, tzinfo):
        key, fixed = getattr(zone, "key", None) or getattr(zone, "zone", None), zone.utcoffset(None)
        zone = key or (None if fixed is None else _offset_label(fixed // timedelta(minutes=1)))
    if zone in ("+00:00", "Etc/UTC", "utc"):
        return "UTC"
    try:
        return zone if zone and as_zone(zone) else None
    except (KeyError, ValueError, OSError):
        return None


def as_zone(name: str) -> tzinfo:
    if name == "UTC":
        return UTC
    minutes = offset_minutes(name)
    return ZoneInfo(name) if np.isnan(minutes) else timezone(timedelta(minutes=minutes))


def offset_minutes(text: str) -> float:
    """Of "+09:00", "-0530" or "+01". NaN for any other text."""
    if not (found := _OFFSET.fullmatch(text)):
        return np.nan
    return int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0))


def on_clock(days: float, offset: float, column: ColumnType | None) -> float:
    """A time that a user names, `offset` minutes ahead of UTC or NaN, on a column's own clock."""
    if column is None or np.isnan(offset):
        return days
    if column.zone:
        own = _offsets_in(as_zone(column.zone), np.array([days * _MINUTES_A_DAY - offset]))[0]
    else:
        own = column.offsets[0] if len(column.offsets) == 1 else offset
    return days + float(own - offset) / _MINUTES_A_DAY


class Clock:
    """Follows one column of dates through a pass, and gathers what is doubtful in `notes`."""

    def __init__(self, name: str, notes: list[Problem], is_fitting: bool) -> None:
        self._name, self._notes, self._is_fitting = name, notes, is_fitting
        #: The minutes by which its times were ahead of UTC, if the fit has no zone by name.
        self.offsets: set[int] = set()

    def set(self, days: np.ndarray, offsets: np.ndarray | None, pairing: Pairing) -> None:
        """In place. `offsets` are in minutes, and NaN or None where a time has none."""
        fitted = pairing.fitted
        if fitted is None or (offsets is None and not (fitted.zone or fitted.offsets)):
            return
        offsets = np.broadcast_to(np.nan, days.shape) if offsets is None else offsets
        is_zoned = (is_there := np.isfinite(days)) & ~np.isnan(offsets)
        if fitted.zone and fitted.zone != pairing.given.zone:
            instants = days[is_zoned] * _MINUTES_A_DAY - offsets[is_zoned]
            shifts = _offsets_in(as_zone(fitted.zone), instants) - offsets[is_zoned]
            days[is_zoned] += shifts / _MINUTES_A_DAY
        clock = fitted.zone or " or ".join(map(_offset_label, fitted.offsets))
        if not fitted.zone:
            self.offsets.update(np.unique(offsets[is_zoned]).round().astype(int).tolist())
        if not self._is_fitting and (others := self.offsets - set(fitted.offsets)):
            self._note(
                f"the times in column {self._name!r} are in the zone "
                f"{pairing.given.zone or _offset_label(min(others))}, and those of the fit "
                f"{f'were at {clock}' if clock else 'had none'}. They were read by their own clock",
                "If that is not the clock of the fit, convert them to it",
            )
        elif clock not in ("", "UTC", "+00:00") and (is_there & ~is_zoned).any():
            self._note(
                f"column {self._name!r} has times with no zone. They were taken to be on the clock "
                f"of the fit, {clock}",
                "If they are not, give them their zone",
            )

    def _note(self, cause: str, remedy: str) -> None:
        if not any((n.kind, n.parameter) == ("time-zone", self._name) for n in self._notes):
            self._notes.append(Problem("time-zone", cause, remedy, self._name))


def _offsets_in(zone: tzinfo, instants: np.ndarray) -> np.ndarray:
    """From minutes since 1970 in UTC. Only days on which the clocks change need a close look."""

    def at(minutes: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(minutes, return_inverse=True)
        epoch, minute = datetime(1970, 1, 1, tzinfo=UTC), timedelta(minutes=1)
        offsets = ((epoch + own * minute).astimezone(zone).utcoffset() for own in distinct.tolist())
        return np.array([(offset or timedelta()) / minute for offset in offsets])[places]

    minutes = np.floor(instants.clip(_FIRST_MINUTE, _LAST_MINUTE) + 1e-7).astype(np.int64)
    days, places = np.unique(minutes // _MINUTES_A_DAY, return_inverse=True)
    early, late = at(days * _MINUTES_A_DAY), at((days + 1) * _MINUTES_A_DAY)
    offsets, is_changing = early[places], (early != late)[places]
    offsets[is_changing] = at(minutes[is_changing])
    return offsets


def _offset_label(minutes: int) -> str:
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
