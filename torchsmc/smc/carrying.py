"""Carrying the cloud: weights and moves take the particles from each posterior to the next.

It serves any model. Rows that cannot be folded are kept, and when they outgrow their memory, every
move reads them again.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchsmc.data.stream import Stream
from torchsmc.density import subsample
from torchsmc.density.quadratic import Transport
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.problems import Problem
from torchsmc.rejuvenators.metropolis import may_intervene
from torchsmc.smc import laplace, modes, relabelling
from torchsmc.smc.correction import correct, refold
from torchsmc.smc.course import Course
from torchsmc.smc.engine import Attempt, Engine, Stages
from torchsmc.smc.evidence import bridge_to_gaussian
from torchsmc.smc.fold import Fold, Probes
from torchsmc.smc.state import State, Surrogate
from torchsmc.smc.step import HEAD_ROWS, FoldStep, fits
from torchsmc.smc.tempering import Path, absorb, equalise, temper, temper_from

# Each costs a sweep of the block. One that is still moving after these stays exact.
_MAX_RECENTRINGS = 5
# A Gaussian cloud has 0.5. Less than this is too skewed or lumpy for one mode to stand for it.
_MIN_GAUSSIAN_OVERLAP = 0.35
_RIVAL = Problem(
    "rival-mode",
    "a search found another mode that may hold much of the posterior, and the rows that would "
    "decide cannot be read again",
    "Call verify() with all the rows",
)


class CarryCloud(Course):
    leans_on_sample, most_kept = False, 0.5

    def step_rows(self, state: State, stream: Stream) -> int:
        return state.num_rows or HEAD_ROWS

    def absorb(self, step: FoldStep, stream: Stream) -> Attempt:
        engine, state = step.engine, step.engine.state
        if step.before.kept is not None and fits(engine, step.before.kept):
            yield from _absorb_by_surrogate(step)
            return True
        stream.require_replay("a model whose rows cannot be folded")
        rows = engine.absorbed_rows(stream)
        if step.before.quadratic is not None:
            yield from correct(engine, self, rows, full_pass=True)
            state.cloud, state.log_evidence = state.result
        state.drop_surrogate()
        yield from absorb(engine, [rows], step.block)
        return True

    def settle(self, engine: Engine, stream: Stream) -> Attempt:
        if may_intervene(engine.rejuvenator):
            yield from self._seek_lost_modes(engine, stream)
        surrogate, rows = engine.state.surrogate, engine.absorbed_rows(stream)
        if stream.replayable and surrogate.is_stale and (yield from refold(engine, self, rows)):
            return True
        if not engine.state.finished:
            yield from equalise(engine, [rows] if surrogate.kept is None else engine.surrogate)
        return False

    def locate(self, engine: Engine, likelihood: Sequence[Factor]) -> Geometry | None:
        own = engine.posterior(engine.surrogate)
        if bridge_to_gaussian(engine, own).overlap < _MIN_GAUSSIAN_OVERLAP:
            return None
        return laplace.find_mode(engine, likelihood, engine.state.cloud.mean)

    def switch_to(self, engine: Engine, surrogate: Surrogate, near: Geometry) -> Stages:
        old: list[Factor] = [engine.prior, *engine.surrogate]
        engine.state.surrogate = surrogate
        # A cloud that is near keeps its shape. One that is far would take long to travel.
        if near.is_far_from(engine.state.cloud.mean):
            old = [laplace.restart(engine, near)]
        yield from temper(engine, Path([], old, [engine.prior, *engine.surrogate]))
        yield from equalise(engine, engine.surrogate)

    def start_afresh(self, engine: Engine, rows: Rows) -> Attempt:
        yield from ()
        return False  # the cloud is all that is known of the posterior's shape

    def _seek_lost_modes(self, engine: Engine, stream: Stream) -> Stages:
        """Search the posterior of all the absorbed rows, and bring the cloud to what it lacks."""
        state, surrogate = engine.state, engine.state.surrogate
        state.record.withdraw(_RIVAL.kind)
        is_folded, tops = surrogate.quadratic is not None, None
        if is_folded:
            held = _stand_ins(engine, stream)
            if not held or not len(tops := modes.rivals(engine, held)):
                return
            if not stream.replayable:
                state.record.warn(_RIVAL)
                return
        is_held = surrogate.kept is not None and not is_folded
        rows = engine.kept if is_held else engine.absorbed_rows(stream)
        if (cover := modes.search(engine, [rows], tops)) is None:
            return
        if is_folded:
            state.corrected, peak = None, cover.parts[0].mean
            mode = laplace.find_mode(engine, [rows], peak) if len(cover.parts) == 1 else None
            if mode and (yield from refold(engine, self, rows, mode)):
                return
            state.drop_surrogate()  # no quadratic stands for the rows at several modes
        yield from temper_from(engine, cover, engine.posterior([rows]))
        state.finished = False


def _absorb_by_surrogate(step: FoldStep) -> Stages:
    engine, state = step.engine, step.engine.state
    relabelling.recognise(step, modes.Survey(engine, step.block))
    old, start = engine.surrogate, Geometry.of_cloud(state.cloud)
    is_past_head = step.num_before >= HEAD_ROWS
    folded = _fold_at_cloud(step) if is_past_head else None
    after = step.surrogate_after(folded)
    if folded is not None:
        state.surrogate = after  # a quadratic fixes a mixture's labels, also for these moves
        path = Path([engine.prior], old, step.likelihood(after))
        yield from temper(engine, path, hint=folded.hint)
    elif is_past_head and step.condenses:
        hint = laplace.expand(engine, [step.block], start.mean)
        path = Path([engine.prior, *old], [], [step.block])
        yield from temper(engine, path, hint=hint if hint.is_finite() else None)
    elif not step.num_before and step.num_after >= HEAD_ROWS:
        yield from modes.start(engine, step.block)
    else:
        yield from absorb(engine, old, step.block)
    has_left = step.leaves_folds_behind(folded, start, state.cloud.mean)
    state.surrogate = replace(after, is_stale=after.is_stale or has_left)


def _fold_at_cloud(step: FoldStep) -> Fold | None:
    """None if the block must stay exact."""
    engine = step.engine
    engine.align()
    cloud = engine.state.cloud
    first = probes = Probes.of_cloud(engine, cloud)
    # A hard edge just beyond the cloud is what holds it in, and no quadratic has one.
    if not engine.kept.log_prob(first.points[0].lerp(first.points, 2)).isfinite().all():
        return None
    # If the block pulls the posterior away from the probes, expand again where it will be.
    for _ in range(_MAX_RECENTRINGS):
        folded = step.fold(probes)
        if folded and step.worst_error < folded.error < math.inf:
            folded = step.fold(probes.towards(folded.errors))
        if not folded or folded.error > step.worst_error or not folded.hint.is_finite():
            return None
        if folded.num_kept > step.before.num_kept + step.block.num_rows / 2:
            return None
        moved = Transport(cloud, folded.hint).apply(first.points)[0]
        probed = Geometry(probes.points[0], first.factor)
        if probed.distance(moved[0]) <= probed.reach:
            return folded
        probes = replace(first, points=moved)
    return None


def _stand_ins(engine: Engine, stream: Stream) -> list[Rows]:
    """The engine's, or else a new sample of the rows if they can be read again."""
    if (held := engine.stand_ins) or not stream.replayable:
        return held
    rows, generator = engine.absorbed_rows(stream), engine.local_generator()
    return [subsample.thinned([rows], 4 * modes.SEARCH_ROWS, generator)]
