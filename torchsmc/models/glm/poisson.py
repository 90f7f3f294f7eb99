"""Poisson regression."""

import torch
from torch import Tensor

from torchsmc.families.base import Counts, poisson
from torchsmc.models.glm.base import PlainRegression


class Poisson(Counts):
    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return eta * y - eta.exp()

    def log_constant(self, y: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)

    def slope(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return y - eta.exp()

    def curvature(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return -eta.exp()

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return eta.exp()

    def simulate(self, eta: Tensor, *_: Tensor) -> Tensor:
        return poisson(eta.exp())

    def recurrence(self, eta: Tensor, *_: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = eta.exp()
        return -rate, rate, rate.new_zeros(())


class PoissonRegression(PlainRegression):
    """y ~ Poisson(exp(x·beta + intercept)).

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = torch.exp(2 + x[:, 0]).round()
        >>> model = torchsmc.models.PoissonRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["intercept"]))
        2
    """

    family = Poisson()
