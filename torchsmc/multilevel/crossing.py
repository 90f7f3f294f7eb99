"""The rows' curvature between the coefficients and the effects, and among the effects."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import torch
from torch import Tensor

from torchsmc.multilevel.likelihood import GroupColumns, Likelihood

# Numbers that are held for a tile of rows, times their columns. Not sensitive.
_TILE_CELLS = 2**21


class Crossing:
    """Sums of each row's `information` times the products of its columns.

    The dense directions are the coefficients, and then the effects of the `small` groupings.
    """

    def __init__(
        self, likelihood: Likelihood, information: Tensor, size: int, small: Sequence[int]
    ) -> None:
        self.likelihood, self.small, self._information = likelihood, small, information
        groupings, order = likelihood.groupings, range(len(likelihood.groupings))
        zeros = information.new_zeros(0, dtype=torch.float64).new_zeros
        fixed, own = zeros(size, size), [zeros(g.size, g.size, g.num_levels) for g in groupings]
        with_fixed = [zeros(g.size, size, g.num_levels) for g in groupings]
        with_small = {
            (g, s): zeros(a.size, b.size, a.num_levels * b.num_levels)
            for g, a in enumerate(groupings)
            for s, b in ((s, groupings[s]) for s in small if s != g)
        }
        for weights, tile in self._tiles(size):
            x = torch.cat([tile.x.T, tile.x.new_ones(1, len(tile))])[:size].double()
            fixed += (x * weights) @ x.T
            columns = [grouping.columns for grouping in tile.groupings]
            for g, grouping in enumerate(tile.groupings):
                weighted, levels = columns[g] * weights, grouping.levels.long()
                _add(own[g], levels, weighted, columns[g])
                _add(with_fixed[g], levels, weighted, x)
                for s in set(small) - {g}:
                    cells = levels * groupings[s].num_levels + tile.groupings[s].levels
                    _add(with_small[g, s], cells, weighted, columns[s])
        for table in (fixed, *own, *with_fixed, *with_small.values()):
            table.copy_(likelihood.ranks.add_up([table])[0])

        #: For each grouping, `[levels, size, size]`.
        self.own = [table.permute(2, 0, 1).contiguous() for table in own]

        def with_dense(g: int) -> Tensor:
            parts = [_by_effect(with_fixed[g], groupings[g])]
            for s in small:
                is_own = s == g
                parts.append(
                    torch.block_diag(*self.own[g])
                    if is_own
                    else _by_effect(with_small[g, s], groupings[g])
                )
            return torch.cat(parts, 1)

        #: For each large grouping, `[levels × size, dense directions]`.
        self.with_dense = {g: with_dense(g) for g in order if g not in small}
        rows = [with_dense(s) for s in small]
        self.dense = torch.cat([torch.cat([fixed, *(r[:, :size].T for r in rows)], 1), *rows])
        self._size = size

    def project(self, bases: Mapping[int, Tensor]) -> Tensor:
        """The curvature in the coefficients and then each grouping's directions.

        A large grouping's are its `bases`, and a small one's are its effects.
        """
        groupings, dense = self.likelihood.groupings, self.dense
        counts = [
            bases[g].shape[1] if g in bases else each.num_levels * each.size
            for g, each in enumerate(groupings)
        ]
        fixed, *places = torch.arange(self._size + sum(counts), device=dense.device).split(
            [self._size, *counts]
        )
        total = dense.new_zeros(self._size + sum(counts), self._size + sum(counts))

        def put(rows: Tensor, columns: Tensor, block: Tensor) -> None:
            total[rows[:, None], columns], total[columns[:, None], rows] = block, block.T

        in_dense = torch.cat([fixed, *(places[s] for s in self.small)])
        put(in_dense, in_dense, dense)
        by_level = {
            g: basis.unflatten(0, (groupings[g].num_levels, -1)) for g, basis in bases.items()
        }
        for g, basis in bases.items():
            put(places[g], in_dense, basis.T @ self.with_dense[g])
            put(places[g], places[g], basis.T @ (self.own[g] @ by_level[g]).flatten(0, 1))
        sums = {(a, b): dense.new_zeros(counts[a], counts[b]) for a, b in combinations(bases, 2)}
        for weights, tile in self._tiles(sum(counts[g] for g in bases)) if sums else ():
            rows = {g: _in_rows(by_level[g], tile.groupings[g]) for g in bases}
            for (a, b), block in sums.items():
                block += (rows[a].T * weights) @ rows[b]
        for (a, b), block in sums.items():
            put(places[a], places[b], self.likelihood.ranks.add_up([block])[0])
        return total

    def between(self, inner: int, outer: int) -> Tensor:
        """For each level of one grouping, with all of another's: `[levels, size, other size]`."""
        own, other = self.likelihood.groupings[inner], self.likelihood.groupings[outer]
        table = self.dense.new_zeros(own.size, other.size, own.num_levels)
        for weights, tile in self._tiles(other.size):
            own, other = tile.groupings[inner], tile.groupings[outer]
            _add(table, own.levels.long(), own.columns * weights, other.columns)
        return self.likelihood.ranks.add_up([table])[0].permute(2, 0, 1)

    def _tiles(self, width: int) -> Iterator[tuple[Tensor, Likelihood]]:
        self.likelihood.rows_read += self.likelihood.num_rows
        width *= max(grouping.size for grouping in self.likelihood.groupings)
        for rows, tile in self.likelihood.tiles(max(1, _TILE_CELLS // (width + 8))):
            yield self._information[rows].double(), tile


def solve_levels(matrices: Tensor, right: Tensor) -> Tensor:
    """`[levels, size, size]` into `[levels, size, any]`. LAPACK is slow for single numbers."""
    return right / matrices if right.shape[1] == 1 else torch.linalg.solve_ex(matrices, right)[0]


def _add(table: Tensor, cells: Tensor, left: Tensor, right: Tensor) -> None:
    products = left[:, None] * right
    table.scatter_add_(2, cells.expand_as(products), products)


def _by_effect(table: Tensor, grouping: GroupColumns) -> Tensor:
    """From `[size, other size, levels × other levels]`, to a row for each of the effects."""
    by_level = table.unflatten(2, (grouping.num_levels, -1)).permute(2, 0, 3, 1)
    return by_level.reshape(grouping.num_levels * grouping.size, -1)


def _in_rows(basis: Tensor, grouping: GroupColumns) -> Tensor:
    """How each direction of `[levels, size, directions]` changes each row's η."""
    picked = basis.index_select(0, grouping.levels)
    if not grouping.slopes.shape[1]:
        return picked[:, 0]
    return (picked * grouping.columns.T[..., None]).sum(1)
