"""What the text of one cell means."""

import math
import re
import unicodedata
from collections.abc import Iterable

from torchsmc.tables.options import Reading

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)", "\\n", "?"}
)
# In a column of words these can be real levels, so they are missing only among numbers.
MISSING_NUMBER = re.compile(r"none|nil|missing|[-–—.*]+")
TRUE = frozenset({"yes", "y", "true", "t", "1"})
FALSE = frozenset({"no", "n", "false", "f", "0"})


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separator} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
DECORATED_NUMBER = re.compile(r"[^\w]{0,3}\d[\d., ]*([^\d_-][^\d]{0,5}|-)?")
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|[a-z]{3,9} \d\d?, \d{4}|\d\d?:\d\d(:\d\d)?)([ T].*)?",
    re.IGNORECASE,
)


def tidy(text: str) -> str:
    """Without padding, and with accents in one form."""
    return unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b\0").strip()


def tidy_level(text: str) -> str:
    """A code such as 3 is the same level when a program writes it as 3.0."""
    text = tidy(text)
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0{1,2}", text)) else text


def readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that fits it."""
    text = unicodedata.normalize("NFKC", tidy(text)).replace("−", "-")
    return {
        mark: float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
        for mark, pattern in NUMBER.items()
        if pattern.fullmatch(text)
    }


def is_ambiguous(text: str) -> bool:
    return len(set(readings(text).values())) > 1


def show(texts: Iterable[str], limit: int = 6) -> str:
    """A short list for a message. `repr` makes control characters visible."""
    texts = list(texts)
    shown = ", ".join(
        repr(text if len(text) <= 60 else f"{text[:57]}...") for text in texts[:limit]
    )
    return shown + (f" and {len(texts) - limit:,} more" if len(texts) > limit else "")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


class Spelling:
    """The user's words for missing, on top of the usual ones."""

    def __init__(self, reading: Reading) -> None:
        self._kept = {tidy_level(text).casefold() for text in reading.not_missing}
        self._missing = MISSING | {tidy_level(text).casefold() for text in reading.missing}
        self._codes = [readings(text) for text in reading.missing]

    def is_missing(self, text: str) -> bool:
        word = tidy_level(text).casefold()
        return word in self._missing and word not in self._kept

    def is_missing_number(self, text: str) -> bool:
        word = tidy(text).casefold()
        return self.is_missing(text) or bool(
            MISSING_NUMBER.fullmatch(word) and word not in self._kept
        )

    def missing_codes(self, mark: str | None) -> list[float]:
        """Numbers that stand for missing, such as -200."""
        return [code.get(mark or ".", next(iter(code.values()))) for code in self._codes if code]

    def number(self, text: str | None, mark: str | None) -> float:
        """NaN if the cell is missing, and infinity if it is not plainly one number."""
        if text is None or self.is_missing_number(text):
            return math.nan
        found = readings(text)
        if mark is None and not is_ambiguous(text):
            return next(iter(found.values()), math.inf)
        return found.get(mark or "", math.inf)
