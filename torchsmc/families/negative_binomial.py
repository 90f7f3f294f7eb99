"""Counts with mean μ and variance μ + μ² / shape."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.families.base import Truncatable, log_unit_gamma, poisson
from torchsmc.families.parameters import DEFAULT_SHAPE_PRIOR, LOG, Parameter
from torchsmc.kernels.special import log_gumbel_cdf, log_rising_ratio


class NegativeBinomial(Truncatable):
    parameters = (Parameter("mu", LOG), Parameter("shape", LOG, DEFAULT_SHAPE_PRIOR, plateau=1))
    model = "NegativeBinomialRegression"
    is_log_concave = has_normaliser = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return self.log_kernel(eta, y, *extras) + self.log_normaliser(y, *extras)

    def log_kernel(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (shape,) = extras  # in this form, a huge one gives the Poisson's density
        return eta * y + (y + shape) * logsigmoid(shape.log() - eta)

    def log_normaliser(self, y: Tensor, *extras: Tensor) -> Tensor:
        return log_rising_ratio(extras[0], y)

    def log_constant(self, y: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return poisson((eta + log_unit_gamma(extras[0].expand_as(eta))).exp())

    def log_any(self, eta: Tensor, *extras: Tensor) -> Tensor:
        (shape,) = extras
        log_odds = eta - shape.log()
        inside = torch.where(log_odds < -37, -37.0, log_odds)  # below which log1p changes nothing
        log_log1p = torch.where(log_odds < -37, log_odds, (-logsigmoid(-inside)).log())
        return log_gumbel_cdf(shape.log() + log_log1p)

    def simulate_any(self, eta: Tensor, *extras: Tensor) -> Tensor:
        """The time of a first event, the rate given that, and the events in the time left."""
        shape, mean = extras[0].expand_as(eta), eta.exp()
        used = -(-torch.rand_like(eta) * self.log_any(eta, shape).exp()).log1p()
        spent = shape * (used / shape).expm1()
        factor = log_unit_gamma(shape + 1).exp() * (shape + 1) / (shape + spent)
        return 1 + poisson(factor * (mean - spent).clamp_min(0))

    def recurrence(self, eta: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (shape,), odds = extras, eta.exp() / extras[0]
        chance = odds / (1 + odds)
        return -shape * odds.log1p(), shape * chance, chance
