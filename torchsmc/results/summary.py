"""Tables of numbers as text."""

import math
import unicodedata
from collections.abc import Sequence
from itertools import product


class Text(str):
    """A string that a prompt or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """`beta[0]`, `beta[1]`, ... in the order of `flatten`."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in product(*map(range, shape))]


def to_precision(value: float, scale: float) -> str:
    """`value`, down to the third significant digit of `scale`."""
    if not (math.isfinite(value) and math.isfinite(scale) and scale > 0):
        return f"{value:.4g}"
    decimals = 2 - math.floor(math.log10(scale))
    if -6 < decimals < 10:
        return f"{value:.{max(decimals, 0)}f}"
    digits = 3 + math.floor(math.log10(max(abs(value), scale))) - math.floor(math.log10(scale))
    return f"{value:.{min(digits, 16)}g}"


def format_table(lines: Sequence[Sequence[str]]) -> str:
    """The first column flush left and the rest flush right."""
    first, *widths = (max(map(_width, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name + " " * (first - _width(name)), *map(str.rjust, values, widths)])
        for name, *values in lines
    )


def _width(text: str) -> int:
    """Columns on a terminal: East Asian letters take two, and combining accents none."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.combining(letter) > 0 for letter in text)
