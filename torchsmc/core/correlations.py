"""Correlation matrices, held as the entries below the diagonal, row by row.

They are built from partial correlations (Lewandowski, Kurowicka and Joe, 2009), which are free to
lie anywhere between -1 and 1.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Transform, constraints
from torch.nn.functional import softplus

from torchsmc.runtime import repeatable


def as_matrix(correlations: Tensor) -> Tensor:
    below = _below_diagonal(correlations)
    return below + below.mT + torch.eye(below.shape[-1], dtype=below.dtype, device=below.device)


def as_entries(matrix: Tensor) -> Tensor:
    size = matrix.shape[-1]
    rows, columns = torch.tril_indices(size, size, -1, device=matrix.device)
    return matrix[..., rows, columns]


def factor_from_free(free: Tensor) -> Tensor:
    """The matrix's lower factor, from the inverse tanh of its partial correlations."""
    partial, logs = _below_diagonal(free.tanh()), _below_diagonal(_log_sech(free))
    identity = torch.eye(logs.shape[-1], dtype=free.dtype, device=free.device)
    return (partial + identity) * (repeatable.cumsum(logs, -1) - logs).exp()


class _Correlations(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(as_matrix(value)).info == 0


correlations = _Correlations()


class FromPartials(Transform):
    domain, codomain, bijective = constraints.real_vector, correlations, True

    def _call(self, x: Tensor) -> Tensor:
        factor = factor_from_free(x)
        return as_entries(factor @ factor.mT)

    def _inverse(self, y: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(as_matrix(y)).L
        left = repeatable.cumsum(factor.square().flip(-1), -1).flip(-1)
        return (as_entries(factor) / as_entries(left).sqrt()).atanh()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return (2 * _shapes(x.shape[-1], x.device) * _log_sech(x)).sum(-1)


class UniformCorrelations(Distribution):
    """LKJ(1): every correlation matrix of this size is as likely as any other."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = correlations

    def __init__(self, size: int) -> None:
        count = size * (size - 1) // 2
        self.shapes = _shapes(count, torch.device("cpu"))
        self._log_volume = sum(
            (2 * a - 1) * math.log(2) + 2 * math.lgamma(a) - math.lgamma(2 * a)
            for a in self.shapes.tolist()
        )
        super().__init__(event_shape=torch.Size([count]), validate_args=False)

    def __repr__(self) -> str:
        return "LKJ(1)"

    def log_prob(self, value: Tensor) -> Tensor:
        density = value.new_full(value.shape[:-1], -self._log_volume)
        return density.where(correlations.check(value), -math.inf)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shares = Beta(self.shapes, self.shapes).sample(torch.Size(sample_shape))
        return FromPartials()(shares.double().logit() / 2)


def _size(count: int) -> int:
    return math.isqrt(2 * count) + 1


def _shapes(count: int, device: torch.device) -> Tensor:
    """Under LKJ(1) the partial correlations are independent, and Beta(a, a) on (-1, 1)."""
    size = _size(count)
    return (size - torch.tril_indices(size, size, -1, device=device)[1]) / 2


def _below_diagonal(entries: Tensor) -> Tensor:
    size = _size(entries.shape[-1])
    rows, columns = torch.tril_indices(size, size, -1, device=entries.device)
    matrix = entries.new_zeros(*entries.shape[:-1], size, size)
    matrix[..., rows, columns] = entries
    return matrix


def _log_sech(x: Tensor) -> Tensor:
    """log √(1 - tanh² x), which would round to log 0."""
    return math.log(2) - x - softplus(-2 * x)
