"""Counts with mean μ and variance μ + μ² / shape."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.families.base import Counts, log_unit_gamma, poisson
from torchsmc.families.parameters import DEFAULT_SHAPE_PRIOR, LOG, Parameter
from torchsmc.kernels.special import log_rising_ratio


class NegativeBinomial(Counts):
    parameters = (Parameter("mu", LOG), Parameter("shape", LOG, DEFAULT_SHAPE_PRIOR))
    model = "NegativeBinomialRegression"
    is_log_concave = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (shape,) = extras  # in this form, a huge one gives the Poisson's density
        return eta * y + (y + shape) * logsigmoid(shape.log() - eta) + log_rising_ratio(shape, y)

    def log_constant(self, y: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return poisson((eta + log_unit_gamma(extras[0].expand_as(eta))).exp())

    def recurrence(self, eta: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (shape,), odds = extras, eta.exp() / extras[0]
        chance = odds / (1 + odds)
        return -shape * odds.log1p(), shape * chance, chance
