"""One run of the chains: their draws become the cloud, and their doubts the fit's."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from torchsmc.core.space import Space
from torchsmc.density.cloud import Cloud
from torchsmc.problems import Entry, Problem
from torchsmc.rejuvenators.base import Move
from torchsmc.smc import evidence
from torchsmc.smc.chains.coordinates import Mapped
from torchsmc.smc.chains.drawing import MAX_TIME, Draws, draw
from torchsmc.smc.chains.evidence import bridges
from torchsmc.smc.chains.warming import warm_up
from torchsmc.smc.engine import Engine

# With more parameters the evidence may cost far more than the draws, and is left out unless asked.
_MAX_WEIGHED = 1000
# Of the trajectories. A region that more of them fail in may hold mass that is missed.
_MAX_DIVERGENT = 0.02


def run_chains(engine: Engine, standard: Mapped, suspects: Tensor) -> bool:
    """Replace the cloud by draws from a density that is roughly a standard Gaussian, but perhaps
    not in the directions of the `suspects`. False if they give cause for a warning.
    """
    state, generator = engine.state, engine.generator
    warmed = warm_up(standard, suspects, generator)
    draws = draw(warmed, len(state.cloud), generator)
    engine.restart(draws.positions, math.nan)
    tuning = {"step_size": warmed.pace.step}
    state.cloud = replace(Cloud.even(draws.positions), tuning=tuning, inflation=draws.time)
    state.evidence_variance = math.inf
    state.record.rejuvenations += 1
    engine.last_move = Move(draws.positions, None, draws.acceptance, draws.num_steps)
    state.record.withdraw("not-mixed")
    if problem := _doubt(engine.space, draws):
        state.record.warn(problem)
    elif engine.wants_evidence or engine.space.dimension <= _MAX_WEIGHED:
        evidence.adopt_sharpest(engine, bridges(warmed, draws, generator))
    return problem is None


def _doubt(space: Space, draws: Draws) -> Problem | None:
    if draws.time > 2 * MAX_TIME:
        worth = (
            f" are worth only about {len(draws.positions) / draws.time:.0f} independent ones, so "
            "the posterior may be wrong"
        )
        cause = "the chains did not mix: the draws of ", _entry(space, draws.slowest), worth
        return Problem("not-mixed", cause, "Tighten its prior, or reparameterise the model")
    if draws.divergent > _MAX_DIVERGENT:
        text = (
            f"{draws.divergent:.0%} of the chains' trajectories diverged, so they may miss a "
            "narrow part of the posterior"
        )
        return Problem("not-mixed", text, "Tighten the priors of scales, or reparameterise")
    return None


def _entry(space: Space, column: int) -> Entry:
    name, block = next((k, b) for k, b in space.blocks.items() if column < b.columns.stop)
    if block.free_shape != block.shape:
        return Entry(name)
    index = np.unravel_index(column - block.columns.start, block.free_shape)
    return Entry(name, tuple(map(int, index)))
