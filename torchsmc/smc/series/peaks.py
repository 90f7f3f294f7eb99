"""The default fit of a series whose likelihood is exact.

A short one is tempered in from the prior, and climbs then look for modes that this has lost. Of a
long one only the peaks are followed, until the cloud is drawn about them and weighed by all rows.
Rows that come a few at a time carry the cloud on, with a new search each time that they double.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.data.batch import map_batch
from torchsmc.data.stream import Stream
from torchsmc.density.cloud import effective_sample_size
from torchsmc.density.past import Past
from torchsmc.density.rows import Rows
from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.rejuvenators.schedule import FINAL
from torchsmc.smc import modes, relabelling, tempering
from torchsmc.smc.climbing import Landscape
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.series import forgetting
from torchsmc.smc.series.carrying import CarryStates, carry, keep, kept_past, likelihood_of
from torchsmc.smc.series.search import HOPELESS_NATS, NUM_CLIMBS, SEARCH_ROWS, Search
from torchsmc.smc.series.summits import Summit, cover_of, summit, tails_of
from torchsmc.smc.state import Held, State
from torchsmc.smc.step import HEAD_ROWS

# Each step multiplies the rows by this, so all but the last add a seventh to its work.
_GROWTH = 8
# Of the cover's draws, the share that their weights must leave for the fit to end there.
_ENOUGH = 0.7
# Below this share the peaks say little of the posterior. If the rows are few enough for it to be
# quick, the fit then starts from the prior. Judgements.
_TOO_FEW, _MOST_TEMPERED = 0.2, 2 * SEARCH_ROWS
# A third of the usual, since every sweep reads every row.
_FINAL = FINAL._replace(sweeps_per_step=10.0)


class StartAtPeaks(CarryStates):
    name, folds = "series-default", True

    def step_rows(self, state: State, stream: Stream) -> int:
        wanted = max(_GROWTH * state.num_rows, SEARCH_ROWS)
        # No short step is left for the end.
        is_near = stream.total_rows is not None and 2 * stream.total_rows <= 3 * wanted
        return (2 * wanted if is_near else wanted) - state.num_rows

    def absorb(self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None) -> Stages:
        state = engine.state
        if relabelling.are_told_apart(engine, block):
            state.reference, state.peaks, state.course = None, None, "follow-peak"
            state.record.explain("labels", None)
        is_few = block.span[1] <= HEAD_ROWS or block.num_rows < state.num_rows
        if state.course == "carry-cloud" and is_few:
            yield from self._carry_on(engine, block, stream, total_rows)
            return
        keep(engine, kept_past(engine).then(map_batch(torch.clone, block.held)))
        assert state.carried is not None
        state.carried, state.held = state.carried._replace(table=None), Held()
        past = kept_past(engine, block.span[1])
        if total_rows == block.span[1]:
            yield from _conclude(engine, past)
        else:
            _sketch(engine, past)

    def is_finished(self, state: State, verifying: bool) -> bool:
        is_searched = state.carried is not None and state.num_rows < 2 * state.carried.searched
        return (
            state.course == "carry-cloud" and is_searched and super().is_finished(state, verifying)
        )

    def finish(self, engine: Engine, stream: Stream, verifying: bool) -> Stages:
        if verifying and engine.state.surrogate.quadratic is not None:
            forgetting.recall(engine, stream)
            engine.state.course = "follow-peak"
        past = kept_past(engine)
        if engine.state.course == "carry-cloud":
            yield from _settle(engine, _search(engine, past, engine.state.cloud.positions[:0]))
        else:
            yield from _conclude(engine, past)

    def _carry_on(
        self, engine: Engine, block: Rows, stream: Stream, total_rows: int | None
    ) -> Stages:
        state, moves = engine.state, engine.state.record.rejuvenations
        if not state.num_rows:
            _search(engine, kept_past(engine).then(block.held), state.cloud.positions[:0])
        yield from super().absorb(engine, block, stream, total_rows)
        assert state.carried is not None
        if state.record.rejuvenations > moves + 1:  # so long a way may have lost a mode
            state.carried = state.carried._replace(searched=0)


def _search(engine: Engine, past: Past, known: Tensor, num_climbs: int = NUM_CLIMBS) -> Search:
    """From here on the fit keeps to one labelling, if the model has several."""
    search = Search(engine, past, known, num_climbs)
    if engine.state.reference is None:
        relabelling.find_labelling(engine, [past], lambda: search.climbs)
    return search


def _summits(engine: Engine, past: Past, num_climbs: int) -> list[Summit]:
    """Those of the known peaks and of any that so many climbs find, the heaviest first."""
    state, cloud = engine.state, engine.state.cloud
    known = cloud.positions[:0] if state.peaks is None else state.peaks
    search = _search(engine, past, known, num_climbs) if num_climbs else Search(engine, past, known)
    starts = torch.cat([known, search.rivals()]) if num_climbs else known
    starts, landscape, factor = modes.relabelled(engine, starts), search.landscape(), None
    if state.mode is not None and len(known):
        factor = state.mode.factor * math.sqrt(state.num_rows / past.span[1])
    found = (summit(landscape, start, None if k else factor) for k, start in enumerate(starts))
    summits: list[Summit] = []
    for each in _in_one_labelling(engine, landscape, list(filter(None, found))):
        if not summits:
            summits.append(each)
        elif each.log_mass > summits[0].log_mass - HOPELESS_NATS:
            higher = torch.stack([other.shape.mean for other in summits])
            summits += [each] if landscape.are_parted(higher, each.shape.mean).all() else []
    summits.sort(key=lambda each: -each.log_mass)
    state.peaks = torch.stack([each.shape.mean for each in summits]) if summits else None
    state.mode = summits[0].shape if summits else None
    return summits


def _in_one_labelling(engine: Engine, landscape: Landscape, found: list[Summit]) -> list[Summit]:
    """The highest first, which sets the labelling: it may have left that of fewer rows."""
    state, found = engine.state, sorted(found, key=lambda each: -each.height)
    if not found or state.reference is None:
        return found
    if state.surrogate.quadratic is None:
        relabelling.adopt(engine, state.reference.components, Ellipsoid(*found[0].shape))
    tops = torch.stack([each.shape.mean for each in found])
    inside = state.reference.contains(engine.space.constrain(tops)).tolist()
    again = (
        each if is_inside else summit(landscape, top, None)
        for each, is_inside, top in zip(found, inside, modes.relabelled(engine, tops), strict=True)
        if each.height > found[0].height - 2 * HOPELESS_NATS
    )
    return list(filter(None, again))


def _sketch(engine: Engine, past: Past) -> None:
    """Laplace's approximation stands for the posterior until the last step."""
    state = engine.state
    state.course = "follow-peak"
    if summits := _summits(engine, past, NUM_CLIMBS // 4 if state.peaks is None else 0):
        log_mass = state.cloud.mean.new_tensor([each.log_mass for each in summits]).logsumexp(0)
        draws = cover_of(summits).sample(len(state.cloud), engine.generator)[0]
        engine.restart(draws, float(log_mass) + engine.log_num_labellings)
    state.record.explain("course", "followed the posterior's peaks by Newton's method")


def _conclude(engine: Engine, past: Past) -> Stages:
    state, likelihood = engine.state, likelihood_of(engine, past)
    summits, efficiency = _summits(engine, past, NUM_CLIMBS), 0.0
    state.course, search = "carry-cloud", Search(engine, past, state.cloud.positions[:0])
    if summits:
        engine.cover = cover = cover_of([*summits, *tails_of(search.landscape(), summits[0])])
        draws, log_density = cover.sample(len(state.cloud), engine.generator)
        engine.restart(draws, engine.log_num_labellings)
        state.cloud = replace(state.cloud, log_density=log_density)
        increment = search.posterior().log_prob(draws) - log_density
        efficiency = effective_sample_size(increment) / len(draws)
    if not summits or (efficiency < _TOO_FEW and past.num_rows <= _MOST_TEMPERED):
        text = "carried the particles from the prior, since the posterior is far from Gaussian"
        state.record.explain("course", text, is_slow=True)
        engine.cover = None
        forgotten = likelihood[1:]
        yield from tempering.start_again(engine, forgotten)
        yield from tempering.absorb(engine, forgotten, past)
        yield from _settle(engine, search, state.peaks)
        return
    count = "one peak" if len(summits) == 1 else f"{len(summits)} peaks"
    text = f"climbed to {count}, drew the particles there, and weighed them by all the rows"
    if efficiency < _ENOUGH:
        text += ", and then moved them, since the posterior is not quite Gaussian"
    state.record.explain("course", text, is_slow=efficiency < _ENOUGH)
    path = tempering.Path([], [cover], [engine.prior, *likelihood])
    yield from tempering.temper(engine, path, increment)
    if efficiency < _ENOUGH:
        yield from tempering.equalise(engine, likelihood, _FINAL)
    _close(engine, past)


def _settle(engine: Engine, search: Search, tops: Tensor | None = None) -> Stages:
    """Bring a carried cloud to any mode that it lacks, and give it its last move."""
    state, past = engine.state, search.past
    engine.align()
    landscape = search.landscape()
    if tops is None:
        tops = search.rivals()
        if len(tops) and 2 * past.num_rows > 3 * SEARCH_ROWS:  # they have seen only a sample
            tops = landscape.peaks(modes.relabelled(engine, landscape.climb(tops)), len(tops))
    tops = modes.relabelled(engine, tops) if len(tops) else tops
    landscape = replace(landscape, target=search.posterior())
    peaks = [modes.weigh(engine, landscape, top) for top in tops]
    if peaks and (cover := modes.cover_of_missing(engine, landscape, peaks)) is not None:
        yield from tempering.temper_from(engine, cover, search.posterior())
    state.peaks, state.mode = tops if len(tops) else None, None
    yield from tempering.equalise(engine, likelihood_of(engine, past), _FINAL)
    _close(engine, past)


def _close(engine: Engine, past: Past) -> None:
    carry(engine, past)
    assert engine.state.carried is not None
    engine.state.carried = engine.state.carried._replace(searched=past.span[1])
