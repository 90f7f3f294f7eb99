"""What the left side of a formula computes from its columns, beyond arithmetic.

An interval's end is open where it is not a finite number.
"""

from collections.abc import Callable

import numpy as np

# A proportion may have been written with only two decimals.
_ROUNDING = 0.00501


def _successes(proportion: np.ndarray, trials: np.ndarray) -> np.ndarray:
    exact = proportion * trials
    return np.where(np.abs(exact - exact.round()) <= _ROUNDING * trials, exact.round(), exact)


def _first_end(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(lower), lower, upper)


def _event(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """As `IntervalCensored` codes it."""
    cases = [~np.isfinite(upper), ~np.isfinite(lower), lower == upper]
    return np.select(cases, [0.0, 2.0, 1.0], 3.0)


OF_OUTCOMES: dict[str, Callable[..., np.ndarray]] = {
    "successes": _successes,
    "open at zero": lambda lower: np.where(lower == 0, np.nan, lower),
    "first end": _first_end,
    "event of ends": _event,
    "width": lambda event, lower, upper: np.where(event == 3, upper - lower, 0.0),
}
