"""The chains' first draws, which tune their step and whiten what the curvature did not."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Generator, Tensor

from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.smc.chains.coordinates import Whitening
from torchsmc.smc.chains.curvature import NUM_CHAINS, fitted_to_draws
from torchsmc.smc.chains.siting import Ground
from torchsmc.smc.chains.walking import Ensemble, Pace, placed

# Trajectories that settle the step, and that give one fit its points. Not sensitive.
_SETTLING, _WINDOW = 4, 12
_MAX_WINDOWS = 8
# A fit is repeated while it changes some sd by this factor. A judgement.
_SETTLED = 1.5
# From points that few, a wider space gets too noisy a covariance.
_MAX_DIRECTIONS = NUM_CHAINS * _WINDOW // 2


class Crawling(Exception):
    """Trajectories would take more kicks than their ground allows."""


def warm_up(ground: Ground, generator: Generator) -> Ensemble:
    base, directions = ground.density, ground.suspects
    dimension = directions.shape[1]
    origin = directions.new_zeros(dimension)
    if dimension <= _MAX_DIRECTIONS:
        directions = (origin + 1).diag()
    fit, seen = Whitening.diagonal(origin, origin + 1), list[tuple[Tensor, Tensor]]()
    chains = placed(base, symmetric_noise((NUM_CHAINS, dimension), generator))
    pace = Pace(min(2 * dimension**-0.25, 1.0))

    def tuned(ensemble: Ensemble) -> Ensemble:
        if ensemble.pace.kicks > ground.most_kicks:
            raise Crawling
        ensemble, outcome = ensemble.advanced(generator)
        return ensemble._replace(pace=ensemble.pace.adapted(outcome))

    ensemble = _settled(Ensemble(base, chains, pace, ground.swaps), tuned)
    for _ in range(_MAX_WINDOWS):
        seen = seen[len(seen) // 2 :]
        for _ in range(_WINDOW):
            ensemble = tuned(ensemble)
            chains = ensemble.chains
            seen.append((fit(chains.position.T).points, fit.push_forward(chains.gradient.T)))
        points, scores = map(torch.cat, zip(*seen, strict=True))
        last, fit = fit, fitted_to_draws(points, scores, directions[:_MAX_DIRECTIONS])
        pace = replace(ensemble.pace, width=_width(fit, fit.inverse(points)))
        ensemble = ensemble._replace(density=base.through(fit), pace=pace)
        ensemble = ensemble.at(fit.inverse(seen[-1][0]))
        if _change(last, fit) < _SETTLED:
            break
    return _settled(ensemble, tuned)


def _settled(ensemble: Ensemble, tuned: Callable[[Ensemble], Ensemble]) -> Ensemble:
    """A chain that is still stuck after each has had its chance starts again from another's."""
    start = ensemble.chains.log_density
    for _ in range(10 * _SETTLING):
        for _ in range(_SETTLING):
            ensemble = tuned(ensemble)
        moved = (ensemble.chains.log_density != start).nonzero()[:, 0]
        if 2 * len(moved) > NUM_CHAINS or ensemble.pace.step < 1e-3:
            break
    if 0 < len(moved) < NUM_CHAINS:
        return ensemble.at(ensemble.chains.position.T[moved.repeat(NUM_CHAINS)[:NUM_CHAINS]])
    return ensemble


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
