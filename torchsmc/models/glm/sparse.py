"""Logistic regression under the lasso's prior (Ridgeway and Madigan, 2003, section 4.2)."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, Exponential, Laplace

from torchsmc.core.model import Theta
from torchsmc.errors import ArgumentError
from torchsmc.families.binary import Logistic
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.glm.priors import DEFAULT_PRIOR, coefficient_priors


class SparseLogisticRegression(GeneralizedLinearModel):
    """Logistic regression with beta_j ~ N(0, variance tau_j) and tau_j ~ Exponential(rate γ / 2).

    With `tau` integrated out, beta_j is Laplace with rate √γ, so the posterior's mode is the
    lasso's estimate (Ridgeway and Madigan, 2003, section 4.2). Batches are `(x, y)`.

    Args:
        num_features: The columns of x.
        gamma: γ. A larger one shrinks more.
        hierarchical: Keep `tau` as a parameter. It doubles the dimension, and `beta` has the
            same posterior either way.
        intercept: Whether to add one. It is not shrunk: for that, give x a column of ones.
        intercept_prior: The default is N(0, 2.5).

    Example:
        >>> import torch, torchsmc
        >>> x = torch.linspace(-2, 2, 500)[:, None]
        >>> y = torch.arange(500) * 0.618 % 1 < torch.sigmoid(2 * x[:, 0])
        >>> model = torchsmc.models.SparseLogisticRegression(1)
        >>> posterior = torchsmc.ParticleFilter(model, seed=0, progress=False).fit((x, y))
        >>> round(float(posterior.mean["beta"]))
        2
    """

    family = Logistic()
    _hyperparameters = ("tau",)

    def __init__(
        self,
        num_features: int,
        gamma: float = 5.0,
        *,
        hierarchical: bool = False,
        intercept: bool = True,
        intercept_prior: Distribution = DEFAULT_PRIOR,
    ) -> None:
        if not 0 < gamma < math.inf:
            raise ArgumentError(f"gamma must be a positive number, got {gamma}", parameter="gamma")
        marginal = Laplace(torch.zeros((), device="cpu"), torch.tensor(gamma**-0.5, device="cpu"))
        tau = Exponential(torch.full((max(num_features, 0),), gamma / 2, device="cpu"))
        priors = coefficient_priors(num_features, intercept, marginal, intercept_prior)
        super().__init__(num_features, priors | ({"tau": tau} if hierarchical else {}))
        self._derived_priors = ("beta",) if hierarchical else ()

    def log_prior(self, theta: Theta) -> Tensor:
        terms = {name: prior.log_prob(theta[name]) for name, prior in self.priors.items()}
        if "tau" in terms:
            beta, tau = theta["beta"].double(), theta["tau"].double()
            terms["beta"] = -(beta.square() / tau + (2 * math.pi * tau).log()) / 2
        return torch.cat([term.reshape(len(term), -1) for term in terms.values()], 1).sum(1)

    def sample_prior(self, num_particles: int) -> Theta:
        theta = super().sample_prior(num_particles)
        if "tau" in theta:
            theta["beta"] = theta["tau"].sqrt() * torch.randn_like(theta["tau"])
        return theta
