"""What a family declares: its parameters with their links, and the rules for its outcomes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor
from torch.distributions import Distribution, HalfCauchy, LogNormal


def scalar(value: float) -> Tensor:
    """For a default prior, which must not follow torch's default device at the time of import."""
    return torch.full((), value, device="cpu")


DEFAULT_SIGMA_PRIOR = HalfCauchy(scalar(2.5))
# 95% of it lies between 0.007 and 134. A judgement.
DEFAULT_SHAPE_PRIOR = LogNormal(scalar(0.0), scalar(2.5))


@dataclass(frozen=True)
class Link:
    """Between a parameter and its linear predictor."""

    to_predictor: Callable[[float], float]
    to_parameter: Callable[[Tensor], Tensor]


IDENTITY = Link(float, lambda eta: eta)
LOG = Link(math.log, lambda eta: eta.exp())
LOGIT = Link(lambda chance: math.log(chance / (1 - chance)), lambda eta: eta.sigmoid())
PROBIT = Link(NormalDist().inv_cdf, torch.special.ndtr)


@dataclass(frozen=True)
class Parameter:
    name: str
    #: None for one that cannot have terms.
    link: Link | None
    #: For when it has no terms, and on the standardised scale. The first always has terms.
    prior: Distribution | None = None
    #: Whether it is in the target's units, as a mean or an sd is and a shape is not.
    has_units: bool = False


@dataclass(frozen=True)
class Rule:
    """Finite outcomes that a family cannot produce."""

    #: From a column of y to where it is wrong.
    is_broken: Callable[[Tensor], Tensor]
    #: What follows the value in a message.
    cause: str
    #: For the user of a table, where leaving the rows out is not the answer.
    remedy: str = ""
    column: int = 0


def counts(column: int = 0) -> Rule:
    return Rule(lambda y: (y < 0) | (y != y.floor()), "is not a count", column=column)
