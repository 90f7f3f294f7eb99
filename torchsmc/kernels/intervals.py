"""The inner loops of predictive intervals. Arrays are `[draws, rows]`."""

import numpy as np

from torchsmc.kernels.compiler import interpreted_first

# Terms below this become zero, since arithmetic on subnormal numbers is slow.
_NEGLIGIBLE = 1e-290


@interpreted_first(lambda draws, *_: draws.size)
def gather_beyond(draws: np.ndarray, sign: float, bounds: np.ndarray, found: np.ndarray) -> bool:
    """Put each row's `sign * draw` that are below its bound in `found[row]`, if they fit."""
    counts = np.zeros(len(bounds), np.int64)
    for draw in range(len(draws)):
        for row in range(len(bounds)):
            value = sign * draws[draw, row]
            if value < bounds[row]:
                if counts[row] == found.shape[1]:
                    return False
                found[row, counts[row]] = value
                counts[row] += 1
    return True


@interpreted_first(lambda terms, a, b, first, sums: terms.size * len(sums))
def add_recurrence(
    terms: np.ndarray, a: np.ndarray, b: np.ndarray, first: int, sums: np.ndarray
) -> None:
    """For k from `first` on: add up the terms, and multiply them by (a + b k) / (k + 1)."""
    for draw in range(len(terms)):
        own, own_a, own_b = terms[draw], a[draw], b[draw]  # views, so that the loop is vectorised
        for step in range(len(sums)):
            k, totals = float(first + step), sums[step]
            share = 1.0 / (k + 1.0)
            for row in range(len(own)):
                totals[row] += own[row]
            for row in range(len(own)):
                term = own[row] * ((own_a[row] + own_b[row] * k) * share)
                own[row] = term if term > _NEGLIGIBLE else 0.0
