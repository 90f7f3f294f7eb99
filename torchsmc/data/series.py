"""Rows in time order, of one series or of many."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.data import frames
from torchsmc.data.batch import Batch, count_rows, leaves, take
from torchsmc.data.text import without_text
from torchsmc.errors import DataError, RowError, brief
from torchsmc.runtime.records import like

#: The key of rows that came without ids. Saved files hold it, and the keys of text.
NO_ID = -(2**63)


class Series:
    """The rows of many series, which share a model's parameters and have their own states.

    Args:
        rows: In any form that `fit` takes. Those of each series are in time order. The series may
            follow each other or be interleaved, and may have any lengths.
        ids: For each row, the whole number or text that names its series. In `update` and
            `forecast`, a known one goes on, and a new one begins. If `rows` is a list of whole
            series, one for each of them will do.

    Example:
        >>> import torch, torchsmc
        >>> returns = torch.randn(300, generator=torch.Generator().manual_seed(0))
        >>> rows = torchsmc.data.Series(returns, ["gold"] * 200 + ["oil"] * 100)
        >>> pf = torchsmc.ParticleFilter(torchsmc.models.Garch(), 200, seed=0, progress=False)
        >>> pf.fit(rows).forecast(5, num_draws=100).shape  # draws, steps, series
        torch.Size([100, 5, 2])
    """

    def __init__(self, rows: object, ids: object) -> None:
        self.rows, self.ids = rows, ids


class Keyed(NamedTuple):
    """A batch of a model whose rows carry state."""

    rows: Batch
    #: Each row's series, int64 `[rows]`.
    keys: Tensor


def keyed(batch: Batch) -> Keyed:
    """As one series, unless it is keyed already."""
    if isinstance(batch, Keyed):
        return batch
    first = leaves(batch)[0]
    return Keyed(batch, torch.full((len(first),), NO_ID, device=first.device))


def as_data(batch: Keyed) -> object:
    """As a user would give it."""
    return batch.rows if int(batch.keys[0]) == NO_ID else Series(*batch)


def keys_of(ids: object, num_rows: int) -> Tensor:
    """A whole number is its own key and all else is hashed, so no table of ids need be kept."""
    if isinstance(ids, list | tuple):
        values = np.fromiter(ids, object, len(ids))
    else:
        values = np.asarray(ids.cpu() if isinstance(ids, Tensor) else ids)
    if values.shape != (num_rows,):
        raise DataError(
            f"ids must have one entry for each of the {num_rows:,} rows, got shape "
            f"{list(values.shape)}",
            kind="unequal-rows",
            parameter="ids",
        )
    if values.dtype.kind in "bi":
        return torch.from_numpy(values.astype(np.int64))
    known: dict[object, int] = {}
    keys = np.empty(num_rows, np.int64)
    for row, cell in enumerate(values.tolist()):
        if cell not in known:
            known[cell] = _key(cell, row)
        keys[row] = known[cell]
    return torch.from_numpy(keys)


def _key(cell: object, row: int) -> int:
    if isinstance(cell, Tensor | np.generic):
        cell = cell.item()
    if frames.is_missing(cell):
        raise RowError(row, f"its id is missing: {brief(cell)}")
    if isinstance(cell, int | float) and abs(cell) < 2**63 and cell == int(cell):
        return int(cell)
    digest = hashlib.blake2b(str(cell).encode(errors="replace"), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


@dataclass(frozen=True, eq=False)
class Layout:
    """Rows grouped by series, which come in the order of their first rows."""

    rows: Batch
    #: `[series]`, on the CPU.
    keys: Tensor
    #: `[series + 1]`, on the CPU: where each begins, and then the number of rows.
    starts: Tensor
    #: Each row's place among the rows as they were given. None if that is its own.
    places: Tensor | None = None

    @staticmethod
    def of(batch: Keyed) -> "Layout":
        keys = batch.keys.cpu().numpy()
        firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
        if len(firsts) == 1 or len(np.unique(keys[firsts])) == len(firsts):
            starts = np.append(firsts, len(keys))
            return Layout(batch.rows, torch.from_numpy(keys[firsts]), torch.from_numpy(starts))
        _, firsts, groups = np.unique(keys, return_index=True, return_inverse=True)
        order = torch.from_numpy(firsts[groups].argsort(kind="stable"))
        grouped = Layout.of(take(batch, order))
        return Layout(grouped.rows, grouped.keys, grouped.starts, order)

    @property
    def num_rows(self) -> int:
        return count_rows(self.rows)

    @cached_property
    def lengths(self) -> Tensor:
        return self.starts.diff()

    @cached_property
    def longest(self) -> int:
        return int(self.lengths.max())

    @cached_property
    def has_gaps(self) -> bool:
        return any(leaf.isnan().any() for leaf in leaves(self.rows))

    @property
    def keyed(self) -> Keyed:
        keys = self.keys.repeat_interleave(self.lengths)
        return Keyed(self.rows, keys.to(leaves(self.rows)[0].device))

    def waves(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each time from the start, the numbers of the series that reach it, and of their rows.

        The longest series come first, so each wave's series are the first of the wave before.
        """
        lengths, series = self.lengths.sort(descending=True, stable=True)
        starts, left = self.starts[series], lengths.tolist()
        for time in range(self.longest):
            while left[-1] <= time:
                left.pop()
            yield series[: len(left)], starts[: len(left)] + time

    def as_given(self, values: Batch) -> Batch:
        """From one entry for each row here, to the order in which the rows were given."""
        return values if self.places is None else take(values, self.places.argsort())


def outcome_of(batch: Batch) -> Batch:
    """By convention a dict's "y" or a tuple's last part, and otherwise the whole row."""
    if isinstance(batch := without_text(batch), Mapping):
        return batch.get("y", batch)
    return batch[-1] if isinstance(batch, tuple | list) else batch


def with_outcome(batch: Batch, outcome: Batch) -> Batch:
    if isinstance(batch, Mapping):
        return {**batch, "y": outcome} if "y" in batch else outcome
    return like(batch, (*batch[:-1], outcome)) if isinstance(batch, tuple | list) else outcome


def covariates_of(batch: Batch) -> Batch:
    """All but the outcome, which may be nothing."""
    if isinstance(batch, Mapping):
        return {name: part for name, part in batch.items() if name != "y"} if "y" in batch else {}
    return tuple(batch[:-1]) if isinstance(batch, tuple | list) else ()


def gaps_of(batch: Batch) -> tuple[Tensor, Tensor]:
    """`[rows]` each: whether a row has any NaN, and whether its whole outcome is NaN."""
    outcome = (by_row(leaf).isnan().all(1) for leaf in leaves(outcome_of(batch)))
    return has_nan(batch), reduce(torch.logical_and, outcome)


def has_nan(batch: Batch) -> Tensor:
    return reduce(torch.logical_or, (by_row(leaf).isnan().any(1) for leaf in leaves(batch)))


def by_row(values: Tensor) -> Tensor:
    """`[rows, numbers]`."""
    return values.reshape(len(values), values.shape[1:].numel())
