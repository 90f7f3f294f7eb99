"""Rows whose log-likelihood varies so little over the draws that its moments say all."""

import torch
from torch import Tensor

from torchsmc.kernels.row_moments import REACH, TAIL_START, Moments, excess
from torchsmc.results.loo.smoothing import MIN_TAIL, shrunk


def moments_of(values: Tensor, weights: Tensor) -> Moments:
    """Of `[rows, draws]`. The torch twin of the kernel."""
    weights, steps = weights.to(values.dtype), values - values[:, :1]
    shift = steps @ weights
    squares = steps.sub_(shift[:, None]).square()
    second, overreach = squares @ weights, (squares.amax(1) - REACH**2).clamp_min(0)
    higher = (squares * steps) @ weights, squares.square_() @ weights
    beyond = excess(-TAIL_START * second.sqrt()[:, None] - steps)
    tail = (part @ weights for part in (beyond.sign(), beyond, beyond.square()))
    return Moments(values[:, 0], shift, second, *higher, overreach, *tail)


def is_calm(moments: Moments) -> Tensor:
    return moments.overreach + 0 * moments.second == 0  # NaN and infinity are not


def scores(moments: Moments, left_out: Tensor | None, num_draws: float) -> Tensor:
    """`[3, rows]`: the log predictive density without the row, what the row adds to it, and k̂.

    Each mean of exp(t d) is a series up to d⁴. With |d| ≤ ½, it is off by under 0.0012 of the
    variance of d, which is about what the row adds.
    """

    def log_mean_exp(t: Tensor | float) -> Tensor:
        series = moments.second + t / 3 * (moments.third + t / 4 * moments.fourth)
        return (t * t / 2 * series).log1p()

    if left_out is None:
        without = -log_mean_exp(-1.0)
    else:
        without = log_mean_exp(1 - left_out) - log_mean_exp(-left_out)
    elpd = moments.first_value.double() + (moments.shift + without)
    return torch.stack([elpd, log_mean_exp(1.0) - without, _tail_shape(moments, num_draws)])


def _tail_shape(moments: Moments, num_draws: float) -> Tensor:
    """A generalised Pareto's shape is (1 - mean² / variance) / 2. No tail at all gives zero."""
    mean, count = moments.tail_first / moments.tail_mass, moments.tail_mass * num_draws
    spread = (moments.tail_second / moments.tail_first / mean - 1).clamp_min(1 / 3)
    k = shrunk((1 - 1 / spread) / 2, count)
    return k.nan_to_num(0.0).where(count >= MIN_TAIL, 0.0)
