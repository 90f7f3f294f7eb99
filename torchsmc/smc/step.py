"""One step of the default fit: which rows it folds, how closely, and the surrogate after it."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import repeat

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.core.evaluation import absorb_weights
from torchsmc.data.batch import Batch, count_bytes, count_rows, map_batch, merge
from torchsmc.density.plateaus import open_ended
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows, unit_weights
from torchsmc.density.target import Factor, Geometry
from torchsmc.smc.engine import Engine
from torchsmc.smc.fold import (
    MAX_ERROR,
    MAX_KEPT_BYTES,
    SLACK,
    TOLERANCE,
    Fold,
    Probes,
    fold,
    plan_sample,
    suits_matrices,
)
from torchsmc.smc.refusals import why_unfolded
from torchsmc.smc.sample import Sample, Sampling
from torchsmc.smc.state import Surrogate

#: Rows absorbed exactly before any fold. Fewer leave too wide a cloud; more slow the tempering.
HEAD_ROWS = 1024
# Rows that are folded anew at each step, which costs at most an eighth of a pass.
_EARLY_ROWS = 2**16
# For each parameter, the fewest rows that are worth condensing. Not sensitive.
_CONDENSED_ROWS = 4
# Of the memory that rows may be held in.
_SAMPLE_SHARE = 1 / 2


class FoldStep:
    """Folds what can be folded of a block and the rows held so far. It changes only the record."""

    def __init__(
        self, engine: Engine, block: Rows, total_rows: int | None, can_replay: bool
    ) -> None:
        self.engine, self.can_replay = engine, can_replay
        self.before, self.total_rows = engine.state.surrogate, total_rows
        self.num_before, self.num_after = block.span
        has_statistics = abilities_of(engine.space.model).sufficient_rows is not None
        #: Whether a few rows can stand for all exactly, so that none is ever folded.
        self.condenses = has_statistics and suits_matrices(engine.space.dimension)
        #: Whether the sample may take up what a quadratic misses, as a full pass can check it in
        #: the end. On the bent ridge to a plateau, such a quadratic has a false and narrow peak.
        self.may_lean = can_replay and not open_ended(engine.space)
        self.block = block
        self._last_attempt: tuple[Fold | None, Probes] | None = None
        if self._is_worth_condensing(block.num_rows):
            self.block = self._condensed(block.sweep(1), block.span)
        # Early folds are made about poor centres, so until they are many, rows are folded anew.
        early_rows = self.before.early_rows
        #: What stands for the earlier rows: those that are folded again, and the rest.
        self.settled: Quadratic | None = None
        if early_rows is not None:
            self.held = Rows(engine.context, early_rows, self.num_before, (0, self.num_before))
        else:
            self.held, self.settled = engine.kept, self.before.quadratic
        limit = _EARLY_ROWS if total_rows is None else min(total_rows // 8, _EARLY_ROWS)
        self._stays_early = (
            early_rows is not None
            and not self.condenses
            and self.num_after <= limit
            and fits(engine, (*self.held.held, *block.held), 1 / 4)
        )

    @property
    def worst_error(self) -> float:
        """In nats. A fold with more is poor."""
        return min(SLACK * self._tolerance, MAX_ERROR)

    @property
    def shrinkage(self) -> float:
        """By what factor the rows that are known to follow will narrow the posterior."""
        after = self._effective(self.num_after)
        return math.sqrt(max(self._effective(self.total_rows or 0), after) / after)

    def fold(self, probes: Probes, leans_on_sample: bool = False) -> Fold | None:
        """None if the block must be kept."""
        if self.condenses:
            return None
        parts, sampling = [self.block, self.held], self._sampling
        folded = fold(
            self.engine, parts, probes, self._tolerance, self.settled, sampling, leans_on_sample
        )
        self._last_attempt = folded, probes
        return folded

    def surrogate_after(self, folded: Fold | None) -> Surrogate:
        """Without a fold, the block is kept."""
        before = self.before
        if self._last_attempt:
            reason = why_unfolded(self.block, *self._last_attempt, self.worst_error, folded)
            self.engine.state.record.explain("fold", reason, is_slow=True)
        early_rows = _with_copy(self.held.held, self.block) if self._stays_early else None
        if folded is None and self._is_worth_condensing(self.num_after):
            rows = self._condensed([*self._weighted_kept, *self.block.held], (0, self.num_after))
            return replace(
                before, kept=rows.held, num_kept=rows.num_rows, early_rows=None, kept_weights=None
            )
        if folded is None:
            return replace(keeping(before, self.block), early_rows=early_rows)
        sample = folded.sample
        if self.settled and sample and before.sample:
            sample = before.sample.plus(sample)
        return Surrogate(
            kept=tuple(map_batch(torch.clone, batch) for batch in folded.kept),
            num_kept=folded.num_kept,
            quadratic=folded.quadratic.plus(self.settled),
            origin=before.origin if self.settled else folded.region,
            sample=sample and self._within_memory(sample),
            early_rows=early_rows,
            is_stale=before.is_stale and self.settled is not None,
            kept_weights=folded.kept_weights,
        )

    def kept_by(self, folded: Fold) -> Rows:
        span = (0, self.num_after)
        return Rows(self.engine.context, folded.kept, folded.num_kept, span, folded.kept_weights)

    def likelihood(self, after: Surrogate) -> list[Factor]:
        kept = after.kept_rows(self.engine.context, (0, self.num_after))
        return [kept, *filter(None, [after.quadratic])]

    def leaves_folds_behind(self, folded: Fold | None, start: Geometry, end: Tensor) -> bool:
        """Whether this step alone took the posterior so far that earlier folds cannot hold."""
        earlier = self.settled if folded else self.before.quadratic
        return earlier is not None and start.distance(end) > 3 * start.reach

    def _within_memory(self, sample: Sample) -> Sample | None:
        """One that has outgrown its share is thinned, and expansions make up for what it loses."""
        engine = self.engine
        if fits(engine, sample.batches, _SAMPLE_SHARE):
            return sample
        if self._last_attempt:
            probes, generator = self._last_attempt[1], engine.local_generator()
            expansions, count = probes.expansions(engine.space), sample.num_rows / 2
            sample = sample.thinned(engine.context, expansions, probes.points[0], count, generator)
        return sample if fits(engine, sample.batches, _SAMPLE_SHARE) else None

    def _is_worth_condensing(self, num_rows: int) -> bool:
        fewest = max(HEAD_ROWS, _CONDENSED_ROWS * self.engine.space.dimension)
        return self.condenses and num_rows > fewest

    def _condensed(self, batches: Iterable[Batch], span: tuple[int, int]) -> Rows:
        """Each rank condenses its own."""
        model, own = (
            abilities_of(self.engine.space.model).sufficient_rows,
            [*filter(count_rows, batches)],
        )
        assert model is not None
        few = [model.condensed(own)] if own else []
        return replace(Rows.holding(self.engine.context, few, 0), span=span)

    @property
    def _weighted_kept(self) -> list[Batch]:
        """For a model that condenses, and so takes weights in its rows."""
        model, before = self.engine.space.model, self.before
        pairs = zip(before.kept or (), before.kept_weights or repeat(None), strict=False)
        return [absorb_weights(model, batch, weights)[0] for batch, weights in pairs]

    def _effective(self, num_rows: int) -> int:
        """What so many rows count for, after any discounts."""
        return max(num_rows - int(self.engine.state.forgotten), 1)

    @property
    def _sampling(self) -> Sampling:
        earlier = self.before.sample if self.settled else None
        if self._will_be_refolded or (self.settled and not earlier):
            return Sampling()
        is_spare = earlier is not None and earlier.is_spare
        total_rows = self.total_rows and self._effective(self.total_rows)
        return plan_sample(self.engine, self._effective(self.num_after), total_rows, is_spare)

    @property
    def _will_be_refolded(self) -> bool:
        return self._stays_early and self.total_rows is not None

    @property
    def _tolerance(self) -> float:
        if self._will_be_refolded:
            return MAX_ERROR
        # An error made now shrinks with the posterior, so more rows to come allow a larger one.
        before = self._effective(self.num_before)
        share = min(1.0, (self.block.num_rows + self.held.num_rows) / before)
        return min(max(TOLERANCE * self.shrinkage * math.sqrt(share), 0.03), MAX_ERROR)


def fits(engine: Engine, batches: tuple[Batch, ...], share: float = 1.0) -> bool:
    """In this share of the memory that rows may be held in."""
    return engine.context.ranks.count(sum(map(count_bytes, batches))) <= share * MAX_KEPT_BYTES


def keeping(surrogate: Surrogate, block: Rows, most_copied: int | None = None) -> Surrogate:
    """With the block among its kept rows. Of those, over `most_copied` are not joined to it."""
    kept = surrogate.kept or ()
    start = 0
    if most_copied is not None and kept:
        start = len(kept) - (count_rows(kept[-1]) <= most_copied)
    joined, weights = _with_copy(kept[start:], block), surrogate.kept_weights
    if weights is not None and joined:
        flat = torch.cat([*weights[start:], *map(unit_weights, block.held)])
        weights = (*weights[:start], *flat.split(list(map(count_rows, joined))))
    num_kept = surrogate.num_kept + block.num_rows
    return replace(
        surrogate, kept=(*kept[:start], *joined), num_kept=num_kept, kept_weights=weights
    )


def _with_copy(held: tuple[Batch, ...], block: Rows) -> tuple[Batch, ...]:
    """A copy, so that the user's later writes do not reach it."""
    return tuple(merge([*held, *(map_batch(torch.clone, batch) for batch in block.held)]))
