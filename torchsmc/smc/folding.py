"""The default strategy: rows are folded into a quadratic wherever it can stand for them."""

import math
from collections.abc import Generator
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_bytes, map_batch, merge
from torchsmc.data.stream import Stream
from torchsmc.density.cloud import effective_sample_size
from torchsmc.density.quadratic import Quadratic, Transport
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.problems import Problem
from torchsmc.runtime.linalg import robust_cholesky
from torchsmc.smc import laplace, modes
from torchsmc.smc.correction import correct, correct_roughly, equalise, refold, start_at_mode
from torchsmc.smc.engine import Engine, Stage, Stages
from torchsmc.smc.fold import (
    MAX_ERROR,
    MAX_KEPT_BYTES,
    SLACK,
    TOLERANCE,
    Fold,
    Probes,
    fold,
    sample_share,
)
from torchsmc.smc.state import State, Surrogate
from torchsmc.smc.strategy import Strategy
from torchsmc.smc.tempering import Path, absorb, largest_stride, temper

#: Rows absorbed exactly before any fold. Fewer leave too wide a cloud; more slow the tempering.
HEAD_ROWS = 1024
# Laplace's Gaussian is off by about d² / rows nats, so a start at the mode takes this many times
# d² rows, where memory allows.
_ROWS_PER_SQUARED_DIMENSION = 10
# For each parameter, the fewest rows whose mode is a good start for that of more. A judgement.
_GUESS_ROWS = 40
# Rows that are folded anew at each step, which costs at most an eighth of a pass.
_EARLY_ROWS = 2**16
# Each costs a sweep of the block. One that is still moving after these stays exact.
_MAX_RECENTRINGS = 5


class Folding(Strategy):
    """Blocks that grow geometrically, and a correction at the end.

    Args:
        starts_at_mode: The model has one mode. Newton's method then follows it from step to step,
            in place of the cloud, which is drawn afresh from the Gaussian there.
        full_pass: Never let the sample of rows stand for all of them.
    """

    name, folds, replays = "surrogate", True, False

    def __init__(self, start_rows: int, starts_at_mode: bool, full_pass: bool) -> None:
        super().__init__(start_rows)
        self.starts_at_mode, self.full_pass = starts_at_mode, full_pass

    def empty_surrogate(self) -> Surrogate:
        return Surrogate(kept=(), early_rows=())

    def step_rows(self, state: State, stream: Stream) -> int:
        if state.num_rows:  # a cloud bears a doubling, and Newton's method more
            return state.num_rows * (3 if state.surrogate.geometry else 1)
        if self.start_rows or not self.starts_at_mode:
            return self.start_rows or HEAD_ROWS
        dimension = state.cloud.positions.shape[1]
        wanted = 2 ** int(math.log2(_ROWS_PER_SQUARED_DIMENSION * dimension**2))
        return max(HEAD_ROWS, min(wanted, stream.rows_that_fit(dimension)))

    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        state, surrogate = engine.state, engine.state.surrogate
        step = _Step(engine, block, total_rows, stream.replayable)
        if surrogate.geometry or (self.starts_at_mode and not state.num_rows):
            if (yield from step.follow_mode()):
                return
            if surrogate.geometry:  # from here on, it is the cloud that must follow the posterior
                yield from start_at_mode(engine)
                surrogate.geometry = engine.geometry = None
        if surrogate.kept is not None and _fits(engine, surrogate.kept):
            yield from step.carry_cloud()
            return
        stream.require_replay("a model whose rows cannot be folded")
        if surrogate.quadratic is not None:
            yield from correct(engine, engine.absorbed_rows(stream), full_pass=True)
            state.cloud, state.log_evidence = state.result
        state.surrogate = Surrogate(drifted=surrogate.drifted)
        yield from absorb(engine, [engine.absorbed_rows(stream)], block)

    def is_finished(self, state: State, verifying: bool) -> bool:
        corrected = state.surrogate.corrected
        wants_all = (verifying or self.full_pass) and corrected and corrected.sample_rows
        return state.surrogate.finished and state.exact and not wants_all

    def finish(self, engine: Engine, stream: Stream, verifying: bool) -> Stages:
        warnings = engine.state.record.warnings
        warnings.pop(Problem("rejuvenator", getattr(modes, "_RIVAL", "")), None)
        yield from modes.seek(engine, stream)
        surrogate, rows = engine.state.surrogate, engine.absorbed_rows(stream)
        surrogate.early_rows, engine.geometry, is_fresh = None, surrogate.geometry, False
        if stream.replayable and _is_stale(engine.state):
            is_fresh = yield from refold(engine, rows)
        if not (is_fresh or surrogate.finished):
            likelihood: list[Factor] = [rows] if surrogate.kept is None else engine.surrogate
            yield from start_at_mode(engine) if surrogate.geometry else equalise(engine, likelihood)
        surrogate.finished = True
        if surrogate.quadratic is not None and stream.replayable:
            # A single step made its fold at the mode.
            is_fresh |= bool(surrogate.geometry) and len(engine.state.record.history) == 1
            yield from correct(engine, rows, verifying or self.full_pass, may_refold=not is_fresh)
        elif surrogate.quadratic is not None and surrogate.corrected is None:
            yield from correct_roughly(engine)


class _Step:
    """Absorbs a block, folding what can be folded of it and of the rows held so far."""

    def __init__(
        self, engine: Engine, block: Rows, total_rows: int | None, can_replay: bool
    ) -> None:
        self.engine, self.block, self.total_rows = engine, block, total_rows
        self.can_replay = can_replay
        self.surrogate = surrogate = engine.state.surrogate
        self.num_before, self.num_after = block.span
        # Early folds are made about poor centres, so until they are many, rows are folded anew.
        self.settled: Quadratic | None = None
        if surrogate.early_rows is not None:
            self.held = Rows(
                engine.context, surrogate.early_rows, self.num_before, (0, self.num_before)
            )
        else:
            self.held, self.settled = engine.kept, surrogate.quadratic
        limit = _EARLY_ROWS if total_rows is None else min(total_rows // 8, _EARLY_ROWS)
        self.stays_early = surrogate.early_rows is not None and self.num_after <= limit
        self.stays_early = self.stays_early and _fits(engine, (*self.held.held, *block.held), 1 / 4)

    def follow_mode(self) -> Generator[Stage, None, bool]:
        """Returns False, and changes nothing, if the posterior may not have a single mode."""
        engine, surrogate, before = self.engine, self.surrogate, self.surrogate.geometry
        # Most blocks leave the posterior about where it was, and need no search of their own.
        found = before and self._fold_near(before, is_final=False)
        if not found:
            exact: list[Factor] = [self.held, self.block, *filter(None, [self.settled])]
            start = before.mean if before else self._first_guess()
            mode = laplace.find_mode(engine, exact, start, self.num_after)
            if not (found := mode and self._fold_near(mode, is_final=True)):
                return False
        folded, surrogate.geometry = found
        if before and (self.settled or (not folded and surrogate.quadratic)):
            surrogate.drifted |= _has_drifted(before, found[1].mean)
        self._adopt(folded)
        # This cloud is only for those who watch, so it goes as far as weights alone can take it.
        gaussian = laplace.restart(engine, found[1])
        increment = engine.increment([engine.prior, *self._likelihood()], [gaussian])
        engine.lowest_ess = effective_sample_size(increment)
        yield Stage(largest_stride(engine, increment, 1.0) * increment, [])
        engine.state.log_evidence = float(increment.logsumexp(0)) - math.log(len(increment))
        return True

    def carry_cloud(self) -> Stages:
        engine, surrogate, before = self.engine, self.surrogate, self.engine.state.cloud
        old = engine.surrogate
        folded = self._fold_at_cloud() if self.num_before >= HEAD_ROWS else None
        if folded is None:
            is_head = not self.num_before and self.block.num_rows >= HEAD_ROWS
            yield from (
                modes.start(engine, self.block) if is_head else absorb(engine, old, self.block)
            )
            self._adopt(None)
        else:
            self._adopt(folded)
            yield from temper(
                engine, Path([engine.prior], old, self._likelihood()), hint=folded.hint
            )
        if self.settled or (not folded and surrogate.quadratic):
            shape = Geometry(before.mean, robust_cholesky(before.covariance))
            surrogate.drifted |= _has_drifted(shape, engine.state.cloud.mean)

    def _first_guess(self) -> Tensor:
        """Newton's first steps are as good on a part of the rows."""
        engine, part = self.engine, self.block
        if part.num_rows < 8 * max(HEAD_ROWS, _GUESS_ROWS * engine.space.dimension):
            return laplace.fit_coefficients(engine, [part])
        for _ in range(3):
            part = part.halves()[0]
        start = laplace.fit_coefficients(engine, [part])
        mode = laplace.find_mode(engine, [part], start)
        return mode.mean if mode else start

    def _fold_near(self, near: Geometry, is_final: bool) -> tuple[Fold | None, Geometry] | None:
        """The fold, or None if the block stays exact, and the mode after it."""
        engine = self.engine
        if self.num_after <= HEAD_ROWS:
            return (None, near) if is_final else None
        # The sample may take up what the quadratic misses, if a full pass can check it in the end.
        folded = self._fold(Probes.of_gaussian(engine, near), leans_on_sample=self.can_replay)
        if folded is None or self._is_poor(folded):
            if not is_final:
                return None
            if folded is None or _fits(engine, (*(self.surrogate.kept or ()), *self.block.held)):
                return None, near
        kept = Rows(engine.context, folded.kept, folded.num_kept, (0, self.num_after))
        mode = laplace.find_mode(
            engine, [kept, folded.quadratic.plus(self.settled)], near.mean, self.num_after
        )
        if mode is None or not (is_final or near.distance(mode.mean) <= _reach(near.mean)):
            return None
        return folded, mode

    def _fold_at_cloud(self) -> Fold | None:
        """None if the block must stay exact."""
        engine = self.engine
        engine.align()
        cloud = engine.state.cloud
        first = probes = Probes.of_cloud(engine, cloud)
        # A hard edge just beyond the cloud is what holds it in, and no quadratic has one.
        if not engine.kept.log_prob(first.points[0].lerp(first.points, 2)).isfinite().all():
            return None
        # If the block pulls the posterior away from the probes, expand again where it will be.
        for _ in range(_MAX_RECENTRINGS):
            folded = self._fold(probes)
            if folded and self._worst_error < folded.error < math.inf:
                folded = self._fold(probes.towards(folded.errors))
            if not folded or folded.error > self._worst_error or not folded.hint.is_finite():
                return None
            if folded.num_kept > self.surrogate.num_kept + self.block.num_rows / 2:
                return None
            moved = Transport(cloud, folded.hint).apply(first.points)[0]
            if Geometry(probes.points[0], first.factor).distance(moved[0]) <= _reach(moved[0]):
                return folded
            probes = replace(first, points=moved)
        return None

    def _is_poor(self, folded: Fold) -> bool:
        return (folded.sampled_error if self.can_replay else folded.error) > self._worst_error

    def _fold(self, probes: Probes, leans_on_sample: bool = False) -> Fold | None:
        is_sampled = not self._will_be_refolded and (self.settled is None or self.surrogate.sample)
        share = sample_share(self.engine, self.num_after, self.total_rows) if is_sampled else 0.0
        parts = [self.block, self.held]
        return fold(
            self.engine, parts, probes, self._tolerance, self.settled, share, leans_on_sample
        )

    @property
    def _will_be_refolded(self) -> bool:
        return self.stays_early and self.total_rows is not None

    @property
    def _tolerance(self) -> float:
        if self._will_be_refolded:
            return MAX_ERROR
        # An error made now shrinks with the posterior, so more rows to come allow a larger one.
        shrinkage = math.sqrt(max(self.total_rows or 0, self.num_after) / self.num_after)
        share = min(1.0, (self.block.num_rows + self.held.num_rows) / max(self.num_before, 1))
        return min(max(TOLERANCE * shrinkage * math.sqrt(share), 0.03), MAX_ERROR)

    @property
    def _worst_error(self) -> float:
        return min(SLACK * self._tolerance, MAX_ERROR)

    def _adopt(self, folded: Fold | None) -> None:
        engine, surrogate = self.engine, self.surrogate
        early_rows = _with_copy(self.held.held, self.block) if self.stays_early else None
        if folded is None:
            surrogate.kept = _with_copy(surrogate.kept or (), self.block)
            surrogate.num_kept += self.block.num_rows
        else:
            sample = folded.sample
            if self.settled and sample and surrogate.sample:
                sample = surrogate.sample.plus(sample)
            surrogate.sample = sample if sample and _fits(engine, sample.batches, 1 / 2) else None
            surrogate.kept = tuple(map_batch(torch.clone, batch) for batch in folded.kept)
            surrogate.num_kept = folded.num_kept
            surrogate.quadratic = folded.quadratic.plus(self.settled)
            is_poor = bool(surrogate.geometry) and self._is_poor(folded)
            surrogate.drifted = is_poor or (surrogate.drifted and self.settled is not None)
        surrogate.early_rows = early_rows

    def _likelihood(self) -> list[Factor]:
        """The surrogate once the block is in it."""
        kept = replace(self.engine.kept, span=(0, self.num_after))
        return [kept, *filter(None, [self.surrogate.quadratic])]


def _is_stale(state: State) -> bool:
    """Whether a run that follows the mode should fold all rows again before it draws its cloud."""
    surrogate, steps = state.surrogate, state.record.history
    if surrogate.geometry is None or surrogate.drifted:
        return surrogate.geometry is not None
    # Far from Gaussian, the cloud takes many moves, which had better be on a fresh fold.
    is_skewed = len(steps) > 1 and steps[-1].ess < len(state.cloud) / 2
    return is_skewed and surrogate.quadratic is not None and not surrogate.finished


def _fits(engine: Engine, batches: tuple[Batch, ...], share: float = 1.0) -> bool:
    return engine.context.ranks.count(sum(map(count_bytes, batches))) <= share * MAX_KEPT_BYTES


def _with_copy(held: tuple[Batch, ...], block: Rows) -> tuple[Batch, ...]:
    """A copy, so that the user's later writes do not reach it."""
    return tuple(merge([*held, *(map_batch(torch.clone, batch) for batch in block.held)]))


def _has_drifted(before: Geometry, mean: Tensor) -> bool:
    return before.distance(mean) > 3 * _reach(mean)


def _reach(point: Tensor) -> float:
    """How far, in sds, a posterior's own draws lie from its mean."""
    return math.sqrt(len(point)) + 2
