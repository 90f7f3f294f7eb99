"""What results know of the built-in regressions: their family, weights and kernel."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.by_form import HasForm
from torchsmc.core.model import Model, Theta
from torchsmc.data.batch import Batch
from torchsmc.families.base import Family
from torchsmc.families.parameters import LOG
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.row_moments import Moments
from torchsmc.models import BayesianLasso, MultilevelRegression
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.lasso.model import regression_of


def regression_in(model: Model) -> GeneralizedLinearModel | None:
    """The regression whose rows are the model's own."""
    if isinstance(model, MultilevelRegression):
        return model.regression
    if isinstance(model, BayesianLasso):
        return regression_of(model)
    return model if isinstance(model, GeneralizedLinearModel) else None


def family_of(model: Model) -> Family | None:
    regression = regression_in(model)
    return None if regression is None else regression.family


def spread_parameter(family: Family) -> str | None:
    """The name of the one that sets how far outcomes lie from their mean, such as "sigma"."""
    return next((own.name for own in family.parameters[1:] if own.link is LOG), None)


def without_frequencies(model: Model, batch: Batch) -> tuple[Batch, Tensor | None]:
    """One copy of each row, and how many it stood for."""
    if regression_in(model) is None or not isinstance(batch, Mapping) or "weights" not in batch:
        return batch, None
    weights = batch["weights"]
    return {**batch, "weights": torch.ones_like(weights)}, weights.reshape(-1).double()


def has_kernel(model: Model) -> bool:
    abilities = abilities_of(model)
    is_possible = regression_in(model) is not None and compiled_for(abilities.anchor)
    return is_possible and abilities.by_coefficients is not None


def fused_moments(
    model: Model, theta: Theta, weights: Tensor, batch: Batch
) -> tuple[Moments, Tensor]:
    """The moments of each row's `log_prob` less a constant, and that constant."""
    owner = model if isinstance(model, HasForm) else regression_in(model)
    assert owner is not None
    rows = replace(owner.form_rows(batch, None), weights=None)
    return rows.moments(owner.coefficients(theta), weights), rows.own
