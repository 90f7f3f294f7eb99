"""Outcomes that are one of several classes, with an order or without."""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.families.base import Classes
from torchsmc.families.parameters import IDENTITY, Parameter

# Stands for the infinite cutpoints at both ends, whose derivatives would be NaN.
_FAR = 1e30


class Ordinal(Classes):
    parameters = (Parameter("log_odds", IDENTITY), Parameter("cutpoints", None))
    target = "ranks"
    model = "OrdinalRegression"
    is_log_concave = True
    window = 2

    def extras(self, values: Tensor) -> Tensor:
        end = torch.full_like(values[:1], _FAR)
        return torch.cat([-end, values, end])

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        lower, upper = extras  # a product, as the difference of two sigmoids would cancel
        return logsigmoid(upper - eta) + logsigmoid(eta - lower) + (-(lower - upper).expm1()).log()

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        cuts, eta = torch.stack(extras, -1), eta[..., None]
        return self.log_density(eta, eta, cuts[..., :-1], cuts[..., 1:]).exp()


class Multinomial(Classes):
    parameters = (Parameter("log_odds", IDENTITY),)
    target = "classes"
    model = "MultinomialRegression"
    is_log_concave = True
    dtype = None

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        """η has the classes on its first axis."""
        logs = torch.cat([torch.zeros_like(eta[:1]), eta]).log_softmax(0)
        return logs.gather(0, y.long().expand_as(logs[:1]))[0]

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return torch.nn.functional.pad(eta, (0, 0, 1, 0)).softmax(1).mT
