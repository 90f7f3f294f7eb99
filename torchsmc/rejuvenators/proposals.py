"""Proposal densities fitted to a cloud."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from torchsmc.density.derivatives import value_and_gradient
from torchsmc.runtime import private, repeatable, rng
from torchsmc.runtime.linalg import robust_cholesky, sharpen, whiten
from torchsmc.runtime.replay import replayed_padded

# A proposal need not be the best fit, and each round costs about a sweep. Not sensitive.
_EM_ROUNDS = 8


@dataclass(frozen=True)
class Ellipsoid:
    """A Student-t with the mean and covariance of some points."""

    mean: Tensor
    factor: Tensor
    #: For a target whose tails no other step would fill.
    is_heavy: bool = False

    @staticmethod
    def fit(points: Tensor, scores: Tensor | None = None) -> "Ellipsoid":
        # With fewer points than that, the covariance has no useful rank.
        are_few = len(points) < 2 * points.shape[1]
        weights = points.new_full((len(points),), 1 / len(points))
        mean, factor = _moments((points, weights), are_few)
        if scores is None:
            return Ellipsoid(mean, factor)
        return Ellipsoid(*sharpen(mean, factor, points, weights, scores))

    def sample(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Draws, and their `log_prob`."""
        noise = _student_noise(self.mean, count, self._freedom, generator)
        points, log_density = _placed(noise, self.mean, self.factor, self._freedom)
        return points[:count], log_density[:count]

    def log_prob(self, points: Tensor) -> Tensor:
        return _log_student(points, self.mean, self.factor, self._freedom)[: len(points)]

    @property
    def _freedom(self) -> int:
        return 3 + len(self.mean) if self.is_heavy else _usual_freedom(len(self.mean))


@replayed_padded
def _moments(weighted: tuple[Tensor, Tensor], are_few: bool) -> tuple[Tensor, Tensor]:
    """The mean, and a factor of the covariance."""
    points, weights = weighted
    mean = weights @ points
    centred = points - mean
    covariance = (centred * weights[:, None]).T @ centred
    # Identical points have no scale, so start from rounding error and let moves grow it.
    floor = (1e-13 * mean).square()
    if are_few:
        floor = floor + covariance.diagonal() / 10
    return mean, robust_cholesky(covariance + floor.diag())


@replayed_padded
def _placed(
    noise: tuple[Tensor, Tensor], mean: Tensor, factor: Tensor, freedom: int
) -> tuple[Tensor, Tensor]:
    standard = _standard_student(noise, freedom)
    log_density = _log_kernel(standard, freedom) - _log_volume(factor, freedom)
    return torch.addmm(mean, standard, factor.T), log_density


@replayed_padded
def _log_student(points: Tensor, mean: Tensor, factor: Tensor, freedom: int) -> Tensor:
    return _log_kernel(whiten(points - mean, factor), freedom) - _log_volume(factor, freedom)


def _usual_freedom(dimension: int) -> int:
    """Tails heavier than a Gaussian's, at about the same small cost in any dimension."""
    return 10 + 3 * dimension


def _log_volume(factors: Tensor, freedom: int) -> Tensor:
    half, dimension = freedom / 2, factors.shape[-1]
    ball = math.lgamma(half) - math.lgamma(half + dimension / 2)
    ball += dimension / 2 * math.log(math.tau * half)
    return factors.diagonal(0, -2, -1).log().sum(-1) + ball


def _student_noise(
    like: Tensor, count: int, freedom: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Gamma draws and normal ones, for points like this."""
    shape = like.new_full((count, 1), freedom / 2)
    return private.standard_gamma(shape, generator), symmetric_noise((count, len(like)), generator)


def _standard_student(noise: Sequence[Tensor], freedom: int) -> Tensor:
    gammas, normals = noise
    return normals * (gammas / (freedom / 2)).rsqrt()


def _log_kernel(standard: Tensor, freedom: int) -> Tensor:
    tail = torch.log1p(standard.square().sum(-1) / freedom)
    return -(freedom + standard.shape[-1]) / 2 * tail


def symmetric_noise(shape: tuple[int, ...], generator: Generator) -> Tensor:
    """Standard normal draws made in float32, which torch does several times faster."""
    return torch.randn(
        shape, generator=generator, device=generator.device, dtype=torch.float32
    ).double()


@dataclass(frozen=True)
class EllipsoidMixture:
    """Ellipsoids with the usual tails, which can follow separate modes and curved ridges."""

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
        chances = rng.uniform([max(1, EllipsoidMixture.size_for(count, dimension))], generator)
        given = (points, points.new_ones(count)), whole.mean, whole.factor, chances
        log_weights, means, factors, is_sound = _fit_parts(*given)
        if not is_sound:
            return EllipsoidMixture.of(whole)
        return EllipsoidMixture(log_weights, [*map(Ellipsoid, means, factors), whole])

    def sample(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        choices = rng.categorical(self.log_weights.expand(count, -1), generator)
        like = self.parts[0].mean
        noise = _student_noise(like, count, _usual_freedom(len(like)), generator)
        places = choices.argsort(stable=True).argsort()
        points, log_density = _placed_in_parts((choices, places, *noise), *self._stacked)
        return points[:count], log_density[:count]

    def log_prob(self, points: Tensor) -> Tensor:
        return _log_mixture(points, *self._stacked)[: len(points)]

    @cached_property
    def _stacked(self) -> tuple[Tensor, Tensor, Tensor]:
        fields = ((part.mean, part.factor) for part in self.parts)
        means, factors = map(torch.stack, zip(*fields, strict=True))
        volumes = _log_volume(factors, _usual_freedom(means.shape[1]))
        return means[:, None], factors, (self.log_weights - volumes)[:, None]

    def log_prob_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return value_and_gradient(self.log_prob, points)


@replayed_padded
def _log_mixture(points: Tensor, means: Tensor, factors: Tensor, log_scales: Tensor) -> Tensor:
    standard = torch.linalg.solve_triangular(factors, (points - means).mT, upper=False).mT
    return (_log_kernel(standard, _usual_freedom(points.shape[1])) + log_scales).logsumexp(0)


@replayed_padded
def _placed_in_parts(
    drawn: tuple[Tensor, ...], means: Tensor, factors: Tensor, log_scales: Tensor
) -> tuple[Tensor, Tensor]:
    """From each draw's part, the place of its noise, and the noise. Also gives their density."""
    choices, places, *noise = drawn
    standard = _standard_student(noise, _usual_freedom(means.shape[2])).expand(len(means), -1, -1)
    points = torch.baddbmm(means, standard, factors.mT)[choices, places]
    return points, _log_mixture(points, means, factors, log_scales)


@replayed_padded
def _fit_parts(
    weighted: tuple[Tensor, Tensor], centre: Tensor, spread: Tensor, chances: Tensor
) -> tuple[Tensor, ...]:
    """All log weights, the fitted parts' means and factors, and whether they are sound."""
    (points, weights), scale = weighted, spread.norm(dim=1)
    standard, count, dimension = (points - centre) / scale, weights.sum(), len(centre)
    shares = _seed_shares(standard, weights, chances)
    ridge = 1e-14 * torch.eye(dimension, dtype=points.dtype, device=points.device)
    for _ in range(_EM_ROUNDS):
        shares = shares * weights
        sizes = shares.sum(1) + 1e-9
        means = shares @ standard / sizes[:, None]
        offsets = standard - means[:, None]
        scatter = (offsets * shares[..., None]).mT @ offsets
        # A part with few points borrows the average shape, and none can collapse.
        pooled = scatter.sum(0) / count + ridge
        borrowed = ((dimension + 1) / sizes.clamp_min(1)).square()[:, None, None]
        covariances = (scatter + borrowed * pooled) / (sizes[:, None, None] + borrowed)
        factors = torch.linalg.cholesky_ex(covariances).L
        distances = torch.linalg.solve_triangular(factors, offsets.mT, upper=False).square()
        log_scales = sizes.log() - factors.diagonal(0, 1, 2).log().sum(1)
        shares = (log_scales[:, None] - distances.sum(1) / 2).softmax(0)
    log_weights = torch.cat([0.95 * sizes / count, sizes.new_full((1,), 0.05)]).log()
    return log_weights, centre + means * scale, factors * scale[:, None], shares.isfinite().all()


def _seed_shares(points: Tensor, weights: Tensor, chances: Tensor) -> Tensor:
    """`[seeds, points]`: each point belongs to the nearest of some spread-out seeds."""
    distances, nearest = [], torch.ones_like(weights)
    for chance in chances:
        cdf = repeatable.cumsum(nearest.clamp_min(rng.TINY) * weights, 0)
        seed = points[(cdf[:-1] <= chance * cdf[-1]).sum(0, keepdim=True)]
        distances.append((points - seed).square().sum(1))
        nearest, owners = torch.stack(distances).min(0)
    return (owners == torch.arange(len(chances), device=points.device)[:, None]).double()
