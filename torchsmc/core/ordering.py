"""Increasing vectors, for which torch has no constraint, bijection or distribution."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints
from torch.nn.functional import logsigmoid

from torchsmc.runtime import repeatable

# Gaps far above this are their own coordinates, and those far below are on a log scale. With logs
# throughout, a vague first entry would bend the posterior of all that follow it. A judgement, and
# part of the file format.
_KNEE = 0.25


class _Increasing(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value.diff() >= 0).all(-1)


increasing = _Increasing()


class Gaps(Transform):
    """R^k to increasing vectors: the first entry, and then the gaps through a softplus."""

    domain, codomain, bijective = constraints.real_vector, increasing, True

    def _call(self, x: Tensor) -> Tensor:
        gaps = -_KNEE * logsigmoid(-x[..., 1:] / _KNEE)
        return repeatable.cumsum(torch.cat([x[..., :1], gaps], -1), -1)

    def _inverse(self, y: Tensor) -> Tensor:
        gaps = y.diff()
        return torch.cat([y[..., :1], gaps + _KNEE * (-(-gaps / _KNEE).expm1()).log()], -1)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return logsigmoid(x[..., 1:] / _KNEE).sum(-1)


class Sorted(Distribution):
    """`size` independent draws from `base`, in increasing order."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = increasing

    def __init__(self, base: Distribution, size: int) -> None:
        self.base = base
        super().__init__(event_shape=torch.Size([size]), validate_args=False)

    def __repr__(self) -> str:
        return f"Sorted({self.base}, {self.event_shape[0]})"

    def log_prob(self, value: Tensor) -> Tensor:
        density = self.base.log_prob(value).sum(-1) + math.lgamma(self.event_shape[0] + 1)
        return density.where(increasing.check(value), -math.inf)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.base.sample(torch.Size([*sample_shape, *self.event_shape])).sort().values
