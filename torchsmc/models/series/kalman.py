"""The Kalman filter and smoother in torch, for any device."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.stepping import Belief
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.models.series.rows import known

# Each squares the transition, so these reach a root within 1e-10 of the unit circle.
_DOUBLINGS = 40
# Of the variances that a prediction was made from: a little above their rounding.
_RIDGE = 1e-14


class Matrices(NamedTuple):
    """For m states, p outcomes, k covariates and c reported numbers, after one leading axis."""

    #: `[m, m]` each.
    transition: Tensor
    transition_covariance: Tensor
    #: `[p, m]` and `[p, p]`.
    observation: Tensor
    observation_covariance: Tensor
    #: `[m]` and `[m, m]`.
    initial_mean: Tensor
    initial_covariance: Tensor
    #: `[m]`, `[p]`, `[p, k]`, `[k, m]` and `[c, m]`.
    drift: Tensor
    intercept: Tensor
    beta: Tensor
    loading: Tensor
    reported: Tensor


def stationary_covariance(transition: Tensor, noise: Tensor) -> Tensor:
    """The P for which P = transition P transition' + noise. NaN where there is none."""
    total, power = noise, transition
    for _ in range(_DOUBLINGS):
        total, power = total + power @ total @ power.mT, power @ power
        sizes = power.abs().amax((-2, -1), keepdim=True)
        if not ((sizes > 1e-9) & sizes.isfinite()).any():
            break
    return total.where(sizes <= 1e-9, torch.nan)


def with_outcomes(own: Matrices, state: Belief, x: Tensor) -> Belief:
    """The joint Gaussian of a row's p outcomes, and then its state."""
    x = known(x)
    assert state.covariance is not None
    observation = own.observation + x[:, None] @ own.loading
    mean = own.intercept + _times(own.beta, x) + _times(observation, state.mean)
    cross = observation @ state.covariance
    above = torch.cat([cross @ observation.mT + own.observation_covariance, cross], 2)
    covariance = torch.cat([above, torch.cat([cross.mT, state.covariance], 2)], 1)
    return Belief(torch.cat([mean, state.mean], 1), covariance)


def conditioned(joint: Belief, y: Tensor) -> tuple[Belief, Tensor]:
    """The state given the outcomes that are no gaps, and their log density. They go one by one."""
    (mean, covariance), total = joint, torch.zeros_like(y[:, 0])
    assert covariance is not None
    for outcome in y.unbind(1):
        is_seen, cross = ~outcome.isnan(), covariance[:, 1:, 0]
        variance, error = covariance[:, 0, 0].where(is_seen, 1.0), known(outcome) - mean[:, 0]
        gain = cross * (is_seen / variance)[:, None]
        mean = mean[:, 1:] + gain * error[:, None]
        covariance = covariance[:, 1:, 1:] - gain[:, :, None] * cross[:, None]
        total = total - is_seen * ((error.square() / variance + variance.log()) / 2 + LOG_SQRT_2PI)
    return Belief(mean, covariance), total


def predicted(own: Matrices, state: Belief) -> Belief:
    assert state.covariance is not None
    spread = own.transition @ state.covariance @ own.transition.mT + own.transition_covariance
    return Belief(own.drift + _times(own.transition, state.mean), (spread + spread.mT) / 2)


def backward(own: Matrices, filtered: Belief) -> tuple[Belief, Tensor]:
    """Rauch, Tung and Striebel's step, in Joseph's form, whose terms do not cancel."""
    (mean, spread), covariance = predicted(own, filtered), filtered.covariance
    assert spread is not None and covariance is not None
    sds = covariance.diagonal(0, 1, 2).abs().sqrt()
    sizes = _times(own.transition.abs(), sds).square() + spread.diagonal(0, 1, 2).abs()
    ridge = (_RIDGE * sizes).where(sizes > 0, 1.0).diag_embed()  # a state may be known exactly
    gain = torch.linalg.solve_ex(spread + ridge, own.transition @ covariance).result.mT
    rest = torch.ones_like(mean).diag_embed() - gain @ own.transition
    left = rest @ covariance @ rest.mT + gain @ own.transition_covariance @ gain.mT
    return Belief(filtered.mean - _times(gain, mean), left), gain


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]
