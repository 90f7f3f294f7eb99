"""Writing users' text so that a terminal or a spreadsheet shows it and does not act on it."""

import re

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
