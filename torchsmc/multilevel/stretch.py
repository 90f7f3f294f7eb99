"""Multiplying the coefficients, the effects and their sds by one factor.

Binary rows mostly tell on which side of zero η lies. Where levels have few of them, the posterior
therefore has a long ridge in this direction, along which the other moves' geometry goes wrong.
"""

import torch
from torch import Generator, Tensor

from torchsmc.kernels.values import choose
from torchsmc.multilevel.coefficients import CoefficientPrior
from torchsmc.multilevel.likelihood import Likelihood, Unknowns
from torchsmc.multilevel.space import Scales, ScaleSpace
from torchsmc.numerics.hamiltonian import accepts
from torchsmc.runtime import rng

# Steps in the log of the factor have sds from 2 / √rows, which suits rows that pin it, to this many
# times that. The further out on the ridge, the less they do.
_WIDEST = 10.0
# A link is curved over an sd of η whose square is above the first. A level's rows leave one side of
# it to the prior if they give less than the second times its precision. The extra moves repay their
# cost where the third is the share of such levels. Judgements, which affect only the speed.
_CURVED, _WEAK, _MANY = 1.5, 4.0, 0.2


def is_lopsided(rows: Likelihood, g: int, curvature: Tensor, precision: Tensor) -> bool:
    """From a grouping's curvature `[levels, size, size]` and its Σ⁻¹, in the family's units."""
    grouping, covariance = rows.groupings[g], torch.linalg.inv_ex(precision)[0]
    # With about a row for each level, the sd may later go anywhere.
    is_wide = covariance.diagonal() @ grouping.mean_squares > _CURVED
    is_wide |= rows.num_rows < 1.5 * grouping.num_levels
    are_weak = (curvature * covariance).sum((1, 2)) < _WEAK * grouping.size
    return not rows.family.is_gaussian and bool(is_wide & (are_weak.double().mean() > _MANY))


def stretch(
    rows: Likelihood,
    prior: CoefficientPrior,
    space: ScaleSpace,
    state: tuple[Scales, Unknowns],
    log_likelihood: Tensor,
    generator: Generator,
) -> tuple[Scales, Unknowns]:
    """A Metropolis step. The effects' prior changes by just what their Jacobian does."""
    scales, values = state
    width, threshold = rng.uniform((2, rows.num_chains), generator)
    log_factor = rng.normal(width.shape, generator) * _WIDEST**width * 2 / rows.num_rows**0.5
    factor = log_factor.exp()
    position, log_jacobian = space.stretched(scales.position, factor)
    new_scales, effects = space.at(position), tuple(each * factor for each in values.effects)
    moved = Unknowns(values.coefficients * factor, values.extras, effects)
    gains = [
        rows.value(moved) - log_likelihood,
        prior(moved.coefficients)[0] - prior(values.coefficients)[0],
        space.split(new_scales)[0] - space.split(scales)[0],
        log_jacobian + (prior.size - prior.has_cutpoints) * log_factor,
    ]
    return choose(accepts(torch.stack(gains).sum(0), threshold), (new_scales, moved), state)
