"""Logistic regression."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.families.base import Binary, signs
from torchsmc.models.glm.base import PlainRegression


class Logistic(Binary):
    dtype = torch.float32  # so that NumPy's float64 rows take the faster kernel too

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return logsigmoid(eta * signs(y))

    def slope(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        sign = signs(y)
        return sign * (-(eta * sign)).sigmoid()

    def curvature(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        smaller = (-eta.abs()).sigmoid()
        return smaller * (smaller - 1)

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return eta.sigmoid()


class LogisticRegression(PlainRegression):
    """P(y = 1) = 1 / (1 + exp(-x·beta - intercept)). Labels are 0/1, ±1 or bool.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = torch.arange(500) * 0.618 % 1 < torch.sigmoid(2 * x[:, 0])
        >>> model = torchsmc.models.LogisticRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        2
    """

    family = Logistic()
