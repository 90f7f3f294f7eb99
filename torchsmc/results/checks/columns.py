"""The columns of sampled rows, along which a check looks for patterns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

_BINS = 10
# Of a pattern's variance. A judgement.
_STRAIGHT = 0.8


@dataclass(frozen=True)
class SampledColumn:
    """Of the sampled rows."""

    name: str
    #: Numbers, or indices of `labels`. NaN where a cell is missing.
    values: np.ndarray
    labels: Sequence[str] | None = None
    #: Whether the numbers are days since 1970.
    is_date: bool = False
    #: Whether to look for a curve along it, and for differences between its values.
    may_curve: bool = False
    may_group: bool = False

    @cached_property
    def levels(self) -> np.ndarray:
        """A missing cell is alone in its level."""
        return np.unique(self.values, return_inverse=True, equal_nan=False)[1]

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Some values, as a table would hold them."""
        if self.labels is not None:
            return np.array(self.labels, object)[values.astype(np.intp)]
        return (86_400 * values).round().astype("M8[s]") if self.is_date else values

    def take(self, rows: np.ndarray) -> "SampledColumn":
        return replace(self, values=self.values[rows])

    def is_straight(self, codes: np.ndarray, heights: np.ndarray) -> bool:
        """Whether a line in its numbers accounts for most of a pattern, which has one per code."""
        if self.labels is not None or not np.isfinite(self.values).all():
            return False
        places = (np.bincount(codes, self.values) / np.bincount(codes))[codes]
        if not (places.std() and (pattern := heights[codes]).std()):
            return False
        return bool(np.corrcoef(places, pattern)[0, 1] ** 2 > _STRAIGHT)

    def bins(self, most: int = _BINS) -> np.ndarray:
        """In rising order, and as equal in size as ties allow."""
        sizes = np.bincount(self.levels)
        if len(sizes) <= most:
            return self.levels
        middles = (sizes.cumsum() - sizes / 2) * most // len(self.levels)
        return np.unique(middles, return_inverse=True)[1][self.levels]


def sums_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`[codes, tables]` from `[rows, tables]`."""
    sums = torch.from_numpy(np.zeros((codes.max() + 1, values.shape[1]), values.dtype))
    return sums.index_add_(0, torch.from_numpy(codes), torch.from_numpy(values)).numpy()
