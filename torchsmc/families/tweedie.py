"""Amounts that are sums of a Poisson number of gamma parts, and so may be zero.

The mean is μ and the variance phi × μ^power. A positive amount's density has a factor that is a
series, over the number of parts (Dunn and Smyth, 2005). A kernel cannot sum until it converges. So
where few parts are likely it sums the first terms, and elsewhere it integrates over their number.
"""

import math
from functools import reduce
from operator import add

import numpy as np
import torch
from torch import Tensor
from torch.distributions import LogNormal, Uniform

from torchsmc.families.base import Family, log_unit_gamma, poisson
from torchsmc.families.parameters import FROM_ZERO, LOG, Parameter, between, scalar
from torchsmc.kernels.special import LOG_SQRT_2PI, positive_lgamma, stirling_series
from torchsmc.runtime import rng

# At 1 the outcomes are a lattice, and at 2 none is zero. These ends are mgcv's.
LEAST_POWER, MOST_POWER = 1.01, 1.99
_NUM_TERMS = 20
# In the log of the number of parts: how far short of the terms' reach their sum ends, and for how
# long both ways are used. With these the error is under 1e-4 from a power of 1.04. Measured.
_MARGIN, _OVERLAP = 0.1, 0.15
_NODES, _WEIGHTS = (part.tolist() for part in np.polynomial.hermite_e.hermegauss(4))


class Tweedie(Family):
    parameters = (
        Parameter("mu", LOG),
        # It has the target's units to the power 2 - power, so its prior is wide. A judgement.
        Parameter("phi", LOG, LogNormal(scalar(0.0), scalar(5.0))),
        Parameter(
            "power",
            between(LEAST_POWER, MOST_POWER),
            Uniform(scalar(LEAST_POWER), scalar(MOST_POWER)),
        ),
    )
    rules = (FROM_ZERO,)
    has_mass_at_zero = True
    is_log_concave = has_normaliser = True

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return self.log_kernel(eta, y, *extras) + self.log_normaliser(y, *extras)

    def log_kernel(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        phi, power = extras
        rise, rest = power - 1, 2 - power
        return -(y * (-eta * rise).exp() / rise + (eta * rest).exp() / rest) / phi

    def log_normaliser(self, y: Tensor, *extras: Tensor) -> Tensor:
        phi, power = extras
        log_parts = torch.where(y > 0, y, 1.0).log() * (2 - power) - (phi * (2 - power)).log()
        # Products with exact zeros, since a choice would put a mask on every term's derivatives.
        return log_series(log_parts, power) * torch.where(y > 0, y * 0 + 1, 0.0)

    def log_constant(self, y: Tensor) -> Tensor:
        return -y.where(y > 0, 1.0).log()

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        phi, power = extras
        rate = (eta * (2 - power)).exp() / (phi * (2 - power))
        parts = poisson(rate)
        noise = log_unit_gamma(parts.clamp_min(1) * (2 - power) / (power - 1))
        return ((eta + noise).exp() * parts / rate).clamp_min(rng.TINY).where(parts > 0, 0.0)


def log_series(log_parts: Tensor, power: Tensor) -> Tensor:
    """The log of the sum over j from 1 of (m^(1 + a) a^a)^j / (j! Γ(a j)).

    Here a is one part's shape, and m, the exp of `log_parts`, is about the likeliest j.
    """
    rise = power - 1
    # The most parts whose likely numbers the terms cover, five sds out.
    log_most = ((rise * 6.25 + _NUM_TERMS).sqrt() - (rise * 6.25).sqrt()).log() * 2 - _MARGIN
    log_least = log_most - _OVERLAP
    few = _summed(torch.where(log_parts > log_most, log_most, log_parts), rise)
    many = _integrated(torch.where(log_parts < log_least, log_least, log_parts), rise)
    # A smooth change from one to the other, as a step would spoil differences of the density.
    share = (log_parts - log_least) * (1 / _OVERLAP)
    share = torch.where(share < 0, 0.0, torch.where(share > 1, 1.0, share))
    weight = share.square() * (3 - share * 2)
    return few * (1 - weight) + many * weight


def _summed(log_parts: Tensor, rise: Tensor) -> Tensor:
    shape = 1 / rise - 1
    step = log_parts / rise + shape * shape.log()
    # About the log of the largest term.
    peak = torch.where(log_parts < 0, log_parts + 1, log_parts.exp()) / rise
    terms = (
        (step * j - peak - (positive_lgamma(shape * j) + math.lgamma(j + 1))).exp()
        for j in range(1, _NUM_TERMS + 1)
    )
    return peak + reduce(add, terms).log()


def _integrated(log_parts: Tensor, rise: Tensor) -> Tensor:
    """By Gauss and Hermite's rule, in a variable in which the terms are close to a bell."""
    parts, shape = log_parts.exp(), 1 / rise - 1
    height = parts / rise
    width, terms = 1 / height.sqrt(), []
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        # Their logs have no cubic term in j^(2/3).
        root = width * (node * 2 / 3) + 1
        ratio = root * root.sqrt()
        j, log_ratio = parts * ratio, root.log() * 1.5
        fall = height * (ratio * log_ratio - ratio + 1)
        size = j * shape
        error = positive_lgamma(size) - (size - 0.5) * size.log() + size - LOG_SQRT_2PI
        terms.append(
            (node**2 / 2 - fall - error - stirling_series(1 / j)).exp() * root.sqrt() * weight
        )
    total = reduce(add, terms) * width * parts * shape.sqrt()
    return height + total.log() - 2 * LOG_SQRT_2PI
