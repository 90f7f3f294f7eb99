"""A random sample of a stream of rows, in bounded memory."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from torchsmc.errors import DataError

Part = TypeVar("Part")
#: They show a pattern that holds 0.1% of the variance, which is less than matters.
MOST_ROWS = 50_000
# What an overflow leaves, so that the next is some way off. Not sensitive.
_REFILL = 0.8


class RowSample(Generic[Part]):
    """Each copy of a row is kept with the same probability. A weight is a number of copies.

    Args:
        take: From a part of the stream and some of its row numbers, those rows.
    """

    def __init__(
        self,
        take: Callable[[Part, np.ndarray], Part],
        random: np.random.Generator,
        most: int = MOST_ROWS,
    ) -> None:
        self._take, self._random, self._most = take, random, most
        self._parts: list[tuple[Part, np.ndarray]] = []
        self._rate, self._size = 1.0, 0
        #: Of all the rows so far.
        self.total_weight = 0.0
        self.has_whole_weights = True

    def add(self, part: Part, weights: np.ndarray) -> None:
        self.total_weight += float(weights.sum())
        self.has_whole_weights &= bool((weights == weights.round()).all())
        if (expected := self._size + self._rate * weights.sum()) > self._most:
            self._thin(_REFILL * self._most / expected)
        # Rounded at random, so that a fraction of a copy is right on average.
        self._keep(part, (self._rate * weights + self._random.random(len(weights))).astype(np.intp))

    def finish(self) -> tuple[list[Part], np.ndarray]:
        """The parts that are left, and for each copy its row among theirs."""
        if not self._size:
            raise DataError("there are no usable rows to check", kind="no-rows")
        parts, copies = zip(*self._parts, strict=True)
        counts = np.concatenate(copies)
        return list(parts), np.arange(len(counts)).repeat(counts)

    def _thin(self, share: float) -> None:
        parts, self._parts, self._size = self._parts, [], 0
        self._rate *= share
        for part, copies in parts:
            self._keep(part, self._random.binomial(copies, share))

    def _keep(self, part: Part, copies: np.ndarray) -> None:
        if len(rows := np.flatnonzero(copies)):
            self._parts.append((self._take(part, rows), copies[rows]))
            self._size += int(copies.sum())


def shares_predictors(hashes: np.ndarray, copies: np.ndarray) -> bool:
    """Whether most copies do so with another row, as a tally lists several outcomes for each x."""
    _, patterns, sizes = np.unique(hashes, return_inverse=True, return_counts=True)
    return bool(copies[sizes[patterns] > 1].sum() > copies.sum() / 2)
