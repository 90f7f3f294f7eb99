"""Linear regression with Student's t for its noise."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma

from torchsmc.families.base import Continuous, log_unit_gamma
from torchsmc.kernels.special import LOG_SQRT_2PI, log_rising_ratio
from torchsmc.models.glm.base import (
    DEFAULT_PRIOR,
    GeneralizedLinearModel,
    coefficient_priors,
    positive_priors,
)
from torchsmc.models.glm.linear import DEFAULT_SIGMA_PRIOR

# Its mean is 20, and it leaves room both for Cauchy's tails and for nearly normal ones.
DEFAULT_NU_PRIOR = Gamma(torch.full((), 2.0, device="cpu"), torch.full((), 0.1, device="cpu"))


class Student(Continuous):
    extra_names = ("sigma", "nu")
    has_units = True
    is_log_concave = False

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        sigma, nu = extras
        peak = log_rising_ratio(nu * 0.5, 0.5) - sigma.log() - LOG_SQRT_2PI
        return peak - (nu + 1) * 0.5 * ((y - eta).square() * (1 / (nu * sigma.square()))).log1p()

    def precision(self, *extras: Tensor) -> Tensor:
        return 1 / extras[0].square()

    def mean(self, eta: Tensor, *_: Tensor) -> Tensor:
        return eta

    def noise(self, *extras: Tensor) -> Tensor:
        sigma, nu = extras
        return sigma * torch.randn_like(sigma) * (log_unit_gamma(nu / 2) / -2).exp()


class StudentRegression(GeneralizedLinearModel):
    """y = x·beta + intercept + sigma × t, where t is Student's with `nu` degrees of freedom.

    Outliers have little pull on it. The posterior can have several modes.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).
        sigma_prior: Of the scale of the noise. The default is HalfCauchy(2.5).
        nu_prior: The default is Gamma(2, rate 0.1).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = 3 * x[:, 0] + torch.arange(500).sin()
        >>> y[:10] = 1000
        >>> model = torchsmc.models.StudentRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        3
    """

    family = Student()

    def __init__(
        self,
        num_features: int,
        *,
        intercept: bool = True,
        prior: Distribution = DEFAULT_PRIOR,
        intercept_prior: Distribution | None = None,
        sigma_prior: Distribution = DEFAULT_SIGMA_PRIOR,
        nu_prior: Distribution = DEFAULT_NU_PRIOR,
    ) -> None:
        priors = coefficient_priors(num_features, intercept, prior, intercept_prior)
        super().__init__(num_features, priors | positive_priors(sigma=sigma_prior, nu=nu_prior))
