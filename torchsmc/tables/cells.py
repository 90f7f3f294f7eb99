"""What the text of one cell means."""

import math
import re
import unicodedata
from array import array
from collections.abc import Iterable

from torchsmc.tables.options import Reading

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "(null)", "\\n", "?"}
)
# In a column of words these can be real levels, so they are missing only among numbers.
MISSING_NUMBER = re.compile(r"none|nil|missing|[-–—.*]+")
#: What a spreadsheet shows where a formula failed, such as #REF! or #WERT!.
SHEET_ERROR = re.compile(r"#[¡¿]?[A-ZÀ-ÞА-Я][A-ZÀ-ÞА-Я/_0]+[!?]|#GETTING_DATA")
#: Stands for a formula whose result was never saved.
UNCALCULATED = "#UNCALCULATED!"
# Yes and no, and what spreadsheets write for true and false, in some widely used languages.
TRUE = frozenset(
    {"yes", "y", "true", "t", "1", "ja", "j", "oui", "si", "sí", "sì", "sim", "tak", "ano", "evet",
     "да", "是", "はい", "wahr", "waar", "vrai", "vero", "verdadero", "verdadeiro", "истина"}
)  # fmt: skip
FALSE = frozenset(
    {"no", "n", "false", "f", "0", "nein", "nee", "nei", "nej", "non", "não", "nie", "ne", "hayır",
     "нет", "否", "いいえ", "falsch", "onwaar", "faux", "falso", "ложь"}
)  # fmt: skip


def _number_pattern(mark: str, separator: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separator} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_NOT_IN_NUMBERS = re.compile(r"[a-df-zA-DF-Z_]")
_WHOLE_WITH_ZEROS = re.compile(r"(-?\d+)[.,]0{1,2}")
DECORATED_NUMBER = re.compile(r"[^\w]{0,3}\d[\d., ]*([^\d_-][^\d]{0,5}|-)?")
DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}"
    r"|[a-z]{3,9} \d\d?, \d{4}|\d\d?:\d\d(:\d\d)?)([ T].*)?",
    re.IGNORECASE,
)


def tidy(text: str) -> str:
    """Without padding, and with accents in one form."""
    return unicodedata.normalize("NFC", text).strip().strip("\ufeff\u200b\0").strip()


def fold(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def tidy_level(text: str) -> str:
    """A code such as 3 is the same level when a program writes it as 3.0."""
    text = tidy(text)
    return whole[1] if text[-1:] == "0" and (whole := _WHOLE_WITH_ZEROS.fullmatch(text)) else text


def readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that fits it."""
    if text.isdigit() and text.isascii():  # two shortcuts, for columns of IDs
        return {".": (number := float(text)), ",": number}
    if _NOT_IN_NUMBERS.search(text):
        return {}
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
    """The user's words for missing in one column, on top of the usual ones.

    `has_nulls` if the source marks missing cells itself, so that a word like NA is a level.
    """

    def __init__(self, reading: Reading, column: str, has_nulls: bool = False) -> None:
        missing = _for_column(reading.missing, column)
        self._kept = {tidy_level(t).casefold() for t in _for_column(reading.not_missing, column)}
        self._declared = {tidy_level(text).casefold() for text in missing}
        #: All that may mean missing among levels, in lower case.
        self.words = MISSING | self._declared
        #: Whether the user has words of their own for missing.
        self.has_declared = bool(self._declared)
        self._has_nulls = has_nulls
        self._codes = [readings(text) for text in missing]

    def is_kept(self, text: str) -> bool:
        return tidy_level(text).casefold() in self._kept

    def is_declared(self, text: str) -> bool:
        return self.has_declared and tidy_level(text).casefold() in self._declared - self._kept

    def is_missing_level(self, text: str) -> bool:
        if self._has_nulls:
            return not tidy(text) or self.is_declared(text)
        return self.is_missing(text)

    def is_error(self, text: str) -> bool:
        if self._has_nulls or "#" not in text:
            return False
        return bool(SHEET_ERROR.fullmatch(tidy(text))) and not self.is_kept(text)

    def could_be_level(self, text: str) -> bool:
        """Whether it is missing only by custom, and also a name, as NA is of North America."""
        return text.isalpha() and text.casefold() in MISSING - self._declared

    def is_missing(self, text: str) -> bool:
        word = tidy_level(text).casefold()
        return word in self.words and word not in self._kept

    def is_missing_number(self, text: str) -> bool:
        word = tidy(text).casefold()
        return self.is_missing(text) or bool(
            MISSING_NUMBER.fullmatch(word) and word not in self._kept
        )

    def missing_codes(self, mark: str | None) -> list[float]:
        """Numbers that stand for missing, such as -200."""
        codes = [code.get(mark or ".", next(iter(code.values()))) for code in self._codes if code]
        # A float32 column holds -999.9 as another number.
        return [*{*codes, *array("f", codes)}]

    def number(self, text: str | None, mark: str | None) -> float:
        """NaN if the cell is missing, and infinity if it is not plainly one number."""
        if text is None or self.is_missing_number(text):
            return math.nan
        found = readings(text)
        if mark is None and not is_ambiguous(text):
            return next(iter(found.values()), math.inf)
        return found.get(mark or "", math.inf)


def _for_column(values: Iterable[str], column: str) -> list[str]:
    """A value written as `column=value` holds for that column alone."""
    pairs = ((value, *value.rpartition("=")) for value in values)
    return [own if name and fold(name) == fold(column) else value for value, name, _, own in pairs]
