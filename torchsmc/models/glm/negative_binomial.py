"""Negative binomial regression."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.families.base import Counts, log_unit_gamma, poisson
from torchsmc.kernels.special import log_rising_ratio
from torchsmc.models.glm.base import ShapedRegression


class NegativeBinomial(Counts):
    extra_names = ("shape",)

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (shape,) = extras  # in this form, a huge one gives the Poisson's density
        return eta * y + (y + shape) * logsigmoid(shape.log() - eta) + log_rising_ratio(shape, y)

    def log_constant(self, y: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return eta.exp()

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return poisson((eta + log_unit_gamma(extras[0].expand_as(eta))).exp())

    def recurrence(self, eta: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (shape,), odds = extras, eta.exp() / extras[0]
        chance = odds / (1 + odds)
        return -shape * odds.log1p(), shape * chance, chance


class NegativeBinomialRegression(ShapedRegression):
    """Counts with mean μ = exp(x·beta + intercept) and variance μ + μ² / shape.

    `shape` is the theta of R's `glm.nb`, and the inverse of statsmodels' alpha.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).
        shape_prior: The default is LogNormal(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> uniform = (torch.arange(1, 501) * 0.618034) % 1
        >>> y = (-uniform.log() * torch.exp(3 + x[:, 0])).floor()  # geometric
        >>> model = torchsmc.models.NegativeBinomialRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["shape"]))
        1
    """

    family = NegativeBinomial()
