"""Writing users' text so that a terminal or a spreadsheet shows it and does not act on it."""

import re
import unicodedata
from collections.abc import Sequence

# Control codes, line separators, bytes that were not text, and overrides of writing direction.
UNSAFE = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
PLAIN_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)


def printable(text: str) -> str:
    return UNSAFE.sub(lambda found: repr(found[0])[1:-1], text)


def spreadsheet_cell(text: str | None) -> str:
    """A leading apostrophe makes a spreadsheet take what looks like a formula as text."""
    text = text or ""
    is_formula = text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not PLAIN_NUMBER.fullmatch(
        text.strip()
    )
    return "'" * is_formula + printable(text)


def align(rows: Sequence[Sequence[str]]) -> str:
    """Columns for a terminal: the first to the left, and the rest to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for name, *values in cells:
        line = name + " " * (widths[0] - _width(name))
        lines.append(
            line + "".join(v.rjust(w + 2) for v, w in zip(values, widths[1:], strict=True))
        )
    return "\n".join(lines)


def _width(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.combining(letter) > 0 for letter in text)
