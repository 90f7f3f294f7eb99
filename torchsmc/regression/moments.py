"""Means, spreads and ends, which add up over blocks of rows and over ranks."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass
class Moments:
    """Of `[variables, rows]`, as if weights were repeated rows."""

    total: float
    mean: np.ndarray
    #: Of the distances from the mean.
    squares: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of_nothing(cls, size: int) -> Self:
        return cls(
            0.0, np.zeros(size), np.zeros(size), np.full(size, np.inf), np.full(size, -np.inf)
        )

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, block: np.ndarray, weights: np.ndarray | None) -> Self:
        total = block.shape[1] if weights is None else weights.sum()
        mean = block.mean(1) if weights is None else block @ weights / total
        squares = (np.square(row - centre) for row, centre in zip(block, mean, strict=True))
        sums = np.array([row.sum() if weights is None else row @ weights for row in squares])
        return cls(total, mean, sums, block.min(1), block.max(1))

    def ends(self, variable: int) -> tuple[float, float]:
        return float(self.low[variable]), float(self.high[variable])

    def mean_and_sd(self, variable: int) -> tuple[float, float]:
        return float(self.mean[variable]), float(np.sqrt(self.squares[variable] / self.total))

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, other: "Moments") -> None:
        """By the update of Chan, Golub and LeVeque."""
        if not other.total:
            return
        share, shift = other.total / (self.total + other.total), other.mean - self.mean
        self.squares = self.squares + other.squares + shift**2 * (self.total * share)
        self.mean, self.total = self.mean + shift * share, self.total + other.total
        self.low, self.high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
