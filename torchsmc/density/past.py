"""Rows that carry state, as a factor of the posterior."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchsmc.core.series import NO_SERIES, Carried, Scanner, carry_on, is_noisy
from torchsmc.core.series_reading import whole
from torchsmc.data.batch import Batch, count_rows, to_device
from torchsmc.data.series import Keyed, Layout
from torchsmc.density import stencil
from torchsmc.density.rows import Context, Rows
from torchsmc.runtime.devices import copied


@dataclass
class _Memory:
    """The last scan that kept its states."""

    positions: Tensor | None = None
    carried: Carried | None = None


@dataclass(frozen=True, kw_only=True)
class Past(Rows):
    """The likelihood of some rows, given those `before` them.

    It remembers where its last scan ended. So a target that holds both it and the rows after it
    scans each row once, and new rows cost nothing for the old ones while the particles stay put.

    A rank holds whole series, and their states. It may hold none, and then has no `layout`.
    """

    scanner: Scanner
    before: "Past | None" = None
    #: With no rows before, its `origin` is where the series go on from.
    given: Carried | None = None
    #: False for rows that nothing follows, whose states need not be kept.
    remembers: bool = True
    _memory: _Memory = field(default_factory=_Memory, compare=False)

    @classmethod
    def of(
        cls, context: Context, scanner: Scanner, batches: Iterable[Keyed], start: int = 0
    ) -> Self:
        held = tuple(filter(count_rows, batches))
        count = context.ranks.count(sum(map(count_rows, held)))
        return cls(context, held, count, (start, start + count), scanner=scanner)

    def then(self, batches: Iterable[Keyed]) -> Self:
        """The rows that follow these."""
        later = self.of(self.context, self.scanner, batches, self.span[1])
        return replace(later, before=self if self.num_rows else self.before, given=self.given)

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(whole(self.held))

    def pooled(self) -> Keyed:
        """The rows of all ranks, by series."""
        own = [copied(self.layout.keyed, "cpu")] if self.held else []
        rows = whole([batch for part in self.context.ranks.gather(own) for batch in part])
        return to_device(rows, self.context.space.model.device)

    @property
    def gradient_cost(self) -> float:
        return 1 + self.context.space.dimension

    def remember(self, positions: Tensor, carried: Carried | None) -> None:
        self._memory.positions, self._memory.carried = positions, carried

    def remembered(self, positions: Tensor) -> Carried | None:
        return self._memory.carried if self._memory.positions is positions else None

    def carried(self, positions: Tensor) -> Carried:
        """Where the series stand after these rows."""
        if self.remembered(positions) is None:
            self._scan(positions, keeps_states=True)
        assert self._memory.carried is not None
        return self._memory.carried

    def log_prob(self, positions: Tensor) -> Tensor:
        if not self.num_rows:
            return positions.new_zeros(len(positions))
        return self.context.ranks.sum(self._own_log_prob(positions))

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        if is_noisy(self.context.space.model):
            return self.log_prob(positions), torch.full_like(positions, math.nan)
        if not self.num_rows:
            return self.log_prob(positions), torch.zeros_like(positions)
        return stencil.slopes(
            lambda points: self.context.ranks.sum(self._scan(points, keeps_states=False)), positions
        )

    def as_given(self) -> list[Batch]:
        return [batch.rows for batch in self.held]

    def halves(self) -> tuple["Past", "Past"]:
        front, back = super().halves()
        first = self.of(self.context, self.scanner, front.held, self.span[0])
        first = replace(first, before=self.before, given=self.given)
        return first, first.then(back.held)

    def _own_log_prob(self, positions: Tensor) -> Tensor:
        return self._scan(positions, self.remembers)

    def _scan(self, positions: Tensor, keeps_states: bool) -> Tensor:
        total, carried = self._scanned(positions, keeps_states)
        if keeps_states:
            self.remember(positions, carried)
        return total

    def _scanned(self, positions: Tensor, keeps_states: bool) -> tuple[Tensor, Carried]:
        """This rank's log-likelihood, and where its series then stand if it `keeps_states`."""
        if self.before is None:
            earlier = (self.given and self.given.at_origin(len(positions))) or NO_SERIES
        else:
            earlier = self.before.carried(positions)
        self.context.ledger.record(self.num_rows, len(positions), self.span)
        if not self.held:
            return positions.new_zeros(len(positions)), earlier
        theta, begins = self.context.space.constrain(positions), not len(earlier.keys)
        if begins and not keeps_states:
            return self.scanner.scan(theta, self.layout, None).total, earlier
        scanned, carried = carry_on(self.scanner, theta, self.layout, None if begins else earlier)
        return scanned.total, carried
