"""Deciding when a cloud has forgotten where it started."""

import math

import torch
from torch import Tensor

#: A move that repeats stops once its memory is below this.
MIXED = 0.15
#: A move that runs out of steps above this warns.
UNMIXED = 0.5


class Memory:
    """How much of `start`, `[particles, features]`, is left in a later cloud."""

    def __init__(self, start: Tensor) -> None:
        self._start, self._spread = _standardised(start)
        self._noise = min(math.sqrt(2 * math.log(start.shape[1]) / len(start)), 0.5)

    def correlations(self, now: Tensor) -> Tensor:
        """Each feature's correlation with its start. One that has no spread has not mixed."""
        after, spread = _standardised(now)
        self._growth = (spread / self._spread).log().nan_to_num(0.0, 1.0, 0.0).mean()
        self._spread = spread
        return torch.where(spread > 0, (self._start * after).sum(0), 1.0)

    def __call__(self, now: Tensor) -> float:
        """The largest correlation less sampling noise. Call it after every step."""
        correlations = self.correlations(now)
        # A cloud that is still spreading out from a few ancestors is uncorrelated but unmixed.
        if self._growth > 0.05 + 2 / math.sqrt(len(now)):
            return 1.0
        return max(float(correlations.max()) - self._noise, float(correlations.mean()), 0.0)


def _standardised(values: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of unit length, clipped so that a few far particles do not decide, and spreads."""
    centred = values - values[0]  # exact zeros where all particles agree
    centred = centred - centred.mean(0)
    spread = centred.abs().mean(0)
    clipped = (centred / spread).nan_to_num(0.0, 0.0, 0.0).clamp(-4, 4)
    clipped = clipped - clipped.mean(0)
    return clipped / clipped.square().sum(0).sqrt().clamp_min(1e-300), spread
