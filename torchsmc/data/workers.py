"""Loader workers that each read all of an iterable dataset, and so count its rows several times."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from torch.utils.data import DataLoader, get_worker_info

from torchsmc.data.batch import Batch, count_rows
from torchsmc.data.checksum import MODULUS, row_hashes
from torchsmc.errors import DataError
from torchsmc.runtime import private

# Each worker's least row hashes are a random sample that all workers take alike. This many
# nearly always show a twentieth of the rows being shared. Both are judgements.
_SAMPLE_SIZE, _SHARED = 256, 0.03
# Rows for which two workers agree, one by one, before they are refused without a count.
_ECHOED_ROWS = 2048


@dataclass
class _Share:
    """What one worker has yielded."""

    count: int = 0
    checksum: int = 0
    sample: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint64))
    first: list[int] = field(default_factory=list)

    def add(self, batch: Batch) -> None:
        hashes = row_hashes(batch)
        self.count += len(hashes)
        self.checksum = (self.checksum + int(hashes.sum())) % MODULUS
        self.first += hashes[: _ECHOED_ROWS - len(self.first)].tolist()
        if len(self.sample) == _SAMPLE_SIZE:
            hashes = hashes[hashes < self.sample[-1]]
        self.sample = np.sort(np.concatenate([self.sample, hashes]))[:_SAMPLE_SIZE]

    def echoes(self, other: "_Share") -> bool:
        is_long = len(self.first) == _ECHOED_ROWS
        return is_long and self.first == other.first and len(set(self.first)) > _ECHOED_ROWS // 2

    def resembles(self, other: "_Share", drops_rows: bool) -> bool:
        if self.count == other.count and (drops_rows or self.checksum == other.checksum):
            return True
        # Rows with few distinct values are shared by chance.
        is_varied = len(np.unique(self.sample)) > len(self.sample) / 2
        return is_varied and np.isin(self.sample, other.sample).mean() > _SHARED


@dataclass(frozen=True)
class _Signed:
    collate: Callable[..., object]

    def __call__(self, items: object) -> tuple[int, object]:
        return getattr(get_worker_info(), "id", 0), self.collate(items)


class WatchedWorkers:
    """Passes over a loader, of which the first whole one checks that workers split the rows."""

    def __init__(self, loader: DataLoader, convert: Callable[[object], Batch]) -> None:
        self._loader, self._convert = loader, convert
        self._is_cleared = loader.num_workers < 2

    def __call__(self) -> Iterator[Batch]:
        if self._is_cleared:
            return map(self._convert, private.iterate_apart(self._loader))
        return self._watched()

    def _watched(self) -> Iterator[Batch]:
        loader, shares = self._loader, defaultdict[int, _Share](_Share)
        for worker, raw in private.iterate_apart(loader, collate_fn=_Signed(loader.collate_fn)):
            shares[worker].add(batch := self._convert(raw))
            if worker and shares[worker].echoes(shares[0]):
                raise _refusal("every loader worker yields the same rows")
            yield batch
        total = sum(share.count for share in shares.values())
        pairs = combinations(shares.values(), 2)
        if any(one.resembles(other, loader.drop_last) for one, other in pairs):
            # The data may hold the same rows twice. What a lone worker yields settles it.
            alone = private.iterate_apart(loader, num_workers=1)
            if (count := sum(count_rows(self._convert(raw)) for raw in alone)) < total:
                raise _refusal(
                    f"the loader's workers yield {total:,} rows, and one alone {count:,}"
                )
        self._is_cleared = True


def _refusal(finding: str) -> DataError:
    return DataError(
        f"{finding}, so rows would count several times",
        kind="repeated-rows",
        remedy="Split them with torch.utils.data.get_worker_info(), or use num_workers=0, and fit "
        "with a new filter",
    )
