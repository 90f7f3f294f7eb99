"""What a family declares: its parameters with their links, and the rules for its outcomes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor
from torch.distributions import Distribution, HalfCauchy, LogNormal
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr

from torchsmc.kernels.special import log_gumbel_cdf


def scalar(value: float) -> Tensor:
    """For a default prior, which must not follow torch's default device at the time of import."""
    return torch.full((), value, device="cpu")


DEFAULT_SIGMA_PRIOR = HalfCauchy(scalar(2.5))
# 95% of it lies between 0.007 and 134. A judgement.
DEFAULT_SHAPE_PRIOR = LogNormal(scalar(0.0), scalar(2.5))


@dataclass(frozen=True)
class Link:
    """Between a parameter and its linear predictor."""

    name: str
    to_predictor: Callable[[float], float]
    to_parameter: Callable[[Tensor], Tensor]
    #: For a chance: its log and that of its complement, which stay right where it rounds to 1.
    log_chances: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None


IDENTITY = Link("identity", float, lambda eta: eta)
LOG = Link("log", math.log, lambda eta: eta.exp())
LOGIT = Link(
    "logit",
    lambda chance: math.log(chance / (1 - chance)),
    lambda eta: eta.sigmoid(),
    lambda eta: (logsigmoid(eta), logsigmoid(-eta)),
)
PROBIT = Link(
    "probit", NormalDist().inv_cdf, torch.special.ndtr, lambda eta: (log_ndtr(eta), log_ndtr(-eta))
)
CLOGLOG = Link(
    "cloglog",
    lambda chance: math.log(-math.log1p(-chance)),
    lambda eta: -(-eta.exp()).expm1(),
    lambda eta: (log_gumbel_cdf(eta), -eta.exp()),
)
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG)}


def between(low: float, high: float) -> Link:
    """The logit of the share of the way from one to the other."""
    return Link(
        "logit",
        lambda value: math.log((value - low) / (high - value)),
        lambda eta: eta.sigmoid() * (high - low) + low,
    )


@dataclass(frozen=True)
class Parameter:
    name: str
    #: None for one that cannot have terms.
    link: Link | None
    #: For when it has no terms, and on the standardised scale. The first always has terms.
    prior: Distribution | None = None
    #: Whether it is in the target's units, as a mean or an sd is and a shape is not.
    has_units: bool = False
    #: 1 if the family tends to a simpler one as it grows, or -1 if as it falls.
    plateau: int = 0


@dataclass(frozen=True)
class Rule:
    """Finite outcomes that a family cannot produce."""

    #: From a column of y to where it is wrong.
    is_broken: Callable[[Tensor], Tensor]
    #: What follows the value in a message.
    cause: str
    #: For the user of a table, where neither another family nor leaving the rows out is the answer.
    remedy: str = ""
    column: int = 0


def counts(column: int = 0) -> Rule:
    return Rule(lambda y: (y < 0) | (y != y.floor()), "is not a count", column=column)


ABOVE_ZERO = Rule(lambda y: y <= 0, "is not above zero")
FROM_ZERO = Rule(lambda y: y < 0, "is not zero or more")
EVENTS = Rule(
    lambda event: (event != 0) & (event != 1),
    "is not 1 for an event or 0 for censoring",
    "Write it as in Surv(time, status == 2)",
    column=1,
)
