"""Gamma regression."""

from torch import Tensor

from torchsmc.data.batch import refuse
from torchsmc.families.base import Continuous, log_unit_gamma
from torchsmc.models.glm.base import ShapedRegression


class Gamma(Continuous):
    extra_names = ("shape",)
    has_log_link = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (shape,), residual = extras, y.log() - eta
        return shape * (residual - residual.exp()) + (shape * shape.log() - shape.lgamma())

    def log_constant(self, y: Tensor) -> Tensor:
        return -y.log()

    def precision(self, *extras: Tensor) -> Tensor:
        return extras[0]

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return eta.exp()

    def noise(self, *extras: Tensor) -> Tensor:
        return log_unit_gamma(extras[0])

    def check(self, y: Tensor) -> None:
        refuse(y <= 0, y, "is not above zero")


class GammaRegression(ShapedRegression):
    """Positive outcomes with mean μ = exp(x·beta + intercept) and variance μ² / shape.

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
        >>> y = -uniform.log() * torch.exp(2 * x[:, 0])  # exponential
        >>> model = torchsmc.models.GammaRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> [round(float(posterior.mean[name])) for name in ("beta", "shape")]
        [2, 1]
    """

    family = Gamma()
