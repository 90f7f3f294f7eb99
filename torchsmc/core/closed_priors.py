"""The usual priors, all in one formula of the positions, which spares each gradient autograd.

At a position x, the log density is c - p (x - m)² / 2 + a x - b exp(k x) - q log(1 + exp(k x - s)).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Beta,
    Chi2,
    Distribution,
    Exponential,
    Gamma,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    LogNormal,
    Normal,
)
from torch.nn.functional import softplus

from torchsmc.core.half_student import HalfStudentT
from torchsmc.core.priors import entrywise
from torchsmc.kernels.special import LOG_SQRT_2PI
from torchsmc.runtime.replay import replayed_padded


class _Terms(NamedTuple):
    c: Tensor
    p: Tensor | float = 0.0
    m: Tensor | float = 0.0
    a: Tensor | float = 0.0
    b: Tensor | float = 0.0
    q: Tensor | float = 0.0
    s: Tensor | float = 0.0
    k: float = 0.0


def _terms(prior: Distribution) -> _Terms | None:
    law = entrywise(prior)
    if type(law) is Normal or type(law) is LogNormal:
        return _Terms(-law.scale.log() - LOG_SQRT_2PI, p=law.scale**-2, m=law.loc)
    if type(law) is HalfNormal:
        return _Terms(math.log(2) - LOG_SQRT_2PI - law.scale.log(), a=1, b=law.scale**-2 / 2, k=2)
    if type(law) is Exponential:
        return _Terms(law.rate.log(), a=1, b=law.rate, k=1)
    if type(law) is Gamma or type(law) is Chi2 or type(law) is InverseGamma:
        shape, k = law.concentration, 1 if isinstance(law, Gamma) else -1
        return _Terms(shape * law.rate.log() - shape.lgamma(), a=k * shape, b=law.rate, k=k)
    if type(law) is HalfCauchy:
        return _half_student(torch.ones_like(law.scale), law.scale)
    if type(law) is HalfStudentT:
        return _half_student(law.df, law.scale)
    if type(law) is Beta:
        a, b = law.concentration1.double(), law.concentration0.double()
        return _Terms((a + b).lgamma() - a.lgamma() - b.lgamma(), a=a, q=a + b, k=1)
    return None


def _half_student(df: Tensor, scale: Tensor) -> _Terms:
    half, log_width = df.double() / 2, scale.double().log() + df.double().log() / 2
    constant = (half + 0.5).lgamma() - half.lgamma() - log_width - math.log(math.pi / 4) / 2
    return _Terms(constant, a=1, q=half + 0.5, s=2 * log_width, k=2)


@dataclass(frozen=True, eq=False)
class ClosedPriors:
    """Of the parameters that it `covers`. The others' coordinates add nothing."""

    covers: frozenset[str]
    constant: Tensor
    precision: Tensor
    mean: Tensor
    #: The coordinates that have the last three terms, and their a, b, q, s and k.
    skewed: Tensor
    of_skewed: tuple[Tensor, ...]

    @staticmethod
    def of(
        priors: Mapping[str, Distribution], columns: Mapping[str, slice], device: torch.device
    ) -> "ClosedPriors":
        dimension = max(own.stop for own in columns.values())
        table = torch.zeros(len(_Terms._fields), dimension, dtype=torch.float64, device=device)
        found = {name: terms for name, prior in priors.items() if (terms := _terms(prior))}
        for name, terms in found.items():
            for line, term in zip(table, terms, strict=True):
                if isinstance(term, Tensor) or term:
                    line[columns[name]] = term.flatten() if isinstance(term, Tensor) else term
        constants, precision, mean, *rest = table
        skewed = rest[-1].nonzero()[:, 0]
        of_skewed = tuple(line[skewed] for line in rest)
        return ClosedPriors(frozenset(found), constants.sum(), precision, mean, skewed, of_skewed)

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        total, slopes = _evaluate(positions, self)
        return total[: len(positions)], slopes[: len(positions)]


@replayed_padded
def _evaluate(positions: Tensor, priors: ClosedPriors) -> tuple[Tensor, Tensor]:
    offsets = priors.mean - positions
    slopes = offsets * priors.precision
    total = priors.constant.sub((slopes * offsets).sum(1), alpha=0.5)
    if not len(priors.skewed):
        return total, slopes
    (a, b, q, s, k), x = priors.of_skewed, positions.index_select(1, priors.skewed)
    exponent = k * x
    fall, excess = b * exponent.where(b > 0, 0.0).exp(), exponent - s
    total = total + (a * x - fall - q * softplus(excess, threshold=40)).sum(1)
    return total, slopes.index_copy(1, priors.skewed, a - k * fall.addcmul(q, excess.sigmoid()))
