"""Times that may be censored on the right."""

import torch
from torch import Tensor

from torchsmc.families.base import Continuous
from torchsmc.families.parameters import DEFAULT_SHAPE_PRIOR, LOG, Parameter, Rule


class Weibull(Continuous):
    parameters = (Parameter("scale", LOG), Parameter("shape", LOG, DEFAULT_SHAPE_PRIOR))
    target = "survival"
    rules = (
        Rule(lambda time: time <= 0, "is not a time above zero"),
        Rule(
            lambda event: (event != 0) & (event != 1),
            "is not 1 for an event or 0 for censoring",
            "Write it as in Surv(time, status == 2)",
            column=1,
        ),
    )
    model = "WeibullRegression"
    is_log_concave = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (shape,), (time, event) = extras, y
        log_hazard = shape * (time.log() - eta)  # the cumulative one
        return event * (log_hazard + shape.log()) - log_hazard.exp()

    def log_constant(self, y: Tensor) -> Tensor:
        return -y[1] * y[0].log()

    def precision(self, *extras: Tensor) -> Tensor:
        return extras[0].square()

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return (eta + torch.lgamma(1 + 1 / extras[0])).exp()

    def noise(self, *extras: Tensor) -> Tensor:
        return (-torch.rand_like(extras[0]).log()).log() / extras[0]
