"""The peaks of a series' posterior: climbs on some of its rows, and then on more and more."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsmc.core.series import guesses_of
from torchsmc.data.batch import count_rows, take
from torchsmc.data.series import Keyed, gaps_of
from torchsmc.density.past import Past
from torchsmc.density.stencil import ByDifferences
from torchsmc.density.target import Target, terms_of
from torchsmc.runtime import rng
from torchsmc.smc import modes
from torchsmc.smc.climbing import Landscape, first_and_highest, rough_range
from torchsmc.smc.engine import Engine
from torchsmc.smc.series.carrying import likelihood_of

#: The climbs from afar see about so many rows, and each later round so many times more.
SEARCH_ROWS, _GROWTH = 2048, 8
# Stretches, spread evenly, that make up a sample. More meet more regimes, and are shorter.
_NUM_WINDOWS = 16
#: Climbs from afar. A mode whose basin holds a tenth of the starts is missed once in 150 searches.
NUM_CLIMBS = 48
# Prior draws for each climb, of which the highest start half of them. Not sensitive.
_DRAWS_PER_CLIMB = 4
# A climb that is still going after these is on a plateau. If it is high, it gets more later.
_MAX_TRIALS = 50
# Peaks that are followed at most, as each costs a Hessian at every step.
_MAX_PEAKS = 8
#: A peak that lies so many nats below the best is dropped. A judgement.
HOPELESS_NATS = 25.0


def windows(past: Past, count: int) -> Past:
    """About `count` of the rows, in stretches that each begin as a series of its own."""
    if 2 * past.num_rows <= 3 * count:
        return past
    ranks, length = past.context.ranks, count // _NUM_WINDOWS
    steps = torch.arange(_NUM_WINDOWS, device=past.context.space.model.device)
    firsts = steps * (past.num_rows - length) // (_NUM_WINDOWS - 1)
    places = (firsts[:, None] + torch.arange(length, device=firsts.device)).flatten()
    if ranks.size > 1:  # their rows lie end to end
        sizes = ranks.gather(sum(map(count_rows, past.held)))
        places = places - sum(sizes[: ranks.rank])
        places = places[(places >= 0) & (places < sizes[ranks.rank])]
    own = [_stretches(past.layout.keyed, places)] if len(places) else []
    return replace(Past.of(past.context, past.scanner, own), span=past.span, remembers=False)


def _stretches(rows: Keyed, places: Tensor) -> Keyed:
    chosen, keys = take(rows, places)
    is_first = (keys != keys.roll(1)) | (places != places.roll(1) + 1)
    return _from_first_outcomes(Keyed(chosen, is_first.cumsum(0)))


def _from_first_outcomes(stretches: Keyed) -> Keyed:
    """A model's start may need its row. The keys are in increasing order."""
    latest = stretches.keys.masked_fill(gaps_of(stretches.rows)[1], -1).cummax(0).values
    (places,) = (latest == stretches.keys).nonzero(as_tuple=True)
    return take(stretches, places) if len(places) else stretches


@dataclass
class Search:
    """Its climbs are made on demand."""

    engine: Engine
    past: Past
    #: Points near peaks that are known already, `[peaks, dimension]`.
    known: Tensor
    num_climbs: int = NUM_CLIMBS

    @cached_property
    def scale(self) -> Tensor:
        return rough_range(self._draws)

    def posterior(self, rows: Past | None = None) -> Target:
        """A sample stands for all the rows, so the prior has only its share of a say there."""
        engine = self.engine
        if rows is None or rows is self.past:
            return engine.posterior(likelihood_of(engine, self.past))
        return engine.target([(rows.num_rows / self.past.span[1], engine.prior), (1.0, rows)])

    def landscape(self, rows: Past | None = None) -> Landscape:
        """In any labelling."""
        target = ByDifferences(terms_of(self.posterior(rows)).in_any_labelling().log_prob)
        return Landscape(target, self.scale)

    @cached_property
    def climbs(self) -> tuple[Landscape, Tensor]:
        """On the first sample. The climbs from the known points come first."""
        sample = windows(self.past, SEARCH_ROWS)
        landscape = self.landscape(sample)
        starts = torch.cat([self.known, self._starts(landscape, sample)])
        return landscape, landscape.climb(starts, _MAX_TRIALS) if len(starts) else starts

    def rivals(self) -> Tensor:
        """Points near the other peaks that may matter, the highest first."""
        (landscape, ends), size, count = self.climbs, SEARCH_ROWS, len(self.known)
        while len(ends) > count:
            ends = modes.relabelled(self.engine, ends)
            own, others = ends[:count], landscape.peaks(ends[count:], _MAX_PEAKS)
            for point in own:
                others = others[landscape.are_parted(others, point)]
            if len(others):
                heights = landscape.target.log_prob(torch.cat([own, others]))
                others = others[heights[count:] > heights.max() - HOPELESS_NATS]
            size *= _GROWTH
            if not len(others) or (sample := windows(self.past, size)) is self.past:
                return others
            landscape = self.landscape(sample)
            ends = landscape.climb(torch.cat([own, others]))
        return ends[:0]

    @cached_property
    def _draws(self) -> Tensor:
        return self.engine.draw_prior(_DRAWS_PER_CLIMB * NUM_CLIMBS)

    def _starts(self, landscape: Landscape, sample: Past) -> Tensor:
        """Prior draws, most of them as the model's guesses change them."""
        engine, space = self.engine, self.engine.space
        draws = self._draws[: _DRAWS_PER_CLIMB * self.num_climbs].clone()
        with rng.borrowed_global_rng(engine.generator):
            guessed = guesses_of(space.model, space.constrain(draws), sample.pooled().rows)
        if guessed is not None:
            plain = self.num_climbs // 6  # should the guesses all mislead
            draws[plain:] = space.unconstrain(guessed)[plain:]
        draws = draws if engine.start is None else torch.cat([engine.start[None], draws])
        half = self.num_climbs // 2
        return first_and_highest(draws, landscape.target.log_prob(draws), half, half)
