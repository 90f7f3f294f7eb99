"""Times that may be censored on the right."""

import torch
from torch import Tensor

from torchsmc.families.base import Censorable, Continuous
from torchsmc.families.parameters import DEFAULT_SHAPE_PRIOR, EVENTS, LOG, Parameter, Rule
from torchsmc.kernels.special import log_gumbel_cdf


class Weibull(Continuous, Censorable):
    parameters = (Parameter("scale", LOG), Parameter("shape", LOG, DEFAULT_SHAPE_PRIOR))
    target = "survival"
    rules = (Rule(lambda time: time <= 0, "is not a time above zero"), EVENTS)
    model = "WeibullRegression"
    is_log_concave = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (shape,), (time, event) = extras, y
        log_hazard = shape * (time.log() - eta)  # the cumulative one
        return event * (log_hazard + shape.log()) - log_hazard.exp()

    def log_tails(self, eta: Tensor, y: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor]:
        log_hazard = extras[0] * (y.log() - eta)
        return log_gumbel_cdf(log_hazard), -log_hazard.exp()

    def log_constant(self, y: Tensor) -> Tensor:
        return -y[1] * y[0].log()

    def precision(self, *extras: Tensor) -> Tensor:
        return extras[0].square()

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return (eta + torch.lgamma(1 + 1 / extras[0])).exp()

    def noise(self, *extras: Tensor) -> Tensor:
        return (-torch.rand_like(extras[0]).log()).log() / extras[0]
