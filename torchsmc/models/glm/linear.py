"""Linear regression."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.protocols import SufficientRows
from torchsmc.data.batch import Batch
from torchsmc.families.linear import Gaussian
from torchsmc.families.parameters import DEFAULT_SIGMA_PRIOR
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.models.glm import predictors
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.condensed import condense, residual_moments
from torchsmc.models.glm.priors import DEFAULT_PRIOR, coefficient_priors, single
from torchsmc.runtime import repeatable


class LinearRegression(SufficientRows, GeneralizedLinearModel):
    """y ~ N(x·beta + intercept, sigma).

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).
        sigma_prior: Of the sd of the noise.

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = 3 * x[:, 0] + torch.arange(500).sin()
        >>> model = torchsmc.models.LinearRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        3
    """

    family = Gaussian()

    def __init__(
        self,
        num_features: int,
        *,
        intercept: bool = True,
        prior: Distribution = DEFAULT_PRIOR,
        intercept_prior: Distribution | None = None,
        sigma_prior: Distribution = DEFAULT_SIGMA_PRIOR,
    ) -> None:
        priors = coefficient_priors(num_features, intercept, prior, intercept_prior)
        super().__init__(num_features, priors | {"sigma": single("sigma_prior", sigma_prior)})

    def row_sums(
        self, coefficients: Tensor, batch: Batch, weights: Tensor | None, with_gradient: bool
    ) -> tuple[Tensor, Tensor]:
        """From the Gram matrix, at a cost of (rows + particles) × features², if that is less."""
        if len(coefficients) < (2 if with_gradient else 4) * self.num_features:
            return super().row_sums(coefficients, batch, weights, with_gradient)
        batch = batch if weights is None else self.with_weights(batch, weights)
        coefficients, sigma = coefficients[:, :-1], coefficients[:, -1]
        # Residuals are taken about a typical particle, so that their squares do not cancel.
        centre = repeatable.median(coefficients[:15].nan_to_num(0.0, 0.0, 0.0))
        gram, cross, squares = residual_moments(predictors.rows_of(self.family, batch), centre)
        offsets, count = coefficients - centre, gram[-1, -1]
        pull = cross - offsets @ gram
        squares = (squares - (offsets * (pull + cross)).sum(1)).clamp_min(0) / sigma.square()
        value = -squares / 2 - count * (sigma.log() + LOG_SQRT_2PI)
        slopes = pull / sigma.square()[:, None], ((squares - count) / sigma)[:, None]
        return value, torch.cat(slopes, 1)

    def condensed(self, batches: Sequence[Batch]) -> Batch:
        return condense([predictors.rows_of(self.family, batch) for batch in batches])
