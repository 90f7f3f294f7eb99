"""What regressions share: rows that meet the parameters through η = x·β + intercept + offset."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchsmc.core.evaluation import in_working_dtype, log_likelihood, sum_rows
from torchsmc.core.model import Model, Theta
from torchsmc.core.protocols import (
    ClosedFormDerivatives,
    ClosedFormFold,
    Expander,
    FrequencyWeights,
    FusedLikelihood,
)
from torchsmc.core.space import Block, Space, overrides
from torchsmc.data.batch import Batch
from torchsmc.kernels import glm as kernel
from torchsmc.kernels.compiler import compiled_for
from torchsmc.models.glm.expansion import Layout, RegressionExpansion
from torchsmc.models.glm.family import Family
from torchsmc.models.glm.rows import RegressionRows, as_dict, check_features, check_form

DEFAULT_PRIOR = Normal(torch.zeros((), device="cpu"), torch.full((), 2.5, device="cpu"))


def coefficient_priors(
    num_features: int, intercept: bool, prior: Distribution, intercept_prior: Distribution | None
) -> dict[str, Distribution]:
    if num_features < 1:
        raise ValueError(f"num_features must be at least 1, got {num_features}")
    shape = prior.batch_shape + prior.event_shape
    if shape not in ((), (1,), (num_features,)):
        raise ValueError(f"prior must have shape [] or [{num_features}], got {list(shape)}")
    priors = {"beta": prior if prior.event_shape else prior.expand(torch.Size([num_features]))}
    if intercept:
        priors["intercept"] = intercept_prior or (DEFAULT_PRIOR if shape else prior)
    return priors


class GeneralizedLinearModel(
    FusedLikelihood, ClosedFormDerivatives, ClosedFormFold, FrequencyWeights, Model
):
    """A subclass names its `family`. `_others` are the priors beyond those of the coefficients."""

    family: Family

    def __init__(
        self,
        num_features: int,
        *,
        intercept: bool = True,
        prior: Distribution = DEFAULT_PRIOR,
        intercept_prior: Distribution | None = None,
        _others: Mapping[str, Distribution] | None = None,
    ) -> None:
        priors = coefficient_priors(num_features, intercept, prior, intercept_prior)
        super().__init__({**priors, **(_others or {})})
        self.num_features = num_features

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        x, y, weights, offset = self._rows(batch)
        eta = self._eta(theta, x, offset)
        y, extras = y.to(eta.dtype), self._extras(theta)[..., None]
        values = self.family.log_density(eta, y, *extras) + self.family.log_constant(y)
        return values if weights is None else values * weights

    def predict(self, theta: Theta, x: Any) -> Tensor:
        """The mean of y. `x` may be a dict of "x" and "offset"."""
        x, offset = (x.get("x"), x.get("offset")) if isinstance(x, Mapping) else (x, None)
        check_features(x, self.num_features)
        return self.family.mean(self._eta(theta, x, offset), *self._extras(theta)[..., None])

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
        if self.family.parameters:
            return None
        value, gradient = self._fused(theta, batch, with_gradient=True) or self._tiled(theta, batch)
        slopes = {"beta": gradient[:, :-1], "intercept": gradient[:, -1]}
        return value, {name: slope for name, slope in slopes.items() if name in theta}

    def likelihood_expansion(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor] | None:
        expand = self.expander(Space(self).unconstrain(theta)[0], None)
        return expand and expand(batch).total(None, None)[1:]

    def expander(self, centre: Tensor, factor: Tensor | None) -> Expander | None:
        blocks = Space(self).blocks
        linear = [blocks[name] for name in ("beta", "intercept") if name in blocks]
        own = [blocks[name] for name in self.family.parameters]
        if any(block.transform is not None for block in linear):
            return None

        def columns(chosen: list[Block]) -> Tensor:
            places = [place for block in chosen for place in range(len(centre))[block.columns]]
            return torch.tensor(places, dtype=torch.int64, device=centre.device)

        def to_extras(others: Tensor) -> list[Tensor]:
            extras, sizes = [], [math.prod(block.free_shape) for block in own]
            for block, free in zip(own, others.split(sizes, -1) if own else (), strict=True):
                free = free.reshape((*free.shape[:-1], *block.free_shape))
                value = free if block.transform is None else block.transform(free)
                extras += value.reshape(*others.shape[:-1], -1).unbind(-1)
            return extras

        layout = Layout(self.num_features, columns(linear), columns(own), to_extras, centre, factor)
        return lambda batch: RegressionExpansion(self.family, self._rows(batch), layout)

    def concave_block(self) -> int | None:
        names = [name for name in ("beta", "intercept") if name in self.priors]
        is_plain = list(self.priors) == [*names, *self.family.parameters]
        is_plain &= not overrides(self, "log_prior")
        is_gaussian = all(_is_gaussian(self.priors[name]) for name in names)
        if is_plain and is_gaussian and self.family.is_log_concave:
            return self.num_features + len(names) - 1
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

    def _eta(self, theta: Theta, x: Tensor, offset: Tensor | None = None) -> Tensor:
        beta = theta["beta"]
        eta = (
            beta @ x.to(beta.dtype).T
            if x.layout == torch.strided
            else (x.to(beta.dtype) @ beta.T).T
        )
        if offset is not None:
            eta = eta + offset.reshape(-1).to(eta.dtype)
        return eta.add_(theta["intercept"][:, None]) if "intercept" in theta else eta

    def _coefficients(self, theta: Theta) -> Tensor:
        """`[particles, features + 1]`, with the intercept or a zero last."""
        beta = theta["beta"]
        intercept = theta["intercept"] if "intercept" in theta else beta.new_zeros(len(beta))
        return torch.cat([beta, intercept[:, None]], 1)

    def _extras(self, theta: Theta) -> Tensor:
        """The family's own parameters, `[numbers, particles]`."""
        beta, own = theta["beta"], (theta[name] for name in self.family.parameters)
        return torch.cat([beta[:, :0], *(value.reshape(len(beta), -1) for value in own)], 1).T

    def _fused(self, theta: Theta, batch: Batch, with_gradient: bool) -> tuple[Tensor, Any] | None:
        x, y, weights, offset = self._rows(self._prepare(batch))
        if not compiled_for(x, *theta.values()):
            return None
        formula = _Formula(self.family, weights is not None, offset is not None, with_gradient)
        present = [column[None] for column in (weights, offset) if column is not None]
        columns = torch.cat([torch.atleast_2d(y), *present])
        value, gradient = kernel.sum_rows(
            formula, self._coefficients(theta), self._extras(theta).T, x, columns, with_gradient
        )
        constants = torch.as_tensor(self.family.log_constant(y.double()), device="cpu")
        return value + (constants if weights is None else constants * weights).sum(), gradient

    def _tiled(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor]:
        """The torch twin of the kernel's gradient."""
        cast, gradient = (
            in_working_dtype(self, theta, batch),
            torch.zeros_like(self._coefficients(theta)),
        )
        for x, y, weights, offset in map(self._rows, self._tiles(len(gradient), batch)):
            slope = self.family.slope(self._eta(cast, x, offset), y)
            slope = slope if weights is None else slope * weights
            gradient[:, :-1] += slope @ x
            gradient[:, -1] += sum_rows(slope)
        return log_likelihood(self, theta, batch), gradient


@dataclass(frozen=True)
class _Formula:
    """A row's term in the kernel. Its columns are the response, any weight, and any offset."""

    family: Family
    has_weights: bool
    has_offset: bool
    with_gradient: bool

    def __call__(self, product: Any, columns: list[Any], extras: list[Any]) -> tuple[Any, ...]:
        family, width = self.family, self.family.response_columns
        eta = product + columns[-1] if self.has_offset else product
        y = columns[0] if width == 1 else columns[:width]
        formulas = [family.log_density, family.slope][: 1 + self.with_gradient]
        terms = (formula(eta, y, *extras) for formula in formulas)  # type: ignore[arg-type]
        return tuple(term * columns[width] if self.has_weights else term for term in terms)


def _is_gaussian(prior: Distribution) -> bool:
    while type(prior) is Independent:
        prior = prior.base_dist
    return type(prior) in (Normal, MultivariateNormal)
