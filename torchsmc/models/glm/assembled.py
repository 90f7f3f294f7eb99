"""Regressions that a formula puts together, of any family and with any terms."""

from collections.abc import Mapping, Sequence
from importlib import import_module

from torch.distributions import Distribution

from torchsmc.core.shrinkage import Shrinkage
from torchsmc.families.base import Family
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.linear import LinearRegression
from torchsmc.models.glm.shrunk import Shrinking


def assemble(
    family: Family,
    num_features: int,
    priors: Mapping[str, Distribution],
    shrinkages: Sequence[Shrinkage] = (),
) -> GeneralizedLinearModel:
    """Where a public class states the same model, it is of that class, as saved fits expect."""
    if shrinkages:
        is_linear = family == LinearRegression.family
        shrunk = object.__new__(ShrunkLinearRegression if is_linear else ShrunkRegression)
        GeneralizedLinearModel.__init__(shrunk, num_features, priors, family)
        shrunk.shrink(shrinkages, family)
        return shrunk
    if family.predicted or family.model is None:
        return Regression(num_features, priors, family)
    model = object.__new__(getattr(import_module("torchsmc.models"), family.model))
    GeneralizedLinearModel.__init__(model, num_features, priors, family)
    return model


class Regression(GeneralizedLinearModel):
    def _settings(self) -> dict[str, object]:
        return {"family": self.family.name}


class ShrunkRegression(Shrinking, Regression):
    pass


class ShrunkLinearRegression(ShrunkRegression, LinearRegression):
    """Its rows have sufficient statistics."""
