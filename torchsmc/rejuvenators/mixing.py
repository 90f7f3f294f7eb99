"""Deciding when a cloud has forgotten where it started."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.runtime.replay import replayed

#: A move that repeats stops once its memory is below this. Less costs steps; a judgement.
MIXED = 0.15
#: A move that runs out of steps above this warns. A judgement.
UNMIXED = 0.5
# How often a settled cloud is taken to have grown, which costs only some more steps.
_FALSE_GROWTH = 0.05


class Memory:
    """How much of `start`, `[particles, features]`, is left in a later cloud.

    `inflation` is the cloud's, and says how far its means may be off by chance.
    """

    def __init__(self, start: Tensor, inflation: float = 2.0) -> None:
        self._start, self._inflation = _Standardised.of(start), inflation
        self._extreme = math.sqrt(2 * math.log(start.shape[1]))  # the largest of so many normals
        #: How often the cloud had mixed, but had also moved as a whole.
        self.num_drifts = 0

    def correlations(self, now: Tensor) -> Tensor:
        """Each feature's correlation with its start. One that has no spread has not mixed."""
        return self._start.correlations(_Standardised.of(now, self._start.window))

    def __call__(self, now: Tensor) -> float:
        """The largest correlation less sampling noise, or 1 if the cloud is still on its way."""
        start, after = self._start, _Standardised.of(now, self._start.window)
        correlations, noise = start.correlations(after), self._extreme / math.sqrt(len(now))
        left = max(float(correlations.max()) - min(noise, 0.5), float(correlations.mean()), 0.0)
        if left >= MIXED:
            return left
        # A cloud that lags behind its target, as in a funnel, reshuffles and so looks mixed.
        # Only one that has also stayed in place is: otherwise count from here.
        if not self._is_elsewhere(after):
            return left
        self._start, self._inflation = _Standardised.of(now), 1.0
        self.num_drifts += 1
        return 1.0

    def change(self, now: Tensor) -> float:
        """The most that a feature has moved or grown, in sds, or 0 if chance explains it all.

        A thin tail fills too slowly to shift a mean absolute deviation, so this tests squares too.
        """
        start, after = self._start, _Standardised.of(now, self._start.window)
        gains = after.centred.square() - start.centred.square()
        errors = gains.std(0) * math.sqrt((self._inflation + 1) / 2 / len(now))
        has_grown = gains.mean(0) > NormalDist().inv_cdf(1 - _FALSE_GROWTH / len(errors)) * errors
        if not (has_grown.any() or self._is_elsewhere(after)):
            return 0.0
        sds = after.centred.std(0)
        changes = (after.mean - start.mean).abs().maximum((sds - start.centred.std(0)).abs())
        return float((changes / sds).nan_to_num(1.0, 1.0).max())

    def _is_elsewhere(self, after: "_Standardised") -> bool:
        shifts = (after.mean - self._start.mean).abs() / (1.25 * after.spread)
        growths = (after.spread / self._start.spread).log().abs()
        chance = (self._extreme + 1.5) * math.sqrt((self._inflation + 1) / len(after.columns))
        return not torch.maximum(shifts, growths).max() <= chance


@replayed
def squared_jumps(before: Tensor, after: Tensor) -> Tensor:
    """Each entry's, in units in which those to an independent draw have a mean of 1."""
    centre, reach = _window(after)
    before, after = ((values - centre).clamp_(-reach, reach) for values in (before, after))
    return ((after - before).square() / (before.var(0) + after.var(0))).nan_to_num_(0.0, 0.0)


class _Standardised(NamedTuple):
    """Columns of unit length, clipped so that a few far particles do not decide."""

    columns: Tensor
    #: The same in their own units.
    centred: Tensor
    mean: Tensor
    #: The mean absolute deviation, which is 0.8 of a normal's sd.
    spread: Tensor
    #: The median, and how far from it values are clipped.
    window: tuple[Tensor, Tensor]

    @staticmethod
    @replayed
    def of(values: Tensor, window: tuple[Tensor, Tensor] | None = None) -> "_Standardised":
        centre, reach = window = window or _window(values)
        clipped = (values - centre).clamp_(-reach, reach)
        mean = clipped.mean(0)
        spread = clipped.sub_(mean).abs().mean(0)
        spread = spread.where(spread > 1e-12 * mean.abs(), 0.0)  # rounding, where all agree
        scaled = (clipped / spread).nan_to_num_(0.0, 0.0, 0.0)
        columns = scaled / scaled.square().sum(0).sqrt().clamp_min(1e-300)
        return _Standardised(columns, clipped, mean, spread, window)

    def correlations(self, later: "_Standardised") -> Tensor:
        return torch.where(later.spread > 0, (self.columns * later.columns).sum(0), 1.0)


def _window(values: Tensor) -> tuple[Tensor, Tensor]:
    """About four sds of a normal, from quantiles, since a cloud may have no finite moments."""
    ordered = values[:: max(1, len(values) // 64)].sort(0).values
    low, centre, high = (ordered[len(ordered) * tenths // 10] for tenths in (1, 5, 9))
    return centre, torch.where(high > low, 1.5 * (high - low), math.inf)
