"""Changes of variables that bring a posterior nearer to a standard Gaussian.

Points are `[chains, dimension]`. Any of these maps leaves a chain exact. A good one makes it fast.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchsmc.density.target import Factor, impossible_if_undefined
from torchsmc.runtime.linalg import whiten


class Image(NamedTuple):
    """Where a map takes some points."""

    points: Tensor
    log_jacobian: Tensor
    #: From a log density's gradient there, that of the same distribution before the map.
    pull_back: Callable[[Tensor], Tensor]


class Map(ABC):
    @abstractmethod
    def __call__(self, points: Tensor) -> Image: ...

    @abstractmethod
    def inverse(self, points: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Whitening(Map):
    """Stretches along a few orthonormal `axes`, and then scales and shifts each coordinate."""

    centre: Tensor
    sds: Tensor
    #: `[any, dimension]`, and a factor for each.
    axes: Tensor
    stretches: Tensor

    @staticmethod
    def diagonal(centre: Tensor, sds: Tensor) -> "Whitening":
        return Whitening(centre, sds, centre.new_empty(0, len(centre)), centre[:0])

    def __call__(self, points: Tensor) -> Image:
        return Image(
            self.centre.addcmul(self._stretched(points, self.stretches), self.sds),
            self._log_jacobian,
            lambda slopes: self._stretched(slopes * self.sds, self.stretches),
        )

    def inverse(self, points: Tensor) -> Tensor:
        return self._stretched((points - self.centre) / self.sds, 1 / self.stretches)

    def push_forward(self, slopes: Tensor) -> Tensor:
        """The inverse of an image's `pull_back`."""
        return self._stretched(slopes, 1 / self.stretches) / self.sds

    @cached_property
    def _log_jacobian(self) -> Tensor:
        return self.sds.log().sum() + self.stretches.log().sum()

    def _stretched(self, vectors: Tensor, by: Tensor) -> Tensor:
        return vectors.addmm(vectors @ self.axes.T * (by - 1), self.axes) if len(by) else vectors


@dataclass(frozen=True)
class Triangular(Map):
    """For a Gaussian that is known by a lower factor of its covariance."""

    centre: Tensor
    factor: Tensor

    def __call__(self, points: Tensor) -> Image:
        return Image(
            self.centre.addmm(points, self.factor.T),
            self.factor.diagonal().log().sum(),
            lambda slopes: slopes @ self.factor,
        )

    def inverse(self, points: Tensor) -> Tensor:
        return whiten(points - self.centre, self.factor)


@dataclass(frozen=True)
class Mapped:
    """A log density, in coordinates that `maps` take to its own. The last is applied first."""

    density: Factor
    maps: tuple[Map, ...] = ()

    def through(self, inner: Map | None) -> "Mapped":
        return self if inner is None else replace(self, maps=(*self.maps, inner))

    def positions(self, points: Tensor) -> Tensor:
        return self._image(points)[0]

    def points(self, positions: Tensor) -> Tensor:
        for each in self.maps:
            positions = each.inverse(positions)
        return positions

    def log_prob(self, points: Tensor) -> Tensor:
        positions, images = self._image(points)
        return self._with_jacobians(self.density.log_prob(positions), images)

    def log_prob_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        positions, images = self._image(points)
        heights, slopes = self.density.log_prob_and_gradient(positions)
        for image in reversed(images):
            slopes = image.pull_back(slopes)
        return self._with_jacobians(heights, images), slopes

    def _image(self, points: Tensor) -> tuple[Tensor, list[Image]]:
        images = []
        for each in reversed(self.maps):
            images.append(each(points))
            points = images[-1].points
        return points, images

    @staticmethod
    def _with_jacobians(heights: Tensor, images: list[Image]) -> Tensor:
        return impossible_if_undefined(sum((image.log_jacobian for image in images), heights))
