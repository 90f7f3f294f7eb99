"""R's `ns`: cubic splines that are straight beyond their outer knots."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from torchsmc.errors import DataError
from torchsmc.regression.formula import calls
from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.regression.terms.basis import Basis, Numbers
from torchsmc.regression.terms.spline import MAX_KNOTS, Spline


@dataclass(frozen=True, kw_only=True)
class NaturalSpline(Basis):
    kind: str = "ns"
    #: At first the inner knots that the user gave, and then all, with the two outer ones.
    knots: list[float] = field(default_factory=list)
    #: At first the outer knots that the user gave, and then the ends of the rows.
    ends: list[float] = field(default_factory=list)

    @classmethod
    def parse(cls, call: Node) -> tuple[Node, Basis]:
        found = calls.arguments(call, ["x", "df", "knots", "Boundary.knots"])
        if "df" in found and "knots" in found:
            raise FormulaError("ns() takes df or knots, and not both", found["knots"].at)
        knots, ends = (
            sorted(calls.numbers(found[name])) if name in found else []
            for name in ("knots", "Boundary.knots")
        )
        if (outer := found.get("Boundary.knots")) and not (
            len(ends) == 2 and -np.inf < ends[0] < ends[1] < np.inf
        ):
            raise FormulaError("Boundary.knots is two different numbers", outer.at)
        size = calls.whole(found["df"], 1, MAX_KNOTS) if "df" in found else len(knots) + 1
        return found["x"], cls(size=size, knots=knots, ends=ends)

    def learn(self, numbers: Numbers) -> Self:
        name, x, weights = numbers[:3]
        low, high = self.ends or (numbers.low, numbers.high)
        is_inside = (low <= x) & (x <= high)
        inside = Numbers(name, x[is_inside], weights[is_inside], low, high)
        knots = Spline(size=self.size + 2, knots=self.knots).learn(inside).knots
        if not knots[0] < knots[1] or not knots[-2] < knots[-1]:
            cause = f"so many rows lie at one end that all the knots of {name} do"
            raise DataError(cause, kind="knots", parameter=name, remedy="Give it knots=c(...)")
        return replace(self, knots=knots, ends=[numbers.low, numbers.high])

    @property
    def span(self) -> tuple[float, float] | None:
        return (self.ends[0], self.ends[1]) if self.scales else None

    def columns(self, x: np.ndarray) -> np.ndarray:
        """The combinations of cubic B-splines that have no curvature at the outer knots."""
        inside, cubic = x.clip(self.knots[0], self.knots[-1]), Spline(size=self.size + 2)
        values = replace(cubic, knots=self.knots).columns(inside)
        lower = _derivatives_at_end(self.knots)[:, 1:]
        upper = _derivatives_at_end(self.knots[::-1])[:, ::-1][:, 1:]
        for (slopes, _), is_beyond in (lower, x < inside), (upper, x > inside):
            values[:, is_beyond] += np.outer(slopes, (x - inside)[is_beyond])
        # Householder's reflections choose among the bases of that space, as they do in R.
        rotation = np.linalg.qr(np.column_stack([lower[1], upper[1]]), "complete").Q
        return rotation[:, 2:].T @ values


def _derivatives_at_end(knots: list[float]) -> np.ndarray:
    """The first and second at `knots[0]`, of each cubic B-spline from that end on."""
    near, far = knots[1] - knots[0], knots[:3][-1] - knots[0]
    found = np.zeros((2, len(knots) + 2))
    found[0, :2] = -3 / near, 3 / near
    found[1, :3] = 6 / near * np.array([1 / near, -1 / near - 1 / far, 1 / far])
    return found
