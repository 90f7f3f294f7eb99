"""Particles that carry the states of their series (Chopin, 2002).

New rows go on from the carried states. A move scans the kept rows again, and so does the step's
end if the particles have moved.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.core.series import NO_SERIES, Carried, scanner_of, series_in
from torchsmc.core.series_reading import whole
from torchsmc.data.batch import map_batch, take
from torchsmc.data.series import NO_ID, Keyed
from torchsmc.data.stream import Stream
from torchsmc.density.past import Past
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor
from torchsmc.errors import DataError
from torchsmc.runtime.ranks import Ranks
from torchsmc.smc import tempering
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.series import forgetting
from torchsmc.smc.state import Held, State
from torchsmc.smc.strategy import Strategy
from torchsmc.smc.textbook import Textbook

# The batches of so many updates are joined, as each costs every later update a little.
_MOST_BATCHES = 32


class CarryStates(Strategy):
    name, folds, replays = "series", False, False

    def __init__(self, textbook: Textbook) -> None:
        super().__init__(textbook.start_rows)
        self._textbook = textbook

    def step_rows(self, state: State, stream: Stream) -> int:
        return self._textbook.step_rows(state, stream)

    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        state, past = engine.state, kept_past(engine)
        moves, new = state.record.rejuvenations, past.then(map_batch(torch.clone, block.held))
        yield from tempering.absorb(engine, likelihood_of(engine, past), new)
        keep(engine, new)
        carry(engine, new)
        # Such a step leaves nothing to finish or to diagnose, and ends the call.
        is_small = past.num_rows and state.record.rejuvenations == moves
        is_held = is_small and total_rows == block.span[1]
        state.held = Held(state.held.num_rows + block.num_rows if is_held else 0)

    def begin_update(
        self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None, discount: float
    ) -> Stages:
        if forgetting.is_due(engine):
            forgetting.fold_older_half(engine, kept_past(engine))
        return self.absorb(engine, block, stream, total_rows)

    def is_finished(self, state: State, verifying: bool) -> bool:
        return not verifying or state.surrogate.quadratic is None

    def finish(self, engine: Engine, stream: Stream, verifying: bool) -> Stages:
        forgetting.recall(engine, stream)
        yield from tempering.start_again(engine, [past := kept_past(engine)])
        carry(engine, past)


def kept_past(engine: Engine, end: int | None = None) -> Past:
    """The kept rows, with the cloud's states. A step that has added some says their `end`."""
    state, surrogate = engine.state, engine.state.surrogate
    scanner = scanner_of(engine.space.model, state.carried)
    end = end or state.num_rows
    span = end - surrogate.num_kept, end
    kept = surrogate.kept or ()
    past = Past(
        engine.context, kept, surrogate.num_kept, span, scanner=scanner, given=state.carried
    )
    if state.carried is not None and state.carried.table is not None:
        past.remember(state.cloud.positions, state.carried)
    return past


def likelihood_of(engine: Engine, past: Past) -> list[Factor]:
    """With what stands for any rows that are no longer kept."""
    quadratic = engine.state.surrogate.quadratic
    return [past] if quadratic is None else [past, quadratic]


def keep(engine: Engine, new: Past) -> None:
    state, surrogate = engine.state, engine.state.surrogate
    kept: tuple[Keyed, ...] = (*(surrogate.kept or ()), *new.held)
    if len(kept) > _MOST_BATCHES:  # the first are long, and are seldom copied again
        sizes = [len(batch.keys) for batch in kept]
        first = next(k for k in range(len(kept)) if sizes[k] <= 2 * sum(sizes[k + 1 :]) or k == 8)
        kept = (*kept[:first], whole(kept[first:]))
    state.surrogate = replace(surrogate, kept=kept, num_kept=surrogate.num_kept + new.num_rows)
    if engine.context.ranks.size > 1:
        earlier = (state.carried or NO_SERIES).keys  # some may have no kept rows
        _require_whole_series(torch.cat([earlier, series_in(kept)]).unique(), engine.context.ranks)
    if state.carried is None:
        first_rows = replace(new, batches=tuple(take(each, slice(1)) for each in new.held[:1]))
        example = map_batch(torch.clone, take(first_rows.pooled().rows, slice(1)))
        state.carried = Carried(series_in(kept), None, example)


def _require_whole_series(own: Tensor, ranks: Ranks) -> None:
    keys = torch.cat(ranks.gather(own))
    if (count := len(keys) - len(keys.unique())) or (len(keys) > 1 and (keys == NO_ID).any()):
        raise DataError(
            "rows without ids are one series, which ranks cannot share"
            if (keys == NO_ID).any()
            else f"{count:,} of the series have rows on more than one rank",
            kind="split-series",
            parameter="distributed",
            remedy="Give each rank whole series of its own, as torchsmc.data.Series(rows, ids)",
        )


def carry(engine: Engine, last: Past) -> None:
    """Give the cloud its states after the `last` rows."""
    state = engine.state
    assert state.carried is not None
    own = last.carried(state.cloud.positions)
    state.carried = state.carried._replace(keys=own.keys, table=own.table)
    forgetting.report(engine)
    if last.scanner.method:
        state.record.explain("model", last.scanner.method, last.scanner.is_slow)
