"""What leave-one-out knows of the built-in regressions: their weights, and their kernel."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Theta
from torchsmc.data.batch import Batch
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.row_moments import Moments, row_moments
from torchsmc.models import BayesianLasso, MultilevelRegression
from torchsmc.models.glm.base import GeneralizedLinearModel, _Formula


def regression_in(model: Model) -> GeneralizedLinearModel | None:
    """The regression whose rows are the model's own."""
    if isinstance(model, MultilevelRegression):
        return model.regression
    if isinstance(model, BayesianLasso):
        return model._likelihood
    return model if isinstance(model, GeneralizedLinearModel) else None


def without_frequencies(model: Model, batch: Batch) -> tuple[Batch, Tensor | None]:
    """One copy of each row, and how many it stood for."""
    if regression_in(model) is None or not isinstance(batch, Mapping) or "weights" not in batch:
        return batch, None
    weights = batch["weights"]
    return {**batch, "weights": torch.ones_like(weights)}, weights.reshape(-1).double()


def has_kernel(model: Model) -> bool:
    abilities = abilities_of(model)
    is_possible = regression_in(model) is not None and compiled_for(abilities.anchor)
    return is_possible and abilities.fused_likelihood is not None


def fused_moments(
    model: Model, theta: Theta, weights: Tensor, batch: Batch
) -> tuple[Moments, Tensor | float]:
    """The moments of each row's `log_prob` less a constant, and that constant."""
    regression = regression_in(model)
    assert regression is not None
    (x, y, _, offset), family = regression._rows(batch), regression.family
    formula, columns = _Formula.of(family, y, None, offset, False)
    parameters = regression._coefficients(theta), regression._extras(theta).T
    moments = row_moments(formula, *parameters, x, columns, weights, family.window)
    return moments, family.log_constant(y.double())
