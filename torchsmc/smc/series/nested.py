"""SMC² (Chopin, Jacob and Papaspiliopoulos, 2013): particles that carry particle filters.

The filters' estimates stand for the likelihood, and the result is exact at any size of theirs. But
moves stick where the log estimate has a variance much above one, which grows with the rows. So that
variance is measured before each move, and sets the size.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchsmc.core.series_reading import whole
from torchsmc.core.state_space.scanner import FilterScanner, inner_size
from torchsmc.data.batch import count_bytes, leaves, map_batch
from torchsmc.data.series import covariates_of, has_nan
from torchsmc.data.stream import Stream
from torchsmc.density.cloud import effective_sample_size
from torchsmc.density.estimated import EstimatedPast
from torchsmc.density.past import Past
from torchsmc.density.rows import Rows
from torchsmc.errors import DataError
from torchsmc.problems import Problem
from torchsmc.rejuvenators.flared import flared_mixture
from torchsmc.rejuvenators.metropolis import at_effort
from torchsmc.rejuvenators.schedule import ROUGH, USUAL, Effort
from torchsmc.runtime import resampling
from torchsmc.runtime.memory import total_bytes
from torchsmc.smc import tempering
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.series.carrying import carry, keep
from torchsmc.smc.state import Held, State
from torchsmc.smc.strategy import Strategy

# Of the log estimate. About one is the most efficient (Doucet and others, 2015). A new size aims
# below that, as rows will follow. Outside this range a change of size repays its cost.
_AIM, _TOLERATED = 0.7, (0.1, 1.6)
# Above this, nine in ten proposals are refused even if they are draws of the posterior.
_TOO_NOISY = 5.0
# A row that gives more of the variance than this is named.
_TELLING = 0.25
# A variance that is far above one falls more slowly than the size grows, so it is measured again.
_MOST_GROWTH = 8
# Pairs of filters that measure the variance, to within about a fifth.
_NUM_PAIRS = 64
# A move holds several copies of the filters, so one may take this share of the memory.
_MEMORY_SHARE = 1 / 24
# A step adds this share of the rows. Each costs a few copies of the filters. Not sensitive.
_GROWTH = 1 / 8
# Moves on the way take a few dozen steps at most, and leave it to the last to mix well.
_PASSING = Effort(1.0, enough=0.35)
# Of the inner particles' steps. Below it, leaving them out changes no likelihood by much.
_FEW_UNDEFINED = 1e-4


class Noise(NamedTuple):
    #: Of the log estimate.
    variance: float
    #: The one that adds most to it, and its share.
    row: str
    share: float
    #: The share of the inner particles' steps whose weight was NaN.
    undefined: float


class NestFilters(Strategy):
    name, folds, replays = "nested", False, False

    def step_rows(self, state: State, stream: Stream) -> int:
        return max(1, int(state.num_rows * _GROWTH))

    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        state, past = engine.state, _kept_past(engine)
        moves, new = state.record.rejuvenations, past.then(map_batch(torch.clone, block.held))
        log_weights = state.cloud.log_weights + new.log_prob(state.cloud.positions)
        share, scanner = effective_sample_size(log_weights) / len(log_weights), past.scanner
        if not share:
            with engine.context.ranks.together():
                _refuse_missing_covariates(new)
        if share < engine.ess_threshold:
            scanner, noise = _suited(engine, new, log_weights)
            _take_effort(engine, _PASSING, noise)
        if scanner is past.scanner:
            last = yield from tempering.absorb(engine, [past], new)
        else:
            past = EstimatedPast.of(engine.context, scanner, past.held)
            last = new = past.then(new.held)
            if share > engine.ess_threshold / 2:
                yield from _draw_afresh(engine, log_weights, [past, new])
            else:  # the new rows leave too few particles to fit to
                yield from _draw_afresh(engine, state.cloud.log_weights, [past])
                last = yield from tempering.absorb(engine, [past], new)
        keep(engine, new)
        _carry(engine, cast(Past, last))  # pieces of a block have filters of their own
        is_small = past.num_rows and state.record.rejuvenations == moves
        is_held = (
            is_small and total_rows == block.span[1] and (state.finished or state.held.num_rows)
        )
        state.held = Held(state.held.num_rows + block.num_rows if is_held else 0)

    def is_finished(self, state: State, verifying: bool) -> bool:
        return state.finished or not state.num_rows

    def finish(self, engine: Engine, stream: Stream, verifying: bool) -> Stages:
        state, past = engine.state, _kept_past(engine)
        if engine.ess_threshold:
            scanner, noise = _suited(engine, past, state.cloud.log_weights)
            _report(engine, noise, scanner.size)
            _take_effort(engine, USUAL, noise)
            if scanner is not past.scanner:
                past = EstimatedPast.of(engine.context, scanner, past.held)
                yield from _draw_afresh(engine, state.cloud.log_weights, [past])
            yield from tempering.equalise(engine, [past])
            _carry(engine, past)
        state.finished, state.held = True, Held()


def _kept_past(engine: Engine) -> EstimatedPast:
    state, model = engine.state, engine.space.model
    size = state.carried.tuning["inner_particles"] if state.carried else inner_size(model, 0)
    # Each rank draws for its own series.
    generator = engine.local_generator() if engine.context.ranks.size > 1 else engine.generator
    scanner = FilterScanner(model, size, generator)
    past = EstimatedPast.of(engine.context, scanner, state.surrogate.kept or ())
    if state.carried:
        past.remember(state.cloud.positions, state.carried)
        # Copies of a particle may have had estimates of their own.
        state.cloud = replace(state.cloud, log_density=None)
    return past


def _refuse_missing_covariates(new: Past) -> None:
    """Larger filters would only take longer to lose all their particles."""
    covariates = covariates_of(whole(new.held).rows) if new.held else ()
    if leaves(covariates) and has_nan(covariates).any():
        row = new.span[0] + int(has_nan(covariates).nonzero()[0])
        raise DataError(
            f"row {row:,} has a NaN covariate, and no inner particle gets past the rows there",
            kind="bad-row",
            remedy="Fill it in. Even in a gap, transition gets the row",
        )


def _carry(engine: Engine, last: Past) -> None:
    carry(engine, last)
    assert engine.state.carried is not None
    tuning = {"inner_particles": cast(FilterScanner, last.scanner).size}
    engine.state.carried = engine.state.carried._replace(tuning=tuning)


def _take_effort(engine: Engine, effort: Effort, noise: Noise) -> None:
    """Moves that stick are cut short, as the fit warns of their cause."""
    effort = ROUGH if noise.variance > _TOO_NOISY else effort
    engine.rejuvenator = at_effort(engine.rejuvenator, effort) or engine.rejuvenator


def _suited(engine: Engine, last: Past, log_weights: Tensor) -> tuple[FilterScanner, Noise]:
    """A scanner of the size that all rows up to the `last` need, where the weights lie."""
    cloud, scanner = engine.state.cloud, cast(FilterScanner, last.scanner)
    rows = Past.of(last.context, scanner, (*(last.before.held if last.before else ()), *last.held))
    if not log_weights.isfinite().any():  # larger filters may find a way
        log_weights = cloud.log_weights
    picks = resampling.systematic(log_weights.softmax(0), _NUM_PAIRS, engine.generator)
    most = _affordable(engine, count_bytes(last.carried(cloud.positions[:1]).states) / scanner.size)

    def resized(factor: float) -> FilterScanner:
        factor = min(max(factor, 1 / _MOST_GROWTH), _MOST_GROWTH)
        size = min(inner_size(engine.space.model, scanner.size * factor), most)
        return scanner if size == scanner.size else scanner.resized(size)

    noise = _measure(engine, scanner, rows, cloud.positions[picks])
    if noise.variance < _TOLERATED[0]:
        scanner = resized(noise.variance / _AIM)
    while noise.variance > _TOLERATED[1] and scanner.size < most:
        scanner = resized(noise.variance / _AIM)
        noise = _measure(engine, scanner, rows, cloud.positions[picks])
    text = f"gave each particle {scanner.size:,} inner particles"
    if noise.share > _TELLING and scanner.size > inner_size(engine.space.model, 0):
        text += f", largely for the sake of row {noise.row}"
    engine.state.record.explain("moves", text, is_slow=True)
    return scanner, noise


def _affordable(engine: Engine, bytes_each: float) -> int:
    """The largest size. `bytes_each` is for one inner particle in each series."""
    model = engine.space.model
    room = _MEMORY_SHARE * total_bytes(model.device) / len(engine.state.cloud) / max(bytes_each, 1)
    return inner_size(model, min(*engine.context.ranks.gather(room), 2**24))


def _measure(engine: Engine, scanner: FilterScanner, rows: Past, positions: Tensor) -> Noise:
    theta, before = engine.space.constrain(positions.repeat(2, 1)), scanner.num_undefined
    engine.context.ledger.record(rows.num_rows, 2 * len(positions), (0, rows.num_rows))
    total, by_row = positions.new_zeros(2 * len(positions)), positions.new_zeros(1)
    if rows.held:
        total, _, each = scanner.scan(theta, rows.layout, None, keeps_rows=True)
        assert each is not None
        by_row = rows.layout.as_given(_half_squares(each).mean(1))
    squares = _half_squares(engine.context.ranks.sum(total))
    # A few wild pairs must not decide. Clipping takes this much from a normal's variance.
    variance = float(squares.clamp_max(squares.quantile(0.9)).mean()) / 0.83
    own = float(by_row.max()), int(by_row.argmax()), float(by_row.sum())
    tops, places, sums, counts = zip(
        *engine.context.ranks.gather((*own, scanner.num_undefined - before)), strict=True
    )
    rank, steps = tops.index(max(tops)), rows.num_rows * 2 * len(positions) * scanner.size
    row = f"{places[rank]:,}" + f" of rank {rank}" * (len(tops) > 1)
    return Noise(variance, row, tops[rank] / (sum(sums) or 1), sum(counts) / steps)


def _half_squares(estimates: Tensor) -> Tensor:
    """Of each pair's difference. A filter that has lost all its particles is far off."""
    first, second = estimates.chunk(2, -1)
    return ((first - second).square() / 2).nan_to_num(100 * _TOO_NOISY, 100 * _TOO_NOISY)


def _draw_afresh(engine: Engine, log_weights: Tensor, likelihood: Sequence[Past]) -> Stages:
    """New filters cannot take over the old ones' weights without adding the noise of both. So a new
    cloud comes from a density that is fitted to the old one, with the noise of the new alone.
    """
    cloud = engine.state.cloud
    if not any(rows.num_rows for rows in likelihood):
        return
    picks = resampling.systematic(log_weights.softmax(0), len(cloud), engine.generator)
    cover = flared_mixture(cloud.positions[picks], engine.generator)
    engine.restart(cover.sample(len(cloud), engine.generator)[0])
    engine.state.cloud = replace(engine.state.cloud, tuning=cloud.tuning)
    yield from tempering.temper(engine, tempering.Path([], [cover], [engine.prior, *likelihood]))


def _report(engine: Engine, noise: Noise, size: int) -> None:
    record = engine.state.record
    for kind in ("noisy-likelihood", "undefined-states"):
        record.withdraw(kind)
    if noise.variance > _TOO_NOISY:
        cause = (
            f"with {size:,} inner particles the log-likelihood still has an sd of "
            f"{math.sqrt(noise.variance):.1f}, so moves stick, and the posterior and the evidence "
            "may be wrong"
        )
        remedy = "Raise the model's max_inner_particles"
        if size < inner_size(engine.space.model, 2**24):
            remedy = "Memory allows no more, unless num_particles is lower"
        if noise.share > _TELLING:
            cause += f". Row {noise.row} alone gives {noise.share:.0%} of that variance"
            remedy = (
                f"Make that row a gap, or give observation heavier tails. {remedy} if it is sound"
            )
        record.warn(Problem("noisy-likelihood", cause, remedy))
    if noise.undefined > _FEW_UNDEFINED:
        cause = (
            f"at the posterior, the log density was NaN in {noise.undefined:.2%} of the inner "
            "particles' steps, which got zero weight: the result leaves out such states"
        )
        remedy = "Keep the state within the range that transition and observation can take"
        record.warn(Problem("undefined-states", cause, remedy))
