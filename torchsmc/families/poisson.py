"""Counts whose variance is their mean."""

import torch
from torch import Tensor

from torchsmc.families.base import Truncatable, poisson
from torchsmc.families.parameters import LOG, Parameter
from torchsmc.kernels.special import log_gumbel_cdf


class Poisson(Truncatable):
    parameters = (Parameter("mu", LOG),)
    model = "PoissonRegression"
    wider = heavier = "negative-binomial"
    is_log_concave = True

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return eta * y - eta.exp()

    def log_constant(self, y: Tensor) -> Tensor:
        return -torch.lgamma(y + 1)

    def simulate(self, eta: Tensor, *_: Tensor) -> Tensor:
        return poisson(eta.exp())

    def log_any(self, eta: Tensor, *_: Tensor) -> Tensor:
        return log_gumbel_cdf(eta)

    def simulate_any(self, eta: Tensor, *_: Tensor) -> Tensor:
        """A first event, and those in the time that it leaves."""
        used = -(-torch.rand_like(eta) * self.log_any(eta).exp()).log1p()
        return 1 + poisson((eta.exp() - used).clamp_min(0))

    def recurrence(self, eta: Tensor, *_: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rate = eta.exp()
        return -rate, rate, rate.new_zeros(())
