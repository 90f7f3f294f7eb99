"""Quadratic log densities, and the affine map that carries a cloud across one."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmc.density.cloud import Cloud
from torchsmc.density.plateaus import bend, straightened
from torchsmc.runtime.linalg import robust_cholesky, sharpen, whiten

# A curvature of this size, beside the posterior's own, is rounding.
_FLAT = 1e-6


@dataclass(frozen=True)
class Quadratic:
    """value + gradient · δ + δ' hessian δ / 2, where δ is the offset from `centre`.

    With `plateaus` it has the same derivatives at the centre, and is a quadratic in the offsets
    that `straightened` gives.
    """

    centre: Tensor
    value: Tensor
    gradient: Tensor
    hessian: Tensor
    plateaus: Tensor | None = None

    @staticmethod
    def normal(mean: Tensor, factor: Tensor) -> "Quadratic":
        """The normalised log density of N(mean, factor factor'), for a lower `factor`."""
        value = -factor.diagonal().log().sum() - len(mean) * math.log(2 * math.pi) / 2
        return Quadratic(mean, value, torch.zeros_like(mean), -torch.cholesky_inverse(factor))

    @staticmethod
    def from_flat(centre: Tensor, flat: Tensor, plateaus: Tensor | None = None) -> "Quadratic":
        """From what `flatten` gave, or a sum of such."""
        size = len(centre)
        return Quadratic(
            centre, flat[0], flat[1 : 1 + size], flat[1 + size :].view(size, size), plateaus
        )

    @staticmethod
    def flatten(value: Tensor, gradient: Tensor, hessian: Tensor) -> Tensor:
        return torch.cat([value[None], gradient, hessian.flatten()])

    def log_prob(self, positions: Tensor) -> Tensor:
        return self.log_prob_and_gradient(positions)[0]

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        offsets, rates = positions - self.centre, None
        if self.plateaus is not None:
            offsets, rates = straightened(positions, self.centre, self.plateaus)
        slopes = torch.addmm(self.gradient, offsets, self._in_offsets)
        value = self.value + (offsets * (slopes + self.gradient)).sum(1) / 2
        return value, slopes if rates is None else slopes * rates

    def plus(self, other: "Quadratic | None") -> "Quadratic":
        """The sum, about this one's centre, and with the plateaus of either."""
        if other is None:
            return self
        value, gradient = other.log_prob_and_gradient(self.centre[None])
        hessian, sides = other.hessian, other.plateaus
        if sides is not None:
            rates = straightened(self.centre, other.centre, sides)[1]
            hessian = rates.outer(rates) * other._in_offsets
            hessian = hessian + (gradient[0] * bend(self.centre, sides)).diag()
        return Quadratic(
            self.centre,
            self.value + value[0],
            self.gradient + gradient[0],
            self.hessian + hessian,
            self.plateaus if sides is None else sides,
        )

    def times(self, factor: float) -> "Quadratic":
        value, gradient, hessian = (
            factor * self.value,
            factor * self.gradient,
            factor * self.hessian,
        )
        return Quadratic(self.centre, value, gradient, hessian, self.plateaus)

    def is_finite(self) -> bool:
        return bool((self.value + self.gradient.sum() + self.hessian.sum()).isfinite())

    def convexity(self, factor: Tensor) -> "Quadratic | None":
        """What to add so that no direction curves upwards, which could make a target improper.

        `factor` is of the posterior's covariance. None if there is nothing to add.
        """
        standard = factor.T @ self._in_offsets @ factor
        if not torch.linalg.cholesky_ex(torch.full_like(self.centre, _FLAT).diag() - standard).info:
            return None
        curvatures, axes = torch.linalg.eigh(standard)
        axes = torch.linalg.solve_triangular(factor.T, axes, upper=True)
        hessian = -(axes * curvatures.clamp_min(0)) @ axes.T
        return replace(self, value=self.value * 0, gradient=self.gradient * 0, hessian=hessian)

    @property
    def _in_offsets(self) -> Tensor:
        if self.plateaus is None:
            return self.hessian
        return self.hessian - (self.gradient * bend(self.centre, self.plateaus)).diag()


class Transport:
    """Where each particle would go, were the cloud Gaussian and multiplied by a quadratic.

    It is only a proposal: importance weights, with its Jacobian, keep the step exact.
    """

    def __init__(self, cloud: Cloud, quadratic: Quadratic, scores: Tensor | None = None) -> None:
        fit = cloud.mean, robust_cholesky(cloud.covariance)
        if scores is not None:
            fit = sharpen(*fit, cloud.positions, cloud.weights, scores)
        self._mean, self._factor = fit
        curvatures, self._axes = torch.linalg.eigh(
            self._factor.T @ quadratic.hessian @ self._factor
        )
        self._precisions = (-curvatures).clamp_min(0)
        gradient = quadratic.log_prob_and_gradient(self._mean[None])[1][0]
        self._pulls = gradient @ self._factor @ self._axes

    def apply(self, positions: Tensor, power: float = 1.0) -> tuple[Tensor, Tensor]:
        """The new positions for the quadratic to this power, and the map's log determinant."""
        variances = 1 / (1 + power * self._precisions)
        standard = whiten(positions - self._mean, self._factor) @ self._axes
        moved = standard * variances.sqrt() + power * self._pulls * variances
        return self._mean + moved @ (self._factor @ self._axes).T, variances.log().sum() / 2
