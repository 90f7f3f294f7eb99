"""Normal noise around the predictor."""

import torch
from torch import Tensor

from torchsmc.families.base import Continuous
from torchsmc.families.parameters import DEFAULT_SIGMA_PRIOR, IDENTITY, LOG, Parameter
from torchsmc.kernels.special import LOG_SQRT_2PI


class Gaussian(Continuous):
    parameters = (
        Parameter("mu", IDENTITY, has_units=True),
        Parameter("sigma", LOG, DEFAULT_SIGMA_PRIOR, has_units=True),
    )
    model = "LinearRegression"
    heavier = "student"
    is_log_concave = True
    is_gaussian = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (sigma,) = extras
        return ((y - eta) / sigma).square() * -0.5 - (sigma.log() + LOG_SQRT_2PI)

    def slope(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return (y - eta) / extras[0].square()

    def curvature(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return -1 / extras[0].square()

    def noise(self, *extras: Tensor) -> Tensor:
        return extras[0] * torch.randn_like(extras[0])
