"""Positive outcomes whose logs are normal."""

import torch
from torch import Tensor

from torchsmc.families.base import Censorable, Continuous
from torchsmc.families.linear import log_normal, log_normal_tails
from torchsmc.families.parameters import ABOVE_ZERO, DEFAULT_SIGMA_PRIOR, LOG, Parameter


class LogNormal(Continuous, Censorable):
    parameters = (Parameter("median", LOG), Parameter("sigma", LOG, DEFAULT_SIGMA_PRIOR))
    rules = (ABOVE_ZERO,)
    is_log_concave = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return log_normal(eta, y.log(), *extras)

    def log_constant(self, y: Tensor) -> Tensor:
        return -y.log()

    def log_tails(self, eta: Tensor, y: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor]:
        return log_normal_tails(eta, y.log(), *extras)

    def precision(self, *extras: Tensor) -> Tensor:
        return 1 / extras[0].square()

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return (eta + extras[0].square() / 2).exp()

    def noise(self, *extras: Tensor) -> Tensor:
        return extras[0] * torch.randn_like(extras[0])
