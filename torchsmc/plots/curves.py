"""A curve with its bands, and the observed rows that go with it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsmc.plots.checks import along_axis
from torchsmc.regression.checking.rows import SampledRows
from torchsmc.regression.design import Design
from torchsmc.results.checks.columns import SampledColumn

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More rows than this would hide one another.
_DOTS = 2000


@dataclass
class Pen:
    """Draws one of `turns` curves, which stand side by side where the column has few values."""

    axes: "Axes"
    column: SampledColumn
    grid: np.ndarray
    turn: int
    turns: int

    def curve(self, curves: np.ndarray, label: str) -> None:
        (line, *ends), places, colour = curves, self._places(self.grid), f"C{self.turn}"
        is_discrete = bool(self.column.labels) or len(self.grid) <= 2
        for is_outcome, band in enumerate(zip(ends[::2], ends[1::2], strict=True)):
            style: dict[str, Any] = {"color": colour, "label": "new outcomes" * is_outcome}
            if is_discrete:
                self.axes.vlines(
                    places, *band, alpha=0.4, linewidth=1 if is_outcome else 3, **style
                )
            else:
                alpha = 0.12 if is_outcome else 0.25
                self.axes.fill_between(places, *band, alpha=alpha, linewidth=0, **style)
        self.axes.plot(
            places,
            line,
            "o" if is_discrete else "-",
            markersize=5,
            markeredgecolor="white",
            color=colour,
            label=label,
        )

    def rows(self, design: Design, rows: SampledRows, level: int, own: np.ndarray | None) -> None:
        """`own` are those that belong to this curve."""
        x, values, random = self.column.values, rows.values[rows.sources], np.random.default_rng(0)
        is_shown = np.isin(x, self.grid) if self.column.labels else np.isfinite(x)
        is_shown &= True if own is None else own
        style: dict[str, Any] = {"color": f"C{self.turn}", "zorder": 0.9}
        if design.classes:
            bins = self.column.bins(len(x) if self.column.labels else 10)[is_shown]
            sizes, parts = np.bincount(bins), (x[is_shown], values[is_shown, 0] == level)
            x, y = (np.bincount(bins, part)[sizes > 0] / sizes[sizes > 0] for part in parts)
            self.axes.plot(self._places(x), y, "x", markersize=4, **style)
            return
        is_shown &= random.permutation(len(x)) < _DOTS
        places, y = self._places(x[is_shown]), _observed(design, values[is_shown])
        if self.column.labels:
            places = places + random.uniform(-0.2, 0.2, len(y)) / self.turns
        is_censored = (
            values[is_shown, 1] != 1
            if design.likelihood.target == "survival"
            else np.zeros(len(y), bool)
        )
        style |= {"alpha": 0.35, "markersize": 3}
        self.axes.plot(places[~is_censored], y[~is_censored], ".", **style)
        if is_censored.any():
            self.axes.plot(places[is_censored], y[is_censored], "+", label="censored", **style)

    def _places(self, values: np.ndarray) -> np.ndarray:
        if not self.column.labels:
            return along_axis(self.axes, self.column, values)
        places = self.grid.searchsorted(values.round())
        return places + 0.6 * ((self.turn + 0.5) / self.turns - 0.5)


def _observed(design: Design, values: np.ndarray) -> np.ndarray:
    """The outcomes of a reader's `[rows, variables]`, on the scale of the prediction."""
    if design.likelihood.target == "binary":
        return design.encode(values)[:, 0]
    if design.likelihood.target == "trials":
        return values[:, 0] / np.where(trials := values[:, :2].sum(1), trials, np.nan)
    return values[:, 0]
