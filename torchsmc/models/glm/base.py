"""A regression as a model: a family, whose parameters follow linear predictors of the rows."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.abilities import abilities_of
from torchsmc.core.by_form import HasForm
from torchsmc.core.model import Model, Theta
from torchsmc.core.priors import is_normal
from torchsmc.core.protocols import (
    FrequencyWeights,
    PredictiveQuantiles,
    QuantileFinder,
)
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch
from torchsmc.families.base import Classes, Family
from torchsmc.forms.sums import FormRows
from torchsmc.models.glm import outcomes, predictors
from torchsmc.models.glm.form import form_rows
from torchsmc.models.glm.predictors import coefficient_names, rows_of
from torchsmc.models.glm.priors import has_one_mode
from torchsmc.models.glm.rows import as_dict, check_features, check_form


class GeneralizedLinearModel(
    HasForm,
    FrequencyWeights,
    PredictiveQuantiles,
    Model,
):
    """`priors` are the coefficients' and then the constants'. A subclass may name its `family`."""

    family: Family

    def __init__(
        self, num_features: int, priors: Mapping[str, Distribution], family: Family | None = None
    ) -> None:
        super().__init__(priors)
        self.num_features = num_features
        if family is not None:
            self.family = family
        if isinstance(family, Classes):
            self.num_classes = self.tile_cost = family.num_classes

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        rows = rows_of(self.family, batch)
        eta = predictors.eta(theta, rows.x, rows.offset)
        return predictors.log_prob_at(self.family, eta, theta, rows)

    def predict(self, theta: Theta, x: Batch) -> Tensor:
        """The mean of y. `x` may be a dict of "x" and "offset"."""
        return self.family.mean(self._predictor(theta, x).eta, *self._extras_of(theta, x))

    def simulate(self, theta: Theta, x: Batch) -> Tensor:
        """A new y for each row, in float64. `x` is as for `predict`."""
        return outcomes.draw(
            self.family, self._predictor(theta, x).eta, self._extras_of(theta, x), x
        )

    def family_arguments(self, theta: Theta, x: Batch) -> tuple[Tensor, list[Tensor]]:
        """η, and the family's other parameters, which broadcast to `[particles, rows]`."""
        return self._predictor(theta, x).eta, self._extras_of(theta, x)

    def quantile_finder(
        self, theta: Theta, levels: list[float], of: str, count: int
    ) -> QuantileFinder:
        constants = predictors.constants(self.family, theta)
        predictor, extras = partial(self._predictor, theta), partial(self._extras_of, theta)
        return outcomes.quantile_finder(
            self.family, constants, predictor, levels, of, count, extras
        )

    def check(self, batch: Batch) -> None:
        width = self.family.response_columns
        check_form(batch, type(self).__name__, self.num_features, width)
        y = as_dict(batch)["y"]
        self.family.check(y.reshape(-1) if width == 1 else y)

    def with_weights(self, batch: Batch, weights: Tensor) -> Batch:
        columns = as_dict(batch)
        return self._prepare({**columns, "weights": weights * columns.get("weights", 1)})

    def coefficients(self, theta: Theta) -> Tensor:
        return predictors.all_coefficients(self.family, theta)

    def form_rows(self, batch: Batch, weights: Tensor | None) -> FormRows:
        rows = form_rows(self.family, rows_of(self.family, self._prepare(batch)), widths_of(self))
        return rows.part(None, weights)

    def concave_block(self) -> int | None:
        family, names = self.family, self._linear_names()
        is_plain = list(self.priors) == [*names, *family.extra_names]
        is_plain &= not abilities_of(self).defined.log_prior
        is_plain &= all(is_normal(self.priors[name]) for name in names)
        is_plain &= all(has_one_mode(self.priors[name]) for name in family.extra_names)
        if is_plain and family.is_log_concave and not family.predicted:
            return Space(self).blocks[names[-1]].columns.stop
        return None

    def plateaus(self) -> dict[str, int]:
        return {own.name: own.plateau for own in self.family.constants if own.plateau}

    def open_ended(self) -> list[str]:
        family = self.family
        later = (
            own.name for own in family.parameters if own.plateau and own.name in family.predicted
        )
        return [name for own in later for name in coefficient_names(own) if name in self.priors]

    def _prepare(self, batch: Batch) -> Batch:
        dtype, columns = self._working_dtype(batch), as_dict(batch)
        flat = set(columns) - ({"x"} if self.family.response_columns == 1 else {"x", "y"})
        cast = {k: (v.reshape(-1) if k in flat else v).to(dtype) for k, v in columns.items()}
        return cast if len(cast) > 2 or isinstance(batch, Mapping) else (cast["x"], cast["y"])

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        if self.family.dtype is None or (isinstance(batch, Mapping) and "weights" in batch):
            own = super()._working_dtype(batch)  # large weights magnify rounding
        else:
            own = self.dtype
        return torch.promote_types(own, self.family.dtype or torch.float32)

    def _linear_names(self) -> list[str]:
        pairs = map(coefficient_names, ("", *self.family.predicted))
        return [name for pair in pairs for name in pair if name in self.priors]

    def _predictor(self, theta: Theta, x: Batch) -> outcomes.LinearPredictor:
        x, offset = (x.get("x"), x.get("offset")) if isinstance(x, Mapping) else (x, None)
        check_features(x, self.num_features)
        return outcomes.LinearPredictor(predictors.eta(theta, x, offset))

    def _extras_of(self, theta: Theta, x: Batch) -> list[Tensor]:
        return predictors.extras(self.family, theta, x["x"] if isinstance(x, Mapping) else x)


def widths_of(model: GeneralizedLinearModel) -> tuple[int, ...]:
    """The columns of x that belong to each parameter with terms."""
    later = (model.priors.get(coefficient_names(name)[0]) for name in model.family.predicted)
    sizes = [(each.batch_shape + each.event_shape).numel() if each else 0 for each in later]
    return model.num_features - sum(sizes), *sizes
