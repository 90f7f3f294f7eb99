"""The levels of a categorical column, gathered as its rows go by."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import count, repeat

import numpy as np

from torchsmc.errors import DataError
from torchsmc.problems import option
from torchsmc.tables.cells import DATE, Spelling, readings, show, tidy, tidy_level
from torchsmc.tables.labels import ByValue, compared_as, same_truth
from torchsmc.tables.types import Pairing

CASELESS = frozenset({"yes", "no", "true", "false"})
#: The code of a level that is not among fixed ones, where that is no mistake.
NEW = -1
# ASCII with no padding, that is neither a spreadsheet's error nor a whole number written as 1.0.
_PLAIN = re.compile(r"(?!#|-?\d+[.,]00?$)[!-~][ -~]*(?<! )")
_LOOSELY = Pairing()


class Levels:
    """Gives each level a code. `known` fixes them; otherwise there may be up to `limit`.

    Args:
        unknown: The code of a cell that is not among fixed levels.
        remedy: What else to suggest for too many.
        is_exact: Whether cells that differ at all are two levels, as in a column that is declared
            to be text. Otherwise 3.0 is 3, YES is yes, and padding is nothing.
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
        is_exact: bool = False,
    ) -> None:
        self.name, self.limit, self.is_target = name, limit, is_target
        self.fixed, self.labels = known is not None, list(known or ())
        self.unknown, self._remedy, self._is_exact = unknown, remedy, is_exact
        # Cells as they are written.
        self._exact: dict[str | None, int] = dict(zip(self.labels, count()))
        # By code, the exact cells whose label is tidier than they are.
        self._untidy: dict[int, str] = {}

    def codes(
        self, texts: Sequence[str | None], spelling: Spelling, pairing: Pairing = _LOOSELY
    ) -> np.ndarray:
        """NaN where a cell is missing, and infinity where it is a spreadsheet's error.

        A cell that has come before costs one look-up.
        """
        if self.fixed and spelling.has_declared:
            texts = [None if text and spelling.is_declared(text) else text for text in texts]
        codes = self._look_up(texts)
        if not (self.fixed or self.is_target):
            others = np.flatnonzero(np.isnan(codes))
            self._add_plain(fresh := [texts[i] for i in others.tolist()], spelling)
            codes[others] = self._look_up(fresh)
        for i in np.flatnonzero(np.isnan(codes)).tolist():
            if (text := texts[i]) is None:
                continue
            code = self._known(text, spelling, pairing) if self.fixed else self.add(text, spelling)
            is_error = code == self.unknown and pairing.fitted and spelling.is_error(text)
            codes[i] = math.inf if is_error else code
        if not self.fixed and len(self.labels) > self.limit:
            raise self._too_many()
        return codes

    def add(self, text: str, spelling: Spelling) -> float:
        """The code of one cell, which makes a level if it is new."""
        if (spelling.is_missing_number if self.is_target else spelling.is_missing_level)(text):
            return math.nan
        if spelling.is_error(text):
            return math.inf
        if text not in self._exact:
            self._exact[text] = self._add_exact(text) if self._is_exact else self._add_loose(text)
        return self._exact[text]

    def absorb(self, other: "Levels") -> np.ndarray:
        """Add the levels that another rank has met. Gives the code here of each of its codes."""
        codes = np.zeros(len(other.labels), np.intp)
        add = self._add_exact if self._is_exact else self._add_loose
        for text, code in other._exact.items():
            if text is not None and text not in self._exact:
                self._exact[text] = add(text)
            codes[code] = self._exact[text]
        if len(self.labels) > self.limit:
            raise self._too_many()
        return codes

    def find(self, text: str, pairing: Pairing = _LOOSELY) -> float:
        """The code of a level that is there already, or else `unknown`.

        With no `pairing`, any spelling of its value will do, as for the levels that a user names.
        """
        is_text = self._is_exact or bool(pairing.fitted and pairing.fitted.kind == "text")
        label = tidy(text) if is_text and not self.is_target else tidy_level(text)
        code = self._exact.get(text, self._exact.get(label))
        if code is None:
            code = self._same_as(label)
        if code is None and not (is_text and pairing.given.kind == "text"):
            code = same_truth(label, self.labels)
        if code is None and not self._is_exact and (kind := compared_as(label, pairing)):
            code = self._by_value.find(label, kind)
        return self.unknown if code is None else code

    def lookalike(self, text: str) -> str | None:
        """The level that is another way to write the same number, if there is one."""
        code = self._by_value.find(tidy(text), "number")
        return None if code is None else self.labels[code]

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
        listed = (int(code) for code in map(self.find, first) if code != self.unknown)
        return list(dict.fromkeys([*listed, *rest]))

    def _look_up(self, texts: Sequence[str | None]) -> np.ndarray:
        return np.fromiter(map(self._exact.get, texts, repeat(math.nan)), float, len(texts))

    def _same_as(self, label: str) -> int | None:
        key = self._key(label)
        return self._respelled.get(key, self._exact.get(key))

    def _known(self, text: str, spelling: Spelling, pairing: Pairing) -> float:
        is_text = pairing.fitted and pairing.fitted.kind == "text"
        is_missing = spelling.is_missing_level if is_text else spelling.is_missing
        is_missing = spelling.is_missing_number if self.is_target else is_missing
        is_lost = is_missing(text) and tidy_level(text) not in self._exact
        return math.nan if is_lost else self.find(text, pairing)

    def _add_plain(self, texts: Sequence[str | None], spelling: Spelling) -> None:
        """All at once, the new cells that `add` would take as they are: most IDs."""
        special, taken = CASELESS | spelling.words, self._respelled
        plain = dict.fromkeys(filter(_PLAIN.fullmatch, filter(None, texts)))
        labels = [text for text in plain if text.lower() not in special and text not in taken]
        self._exact.update(zip(labels, count(len(self.labels)), strict=False))
        self.labels += labels

    def _add_loose(self, text: str) -> int:
        label, labels = tidy_level(text), self.labels
        if (code := self._same_as(label)) is None:
            code = self._respelled[self._key(label)] = len(labels)
            labels.append(label)
        # Whichever spelling comes first in the file, the label is the same.
        if label != labels[code]:
            labels[code] = max(labels[code], label, key=lambda text: (text.istitle(), text))
        return code

    def _add_exact(self, text: str) -> int:
        """Its label has no padding, unless that is all that tells it from another."""
        label, code = tidy(text), len(self.labels)
        twin = self._exact.get(label, self._respelled.get(label))
        if twin in self._untidy:
            self.labels[twin] = self._untidy.pop(twin)
        if twin is None and label != text:
            self._respelled[label], self._untidy[code] = code, text
        self.labels.append(label if twin is None else text)
        return code

    @cached_property
    def _respelled(self) -> dict[str, int]:
        """Codes by key, for the levels whose key may not be among the exact cells."""
        keys = map(self._key, self.labels)
        return {key: code for code, key in enumerate(keys) if key != self.labels[code]}

    @cached_property
    def _by_value(self) -> ByValue:
        return ByValue(self.labels, self._exact)

    def _key(self, label: str) -> str:
        if self._is_exact:
            return label
        return label.casefold() if self.is_target or label.casefold() in CASELESS else label

    def _too_many(self) -> DataError:
        name, examples = self.name, show(self.labels[:3])
        if self.is_target:
            cause = f"the target {name!r} is neither numbers nor two classes: {examples}, ..."
            return DataError(cause, kind="too-many-levels", parameter=name)
        kind = "dates" if all(map(DATE.fullmatch, self.labels[:10])) else "an ID or free text"
        return DataError(
            f"column {name!r} has more than {self.limit:,} levels ({examples}, ...), so it may be "
            f"{kind}",
            kind="too-many-levels",
            parameter=name,
            remedy=f"If not, raise {option('max_levels')}{self._remedy}",
        )


class OpenLevels(Levels):
    """Fixed levels, beside which each new one gets a code of its own, below `NEW`."""

    def __init__(self, name: str, known: Sequence[str] | None, is_exact: bool) -> None:
        super().__init__(name, 0, known, unknown=NEW)
        self._others = Levels(name, math.inf, is_exact=is_exact)

    def label(self, code: int) -> str:
        return self.labels[code] if code > NEW else self._others.labels[NEW - 1 - code]

    def _known(self, text: str, spelling: Spelling, pairing: Pairing) -> float:
        code = super()._known(text, spelling, pairing)
        other = self._others.add(text, spelling) if code == NEW else math.nan
        return NEW - 1 - other if math.isfinite(other) else code


def _as_numbers(labels: Sequence[str]) -> np.ndarray | None:
    if (joined := "".join(labels)).isascii() and joined.isdigit() and all(labels):
        return np.fromiter(map(float, labels), float, len(labels))
    numbers = []
    for label in labels:
        if (number := readings(label).get(".")) is None:
            return None
        numbers.append(number)
    return np.array(numbers)
