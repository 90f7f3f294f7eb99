"""Following the mode: Newton's method keeps up with a posterior that has only one.

The cloud is drawn afresh from Laplace's Gaussian there, so it never has to estimate a covariance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torch import Tensor

from torchsmc.data.stream import Stream
from torchsmc.density.cloud import effective_sample_size
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.smc import laplace
from torchsmc.smc.chains.run import FEW_PARAMETERS, try_from
from torchsmc.smc.correction import refold
from torchsmc.smc.course import Course
from torchsmc.smc.discounting import MILD_DISCOUNT, discount_rows
from torchsmc.smc.engine import Attempt, Engine, Stage, Stages, improper_posterior
from torchsmc.smc.fold import Fold, Probes
from torchsmc.smc.state import State, Surrogate
from torchsmc.smc.step import HEAD_ROWS, FoldStep, fits
from torchsmc.smc.tempering import Path, equalise, largest_stride, start_again, temper
from torchsmc.smc.weighing import Weights

# Laplace's Gaussian is off by about d² / rows nats, so a start at the mode takes this many times
# d² rows, where memory allows.
_ROWS_PER_SQUARED_DIMENSION = 10
# For each parameter, the fewest rows whose mode is a good start for that of more. A judgement.
_GUESS_ROWS = 16

#: A step's fold, or None if its block stays exact, and the mode after it.
Advance = tuple[Fold | None, Geometry]


class FollowMode(Course):
    leans_on_sample, most_kept = True, 1.0
    #: Whether a mode counts only if the model's form shows it to be the only one.
    proves_mode = True

    def step_rows(self, state: State, stream: Stream) -> int:
        if state.num_rows:  # Newton's method bears more than the doubling that a cloud does
            return 3 * state.num_rows
        dimension = state.cloud.positions.shape[1]
        wanted = 2 ** int(math.log2(_ROWS_PER_SQUARED_DIMENSION * dimension**2))
        return max(HEAD_ROWS, min(wanted, stream.rows_that_fit()))

    def absorb(self, step: FoldStep, stream: Stream) -> Attempt:
        """It gives way if the posterior may not have a single mode."""
        engine, state, before = step.engine, step.engine.state, step.engine.state.mode
        found = self.advance(
            step, lambda: before.mean if before else _first_guess(engine, step.block)
        )
        if found:
            yield from self.arrive(step, *found)
            return True
        if before:
            yield from self.draw_cloud(engine, before)
        state.mode = engine.geometry = None
        return False

    def advance(self, step: FoldStep, guess: Callable[[], Tensor]) -> Advance | None:
        """None if there is no mode to go to."""
        before = step.engine.state.mode
        # Most blocks leave the posterior about where it was, and need no search of their own.
        if before and (found := self._fold_near(step, before, is_final=False)):
            return found
        exact: list[Factor] = [step.held, step.block, *filter(None, [step.settled])]
        mode = self.find_mode(step.engine, exact, guess(), step.num_after)
        return mode and self._fold_near(step, mode, is_final=True)

    def arrive(self, step: FoldStep, folded: Fold | None, mode: Geometry) -> Stages:
        engine, state, before = step.engine, step.engine.state, step.engine.state.mode
        if (mode.factor.norm(dim=1) < math.ulp(1.0) * mode.mean.abs()).any():
            raise improper_posterior()  # only rounding has made this a mode
        after = step.surrogate_after(folded)
        has_left = before is not None and step.leaves_folds_behind(folded, before, mode.mean)
        is_stale = after.is_stale or has_left or (folded is not None and is_poor(step, folded))
        state.surrogate, state.mode = replace(after, is_stale=is_stale), mode
        # This cloud is only for those who watch, so it goes as far as weights alone can take it.
        gaussian = laplace.restart(engine, mode)
        increment = engine.increment([engine.prior, *step.likelihood(after)], [gaussian])
        engine.lowest_ess = effective_sample_size(increment)
        yield Stage(largest_stride(engine, increment, 1.0) * increment, [])
        state.log_evidence = float(increment.logsumexp(0)) - math.log(len(increment))

    def settle(self, engine: Engine, stream: Stream) -> Attempt:
        state, rows = engine.state, engine.absorbed_rows(stream)
        engine.geometry = mode = _mode_of(state)
        if stream.replayable and _wants_refold(engine) and (yield from refold(engine, self, rows)):
            return True
        if not state.finished:
            yield from self.draw_cloud(engine, mode)
        return len(state.record.history) == 1  # a single step made its fold at the mode

    def widen(self, engine: Engine, discount: float) -> Stages:
        """The next cloud is drawn afresh, so only the mode has to follow."""
        state = engine.state
        discount_rows(state, discount)
        if discount < MILD_DISCOUNT:
            mode = _mode_of(state)
            state.mode = laplace.find_mode(engine, engine.surrogate, mode.mean) or mode
        return iter(())

    def locate(self, engine: Engine, likelihood: Sequence[Factor]) -> Geometry | None:
        state = engine.state
        return self.find_mode(engine, likelihood, _mode_of(state).mean, state.num_rows)

    def switch_to(self, engine: Engine, surrogate: Surrogate, near: Geometry) -> Stages:
        engine.state.surrogate = surrogate
        engine.state.mode = mode = laplace.find_mode(engine, engine.surrogate, near.mean) or near
        yield from self.draw_cloud(engine, mode)

    def start_afresh(self, engine: Engine, rows: Rows) -> Attempt:
        mean = engine.state.cloud.mean
        mode = laplace.find_mode(engine, [rows], mean, rows.num_rows)
        if mode is None:
            # The rows have raised the chance of another mode, which only the prior can lead to.
            engine.geometry = None
            yield from start_again(engine, [rows])
        elif mode.is_far_from(mean):
            # Kept rows can give the surrogate a false mode, a long way from the true one.
            engine.geometry, gaussian = mode, laplace.restart(engine, mode)
            yield from temper(engine, Path([], [gaussian], [engine.prior, rows]))
        else:
            return False
        yield from equalise(engine, [rows])
        return True

    def draw_cloud(self, engine: Engine, mode: Geometry) -> Stages:
        """From Laplace's Gaussian, and temper it to the surrogate's posterior."""
        has_rows = engine.kept.num_rows > 0
        engine.geometry = (
            laplace.shift_to_mean(engine, engine.surrogate, mode) if has_rows else mode
        )
        gaussian = laplace.restart(engine, engine.geometry)
        path = Path([], [gaussian], [engine.prior, *engine.surrogate])
        increment = engine.increment(path.new, path.old)
        if not _chains_instead(engine, engine.surrogate, increment):
            yield from temper(engine, path, increment)
            yield from equalise(engine, engine.surrogate)

    def move_along(self, engine: Engine, path: Path, weights: Weights) -> Stages:
        if not _chains_instead(engine, path.likelihood, weights.increment):
            yield from super().move_along(engine, path, weights)

    def _fold_near(self, step: FoldStep, near: Geometry, is_final: bool) -> Advance | None:
        engine = step.engine
        if step.num_after <= HEAD_ROWS:
            return (None, near) if is_final else None
        folded = step.fold(Probes.of_gaussian(engine, near), leans_on_sample=step.may_lean)
        if folded is None or is_poor(step, folded):
            if not is_final:
                return None
            if folded is None or fits(engine, (*(step.before.kept or ()), *step.block.held)):
                return None, near
        likelihood: list[Factor] = [step.kept_by(folded), folded.quadratic.plus(step.settled)]
        mode = self.find_mode(engine, likelihood, near.mean, step.num_after)
        if mode is None or not (is_final or near.distance(mode.mean) <= near.reach):
            return None
        return folded, mode

    def find_mode(
        self, engine: Engine, likelihood: Sequence[Factor], point: Tensor, num_rows: int
    ) -> Geometry | None:
        return laplace.find_mode(engine, likelihood, point, num_rows if self.proves_mode else None)


def _chains_instead(engine: Engine, likelihood: Sequence[Factor], increment: Tensor) -> bool:
    """In many dimensions, chains cost less than the several moves that such weights call for."""
    if engine.space.dimension <= FEW_PARAMETERS or engine.geometry is None:
        return False
    return largest_stride(engine, increment, 1.0) < 1 and try_from(
        engine, likelihood, engine.geometry
    )


def _mode_of(state: State) -> Geometry:
    assert state.mode is not None, "only a run that has absorbed no rows lacks one"
    return state.mode


def _first_guess(engine: Engine, rows: Rows) -> Tensor:
    """Newton's first steps are as good on a part of the rows."""
    if rows.num_rows < 8 * max(HEAD_ROWS, _GUESS_ROWS * engine.space.dimension):
        return laplace.fit_coefficients(engine, [rows])
    for _ in range(3):
        rows = rows.halves()[0]
    start = laplace.fit_coefficients(engine, [rows])
    mode = laplace.find_mode(engine, [rows], start)
    return mode.mean if mode else start


def is_poor(step: FoldStep, folded: Fold) -> bool:
    return (folded.sampled_error if step.may_lean else folded.error) > step.worst_error


def _wants_refold(engine: Engine) -> bool:
    """Whether to fold all rows again before the cloud is drawn."""
    state = engine.state
    surrogate, steps = state.surrogate, state.record.history
    # Far from Gaussian, the cloud takes many moves, which had better be on a fresh fold.
    is_skewed = len(steps) > 1 and steps[-1].ess < len(state.cloud) / 2
    # A plateau skews it too, but there the fold holds as it is.
    quadratic = surrogate.quadratic
    is_drawn_anew = quadratic is not None and quadratic.plateaus is None and not state.finished
    is_skewed &= engine.space.scaling is None  # its scales are, but the rows do not see them
    return surrogate.is_stale or (is_skewed and is_drawn_anew)
