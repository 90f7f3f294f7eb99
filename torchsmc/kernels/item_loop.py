"""The compiled loop of `lockstep`, whose lanes are the chains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple, cast

import torch

from torchsmc.kernels.emitter import Array, Emitter, Index
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.operands import (
    ByLevel,
    ByRow,
    Common,
    Each,
    Formula,
    Ladder,
    Own,
    Picked,
    Rungs,
    Runs,
    Total,
)

# Lanes in flight. Fewer leave the processor waiting on a long formula, so items are taken together.
_LANES, _MAX_TOGETHER = 32, 4
# Beyond this many numbers in and out, a formula has parallel work enough, and is slow to compile.
_LONG_FORMULA = 64

#: What a loop is specialised to, for each array: its operand's kind, its type, `[numbers]` or
#: `[numbers, chains]`, and for `Runs` the counts of columns and of shared values.
Signature = tuple[type, torch.dtype, Sequence[int], *tuple[int, ...]]
#: A formula, as it is while it is traced.
_Traced = Callable[..., Sequence[Sequence[Lanes]]]


class _Array(NamedTuple):
    kind: type
    dtype: str
    size: int
    has_lanes: bool
    num_columns: int = 0
    num_shared: int = 0


@cache
def compile_loop(
    formula: Formula, signatures: tuple[Signature, ...], num_chains: int
) -> Callable[[Sequence[Sequence[int]]], None]:
    """A task is its first item and its end, and then addresses: of each operand's index and
    columns, where it has them, and then of each one's values.
    """
    arrays = [
        _Array(kind, str(dtype).removeprefix("torch."), shape[0], len(shape) == 2, *counts)
        for kind, dtype, shape, *counts in signatures
    ]
    arguments: dict[str, str | None] = {"start": None, "stop": None}
    for k, array in enumerate(arrays):
        if array.kind in (Picked, ByLevel, Runs, Ladder):
            arguments[f"index{k}"] = "int32"
        if array.kind is Runs:
            arguments["columns"] = array.dtype
    arguments |= {f"array{k}": array.dtype for k, array in enumerate(arrays)}
    emitter, traced = Emitter(arguments, "float64", num_chains), cast(_Traced, formula)
    start, stop = emitter.given.start, emitter.given.stop
    together = min(_MAX_TOGETHER, 1 << max(0, (_LANES // num_chains).bit_length() - 1))
    is_short = sum(array.size for array in arrays) <= _LONG_FORMULA and "columns" not in arguments
    if together > 1 and is_short:
        middle = stop - (stop - start) % together
        _Loop(emitter, arrays, num_chains, together).emit(traced, start, middle)
        start = middle
    _Loop(emitter, arrays, num_chains, 1).emit(traced, start, stop)
    return emitter.compile_for_tasks()


class _Loop:
    """Emits a loop that takes `together` items at a turn, side by side in wider lanes."""

    def __init__(
        self, emitter: Emitter, arrays: Sequence[_Array], num_chains: int, together: int
    ) -> None:
        self.emitter, self.arrays = emitter, arrays
        self._num_chains, self._together = num_chains, together
        inputs = Own, Common, Picked, Runs, Ladder
        self._inputs = [k for k, array in enumerate(arrays) if array.kind in inputs]
        self._outputs = range(len(self._inputs), len(arrays))

    def emit(self, formula: _Traced, start: Index, stop: Index) -> None:
        emitter, arrays = self.emitter, self.arrays
        common = {
            k: emitter.invariant(self.read(k, [0] * self._together))
            for k in self._inputs
            if arrays[k].kind is Common
        }
        summed = [(k, j) for k in self._outputs if arrays[k].kind is Total for j in self._range(k)]

        def turn(first: Index, *totals: Lanes) -> list[Lanes]:
            items = [first + offset for offset in range(self._together)]
            given = (common[k] if k in common else self._argument(k, items) for k in self._inputs)
            found = dict(zip(self._outputs, formula(*given), strict=True))
            for k in self._outputs:
                if arrays[k].kind in (Each, ByLevel):
                    self.write(k, items, found[k])
            return [
                total + reduce(add, found[k][j].double().split(self._together))
                for (k, j), total in zip(summed, totals, strict=True)
            ]

        totals = emitter.loop((start, stop, self._together), turn, [emitter.zero] * len(summed))
        for (k, j), total in zip(summed, totals, strict=True):
            self._memory(k).add(j * self._num_chains, total)

    def read(self, k: int, items: Sequence[Index | int]) -> list[Lanes]:
        memory, places = self._memory(k), self._places(k, items)
        load, step = (
            (memory.load, self._num_chains) if self.arrays[k].has_lanes else (memory.splat, 1)
        )
        return [Lanes.join([load(place + j * step) for place in places]) for j in self._range(k)]

    def write(self, k: int, items: Sequence[Index], numbers: Sequence[Lanes]) -> None:
        memory, places = self._memory(k), self._places(k, items)
        write = memory.store if self.arrays[k].kind is Each else memory.add
        for j, number in zip(self._range(k), numbers, strict=True):
            for place, part in zip(places, number.split(self._together), strict=True):
                write(place + j * self._num_chains, part)

    def index(self, k: int, place: Index | int) -> Index:
        return getattr(self.emitter.given, f"index{k}").index(place)

    def _argument(self, k: int, items: Sequence[Index]) -> "list[Lanes] | _OneRun | _LadderInCode":
        if self.arrays[k].kind is Runs:
            return _OneRun(self, k, items[0])
        return _LadderInCode(self, k) if self.arrays[k].kind is Ladder else self.read(k, items)

    def _places(self, k: int, items: Sequence[Index | int]) -> list[Index | int]:
        array = self.arrays[k]
        if array.kind in (Picked, ByLevel):
            items = [self.index(k, item) for item in items]
        stride = array.size * (self._num_chains if array.has_lanes else 1)
        return [item * stride for item in items]

    def _memory(self, k: int) -> Array:
        return getattr(self.emitter.given, f"array{k}")

    def _range(self, k: int) -> range:
        return range(self.arrays[k].size)


class _OneRun:
    """`ItemRows` in lanes."""

    def __init__(self, loop: _Loop, k: int, item: Index) -> None:
        self._loop, self._k, self._array = loop, k, loop.arrays[k]
        self._rows = loop.index(k, item), loop.index(k, item + 1), 1
        self._num_own = self._array.size - self._array.num_shared
        self._shared = loop.emitter.invariant(loop.read(k, self._rows[:1])[self._num_own :])
        self.zero, self.repeat = loop.emitter.zero_of(self._array.dtype), loop.emitter.repeat
        self.repeat_freely = self.repeat
        self.epsilon = torch.finfo(getattr(torch, self._array.dtype)).eps

    def total(
        self, formula: Callable[..., Sequence[Lanes]], count: int, *own: Lanes
    ) -> list[Lanes]:
        def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
            return [a + b for a, b in zip(sums, formula(*self._row(row), *own), strict=True)]

        return self._loop.emitter.loop(self._rows, for_row, [self.zero] * count)

    def best_step(self, find: Callable[[Lanes], Any], length: Lanes) -> Any:
        return find(length)

    def add(self, formula: Callable[..., Sequence[Lanes]], *own: Lanes) -> None:
        loop = self._loop
        k = [array.kind for array in loop.arrays].index(ByRow)
        loop.emitter.loop(
            self._rows, lambda row: loop.write(k, [row], formula(*self._row(row), *own))
        )

    def _row(self, row: Index) -> tuple[list[Lanes], list[Lanes]]:
        own, count = self._loop.read(self._k, [row])[: self._num_own], self._array.num_columns
        columns = [self._loop.emitter.given.columns.splat(row * count + j) for j in range(count)]
        return [*own, *self._shared], columns


@dataclass
class _LadderInCode(Rungs):
    loop: _Loop
    k: int

    def span(self, number: Any) -> Any:
        return self.loop.index(self.k, number), self.loop.index(self.k, number + 1)

    def line(self, index: Any) -> Any:
        return self.loop.read(self.k, [index])
