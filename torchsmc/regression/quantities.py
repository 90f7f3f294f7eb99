"""What `of` can name for a row: its outcome, its mean, or a parameter of the family."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchsmc.core.arguments import one_of
from torchsmc.core.model import Model, Theta
from torchsmc.data.batch import Batch
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.regression.design import Design
from torchsmc.regression.terms.constants import Cutpoints
from torchsmc.results.predictive import RowMethod


@dataclass(frozen=True)
class Quantity:
    design: Design
    name: str

    def __post_init__(self) -> None:
        one_of("of", self.name, "outcome", "mean", *self._parameters)

    @property
    def labels(self) -> list[str]:
        """Of its last axis, if a row has several numbers."""
        design = self.design
        if self.name == "cutpoints":
            return next(term.names for term in design.terms if isinstance(term, Cutpoints))
        if self.name in self._parameters[:1] and design.likelihood.has_many_predictors:
            return design.classes[1:]
        return design.classes if self.name == "mean" else []

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.labels),) if self.labels else ()

    def in_user_units(self, values: Tensor) -> Tensor:
        (centre, scale), parameters = self.design.target_units, self.design.likelihood.parameters
        if self.name in ("outcome", "mean", parameters[0].name):
            return centre + scale * values.double()
        has_units = parameters[self._parameters.index(self.name)].has_units
        return values.double() * (scale if has_units else 1.0)

    def asked_of(self, model: Model) -> str | RowMethod:
        """As `results.predictive` takes it."""
        if self.name in ("outcome", "mean"):
            return self.name
        return partial(self._parameter, cast(GeneralizedLinearModel, model))

    @property
    def _parameters(self) -> list[str]:
        return [parameter.name for parameter in self.design.likelihood.parameters]

    def _parameter(self, model: GeneralizedLinearModel, theta: Theta, x: Batch) -> Tensor:
        (eta, extras), family = model.family_arguments(theta, x), self.design.likelihood
        place = self._parameters.index(self.name)
        if family.target == "ranks":  # the model's cutpoints have taken in the columns' centres
            centres = self.design.coefficients[0].in_user_units(theta)[:, :1]
            cutpoints = (theta["cutpoints"] - centres)[:, None].expand(-1, eta.shape[1], -1)
            return cutpoints if place else eta - centres
        if not place:
            return family.link.to_parameter(eta).movedim(-1, 1)
        return torch.broadcast_to(extras[place - 1], eta.shape)
