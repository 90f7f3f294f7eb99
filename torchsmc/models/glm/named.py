"""The public regressions that only name a family, and take its priors."""

from torch.distributions import Distribution

from torchsmc.families.binary import Logistic, Probit
from torchsmc.families.binomial import Binomial
from torchsmc.families.gamma import Gamma
from torchsmc.families.negative_binomial import NegativeBinomial
from torchsmc.families.parameters import DEFAULT_SHAPE_PRIOR, DEFAULT_SIGMA_PRIOR
from torchsmc.families.poisson import Poisson
from torchsmc.families.student import DEFAULT_NU_PRIOR, Student
from torchsmc.families.weibull import Weibull
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.priors import DEFAULT_PRIOR, coefficient_priors, positive_priors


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


class LogisticRegression(PlainRegression):
    """P(y = 1) = 1 / (1 + exp(-x·beta - intercept)). Labels are 0/1, ±1 or bool.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = torch.arange(500) * 0.618 % 1 < torch.sigmoid(2 * x[:, 0])
        >>> model = torchsmc.models.LogisticRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        2
    """

    family = Logistic()


class ProbitRegression(PlainRegression):
    """P(y = 1) = Φ(x·beta + intercept). Labels are 0/1, ±1 or bool.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = torch.arange(500) * 0.618 % 1 < torch.special.ndtr(x[:, 0])
        >>> model = torchsmc.models.ProbitRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        1
    """

    family = Probit()


class BinomialRegression(PlainRegression):
    """Each trial succeeds with probability sigmoid(x·beta + intercept), which `predict` gives.

    y is `[rows, 2]`: the successes and the failures. `simulate` gives successes, and takes a dict
    of "x" and either "trials" or such a "y".

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> successes = (20 * torch.sigmoid(2 * x)).round()
        >>> y = torch.cat([successes, 20 - successes], 1)
        >>> model = torchsmc.models.BinomialRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        2
    """

    family = Binomial()


class PoissonRegression(PlainRegression):
    """y ~ Poisson(exp(x·beta + intercept)).

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = torch.exp(2 + x[:, 0]).round()
        >>> model = torchsmc.models.PoissonRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["intercept"]))
        2
    """

    family = Poisson()


class NegativeBinomialRegression(ShapedRegression):
    """Counts with mean μ = exp(x·beta + intercept) and variance μ + μ² / shape.

    `shape` is the theta of R's `glm.nb`, and the inverse of statsmodels' alpha.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).
        shape_prior: The default is LogNormal(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> uniform = (torch.arange(1, 501) * 0.618034) % 1
        >>> y = (-uniform.log() * torch.exp(3 + x[:, 0])).floor()  # geometric
        >>> model = torchsmc.models.NegativeBinomialRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["shape"]))
        1
    """

    family = NegativeBinomial()


class GammaRegression(ShapedRegression):
    """Positive outcomes with mean μ = exp(x·beta + intercept) and variance μ² / shape.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).
        shape_prior: The default is LogNormal(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> uniform = (torch.arange(1, 501) * 0.618034) % 1
        >>> y = -uniform.log() * torch.exp(2 * x[:, 0])  # exponential
        >>> model = torchsmc.models.GammaRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> [round(float(posterior.mean[name])) for name in ("beta", "shape")]
        [2, 1]
    """

    family = Gamma()


class WeibullRegression(ShapedRegression):
    """P(T > t) = exp(-(t / scale)^shape), with log(scale) = x·beta + intercept.

    y is `[rows, 2]`: the time, and 1 for an event or 0 if the row was censored then. The
    coefficients are those of R's `survreg`, whose scale is 1 / shape. `predict` is the mean time,
    and `simulate` gives times of events, with no censoring.

    Args:
        num_features: The columns of x.
        intercept: Whether to add one.
        prior: For each coefficient, or for all of `beta`.
        intercept_prior: By default a scalar `prior`, and otherwise N(0, 2.5).
        shape_prior: The default is LogNormal(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> uniform = (torch.arange(1, 501) * 0.618034) % 1
        >>> time = (-uniform.log()).sqrt() * x[:, 0].exp()
        >>> y = torch.stack([time.clamp_max(3), time < 3], 1)
        >>> model = torchsmc.models.WeibullRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> [round(float(posterior.mean[name])) for name in ("beta", "shape")]
        [1, 2]
    """

    family = Weibull()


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
