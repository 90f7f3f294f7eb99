"""Group effects in any of a family's predictors, and beside smooths. The filter fits these."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import product

import torch
from torch import Tensor

from torchsmc.core.by_form import HasForm
from torchsmc.core.model import Settings, Theta
from torchsmc.core.protocols import FrequencyWeights, QuantileFinder
from torchsmc.core.shrinkage import Shrinkage
from torchsmc.data.batch import Batch
from torchsmc.forms.sums import FormRows
from torchsmc.models.glm import outcomes, predictors
from torchsmc.models.glm.base import GeneralizedLinearModel, widths_of
from torchsmc.models.glm.form import Effects, form_rows
from torchsmc.models.glm.shrunk import Shrinking
from torchsmc.models.multilevel.groups import GroupEffects, count_effects
from torchsmc.models.multilevel.model import MultilevelRegression
from torchsmc.models.multilevel.population import population_mean
from torchsmc.models.multilevel.rows import NEW_LEVEL, as_columns, slope_columns, without_groups
from torchsmc.numerics.quadrature import normal_rule

# Of the rules that average over new levels in several predictors. A probability is then good to
# about 0.002, up to an sd of 2.
_NUM_NODES, _NUM_POINTS = 16, 512


class GeneralMultilevel(Shrinking, HasForm, FrequencyWeights, MultilevelRegression):
    """`fed` has the number of the predictor that each of the `groups` adds to."""

    def __init__(
        self,
        regression: GeneralizedLinearModel,
        groups: Mapping[str, GroupEffects],
        fed: Sequence[int],
    ) -> None:
        MultilevelRegression.__init__(self, regression, groups)
        self._fed, self._family = list(fed), regression.family
        own = []
        for name, group in groups.items():
            entries, cor = range(count_effects(group)), f"{name}_cor"
            shrinkage = Shrinkage(name, entries, {f"{name}_sd": entries})
            own.append(shrinkage._replace(correlations=cor) if cor in self.priors else shrinkage)
        others = regression.shrinkages if isinstance(regression, Shrinking) else ()
        self.shrink([*others, *own], regression.family)

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        family, columns = self._family, as_columns(batch)
        _, y, weights, _ = predictors.rows_of(family, without_groups(columns))
        etas = self._etas(theta, columns)
        eta, extras = self._arguments(etas, predictors.row_constants(family, theta, y))
        y = y.to(eta.dtype)
        values = family.log_density(eta.movedim(0, -2), y, *extras) + family.log_constant(y)
        return values if weights is None else values * weights

    def family_arguments(self, theta: Theta, x: Batch) -> tuple[Tensor, list[Tensor]]:
        columns = self._features(theta, x)
        etas = self._etas(theta, columns)
        if (columns["groups"] == NEW_LEVEL).any():
            for k, variance in self._summed(self._variances(theta, columns)).items():
                etas[k] = etas[k] + variance.sqrt() * torch.randn_like(variance)
        return self._arguments(etas, list(self._extras(theta)))

    def quantile_finder(
        self, theta: Theta, levels: list[float], of: str, count: int
    ) -> QuantileFinder:
        def predictor(x: Batch) -> outcomes.LinearPredictor:
            if self._family.has_many_predictors:
                return outcomes.LinearPredictor(self.family_arguments(theta, x)[0])
            return self._predictor(theta, x)

        def extras(x: Batch) -> list[Tensor]:
            return self.family_arguments(theta, x)[1]

        constants = self._extras(theta)[..., 0]
        return outcomes.quantile_finder(
            self._family, constants, predictor, levels, of, count, extras
        )

    def with_weights(self, batch: Batch, weights: Tensor) -> Batch:
        columns = as_columns(batch)
        return self._prepare({**columns, "weights": weights * columns.get("weights", 1)})

    def coefficients(self, theta: Theta) -> Tensor:
        effects = (theta[name].flatten(1).double() for name in self.groups)
        return torch.cat([self.regression.coefficients(theta), *effects], 1)

    def form_rows(self, batch: Batch, weights: Tensor | None) -> FormRows:
        columns = self._prepare(batch)
        groups = [
            (
                Effects(fed, group.num_levels, group.intercept, len(group.slopes)),
                levels.contiguous(),
                slope_columns(group, columns)[:, list(group.slopes)],
            )
            for fed, group, levels in zip(
                self._fed, self.groups.values(), columns["groups"].T, strict=True
            )
        ]
        rows = predictors.rows_of(self._family, without_groups(columns))
        return form_rows(self._family, rows, widths_of(self.regression), groups).part(None, weights)

    def open_ended(self) -> list[str]:
        return self.regression.open_ended()

    def _check_regression(self, regression: GeneralizedLinearModel) -> None:
        """Any will do."""

    def _settings(self) -> Settings:
        return {**super()._settings(), "family": self._family.name, "fed": self._fed}

    def _etas(self, theta: Theta, columns: Mapping[str, Tensor]) -> list[Tensor]:
        """In which a new level's effects are zero."""
        etas = predictors.all_etas(self._family, theta, columns["x"], columns.get("offset"))
        for k, effects in self._summed(self._effects(theta, columns)).items():
            etas[k] = etas[k] + effects
        return etas

    def _eta(self, theta: Theta, columns: Mapping[str, Tensor]) -> Tensor:
        return self._etas(theta, columns)[0]

    def _variance_of_new_levels(self, theta: Theta, columns: Mapping[str, Tensor]) -> Tensor:
        variances = self._summed(self._variances(theta, columns))
        return variances.get(0, torch.zeros_like(variances[self._fed[0]]))

    def _typical_means(self, theta: Theta, columns: Mapping[str, Tensor]) -> Tensor:
        eta, extras = self._arguments(self._etas(theta, columns), list(self._extras(theta)))
        return self._family.mean(eta, *extras)

    def _population_means(
        self, theta: Theta, columns: Mapping[str, Tensor], dtype: torch.dtype | None = None
    ) -> Tensor:
        family, constants = self._family, list(self._extras(theta).to(dtype))
        etas = [each.to(dtype) for each in self._etas(theta, columns)]
        variances = self._summed(each.to(dtype) for each in self._variances(theta, columns))
        first = None if family.has_many_predictors else variances.pop(0, None)

        def mean_at(point: Sequence[float]) -> Tensor:
            moved = list(etas)
            for (k, variance), score in zip(variances.items(), point, strict=True):
                moved[k] = etas[k] + score * variance.sqrt()
            eta, extras = self._arguments(moved, constants)
            if first is None:
                return family.mean(eta, *extras)
            return population_mean(family, eta, first, extras)

        parts = (weight * mean_at(point) for point, weight in _rule(len(variances)))
        return sum(parts, next(parts))

    def _summed(self, of_groups: Iterable[Tensor]) -> dict[int, Tensor]:
        """By predictor."""
        totals: dict[int, Tensor] = {}
        for k, each in zip(self._fed, of_groups, strict=True):
            totals[k] = totals[k] + each if k in totals else each
        return totals

    def _arguments(
        self, etas: list[Tensor], constants: list[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        if self._family.has_many_predictors:
            return torch.stack(etas, 1), []
        return self._family.arguments(etas, constants)


@cache
def _rule(size: int) -> list[tuple[Sequence[float], float]]:
    """Points and weights for a standard normal vector."""
    if size <= 2:
        pairs = product(normal_rule(_NUM_NODES), repeat=size)
        return [([node for node, _ in own], math.prod(w for _, w in own)) for own in pairs]
    shares = torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(_NUM_POINTS)
    return [(point, 1 / _NUM_POINTS) for point in torch.special.ndtri(shares).tolist()]
