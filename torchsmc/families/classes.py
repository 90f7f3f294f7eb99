"""Outcomes that are one of several classes, with an order or without."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmc.families.base import Classes
from torchsmc.families.parameters import IDENTITY, Parameter
from torchsmc.kernels.jets import Derivatives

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

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        return self._parts(eta, y)[0]

    def derivatives(
        self, etas: Sequence[Tensor], y: Tensor, constants: Sequence[Tensor], order: int
    ) -> Derivatives:
        """To the first order. `models.glm.quadratics` has the second, in closed form."""
        value, flags, odds, total = self._parts(etas, y)
        inverse, pairs = 1 / total, enumerate(zip(flags, odds, strict=True) if order else ())
        return {(): value} | {(k,): flag - each * inverse for k, (flag, each) in pairs}

    def arguments(
        self, etas: Sequence[Tensor], constants: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        return cast(Tensor, etas), []

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return torch.nn.functional.pad(eta, (0, 0, 1, 0)).softmax(1).mT

    def _parts(
        self, eta: Tensor | Sequence[Tensor], y: Tensor
    ) -> tuple[Tensor, list[Tensor], list[Tensor], Tensor]:
        """The log density, whether y is each class but the first, their odds, and all odds' sum."""
        top = reduce(lambda left, right: left.maximum(right), eta).clamp_min(0)
        odds = [(each - top).exp() for each in eta]
        total = reduce(add, odds, (-top).exp())
        flags = [(1 - (y - level).abs()).clamp_min(0) for level in range(1, self.num_classes)]
        chosen = reduce(add, (flag * each for flag, each in zip(flags, eta, strict=True)))
        return chosen - top - total.log(), flags, odds, total
