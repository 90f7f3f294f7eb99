"""Swaps between slopes that each have a scale of their own, and whose columns are much alike.

A horseshoe gives an effect to one such column or to the other, and no trajectory gets from the
first mode to the second.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchsmc.core.shrinkage import Scaling
from torchsmc.density.target import Factor
from torchsmc.runtime import rng

# Columns with less correlation seldom stand in for each other. Not sensitive.
_ALIKE = 0.7
# Of a standardised slope, to find the rows' curvature. It only guides the proposals.
_STEP = 0.01
# After each trajectory, which costs several times as much. Not sensitive.
_NUM_SWAPS = 4


@dataclass(frozen=True)
class Swaps:
    #: The coordinates of the slopes that have a partner, and those of their own scales.
    slopes: Tensor
    scales: Tensor
    #: `[slopes, slopes]`: how readily each pair is tried, with the sign of its correlation.
    bonds: Tensor

    @staticmethod
    def find(scaling: Scaling, likelihood: Factor, centre: Tensor, batch: int) -> "Swaps | None":
        """`batch` is the number of points to evaluate at once."""
        is_local = scaling.powers.sum(0) > 1
        if int(is_local.sum()) < 2:
            return None
        slopes, (shared, *_, scales) = scaling.effects[is_local], scaling.parents[:, is_local]
        before, parts = likelihood.log_prob_and_gradient(centre[None])[1], []
        for own in slopes.split(batch):
            points = centre.repeat(len(own), 1)
            points[range(len(own)), own] += _STEP
            parts.append((before - likelihood.log_prob_and_gradient(points)[1])[:, slopes])
        curvatures = torch.cat(parts)
        sizes = curvatures.diagonal().abs().sqrt()
        alike = ((curvatures + curvatures.T) / 2 / sizes / sizes[:, None]).nan_to_num(0.0, 0.0, 0.0)
        is_pair = (alike.abs() > _ALIKE) & (shared == shared[:, None])
        bonds = (is_pair * alike.sign() / (1.01 - alike.square().clamp_max(1))).fill_diagonal_(0)
        if not (used := bonds.any(1)).any():
            return None
        return Swaps(slopes[used], scales[used], bonds[used][:, used])

    def __call__(self, posterior: Factor, positions: Tensor, generator: Generator) -> Tensor:
        """Large slopes are tried most. Barker's rule keeps twins from swapping straight back."""
        heights, totals = posterior.log_prob(positions), self.bonds.abs().sum(1)
        for _ in range(_NUM_SWAPS):
            sizes = positions[:, self.slopes].abs()
            first = rng.categorical(sizes.log(), generator)
            second = rng.categorical(self.bonds[first].abs().log(), generator)
            pair, signs = torch.stack([first, second], 1), self.bonds[first, second, None].sign()
            moved = positions.clone()
            for places, factor in ((self.slopes[pair], signs), (self.scales[pair], 1.0)):
                moved.scatter_(1, places, positions.gather(1, places).flip(1) * factor)
            own, found = sizes.gather(1, pair), posterior.log_prob(moved)
            there, back = ((each / totals[pair]).sum(1).log() for each in (own, own.flip(1)))
            chances = (found - heights + back - there).sigmoid()
            is_taken = rng.uniform(chances.shape, generator) < chances
            positions = moved.where(is_taken[:, None], positions)
            heights = found.where(is_taken, heights)
        return positions
