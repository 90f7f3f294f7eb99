"""Binomial regression."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.families.base import Counts
from torchsmc.models.glm.base import PlainRegression


class Binomial(Counts):
    response_columns = 2
    has_trials = True

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return logsigmoid(eta) * y[0] + logsigmoid(-eta) * y[1]

    def log_constant(self, y: Tensor) -> Tensor:
        return torch.lgamma(y.sum(0) + 1) - torch.lgamma(y + 1).sum(0)

    def slope(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return (-eta).sigmoid() * y[0] - eta.sigmoid() * y[1]

    def curvature(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        smaller = (-eta.abs()).sigmoid()
        return smaller * (smaller - 1) * (y[0] + y[1])

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return eta.sigmoid()

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return torch.binomial(extras[0].expand_as(eta), eta.sigmoid())

    def recurrence(self, eta: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (trials,), odds = extras, eta.exp()
        return -trials * odds.log1p(), trials * odds, -odds


class BinomialRegression(PlainRegression):
    """Each trial succeeds with probability sigmoid(x·beta + intercept), which `predict` gives.

    y is `[rows, 2]`: the successes and the failures. `simulate` gives successes, and takes a dict
    of "x" and either "trials" or such a "y".

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> successes = (20 * torch.sigmoid(2 * x)).round()
        >>> y = torch.cat([successes, 20 - successes], 1)
        >>> model = torchsmc.models.BinomialRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        2
    """

    family = Binomial()
