"""The chains' first draws, which tune their step and whiten what the curvature did not."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.smc.chains.coordinates import Mapped, Whitening
from torchsmc.smc.chains.curvature import NUM_CHAINS, fitted_to_draws
from torchsmc.smc.chains.walking import Chains, Pace, placed, walk

# Trajectories that settle the step, and that give one fit its points. Not sensitive.
_SETTLING, _WINDOW = 4, 12
_MAX_WINDOWS = 8
# A fit is repeated while it changes some sd by this factor. A judgement.
_SETTLED = 1.5
# From points that few, a wider space gets too noisy a covariance.
_MAX_DIRECTIONS = NUM_CHAINS * _WINDOW // 2


class Warmed(NamedTuple):
    #: Nearly a standard Gaussian.
    density: Mapped
    chains: Chains
    pace: Pace


def warm_up(base: Mapped, directions: Tensor, generator: Generator) -> Warmed:
    """`directions` are those in which `base` is least sure to be standard, most suspect first."""
    dimension = directions.shape[1]
    origin = directions.new_zeros(dimension)
    if dimension <= _MAX_DIRECTIONS:
        directions = (origin + 1).diag()
    fit, density = Whitening.diagonal(origin, origin + 1), base
    chains = placed(base, symmetric_noise((NUM_CHAINS, dimension), generator))
    pace, seen = _first_pace(dimension), list[tuple[Tensor, Tensor]]()
    chains, pace = _settle(Warmed(density, chains, pace), generator)
    for _ in range(_MAX_WINDOWS):
        seen = seen[len(seen) // 2 :]
        for _ in range(_WINDOW):
            chains, outcome = walk(density, chains, pace, generator)
            pace = pace.adapted(outcome, 1.0)
            seen.append((fit(chains.position.T).points, fit.push_forward(chains.gradient.T)))
        points, scores = map(torch.cat, zip(*seen, strict=True))
        last, fit = fit, fitted_to_draws(points, scores, directions[:_MAX_DIRECTIONS])
        density = base.through(fit)
        chains = placed(density, fit.inverse(seen[-1][0]))
        pace = replace(pace, width=_width(fit, fit.inverse(points)))
        if _change(last, fit) < _SETTLED:
            break
    return Warmed(density, *_settle(Warmed(density, chains, pace), generator))


def meets_walls(density: Mapped, dimension: int, generator: Generator) -> bool:
    """Whether most trajectories diverge even with a shortened step, as beside a separated level.

    Chains would then crawl at the step that the wall allows.
    """
    chains = placed(density, symmetric_noise((NUM_CHAINS, dimension), generator))
    pace = _first_pace(dimension)
    for _ in range(2):
        chains, outcome = walk(density, chains, pace, generator)
        if outcome.divergent <= 1 / 2:
            return False
        pace = pace.adapted(outcome, 1.0)
    return True


def _first_pace(dimension: int) -> Pace:
    return Pace(min(2 * dimension**-0.25, 1.0))


def _settle(warmed: Warmed, generator: Generator) -> tuple[Chains, Pace]:
    """A chain that is still stuck after each has had its chance starts again from another's."""
    density, chains, pace = warmed
    start = chains.log_density
    for _ in range(10 * _SETTLING):
        for _ in range(_SETTLING):
            chains, outcome = walk(density, chains, pace, generator)
            pace = pace.adapted(outcome, 1.0)
        moved = (chains.log_density != start).nonzero()[:, 0]
        if 2 * len(moved) > NUM_CHAINS or pace.step < 1e-3:
            break
    if 0 < len(moved) < NUM_CHAINS:
        chains = placed(density, chains.position.T[moved.repeat(NUM_CHAINS)[:NUM_CHAINS]])
    return chains, pace


def _width(fit: Whitening, points: Tensor) -> float:
    """The largest sd along a coordinate or an axis, less what chance adds to the largest."""

    def largest(sds: Tensor) -> float:
        return float(sds.max()) / (1 + math.sqrt(2 * math.log(len(sds)) / len(points)))

    views = [points, points @ fit.axes.T] if len(fit.axes) else [points]
    return max(1.0, *(largest(each.std(0)) for each in views))


def _change(old: Whitening, new: Whitening) -> float:
    """The largest factor between their sds."""
    along = old.inverse(new(new.axes).points - new.centre + old.centre).norm(dim=1)
    return float(torch.cat([along, new.sds / old.sds]).log().abs().max().exp())
