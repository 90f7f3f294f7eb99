"""Batches in which each row is a whole group.

A group's records lie end to end in one row of a sparse matrix, so no group is padded, and all that
can be done to rows can be done to groups.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmc.data import sparse
from torchsmc.data.batch import Batch
from torchsmc.errors import DataError

# Columns of the sparse matrix: the most that int32 can number.
_CAPACITY = 2**31 - 1


class Groups(NamedTuple):
    #: `[rows, numbers]`, with each group's rows together.
    records: Tensor
    #: The rows in each group.
    sizes: Tensor

    @staticmethod
    def gathered(records: Tensor, levels: Tensor) -> tuple["Groups", Tensor]:
        """From rows in any order. Also gives each group's level, in increasing order."""
        levels, order = levels.sort(stable=True)
        distinct, sizes = levels.unique_consecutive(return_counts=True)
        return Groups(records[order], sizes), distinct

    @staticmethod
    def unpacked(matrix: Tensor, width: int) -> "Groups":
        starts, _, values = sparse.parts(matrix)
        return Groups(values.reshape(-1, width), starts.diff().long() // width)

    @staticmethod
    def joined(parts: Sequence["Groups"]) -> "Groups":
        return Groups(*(torch.cat(pieces) for pieces in zip(*parts, strict=True)))

    def packed(self) -> Tensor:
        lengths, values = self.sizes * self.records.shape[1], self.records.flatten()
        if len(lengths) and lengths.max() > _CAPACITY:
            raise DataError(
                f"a group of {int(self.sizes.max()):,} rows is too large to be one row",
                kind="group-too-large",
                remedy="Use the Gibbs sampler",
            )
        index = torch.int32 if len(values) < _CAPACITY else torch.int64
        starts = pad(lengths.cumsum(0), (1, 0)).to(index)
        columns = torch.arange(len(values), dtype=index, device=values.device)
        columns -= starts[:-1].repeat_interleave(lengths.to(index), output_size=len(values))
        return sparse.from_parts(starts, columns, values, _CAPACITY)

    @property
    def owners(self) -> Tensor:
        """Each row's group."""
        return torch.repeat_interleave(self.sizes, output_size=len(self.records))

    def totals(self, values: Tensor) -> Tensor:
        """For each group, the sum of its rows' values."""
        return values.new_zeros(len(self.sizes)).index_add_(0, self.owners, values)

    def select(self, chosen: Tensor) -> "Groups":
        """The groups for which a mask is true."""
        return Groups(self.records[chosen[self.owners]], self.sizes[chosen])

    def runs(self, num_rows: int) -> Iterator["Groups"]:
        """Whole groups, about this many rows at a time."""
        if len(self.records) <= num_rows:
            yield self
            return
        ends = self.sizes.cumsum(0)
        counts = ((ends - self.sizes) // num_rows).unique_consecutive(return_counts=True)[1]
        lengths = pad(ends[counts.cumsum(0) - 1], (1, 0)).diff()
        pieces = self.records.split(lengths.tolist()), self.sizes.split(counts.tolist())
        yield from map(Groups, *pieces)

    def triangular(self) -> "Groups":
        """Each group with at most as many rows as columns, and the same Gram matrix."""
        width = self.records.shape[1]
        steps, starts = torch.arange(width, device=self.sizes.device), self.sizes.cumsum(0)
        starts, sizes = starts - self.sizes, self.sizes.clamp_max(width)
        places = torch.arange(len(self.records), device=steps.device)
        records = self.records[places - starts[self.owners] < width]
        new_starts = sizes.cumsum(0) - sizes
        for size in self.sizes[self.sizes > width].unique().tolist():
            alike = (self.sizes == size).nonzero()
            factors = torch.linalg.qr(self.records[starts[alike] + places[:size]], "r").R
            records[new_starts[alike] + steps] = factors
        return Groups(records, sizes)


def check_form(batch: Batch, widths: Mapping[str, int]) -> None:
    """`widths` has the length of a record, by the name under which a batch may hold them."""
    names = [name for name in widths if isinstance(batch, Mapping) and name in batch]
    is_known = len(names) == 1 and "level" in batch and sparse.is_sparse(batch[names[0]])
    if is_known and batch[names[0]].shape[1] == _CAPACITY:
        lengths = sparse.parts(batch[names[0]])[0].diff()
        if ((lengths > 0) & (lengths % widths[names[0]] == 0)).all():
            return
    raise DataError(
        "a MarginalRegression takes all rows at once as (x, groups, y), or batches of whole groups "
        "from its own by_group()",
        kind="batch-form",
    )
