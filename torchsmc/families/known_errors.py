"""Estimates whose standard errors are known, as in a meta-analysis. They are y's second column."""

from typing import ClassVar

import torch
from torch import Tensor

from torchsmc.families.base import Family
from torchsmc.families.linear import Gaussian, log_normal
from torchsmc.families.parameters import Parameter, Rule


class KnownErrors(Family):
    parameters: ClassVar[tuple[Parameter, ...]] = Gaussian.parameters[:1]
    target = "measured"
    rules = (Rule(lambda error: error <= 0, "is not a standard error above zero", column=1),)
    is_log_concave = True

    @classmethod
    def around(cls, inner: type[Family]) -> type[Family]:
        return cls

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return log_normal(eta, y[0], self._sd(*extras, y[1]))

    def precision(self, *extras: Tensor) -> float:
        return 1.0

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return eta + self._sd(*extras) * torch.randn_like(eta)

    def _sd(self, *parts: Tensor) -> Tensor:
        return parts[0]


class KnownAndOtherErrors(KnownErrors):
    """Each row also has noise of sd `sigma`."""

    parameters = Gaussian.parameters

    def _sd(self, *parts: Tensor) -> Tensor:
        sigma, error = parts
        return (sigma.square() + error.square()).sqrt()
