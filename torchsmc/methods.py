"""The two ways through the data: how many rows a step takes, and what it does with them."""

import math
from dataclasses import dataclass, replace
from functools import partial

from torchsmc import correction, surrogate, tempering
from torchsmc.data.batch import count_bytes
from torchsmc.data.stream import Stream
from torchsmc.engine import Engine, whole
from torchsmc.likelihood import Rows
from torchsmc.rejuvenators.metropolis import MetropolisHastings
from torchsmc.state import State

# Steps between two rejuvenations, so that the ESS overshoots its threshold only a little.
_STEPS_PER_REJUVENATION = 8
_BURN_IN_SWEEPS = 100


def absorbed_rows(engine: Engine, stream: Stream) -> Rows:
    state = engine.state
    replay = partial(stream.replay, state.cursor)
    return Rows(engine.context, replay, state.num_rows, (0, state.num_rows))


@dataclass(frozen=True)
class Textbook:
    """Figure 5 of Ridgeway and Madigan: reweight, and resample and move when the ESS is low."""

    start_rows: int
    ess_threshold: float
    #: Whether the rejuvenator is as good on part of a block as on the whole.
    tempers: bool

    def step_rows(self, state: State) -> int:
        if not state.num_rows:
            return self.start_rows or 1
        # By their Theorem 1, growing n rows to N multiplies the ESS by (n / N)^d.
        allowance = -math.log(min(max(self.ess_threshold, 0.01), 0.5)) / _STEPS_PER_REJUVENATION
        rows = max(1, int(state.num_rows * allowance / state.cloud.positions.shape[1]))
        if self.tempers and len(state.history) > 1:
            # After an outlier or on sorted rows every step is tempered, so take fewer of them.
            before, last = state.history[-2:]
            if last.rejuvenations - before.rejuvenations > 1:
                return max(rows, min(2 * (last.num_rows - before.num_rows), state.num_rows))
        return rows

    def absorb(self, engine: Engine, stream: Stream, block: Rows, total_rows: int | None) -> None:
        if self.start_rows and not engine.state.num_rows:
            _start_by_mcmc(engine, block)
        else:
            tempering.absorb(engine, [absorbed_rows(engine, stream)], block)


@dataclass(frozen=True)
class Folding:
    """The default fit: blocks that double in size, folded into a quadratic where they can be."""

    start_rows: int

    def step_rows(self, state: State) -> int:
        return state.num_rows or self.start_rows or surrogate.HEAD_ROWS

    def absorb(self, engine: Engine, stream: Stream, block: Rows, total_rows: int | None) -> None:
        state = engine.state
        held = engine.context.ranks.count(sum(map(count_bytes, state.kept or ())))
        if state.kept is None or held > surrogate.MAX_KEPT_BYTES:
            stream.require_replay("a model whose rows cannot be folded")
            self._stop_folding(engine, stream)
            tempering.absorb(engine, [absorbed_rows(engine, stream)], block)
        else:
            surrogate.absorb_by_folding(engine, block, total_rows)

    def finish(self, engine: Engine, stream: Stream) -> None:
        state, rows = engine.state, absorbed_rows(engine, stream)
        state.early_rows = None
        if not state.finished:
            correction.polish(engine, [rows] if state.kept is None else engine.surrogate)
        if not state.exact and stream.replayable:
            correction.correct(engine, rows)

    @staticmethod
    def _stop_folding(engine: Engine, stream: Stream) -> None:
        state = engine.state
        if state.quadratic is not None:
            correction.correct(engine, absorbed_rows(engine, stream))
            state.cloud, state.log_evidence = state.result
        state.kept, state.num_kept, state.quadratic, state.corrected = None, 0, None, None
        state.early_rows = None


def _start_by_mcmc(engine: Engine, rows: Rows) -> None:
    """One Markov chain for each particle, on the first rows alone."""
    state, powers = engine.state, whole([engine.prior, rows])
    if engine.rejuvenator.needs == "rows":
        sweeps = 0
        while sweeps < _BURN_IN_SWEEPS:
            sweeps += engine.rejuvenate(powers).num_steps
        state.log_evidence = math.nan
    else:
        # Annealing the chains in from the prior is their burn-in, and yields the evidence.
        starter = replace(engine, rejuvenator=MetropolisHastings(), ess_threshold=0.5)
        tempering.absorb(starter, [], rows)
        correction.polish(starter, [rows])
    state.rejuvenations = 0
