"""Where a fit in time may not mean what it seems to."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchsmc.problems import Problem
from torchsmc.regression.series.motions import Motion
from torchsmc.regression.series.rows import Placed
from torchsmc.results.posterior import Posterior, parts_of
from torchsmc.tables.cells import show

# Of the rows at the busiest time of a day or a week. A time with fewer is taken to have none.
_SELDOM = 0.2
# By this factor the sds at the series' ends may differ from those in the table. A judgement.
_MOVED = 1.5
# Fewer equal values than this can be chance, and hardly sway the others.
_STILL_ROWS = 8


def miscounted(placed: Placed, motions: Sequence[Motion]) -> Iterator[Problem]:
    """A period that counts a day's or a week's rows and not its steps, as 5 does working days."""
    ticks = placed.calendar.ticks(placed.stamped.times[placed.is_seen])
    steps = ((ticks - ticks.min()) / placed.calendar.step).round() if len(ticks) else ticks
    for name, size in placed.calendar.cycles().items():
        counts = np.unique(steps % size, return_counts=True)[1]
        used = int((counts > _SELDOM * counts.max(initial=0)).sum())
        if any(motion.period == used for motion in motions) and size % max(used, 1):
            cause = (
                f"a {name} has {used} rows but {size} steps, since missing times are gaps, so "
                f"season({used}) does not follow the {name}"
            )
            yield Problem("period-of-rows", cause, f"Write season({size})", "formula")


def still_series(labels: Sequence[str], series: Sequence[np.ndarray]) -> Iterator[Problem]:
    """They have no scale, and are the likelier the smaller the shared sds are."""
    seen = (values[np.isfinite(values)] for values in series)
    pairs = zip(labels, seen, strict=True)
    if still := [label for label, own in pairs if len(own) >= _STILL_ROWS and not np.ptp(own)]:
        cause = (
            f"{len(still):,} of {len(labels):,} series never change ({show(still, 3)}), which "
            "pulls the shared sds towards zero, and makes the others' intervals erratic"
        )
        yield Problem("still-series", cause, "Leave them out", "series")


def present_ratio(posterior: Posterior) -> float | None:
    """Of many series: the median one's sds after its last row, over those at its start."""
    carried = parts_of(posterior).carried
    if not carried or (states := carried.states) is None:
        return None
    factors = states[0][..., -1] @ posterior.log_weights.exp()
    return float(factors.median().sqrt())


def moved_scales(posterior: Posterior) -> Iterator[Problem]:
    if (ratio := present_ratio(posterior)) and max(ratio, 1 / ratio) > _MOVED:
        cause = (
            f"sigma and the other sds hold only at a series' start, and by its last row the median "
            f"one's are {ratio:.2g} times as large. Forecasts allow for that"
        )
        remedy = (
            f"Multiply the sds by {ratio:.2g} for the present. If the noise is steady, some "
            "series' seasons or slopes dwarf the others' against their noise: fit those apart"
        )
        yield Problem("moved-scales", cause, remedy, "sigma")
