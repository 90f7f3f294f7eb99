"""Warnings about columns that were read as written, but may not mean what they were taken for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from torchsmc.problems import Problem, option
from torchsmc.tables.cells import MISSING, MISSING_NUMBER, SHEET_ERROR, Spelling, show, tidy

MISSING_CODE = re.compile(
    r"-(9+(\.9+)?|[1-9]00+|7{2,}|8{2,}|9+[678])|9{2,}(\.9+)?|9+[678]|7{3,}|8{3,}"
    r"|-?(3276[78]|65535|214748364[78]|[\d.]+e\+[23]\d)"  # the ends of machine types
)
ID_NAME = re.compile(r"(?i:(.*[\W_])?(id|uuid|key)|index|row[\W_]?(no|num|number)?)|.*[a-z]I[Dd]")
CODE_NAME = re.compile(r"(?i)(.*[\W_])?(zip|(zip|post|postal)[\W_]?code|plz|fips|phone)")
COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
# In a smaller table a level with one row is no surprise. A judgement.
MANY_ROWS = 20


def suspect_quantity(name: str, cells: Iterable[str], chosen: bool) -> list[Problem]:
    """For a column of numbers, from some of its cells."""
    cells, as_levels = [cell for cell in map(tidy, cells) if cell.isdigit()], option("categorical")
    if cells and all(map(COMPACT_DATE.fullmatch, cells)):
        cause = f"read {name!r} as a quantity, but cells like {cells[0]!r} look like dates"
        remedy = f"If they are, write them as 2024-01-31, or use {as_levels}"
        return [Problem("possible-dates", cause, remedy, name)]
    # Months and hours are padded to two digits, and are fair quantities.
    padded = [cell for cell in cells if cell[0] == "0" and len(cell) > 2]
    if padded or CODE_NAME.fullmatch(name) or (ID_NAME.fullmatch(name) and not chosen):
        example = f", with cells like {padded[0]!r}" if padded else ""
        cause = f"read {name!r} as a quantity{example}"
        return [Problem("possible-codes", cause, f"If it holds codes, use {as_levels}", name)]
    return []


def missing_codes(sample: np.ndarray, low: float, high: float, spelling: Spelling) -> list[str]:
    """Numbers like -200 at the ends of a column, far from the rest of a sample of it."""
    values = np.unique(np.append(sample, [low, high]))
    texts = {}
    # A column can have several, such as 998 and 999, or -99 and 999.
    for end in (values[:3], values[:-4:-1]):
        for value in end.tolist():
            text = f"{value:.0f}" if value == round(value) and abs(value) < 1e15 else f"{value:.7g}"
            if not (MISSING_CODE.fullmatch(text) or value == -1):
                break
            texts[value] = text

    def is_far(code: float) -> bool:
        rest = values[~np.isin(values, [c for c in texts if c == code or abs(c) > abs(code) / 20])]
        if len(rest) < 2:
            return False
        if code == -1:  # which is a fair value beside 0 and 1
            return bool(rest[0] > 0 and len(rest) > 5 and np.count_nonzero(sample == code) > 1)
        return code < 0 <= rest[0] or np.abs(rest - code).min() > np.ptp(rest)

    return [text for code, text in texts.items() if is_far(code) and not spelling.is_kept(text)]


def describe_missing_codes(codes: Mapping[str, list[str]]) -> list[Problem]:
    """`codes` has those of each column."""
    notes = []
    for text in dict.fromkeys(text for own in codes.values() for text in own):
        names = [name for name, own in codes.items() if text in own]
        cause = (
            f"{text} stands far from the other values of {show(names)}, and was used as a number"
        )
        remedy = (
            f"If it means missing, the fit is wrong: use {option('missing', text)}. If it is real, "
            f"{option('not_missing', text)} ends this warning"
        )
        notes.append(Problem("possible-missing-code", cause, remedy, names[0]))
    return notes


def suspect_levels(
    name: str, counts: Mapping[str, float], spelling: Spelling, may_be_rare: bool = False
) -> list[Problem]:
    notes = []
    for key, difference in _SLIPS:
        if twins := _twins(counts, key):
            cause = f"column {name!r} has levels that differ only in {difference}: {show(twins)}"
            notes.append(Problem("similar-levels", cause, "They were kept apart", name))
            break
    lone = [label for label, rows in counts.items() if rows == 1 and label not in twins]
    if lone and not may_be_rare and sum(counts.values()) >= MANY_ROWS:
        cause = f"column {name!r} has only one row at {show(lone)}"
        notes.append(Problem("lone-level", cause, "Check the spelling", name))
    if vague := [label for label in counts if _is_vague(label) and not spelling.is_kept(label)]:
        cause = f"kept {show(vague)} as a level of {name!r}"
        remedy = f"If it means missing, use {option('missing', vague[0])}"
        notes.append(Problem("possible-missing-level", cause, remedy, name))
    return notes


def _is_vague(label: str) -> bool:
    word = label.casefold()
    return bool(word in MISSING or MISSING_NUMBER.fullmatch(word) or SHEET_ERROR.fullmatch(label))


def _twins(labels: Iterable[str], key: Callable[[str], str]) -> list[str]:
    groups = defaultdict(list)
    for label in labels:
        groups[key(label)].append(label)
    return [label for group in groups.values() if len(group) > 1 for label in group]


def _bare(label: str) -> str:
    """Without what typists vary. Signs as in A+ and A-, and those within numbers, do count."""
    letters = unicodedata.normalize("NFKD", label.casefold())
    return re.sub(r"[\u0300-\u036f\s'’]|[.,;:]$|(?<=[^\W\d])[-_.]+(?=[^\d])", "", letters)


_SLIPS: list[tuple[Callable[[str], str], str]] = [
    (str.casefold, "case"),
    (_bare, "accents, spaces or punctuation"),
    (lambda label: label.lstrip("0") if label.isdigit() else label, "leading zeros"),
]
