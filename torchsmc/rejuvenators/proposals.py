"""Proposal densities fitted to a cloud."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from torchsmc.density.derivatives import value_and_gradient
from torchsmc.runtime import private, rng
from torchsmc.runtime.linalg import robust_cholesky, sharpen, whiten

# A proposal need not be the best fit, and each round costs about a sweep. Not sensitive.
_EM_ROUNDS = 8


@dataclass(frozen=True)
class Ellipsoid:
    """A Student-t with the mean and covariance of some points."""

    mean: Tensor
    factor: Tensor

    @staticmethod
    def fit(points: Tensor, scores: Tensor | None = None) -> "Ellipsoid":
        mean = points.mean(0)
        centred = points - mean
        covariance = centred.T @ centred / len(points)
        # Identical points have no scale, so start from rounding error and let moves grow it.
        floor = (1e-13 * mean).square()
        # With fewer points than that, the covariance has no useful rank.
        if len(points) < 2 * len(mean):
            floor = floor + covariance.diagonal() / 10
        factor = robust_cholesky(covariance + floor.diag())
        if scores is None:
            return Ellipsoid(mean, factor)
        weights = points.new_full((len(points),), 1 / len(points))
        return Ellipsoid(*sharpen(mean, factor, points, weights, scores))

    @property
    def freedom(self) -> int:
        # Tails heavier than a Gaussian's, at about the same small cost in any dimension.
        return 10 + 3 * len(self.mean)

    def sample(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Draws, and their `log_prob`."""
        standard = _student_noise(self, count, generator)
        return self.placed(standard), _log_kernel(self, standard) - self.log_volume

    def placed(self, standard: Tensor) -> Tensor:
        return torch.addmm(self.mean, standard, self.factor.T)

    def log_prob(self, points: Tensor) -> Tensor:
        return _log_kernel(self, whiten(points - self.mean, self.factor)) - self.log_volume

    @cached_property
    def log_volume(self) -> Tensor:
        half, dimension = self.freedom / 2, len(self.mean)
        ball = math.lgamma(half) - math.lgamma(half + dimension / 2)
        return self.factor.diagonal().log().sum() + ball + dimension / 2 * math.log(math.tau * half)


def _student_noise(like: Ellipsoid, count: int, generator: Generator) -> Tensor:
    shape = like.mean.new_full((count, 1), like.freedom / 2)
    scale = (like.freedom / 2 / private.standard_gamma(shape, generator)).sqrt()
    return symmetric_noise((count, len(like.mean)), generator).mul_(scale)


def _log_kernel(like: Ellipsoid, standard: Tensor) -> Tensor:
    tail = torch.log1p(standard.square().sum(-1) / like.freedom)
    return -(like.freedom + len(like.mean)) / 2 * tail


def symmetric_noise(shape: tuple[int, ...], generator: Generator) -> Tensor:
    """Standard normal draws made in float32, which torch does several times faster."""
    return torch.randn(
        shape, generator=generator, device=generator.device, dtype=torch.float32
    ).double()


@dataclass(frozen=True)
class EllipsoidMixture:
    """Several ellipsoids, which can follow separate modes and curved ridges."""

    log_weights: Tensor
    parts: list[Ellipsoid]

    @staticmethod
    def of(part: Ellipsoid) -> "EllipsoidMixture":
        return EllipsoidMixture(part.mean.new_zeros(1), [part])

    @staticmethod
    def size_for(num_points: int, dimension: int) -> int:
        return min(8, num_points // (6 * (dimension + 2)))

    @staticmethod
    def fit(points: Tensor, generator: Generator) -> "EllipsoidMixture":
        """EM for Gaussians from a k-means++ start, plus one broad part to cover the gaps."""
        whole, (count, dimension) = Ellipsoid.fit(points), points.shape
        scale = whole.factor.norm(dim=1)
        standard = (points - whole.mean) / scale
        shares = _seed_shares(
            standard, max(1, EllipsoidMixture.size_for(count, dimension)), generator
        )
        identity = torch.eye(dimension, dtype=points.dtype, device=points.device)
        for _ in range(_EM_ROUNDS):
            sizes = shares.sum(1) + 1e-9
            means = shares @ standard / sizes[:, None]
            offsets = standard - means[:, None]
            scatter = (offsets * shares[..., None]).mT @ offsets
            # A part with few points borrows the average shape, and none can collapse.
            pooled = scatter.sum(0) / count + 1e-14 * identity
            borrowed = ((dimension + 1) / sizes.clamp_min(1)).square()[:, None, None]
            covariances = (scatter + borrowed * pooled) / (sizes[:, None, None] + borrowed)
            factors = torch.linalg.cholesky_ex(covariances).L
            distances = torch.linalg.solve_triangular(factors, offsets.mT, upper=False).square()
            log_scales = sizes.log() - factors.diagonal(0, 1, 2).log().sum(1)
            shares = (log_scales[:, None] - distances.sum(1) / 2).softmax(0)
        if not shares.isfinite().all():
            return EllipsoidMixture.of(whole)
        parts = [
            Ellipsoid(whole.mean + mean * scale, factor * scale[:, None])
            for mean, factor in zip(means, factors, strict=True)
        ]
        weights = torch.cat([0.95 * sizes / count, sizes.new_full((1,), 0.05)])
        return EllipsoidMixture(weights.log(), [*parts, whole])

    def sample(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        choices = rng.categorical(self.log_weights.expand(count, -1), generator)
        sizes = choices.bincount(minlength=len(self.parts)).tolist()
        noise = _student_noise(self.parts[0], count, generator).split(sizes)
        draws = list(map(Ellipsoid.placed, self.parts, noise))
        points = torch.cat(draws)[choices.argsort(stable=True).argsort()]
        return points, self.log_prob(points)

    def log_prob(self, points: Tensor) -> Tensor:
        means, factors, log_scales = self._stacked
        standard = torch.linalg.solve_triangular(factors, (points - means).mT, upper=False).mT
        return (_log_kernel(self.parts[0], standard) + log_scales).logsumexp(0)

    @cached_property
    def _stacked(self) -> tuple[Tensor, Tensor, Tensor]:
        fields = ((part.mean, part.factor, part.log_volume) for part in self.parts)
        means, factors, log_volumes = map(torch.stack, zip(*fields, strict=True))
        return means[:, None], factors, (self.log_weights - log_volumes)[:, None]

    def log_prob_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.log_prob, points)


def _seed_shares(points: Tensor, size: int, generator: Generator) -> Tensor:
    """`[size, points]`: each point belongs to the nearest of some spread-out seeds."""
    distances, nearest = [], points.new_full((len(points),), math.e)
    for _ in range(size):
        seed = points[rng.categorical(nearest.clamp_min(rng.TINY).log(), generator)]
        distances.append((points - seed).square().sum(1))
        nearest = torch.stack(distances).amin(0)
    return torch.nn.functional.one_hot(torch.stack(distances).argmin(0), size).T.double()
