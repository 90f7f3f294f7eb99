"""Student's t around the predictor."""

import torch
from torch import Tensor

from torchsmc.families.base import Continuous, log_unit_gamma
from torchsmc.families.parameters import DEFAULT_SIGMA_PRIOR, IDENTITY, LOG, Parameter, scalar
from torchsmc.kernels.special import LOG_SQRT_2PI, log_rising_ratio

# Its mean is 20, and it leaves room both for Cauchy's tails and for nearly normal ones.
DEFAULT_NU_PRIOR = torch.distributions.Gamma(scalar(2.0), scalar(0.1))


class Student(Continuous):
    parameters = (
        Parameter("mu", IDENTITY, has_units=True),
        Parameter("sigma", LOG, DEFAULT_SIGMA_PRIOR, has_units=True),
        Parameter("nu", LOG, DEFAULT_NU_PRIOR, plateau=1),
    )
    model = "StudentRegression"

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        sigma, nu = extras
        peak = log_rising_ratio(nu * 0.5, 0.5) - sigma.log() - LOG_SQRT_2PI
        return peak - (nu + 1) * 0.5 * ((y - eta).square() * (1 / (nu * sigma.square()))).log1p()

    def noise(self, *extras: Tensor) -> Tensor:
        sigma, nu = extras
        return sigma * torch.randn_like(sigma) * (log_unit_gamma(nu / 2) / -2).exp()
