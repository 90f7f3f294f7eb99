"""The one-pass move of Balakrishnan and Madigan (2004), 1PFS."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from torchsmc.core.arguments import one_of
from torchsmc.core.model import Model
from torchsmc.core.space import Block, Space
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target
from torchsmc.errors import ArgumentError, InferenceWarning, warn
from torchsmc.problems import Problem
from torchsmc.rejuvenators import smoothing
from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.runtime import rng

# Measured by experiments/one_pass_error.py: a typical mean is off by about 1.5 d / √M sds, and by
# less with a Gaussian kernel at b = 1. This many particles for each d² keep it near 0.2 sd.
_PARTICLES_PER_SQUARED_DIMENSION = 50
_FULL_BANDWIDTH_ERROR = 0.6
# Warnings start here: an estimated error in sds, and then shapes that the kernels would distort.
# Stricter limits would warn of good fits too. All four are judgements.
_MAX_ERROR = 0.35
_MAX_SKEWNESS, _MIN_KURTOSIS, _MAX_LOST_CORRELATION = 1.0, 1.9, 0.3
# Rounding weights to whole copies adds about this to their variance.
_ROUNDING_VARIANCE = 1 / 6

_LOST_CORRELATION = Problem(
    "shrinkage-correlation",
    "KernelShrinkage's Dirichlet kernels ignore that the simplexes are correlated, which distorts "
    "the posterior",
    'Set simplex_kernel="gaussian", or call verify()',
)
_DISTORTED = Problem(
    "shrinkage-shape",
    "KernelShrinkage smoothed a posterior that was skewed or had several modes, which distorts it",
    "Raise start_rows, or call verify()",
)
_NOISY = Problem(
    "shrinkage-noise",
    "KernelShrinkage had too few particles for how far the posterior moved, so its means may be "
    "off by half an sd or more",
    "Use more particles, or call verify()",
)
_LEFT_BEHIND = Problem(
    "shrinkage-order",
    "the posterior moved further than rows in a random order would move it, and KernelShrinkage "
    "may have been left many sds behind",
    "Shuffle the rows, check the model's fit, or call verify()",
)


class KernelShrinkage(Rejuvenator):
    """Draws new particles from a smoothed cloud, so that no row is ever read twice (1PFS).

    θ' ~ K(aθ + (1 - a)·mean, b²V) with a = √(1 - b²), which keeps the cloud's mean and its
    covariance V (Balakrishnan and Madigan, 2004). K is Gaussian in unconstrained space, or a
    Dirichlet for each simplex.

    Nothing corrects the error of one move, so errors build up while the ESS looks fine. The
    result has `exact=False` until `ParticleFilter.verify`. With d parameters it needs a nearly
    Gaussian posterior, rows in a random order and 50 d² particles, and it warns otherwise.

    Args:
        bandwidth: b, up to 1. The default is Silverman's rule for the Gaussian kernel, and the
            best by leave-one-out likelihood for the Dirichlet. At 1 a Gaussian kernel keeps only
            the mean and covariance, and has the least noise.
        simplex_kernel: "dirichlet" as in the paper, or "gaussian" on the log ratios, which also
            keeps the correlations between simplexes.

    Example:
        >>> import torch
        >>> from torchsmc import ParticleFilter
        >>> from torchsmc.models import LinearRegression
        >>> from torchsmc.rejuvenators import KernelShrinkage
        >>> x, noise = torch.randn(5000, 2, generator=torch.Generator().manual_seed(0)).split(1, 1)
        >>> model, rows = LinearRegression(1), (x, (2 * x + noise)[:, 0])
        >>> smc = ParticleFilter(model, rejuvenator=KernelShrinkage(), seed=0, progress=False)
        >>> posterior = smc.fit(rows)
        >>> round(float(posterior.mean["beta"])), posterior.exact
        (2, False)
        >>> smc.verify(rows).exact
        True
    """

    needs = "cloud"
    start_rows = 1000

    def __init__(
        self, bandwidth: float | None = None, *, simplex_kernel: str = "dirichlet"
    ) -> None:
        if bandwidth is not None and not 0 < bandwidth <= 1:
            cause = f"bandwidth must be above 0 and at most 1, got {bandwidth}"
            raise ArgumentError(cause, kind="out-of-range", parameter="bandwidth")
        self.bandwidth = bandwidth
        self.simplex_kernel = one_of("simplex_kernel", simplex_kernel, "dirichlet", "gaussian")

    def check(self, model: Model, num_particles: int, dimension: int) -> None:
        scale = self._error_scale(self._simplexes(Space(model).blocks))
        needed = round(_PARTICLES_PER_SQUARED_DIMENSION * (scale * dimension) ** 2)
        if num_particles < needed:
            cause = (
                f"{num_particles:,} particles are too few for KernelShrinkage in {dimension} "
                "dimensions, where its error builds up behind a healthy ESS"
            )
            remedy = f"Use {needed:,} or more, or call verify() after the fit"
            warn(Problem("shrinkage-particles", cause, remedy, "num_particles"), InferenceWarning)

    def move(self, cloud: Cloud, target: Target, generator: Generator) -> Move:
        positions, blocks = cloud.positions.clone(), Space(target.model).blocks
        _, families, copies = positions[:, 0].unique(return_inverse=True, return_counts=True)
        ess = len(cloud) ** 2 / float(copies.square().sum())
        noise, travel = _carried_over(cloud.tuning, target.num_rows)
        warning = None
        tuning: dict[str, float] = {
            "moved_at": target.num_rows,
            "noise": noise + 1 / ess,
            "travel": travel + math.log(max(len(cloud) / ess - _ROUNDING_VARIANCE, 1)),
        }
        if simplexes := self._simplexes(blocks):
            theta = target.constrain(positions)
            bandwidth = self.bandwidth or smoothing.leave_one_out_bandwidth(
                [theta[name] for name in simplexes], families
            )
            for name in simplexes:
                concentration = smoothing.ronning_concentration(theta[name], bandwidth)
                theta[name] = rng.dirichlet(concentration, generator)
            positions, tuning["dirichlet_bandwidth"] = target.unconstrain(theta), bandwidth
            if _loses_correlation(cloud.positions, [blocks[name] for name in simplexes], ess):
                warning = _LOST_CORRELATION
        columns = range(positions.shape[1])
        rest = [i for k, b in blocks.items() if k not in simplexes for i in columns[b.columns]]
        if rest:
            points = cloud.positions[:, rest]
            tuning["bandwidth"] = self.bandwidth or smoothing.silverman_bandwidth(*points.shape)
            positions[:, rest] = smoothing.gaussian_smooth(points, tuning["bandwidth"], generator)
            if _is_far_from_gaussian(points, ess):
                warning = _DISTORTED
        error = self._error_scale(simplexes) * math.sqrt(tuning["noise"] * tuning["travel"])
        if error > _MAX_ERROR:
            warning = _NOISY
        # In a random order, travel stays under d + 2. More particles do not help beyond that.
        if travel > 1.4 * positions.shape[1] + 1.2:
            warning = _LEFT_BEHIND
        return Move(positions, tuning=tuning, warning=warning)

    def _simplexes(self, blocks: dict[str, Block]) -> list[str]:
        """The parameters that get Dirichlet kernels."""
        if self.simplex_kernel != "dirichlet":
            return []
        return [
            k for k, b in blocks.items() if b.support is constraints.simplex and b.shape[-1] > 1
        ]

    def _error_scale(self, simplexes: list[str]) -> float:
        return _FULL_BANDWIDTH_ERROR if self.bandwidth == 1 and not simplexes else 1.0


def _carried_over(tuning: dict[str, float], num_rows: int) -> tuple[float, float]:
    """The noise and travel left from earlier moves. A mean's squared error is about their product.

    Each move adds 1 / ESS to the variance of the cloud's covariances. That noise scales every
    later shift of the mean, whose square in sds is about log(M / ESS). Both fade as rows come.
    """
    kept = min(tuning.get("moved_at", 0.0) / max(num_rows, 1), 1.0)
    return kept * tuning.get("noise", 0.0), kept * tuning.get("travel", 0.0)


def _is_far_from_gaussian(points: Tensor, ess: float) -> bool:
    standard = (points - points.mean(0)) / points.std(0)
    skewed = standard.pow(3).mean(0).abs() > _MAX_SKEWNESS + 3 * math.sqrt(6 / ess)
    flat = standard.pow(4).mean(0) < _MIN_KURTOSIS - math.sqrt(24 / ess)
    return bool((skewed | flat).any())


def _loses_correlation(positions: Tensor, simplexes: list[Block], ess: float) -> bool:
    """Whether some simplex is clearly correlated with a coordinate outside it."""
    correlations = torch.atleast_2d(positions.T.corrcoef()).abs()
    for block in simplexes:
        size = block.free_shape[-1]
        for start in range(block.columns.start, block.columns.stop, size):
            correlations[start : start + size, start : start + size] = 0
    largest = max(float(correlations[block.columns].max()) for block in simplexes)
    return largest > _MAX_LOST_CORRELATION + 3 / math.sqrt(ess)
