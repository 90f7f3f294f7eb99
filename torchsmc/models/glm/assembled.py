"""Regressions that a formula puts together, of any family and with any terms."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.model import Theta
from torchsmc.families.base import Family
from torchsmc.models.glm.base import GeneralizedLinearModel


class Shrinkage(NamedTuple):
    """These entries of a vector of coefficients are their declared prior's draws times a scale."""

    scale: str
    coefficients: str
    entries: slice


def assemble(
    family: Family,
    num_features: int,
    priors: Mapping[str, Distribution],
    shrinkages: Sequence[Shrinkage] = (),
) -> GeneralizedLinearModel:
    """Where a public class states the same model, it is of that class, as saved fits expect."""
    if shrinkages:
        return ShrunkRegression(num_features, priors, family, shrinkages)
    if family.predicted or family.model is None:
        return Regression(num_features, priors, family)
    model = object.__new__(getattr(import_module("torchsmc.models"), family.model))
    GeneralizedLinearModel.__init__(model, num_features, priors, family)
    return model


class Regression(GeneralizedLinearModel):
    def _settings(self) -> dict[str, object]:
        return {"family": self.family.name}


class ShrunkRegression(Regression):
    """Blocks of coefficients have scales, which are parameters."""

    def __init__(
        self,
        num_features: int,
        priors: Mapping[str, Distribution],
        family: Family,
        shrinkages: Sequence[Shrinkage],
    ) -> None:
        super().__init__(num_features, priors, family)
        self._shrinkages = tuple(shrinkages)
        self._hyperparameters = tuple(each.scale for each in shrinkages)

    def log_prior(self, theta: Theta) -> Tensor:
        theta = {name: value.double() for name, value in theta.items()}
        total = super().log_prior(self._scaled(theta, -1))
        for scale, _, entries in self._shrinkages:
            total = total - (entries.stop - entries.start) * theta[scale].log()
        return total

    def sample_prior(self, num_particles: int) -> Theta:
        return self._scaled(super().sample_prior(num_particles), 1)

    def _scaled(self, theta: Theta, power: int) -> Theta:
        theta = dict(theta)
        for scale, name, entries in self._shrinkages:
            factors = theta[name].new_ones(theta[name].shape)
            factors[..., entries] = theta[scale].reshape(-1, *[1] * (factors.ndim - 1)) ** power
            theta[name] = theta[name] * factors
        return theta
