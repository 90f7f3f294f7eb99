"""A linear Gaussian model whose errors grow and shrink, as those of a growing business do."""

from typing import cast

import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.core.stepping import Belief, Hindsight, Loop
from torchsmc.data.batch import Batch
from torchsmc.kernels.values import Value
from torchsmc.models.series import kalman
from torchsmc.models.series.kalman_loop import KalmanLoop
from torchsmc.models.series.linear_gaussian import LinearGaussian, Moments
from torchsmc.models.series.rows import known, x_and_y

# The factor stays above this, or a series that stands still would be ever more likely. One within
# easy reach makes a second mode, in which all sds swell and this floor is the real noise.
_LEAST_FACTOR = 1e-4


class Rescaling(LinearGaussian):
    """For one outcome. A factor multiplies every variance, which leaves the gains as they are.

    It is a moving average of the squared standardised errors, as in an integrated GARCH. The last
    entry of the state's mean holds it, and that of "drift" the weight of each new error. The other
    matrices are zero there.
    """

    def step(self, theta: Theta, state: Batch, row: Batch) -> tuple[Batch, Tensor]:
        (mean, covariance), log_prob = super().step(theta, state, row)
        expected, variance = self._ahead(theta, state, row)
        y, rate = x_and_y(row)[1][:, 0], self._read(theta).drift[:, -1]
        square = (known(y) - expected).square() / variance
        factor, change = _rescaled(state[0][:, -1], rate, square, (~y.isnan()).double())
        return (torch.column_stack([mean[:, :-1], factor]), covariance), log_prob + change

    def draw(self, theta: Theta, state: Batch, row: Batch) -> Tensor:
        drawn, expected = super().draw(theta, state, row), self._ahead(theta, state, row)[0]
        return expected.view_as(drawn).lerp(drawn, state[0][:, -1].sqrt().view_as(drawn))

    def _ahead(self, theta: Theta, state: Batch, row: Batch) -> tuple[Tensor, Tensor]:
        """The outcome's mean, and its variance without the factor."""
        mean, covariance = kalman.with_outcomes(self._read(theta), Belief(*state), x_and_y(row)[0])
        return mean[:, 0], cast(Tensor, covariance)[:, 0, 0]

    def _loop(self) -> Loop | None:
        return KalmanLoop(self._read, self._pattern, _rescaled)

    def _hindsight(self) -> Hindsight:
        return _RescaledMoments(self._read)


def _rescaled(factor: Value, rate: Value, square: Value, is_seen: Value) -> tuple[Value, Value]:
    """The next factor, and what this one adds to the row's log density."""
    square = square * is_seen
    after = factor + rate * is_seen * (square + _LEAST_FACTOR - factor)
    return after, (square - square / factor - is_seen * factor.log()) * 0.5


class _RescaledMoments(Moments):
    def reported(self, theta: Theta, belief: Belief) -> tuple[Tensor, Tensor]:
        means, variances = super().reported(theta, belief)
        return means, variances * belief.mean[:, -1:]
