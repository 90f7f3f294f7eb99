"""Metrics for vectors `[size, chains]`, by what is known of the target's shape."""

from dataclasses import dataclass

import torch
from torch import Tensor


class _OfTensors:
    def squared_length(self, momentum: Tensor) -> Tensor:
        return momentum.square().sum(0)


class Identity(_OfTensors):
    def force(self, gradient: Tensor) -> Tensor:
        return gradient

    def velocity(self, momentum: Tensor) -> Tensor:
        return momentum


@dataclass(frozen=True)
class Covariance(_OfTensors):
    """From any square factor of it. Vectors that are the transposes of rows stay so in memory."""

    factor: Tensor

    def force(self, gradient: Tensor) -> Tensor:
        return (gradient.T @ self.factor).T

    def velocity(self, momentum: Tensor) -> Tensor:
        return (momentum.T @ self.factor.T).T


@dataclass(frozen=True)
class Precision(_OfTensors):
    """From its lower factor: `[size, size]`, or `[chains, size, size]`."""

    factor: Tensor

    def force(self, gradient: Tensor) -> Tensor:
        return _solve(self.factor, gradient, upper=False)

    def velocity(self, momentum: Tensor) -> Tensor:
        return _solve(self.factor.mT, momentum, upper=True)

    def stiffened(self, extra: Tensor) -> "Precision":
        """With `[size, chains]` added to the precision's diagonal."""
        whole = self.factor @ self.factor.mT + extra.T.diag_embed()
        return Precision(torch.linalg.cholesky_ex(whole).L)


@dataclass(frozen=True)
class Diagonal(_OfTensors):
    """From sds, which broadcast with the vectors."""

    sds: Tensor

    def force(self, gradient: Tensor) -> Tensor:
        return self.sds * gradient

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.sds * momentum

    def stiffened(self, extra: Tensor) -> "Diagonal":
        return Diagonal((self.sds**-2 + extra).rsqrt())


@dataclass(frozen=True)
class PartlyDense(_OfTensors):
    """Dense in the first coordinates, and diagonal in the many others."""

    head: Precision
    tail: Diagonal

    def force(self, gradient: Tensor) -> Tensor:
        first, rest = self._split(gradient)
        return torch.cat([self.head.force(first), self.tail.force(rest)])

    def velocity(self, momentum: Tensor) -> Tensor:
        first, rest = self._split(momentum)
        return torch.cat([self.head.velocity(first), self.tail.velocity(rest)])

    def stiffened(self, extra: Tensor) -> "PartlyDense":
        first, rest = self._split(extra)
        return PartlyDense(self.head.stiffened(first), self.tail.stiffened(rest))

    def _split(self, vectors: Tensor) -> tuple[Tensor, ...]:
        return vectors.tensor_split([self.head.factor.shape[-1]])


def _solve(factor: Tensor, vectors: Tensor, upper: bool) -> Tensor:
    if factor.ndim == 2:
        return torch.linalg.solve_triangular(factor, vectors, upper=upper)
    return torch.linalg.solve_triangular(factor, vectors.T[..., None], upper=upper)[..., 0].T
