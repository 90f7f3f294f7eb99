"""The levels of a categorical column, gathered as its rows go by."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import count, repeat

import numpy as np

from torchsmc.errors import DataError
from torchsmc.tables.cells import DATE, FALSE, TRUE, Spelling, readings, show, tidy_level

CASELESS = frozenset({"yes", "no", "true", "false"})
#: The code of a level that is not among fixed ones, where that is no mistake.
NEW = -1
# ASCII with no padding, that is not a number with spare zeros, as 01 and 1.0 are.
_PLAIN = re.compile(r"(?!0\d*$|-?\d+[.,]00?$)[!-~][ -~]*(?<! )")


class Levels:
    """Gives each level a code. `known` fixes them; otherwise there may be up to `limit`.

    `unknown` is the code of a cell that is not among fixed levels, and `remedy` what else to
    suggest for too many.
    """

    def __init__(
        self,
        name: str,
        limit: float,
        known: Sequence[str] | None = None,
        is_target: bool = False,
        *,
        unknown: float = math.inf,
        remedy: str = "",
    ) -> None:
        self.name, self.limit, self.is_target = name, limit, is_target
        self.fixed, self.labels = known is not None, list(known or ())
        self._unknown, self._remedy = unknown, remedy
        # Cells as they are written. Older fits may hold 01 and 1 as two levels.
        self._exact: dict[str | None, int] = dict(
            zip(self.labels, range(len(self.labels)), strict=True)
        )

    def codes(self, texts: Sequence[str | None], spelling: Spelling) -> np.ndarray:
        """NaN where a cell is missing. A cell that has come before costs one look-up."""
        if self.fixed and spelling.has_declared:
            texts = [None if text and spelling.is_declared(text) else text for text in texts]
        codes = self._look_up(texts)
        if not (self.fixed or self.is_target):
            others = np.flatnonzero(np.isnan(codes))
            self._add_plain(fresh := [texts[i] for i in others.tolist()], spelling)
            codes[others] = self._look_up(fresh)
        others, code = np.flatnonzero(np.isnan(codes)), self._known if self.fixed else self._add
        codes[others] = [
            math.nan if (text := texts[i]) is None else code(text, spelling)
            for i in others.tolist()
        ]
        if not self.fixed and len(self.labels) > self.limit:
            raise self._too_many()
        return codes

    def find(self, text: str) -> float:
        """The code of a level that is there already, or else `unknown`."""
        label = tidy_level(text)
        code = self._exact.get(label)
        if code is None:
            code = self._same_as(label)
        if code is None:
            code = self._by_value(label)
        return self._unknown if code is None else code

    def order(self, first: Sequence[str] = ()) -> list[int]:
        """Codes: those of `first`, and then by value if all are numbers, else alphabetically."""
        labels, numbers = self.labels, _as_numbers(self.labels)
        rest = list(range(len(labels)))
        if numbers is None or (np.diff(np.sort(numbers)) == 0).any():
            rest.sort(key=labels.__getitem__)
            if (folded := list(map(str.casefold, labels))) != labels:
                rest.sort(key=folded.__getitem__)
        if numbers is not None:
            rest = np.array(rest, np.intp)[numbers[rest].argsort(kind="stable")].tolist()
        if not first:
            return rest
        listed = (self._same_as(tidy_level(text)) for text in first)
        return [code for code in dict.fromkeys([*listed, *rest]) if code is not None]

    def _look_up(self, texts: Sequence[str | None]) -> np.ndarray:
        return np.fromiter(map(self._exact.get, texts, repeat(math.nan)), float, len(texts))

    def _same_as(self, label: str) -> int | None:
        key = self._key(label)
        return self._respelled.get(key, self._exact.get(key))

    def _add_plain(self, texts: Sequence[str | None], spelling: Spelling) -> None:
        """All at once, the new cells that `_add` would take as they are: most IDs."""
        special, taken = CASELESS | spelling.words, self._respelled
        plain = dict.fromkeys(filter(_PLAIN.fullmatch, filter(None, texts)))
        labels = [text for text in plain if text.lower() not in special and text not in taken]
        self._exact.update(zip(labels, count(len(self.labels)), strict=False))
        self.labels += labels

    def _known(self, text: str, spelling: Spelling) -> float:
        is_missing = spelling.is_missing_number if self.is_target else spelling.is_missing
        is_lost = is_missing(text) and tidy_level(text) not in self._exact
        return math.nan if is_lost else self.find(text)

    def _add(self, text: str, spelling: Spelling) -> float:
        if (spelling.is_missing_number if self.is_target else spelling.is_missing_level)(text):
            return math.nan
        label, labels = tidy_level(text), self.labels
        if (code := self._same_as(label)) is None:
            code = self._respelled[self._key(label)] = len(labels)
            labels.append(label)
        # Whichever spelling comes first in the file, the label is the same.
        if label != labels[code]:
            labels[code] = max(labels[code], label, key=lambda text: (text.istitle(), text))
        self._exact[text] = code
        return code

    @cached_property
    def _respelled(self) -> dict[str, int]:
        """Codes by key, for the levels whose key may not be among the exact cells."""
        keys = map(self._key, self.labels)
        return {key: code for code, key in enumerate(keys) if key != self.labels[code]}

    def _by_value(self, label: str) -> int | None:
        """The one known level that has the same value, as 1.50 has for 1,5, and yes for 1."""
        words = [known.casefold() for known in self.labels[:3]]
        if len(words) == 2 and TRUE & set(words) and FALSE & set(words):
            truth = {"true": True, "1": True, "false": False, "0": False}.get(label.casefold())
            return None if truth is None else [word in TRUE for word in words].index(truth)
        # Long codes would agree after rounding.
        if len(label) > 15 or not (values := frozenset(readings(label).values())):
            return None
        same = self._unusual_numbers.get(values, [])
        if len(values) == 1 and (value := min(values)).is_integer():
            code = self._same_as(str(int(value)))
            same = same if code is None else [*same, code]
        return same[0] if len(set(same)) == 1 else None

    @cached_property
    def _unusual_numbers(self) -> dict[frozenset[float], list[int]]:
        """Codes by value, for the levels that are numbers but not plain digits."""
        found: dict[frozenset[float], list[int]] = {}
        for code, label in enumerate(self.labels):
            if not (label.isdigit() and label.isascii()) and (values := readings(label)):
                found.setdefault(frozenset(values.values()), []).append(code)
        return found

    def _key(self, label: str) -> str:
        if label.isascii() and label.isdigit():  # spreadsheets drop the zeros of 01
            return label.lstrip("0")
        return label.casefold() if self.is_target or label.casefold() in CASELESS else label

    def _too_many(self) -> DataError:
        name, examples = self.name, show(self.labels[:3])
        if self.is_target:
            return DataError(
                f"the target {name!r} is neither numbers nor two classes: {examples}, ..."
            )
        kind = "dates" if all(map(DATE.fullmatch, self.labels[:10])) else "an ID or free text"
        return DataError(
            f"column {name!r} has more than {self.limit:,} levels ({examples}, ...), so it may be "
            f"{kind}. If not, raise --max-levels{self._remedy}"
        )


def _as_numbers(labels: Sequence[str]) -> np.ndarray | None:
    if (joined := "".join(labels)).isascii() and joined.isdigit() and all(labels):
        return np.fromiter(map(float, labels), float, len(labels))
    numbers = []
    for label in labels:
        if (number := readings(label).get(".")) is None:
            return None
        numbers.append(number)
    return np.array(numbers)
