"""The count of all work done on rows."""

from dataclasses import dataclass, field
from itertools import accumulate


@dataclass
class Ledger:
    """An access is one row handed over for one sweep. An evaluation is one particle on one row."""

    accesses: int = 0
    evaluations: int = 0
    #: Where the accesses per row step up or down, by place in the order of absorption.
    changes: dict[int, float] = field(default_factory=dict)

    def record(self, num_rows: int, num_particles: int, span: tuple[int, int]) -> None:
        """Count a sweep over `num_rows` rows, which lie evenly within `span`."""
        self.accesses += num_rows
        self.evaluations += num_rows * num_particles
        if num_rows:
            self._spread(num_rows, span)

    def profile(self) -> list[tuple[int, int, float]]:
        """`(start, stop, accesses per row)` for each stretch of rows."""
        places = sorted(self.changes)
        levels = accumulate(self.changes[place] for place in places)
        return list(zip(places, places[1:], levels, strict=False))

    def coarsen(self) -> None:
        """Join the stretches of the profile in pairs, with the same accesses in all."""
        stretches, self.changes = self.profile(), {}
        for first in range(0, len(stretches), 2):
            pair = stretches[first : first + 2]
            accesses = sum((stop - start) * per_row for start, stop, per_row in pair)
            self._spread(accesses, (pair[0][0], pair[-1][1]))

    def copy(self) -> "Ledger":
        return Ledger(self.accesses, self.evaluations, dict(self.changes))

    def _spread(self, accesses: float, span: tuple[int, int]) -> None:
        per_row = accesses / (span[1] - span[0])
        for place, change in zip(span, (per_row, -per_row), strict=True):
            self.changes[place] = self.changes.get(place, 0.0) + change
            if not self.changes[place]:
                del self.changes[place]
