"""Shares with mean μ and variance μ (1 - μ) / (1 + precision), and trials that have such a chance.

Both densities use Γ(a) = Γ(a + 1) / a, so that they hold where a chance underflows.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import LogNormal

from torchsmc.families.base import Family
from torchsmc.families.binomial import Binomial
from torchsmc.families.parameters import LOG, LOGIT, Parameter, Rule, scalar
from torchsmc.kernels.special import log_rising_ratio, positive_lgamma
from torchsmc.runtime import rng

# 95% of it lies between 0.15 and 2,700. A judgement.
PRECISION = Parameter("precision", LOG, LogNormal(scalar(3.0), scalar(2.5)))
_TRIALS = (
    "For a share of some trials, use the binomial or beta-binomial, with the trials as weights"
)


class Beta(Family):
    parameters = (Parameter("mu", LOGIT), PRECISION)
    rules = (Rule(lambda y: (y <= 0) | (y >= 1), "is not above 0 and below 1", _TRIALS),)
    other_links = ("probit", "cloglog")

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (precision,), (log_mean, log_rest) = extras, self.log_chances(eta)
        a, b = log_mean.exp() * precision, log_rest.exp() * precision
        normaliser = (
            positive_lgamma(precision)
            + precision.log() * 2
            - positive_lgamma(a + 1)
            - positive_lgamma(b + 1)
        )
        return a * y.log() + b * (-y).log1p() + log_mean + log_rest + normaliser

    def log_constant(self, y: Tensor) -> Tensor:
        return -y.log() - (-y).log1p()

    def precision(self, *extras: Tensor) -> Tensor:
        return 1 + extras[0]

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        shares = _shares(self, eta, extras[0])
        return shares.clamp(rng.TINY, 1 - torch.finfo(shares.dtype).eps / 2)


class BetaBinomial(Family):
    parameters = (Parameter("p", LOGIT), replace(PRECISION, plateau=1))
    target = "trials"
    rules = Binomial.rules
    is_discrete = True
    other_links = ("probit", "cloglog")

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        (precision,), (success, failure), trials = extras, self.log_chances(eta), y[0] + y[1]
        each = _log_rising(success, y[0], precision) + _log_rising(failure, y[1], precision)
        return each - log_rising_ratio(precision, trials)

    log_constant = Binomial.log_constant  # type: ignore[assignment]

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        precision, trials = extras
        return torch.binomial(trials.expand_as(eta), _shares(self, eta, precision))


def _log_rising(log_chance: Tensor, count: Tensor, precision: Tensor) -> Tensor:
    """log Γ(a + count) / (Γ(a) precision^count), where a is the chance times the precision."""
    more = torch.where(count > 0, count - 1, 0.0)
    share = log_chance.exp() + 1 / precision
    later = more * share.log() + log_rising_ratio(share * precision, more)
    return torch.where(count > 0, log_chance, 0.0) + later


def _shares(family: Family, eta: Tensor, precision: Tensor) -> Tensor:
    generator = rng.from_global(eta.device)
    sizes = ((own.exp() * precision).clamp_min(1e-300) for own in family.log_chances(eta))
    first, second = (rng.log_gamma(size, generator) for size in sizes)
    return (first - second).sigmoid()
