"""The mean of y for a new level, whose effects could be any of the population's.

Under a log link, effects of variance v multiply the mean by exp(v / 2). The posterior of an sd has
a tail that falls only as a power, so that factor has no posterior mean. With many levels no draw
gets far enough into the tail to show this. With few, one draw decides the average.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.errors import InferenceWarning, warn
from torchsmc.families.base import Continuous, Counts, Family
from torchsmc.families.parameters import LOG
from torchsmc.numerics.quadrature import normal_mean
from torchsmc.problems import Problem, option
from torchsmc.runtime import repeatable

# Of the rule that averages over the effects. It is good to 1e-4 for a probability up to an sd of 4.
_NUM_NODES = 48
# A draw is in the tail if its exp(v / 2) is this many times the median draw's. A judgement.
_TAIL_FACTOR = 10
# The tail is left out if it raises the mean by more than this share: about the mean's Monte Carlo
# error, where the tail has a draw at all.
_MOST_RISE = 0.05
# What lies above the default interval.
_UPPER_SHARE = 0.025


def population_mean(
    family: Family, eta: Tensor, variance: Tensor, extras: Iterable[Tensor]
) -> Tensor:
    """For each draw: `[draws, rows, ...]`. The `extras` broadcast to η."""
    if family.link is LOG and isinstance(family, Continuous | Counts):  # in proportion to exp(η)
        return family.mean(eta + variance / 2, *extras)
    return normal_mean(lambda each: family.mean(each, *extras), eta, variance.sqrt(), _NUM_NODES)


def is_in_tail(variance: Tensor, weights: Tensor) -> Tensor:
    """For each draw and row, given the variance of the row's new effects."""
    is_alike = (variance == variance[:, :1]).all()  # as when only the intercept varies
    ordered, order = (variance[:, :1] if is_alike else variance).sort(0)
    median = ordered.gather(0, (repeatable.cumsum(weights[order], 0) < 0.5).sum(0, keepdim=True))
    return (variance - median) / 2 > math.log(_TAIL_FACTOR)


@dataclass
class TrimmedMeans:
    """Posterior means for new levels under a log link, a tile of rows at a time."""

    #: `[draws]`, which sum to one.
    weights: Tensor
    # Of the worst row so far: the mean with the tail over that without, and the tail's weight.
    _rise: float = 1.0
    _tail_share: float = 0.0
    #: The least share of new levels whose mean lies above a row's prediction.
    _share_above: float = 1.0

    def __call__(self, means: Tensor, typical: Tensor, variance: Tensor) -> Tensor:
        """From `[draws, rows]` to `[rows]`. A `typical` level's effects are zero."""
        variance, weights = variance.double(), self.weights
        is_tail = is_in_tail(variance, weights)
        tail_shares = weights @ is_tail.double()
        whole = weights @ means.where(weights[:, None] > 0, 0.0)
        trimmed = weights @ means.where(~is_tail & (weights[:, None] > 0), 0.0) / (1 - tail_shares)
        rises = (whole / trimmed).nan_to_num(1.0, math.inf)
        if (rise := float(rises.max())) > self._rise:
            self._rise, self._tail_share = rise, float(tail_shares[rises.argmax()])
        found = trimmed.where(rises > 1 + _MOST_RISE, whole)
        gaps = (typical / found).log()
        above = weights @ torch.special.ndtr(gaps / variance.sqrt()).nan_to_num(0.5)
        self._share_above = min(self._share_above, float(above.where(variance.any(0), 1.0).min()))
        return found

    def warn(self) -> None:
        interval = f"Go by its interval, with {option('of', 'mean')}"
        if self._rise > 1 + _MOST_RISE:
            size = f"{self._rise:.3g} times as large" if self._rise < math.inf else "infinite"
            cause = (
                "a new level's mean cannot be pinned down: it grows as exp(sd² / 2), and the "
                "levels so far cannot rule out a far larger sd. The prediction leaves out the "
                f"{100 * self._tail_share:.2g}% of draws with the largest sd, with which it would "
                f"be {size}"
            )
            remedy = f"{interval}, or give the sd a half-normal prior with a scale under 1"
            warn(Problem("unstable-mean", cause, remedy), InferenceWarning)
        elif self._share_above < _UPPER_SHARE:
            cause = (
                "a new level's mean lies above its own 95% interval: the levels vary so widely "
                f"that only {100 * self._share_above:.2g}% of them are above their average"
            )
            warn(Problem("skewed-mean", cause, interval))
