"""R's `bs`: B-splines."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from torchsmc.errors import DataError
from torchsmc.regression.formula import calls
from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.regression.terms.basis import Basis, Numbers

MAX_KNOTS = 2000


@dataclass(frozen=True, kw_only=True)
class Spline(Basis):
    kind: str = "bs"
    degree: int = 3
    #: At first the inner knots that the user gave, and then all, with the two ends.
    knots: list[float] = field(default_factory=list)

    @classmethod
    def parse(cls, call: Node) -> tuple[Node, Basis]:
        found = calls.arguments(call, ["x", "df", "knots", "degree"])
        degree = calls.whole(found["degree"], 1, calls.MAX_DEGREE) if "degree" in found else 3
        if "df" in found and "knots" in found:
            raise FormulaError("bs() takes df or knots, and not both", found["knots"].at)
        if given := found.get("knots"):
            knots = list(map(calls.number, given.operands if given.kind == "list" else [given]))
            return found["x"], cls(degree=degree, size=degree + len(knots), knots=knots)
        size = calls.whole(found["df"], degree, MAX_KNOTS) if "df" in found else degree
        return found["x"], cls(degree=degree, size=size)

    def learn(self, numbers: Numbers) -> Self:
        numbers.require_distinct(2)
        name, x, weights, low, high = numbers
        if self.knots and not low < min(self.knots) <= max(self.knots) < high:
            cause = f"the knots of {name} must lie between {low:g} and {high:g}"
            raise DataError(cause, kind="knots", parameter=name)
        count = self.size - self.degree
        levels = np.arange(1, count + 1) / (count + 1)
        inner = self.knots or _inside(_quantiles(x, weights, levels), low, high)
        return replace(self, knots=[low, *sorted(inner), high])

    @property
    def span(self) -> tuple[float, float] | None:
        return (self.knots[0], self.knots[-1]) if self.scales else None

    def columns(self, x: np.ndarray) -> np.ndarray:
        """De Boor's recurrence, less the first column. Beyond its ends, the end pieces go on."""
        degree, low, high = self.degree, self.knots[0], self.knots[-1]
        knots = np.array([low] * degree + self.knots + [high] * degree)
        first, last = knots.searchsorted(low, "right") - 1, knots.searchsorted(high) - 1
        piece = (knots.searchsorted(x, "right") - 1).clip(first, last)
        values = [np.ones_like(x)]
        for order in range(1, degree + 1):
            carried = np.zeros_like(x)
            for i in range(order):
                left, right = knots[piece + i + 1 - order], knots[piece + i + 1]
                share = values[i] / (right - left)
                values[i], carried = carried + (right - x) * share, (x - left) * share
            values.append(carried)
        columns, rows = np.zeros((self.size + 1, len(x))), np.arange(len(x))
        for i, value in enumerate(values):
            columns[piece - degree + i, rows] = value
        return columns[1:]


def _quantiles(x: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> list[float]:
    """R's usual quantiles, as if each row were repeated as often as its weight says."""
    if np.ptp(weights) == 0 and weights[0] <= 1:
        return np.quantile(x, levels).tolist()
    order = x.argsort()
    # Weights that are shares and not counts must still span the rows.
    ends = (weights[order] / min(1.0, weights.mean())).cumsum()
    places = (ends[-1] - 1) * levels
    below, above = (
        x[order[ends.searchsorted(np.floor(places) + step, "right").clip(max=len(x) - 1)]]
        for step in (0, 1)
    )
    return (below + (above - below) * (places % 1)).tolist()


def _inside(knots: list[float], low: float, high: float) -> list[float]:
    """As in R, a knot on an end moves an eighth of the way to the next."""
    for end in (low, high):
        if others := [knot for knot in knots if knot != end]:
            moved = end + (min(others, key=lambda knot: abs(knot - end)) - end) / 8
            knots = [moved if knot == end else knot for knot in knots]
    return knots
