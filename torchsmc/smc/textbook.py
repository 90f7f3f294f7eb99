"""The strategy of Ridgeway and Madigan (2003): a few rows a step, and moves that replay all."""

import math

from torchsmc.data.stream import Stream
from torchsmc.density.rows import Rows
from torchsmc.rejuvenators import MetropolisHastings, Rejuvenator
from torchsmc.smc import tempering
from torchsmc.smc.engine import Engine, Stage, Stages, untempered
from torchsmc.smc.state import State
from torchsmc.smc.strategy import Strategy

# More steps cost overhead, and fewer let the ESS overshoot its threshold: by 9% at this number.
_STEPS_PER_REJUVENATION = 8
# Of a Gibbs start. The built-in mixtures forget a draw from the prior in a few dozen.
_BURN_IN_SWEEPS = 100


class Textbook(Strategy):
    name, folds = "textbook", False

    def __init__(self, start_rows: int, ess_threshold: float, rejuvenator: Rejuvenator) -> None:
        super().__init__(start_rows)
        self.ess_threshold = ess_threshold
        self.replays = ess_threshold > 0 and rejuvenator.needs != "cloud"
        #: Whether the rejuvenator is as good on part of a block as on the whole.
        self.tempers = ess_threshold > 0 and rejuvenator.needs == "log_density"

    def step_rows(self, state: State, stream: Stream) -> int:
        if not state.num_rows:
            return self.start_rows or 1
        # By their Theorem 1, growing n rows to N multiplies the ESS by (n / N)^d.
        allowance = -math.log(min(max(self.ess_threshold, 0.01), 0.5)) / _STEPS_PER_REJUVENATION
        rows = max(1, int(state.num_rows * allowance / state.cloud.positions.shape[1]))
        if self.tempers and len(state.record.history) > 1:
            # After an outlier or on sorted rows every step is tempered, so take fewer of them.
            before, last = state.record.history[-2:]
            if last.rejuvenations - before.rejuvenations > 1:
                return max(rows, min(2 * (last.num_rows - before.num_rows), state.num_rows))
        return rows

    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        if self.start_rows and not engine.state.num_rows:
            return _start_by_mcmc(engine, block)
        return tempering.absorb(engine, [engine.absorbed_rows(stream)], block)


def _start_by_mcmc(engine: Engine, rows: Rows) -> Stages:
    """One Markov chain for each particle, on the first rows alone."""
    if engine.rejuvenator.needs == "rows":
        sweeps = 0
        while sweeps < _BURN_IN_SWEEPS:
            yield Stage(None, untempered([engine.prior, rows]), must_move=True)
            assert engine.last_move is not None
            sweeps += engine.last_move.num_steps
        engine.state.log_evidence = math.nan
    else:
        # Annealing the chains in from the prior is their burn-in, and yields the evidence.
        own = engine.rejuvenator, engine.ess_threshold
        engine.rejuvenator, engine.ess_threshold = MetropolisHastings(), 0.5
        yield from tempering.absorb(engine, [], rows)
        yield from tempering.equalise(engine, [rows])
        engine.rejuvenator, engine.ess_threshold = own
        engine.lowest_ess, engine.last_move = math.inf, None
    engine.state.record.rejuvenations = 0
