"""GARCH(1, 1), of Bollerslev (1986)."""

import math

import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, LogNormal, Normal

from torchsmc.core import priors as prior_tools
from torchsmc.core.arguments import positive_number
from torchsmc.core.model import Settings, Theta
from torchsmc.core.sequence import SequenceModel
from torchsmc.data.batch import Batch
from torchsmc.data.series import outcome_of
from torchsmc.families.parameters import scalar
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.models.glm.priors import broadcast, positive_priors
from torchsmc.models.series.rows import check_rows, known, x_and_y

# 95% of it lies between 4e-7 and 100, which holds daily returns as shares and in percent.
_OMEGA_PRIOR = LogNormal(scalar(-5.0), scalar(5.0))
_MU_PRIOR = Normal(scalar(0.0), scalar(2.5))


class Garch(SequenceModel):
    """Returns whose variance follows the last shock and the last variance.

    y ~ N(mu, √h), and the next row's h is omega + alpha (y - mu)² + beta h. In a gap, h stands in
    for the square. The prior of `alpha` and `beta` is uniform where their sum is below 1.
    `filtered` and `smoothed` give each row's h.

    Args:
        mu_prior: Of `mu`.
        omega_prior: Of `omega`.
        first_variance: The square and the variance before the first row. The default is the
            stationary one, omega / (1 - alpha - beta).

    Example:
        >>> import torch, torchsmc
        >>> returns, h = torch.randn(1500, generator=torch.Generator().manual_seed(0)), 1.0
        >>> for t in range(1500):
        ...     returns[t] *= h**0.5
        ...     h = 0.1 + 0.2 * returns[t] ** 2 + 0.7 * h
        >>> pf = torchsmc.ParticleFilter(torchsmc.models.Garch(), seed=0, progress=False)
        >>> posterior = pf.fit(returns)
        >>> bool(abs(posterior.mean["alpha"] - 0.2) < 3 * posterior.stddev["alpha"] < 0.15)
        True
    """

    _reports_after = False
    _derived_priors = ("alpha", "beta")

    def __init__(
        self,
        *,
        mu_prior: Distribution = _MU_PRIOR,
        omega_prior: Distribution = _OMEGA_PRIOR,
        first_variance: float | None = None,
    ) -> None:
        share = Beta(scalar(1.0), scalar(2.0))  # each one's marginal
        priors = {"mu": mu_prior, **positive_priors(omega=omega_prior)}
        priors = {name: broadcast(f"{name}_prior", own, ()) for name, own in priors.items()}
        super().__init__({**priors, "alpha": share, "beta": share})
        if first_variance is not None:
            first_variance = positive_number("first_variance", first_variance)
        self.first_variance = first_variance

    def log_prior(self, theta: Theta) -> Tensor:
        total = sum(self.priors[name].log_prob(theta[name]) for name in ("mu", "omega"))
        return torch.where(theta["alpha"] + theta["beta"] < 1, total + math.log(2), -torch.inf)

    def sample_prior(self, num_particles: int) -> Theta:
        theta = {
            name: prior_tools.sample(self.priors[name], num_particles) for name in ("mu", "omega")
        }
        low, high = torch.rand(2, num_particles, dtype=torch.float64, device=self.device).aminmax(
            dim=0
        )
        return {**theta, "alpha": low, "beta": high - low}

    def check(self, batch: Batch) -> None:
        check_rows(batch, 0, 1)

    def start(self, theta: Theta, row: Batch) -> Tensor:
        persistence = theta["alpha"] + theta["beta"]
        if self.first_variance is not None:
            return theta["omega"] + persistence * self.first_variance
        return theta["omega"] / (1 - persistence).abs()  # the prior rules out the other sign

    def step(self, theta: Theta, state: Tensor, row: Batch) -> tuple[Tensor, Tensor]:
        y = x_and_y(row)[1][:, 0]
        square = state.where(y.isnan(), (known(y) - theta["mu"]).square())
        after = theta["omega"] + theta["alpha"] * square + theta["beta"] * state
        return after, -0.5 * (square / state + state.log()) - LOG_SQRT_2PI

    def draw(self, theta: Theta, state: Tensor, row: Batch) -> Tensor:
        return (theta["mu"] + state.sqrt() * torch.randn_like(state)).view_as(outcome_of(row))

    def _guesses(self, theta: Theta, rows: Batch) -> Theta | None:
        y = x_and_y(rows)[1]
        mean = y.nanmean()
        omega = (y - mean).square().nanmean() * (1 - theta["alpha"] - theta["beta"])
        return {**theta, "mu": mean.expand_as(omega), "omega": omega}

    def _settings(self) -> Settings:
        return {"first_variance": self.first_variance}
