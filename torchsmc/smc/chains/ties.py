"""Which parameters are the scales and the means of which others, found from gradients alone."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.density.target import Factor

# Short enough to give the local rate of a scale that is no exponential, and far above rounding.
_NUDGE = 0.125
# A lower rate is rounding, and so is this share of a rate. Not sensitive.
_LEAST_RATE = 0.02
# Rates within this share are the same but for rounding. Not sensitive.
_ALIKE = 1e-3

#: At some points, a number for each coordinate, and one more that a parent must leave unchanged.
_Measure = Callable[[Tensor], tuple[Tensor, Tensor]]


class Tie(NamedTuple):
    """For each coordinate, something that changes with one other: which, and at what rate."""

    parents: Tensor
    rates: Tensor


class Ties(NamedTuple):
    #: Of the log of the precision that the rows give a coordinate, and that the prior does.
    of_rows: list[Tie]
    of_prior: list[Tie]
    #: Of its mean under the prior.
    of_mean: list[Tie]


def scales_in_rows(likelihood: Factor, blocks: Sequence[slice], centre: Tensor) -> list[Tie]:
    """Where z is zero, τ z is too. So τ leaves the likelihood alone, and multiplies its slope."""

    def measure(points: Tensor) -> tuple[Tensor, Tensor]:
        heights, slopes = likelihood.log_prob_and_gradient(points)
        return 2 * slopes.abs().log(), heights

    bases = centre.new_zeros(len(blocks), len(centre))
    for base, block in zip(bases, blocks, strict=True):
        base[block] = centre[block]
    return list(_find(measure, blocks, bases))


def gaussian_prior(prior: Factor, block: slice, points: Tensor) -> tuple[Tensor, Tensor]:
    """The precision and the mean of a block's coordinates, given the other blocks.

    They are NaN outside the block, and where the coordinates are not independent Gaussians.
    """
    moves = points.new_zeros(3, 1, points.shape[1])
    moves[1, :, block], moves[2, :, block] = 1.0, -0.5
    moves[2, :, block][:, ::2] *= -4
    slopes = prior.log_prob_and_gradient((points + moves).flatten(0, 1))[1].unflatten(0, (3, -1))
    first, second = (slopes[0] - slopes[1:]) / moves[1:]
    precision = first.where((first > 0) & ((second / first - 1).abs() < _LEAST_RATE), torch.nan)
    return precision, points + slopes[0] / precision


def parents_in_prior(
    prior: Factor, child: slice, blocks: Sequence[slice], centre: Tensor
) -> tuple[list[Tie], list[Tie]]:
    """Of the log precision of a block's coordinates, and of their mean."""
    others = [block for block in blocks if block != child]

    def ties_of(choose: Callable[[Tensor, Tensor], Tensor]) -> list[Tie]:
        def measure(points: Tensor) -> tuple[Tensor, Tensor]:
            return choose(*gaussian_prior(prior, child, points)), points.new_zeros(len(points))

        return list(_find(measure, others, centre.expand(len(others), -1))) if others else []

    return ties_of(lambda precision, _: precision.log()), ties_of(lambda _, mean: mean)


def _are_alike(rates: Tensor) -> Tensor:
    """A parent's children share their rate. A slope that gains another's has a rate of its own."""
    is_large = rates.abs() > _LEAST_RATE
    others, margins = rates[is_large].sort().values, _ALIKE * rates.abs()
    counts = torch.searchsorted(others, rates + margins) - torch.searchsorted(
        others, rates - margins
    )
    return is_large & (counts > 1 + len(others) * _LEAST_RATE)


def _find(measure: _Measure, blocks: Sequence[slice], bases: Tensor) -> Iterator[Tie]:
    """Nudge each whole block from its base. If that tells, the bits of an entry's number do too."""
    nudged = bases.clone()
    for point, block in zip(nudged, blocks, strict=True):
        point[block] += _NUDGE
    values, kept = (each.unflatten(0, (2, -1)) for each in measure(torch.cat([bases, nudged])))
    rates = ((values[1] - values[0]) / _NUDGE).nan_to_num(0.0, 0.0, 0.0)
    rates *= ((kept[1] - kept[0]).abs() <= 1e-9 * kept[0].abs())[:, None]
    for block, base, before, rate in zip(blocks, bases, values[0], rates, strict=True):
        rate[block] = 0
        if not (is_tied := _are_alike(rate)).any():
            continue
        size = block.stop - block.start
        parents = torch.full_like(rate, block.start, dtype=torch.int64)
        if size > 1:
            bits = 2 ** torch.arange((size - 1).bit_length(), device=rate.device)[:, None]
            points = base.repeat(len(bits), 1)
            points[:, block] += _NUDGE * (torch.arange(size, device=rate.device) & bits > 0)
            shares = (measure(points)[0] - before) / (_NUDGE * rate)
            parents += ((shares > 0.5) * bits).sum(0)
            is_clear = (shares - (shares > 0.5).double()).abs() < _LEAST_RATE
            is_tied &= is_clear.all(0) & (parents < block.stop)
        if is_tied.any():
            yield Tie(parents * is_tied, rate * is_tied)
