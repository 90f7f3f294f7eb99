"""Probit regression."""

import math

import torch
from torch import Tensor

from torchsmc.families.base import Binary, signs
from torchsmc.models.glm.base import PlainRegression


class Probit(Binary):
    dtype = None

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return torch.special.log_ndtr(eta * signs(y))

    def slope(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return signs(y) * _hazard(eta * signs(y))

    def curvature(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        margin = eta * signs(y)
        hazard = _hazard(margin)
        return -hazard * (hazard + margin)

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return torch.special.ndtr(eta)


def _hazard(margin: Tensor) -> Tensor:
    """φ(t) / Φ(t)."""
    return math.sqrt(2 / math.pi) / torch.special.erfcx(margin * -math.sqrt(0.5))


class ProbitRegression(PlainRegression):
    """P(y = 1) = Φ(x·beta + intercept). Labels are 0/1, ±1 or bool.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = torch.arange(500) * 0.618 % 1 < torch.special.ndtr(x[:, 0])
        >>> model = torchsmc.models.ProbitRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        1
    """

    family = Probit()
