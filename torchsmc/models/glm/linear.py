"""Linear regression."""

from collections.abc import Sequence

from torch import Tensor
from torch.distributions import Distribution

from torchsmc.core.model import Theta, count_particles
from torchsmc.core.protocols import SufficientRows
from torchsmc.data.batch import Batch
from torchsmc.families.linear import Gaussian
from torchsmc.families.parameters import DEFAULT_SIGMA_PRIOR
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.models.glm import predictors
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.condensed import condense, residual_moments
from torchsmc.models.glm.priors import DEFAULT_PRIOR, coefficient_priors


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
        super().__init__(num_features, priors | {"sigma": sigma_prior})

    def fused_log_likelihood(self, theta: Theta, batch: Batch) -> Tensor | None:
        if count_particles(theta) < 4 * self.num_features:
            return super().fused_log_likelihood(theta, batch)
        return self.likelihood_gradient(theta, batch)[0]

    def likelihood_gradient(self, theta: Theta, batch: Batch) -> tuple[Tensor, Theta]:
        """From the Gram matrix, at a cost of (rows + particles) × features²."""
        coefficients, sigma = predictors.coefficients(self.family, theta), theta["sigma"]
        # Residuals are taken about a typical particle, so that their squares do not cancel.
        centre = coefficients[:15].nan_to_num(0.0, 0.0, 0.0).median(0).values
        gram, cross, squares = residual_moments(predictors.rows_of(self.family, batch), centre)
        offsets, count = coefficients - centre, gram[-1, -1]
        pull = cross - offsets @ gram
        squares = (squares - (offsets * (pull + cross)).sum(1)).clamp_min(0) / sigma.square()
        pull = pull / sigma.square()[:, None]
        slopes = {
            "beta": pull[:, :-1],
            "intercept": pull[:, -1],
            "sigma": (squares - count) / sigma,
        }
        value = -squares / 2 - count * (sigma.log() + LOG_SQRT_2PI)
        return value, {name: slope for name, slope in slopes.items() if name in theta}

    def condensed(self, batches: Sequence[Batch]) -> Batch:
        return condense([predictors.rows_of(self.family, batch) for batch in batches])
