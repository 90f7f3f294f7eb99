"""Products, factors and solutions of many matrices, `[items, rows, columns, chains]` in float64.

On the CPU the chains are the lanes of loops that are compiled once, for all sizes. LAPACK, which
takes one matrix at a time, is several times slower at these sizes.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from types import SimpleNamespace

import torch
from torch import Tensor

from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.emitter import Emitter, Index, cuts
from torchsmc.kernels.lanes import Lanes

# Sums that are taken together. One alone leaves the processor waiting on its last term.
_TOGETHER = 4
# Multiplications in a task: enough to repay handing it over.
_TASK_WORK, _MAX_TASKS = 2**19, 16
_OPERANDS, _AXES = ("left", "right", "out"), ("item", "row", "column")


def product(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[2] == 1:
        return left * right
    if not compiled_for(left, right):
        return (left.movedim(3, 1) @ right.movedim(3, 1)).movedim(1, 3)
    return _run(_product, left, right)


def solve(triangle: Tensor, right: Tensor, upper: bool) -> Tensor:
    if compiled_for(triangle, right):
        return _run(_solve, triangle, right, upper)
    found = torch.linalg.solve_triangular(triangle.movedim(3, 1), right.movedim(3, 1), upper=upper)
    return found.movedim(1, 3)


def cholesky(matrix: Tensor, upper: bool) -> Tensor:
    """A triangular R with RR' = `matrix`. An upper one is a lower with the indices in reverse."""
    if compiled_for(matrix):
        return _run(_cholesky, matrix, matrix, upper)
    reverse = (1, 2) if upper else ()
    lower, failed = torch.linalg.cholesky_ex(matrix.flip(reverse).movedim(3, 1))
    return lower.masked_fill(failed[..., None, None] > 0, math.nan).movedim(1, 3).flip(reverse)


class _Item:
    """One item's operands in the compiled code. `out` has the shape of `left @ right`."""

    def __init__(self, emitter: Emitter, item: Index, together: int) -> None:
        self._emitter, self._item, self._together = emitter, item, together
        self.given: SimpleNamespace = emitter.given

    def load(self, name: str, row: Index, column: Index) -> Lanes:
        return getattr(self.given, name).load(self._offset(name, row, column))

    def store(self, row: Index, column: Index, value: Lanes) -> None:
        self.given.out.store(self._offset("out", row, column), value)

    def each(self, count: Index, body: Callable[[Index], None]) -> None:
        self._emitter.loop((0, count, 1), body)

    def in_groups(
        self, start: Index | int, stop: Index, body: Callable[[list[Index]], None]
    ) -> None:
        """A last group that is not full repeats its last index."""

        def group(first: Index) -> None:
            body([(first + offset).at_most(stop - 1) for offset in range(self._together)])

        self._emitter.loop((start, stop, self._together), group)

    def sums(
        self,
        count: Index,
        shared: Callable[[Index], Lanes],
        own: Callable[[Index, Index], Lanes],
        group: Sequence[Index],
    ) -> list[Lanes]:
        """For each of the group, the sum over m of shared(m) × own(m, it)."""

        def add(m: Index, *totals: Lanes) -> list[Lanes]:
            factor = shared(m)
            return [total + factor * own(m, k) for total, k in zip(totals, group, strict=True)]

        return self._emitter.loop((0, count, 1), add, [self._emitter.zero] * len(group))

    def _offset(self, name: str, row: Index, column: Index) -> Index:
        strides = [getattr(self.given, f"{name}_{axis}") for axis in _AXES]
        return self._item * strides[0] + row * strides[1] + column * strides[2]


def _product(at: _Item) -> None:
    def multiply(columns: list[Index]) -> None:  # which stay in the nearest cache
        def row(i: Index) -> None:
            left, right = lambda m: at.load("left", i, m), lambda m, j: at.load("right", m, j)
            totals = at.sums(at.given.inner, left, right, columns)
            for j, total in zip(columns, totals, strict=True):
                at.store(i, j, total)

        at.each(at.given.rows, row)

    at.in_groups(0, at.given.columns, multiply)


def _solve(at: _Item) -> None:
    def substitute(columns: list[Index]) -> None:
        def row(i: Index) -> None:
            left, found = lambda m: at.load("left", i, m), lambda m, j: at.load("out", m, j)
            inverse = 1 / at.load("left", i, i)
            for j, known in zip(columns, at.sums(i, left, found, columns), strict=True):
                at.store(i, j, (at.load("right", i, j) - known) * inverse)

        at.each(at.given.rows, row)

    at.in_groups(0, at.given.columns, substitute)


def _cholesky(at: _Item) -> None:
    def column(j: Index) -> None:
        def rests(rows: list[Index]) -> list[Lanes]:
            known = at.sums(
                j, lambda m: at.load("out", j, m), lambda m, i: at.load("out", i, m), rows
            )
            return [at.load("left", i, j) - each for i, each in zip(rows, known, strict=True)]

        def entries(rows: list[Index]) -> None:
            for i, rest in zip(rows, rests(rows), strict=True):
                at.store(i, j, rest * inverse)

        inverse = 1 / rests([j])[0].sqrt()
        at.in_groups(j, at.given.rows, entries)

    at.each(at.given.rows, column)


@cache
def _compile(body: Callable[[_Item], None], num_chains: int, together: int) -> Callable[..., None]:
    arguments: dict[str, str | None] = dict.fromkeys(["start", "stop", "rows", "inner", "columns"])
    for name in _OPERANDS:
        arguments |= {name: "float64", **dict.fromkeys(f"{name}_{axis}" for axis in _AXES)}
    emitter = Emitter(arguments, "float64", num_chains)
    span = emitter.given.start, emitter.given.stop, 1
    emitter.loop(span, lambda item: body(_Item(emitter, item, together)))
    return emitter.compile_for_tasks()


def _run(
    body: Callable[[_Item], None], left: Tensor, right: Tensor, in_reverse: bool = False
) -> Tensor:
    count, num_chains = max(len(left), len(right)), max(left.shape[3], right.shape[3])
    sizes = left.shape[1], left.shape[2], right.shape[2]
    if right.shape[1] != sizes[1] or {left.dtype, right.dtype} != {torch.float64}:
        raise ValueError(
            f"cannot combine {left.dtype} {left.shape} with {right.dtype} {right.shape}"
        )
    allocate = left.new_zeros if body is _cholesky else left.new_empty
    out = allocate(count, sizes[0], sizes[2], num_chains)
    operands = [_in_lanes(each, num_chains).expand(count, -1, -1, -1) for each in (left, right)]
    places = [number for each in (*operands, out) for number in _place(each, in_reverse)]
    spans = cuts(count, min(out.numel() * sizes[1] // _TASK_WORK, _MAX_TASKS, count))
    function = _compile(body, num_chains, _TOGETHER if sizes[2] > 1 else 1)
    function([[*span, *sizes, *places] for span in spans])
    return out


def _in_lanes(matrices: Tensor, num_chains: int) -> Tensor:
    wide = matrices.expand(-1, -1, -1, num_chains)
    return wide if wide.stride(3) == 1 else wide.contiguous()


def _place(matrices: Tensor, in_reverse: bool) -> list[int]:
    """The address of the first entry, and the strides."""
    item, row, column, _ = matrices.stride()
    if not in_reverse:
        return [matrices.data_ptr(), item, row, column]
    last = (matrices.shape[1] - 1) * row + (matrices.shape[2] - 1) * column
    return [matrices.data_ptr() + last * matrices.element_size(), item, -row, -column]
