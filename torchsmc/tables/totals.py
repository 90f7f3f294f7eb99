"""Rows that add up other rows, told by their numbers whatever their labels are."""

from collections.abc import Callable, Sequence

import numpy as np

from torchsmc.problems import Problem

# These are all judgements. Totals are often rounded apart from their parts.
ROUNDING = 0.002
# Among fewer rows, sums come about by chance.
FEWEST_ROWS = 5
# Where to look for closing totals, and for subtotals.
LAST_ROWS, FIRST_ROWS = 6, 5000


class Totals:
    """Follows the columns of numbers of one file, a `[columns, rows]` chunk at a time."""

    def __init__(self, notes: list[Problem]) -> None:
        self._notes, self._num_rows = notes, 0
        self._sums: np.ndarray | float = 0.0

    @np.errstate(over="ignore", invalid="ignore")
    def find(self, values: np.ndarray, is_last: bool, place: Callable[[int], str]) -> list[int]:
        """The rows of this chunk that are surely totals. Those that may be get a note."""
        if not values.size:
            return []
        if not np.isfinite(sums := values.sum(1)).all():
            values = np.nan_to_num(values, nan=0.0, posinf=0.0, neginf=0.0)
            sums = values.sum(1)
        is_first, size = not self._num_rows, values.shape[1]
        self._sums, self._num_rows = self._sums + sums, self._num_rows + size
        if is_first:
            self._top = values[:, 0].copy(), place(0)
            if subtotals := _subtotals(values[:, :FIRST_ROWS]):
                self._note(place(subtotals[0]), "the rows above it, and so are later ones")
        if not is_last or self._num_rows <= FEWEST_ROWS:
            return []
        for row in range(max(size - LAST_ROWS, FEWEST_ROWS if is_first else 0), size):
            above = self._sums - values[:, row:].sum(1)
            mean = above / (self._num_rows - size + row)
            if matches := _matches(values[:, row], above, mean, values[:, :row]):
                if matches == 1:
                    self._note(place(row), "the rows above it")
                    return []
                is_mean = _is_near(values[:, row:], mean[:, None], 0.05) | (values[:, row:] == 0)
                return [row, *(row + np.flatnonzero(is_mean.all(0))).tolist()]
        top, where = self._top
        below = self._sums - top
        matches = _matches(top, below, below / (self._num_rows - 1), values[:, 1:])
        if matches > 1 and is_first:
            return [0]
        if matches:
            self._note(where, "the rows below it")
        return []

    def absorb(self, parts: Sequence["Totals"]) -> None:
        """Stand for all the ranks' parts of the file, in their order, before its last chunk."""
        if begun := [part for part in parts if part._num_rows]:
            self._sums = sum(part._sums for part in begun)
            self._num_rows, self._top = sum(part._num_rows for part in begun), begun[0]._top

    def _note(self, place: str, what: str) -> None:
        cause = f"{place} is the sum of {what}, and was fitted as data"
        remedy = "If it is a total, the fit is wrong: remove it"
        self._notes.append(Problem("possible-total", cause, remedy))


def _is_near(values: np.ndarray, expected: np.ndarray, share: float = ROUNDING) -> np.ndarray:
    return (np.abs(values - expected) <= share * np.abs(expected)) & (values != 0)


def _matches(row: np.ndarray, sums: np.ndarray, mean: np.ndarray, others: np.ndarray) -> int:
    """The columns in which `row` holds the sum, or 0 if that could well be chance."""
    is_sum = _is_near(row, sums)
    if not is_sum.any():
        return 0
    stands_out = is_sum & (np.abs(row) > np.abs(others).max(1, initial=0.0))
    if others.shape[1] >= FEWEST_ROWS:
        stands_out &= np.count_nonzero(others, 1) >= 3
    # A totals row often holds the mean of a rate or a price.
    explained = np.count_nonzero(is_sum | _is_near(row, mean, 0.05)) / np.count_nonzero(row)
    if not stands_out.any() or explained < 0.25:
        return 0
    return int(is_sum.sum()) if explained >= 0.5 else 1


def _subtotals(values: np.ndarray) -> list[int]:
    """Rows that each close a group of three or more, with no gap from the top of the table."""
    found: list[int] = []
    start, agreeing = 0, np.ones(len(values), bool)
    while len(found) < 4:
        rest = values[:, start:]
        is_sum = _is_near(rest[:, 3:], rest.cumsum(1)[:, 2:-1]) & agreeing[:, None]
        is_sum &= np.abs(rest[:, 3:]) > np.maximum.accumulate(np.abs(rest), 1)[:, 2:-1]
        if not len(ends := np.flatnonzero(2 * is_sum.sum(0) >= len(values))):
            break
        agreeing, start = is_sum[:, ends[0]], start + int(ends[0]) + 4
        found.append(start - 1)
    return found if len(found) > 1 and len(found) * agreeing.sum() >= 4 else []
