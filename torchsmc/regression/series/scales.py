"""Each series' own centre and scale, on which it shares the parameters with the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# A series' scale leans on the others' as if they were at most so many of its own changes. That
# matters only for a series of a few rows. A judgement.
_MOST_BORROWED = 2
# Of a series' size. Changes below this are rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Scaling:
    """A scale is the size of a series' changes, which is near that of its forecasts' errors."""

    #: Changes are taken from those of so many steps before, or are left as they are if it is 0.
    lag: int
    #: The geometric mean of the first series' scales. A fit's numbers are for a series of this one.
    typical: float
    #: What a scale is expected to be: `typical` times (the series' size / `size`) ** `power`.
    size: float
    power: float

    @staticmethod
    def of(series: Sequence[np.ndarray], lags: Sequence[int], is_log: bool) -> "Scaling":
        """Each series has NaN in its gaps. `lags` are the whole periods of its seasons."""
        count = sum(np.isfinite(own).sum() for own in series)
        usable = (k for k in lags if 2 * sum(_changes(own, k)[1] for own in series) >= count)
        lag = max(usable, default=0)
        logs = np.array([(*_changes(own, lag), _log_size(own)) for own in series])
        if not len(logs := logs[logs[:, 1] > 0]):
            values = np.concatenate(series)
            return Scaling(lag, float(np.nanstd(values)) or 1.0, 1.0, 0.0)
        scales, counts, sizes = logs.T
        typical, size = (np.average(each, weights=counts) for each in (scales, sizes))
        # Where the series are too alike in size to show it, scales are taken to follow sizes.
        power = ((sizes - size) @ (scales - typical) + 1) / (np.square(sizes - size).sum() + 1)
        power = 0.0 if is_log else min(max(power, 0.0), 1.0)
        return Scaling(lag, math.exp(typical), math.exp(size), float(power))

    def scales_of(self, series: Sequence[np.ndarray]) -> list[float]:
        """They lean on what is expected only as far as it suits them, taken together."""
        own, counts = np.array([_changes(each, self.lag) for each in series]).reshape(-1, 2).T
        expected = np.array([self._expected(each) for each in series])
        # The log of a scale from n changes has a variance of 1 / 2n. One or two say too little.
        weights = counts * (counts > 2)
        misfit = weights @ np.square(own - expected) / max(weights.sum(), 1)
        borrowed = 1 / max(2 * misfit, 1 / _MOST_BORROWED)
        return list(map(math.exp, (counts * own + borrowed * expected) / (counts + borrowed)))

    def _expected(self, values: np.ndarray) -> float:
        """The log of the scale that a series of this size has."""
        size = _log_size(values)
        larger = size - math.log(self.size) if math.isfinite(size) else 0.0
        return math.log(self.typical) + self.power * larger


def _changes(values: np.ndarray, lag: int) -> tuple[float, int]:
    """The log of their root mean square, and their number. Both are 0 if there is none to see."""
    steps = values[lag:] - values[:-lag] if lag else values
    changes = np.diff(steps[np.isfinite(steps)])
    if len(changes) > 2:  # less a steady drift
        changes = changes - changes.mean()
    size = math.sqrt(np.square(changes).mean()) if len(changes) else 0.0
    return (
        (math.log(size), len(changes)) if size > _ROUNDING * math.exp(_log_size(values)) else (0, 0)
    )


def _log_size(values: np.ndarray) -> float:
    size = np.abs(values[np.isfinite(values)]).mean() if np.isfinite(values).any() else 0.0
    return math.log(size) if size else -math.inf
