"""A cloud's Hamiltonian trajectories: how long they are, and a metric that few points can fit."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.numerics.hamiltonian import Leapfrog, Point, adapted, integrate
from torchsmc.numerics.hamiltonian_metrics import Covariance
from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.runtime import repeatable, rng
from torchsmc.runtime.linalg import robust_cholesky

# Bound the cost of a step on a target of many scales. In few dimensions, other proposals do
# better there for the same cost. Judgements.
_FEW_LEAPFROGS, _MAX_LEAPFROGS = 8, 32
# Pulls the metric towards its diagonal where the points do not span the space. Not sensitive.
_RIDGE = 0.05
# The share of rejections on a Gaussian. On other shapes they fall on the chains in the narrow
# parts, so fewer are allowed: three latent classes accepted 0.4 there at 0.8 overall, 0.8 at 0.93.
_AIMED_REJECTIONS = 0.25
# The share of trajectories that may end behind a wall. A judgement.
_AIMED_BLOCKED = 0.4
# Smaller steps get nowhere within a trajectory, and on a standard Gaussian they diverge from 2 on.
_MIN_STEP_SIZE, _MAX_STEP_SIZE = 2e-3, 1.2
#: With fewer points, a metric from a Hessian beats one that is fitted to them. A judgement.
POINTS_PER_DIMENSION = 3

#: The log density of each position, and its gradient, which is called the score.
Density = Callable[[Tensor], tuple[Tensor, Tensor]]


class FittedMetric(NamedTuple):
    #: Any square factor of the inverse mass matrix.
    factor: Tensor
    #: The target's widest sd along a coordinate, over the metric's. A Gaussian has 1.
    width: float = 1.0

    @staticmethod
    def fit(points: Tensor, scores: Tensor) -> "FittedMetric":
        """The Σ with Σ Cov(scores) Σ = Cov(points), which has the least Fisher divergence.

        Each point gives an exact equation for a Gaussian target, so the widest and narrowest
        directions show even with fewer points than dimensions. nutpie adapts in the same way.
        """
        x, g = points - points.mean(0), _without_outliers(scores.nan_to_num(0.0, 0.0, 0.0))
        count, dimension = len(points.unique(dim=0)), points.shape[1]
        # Identical points have no scale, so start from rounding error and let moves grow it.
        sds = x.square().mean(0).sqrt().maximum(1e-13 * points.mean(0).abs()).clamp_min(1e-150)
        # A smooth density has sd(x) sd(score) >= 1. Less means a wall, which gradients miss.
        scale = sds / (sds * g.square().mean(0).sqrt()).clamp_min(1.0).sqrt()
        x, g = x / scale / math.sqrt(len(x)), g * scale / math.sqrt(len(x))
        if 2 * len(x) < dimension:
            basis = torch.linalg.qr(torch.cat([x, g]).T).Q
            inner = _geometric_mean(x @ basis, g @ basis, 0.0)
            inner.diagonal().sub_(1)
            factor = basis @ inner @ basis.T
            factor.diagonal().add_(1)
        else:
            factor = _geometric_mean(x, g, max(1 - math.sqrt(dimension / count), 0.0))
        factor = factor * scale[:, None]
        if not factor.isfinite().all():
            return FittedMetric(sds.diag())
        return FittedMetric(factor, float((sds / factor.norm(dim=1)).max().clamp(1.0, 1e6)))


def _without_outliers(scores: Tensor) -> Tensor:
    """Centred, and with the longest ones shortened, as one deep in a funnel would decide all."""
    centred = scores - repeatable.median(scores)
    typical = repeatable.median(centred.abs())
    lengths = (centred / typical.where(typical > 0, math.inf)).norm(dim=1, keepdim=True)
    shortened = centred * (4 * lengths.median() / lengths).nan_to_num(1.0).clamp(1e-300, 1.0)
    return shortened - shortened.mean(0)


def _geometric_mean(x: Tensor, g: Tensor, coverage: float) -> Tensor:
    """A factor of the geometric mean of x'x and the inverse of g'g.

    `coverage` is the least share of its true sd that a sample this small shows in any direction.
    """
    ridge = _RIDGE * torch.eye(x.shape[1], dtype=x.dtype, device=x.device) * (coverage < 0.1)
    root = robust_cholesky(x.T @ x + ridge)
    product = (root.T @ (g.T @ g + ridge) @ root).nan_to_num(0.0, 0.0, 0.0)
    values, axes = torch.linalg.eigh(product)
    return root @ axes * values.clamp_min(max(coverage**4 / 2, _RIDGE**2)) ** -0.25


class Trajectory(NamedTuple):
    """Where each chain would go."""

    positions: Tensor
    log_density: Tensor
    scores: Tensor
    #: What the log Metropolis ratio gains apart from the density, as from the momentum.
    correction: Tensor
    num_leapfrogs: int


class StepSize(NamedTuple):
    #: In units of the target's narrowest scale.
    size: float
    #: The share of a full trajectory that is taken.
    reach: float = 1.0

    @staticmethod
    def first(dimension: int) -> "StepSize":
        return StepSize(min(1.6 * dimension**-0.25, _MAX_STEP_SIZE))

    def adapted(self, accepted: Tensor, end: Trajectory, metric: FittedMetric) -> "StepSize":
        """Errors in the energy call for smaller steps, but a wall for fewer of them."""
        is_calm = end.correction.abs() < 10 * end.positions.shape[1]
        blocked = float((is_calm & end.log_density.isinf()).double().mean())
        reach = min(self.reach * math.exp(_AIMED_BLOCKED - blocked), 1.0)
        acceptance = float(accepted.double().mean())
        if end.num_leapfrogs > 1 and blocked < 1:
            acceptance /= 1 - blocked
        aim = 1 - _AIMED_REJECTIONS / min(metric.width, 3)
        size = adapted(self.size, acceptance, aim, (_MIN_STEP_SIZE, _MAX_STEP_SIZE))
        return StepSize(size, max(reach, 0.05))


def has_gradient(scores: Tensor) -> bool:
    return not scores.isnan().any(1).all()


def leapfrog(
    density: Density,
    positions: Tensor,
    scores: Tensor,
    metric: FittedMetric,
    step: StepSize,
    generator: Generator,
) -> Trajectory:
    """About a quarter orbit along the widest coordinate, after which that has forgotten most."""
    # The metric lies midway between the target's widest and narrowest scales.
    size = step.size / metric.width
    most = min(max(2 * positions.shape[1], _FEW_LEAPFROGS), _MAX_LEAPFROGS)
    count = math.ceil(min(1.6 * metric.width * step.reach / size, most))
    sizes = size * (0.6 + 0.6 * rng.uniform((len(positions),), generator))

    def point(at: Tensor, log_density: Tensor, scores: Tensor) -> Point[Tensor, Tensor]:
        return Point(at, scores.nan_to_num(0.0, 0.0, 0.0).T, log_density, scores)

    end, _, kinetic_drop = integrate(
        point(positions.T, sizes.new_zeros(()), scores),  # the caller compares the densities
        symmetric_noise(positions.shape, generator).T,
        lambda at: point(at, *density(at.T)),
        Covariance(metric.factor),
        Leapfrog.plain(sizes, count),
    )
    return Trajectory(end.position.T, end.log_density, end.state, kinetic_drop, count)
