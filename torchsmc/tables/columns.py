"""A column in memory, in one form, from a NumPy array or from Python's own objects."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, Self

import numpy as np

from torchsmc.tables.durations import duration_label
from torchsmc.tables.types import Categories, ColumnType, Kind
from torchsmc.tables.zones import zone_name

DAY, MINUTE = np.timedelta64(1, "D"), np.timedelta64(1, "m")
# In this order, since a bool is a number, and so is NumPy's duration.
_KINDS: dict[Kind, tuple[type, ...]] = {
    "text": (str, bytes),
    "truth": (bool, np.bool_),
    "date": (date, np.datetime64),
    "time": (time,),
    "duration": (timedelta, np.timedelta64),
    "number": (numbers.Real, Decimal),
    "other": (Iterable, numbers.Complex),
}


@dataclass(frozen=True)
class Column:
    """`values` are numbers, durations or local times, or else places in `labels`, -1 for a gap."""

    type: ColumnType
    values: np.ndarray
    labels: Sequence[object] | None = None
    categories: Categories | None = None
    #: Whole numbers with gaps are floats in `values`, which would merge long IDs. Here they are
    #: exact, and a gap is 0.
    integers: np.ndarray | None = None
    #: The same times in UTC, if they have a zone.
    instants: np.ndarray | None = None

    def cut(self, rows: slice | np.ndarray) -> Self:
        integers, instants = (a if a is None else a[rows] for a in (self.integers, self.instants))
        return replace(self, values=self.values[rows], integers=integers, instants=instants)

    def compact(self) -> Self:
        """Without the labels that no row has."""
        if self.labels is None:
            return self
        used = np.unique(self.values[self.values >= 0])
        places = np.where(self.values < 0, -1, used.searchsorted(self.values))
        return replace(self, values=places, labels=[self.labels[i] for i in used.tolist()])


def is_null(cell: object) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def as_text(cell: object) -> str | None:
    """A cell as a file would have it. Equal values of one kind have one text."""
    if type(cell) is str:
        return cell
    if is_null(cell):
        return None
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.astype(f"{cell.dtype.kind}8[us]").item()
    if isinstance(cell, timedelta):
        return duration_label(cell)
    if isinstance(cell, float | np.floating) and cell.is_integer():
        # Beyond that a float stands for many whole numbers, and its exponent shows as much.
        is_exact = abs(cell) < 2 ** (np.finfo(type(cell)).nmant + 1)
        return str(int(cell)) if is_exact else np.format_float_scientific(cell, trim="-")
    return str(cell) if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")


def unusable(length: int) -> Column:
    return Column(ColumnType("other"), np.broadcast_to(np.nan, length))


def with_gaps(integers: np.ndarray, is_gap: np.ndarray) -> Column:
    if not is_gap.any() and integers.dtype != object:
        return Column(ColumnType("number"), integers)
    floats = np.where(is_gap, np.nan, integers.astype(float))
    return Column(ColumnType("number"), floats, integers=integers)


def coded(
    codes: np.ndarray, labels: Sequence[object], categories: Categories | None = None
) -> Column:
    """Its type is that of its labels."""
    kind = _kind_of(labels)
    zone = _zone_of(labels) if kind == "date" else None
    return Column(ColumnType(kind, zone), codes, labels, categories)


def from_array(cells: Any) -> Column:
    if isinstance(cells, list | tuple):
        return from_objects(cells)
    array = np.asarray(cells)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    kind = array.dtype.kind
    has_no_length = kind == "m" and np.datetime_data(array.dtype)[0] in ("Y", "M")
    if array.ndim != 1 or kind in "cV" or has_no_length:
        return unusable(len(array))
    if np.ma.is_masked(cells):
        return from_objects([None if cell is np.ma.masked else cell for cell in cells.ravel()])
    if kind == "b":
        return coded(array.astype(np.intp), [False, True])
    if kind in "iuf":
        return Column(ColumnType("number"), array)
    if kind in "mM":
        return Column(ColumnType("date" if kind == "M" else "duration"), array)
    return from_objects(array.tolist())


def from_objects(cells: Sequence[Any]) -> Column:
    kind = _kind_of(cells)
    if kind == "other":
        return unusable(len(cells))
    if kind == "number":
        return _from_numbers(cells)
    if kind == "duration":
        return from_array(np.array([None if is_null(c) else c for c in cells], "m8[us]"))
    if kind == "date":
        return _from_dates([None if is_null(cell) else cell for cell in cells])
    labels: dict[object, int] = {}
    codes = np.array([labels.setdefault(cell, len(labels)) for cell in cells], np.intp)
    return Column(ColumnType(kind), codes, list(labels))


def _kind_of(cells: Sequence[object]) -> Kind:
    """Objects of other classes, such as UUIDs, are text. A mixture of kinds declares nothing."""

    def kinds_among(classes: set[type]) -> set[Kind]:
        return {
            next((kind for kind, own in _KINDS.items() if issubclass(cls, own)), "text")
            for cls in classes
            if cls.__name__ not in ("NoneType", "NAType", "NaTType")
        }

    classes = set(map(type, cells))
    if len(kinds := kinds_among(classes)) > 1 and float in classes:  # as NaN marks any gap
        has_numbers = any(type(cell) is float and cell == cell for cell in cells)
        kinds = kinds if has_numbers else kinds_among(classes - {float})
    if len(kinds) > 1:
        return "other" if "other" in kinds else "written"
    return kinds.pop() if kinds else "number"


def _from_numbers(cells: Sequence[Any]) -> Column:
    def is_whole(cell: object) -> bool:
        if isinstance(cell, Decimal) and cell.is_finite():
            return cell == cell.to_integral_value()
        return isinstance(cell, numbers.Integral) or is_null(cell)

    if all(map(is_whole, cells)):
        whole = [0 if is_null(cell) else int(cell) for cell in cells]
        dtype = np.int64 if max(map(abs, whole), default=0) < 2**63 else object
        return with_gaps(np.array(whole, dtype), np.array([*map(is_null, cells)], bool))
    is_narrow = type(next(cell for cell in cells if not is_null(cell))) is np.float32
    is_narrow = is_narrow and all(type(cell) is np.float32 or is_null(cell) for cell in cells)
    floats = [math.nan if is_null(cell) else float(cell) for cell in cells]
    return from_array(np.array(floats, np.float32 if is_narrow else float))


def _from_dates(cells: Sequence[Any]) -> Column:
    offsets = [cell.utcoffset() if isinstance(cell, datetime) else None for cell in cells]
    pairs = zip(cells, offsets, strict=True)
    local = np.array([c if own is None else c.replace(tzinfo=None) for c, own in pairs], "M8[us]")
    if offsets.count(None) == len(offsets):
        return from_array(local)
    instants = local - np.array(offsets, "m8[us]")
    return Column(ColumnType("date", _zone_of(cells)), local, instants=instants)


def _zone_of(cells: Sequence[object]) -> str | None:
    """The one that all have."""
    zones = (getattr(cell, "tzinfo", None) for cell in cells if not is_null(cell))
    names = set(map(zone_name, {id(zone): zone for zone in zones}.values()))
    return names.pop() if len(names) == 1 else None
