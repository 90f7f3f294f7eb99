"""Penalised cubic splines, natural or cyclic: `s(x)` and `te(x, z)`.

The prior is Gaussian, with the integral of the squared second derivative as its penalty. The
columns are the curves that make it independent, and are orthogonal over the rows (Demmler and
Reinsch, 1975). So one scale multiplies all their coefficients.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch.nn.functional import embedding_bag

from torchsmc.problems import Problem
from torchsmc.regression.formula import calls
from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.regression.terms.basis import Basis, Numbers

MAX_KNOTS = 500
# mgcv's names. All but the last give much the same curve, and here the very same.
_BASES = ("cr", "tp", "ps", "bs", "cs", "ts", "cc")
# Closer knots, as a share of the range, would cost the penalty all its digits.
_LEAST_GAP = 1e-5
# Of the values that stand for the rows in the columns' moments. Not sensitive.
_MOST_VALUES = 2**14


@dataclass(frozen=True, kw_only=True)
class Smooth(Basis):
    is_shrunk = True
    kind: str = "s"
    is_cyclic: bool = False
    #: At first any ends of a cycle that the user gave, and then all. Till then `size` counts all.
    knots: list[float] = field(default_factory=list)
    is_cycle_guessed: bool = False
    #: `[knots, size]`: each column at the knots.
    values: list[list[float]] = field(default_factory=list)

    @classmethod
    def products(cls, call: Node) -> list[tuple[Node, ...]]:
        """A smooth is centred, so one for each level also needs the levels' own means."""
        if sum(operand.kind != "keyword" for operand in call.operands) > 1:
            raise FormulaError("s() takes one column. For two, write te(x, z)", call.at)
        found = calls.arguments(call, ["x", "k", "bs", "by", "knots"])
        by = found.pop("by", None)
        smooth = _call("s", found, call)
        return [(by,), (smooth, by)] if by else [(smooth,)]

    @classmethod
    def parse(cls, call: Node) -> tuple[Node, Basis]:
        found = calls.arguments(call, ["x", "k", "bs", "knots"])
        kind, ends = found.get("bs", Node("text", "cr")), found.get("knots")
        if kind.kind != "text" or kind.value not in _BASES:
            hint = "For a grouping, write (1 | g)" if kind.value == "re" else ""
            raise FormulaError(f'bs is "cr", or "cc" for a cycle. {hint}'.strip(" ."), kind.at)
        is_cyclic = kind.value == "cc"
        knots = list(map(calls.number, ends.operands)) if ends and ends.kind == "list" else []
        if ends and not (is_cyclic and len(knots) == 2 and knots[0] < knots[1]):
            cause = 'knots gives the two ends of a cycle, as in bs="cc", knots=c(0, 24)'
            raise FormulaError(cause, ends.at)
        size = 5 if call.value == "te" else 10
        size = calls.whole(found["k"], 3 + is_cyclic, MAX_KNOTS) if "k" in found else size
        return found["x"], cls(size=size, is_cyclic=is_cyclic, knots=knots)

    @property
    def has_line(self) -> bool:
        return not self.is_cyclic

    @property
    def span(self) -> tuple[float, float] | None:
        return (self.knots[0], self.knots[-1]) if self.values and not self.is_cyclic else None

    @property
    def extent(self) -> tuple[float, float]:
        return self.knots[0], self.knots[-1]

    @property
    def follows_rows(self) -> bool:
        return False  # mgcv too learns from the usable rows

    def notes(self, name: str) -> list[Problem]:
        if not self.is_cycle_guessed:
            return []
        low, high = self.knots[0], self.knots[-1]
        cause = f"took the cycle of {name} to be {high - low:.6g} long, so {high:.6g} is {low:.6g}"
        return [Problem("guessed-cycle", cause, "To set its ends, add knots=c(first, last)", name)]

    def fitted(self, numbers: Numbers) -> Self:
        numbers.require_distinct(3)
        x, weights = _distinct(numbers)
        basis = self._with_knots(x, numbers)
        cardinal = replace(basis, values=np.eye(len(basis.knots)).tolist())
        at_rows, curves = cardinal.standardised(x, x.dtype), basis._independent_curves()
        # What the intercept and the line can stand for is left to them.
        free = np.vander(basis._unit_knots, 1 + self.has_line)
        roots = np.sqrt(weights / weights.sum())[:, None]
        curves -= free @ np.linalg.lstsq(roots * at_rows @ free, roots * at_rows @ curves)[0]
        _, sds, turn = np.linalg.svd(roots * at_rows @ curves, full_matrices=False)
        curves = curves @ turn.T / np.linalg.norm(sds)
        curves *= np.where(curves[0] < 0, -1, 1)
        return replace(basis, size=curves.shape[1], values=curves.tolist())

    def columns(self, x: np.ndarray) -> np.ndarray:
        return self.standardised(x, x.dtype).T

    def standardised(self, x: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Each row weighs the four coefficients of its piece. Beyond the ends, it is straight."""
        knots = torch.from_numpy(self._unit_knots)
        place = torch.from_numpy((x - self.knots[0]) / (self.knots[-1] - self.knots[0]))
        place = (place % 1 if self.is_cyclic else place).nan_to_num(0.0)
        piece = torch.bucketize(place, knots[1:-1], out_int32=True)
        table = torch.from_numpy(self._table.astype(dtype))
        share = ((place - knots[piece]) / knots.diff()[piece]).to(table.dtype)
        within = share.clamp(0, 1)
        # A cubic in `within`, which its tangent continues.
        square, beyond = within.square(), 3 * share - 2 * within
        powers = [torch.ones_like(share), share, within * (2 * share - within), square * beyond]
        rows = 4 * piece[:, None] + torch.arange(4, dtype=torch.int32, device="cpu")
        weights = torch.stack(powers, 1)
        return embedding_bag(rows, table, per_sample_weights=weights, mode="sum").numpy()

    def _with_knots(self, x: np.ndarray, numbers: Numbers) -> Self:
        """At quantiles of the distinct values, as in mgcv."""
        low, high = numbers.low, numbers.high
        if self.is_cyclic:
            # Hours from 0 to 23 are a cycle of 24.
            low, high = self.knots or (low, high + (high - low) / (len(np.unique(numbers.x)) - 1))
            x = low + (x - low) % (high - low)
        x = np.unique(np.r_[low, x, high])
        knots = [low]
        for knot in np.quantile(x, np.linspace(0, 1, min(self.size, len(x)))[1:-1]).tolist():
            if min(knot - knots[-1], high - knot) > _LEAST_GAP * (high - low):
                knots.append(knot)
        knots = [*knots, high] if knots[2:] else np.linspace(low, high, 3 + self.is_cyclic).tolist()
        return replace(self, knots=knots, is_cycle_guessed=self.is_cyclic and not self.knots)

    def _independent_curves(self) -> np.ndarray:
        """`[knots, any]`. Standard normal coefficients give these the prior of the penalty."""
        differences, overlaps = self._penalty_parts
        if self.is_cyclic:  # the last knot is the first
            differences = np.c_[differences[:, :1] + differences[:, -1:], differences[:, 1:-1]]
        root = np.linalg.solve(np.linalg.cholesky(overlaps), differences)
        _, sizes, axes = np.linalg.svd(root)
        count = len(self.knots) - 2
        curves = axes[:count].T / sizes[:count]
        return np.r_[curves, curves[:1]] if self.is_cyclic else curves

    @cached_property
    def _unit_knots(self) -> np.ndarray:
        return (np.array(self.knots) - self.knots[0]) / (self.knots[-1] - self.knots[0])

    @cached_property
    def _penalty_parts(self) -> tuple[np.ndarray, np.ndarray]:
        """D and B, where B f'' = D f at the knots that are no ends. The penalty is f'' B f''."""
        gaps, count = np.diff(self._unit_knots), len(self.knots)
        differences, overlaps = np.zeros((2, count, count))
        for j, gap in enumerate(gaps):
            differences[j : j + 2, j : j + 2] += np.array([[-1, 1], [1, -1]]) / gap
            overlaps[j : j + 2, j : j + 2] += np.array([[2, 1], [1, 2]]) * gap / 6
        joined = self._bends_at_knots.T
        return joined @ differences, joined @ overlaps @ joined.T

    @cached_property
    def _bends_at_knots(self) -> np.ndarray:
        """From the free second derivatives to all. At the ends they are zero, or are the same."""
        every = np.eye(len(self.knots))
        return np.c_[every[0] + every[-1], every[:, 1:-1]] if self.is_cyclic else every[:, 1:-1]

    @cached_property
    def _table(self) -> np.ndarray:
        """`[4 × pieces, size]`: each piece's coefficients, in powers of the share of its width."""
        (differences, overlaps), values = self._penalty_parts, np.array(self.values)
        bends = self._bends_at_knots @ np.linalg.solve(overlaps, differences @ values)
        squares = np.diff(self._unit_knots)[:, None] ** 2
        left, right = bends[:-1] * squares / 6, bends[1:] * squares / 6
        powers = [values[:-1], np.diff(values, axis=0) - 2 * left - right, 3 * left, right - left]
        return np.stack(powers, 1).reshape(-1, values.shape[1])


@dataclass(frozen=True, kw_only=True)
class Margin(Smooth):
    """One column's side of `te(x, z)`."""

    kind: str = "te"

    @classmethod
    def products(cls, call: Node) -> list[tuple[Node, ...]]:
        if sum(operand.kind != "keyword" for operand in call.operands) > 2:
            raise FormulaError("te() takes two columns. Add a term for each pair", call.at)
        found = calls.arguments(call, ["x", "z", "k", "bs", "by", "knots"], required=2)
        numbers, by = [found.pop("x"), found.pop("z")], found.pop("by", None)
        if numbers[0] == numbers[1]:
            raise FormulaError("te() takes two different columns", call.at)
        ends, margins = found.pop("knots", None), []
        for i, x in enumerate(numbers):
            own = {name: _either(given, i) for name, given in found.items()}
            if ends and "bs" in own and own["bs"].value == "cc":
                own["knots"] = ends.operands[i] if _is_pair_of_lists(ends) else ends
            margins.append(_call("te", {"x": x, **own}, call))
        return [(by,), (*margins, by)] if by else [tuple(margins)]

    @property
    def is_margin(self) -> bool:
        return True


def _call(kind: str, found: dict[str, Node], written: Node) -> Node:
    """Its label has only the column, as in mgcv."""
    operands = tuple(Node("keyword", name, (found[name],)) for name in sorted(found))
    return Node("call", kind, operands, f"{kind}({found['x'].label})", written.at)


def _either(given: Node, place: int) -> Node:
    if given.kind == "list" and len(given.operands) != 2:
        raise FormulaError("give one value for both columns, or one for each", given.at)
    return given.operands[place] if given.kind == "list" else given


def _is_pair_of_lists(node: Node) -> bool:
    return [operand.kind for operand in node.operands] == ["list", "list"]


def _distinct(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Values in order, and their weights. If they are very many, one stands for its neighbours."""
    x, places = np.unique(numbers.x, return_inverse=True)
    weights = np.bincount(places, numbers.weights)
    starts = np.arange(0, len(x), -(-len(x) // _MOST_VALUES))
    totals = np.add.reduceat(weights, starts)
    return (x if len(starts) == len(x) else np.add.reduceat(x * weights, starts) / totals), totals
