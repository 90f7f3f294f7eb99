"""When a cell is a known level that is written another way.

A label is exact: 01 is not 1, nor 1.10 1.1. But a column that is typed as numbers, dates or
durations has values and no labels, and any text for the same value stands for it.
"""

import math
import re
from collections.abc import Mapping, Sequence

from torchsmc.tables.cells import FALSE, TRUE, readings
from torchsmc.tables.dates import to_days, to_microseconds
from torchsmc.tables.durations import duration_in_days
from torchsmc.tables.types import Kind, Pairing

#: A whole number as a float has it, once it is too long for that to hold all its digits.
ROUNDED = re.compile(r"-?\d(?:[.,]\d+)?[eE]\+?(?:0?[7-9]|[1-9]\d)")
# Longer ones are no numbers to anyone, and Python refuses far longer ones.
_WHOLE, _USUAL_WHOLE = re.compile(r"-?\d{1,99}", re.ASCII), re.compile(r"0|-?[1-9]\d*", re.ASCII)
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def compared_as(label: str, pairing: Pairing) -> Kind | None:
    """The kind of value by which this cell may be matched with the levels of a fit, if any."""
    kinds = {pairing.given.kind, pairing.fitted.kind if pairing.fitted else "number"}
    if pairing.fitted and pairing.fitted.kind == "text":
        return None
    if timed := sorted(kinds & {"date", "time", "duration"}):
        return timed[0]
    if pairing.fitted and ("text" in kinds or ROUNDED.fullmatch(label)):
        return None
    return "number" if "number" in kinds else None


def same_truth(label: str, levels: Sequence[str]) -> int | None:
    """The one of two levels such as yes and no that True, False, 1 or 0 stands for."""
    words = [level.casefold() for level in levels[:3]]
    if len(words) != 2 or not (TRUE & set(words) and FALSE & set(words)):
        return None
    truth = _TRUTHS.get(label.casefold())
    return None if truth is None else [word in TRUE for word in words].index(truth)


class ByValue:
    """Finds the one level that has a label's value. `codes` are those of the `levels`."""

    def __init__(self, levels: Sequence[str], codes: Mapping[str | None, int]) -> None:
        self._levels, self._codes = levels, codes
        self._indexes: dict[Kind, dict[float, list[int]]] = {}

    def find(self, label: str, kind: Kind) -> int | None:
        if not math.isfinite(value := _value(label, kind)):
            return None
        same = set(self._index(kind).get(value, ()))
        if kind == "number" and value == int(value) and (usual := str(int(value))) in self._codes:
            same.add(self._codes[usual])
        return same.pop() if len(same) == 1 else None

    def _index(self, kind: Kind) -> dict[float, list[int]]:
        """Without whole numbers in their usual form, which may be millions."""
        if kind not in self._indexes:
            index: dict[float, list[int]] = {}
            for code, level in enumerate(self._levels):
                if not (kind == "number" and _USUAL_WHOLE.fullmatch(level)):
                    index.setdefault(_value(level, kind), []).append(code)
            self._indexes[kind] = index
        return self._indexes[kind]


def _value(label: str, kind: Kind) -> float:
    """Infinity if it has none. A whole number is exact, however long."""
    if kind in ("date", "time"):
        return float(to_microseconds(to_days(label, None)))
    if kind == "duration":
        days = duration_in_days(label)
        return float(to_microseconds(days if math.isfinite(days) else _value(label, "number")))
    if _WHOLE.fullmatch(label):
        return int(label)
    return min(readings(label).values(), key=abs, default=math.inf)
