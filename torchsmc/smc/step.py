"""One step of the default fit: which rows it folds, how closely, and the surrogate after it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_bytes, map_batch, merge
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows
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
    sample_share,
)
from torchsmc.smc.state import Surrogate

#: Rows absorbed exactly before any fold. Fewer leave too wide a cloud; more slow the tempering.
HEAD_ROWS = 1024
# Rows that are folded anew at each step, which costs at most an eighth of a pass.
_EARLY_ROWS = 2**16


class FoldStep:
    """Folds what can be folded of a block and of the rows held so far. It changes no state."""

    def __init__(
        self, engine: Engine, block: Rows, total_rows: int | None, can_replay: bool
    ) -> None:
        self.engine, self.block, self.can_replay = engine, block, can_replay
        self.before, self._total_rows = engine.state.surrogate, total_rows
        self.num_before, self.num_after = block.span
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
            and self.num_after <= limit
            and fits(engine, (*self.held.held, *block.held), 1 / 4)
        )

    @property
    def worst_error(self) -> float:
        """In nats. A fold with more is poor."""
        return min(SLACK * self._tolerance, MAX_ERROR)

    def fold(self, probes: Probes, leans_on_sample: bool = False) -> Fold | None:
        is_sampled = not self._will_be_refolded and (self.settled is None or self.before.sample)
        share = sample_share(self.engine, self.num_after, self._total_rows) if is_sampled else 0.0
        parts = [self.block, self.held]
        return fold(
            self.engine, parts, probes, self._tolerance, self.settled, share, leans_on_sample
        )

    def surrogate_after(self, folded: Fold | None) -> Surrogate:
        """Without a fold, the block is kept."""
        before = self.before
        early_rows = _with_copy(self.held.held, self.block) if self._stays_early else None
        if folded is None:
            kept = _with_copy(before.kept or (), self.block)
            num_kept = before.num_kept + self.block.num_rows
            return replace(before, kept=kept, num_kept=num_kept, early_rows=early_rows)
        sample = folded.sample
        if self.settled and sample and before.sample:
            sample = before.sample.plus(sample)
        return Surrogate(
            kept=tuple(map_batch(torch.clone, batch) for batch in folded.kept),
            num_kept=folded.num_kept,
            quadratic=folded.quadratic.plus(self.settled),
            sample=sample if sample and fits(self.engine, sample.batches, 1 / 2) else None,
            early_rows=early_rows,
            is_stale=before.is_stale and self.settled is not None,
        )

    def likelihood(self, after: Surrogate) -> list[Factor]:
        kept = Rows(self.engine.context, after.kept or (), after.num_kept, (0, self.num_after))
        return [kept, *filter(None, [after.quadratic])]

    def leaves_folds_behind(self, folded: Fold | None, start: Geometry, end: Tensor) -> bool:
        """Whether this step alone took the posterior so far that earlier folds cannot hold."""
        earlier = self.settled if folded else self.before.quadratic
        return earlier is not None and start.distance(end) > 3 * start.reach

    @property
    def _will_be_refolded(self) -> bool:
        return self._stays_early and self._total_rows is not None

    @property
    def _tolerance(self) -> float:
        if self._will_be_refolded:
            return MAX_ERROR
        # An error made now shrinks with the posterior, so more rows to come allow a larger one.
        shrinkage = math.sqrt(max(self._total_rows or 0, self.num_after) / self.num_after)
        share = min(1.0, (self.block.num_rows + self.held.num_rows) / max(self.num_before, 1))
        return min(max(TOLERANCE * shrinkage * math.sqrt(share), 0.03), MAX_ERROR)


def fits(engine: Engine, batches: tuple[Batch, ...], share: float = 1.0) -> bool:
    """In this share of the memory that rows may be held in."""
    return engine.context.ranks.count(sum(map(count_bytes, batches))) <= share * MAX_KEPT_BYTES


def _with_copy(held: tuple[Batch, ...], block: Rows) -> tuple[Batch, ...]:
    """A copy, so that the user's later writes do not reach it."""
    return tuple(merge([*held, *(map_batch(torch.clone, batch) for batch in block.held)]))
