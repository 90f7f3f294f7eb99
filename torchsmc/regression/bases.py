"""Functions of one variable that are learnt from its rows, as R's `poly`, `bs` and `scale` are."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from torchsmc.errors import DataError


@dataclass(frozen=True)
class Basis:
    """`kind` is "poly", "raw" (plain powers), "bs", "scale" or "center".

    `learn` fills in what the rows decide.
    """

    kind: str
    degree: int
    size: int
    #: Of a spline: at first the inner knots that the user gave, and then all, with the two ends.
    knots: list[float] = field(default_factory=list)
    #: Of a polynomial: the three-term recurrence of Kennedy and Gentle (1980), for unit columns.
    #: Of "scale" and "center": what is subtracted, and what then divides.
    shifts: list[float] = field(default_factory=list)
    norms: list[float] = field(default_factory=list)
    #: The mean and sd of each column.
    centres: list[float] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)

    @property
    def is_linear(self) -> bool:
        return self.kind in ("scale", "center")

    def learn(self, name: str, x: np.ndarray, weights: np.ndarray, low: float, high: float) -> Self:
        """`x` is a sample, whose `weights` add up to the table's. `low` and `high` are its ends."""
        if (distinct := len(np.unique(x))) <= (1 if self.kind == "bs" else self.degree):
            raise DataError(f"{name} needs more distinct values than the {distinct} that it has")
        basis = self
        if self.kind == "poly":
            basis = self._with_recurrence(x, weights)
        elif self.is_linear:
            mean = float(np.average(x, weights=weights))
            variance = float(np.average((x - mean) ** 2, weights=weights))
            rows = max(float(weights.sum()), len(x))  # weights may be shares
            sd = (variance * rows / (rows - 1)) ** 0.5
            basis = replace(self, shifts=[mean], norms=[sd if self.kind == "scale" else 1.0])
        elif self.kind == "bs":
            count = self.size - self.degree
            inner = self.knots or _quantiles(x, weights, np.arange(1, count + 1) / (count + 1))
            if self.knots and not low < min(inner) <= max(inner) < high:
                raise DataError(f"the knots of {name} must lie between {low:g} and {high:g}")
            basis = replace(self, knots=[low, *sorted(inner), high])
        with np.errstate(all="ignore"):
            columns = basis.columns(x)
            centres = columns @ weights / weights.sum()
            scales = np.sqrt(np.square(columns - centres[:, None]) @ weights / weights.sum())
        if not np.isfinite(scales).all():
            raise DataError(f"{name} is beyond float64: rescale its column")
        return replace(basis, centres=centres.tolist(), scales=np.where(scales, scales, 1).tolist())

    def columns(self, x: np.ndarray) -> np.ndarray:
        """`[size, rows]`."""
        if self.is_linear:
            return (x[None] - self.shifts[0]) / self.norms[0]
        if self.kind == "raw":
            return x ** np.arange(1, self.degree + 1)[:, None]
        if self.kind == "bs":
            return self._spline(x)
        columns = [np.zeros_like(x), np.full_like(x, 1 / self.norms[0])]
        for k, shift in enumerate(self.shifts):
            raised = (x - shift) * columns[-1] - self.norms[k] * columns[-2]
            columns.append(raised / self.norms[k + 1])
        return np.stack(columns[2:])

    def _with_recurrence(self, x: np.ndarray, weights: np.ndarray) -> Self:
        shifts, norms = [], [float(np.sqrt(weights.sum()))]
        before, last = np.zeros_like(x), np.full_like(x, 1 / norms[0])
        for _ in range(self.degree):
            shifts.append(float(weights @ (x * last**2)))
            raised = (x - shifts[-1]) * last - norms[-1] * before
            norms.append(float(np.sqrt(weights @ raised**2)))
            before, last = last, raised / norms[-1]
        return replace(self, shifts=shifts, norms=norms)

    def _spline(self, x: np.ndarray) -> np.ndarray:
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
