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


def _default_priors() -> dict[str, Distribution]:
    """Those of Kim, Shephard and Chib (1998). Made late, since a transformed one imports sympy."""
    share, precision = Beta(scalar(20.0), scalar(1.5)), Gamma(scalar(2.5), scalar(0.025))
    return {
        "mu": Normal(scalar(0.0), scalar(10**0.5)),
        "phi": TransformedDistribution(share, AffineTransform(-1.0, 2.0)),
        "sigma": TransformedDistribution(precision, PowerTransform(scalar(-0.5))),
    }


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
        mu_prior: Distribution | None = None,
        phi_prior: Distribution | None = None,
        sigma_prior: Distribution | None = None,
    ) -> None:
        given = {"mu": mu_prior, "phi": phi_prior, "sigma": sigma_prior}
        priors = _default_priors() | {name: p for name, p in given.items() if p is not None}
        priors |= positive_priors(sigma=priors["sigma"])
        super().__init__({name: broadcast(f"{name}_prior", p, ()) for name, p in priors.items()})
        if max(map(abs, ends_of(support_of(priors["phi"])))) > 1:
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
