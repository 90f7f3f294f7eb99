"""Draws from warmed chains, thinned until they are nearly independent."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.results.diagnostics import autocorrelation_time
from torchsmc.runtime import heartbeat
from torchsmc.smc.chains.curvature import NUM_CHAINS
from torchsmc.smc.chains.walking import Ensemble, Outcome

# Fewer in a chain say too little of its autocorrelation.
_MIN_DRAWS = 64
# So that 1,000 draws have an ESS of 400 in every parameter.
_MAX_TIME = 2.4
# Passes over the rows after which chains that have not mixed give up. A judgement.
_MAX_PASSES = 30_000
# How many times longer a run gets before it is judged again. Not sensitive.
_MAX_GROWTH = 3
# Distances from the mean show a spread that mixes slowly. So many coordinates' are watched.
_NUM_SPREADS = 256


class Draws(NamedTuple):
    #: `[draws, dimension]`, one chain after another.
    positions: Tensor
    #: The log of the target over the standard Gaussian, in the chains' coordinates.
    log_ratios: Tensor
    #: The longest autocorrelation time, in these draws, and the coordinate that has it.
    time: float
    slowest: int
    #: By the whole chains. A few draws far apart look independent even if no chain has moved.
    have_mixed: bool
    #: The passes that a run would take in all, if this one gave up early. Otherwise zero.
    passes_needed: float
    #: The trajectories for each draw that it took, or would have.
    thin: float
    acceptance: float
    divergent: float
    num_steps: int


def draw(
    ensemble: Ensemble,
    count: int,
    generator: Generator,
    patience: float = math.inf,
    thin: float = 1.0,
) -> Draws:
    """It gives up early if it would need more passes than `patience`.

    Args:
        thin: The fewest trajectories for a draw. A short run may miss what an earlier one showed.
    """
    density, chains = ensemble.density, ensemble.chains
    length = max(-(-count // NUM_CHAINS), _MIN_DRAWS)
    positions = chains.position.new_empty(NUM_CHAINS, length, len(chains.position))
    log_ratios = positions.new_empty(NUM_CHAINS, length)
    outcomes: list[Outcome] = []
    filled = 0
    while True:
        for place in range(filled, length):
            for _ in range(round(thin * (place + 1)) - round(thin * place)):
                ensemble, outcome = ensemble.advanced(generator)
                outcomes.append(outcome)
            chains = ensemble.chains
            positions[:, place] = density.positions(chains.position.T)
            log_ratios[:, place] = chains.log_density - log_gaussian(chains.position.T)
            heartbeat.gauge(draws=NUM_CHAINS * len(outcomes), acceptance=outcome.acceptance)
        times = _times(positions)
        passes = sum(outcome.num_kicks for outcome in outcomes)
        excess = float(times.max()) / _MAX_TIME
        if not excess > 1 or passes * excess > min(patience, _MAX_PASSES):
            break
        filled = int(length / min(1.2 * excess, _MAX_GROWTH))
        thin *= length / filled
        for place in range(filled):
            for kept in (positions, log_ratios):
                kept[:, place] = kept[:, (place + 1) * length // filled - 1]
    acceptance, divergent, _ = (sum(each) / len(outcomes) for each in zip(*outcomes, strict=True))
    total = NUM_CHAINS * length
    picks = torch.arange(count, device=positions.device) * total // count
    return Draws(
        positions.flatten(0, 1)[picks],
        log_ratios.flatten()[picks],
        max(float(times.max()) * count / total, 1.0),
        int(times.argmax()),
        float(times.max()) <= 2 * _MAX_TIME,
        passes * excess if excess > 1 else 0.0,
        thin * max(excess, 1.0),
        acceptance,
        divergent,
        len(outcomes),
    )


def log_gaussian(points: Tensor) -> Tensor:
    return (points.square().sum(1) + points.shape[1] * math.log(2 * math.pi)) / -2


def _times(positions: Tensor) -> Tensor:
    """For each coordinate, the longer of its own and its spread's. One that never moved has all."""
    whole = float(positions.shape[1])
    times = autocorrelation_time(positions).nan_to_num(whole)
    slow = times.topk(min(_NUM_SPREADS, len(times))).indices
    watched = positions[..., slow]
    spreads = autocorrelation_time((watched - watched.mean((0, 1))).abs()).nan_to_num(whole)
    times[slow] = times[slow].maximum(spreads)
    return times
