"""Weibull regression of times that may be censored on the right."""

import torch
from torch import Tensor

from torchsmc.data.batch import refuse
from torchsmc.families.base import Continuous
from torchsmc.models.glm.base import ShapedRegression


class Weibull(Continuous):
    extra_names = ("shape",)
    has_log_link = True
    response_columns = 2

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

    def check(self, y: Tensor) -> None:
        time, event = y.T
        refuse(time <= 0, time, "is not a time above zero")
        refuse((event != 0) & (event != 1), event, "is not 1 for an event or 0 for censoring")


class WeibullRegression(ShapedRegression):
    """P(T > t) = exp(-(t / scale)^shape), with log(scale) = x·beta + intercept.

    y is `[rows, 2]`: the time, and 1 for an event or 0 if the row was censored then. The
    coefficients are those of R's `survreg`, whose scale is 1 / shape. `predict` is the mean time,
    and `simulate` gives times of events, with no censoring.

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
        >>> time = (-uniform.log()).sqrt() * x[:, 0].exp()
        >>> y = torch.stack([time.clamp_max(3), time < 3], 1)
        >>> model = torchsmc.models.WeibullRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> [round(float(posterior.mean[name])) for name in ("beta", "shape")]
        [1, 2]
    """

    family = Weibull()
