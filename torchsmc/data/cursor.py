"""Which rows have been absorbed, and the seeded order in which the rest will be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchsmc.data.checksum import MODULUS
from torchsmc.data.sources import Index
from torchsmc.kernels.compiler import interpreted_first
from torchsmc.problems import Problem


class Segment(NamedTuple):
    """Neighbouring rows that arrived together, of which `taken` are absorbed."""

    size: int
    taken: int
    #: Rows that the shuffle keeps together. Zero leaves the segment in order.
    run_length: int


@dataclass(frozen=True)
class Cursor:
    segments: tuple[Segment, ...] = ()
    checksum: int = 0

    @property
    def taken(self) -> int:
        return sum(segment.taken for segment in self.segments)

    @property
    def size(self) -> int:
        return sum(segment.size for segment in self.segments)

    def placed(self) -> Iterator[tuple[int, Segment]]:
        """Each segment with the number of its first row."""
        start = 0
        for segment in self.segments:
            yield start, segment
            start += segment.size

    def extended(self, segment: Segment) -> "Cursor":
        """Neighbours that are wholly absorbed become one, so that updates leave no trail."""
        segments: list[Segment] = []
        for each in (*self.segments, segment):
            if segments and segments[-1].taken == segments[-1].size and each.taken == each.size:
                size = segments.pop().size + each.size
                each = Segment(size, size, 0)
            segments.append(each)
        return Cursor(tuple(segments), self.checksum)

    def advanced(self, start: int, count: int) -> "Cursor":
        """With `count` more rows taken from the segment that begins at `start`."""
        segments = (s._replace(taken=s.taken + count * (at == start)) for at, s in self.placed())
        return Cursor(tuple(segments), self.checksum)

    def summed(self, checksum: int) -> "Cursor":
        return Cursor(self.segments, (self.checksum + checksum) % MODULUS)


def visit(segment: Segment, seed: int, begin: int, end: int, offset: int) -> Index:
    """The rows at places `begin` to `end` of a segment's order, numbered from `offset`."""
    run = segment.run_length
    if not run:
        return slice(offset + begin, offset + end)
    order = _permutation(segment.size // run, seed % 2**63)
    if run == 1:
        return order[begin:end].astype(np.int64) + offset
    first, stop = begin // run, -(-end // run)
    runs, shuffled = np.arange(first, stop), order[first:stop]
    runs[: len(shuffled)] = shuffled  # a last, short run stays last
    places = (runs * run + offset)[:, None] + np.arange(run)
    return places.ravel()[begin % run :][: end - begin]


@lru_cache(maxsize=1)
def _permutation(size: int, seed: int) -> np.ndarray:
    order = np.arange(size, dtype=np.int32 if size < 2**31 else np.int64)
    _shuffle(order, np.uint64(seed))
    return order


@interpreted_first(lambda order, _: 3 * len(order))
def _shuffle(order: np.ndarray, state: np.uint64) -> None:
    # A stopped run resumes from this order, and NumPy does not promise to keep its own.
    for last in range(len(order) - 1, 0, -1):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = min(last, int((state >> np.uint64(11)) * 2.0**-53 * (last + 1)))
        order[last], order[other] = order[other], order[last]


def shared_rows(shards: Sequence[tuple[int, int]]) -> list[Problem]:
    """From the number and the checksum of each rank's rows."""
    held = [shard for shard in shards if shard[0]]
    cause = "two ranks hold the same rows, which then count twice"
    return [Problem("shared-rows", cause, "Give each its own shard")] * (len(set(held)) < len(held))
