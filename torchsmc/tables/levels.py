"""The levels of a categorical column, gathered as its rows go by."""

import math
from collections.abc import Sequence

from torchsmc.errors import DataError
from torchsmc.tables.cells import DATE, FALSE, TRUE, Spelling, readings, show, tidy_level

CASELESS = frozenset({"yes", "no", "true", "false"})


class Levels:
    """Gives each level a code. `known` fixes them; otherwise there may be up to `limit`."""

    def __init__(
        self, name: str, limit: int, known: Sequence[str] | None = None, is_target: bool = False
    ) -> None:
        self.name, self.limit, self.is_target = name, limit, is_target
        self.fixed, self.labels = known is not None, list(known or ())
        self._codes = {self._key(label): code for code, label in enumerate(self.labels)}
        # Older fits may hold 01 and 1 as two levels.
        self._exact = {label: code for code, label in enumerate(self.labels)}

    def code(self, text: str | None, spelling: Spelling) -> float:
        """NaN if the cell is missing, and infinity if it is not among fixed levels."""
        if text is None:
            return math.nan
        label = tidy_level(text)
        key = self._key(label)
        if self.fixed:
            if label in self._exact and not spelling.is_declared(text):
                return self._exact[label]
            is_missing = spelling.is_missing_number if self.is_target else spelling.is_missing
            return math.nan if is_missing(text) else self.find(text)
        if (spelling.is_missing_number if self.is_target else spelling.is_missing_level)(text):
            return math.nan
        code = self._codes.setdefault(key, len(self.labels))
        if code == len(self.labels):
            self.labels.append(label)
            if len(self.labels) > self.limit:
                raise too_many_levels(self.name, self.labels, self.limit, self.is_target)
        # Whichever spelling comes first in the file, the label is the same.
        self.labels[code] = max(self.labels[code], label, key=lambda text: (text.istitle(), text))
        return code

    def find(self, text: str) -> float:
        """The code of a level that is there already, or infinity."""
        label = tidy_level(text)
        code = self._codes.get(self._key(label))
        return self._by_value(label) if code is None else code

    def order(self, first: Sequence[str] = ()) -> list[int]:
        """Codes: those of `first`, and then by value if all are numbers, else alphabetically."""
        numbers = [readings(label).get(".") for label in self.labels]
        if None in numbers:
            numbers = [0.0] * len(numbers)
        keys = [(n, label.casefold(), label) for n, label in zip(numbers, self.labels, strict=True)]
        listed = (self._codes.get(self._key(tidy_level(text))) for text in first)
        rest = sorted(range(len(keys)), key=keys.__getitem__)
        return [code for code in dict.fromkeys([*listed, *rest]) if code is not None]

    def _by_value(self, label: str) -> float:
        """The one known level that has the same value, as 1.50 has for 1,5, and yes for 1."""
        words = [known.casefold() for known in self.labels[:3]]
        if len(words) == 2 and TRUE & set(words) and FALSE & set(words):
            truth = {"true": True, "1": True, "false": False, "0": False}.get(label.casefold())
            return math.inf if truth is None else [word in TRUE for word in words].index(truth)
        # Long codes would agree after rounding.
        if len(label) > 15 or not (values := set(readings(label).values())):
            return math.inf
        same = [c for c, known in enumerate(self.labels) if set(readings(known).values()) == values]
        return same[0] if len(same) == 1 else math.inf

    def _key(self, label: str) -> str:
        if label.isascii() and label.isdigit():  # spreadsheets drop the zeros of 01
            return label.lstrip("0")
        return label.casefold() if self.is_target or label.casefold() in CASELESS else label


def too_many_levels(name: str, labels: Sequence[str], limit: int, is_target: bool) -> DataError:
    examples = show(labels[:3])
    if is_target:
        return DataError(f"the target {name!r} is neither numbers nor two classes: {examples}, ...")
    kind = "dates" if all(DATE.fullmatch(label) for label in labels[:10]) else "an ID or free text"
    return DataError(
        f"column {name!r} has more than {limit:,} levels ({examples}, ...), so it may be {kind}. "
        "If not, raise --max-levels"
    )
