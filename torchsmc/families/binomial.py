"""Successes and failures in a known number of trials."""

import torch
from torch import Tensor

from torchsmc.families.base import Counts
from torchsmc.families.parameters import LOGIT, Parameter, Rule, counts


class Binomial(Counts):
    parameters = (Parameter("p", LOGIT),)
    target = "trials"
    rules = (
        counts(),
        Rule(lambda y: y < 0, "is negative, so there are more successes than trials", column=1),
        Rule(lambda y: y != y.floor(), "is not a count of failures", column=1),
    )
    model = "BinomialRegression"
    wider = heavier = "beta-binomial"
    is_log_concave = True
    other_links = ("probit", "cloglog")

    def log_density(self, eta: Tensor, y: Tensor, *_: Tensor) -> Tensor:
        success, failure = self.log_chances(eta)
        return success * y[0] + failure * y[1]

    def log_constant(self, y: Tensor) -> Tensor:
        return torch.lgamma(y.sum(0) + 1) - torch.lgamma(y + 1).sum(0)

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return torch.binomial(extras[0].expand_as(eta), self.mean(eta))

    def recurrence(self, eta: Tensor, *extras: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (trials,), (success, failure) = extras, self.log_chances(eta)
        odds = (success - failure).exp()
        return trials * failure, trials * odds, -odds
