"""R's `cut`: its arguments, its breaks and the labels of its intervals."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from torchsmc.regression.formula import calls
from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.tables.cells import tidy

_ARGUMENTS = ["x", "breaks", "labels", "include.lowest", "right", "dig.lab"]
# Those that tell any two floats apart.
_MOST_DIGITS = 17


class Cut:
    def __init__(self, call: Node) -> None:
        found = calls.arguments(call, _ARGUMENTS, required=2)
        self.x, self._breaks, self._labels = found["x"], found["breaks"], found.get("labels")
        self.is_right = calls.truth(found["right"]) if "right" in found else True
        self.closes_ends = "include.lowest" in found and calls.truth(found["include.lowest"])
        #: `labels=FALSE` asks for the intervals' numbers.
        self.has_labels = self._labels != Node("number", 0.0)
        self._digits = calls.whole(found["dig.lab"], 1, _MOST_DIGITS) if "dig.lab" in found else 3

    def breaks(self, find_range: Callable[[], tuple[float, float]]) -> list[float]:
        """One number asks for so many equal intervals, whose ends move out by a thousandth."""
        given, at = sorted(calls.numbers(self._breaks)), self._breaks.at
        if len(given) != 1:
            if not given or len(set(given)) < len(given):
                raise FormulaError("cut() needs breaks that all differ", at)
            return given
        count = calls.whole(Node("number", given[0], at=at), 2, calls.MAX_RANGE)
        low, high = find_range()
        if not low < high:
            raise FormulaError("cut() cannot divide a column that never varies", self.x.at)
        margin = (high - low) / 1000
        return [low - margin, *np.linspace(low, high, count + 1)[1:-1].tolist(), high + margin]

    def labels(self, breaks: Sequence[float]) -> list[str]:
        if (given := self._labels) and self.has_labels:
            if given.kind != "list" or len(given.operands) != len(breaks) - 1:
                cause = f"labels is a list with one for each of the {len(breaks) - 1} intervals"
                raise FormulaError(cause, given.at)
            return list(map(label_of, given.operands))
        for digits in range(self._digits, _MOST_DIGITS + 1):
            if len(set(ends := [f"{end + 0:.{digits}g}" for end in breaks])) == len(ends):
                break
        if breaks[-1] == math.inf:  # R pads it to the width of any -Inf
            ends[-1] = " Inf" if breaks[0] == -math.inf else "Inf"
        if breaks[0] == -math.inf:
            ends[0] = "-Inf"
        opens, closes = "(]" if self.is_right else "[)"
        labels = [f"{opens}{low},{high}{closes}" for low, high in pairwise(ends)]
        if self.closes_ends:
            outer = 0 if self.is_right else -1
            labels[outer] = f"[{labels[outer][1:-1]}]"
        return labels


def label_of(node: Node) -> str:
    if not (label := tidy(calls.as_level(node))):
        raise FormulaError("a level needs a label that is not empty", node.at)
    return label
