"""Positive outcomes with mean μ and variance μ² / shape."""

from torch import Tensor

from torchsmc.families.base import Continuous, log_unit_gamma
from torchsmc.families.parameters import ABOVE_ZERO, DEFAULT_SHAPE_PRIOR, LOG, Parameter
from torchsmc.kernels.special import positive_lgamma


class Gamma(Continuous):
    parameters = (Parameter("mu", LOG), Parameter("shape", LOG, DEFAULT_SHAPE_PRIOR))
    rules = (ABOVE_ZERO,)
    model = "GammaRegression"
    is_log_concave = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (shape,), residual = extras, y.log() - eta
        return shape * (residual - residual.exp()) + (shape * shape.log() - positive_lgamma(shape))

    def log_constant(self, y: Tensor) -> Tensor:
        return -y.log()

    def precision(self, *extras: Tensor) -> Tensor:
        return extras[0]

    def noise(self, *extras: Tensor) -> Tensor:
        return log_unit_gamma(extras[0])
