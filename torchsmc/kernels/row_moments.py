"""For each row, the moments over weighted draws of a function of linear predictors.

It is `RowSums` with the other axis summed. A tile's values for all draws stay in the cache,
where one sweep finds a row's mean and sd, and a second the rest.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.compiler import thread_map
from torchsmc.kernels.emitter import Emitter, Index, aligned, cuts
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.predictors import TILE, Columns, Shape, Tile, in_groups, sparse_among
from torchsmc.kernels.row_sums import Plan, run_on_lanes

#: A row is calm if no draw's value is farther than this from their mean.
REACH = 0.5
#: The tail starts so many sds below the mean. It is then the 9.5% that PSIS takes of 1,000 draws.
TAIL_START = 1.31
# For each thread, so that one which is held up delays the others little.
_TASKS = 4

_Depth = TypeVar("_Depth", Tensor, Lanes)


class Moments(NamedTuple):
    """Each `[rows]`. d is a value less the mean, and e the tail's excess, as `excess` gives it."""

    #: The mean is their sum, which float32 would round.
    first_value: Tensor
    shift: Tensor
    #: The means of d², d³ and d⁴.
    second: Tensor
    third: Tensor
    fourth: Tensor
    #: Zero only for a calm row.
    overreach: Tensor
    #: The means of [e > 0], e and e².
    tail_mass: Tensor
    tail_first: Tensor
    tail_second: Tensor


def excess(depth: _Depth) -> _Depth:
    """exp(depth) - 1 to second order, for a depth below the tail's start; zero above it."""
    inside = depth.clamp_min(0)
    return inside * (inside * 0.5 + 1)


def row_moments(
    plan: Plan,
    columns: Columns,
    num_rows: int,
    coefficients: np.ndarray,
    lifted: np.ndarray,
    weights: np.ndarray,
) -> Moments:
    """The draws' coefficients and lifted terms have the rows' precision. Weights sum to one."""
    sparse, registers = sparse_among(columns.matrices), 4 if len(weights) > 64 else 2
    shape = Shape(plan.predictors, plan.num_columns, sparse, coefficients.dtype.name, registers)
    function, arrays, groups = (
        _compile(plan, shape),
        shape.row_arrays(columns),
        -(-len(weights) // shape.width),
    )
    for name, values in (("coefficients", coefficients), ("lifted", lifted)):
        arrays[name] = aligned(groups, values.shape[1], shape.width, dtype=shape.dtype)
        arrays[name][:] = in_groups(values, shape.width)
    padded = aligned(groups * shape.width, dtype=shape.dtype)
    padded[: len(weights)] = weights
    moments = np.empty((len(Moments._fields), num_rows), shape.dtype)
    stride = len(padded) + 16  # rows a power of two apart would share their places in the cache

    def task(rows: tuple[int, int]) -> None:
        function(
            **arrays, weights=padded, moments=moments, num_draws=len(padded), num_groups=groups,
            stride=stride, values=aligned(TILE * stride, dtype=shape.dtype),
            scratch=aligned(len(shape.products) * TILE * shape.width, dtype=shape.dtype),
            size=coefficients.shape[1], num_rows=num_rows, first_row=rows[0], last_row=rows[1],
        )  # fmt: skip

    thread_map(task, cuts(num_rows, min(num_rows // TILE, _TASKS * torch.get_num_threads())))
    return Moments(*torch.from_numpy(moments))


@lru_cache(maxsize=64)
def _compile(plan: Plan, shape: Shape) -> Callable[..., None]:
    integers = ["num_draws", "num_groups", "stride", "size", "num_rows", "first_row", "last_row"]
    arrays = dict.fromkeys(["lifted", "weights", "values", "moments"], shape.dtype)
    emitter = Emitter(
        shape.arguments() | arrays | dict.fromkeys(integers), shape.dtype, shape.width
    )
    given = emitter.given

    def for_tile(first: Index) -> None:
        count = (given.last_row - first).at_most(TILE)

        def for_group(group: Index) -> None:
            tile = Tile(emitter, shape, group * given.size, first, count)
            tile.multiply()
            places = (group * plan.num_lifted + k for k in range(plan.num_lifted))
            lifted = [given.lifted.load(place * shape.width) for place in places]

            def for_row(row: Index) -> None:
                inputs = [*tile.predictors(row), *lifted, *tile.columns(row)]
                (value,) = run_on_lanes(plan.row, inputs, emitter.zero)
                given.values.store(row * given.stride + group * shape.width, value)

            emitter.loop((0, count, 1), for_row)

        emitter.loop((0, given.num_groups, 1), for_group)
        emitter.loop((0, count, 1), lambda row: _Row(emitter, shape, first, row).emit())

    emitter.loop((given.first_row, given.last_row, TILE), for_tile)
    return emitter.compile()


class _Row:
    """Emits the code for one row's moments. It works a register at a time, to spill none."""

    def __init__(self, emitter: Emitter, shape: Shape, first: Index, row: Index) -> None:
        self.emitter, self.given, self.shape = emitter, emitter.given, shape
        self.start, self.row = row * self.given.stride, first + row

    def emit(self) -> None:
        first_value = self.narrow(self.given.values.splat(self.start))
        self.given.moments.copy(self.place("first_value"), self.given.values, self.start)

        def roughly(value: Lanes, weight: Lanes, first: Lanes, second: Lanes) -> list[Lanes]:
            step = value - first_value
            weighted = weight * step
            return [first + weighted, weighted * step + second]

        shift, square = map(self.total, ("shift", "second"), self.sweep(roughly, 2))
        tail_start = (square - shift.square()).clamp_min(0).sqrt() * -TAIL_START

        def centred(value: Lanes, weight: Lanes, farthest: Lanes, *sums: Lanes) -> list[Lanes]:
            step = value - first_value - shift
            square, beyond = step.square(), excess(tail_start - step)
            weighted, tail = weight * square, weight * beyond
            terms = [weighted, weighted * step, weighted * square]
            terms += [(step < tail_start).select(weight, 0), tail, tail * beyond]
            return [farthest.maximum(square), *(a + b for a, b in zip(terms, sums, strict=True))]

        farthest, *sums = self.sweep(centred, 7)
        self.total("overreach", (farthest - REACH**2).clamp_min(0))
        names = "second", "third", "fourth", "tail_mass", "tail_first", "tail_second"
        for name, lanes in zip(names, sums, strict=True):
            self.total(name, lanes)

    def sweep(self, update: Callable[..., list[Lanes]], num_sums: int) -> list[Lanes]:
        given, registers = self.given, self.shape.registers

        def for_group(draw: Index, *sums: Lanes) -> Sequence[Lanes]:
            values, weights = given.values.load(self.start + draw), given.weights.load(draw)
            for pair in zip(values.split(registers), weights.split(registers), strict=True):
                sums = tuple(update(*pair, *sums))
            return sums

        zeros = [self.narrow(self.emitter.zero)] * num_sums
        return self.emitter.loop((0, given.num_draws, self.shape.width), for_group, zeros)

    def total(self, name: str, lanes: Lanes) -> Lanes:
        """Stores the lanes' sum as this moment, and gives it in every lane."""
        self.given.moments.store_sum(self.place(name), lanes)
        return self.narrow(self.given.moments.splat(self.place(name)))

    def place(self, name: str) -> Index:
        return self.given.num_rows * Moments._fields.index(name) + self.row

    def narrow(self, lanes: Lanes) -> Lanes:
        return lanes.split(self.shape.registers)[0]
