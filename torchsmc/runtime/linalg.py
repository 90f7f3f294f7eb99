"""Covariance factors that survive any scale and any rank."""

import torch
from torch import Tensor

from torchsmc.runtime.replay import replayed

# Tried in turn, from just above rounding error. Not sensitive.
_RELATIVE_RIDGES = (1e-13, 1e-9, 1e-5, 1e-1)
# Up to this size a GPU tries them all sooner than it can say whether one has worked. A judgement.
_MOST_AT_ONCE = 64


def robust_cholesky(covariance: Tensor) -> Tensor:
    """A lower factor of `covariance`. Any ridge is relative, since sds range over many decades."""
    if not covariance.is_cpu and len(covariance) <= _MOST_AT_ONCE:
        return _with_all_ridges(covariance)
    scale, correlation, identity = _standardised(covariance)
    for ridge in _RELATIVE_RIDGES:
        factor, failed = torch.linalg.cholesky_ex(correlation + ridge * identity)
        if not failed:
            return factor * scale[:, None]
    return scale.diag()


@replayed
def _with_all_ridges(covariance: Tensor) -> Tensor:
    scale, correlation, identity = _standardised(covariance)
    tries = torch.stack([correlation.add(identity, alpha=ridge) for ridge in _RELATIVE_RIDGES])
    factors, failures = torch.linalg.cholesky_ex(tries)
    first = failures.bool().cumprod(0).sum(0, keepdim=True)
    return torch.cat([factors, identity[None]])[first][0] * scale[:, None]


def _standardised(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The sds, the correlations and the identity."""
    scale = covariance.diagonal().nan_to_num(0.0, 1e300).clamp_min(1e-300).sqrt()
    correlation = (covariance / scale / scale[:, None]).fill_diagonal_(1.0)
    return scale, correlation, torch.eye(len(scale), dtype=scale.dtype, device=scale.device)


def whiten(offsets: Tensor, factor: Tensor) -> Tensor:
    """Solve `result @ factor.T = offsets`."""
    return torch.linalg.solve_triangular(factor.T, offsets, upper=True, left=False)


def scores_help(num_particles: int, dimension: int) -> bool:
    """Whether a sample covariance is noisy enough to be worth a sweep for gradients."""
    return 4 * dimension**2 > num_particles


def sharpen(
    mean: Tensor, factor: Tensor, points: Tensor, weights: Tensor, scores: Tensor
) -> tuple[Tensor, Tensor]:
    """Take the noise out of a sample's mean and covariance factor, given ∇ log π at its points.

    By Stein's identity, regressing the scores on the points estimates minus the precision, and
    for a Gaussian it does so exactly. If the scores are far from linear, nothing changes.
    """
    if not weights.all():  # a particle of no weight may have any score
        points, scores, weights = points[weights > 0], scores[weights > 0], weights[weights > 0]
    scores = scores @ factor
    weighted = scores * weights[:, None]
    average = weighted.sum(0)
    slope = torch.linalg.solve_triangular(factor, (points - mean).T @ weighted, upper=False)
    unexplained = weighted.flatten() @ scores.flatten() - average @ average - slope.square().sum()
    if not unexplained < len(mean):
        return mean, factor
    # Reversing the axes gives precision = U U' with U upper, so the new factor stays lower.
    reversed_precision = -(slope + slope.T).flip(0, 1) / 2
    margin = 0.1 * torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
    if torch.linalg.cholesky_ex(reversed_precision - margin).info:  # a wall, unseen by gradients
        return mean, factor
    lower = torch.linalg.cholesky(reversed_precision).flip(0, 1).T
    sharp = torch.linalg.solve_triangular(lower, factor, upper=False, left=False)
    shift = torch.linalg.solve_triangular(lower.T, average[:, None], upper=True)[:, 0]
    return mean + sharp @ shift, sharp
