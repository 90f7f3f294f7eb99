"""Stochastic volatility."""

from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Beta,
    Distribution,
    Gamma,
    Normal,
    PowerTransform,
    TransformedDistribution,
)

from torchsmc.core.model import Theta
from torchsmc.core.priors import support_of
from torchsmc.core.state_space.model import StateSpaceModel
from torchsmc.data.batch import Batch, leaves
from torchsmc.data.series import outcome_of
from torchsmc.errors import ArgumentError, DataError
from torchsmc.families.parameters import scalar
from torchsmc.models.glm.priors import broadcast, positive_priors
from torchsmc.runtime.supports import ends_of

# Those of Kim, Shephard and Chib (1998), for returns in percent.
_MU_PRIOR = Normal(scalar(0.0), scalar(10**0.5))
_PHI_PRIOR = TransformedDistribution(Beta(scalar(20.0), scalar(1.5)), AffineTransform(-1.0, 2.0))
_SIGMA_PRIOR = TransformedDistribution(
    Gamma(scalar(2.5), scalar(0.025)), PowerTransform(scalar(-0.5))
)


class StochasticVolatility(StateSpaceModel):
    """Returns of mean zero, whose log variance is a hidden autoregression.

    y ~ N(0, exp(h / 2)), and the next row's h is mu + phi (h - mu) + N(0, sigma). The first h has
    the stationary distribution. `filtered` and `smoothed` give each row's h.

    Args:
        mu_prior: The default, N(0, √10), suits returns in percent.
        phi_prior: Within -1 and 1. By default (phi + 1) / 2 is Beta(20, 1.5).
        sigma_prior: By default sigma² is inverse gamma, of shape 2.5 and scale 0.025.

    Example:
        >>> import torch, torchsmc
        >>> returns = torch.randn(120, generator=torch.Generator().manual_seed(0))
        >>> returns[60:] *= 3
        >>> model = torchsmc.models.StochasticVolatility()
        >>> posterior = torchsmc.ParticleFilter(model, 200, seed=0, progress=False).fit(returns)
        >>> (posterior.smoothed(returns).mean[[30, 90]] / 2).exp().round().tolist()
        [1.0, 3.0]
    """

    def __init__(
        self,
        *,
        mu_prior: Distribution = _MU_PRIOR,
        phi_prior: Distribution = _PHI_PRIOR,
        sigma_prior: Distribution = _SIGMA_PRIOR,
    ) -> None:
        priors = {"mu": mu_prior, "phi": phi_prior, **positive_priors(sigma=sigma_prior)}
        super().__init__({name: broadcast(f"{name}_prior", p, ()) for name, p in priors.items()})
        if max(map(abs, ends_of(support_of(phi_prior)))) > 1:
            raise ArgumentError(
                "phi_prior must lie within -1 and 1, where the log variance is stationary",
                kind="out-of-range",
                parameter="phi_prior",
            )

    def check(self, batch: Batch) -> None:
        super().check(batch)
        if len(leaves(batch)) > 1 or leaves(batch)[0].shape[1:].numel() > 1:
            raise DataError(
                "StochasticVolatility takes one return in each row, and nothing else",
                kind="batch-form",
                remedy="Give several series as torchsmc.data.Series(returns, ids)",
            )

    def initial(self, theta: Theta, row: Batch) -> Distribution:
        return Normal(theta["mu"], theta["sigma"] / (1 - theta["phi"].square()).sqrt())

    def transition(self, theta: Theta, state: Tensor, row: Batch) -> Distribution:
        return Normal(theta["mu"] + theta["phi"] * (state - theta["mu"]), theta["sigma"])

    def observation(self, theta: Theta, state: Tensor, row: Batch) -> Distribution:
        return Normal(0.0, (state / 2).exp().view_as(outcome_of(row)))
