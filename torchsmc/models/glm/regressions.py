"""Logistic, probit, Poisson and linear regression. Batches are `(x, y)`."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, HalfCauchy
from torch.nn.functional import logsigmoid

from torchsmc.core.model import Theta
from torchsmc.core.protocols import FusedLikelihood
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, refuse, split
from torchsmc.kernels import logistic
from torchsmc.kernels.compiler import compiled_for
from torchsmc.models.glm.base import (
    DEFAULT_PRIOR,
    GeneralizedLinearModel,
    check_binary,
    coefficient_priors,
    signs,
)

_LOG_SQRT_2PI = math.log(2 * math.pi) / 2
_DEFAULT_SIGMA_PRIOR = HalfCauchy(torch.full((), 2.5, device="cpu"))


class _Regression(GeneralizedLinearModel):
    def __init__(
        self,
        num_features: int,
        *,
        intercept: bool = True,
        prior: Distribution = DEFAULT_PRIOR,
        intercept_prior: Distribution | None = None,
    ) -> None:
        """`prior` is for each coefficient, or for all of `beta`. A scalar one covers both."""
        priors = coefficient_priors(num_features, intercept, prior, intercept_prior)
        super().__init__(num_features, priors)


class LogisticLikelihood(FusedLikelihood, GeneralizedLinearModel):
    _check_response = staticmethod(check_binary)

    def _pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        return logsigmoid(eta * signs(y))

    def _slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return (y > 0).to(eta.dtype) - eta.sigmoid()

    def _curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        smaller = (-eta.abs()).sigmoid()
        return smaller * (smaller - 1)

    def _mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        # NumPy's float64 rows take the fused kernel too, unless the model is `double()`.
        return torch.promote_types(self.dtype, torch.float32)

    def fused_log_likelihood(self, theta: Theta, batch: Batch) -> Tensor | None:
        if not self._is_fused(theta, batch):
            return None
        return logistic.log_likelihood(self._coefficients(theta), *batch)

    def likelihood_gradient(self, theta: Theta, batch: Batch) -> tuple[Tensor, Theta] | None:
        if not self._is_fused(theta, batch):
            return super().likelihood_gradient(theta, batch)
        value, gradient = logistic.log_likelihood_and_gradient(self._coefficients(theta), *batch)
        slopes = {"beta": gradient[:, :-1], "intercept": gradient[:, -1]}
        return value, {name: slope for name, slope in slopes.items() if name in theta}

    @staticmethod
    def _is_fused(theta: Theta, batch: Batch) -> bool:
        x, y = batch
        return x.dtype == y.dtype == torch.float32 and compiled_for(x, theta["beta"])


class ProbitLikelihood(GeneralizedLinearModel):
    _check_response = staticmethod(check_binary)

    def _pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        return _log_normal_cdf(eta * signs(y))

    def _slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return signs(y) * _hazard(eta * signs(y))

    def _curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        margin = eta * signs(y)
        hazard = _hazard(margin)
        return -hazard * (hazard + margin)

    def _mean(self, eta: Tensor) -> Tensor:
        return torch.special.ndtr(eta)


class LogisticRegression(LogisticLikelihood, _Regression):
    """P(y = 1) = 1 / (1 + exp(-x·beta - intercept)). Labels are 0/1, ±1 or bool."""


class ProbitRegression(ProbitLikelihood, _Regression):
    """P(y = 1) = Φ(x·beta + intercept). Labels are 0/1, ±1 or bool."""


class PoissonRegression(FusedLikelihood, _Regression):
    """y ~ Poisson(exp(x·beta + intercept))."""

    def _pointwise(self, eta: Tensor, y: Tensor) -> Tensor:
        return torch.addcmul(-torch.lgamma(y + 1), eta, y) - eta.exp()

    def _slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return y - eta.exp()

    def _curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return -eta.exp()

    def _mean(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def _check_response(self, y: Tensor) -> None:
        counts = y.double()
        refuse((counts < 0) | (counts != counts.floor()), y, "is not a count")

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return torch.float64  # the terms of a large count cancel to many digits

    def fused_log_likelihood(self, theta: Theta, batch: Batch) -> Tensor:
        x, y = batch
        coefficients = self._coefficients(theta)
        total = coefficients @ torch.cat([y @ x, y.sum()[None]]) - torch.lgamma(y + 1).sum()
        for tile, _ in self._tiles(2 * len(total), batch):
            total -= self._eta(theta, tile).exp_().sum(1)
        return total


class LinearRegression(FusedLikelihood, GeneralizedLinearModel):
    """y ~ N(x·beta + intercept, sigma), with sigma ~ HalfCauchy(2.5) by default.

    Sums over rows come from the batch's Gram matrix, at a cost of rows × d² + particles × d².
    """

    def __init__(
        self,
        num_features: int,
        *,
        intercept: bool = True,
        prior: Distribution = DEFAULT_PRIOR,
        intercept_prior: Distribution | None = None,
        sigma_prior: Distribution = _DEFAULT_SIGMA_PRIOR,
    ) -> None:
        priors = coefficient_priors(num_features, intercept, prior, intercept_prior)
        super().__init__(num_features, {**priors, "sigma": sigma_prior})

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        sigma = theta["sigma"][:, None]
        residuals = (batch[1].reshape(-1) - self._eta(theta, batch[0])) / sigma
        return -residuals.square() / 2 - (sigma.log() + _LOG_SQRT_2PI)

    def _mean(self, eta: Tensor) -> Tensor:
        return eta

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return torch.float64

    def fused_log_likelihood(self, theta: Theta, batch: Batch) -> Tensor:
        return self.likelihood_gradient(theta, batch)[0]

    def likelihood_gradient(self, theta: Theta, batch: Batch) -> tuple[Tensor, Theta]:
        coefficients, sigma, count = self._coefficients(theta), theta["sigma"], len(batch[0])
        # Residuals are taken about a typical particle, so that their squares do not cancel.
        centre = coefficients[:15].nan_to_num(0.0, 0.0, 0.0).median(0).values
        gram, cross, squares = _moments(centre, batch)
        offsets = coefficients - centre
        pull = cross - offsets @ gram
        squares = (squares - (offsets * (pull + cross)).sum(1)).clamp_min(0) / sigma.square()
        pull = pull / sigma.square()[:, None]
        slopes = {
            "beta": pull[:, :-1],
            "intercept": pull[:, -1],
            "sigma": (squares - count) / sigma,
        }
        value = -squares / 2 - count * (sigma.log() + _LOG_SQRT_2PI)
        return value, {name: slope for name, slope in slopes.items() if name in theta}

    def likelihood_expansion(self, theta: Theta, batch: Batch) -> tuple[Tensor, Tensor] | None:
        *linear, scale = Space(self).blocks.values()
        on_log_scale = getattr(scale.support, "lower_bound", None) == 0 and not hasattr(
            scale.support, "upper_bound"
        )
        if not on_log_scale or any(block.transform is not None for block in linear):
            return None
        size, precision = linear[-1].columns.stop, theta["sigma"][0] ** -2
        gram, cross, squares = _moments(self._coefficients(theta)[0], batch)
        gradient = torch.cat([cross[:size], squares[None]]) * precision
        hessian = gradient.new_empty(size + 1, size + 1)
        hessian[:size, :size] = -gram[:size, :size] * precision
        hessian[size] = hessian[:, size] = -2 * gradient
        gradient[size] -= len(batch[0])
        return gradient, hessian


def _moments(centre: Tensor, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """X'X, X'r and r'r for the residuals r at `centre`, where X ends in a column of ones."""
    products = centre.new_zeros(len(centre) + 1, len(centre) + 1)
    for x, y in split(batch, max(256, 2**17 // len(centre))):
        residuals = y - x @ centre[:-1] - centre[-1]
        columns = torch.cat([x, torch.ones_like(y)[:, None], residuals[:, None]], 1)
        products.addmm_(columns.T, columns)
    return products[:-1, :-1], products[-1, :-1], products[-1, -1]


def _log_normal_cdf(margin: Tensor) -> Tensor:
    # torch's log_ndtr is a scalar loop on the CPU. erfc is vectorised, and as good until it
    # underflows.
    if margin.device.type == "cpu" and margin.numel() and margin.min() > -12:
        return torch.erfc(margin * -math.sqrt(0.5)).mul(0.5).log()
    return torch.special.log_ndtr(margin)


def _hazard(margin: Tensor) -> Tensor:
    """φ(t) / Φ(t)."""
    if margin.device.type == "cpu" and margin.numel() and margin.min() > -12:
        density = (margin.square().clamp_max(160) * -0.5).exp()
        return math.sqrt(2 / math.pi) * density / torch.erfc(margin * -math.sqrt(0.5))
    return math.sqrt(2 / math.pi) / torch.special.erfcx(margin * -math.sqrt(0.5))
