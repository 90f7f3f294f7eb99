"""A regression with effects for crossed or nested groups."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model, Settings, Theta
from torchsmc.core.protocols import PredictiveQuantiles, QuantileFinder, SelfTuningChains
from torchsmc.data.batch import Batch, take
from torchsmc.errors import ArgumentError, ArgumentTypeError, Reported, UnsupportedError
from torchsmc.families.parameters import LOG
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.models.glm import outcomes, predictors
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.rows import check_features
from torchsmc.models.multilevel.groups import (
    GroupEffects,
    count_effects,
    covariance_factor,
    covariance_priors,
    group_columns,
)
from torchsmc.models.multilevel.limits import check_buildable
from torchsmc.models.multilevel.population import TrimmedMeans, population_mean
from torchsmc.models.multilevel.rows import (
    NEW_LEVEL,
    as_columns,
    check_groups,
    slope_columns,
    without_groups,
)


class MultilevelRegression(SelfTuningChains, PredictiveQuantiles, Model):
    """A regression whose linear predictor also has an effect for each level of some groupings.

    Batches are `(x, groups, y)`, where `groups` is `[rows, groupings]` and holds each row's levels.
    A dict of "x", "groups" and "y" may also have "weights", an "offset", and a "z" for a
    `GroupEffects` whose slopes are from it. `predict` and `simulate` take the same without y, and
    there a level of -1 is a new one. Fit it with `GibbsSampler`.

    Under a log link, a few draws with a large sd can decide a new level's mean. A posterior's
    `predict` then leaves them out, and warns.

    A grouping "shop" adds the parameters `shop_sd`, any `shop_cor`, which are the correlations
    below the diagonal, row by row, and `shop`, which is `[levels, effects]`.

    Args:
        regression: A built-in regression with one linear predictor. It gives the family, and
            the priors of the coefficients.
        groups: By name, a number of levels whose intercept varies, or a `GroupEffects`.

    Example:
        >>> import torch, torchsmc
        >>> from torchsmc.models import LinearRegression, MultilevelRegression
        >>> noise = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0))
        >>> x, shop = noise[:, :1], torch.arange(2000) % 100
        >>> y = 2 * x[:, 0] + torch.linspace(-5, 5, 100)[shop] + noise[:, 1]
        >>> model = MultilevelRegression(LinearRegression(1), {"shop": 100})
        >>> posterior = torchsmc.GibbsSampler(model, seed=0, progress=False).fit((x, shop, y))
        >>> round(posterior.mean["shop_sd"].item()), posterior.joint.mean["shop"].shape
        (3, torch.Size([100, 1]))
    """

    _takes_sparse = False

    def __init__(
        self, regression: GeneralizedLinearModel, groups: Mapping[str, int | GroupEffects]
    ) -> None:
        self._check_regression(regression)
        if not isinstance(groups, Mapping) or not groups:
            raise ArgumentTypeError(
                'groups gives each grouping\'s number of levels, as in {"shop": 500}',
                kind="no-groupings",
                parameter="groups",
            )
        own = {
            name: group if isinstance(group, GroupEffects) else GroupEffects(group)
            for name, group in groups.items()
        }
        check_buildable(own.values(), regression.device)
        parts = [regression.priors, *(covariance_priors(*item) for item in own.items())]
        parts.append({name: _effects_shape(group) for name, group in own.items()})
        priors = {name: prior for part in parts for name, prior in part.items()}
        if len(priors) < sum(map(len, parts)):
            cause = f"the groupings {list(own)} would give two parameters the same name"
            raise ArgumentError(cause, kind="same-name", parameter="groups")
        super().__init__(priors)
        self.regression, self.groups, self.tile_cost = regression, own, regression.tile_cost
        self._derived_priors = tuple(own)
        self._anchor = abilities_of(regression).anchor.clone()
        self._place_priors()

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        family, columns = self.regression.family, as_columns(batch)
        rows = predictors.rows_of(family, without_groups(columns))
        return predictors.log_prob_at(family, self._eta(theta, columns), theta, rows)

    def log_prior(self, theta: Theta) -> Tensor:
        terms = [p.log_prob(theta[k]) for k, p in self.priors.items() if k not in self.groups]
        for name, group in self.groups.items():
            factor = covariance_factor(theta, name)
            white = torch.linalg.solve_triangular(factor, theta[name].mT, upper=False)
            peak = -factor.diagonal(0, 1, 2).log() - LOG_SQRT_2PI
            terms.append(group.num_levels * peak - white.square().sum(2) / 2)
        return torch.cat([term.reshape(len(term), -1) for term in terms], 1).sum(1)

    def sample_prior(self, num_particles: int) -> Theta:
        theta = super().sample_prior(num_particles)
        return theta | {k: theta[k] @ covariance_factor(theta, k).mT for k in self.groups}

    def predict(self, theta: Theta, x: Batch) -> Tensor:
        """The mean of y. For a new level, it is the average over the population of levels."""
        columns = self._features(theta, x)
        means, new = self._typical_means(theta, columns).clone(), _new_rows(columns)
        if len(new):
            means[:, new] = self._population_means(theta, take(columns, new))
        return means

    def simulate(self, theta: Theta, x: Batch) -> Tensor:
        """A new y for each row. Each row of a new level draws effects of its own."""
        return outcomes.draw(self.regression.family, *self.family_arguments(theta, x), x)

    def family_arguments(self, theta: Theta, x: Batch) -> tuple[Tensor, list[Tensor]]:
        """η, with effects drawn for each row of a new level, and the family's other parameters."""
        return self._drawn_eta(theta, x), list(self._extras(theta))

    def quantile_finder(
        self, theta: Theta, levels: list[float], of: str, count: int
    ) -> QuantileFinder:
        family, extras = self.regression.family, self._extras(theta)[..., 0]
        predictor = partial(self._predictor, theta)
        return outcomes.quantile_finder(family, extras, predictor, levels, of, count)

    def check(self, batch: Batch) -> None:
        columns = as_columns(batch)
        self.regression.check(without_groups(columns))
        check_groups(columns, self.groups)

    @property
    def bulky_parameters(self) -> Sequence[str]:
        return list(self.groups)

    def default_run(self, num_rows: int) -> tuple[int, int]:
        """Eight chains fill a vector register. On few rows, more of them cost little."""
        sizes = ((group.num_levels, count_effects(group)) for group in self.groups.values())
        work = num_rows + sum(levels * (8 * size + size**3 // 8) for levels, size in sizes)
        num_chains = 32 if work < 2**14 else 16 if work < 2**16 else 8
        return num_chains, 20 if self.regression.family.is_gaussian else 30

    def _prepare(self, batch: Batch) -> Batch:
        columns = as_columns(batch)
        plain = abilities_of(self.regression).prepare(without_groups(columns))
        slopes = {"z": columns["z"].to(plain["x"].dtype)} if "z" in columns else {}
        return {**plain, "groups": columns["groups"].long(), **slopes}

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return abilities_of(self.regression).working_dtype(batch)

    def _settings(self) -> Settings:
        effects = [[group.intercept, *group.slopes] for group in self.groups.values()]
        return {"regression": type(self.regression).__name__, "effects": effects}

    def _simulate_mean(self, theta: Theta, x: Batch) -> Tensor:
        if not abilities_of(self).users.predict:
            eta, extras = self.family_arguments(theta, x)
            return self.regression.family.mean(eta, *extras)
        if (self._features(theta, x)["groups"] == NEW_LEVEL).any():
            raise UnsupportedError(
                f"{type(self).__name__} replaces predict, which averages over a new level's "
                "effects, so its mean has an interval only for known levels",
                kind="no-interval",
                parameter="of",
            )
        return self.predict(theta, x)

    def _averages(
        self, theta: Theta, weights: Tensor, tiles: Iterable[Batch]
    ) -> Iterator[Tensor] | None:
        has_log_link = self.regression.family.link is LOG
        return self._trimmed_averages(theta, weights, tiles) if has_log_link else None

    def _trimmed_averages(
        self, theta: Theta, weights: Tensor, tiles: Iterable[Batch]
    ) -> Iterator[Tensor]:
        for_new_levels = TrimmedMeans(weights)
        for tile in tiles:
            columns = self._features(theta, tile)
            typical, new = self._typical_means(theta, columns).double(), _new_rows(columns)
            means = weights @ typical
            if len(new):
                own = take(columns, new)
                whole = self._population_means(theta, own, torch.float64)
                variance = self._variance_of_new_levels(theta, own)
                means[new] = for_new_levels(whole, typical[:, new], variance)
            yield means
        for_new_levels.warn()

    def _check_regression(self, regression: GeneralizedLinearModel) -> None:
        check_regression(regression)

    def _typical_means(self, theta: Theta, columns: Mapping[str, Tensor]) -> Tensor:
        """With a new level's effects at zero."""
        return self.regression.family.mean(self._eta(theta, columns), *self._extras(theta))

    def _population_means(
        self, theta: Theta, columns: Mapping[str, Tensor], dtype: torch.dtype | None = None
    ) -> Tensor:
        parts = self._eta(theta, columns), self._variance_of_new_levels(theta, columns)
        eta, variance, extras = (each.to(dtype) for each in (*parts, self._extras(theta)))
        return population_mean(self.regression.family, eta, variance, extras)

    def _extras(self, theta: Theta) -> Tensor:
        """`[numbers, particles, 1]`."""
        return predictors.constants(self.regression.family, theta)[..., None]

    def _features(self, theta: Theta, x: Batch) -> dict[str, Tensor]:
        """Checked rows with no outcome. Levels are those that `theta` has effects for."""
        x = (
            {k: v for k, v in x.items() if k not in ("trials", "se")}
            if isinstance(x, Mapping)
            else x
        )
        columns = as_columns(x, with_outcome=False)
        check_features(columns["x"], self.regression.num_features)
        groups = {
            name: replace(group, num_levels=size) if size > group.num_levels else group
            for name, group in self.groups.items()
            for size in [theta[name].shape[1]]
        }
        check_groups(columns, groups, NEW_LEVEL)
        return columns

    def _predictor(self, theta: Theta, x: Batch) -> outcomes.LinearPredictor:
        columns = self._features(theta, x)
        has_new = (columns["groups"] == NEW_LEVEL).any()
        spread = self._variance_of_new_levels(theta, columns).sqrt() if has_new else None
        return outcomes.LinearPredictor(self._eta(theta, columns), spread)

    def _drawn_eta(self, theta: Theta, x: Batch) -> Tensor:
        eta, spread = self._predictor(theta, x)
        return eta if spread is None else eta + spread * torch.randn_like(spread)

    def _eta(self, theta: Theta, columns: Mapping[str, Tensor]) -> Tensor:
        """`[particles, rows]`, in which a new level's effects are zero."""
        eta = predictors.eta(theta, columns["x"], columns.get("offset"))
        return sum(self._effects(theta, columns), eta)

    def _variance_of_new_levels(self, theta: Theta, columns: Mapping[str, Tensor]) -> Tensor:
        """Of η."""
        return torch.stack(list(self._variances(theta, columns))).sum(0)

    def _effects(self, theta: Theta, columns: Mapping[str, Tensor]) -> Iterator[Tensor]:
        """What each grouping's known levels add to its predictor."""
        for (name, group), level in zip(self.groups.items(), columns["groups"].T, strict=True):
            z = group_columns(group, slope_columns(group, columns)) * (level != NEW_LEVEL)[:, None]
            yield (theta[name][:, level.long()] * z.to(theta["beta"].dtype)).sum(2)

    def _variances(self, theta: Theta, columns: Mapping[str, Tensor]) -> Iterator[Tensor]:
        """And what its new levels add to that predictor's variance."""
        for (name, group), level in zip(self.groups.items(), columns["groups"].T, strict=True):
            z = group_columns(group, slope_columns(group, columns)) * (level == NEW_LEVEL)[:, None]
            factor = covariance_factor(theta, name)
            yield (z.to(factor.dtype) @ factor).square().sum(2)


def predictor_of(model: MultilevelRegression, theta: Theta, x: Batch) -> outcomes.LinearPredictor:
    """η with the known levels' effects, and the sd that new levels add to it."""
    return model._predictor(theta, x)


def check_regression(regression: GeneralizedLinearModel) -> None:
    """Refuse what cannot take group effects."""
    name = type(regression).__name__

    def refuse(error: type[Reported], kind: str, cause: str) -> NoReturn:
        raise error(cause, kind=kind, parameter="regression")

    if not isinstance(regression, GeneralizedLinearModel):
        cause = f"expected a regression such as LogisticRegression(3), got a {name}"
        refuse(ArgumentTypeError, "not-a-regression", cause)
    abilities, family = abilities_of(regression), regression.family
    if abilities.has_users_likelihood or abilities.has_users_log_prior:
        cause = f"{name} replaces a built-in density, which group effects would ignore"
        refuse(ArgumentTypeError, "replaced-density", cause)
    if family.has_many_predictors or family.predicted:
        cause = f"group effects need one linear predictor, and this {name} has several"
        refuse(ArgumentError, "many-predictors", cause)
    if extra := {*regression.priors} - {"beta", "intercept", *family.extra_names}:
        cause = f"group effects cannot be added to a model with {sorted(extra)}"
        refuse(ArgumentError, "extra-parameters", cause)


def _new_rows(columns: Mapping[str, Tensor]) -> Tensor:
    return (columns["groups"] == NEW_LEVEL).any(1).nonzero()[:, 0]


def _effects_shape(group: GroupEffects) -> Distribution:
    """`log_prior` has the effects' real prior."""
    standard = Normal(torch.zeros((), device="cpu"), torch.ones((), device="cpu"))
    return standard.expand(torch.Size([group.num_levels, count_effects(group)]))
