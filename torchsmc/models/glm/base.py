"""What regressions share: rows that meet the parameters through η = x·β + intercept + offset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    Exponential,
    Gamma,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    LogNormal,
    MultivariateNormal,
    Normal,
    Uniform,
)

from torchsmc.core.evaluation import in_working_dtype, log_likelihood, sum_rows
from torchsmc.core.model import Model, Theta
from torchsmc.core.ordering import Sorted
from torchsmc.core.priors import entrywise, support_of
from torchsmc.core.protocols import (
    ClosedFormDerivatives,
    ClosedFormFold,
    Expander,
    FrequencyWeights,
    FusedLikelihood,
    PredictiveQuantiles,
    QuantileFinder,
)
from torchsmc.core.space import Block, Space, overrides
from torchsmc.data.batch import Batch
from torchsmc.families.base import Family
from torchsmc.kernels import glm as kernel
from torchsmc.kernels.compiler import compiled_for
from torchsmc.models.glm import outcomes
from torchsmc.models.glm.expansion import Layout, RegressionExpansion
from torchsmc.models.glm.extras import ExpansionWithExtras
from torchsmc.models.glm.rows import RegressionRows, as_dict, check_features, check_form

DEFAULT_PRIOR = Normal(torch.zeros((), device="cpu"), torch.full((), 2.5, device="cpu"))
# 95% of it lies between 0.007 and 134. A judgement.
DEFAULT_SHAPE_PRIOR = LogNormal(DEFAULT_PRIOR.loc, DEFAULT_PRIOR.scale)


def coefficient_priors(
    num_features: int,
    intercept: bool,
    prior: Distribution,
    intercept_prior: Distribution | None,
    predictors: tuple[int, ...] = (),
) -> dict[str, Distribution]:
    if num_features < 1:
        raise ValueError(f"num_features must be at least 1, got {num_features}")
    priors = {"beta": _broadcast("prior", prior, (*predictors, num_features))}
    if intercept:
        own = intercept_prior or (DEFAULT_PRIOR if prior.batch_shape + prior.event_shape else prior)
        priors["intercept"] = _broadcast("intercept_prior", own, predictors) if predictors else own
    return priors


def _broadcast(name: str, prior: Distribution, wanted: tuple[int, ...]) -> Distribution:
    shape = prior.batch_shape + prior.event_shape
    if shape == wanted:
        return prior
    if shape not in ((), wanted[-1:]) and prior.event_shape + shape != (1,):
        raise ValueError(f"{name} must have shape [] or {list(wanted)}, got {list(shape)}")
    return prior.expand(torch.Size(wanted[: len(wanted) - len(prior.event_shape)]))


def positive_priors(**priors: Distribution) -> dict[str, Distribution]:
    for name, prior in priors.items():
        if isinstance(prior, Distribution):  # `Model` refuses anything else
            least = torch.as_tensor(getattr(support_of(prior), "lower_bound", -1), device="cpu")
            if (prior.batch_shape + prior.event_shape).numel() != 1 or (least < 0).any():
                raise ValueError(f"{name}_prior must be that of one positive number, got {prior}")
    return priors


class GeneralizedLinearModel(
    FusedLikelihood,
    ClosedFormDerivatives,
    ClosedFormFold,
    FrequencyWeights,
    PredictiveQuantiles,
    Model,
):
    """A subclass names its `family`, and gives the coefficients' priors and then the family's."""

    family: Family

    def __init__(self, num_features: int, priors: Mapping[str, Distribution]) -> None:
        super().__init__(priors)
        self.num_features = num_features

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        rows = self._rows(batch)
        return self._log_prob_at(self._eta(theta, rows.x, rows.offset).movedim(0, -2), theta, rows)

    def predict(self, theta: Theta, x: Any) -> Tensor:
        """The mean of y. `x` may be a dict of "x" and "offset"."""
        return self.family.mean(self._predictor(theta, x).eta, *self._extras(theta)[..., None])

    def simulate(self, theta: Theta, x: Any) -> Tensor:
        """A new y for each row, in float64. `x` is as for `predict`."""
        return outcomes.simulate(self.family, self._predictor(theta, x).eta, self._extras(theta), x)

    def quantile_finder(
        self, theta: Theta, levels: list[float], of: str, count: int
    ) -> QuantileFinder:
        predictor = partial(self._predictor, theta)
        return outcomes.quantile_finder(
            self.family, self._extras(theta), predictor, levels, of, count
        )

    def check(self, batch: Batch) -> None:
        width = self.family.response_columns
        check_form(batch, type(self).__name__, self.num_features, width)
        y = as_dict(batch)["y"]
        self.family.check(y.reshape(-1) if width == 1 else y)

    def with_weights(self, batch: Batch, weights: Tensor) -> Batch:
        columns = as_dict(batch)
        return self._prepare({**columns, "weights": weights * columns.get("weights", 1)})

    def fused_log_likelihood(self, theta: Theta, batch: Batch) -> Tensor | None:
        fused = self._fused(theta, batch, with_gradient=False)
        return fused and fused[0]

    def likelihood_gradient(self, theta: Theta, batch: Batch) -> tuple[Tensor, Theta] | None:
        value, gradient = self._fused(theta, batch, with_gradient=True) or self._tiled(theta, batch)
        size = self._coefficients(theta).shape[1]
        linear = gradient[:, :size].unflatten(1, (-1, self.num_features + 1))
        # A family's extras are its parameters' entries, with any padding the same at both ends.
        sizes = [theta[name][0].numel() for name in self.family.extra_names]
        own = gradient[:, size + (gradient.shape[1] - size - sum(sizes)) // 2 :][:, : sum(sizes)]
        slopes = {"beta": linear[..., :-1], "intercept": linear[..., -1]}
        slopes |= zip(self.family.extra_names, own.split(sizes, 1), strict=False)
        return value, {
            k: slope.reshape(theta[k].shape) for k, slope in slopes.items() if k in theta
        }

    def likelihood_expansion(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor] | None:
        expand = self.expander(Space(self).unconstrain(theta)[0], None)
        return expand and expand(batch).total(None, None)[1:]

    def expander(self, centre: Tensor, factor: Tensor | None) -> Expander | None:
        space = Space(self)
        linear = [space.blocks[name] for name in ("beta", "intercept") if name in space.blocks]
        own = [space.blocks[name] for name in self.family.extra_names]
        if any(block.transform is not None for block in linear):
            return None

        def columns(chosen: list[Block]) -> Tensor:
            places = [place for block in chosen for place in range(len(centre))[block.columns]]
            return torch.tensor(places, dtype=torch.int64, device=centre.device)

        def to_extras(others: Tensor) -> Tensor:
            positions = centre.expand(len(others), -1).index_copy(1, columns(own), others)
            return self._extras(space.constrain(positions))

        layout = Layout(self.num_features, columns(linear), columns(own), to_extras, centre, factor)
        kind = ExpansionWithExtras if own else RegressionExpansion
        return lambda batch: kind(self.family, self._rows(batch), layout)

    def concave_block(self) -> int | None:
        names = [name for name in ("beta", "intercept") if name in self.priors]
        is_plain = list(self.priors) == [*names, *self.family.extra_names]
        is_plain &= not overrides(self, "log_prior")
        is_plain &= all(_is_gaussian(self.priors[name]) for name in names)
        is_plain &= all(_has_one_mode(self.priors[name]) for name in self.family.extra_names)
        if is_plain and self.family.is_log_concave:
            return Space(self).blocks[names[-1]].columns.stop
        return None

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

    def _rows(self, batch: Batch) -> RegressionRows:
        return RegressionRows.of(batch, self.family.response_columns)

    def _log_prob_at(self, eta: Tensor, theta: Theta, rows: RegressionRows) -> Tensor:
        y, extras = rows.y.to(eta.dtype), self._row_extras(theta, rows.y)
        values = self.family.log_density(eta, y, *extras) + self.family.log_constant(y)
        return values if rows.weights is None else values * rows.weights

    def _predictor(self, theta: Theta, x: Any) -> outcomes.Predictor:
        x, offset = (x.get("x"), x.get("offset")) if isinstance(x, Mapping) else (x, None)
        check_features(x, self.num_features)
        return outcomes.Predictor(self._eta(theta, x, offset))

    def _eta(self, theta: Theta, x: Tensor, offset: Tensor | None = None) -> Tensor:
        """`[particles, rows]`, or `[particles, predictors, rows]`."""
        beta = theta["beta"].flatten(0, -2)
        x = x.to(beta.dtype)
        eta = beta @ x.T if x.layout == torch.strided else (x @ beta.T).T
        if offset is not None:
            eta = eta + offset.reshape(-1).to(eta.dtype)
        eta = eta.add_(theta["intercept"].reshape(-1, 1)) if "intercept" in theta else eta
        return eta.unflatten(0, theta["beta"].shape[:-1])

    def _coefficients(self, theta: Theta) -> Tensor:
        """`[particles, predictors × (features + 1)]`, with each intercept or a zero last."""
        beta = theta["beta"]
        intercept = theta["intercept"] if "intercept" in theta else beta.new_zeros(beta.shape[:-1])
        return torch.cat([beta, intercept.reshape(*beta.shape[:-1], 1)], -1).flatten(1)

    def _extras(self, theta: Theta) -> Tensor:
        """The family's own parameters, `[numbers, particles]`."""
        parts = [theta["beta"][..., :0], *(theta[name] for name in self.family.extra_names)]
        return self.family.extras(torch.cat([part[..., None].flatten(1) for part in parts], 1).T)

    def _row_extras(self, theta: Theta, y: Tensor) -> list[Tensor]:
        """What each row gets of them. Each broadcasts to `[particles, rows]`."""
        extras = self._extras(theta)
        window = [extras[y.long() + k].T for k in range(self.family.window)]
        return window or list(extras[..., None])

    def _fused(self, theta: Theta, batch: Batch, with_gradient: bool) -> tuple[Tensor, Any] | None:
        x, y, weights, offset = self._rows(self._prepare(batch))
        if not compiled_for(x, *theta.values()):
            return None
        formula, columns = _Formula.of(self.family, y, weights, offset, with_gradient)
        parameters = self._coefficients(theta), self._extras(theta).T
        value, gradient = kernel.sum_rows(
            formula, *parameters, x, columns, with_gradient, self.family.window
        )
        constants = torch.as_tensor(self.family.log_constant(y.double()), device="cpu")
        return value + (constants if weights is None else constants * weights).sum(), gradient

    def _tiled(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor]:
        """The torch twin of the kernel's gradient."""
        cast, extras = in_working_dtype(self, theta, batch), torch.zeros_like(self._extras(theta))
        gradient = torch.zeros_like(self._coefficients(theta))
        linear = gradient.unflatten(1, (-1, self.num_features + 1)).unbind(1)
        for x, y, weights, offset in map(self._rows, self._tiles(len(gradient), batch)):
            formula, columns = _Formula.of(self.family, y, weights, offset, True)
            products = self._eta(cast, x).reshape(len(gradient), len(linear), -1).unbind(1)
            slopes = formula(products, list(columns), self._row_extras(cast, y))[1:]
            for total, slope in zip(linear, slopes, strict=False):
                total[:, :-1] += slope @ x
                total[:, -1] += sum_rows(slope)
            for k, slope in enumerate(slopes[len(linear) :]):
                if self.family.window:
                    extras.index_add_(0, y.long() + k, slope.T.double())
                else:
                    extras[k] += sum_rows(slope)
        return log_likelihood(self, theta, batch), torch.cat([gradient, extras.T], 1)


class PlainRegression(GeneralizedLinearModel):
    """For a family with no parameters of its own."""

    def __init__(
        self,
        num_features: int,
        *,
        intercept: bool = True,
        prior: Distribution = DEFAULT_PRIOR,
        intercept_prior: Distribution | None = None,
    ) -> None:
        priors = coefficient_priors(num_features, intercept, prior, intercept_prior)
        super().__init__(num_features, priors)


class ShapedRegression(GeneralizedLinearModel):
    """For a family whose one parameter is a `shape`."""

    def __init__(
        self,
        num_features: int,
        *,
        intercept: bool = True,
        prior: Distribution = DEFAULT_PRIOR,
        intercept_prior: Distribution | None = None,
        shape_prior: Distribution = DEFAULT_SHAPE_PRIOR,
    ) -> None:
        priors = coefficient_priors(num_features, intercept, prior, intercept_prior)
        super().__init__(num_features, priors | positive_priors(shape=shape_prior))


@dataclass(frozen=True)
class _Formula:
    """A row's term in the kernel. Its columns are the response, any weight, and any offset."""

    family: Family
    has_weights: bool
    has_offset: bool
    with_gradient: bool

    @staticmethod
    def of(
        family: Family, y: Tensor, weights: Tensor | None, offset: Tensor | None, gradient: bool
    ) -> tuple["_Formula", Tensor]:
        """The formula, and its columns."""
        present = [column[None] for column in (weights, offset) if column is not None]
        formula = _Formula(family, weights is not None, offset is not None, gradient)
        return formula, torch.cat([torch.atleast_2d(y), *present])

    def __call__(self, products: Sequence[Any], columns: list[Any], extras: list[Any]) -> list[Any]:
        family, width = self.family, self.family.response_columns
        etas = [product + columns[-1] if self.has_offset else product for product in products]
        given: Any = (
            etas if family.has_many_predictors else etas[0],
            columns[0] if width == 1 else columns[:width],
            *extras,
        )
        terms = family.gradient(*given) if self.with_gradient else [family.log_density(*given)]
        return [term * columns[width] if self.has_weights else term for term in terms]


def _is_gaussian(prior: Distribution) -> bool:
    return type(entrywise(prior)) in (Normal, MultivariateNormal)


def _has_one_mode(prior: Distribution) -> bool:
    """Whether the prior of a family's parameter is known to, once unconstrained."""
    if isinstance(prior, Sorted):
        return _is_gaussian(prior.base)
    known = Exponential, Gamma, HalfCauchy, HalfNormal, InverseGamma, LogNormal, Uniform
    return type(entrywise(prior)) in known
