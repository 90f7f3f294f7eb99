"""A function of linear predictors, summed over rows, and its gradient, for many particles at once.

Lanes hold particles. A tile of rows goes through three short loops: matrix products into a scratch
array, the function itself, and for the gradient the products back.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple, Protocol, cast

import numpy as np
import torch

from torchsmc.kernels.emitter import Emitter, Index, address_of, aligned, cuts
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.predictors import (
    TILE,
    Columns,
    Predictor,
    Shape,
    Tile,
    in_groups,
    register_width,
    sparse_among,
)
from torchsmc.kernels.values import Value, Values

# Of the rows, for all groups of particles in turn: about half of a second-level cache.
_CHUNK_BYTES = 2**18
# Rows are cut into at most this many tasks, whatever the threads, so that sums are repeatable.
_MAX_TASKS = 16
# Multiplications, about 0.1 ms of them, beside which handing a task over costs little.
_TASK_WORK = 2**22
# And about 0.05 s of them.
_COMPILING_WORK = 2**31
# A formula of more has enough to do in one register.
_FEW_INPUTS = 8
# What a formula costs, and what a coefficient of a task's own gradient does, in multiplications.
_FORMULA_WORK, _GRADIENT_WORK = 30, 500
# Values that are handed over at a time, which stay in the cache.
_KEPT_CELLS = 2**18


class Code(Hashable, Protocol):
    """Torch code that `Lanes` can follow. Constants are made `like` its second argument."""

    def __call__(self, inputs: Values, like: Value, /) -> Values: ...


class Plan(NamedTuple):
    """What to sum. Equal plans share their kernels."""

    #: Products and picks.
    predictors: tuple[Predictor, ...]
    #: The places of the coefficients that all rows share.
    shared: tuple[int, ...]
    num_lifted: int
    num_columns: int
    with_gradient: bool
    #: In float64, from the shared coefficients to the lifted terms.
    before: Code
    #: From the predictors, lifted terms and columns, to the value and any slopes in the first two.
    row: Code
    #: In float64, from the shared coefficients, the rows' weight and the sums of any slopes in the
    #: lifted terms, to a further value and any slopes in the shared coefficients.
    after: Code
    #: Whether each row's value is wanted, and not their sum.
    keeps_rows: bool = False


class RowSums:
    """Over these rows, whose `weight` is their number unless they have weights."""

    def __init__(self, plan: Plan, columns: Columns, num_rows: int, weight: float, dtype: str):
        self._plan, self._num_rows, self._weights = plan, num_rows, np.array([weight, 0.0])
        sparse = sparse_among(columns.matrices)
        self._shape = shape = Shape(plan.predictors, plan.num_columns, sparse, dtype, 1)
        self._arrays = shape.row_arrays(columns)
        self._addresses = [address_of(array) for array in self._arrays.values()]
        cells = [self._arrays[f"matrix{each.matrix}"].size for each in shape.products]
        self._work = sum(cells) + _FORMULA_WORK * num_rows * max(len(plan.predictors), 1)
        # Sparse rows and levels are short, and it is the coefficients that should stay cached.
        widths = {each.matrix: each.width for each in shape.products if each.matrix not in sparse}
        row_bytes = sum(widths.values()) * np.dtype(dtype).itemsize
        self._chunk = TILE * (max(1, _CHUNK_BYTES // (TILE * row_bytes)) if row_bytes else 2048)
        self._weights_address = address_of(self._weights)
        self._num_products = len(cells)
        self._kernels: dict[int, Callable[[Sequence[Sequence[int]]], None]] = {}

    def __call__(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From `[particles, size]` to the sums, and their gradient if the plan has one."""
        count, head = len(coefficients), 1 + 3 * self._plan.num_lifted
        total, *others = self._run(self._in_groups(coefficients), 0, self._num_rows, 0)
        with np.errstate(all="ignore"):
            for part in others:
                total += part
        values = total[:, 0].reshape(-1)
        return values[:count], total[:, head:].transpose(0, 2, 1).reshape(len(values), -1)[:count]

    def each(self, coefficients: np.ndarray) -> Iterator[np.ndarray]:
        """`[rows, particles]` for one span of rows after another, for a plan that keeps rows."""
        grouped = self._in_groups(coefficients)
        groups, _, width = grouped[0].shape
        step = max(TILE, _KEPT_CELLS // (groups * width))
        for start in range(0, self._num_rows, step):
            values = np.empty(
                (min(step, self._num_rows - start), groups * width), self._shape.dtype
            )
            self._run(grouped, start, len(values), address_of(values) - start * values.strides[0])
            yield values[:, : len(coefficients)]

    def _in_groups(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`[groups, size, width]` as the rows are, and the shared ones in float64."""
        width = self._registers(len(coefficients)) * register_width(self._shape.dtype)
        grouped = in_groups(coefficients, width)
        rounded = aligned(*grouped.shape, dtype=self._shape.dtype)
        torch.from_numpy(rounded).copy_(torch.from_numpy(grouped))  # NumPy warns of overflow
        return rounded, np.ascontiguousarray(grouped[:, self._plan.shared])

    def _registers(self, count: int) -> int:
        """More hide the latency of a short formula and speed up products, but compile slower."""
        plan, lanes = self._plan, register_width(self._shape.dtype)
        is_short = len(plan.predictors) + len(plan.shared) <= _FEW_INPUTS
        if max(count, lanes) * self._work <= _COMPILING_WORK:
            # All short calls share one kernel. Gradients are mostly for a few chains.
            return 2 if is_short and not (plan.with_gradient or plan.keeps_rows) else 1
        if count <= lanes:
            return 1
        return 4 if count > 64 and is_short and self._num_products else 2

    def _run(
        self, grouped: tuple[np.ndarray, np.ndarray], start: int, num_rows: int, values: int
    ) -> np.ndarray:
        """`[tasks, groups, entries, width]`. `values` is the address for those of row 0."""
        plan, dtype, (groups, size, width) = self._plan, self._shape.dtype, grouped[0].shape
        if width not in self._kernels:
            shape = self._shape._replace(registers=width // register_width(dtype))
            self._kernels[width] = _compile(plan, shape)
        row_cuts, group_cuts = self._cuts(groups, width, size, num_rows)
        entries = 1 + 3 * plan.num_lifted + size * plan.with_gradient
        sums = aligned(len(row_cuts), groups, entries, width)
        tasks = list(product(enumerate(row_cuts), group_cuts))
        scratch = aligned(len(tasks), self._num_products * TILE * width, dtype=dtype)
        at_sums, at_scratch = address_of(sums), address_of(scratch)
        rounded, exact = map(address_of, grouped)
        fixed = exact, self._weights_address, values, size, groups, self._chunk
        self._kernels[width]([
            (*self._addresses, rounded, at_scratch + k * scratch.strides[0],
             at_sums + part * sums.strides[0], *fixed, min(part, 1), start + first, start + last,
             *own_groups)
            for k, ((part, (first, last)), own_groups) in enumerate(tasks)
        ])  # fmt: skip
        return sums

    def _cuts(
        self, groups: int, width: int, size: int, num_rows: int
    ) -> tuple[list[tuple[int, int]], list[tuple[int, int]]]:
        work = self._work * num_rows // max(self._num_rows, 1)
        tasks = 1 + groups * width * work // _TASK_WORK
        affordable = work // (_GRADIENT_WORK * max(size, 1))
        parts = max(min(tasks, _MAX_TASKS // groups, affordable), 1)
        parts = 1 << (parts.bit_length() - 1)  # so that threads get even shares
        threads = min(tasks // parts, torch.get_num_threads(), groups)
        return cuts(num_rows, parts), cuts(groups, threads)


@lru_cache(maxsize=512)
def _compile(plan: Plan, shape: Shape) -> Callable[[Sequence[Sequence[int]]], None]:
    integers = ["size", "groups", "chunk", "is_later"]
    integers += ["first_row", "last_row", "first_group", "last_group"]
    arguments = shape.arguments() | dict.fromkeys(["sums", "exact", "weights"], "float64")
    arguments["values"] = shape.dtype
    emitter = Emitter(arguments | dict.fromkeys(integers), shape.dtype, shape.width)
    given, loop = emitter.given, emitter.loop

    def for_groups(emit: Callable[["_Group"], None]) -> None:
        span = given.first_group, given.last_group, 1
        loop(span, lambda number: emit(_Group(emitter, plan, shape, number)))

    def for_chunk(start: Index) -> None:
        stop = (start + given.chunk).at_most(given.last_row)

        def for_group(group: _Group) -> None:
            loop((start, stop, TILE), lambda first: group.add(first, (stop - first).at_most(TILE)))

        for_groups(for_group)

    for_groups(_Group.begin)
    loop((given.first_row, given.last_row, given.chunk), for_chunk)
    for_groups(_Group.end)
    return emitter.compile_for_tasks()


class _Group:
    """Emits the code for one group of particles.

    Its part of "sums" holds the total; for each lifted term its value, what rounding has left of it
    and its slope; and the gradient.
    """

    def __init__(self, emitter: Emitter, plan: Plan, shape: Shape, number: Index) -> None:
        self.emitter, self.given, self.plan, self.shape = emitter, emitter.given, plan, shape
        self.number, self.zero, head = number, emitter.zero_of("float64"), 1 + 3 * plan.num_lifted
        start = number * (self.given.size * int(plan.with_gradient) + head)
        self.total, self.gradient = start * shape.width, start + head
        self.lifted, self.left, self.slopes = (
            [(start + k) * shape.width for k in range(first, head, 3)] for first in (1, 2, 3)
        )

    def begin(self) -> None:
        lifted = run_on_lanes(self.plan.before, self.exact(), self.zero)
        for place, lanes in zip(self.lifted, lifted, strict=True):
            self.given.sums.store(place, lanes)

    def add(self, first: Index, count: Index) -> None:
        emitter, plan, sums = self.emitter, self.plan, self.given.sums
        tile = Tile(emitter, self.shape, self.number * self.given.size, first, count)
        tile.multiply()
        lifted, num_etas = list(map(self.rounded, self.lifted, self.left)), len(plan.predictors)

        def for_row(row: Index, total: Lanes, *shared: Lanes) -> list[Lanes]:
            inputs = [*tile.predictors(row), *lifted, *tile.columns(row)]
            value, *slopes = run_on_lanes(plan.row, inputs, emitter.zero)
            if plan.keeps_rows:
                place = (first + row) * self.given.groups + self.number
                self.given.values.store(place * self.shape.width, value)
            if plan.with_gradient:
                tile.put_slopes(row, slopes[:num_etas], self.add_gradient)
            return [total + value.double(), *map(Lanes.__add__, shared, slopes[num_etas:])]

        places = [self.total, *self.slopes * plan.with_gradient]
        zeros = [self.zero, *[emitter.zero] * (len(places) - 1)]
        for place, lanes in zip(places, emitter.loop((0, count, 1), for_row, zeros), strict=True):
            sums.add(place, lanes)
        if plan.with_gradient:
            tile.multiply_back(self.add_gradient)

    def end(self) -> None:
        # The first task answers for the weight of all rows.
        shared, weight = self.exact(), self.given.weights.splat(self.given.is_later)
        slopes = map(self.given.sums.load, self.slopes * self.plan.with_gradient)
        value, *gradient = run_on_lanes(self.plan.after, [*shared, weight, *slopes], self.zero)
        self.given.sums.add(self.total, value)
        for place, lanes in zip(self.plan.shared, gradient, strict=False):
            self.add_gradient(place, lanes)

    def exact(self) -> list[Lanes]:
        count = len(self.plan.shared)
        places = ((self.number * count + k) * self.shape.width for k in range(count))
        return [self.given.exact.load(place) for place in places]

    def rounded(self, place: Index, left: Index) -> Lanes:
        """An error that all rows shared would grow with their number, so each tile makes up for
        that of the last.
        """
        sums = self.given.sums
        if self.shape.dtype == "float64":
            return sums.load(place)
        wanted = sums.load(place) + sums.load(left)
        error = wanted - wanted.single().double()
        sums.store(left, (error.abs() < np.inf).select(error, 0))
        return wanted.single()

    def add_gradient(self, place: Index | int, lanes: Lanes) -> None:
        self.given.sums.add((self.gradient + place) * self.shape.width, lanes)


def run_on_lanes(code: Code, inputs: Sequence[Lanes], like: Lanes) -> list[Lanes]:
    return cast(list[Lanes], code(cast(Values, inputs), cast(Value, like)))
