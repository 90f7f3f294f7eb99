"""Running chains: with many parameters no weights survive, so each cloud is drawn anew."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.data.stream import Stream
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.smc import laplace
from torchsmc.smc.chains.run import draw_first, redraw, rows_drawn_at
from torchsmc.smc.discounting import discount_rows
from torchsmc.smc.engine import Attempt, Engine, Stages
from torchsmc.smc.fold import suits_matrices
from torchsmc.smc.following import FollowMode
from torchsmc.smc.hierarchy import declared_hierarchy
from torchsmc.smc.state import State, Surrogate
from torchsmc.smc.step import FoldStep, fits
from torchsmc.smc.tempering import Path
from torchsmc.smc.weighing import Weights

# Chains take about as long on so many rows as a fold and its correction do. A fold also needs
# enough for the square of the dimension, as Laplace's Gaussian does.
_UNFOLDED_ROWS, _ROWS_PER_SQUARED_DIMENSION = 2**19, 10
# Of a table that will be folded, the rows on which chains find its scales and search for modes.
_HEAD_ROWS, _HEAD_ROWS_PER_DIMENSION = 2**15, 64
# Chains on so many rows cost little more than their own overhead.
_FEW_ROWS = 4096
# A log scale that is too small grows by this much more than it seems to need. Not sensitive.
_SPARE, _MAX_WIDENINGS = 0.5, 10
# Chains run again, for those who watch, once rows that are not folded have grown by this factor.
_GROWTH = 8


class RunChains(FollowMode):
    """Where rows are many enough to fold, it follows their mode with the scales held in place."""

    proves_mode = False

    def step_rows(self, state: State, stream: Stream) -> int:
        if state.num_rows:
            return 3 * state.num_rows
        dimension = state.cloud.positions.shape[1]
        if _is_worth_folding(dimension, stream.total_rows or math.inf):
            return min(
                max(_HEAD_ROWS, _HEAD_ROWS_PER_DIMENSION * dimension), stream.rows_that_fit()
            )
        return stream.rows_that_fit()

    def absorb(self, step: FoldStep, stream: Stream) -> Attempt:
        """It gives way at its first step, if chains do not suit the posterior."""
        engine, state, kept = step.engine, step.engine.state, step.before.kept
        is_first = not step.num_before
        can_hold = kept is not None and fits(engine, (*kept, *step.block.held))
        declared = declared_hierarchy(engine.space) if is_first else None
        # A fold needs the scales. Unless they are declared, the first chains must find them.
        if (declared or not is_first) and _may_fold(step, can_hold):
            state.hierarchy = state.hierarchy or declared
            folded, mode = self.advance(step, lambda: self._guess(step)) or (None, None)
            if mode and (folded or (can_hold and not is_first)):
                yield from self.arrive(step, folded, mode)
                return True
        after, likelihood = _unfolded(step, stream, can_hold)
        if declared and step.condenses and step.num_after < (step.total_rows or 0):
            state.hierarchy = declared  # no later step needs these rows' draws
        elif is_first:
            state.hierarchy = None
            if not draw_first(engine, likelihood, step.num_after):
                return False
        elif step.num_after >= _GROWTH * (rows_drawn_at(state) or math.inf):
            redraw(engine, likelihood, step.num_after)
        state.surrogate = after
        return True

    def settle(self, engine: Engine, stream: Stream) -> Attempt:
        state = engine.state
        if state.surrogate.quadratic is not None:
            return (yield from super().settle(engine, stream))
        if rows_drawn_at(state) != state.num_rows:
            is_held = state.surrogate.kept is not None
            redraw(engine, engine.surrogate if is_held else [engine.absorbed_rows(stream)])
        return False

    def draw_cloud(self, engine: Engine, mode: Geometry) -> Stages:
        # Far from where it was made, a quadratic says nothing of rows that are not log-concave.
        scaled = abilities_of(engine.space.model).scaled_prior
        searched = None if scaled and scaled.is_log_concave else engine.stand_ins
        redraw(engine, engine.surrogate, start=mode.mean, searched=searched)
        return iter(())

    def find_mode(
        self, engine: Engine, likelihood: Sequence[Factor], point: Tensor, num_rows: int
    ) -> Geometry | None:
        mode = super().find_mode(engine, likelihood, point, num_rows)
        if mode is None or _widened(engine, mode) is None:
            return mode
        quadratic = laplace.expand(engine, likelihood, mode.mean)
        for _ in range(_MAX_WIDENINGS):
            if (wider := _widened(engine, mode)) is None:
                break
            mode = laplace.find_mode(engine, [quadratic], wider) or mode
        return super().find_mode(engine, likelihood, mode.mean, num_rows)

    def move_along(self, engine: Engine, path: Path, weights: Weights) -> Stages:
        redraw(engine, path.likelihood, searched=())
        return iter(())

    def start_afresh(self, engine: Engine, rows: Rows) -> Attempt:
        redraw(engine, [rows])
        yield from ()
        return True

    def widen(self, engine: Engine, discount: float) -> Stages:
        if engine.state.mode is not None:
            return super().widen(engine, discount)
        discount_rows(engine.state, discount)
        return iter(())

    def _guess(self, step: FoldStep) -> Tensor:
        state, rows = step.engine.state, step.block
        if state.mode or rows_drawn_at(state):
            return (state.mode or state.cloud).mean
        # Scales of 1 leave standardised coefficients to the rows, and a part of those will do.
        start = torch.zeros_like(state.cloud.mean)
        while rows.num_rows > 2 * max(_FEW_ROWS, _HEAD_ROWS_PER_DIMENSION * len(start)):
            rows = rows.halves()[0]
        mode = rows is not step.block and self.find_mode(step.engine, [rows], start, rows.num_rows)
        return mode.mean if mode else start


def _unfolded(step: FoldStep, stream: Stream, can_hold: bool) -> tuple[Surrogate, list[Factor]]:
    """The surrogate and the likelihood with the step's rows kept, or else read again each time."""
    if can_hold or not (step.num_before or stream.replayable):
        after = replace(step.surrogate_after(None), early_rows=None)
        return after, step.likelihood(after)
    stream.require_replay("a model whose rows cannot be folded")
    return Surrogate(), [step.engine.absorbed_rows(stream), step.block]


def _is_worth_folding(dimension: int, num_rows: float) -> bool:
    fewest = max(_UNFOLDED_ROWS, _ROWS_PER_SQUARED_DIMENSION * dimension**2)
    return num_rows > fewest and suits_matrices(dimension)


def _widened(engine: Engine, mode: Geometry) -> Tensor | None:
    """Its mean, with any declared scales raised that hold their effects back.

    None is lowered, since a fold must hold wherever the chains may take them.
    """
    if (scaling := engine.space.scaling) is None:
        return None
    growth = scaling.wanted_growth(mode.mean, mode.factor.square().sum(1))
    return mode.mean + (growth + _SPARE) * (growth > 0) if growth.max() > _SPARE / 2 else None


def _may_fold(step: FoldStep, can_hold: bool) -> bool:
    space, num_rows = step.engine.space, max(step.total_rows or 0, step.num_after)
    if step.before.kept is None or step.condenses or not suits_matrices(space.dimension):
        return False
    if space.scaling:  # no chains need find its scales first
        return not can_hold or num_rows > max(_FEW_ROWS, _HEAD_ROWS_PER_DIMENSION * space.dimension)
    return not can_hold or _is_worth_folding(space.dimension, num_rows)
