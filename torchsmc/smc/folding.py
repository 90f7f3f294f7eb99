"""The default strategy: rows are folded into a quadratic wherever it can stand for them."""

from dataclasses import replace

from torchsmc.data.stream import Stream
from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Rows
from torchsmc.smc.carrying import CarryCloud
from torchsmc.smc.correction import correct
from torchsmc.smc.course import Course
from torchsmc.smc.drift import correct_by_sample
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.following import FollowMode
from torchsmc.smc.state import CourseName, State, Surrogate
from torchsmc.smc.step import FoldStep
from torchsmc.smc.strategy import Strategy

_COURSES: dict[CourseName, Course] = {"follow-mode": FollowMode(), "carry-cloud": CarryCloud()}


class Folding(Strategy):
    """Blocks that grow geometrically, and a correction at the end.

    A run takes one of two courses. It may turn from following the mode to carrying the cloud, and
    never turns back.

    Args:
        starts_at_mode: The model has one mode, unless its rows show otherwise.
        full_pass: Never let the sample of rows stand for all of them.
    """

    name, folds, replays = "surrogate", True, False

    def __init__(self, start_rows: int, starts_at_mode: bool, full_pass: bool) -> None:
        super().__init__(start_rows)
        self.starts_at_mode, self.full_pass = starts_at_mode, full_pass

    def first_state(self, seed: int, cloud: Cloud) -> State:
        course: CourseName = "follow-mode" if self.starts_at_mode else "carry-cloud"
        return State(seed, cloud, course=course, surrogate=Surrogate(kept=(), early_rows=()))

    def step_rows(self, state: State, stream: Stream) -> int:
        if self.start_rows and not state.num_rows:
            return self.start_rows
        return _COURSES[state.course].step_rows(state, stream)

    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        state, step = engine.state, FoldStep(engine, block, total_rows, stream.replayable)
        if not (yield from _COURSES[state.course].absorb(step, stream)):
            state.course = "carry-cloud"
            yield from _COURSES[state.course].absorb(step, stream)

    def is_finished(self, state: State, verifying: bool) -> bool:
        is_sampled = state.corrected is not None and state.corrected.sample_rows > 0
        return state.finished and state.exact and not (is_sampled and (verifying or self.full_pass))

    def finish(self, engine: Engine, stream: Stream, verifying: bool) -> Stages:
        state, course = engine.state, _COURSES[engine.state.course]
        is_fresh = yield from course.settle(engine, stream)
        state.surrogate, state.finished = replace(state.surrogate, early_rows=None), True
        if state.surrogate.quadratic is None:
            return
        if stream.replayable:
            rows, full_pass = engine.absorbed_rows(stream), verifying or self.full_pass
            yield from correct(engine, course, rows, full_pass, is_fresh)
        elif state.corrected is None:
            yield from correct_by_sample(engine, course)
