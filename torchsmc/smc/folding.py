"""The default strategy: rows are folded into a quadratic wherever it can stand for them."""

from collections.abc import Callable
from dataclasses import replace

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.core.space import Space
from torchsmc.data.stream import Stream
from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Rows
from torchsmc.rejuvenators import MetropolisHastings, Rejuvenator
from torchsmc.smc import relabelling
from torchsmc.smc.carrying import CarryCloud
from torchsmc.smc.chains.course import RunChains
from torchsmc.smc.chains.run import FEW_PARAMETERS
from torchsmc.smc.correction import correct
from torchsmc.smc.course import Course
from torchsmc.smc.discounting import let_go
from torchsmc.smc.drift import correct_by_sample
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.following import FollowMode
from torchsmc.smc.holding import hold
from torchsmc.smc.laplace import concave_block
from torchsmc.smc.peak import FollowPeak
from torchsmc.smc.state import CourseName, Held, State, Surrogate
from torchsmc.smc.step import HEAD_ROWS, FoldStep
from torchsmc.smc.strategy import Strategy

# A user's model with more parameters mostly picks them by level, so chains cost less than Hessians.
_MAX_DENSE = 1024
_COURSES: dict[CourseName, Course] = {
    "follow-mode": FollowMode(),
    "run-chains": RunChains(),
    "follow-peak": FollowPeak(),
    "carry-cloud": CarryCloud(),
}


def first_course(model: Model, rejuvenator: Rejuvenator) -> CourseName:
    """A user who chooses a move means the cloud to be carried by it."""
    default = MetropolisHastings()
    if type(rejuvenator) is not type(default) or vars(rejuvenator) != vars(default):
        return "carry-cloud"
    if abilities_of(model).scaled_prior:  # a funnel, in any dimension
        return "run-chains"
    dimension = Space(model).dimension
    is_dense = dimension <= _MAX_DENSE or abilities_of(model).is_built_in
    if is_dense and concave_block(model) is not None:
        return "follow-mode"
    return "run-chains" if dimension > FEW_PARAMETERS else "follow-peak"


def _next_course(engine: Engine) -> CourseName:
    """Only the last can take over part-way."""
    state = engine.state
    if state.num_rows or state.course == "follow-peak":
        return "carry-cloud"
    has_many = state.course == "follow-mode" and engine.space.dimension > FEW_PARAMETERS
    return "run-chains" if has_many else "follow-peak"


class Folding(Strategy):
    """Blocks that grow geometrically, and a correction at the end.

    A run takes one of four courses. Each may give way to a later one, and it never turns back.

    Args:
        choose_course: Asked as a run starts, when the model has met its first rows.
        full_pass: Never let the sample of rows stand for all of them.
    """

    name, folds, replays = "surrogate", True, False

    def __init__(
        self, start_rows: int, choose_course: Callable[[], CourseName], full_pass: bool
    ) -> None:
        super().__init__(start_rows)
        self.choose_course, self.full_pass = choose_course, full_pass

    def first_state(self, seed: int, cloud: Cloud) -> State:
        surrogate = Surrogate(kept=(), early_rows=())
        return State(seed, cloud, course=self.choose_course(), surrogate=surrogate)

    def step_rows(self, state: State, stream: Stream) -> int:
        if self.start_rows and not state.num_rows:
            return self.start_rows
        return _COURSES[state.course].step_rows(state, stream)

    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        state = engine.state
        if relabelling.are_told_apart(engine, block):
            if state.mode is not None:
                yield from FollowPeak().draw_cloud(engine, state.mode)
            yield from relabelling.release(engine, block, stream)
        step = FoldStep(engine, block, total_rows, stream.replayable)
        state.held = Held()
        while not (yield from _COURSES[state.course].absorb(step, stream)):
            left, state.course = state.course, _next_course(engine)
            # Chains begin on many more rows than a cloud can be carried through at once.
            if left == "run-chains" and block.num_rows > 2 * max(HEAD_ROWS, self.start_rows):
                stream.put_back()
                engine.has_put_back = True
                return
        if state.forgotten:
            let_go(engine, step.num_after)

    def begin_update(
        self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None, discount: float
    ) -> Stages:
        course = _COURSES[engine.state.course]
        may_hold = block.span[1] == total_rows and not relabelling.are_told_apart(engine, block)
        if may_hold and (yield from hold(engine, course, block, discount)):
            return
        if discount < 1:
            if engine.state.surrogate.kept is None:
                stream.require_replay("a model whose rows cannot be folded")
            yield from course.widen(engine, discount)
        yield from self.absorb(engine, block, stream, total_rows)

    def is_finished(self, state: State, verifying: bool) -> bool:
        if state.held.num_rows:
            return False
        is_sampled = state.corrected is not None and state.corrected.sample_rows > 0
        return state.finished and state.exact and not (is_sampled and (verifying or self.full_pass))

    def finish(self, engine: Engine, stream: Stream, verifying: bool) -> Stages:
        state = engine.state
        if state.held.num_rows:
            state.held, state.finished, state.corrected = Held(), False, None
        is_fresh = yield from _COURSES[state.course].settle(engine, stream)
        course = _COURSES[state.course]  # one may end by giving way
        state.surrogate, state.finished = replace(state.surrogate, early_rows=None), True
        if state.surrogate.quadratic is None:
            return
        if stream.replayable:
            rows, full_pass = engine.absorbed_rows(stream), verifying or self.full_pass
            yield from correct(engine, course, rows, full_pass, is_fresh)
        elif state.corrected is None:
            yield from correct_by_sample(engine, course)
