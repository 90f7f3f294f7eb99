"""Normal noise around the predictor."""

import torch
from torch import Tensor
from torch.special import log_ndtr

from torchsmc.families.base import CENSORINGS, Censorable, Continuous, Family
from torchsmc.families.parameters import DEFAULT_SIGMA_PRIOR, IDENTITY, LOG, Parameter
from torchsmc.kernels.special import LOG_SQRT_2PI


class Gaussian(Continuous, Censorable):
    parameters = (
        Parameter("mu", IDENTITY, has_units=True),
        Parameter("sigma", LOG, DEFAULT_SIGMA_PRIOR, has_units=True),
    )
    model = "LinearRegression"
    heavier = "student"
    is_log_concave = True
    is_gaussian = True
    other_links = ("log",)
    additions = (*CENSORINGS, "se", "se-and-sigma")

    @classmethod
    def relinked(cls, link: str) -> type[Family]:
        return LogLinear

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return log_normal(eta, y, *extras)

    def log_tails(self, eta: Tensor, y: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor]:
        return log_normal_tails(eta, y, *extras)

    def noise(self, *extras: Tensor) -> Tensor:
        return extras[0] * torch.randn_like(extras[0])


class LogLinear(Censorable):
    """The mean is exp(η), and the noise is added to it."""

    parameters = (Parameter("mu", LOG), Gaussian.parameters[1])

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return log_normal(eta.exp(), y, *extras)

    def log_tails(self, eta: Tensor, y: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor]:
        return log_normal_tails(eta.exp(), y, *extras)

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return eta.exp() + extras[0] * torch.randn_like(eta)


def log_normal(mean: Tensor, y: Tensor, sigma: Tensor) -> Tensor:
    return ((y - mean) / sigma).square() * -0.5 - (sigma.log() + LOG_SQRT_2PI)


def log_normal_tails(mean: Tensor, y: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    score = (y - mean) / sigma
    return log_ndtr(score), log_ndtr(-score)
