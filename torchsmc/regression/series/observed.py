"""A table's lines as a figure or a data frame needs them."""

from dataclasses import astuple, dataclass

import numpy as np

from torchsmc.regression.series.design import SeriesDesign
from torchsmc.regression.series.rows import Placed


@dataclass(frozen=True)
class Observed:
    #: The names of two columns.
    target: str
    time: str
    #: Numbers or `datetime64`. NaN or NaT for a row without one.
    times: np.ndarray
    #: Labels, which are empty if there is only one series.
    series: np.ndarray
    y: np.ndarray
    #: Whether the row follows the fitted ones.
    is_later: np.ndarray

    @staticmethod
    def of(design: SeriesDesign, placed: Placed) -> "Observed":
        stamped, times = placed.stamped, placed.stamped.times
        if stamped.are_dates:
            times = np.nan_to_num(times * 86_400_000).round().astype(np.int64).astype("M8[ms]")
            times[placed.steps < 0] = np.datetime64("NaT")
        labels = np.where(placed.steps < 0, "", np.array(stamped.labels, object)[stamped.series])
        y = placed.values.y if len(placed.values.y) else np.full(len(times), np.nan)
        is_later = placed.steps >= placed.lengths(design.tracks)[stamped.series]
        return Observed(design.target.name, design.stamps.time, times, labels, y, is_later)

    def then(self, other: "Observed") -> "Observed":
        pairs = zip(astuple(self)[2:], astuple(other)[2:], strict=True)
        return Observed(self.target, self.time, *map(np.concatenate, pairs))
