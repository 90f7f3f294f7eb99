"""A formula applied to every item, such as a row or a level, for several Markov chains at once.

The formula is elementwise torch code. It takes a list of numbers for each input, and returns one
for each output. On the CPU it is traced into a loop whose lanes are the chains. Elsewhere it runs
on tensors of items × chains.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache, reduce
from operator import add
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.emitter import Array, Emitter, Index, cuts
from torchsmc.kernels.lanes import Lanes

#: Equal formulas share one compiled loop.
Formula = Callable[..., Sequence[Sequence[Any]]]
Spans = Sequence[tuple[int, int]]

# Lanes in flight. Fewer leave the processor waiting on a long formula, so items are taken together.
_LANES, _MAX_TOGETHER = 32, 4
# Beyond this many numbers in and out, a formula has parallel work enough, and is slow to compile.
_LONG_FORMULA = 64
# Items × chains in a task: enough to repay handing it over. The tasks do not depend on the
# threads, so that sums are repeatable.
_TASK_LANES, _MAX_TASKS = 2**16, 16
# Items × chains in one call of the torch twin. Not sensitive.
_TILE = 2**21


class Own(NamedTuple):
    """Each item's: `[items, numbers, chains]`, or `[items, numbers]` if all chains share them."""

    values: Tensor


class Common(NamedTuple):
    """The same for all items: `[numbers, chains]`."""

    values: Tensor


class Picked(NamedTuple):
    """Those of the item's level: `[levels, numbers, chains]`. The index is not checked."""

    values: Tensor
    levels: Tensor


class Each(NamedTuple):
    """An output `[items, size, chains]`."""

    size: int
    dtype: torch.dtype = torch.float64
    is_disjoint: bool = True


class Total(NamedTuple):
    """A float64 sum over the items, `[size, chains]`."""

    size: int
    dtype: torch.dtype = torch.float64
    is_disjoint: bool = False


class ByLevel(NamedTuple):
    """A float64 sum for each level, `[levels, size, chains]`."""

    size: int
    levels: Tensor
    num_levels: int
    #: Whether no level lies in two spans, so that tasks can add to one array.
    is_disjoint: bool = False
    dtype: torch.dtype = torch.float64


Input = Own | Common | Picked
Output = Each | Total | ByLevel
_INDEXED = Picked, ByLevel


def apply(
    formula: Formula,
    inputs: Sequence[Input],
    outputs: Sequence[Output],
    num_chains: int,
    spans: Spans | None = None,
) -> list[Tensor]:
    """The first input is `Own`. `spans` divide the items among tasks."""
    like = inputs[0].values
    if not compiled_for(like):
        return _in_torch(formula, inputs, outputs, num_chains)
    # Small models make thousands of these calls a second, so little here calls into torch.
    count = like.shape[0]
    spans = spans or cuts(count, min(count * num_chains // _TASK_LANES, _MAX_TASKS))
    tensors = [given.values.contiguous() for given in inputs]
    shapes: list[Any] = [
        (type(g), t.dtype, t.shape[1:] if type(g) is not Common else t.shape)
        for g, t in zip(inputs, tensors, strict=True)
    ]
    shapes += [(type(each), each.dtype, (each.size, num_chains)) for each in outputs]
    function = _compile(formula, tuple(shapes), num_chains)
    pointers = [
        each.levels.data_ptr() for each in (*inputs, *outputs) if isinstance(each, _INDEXED)
    ]
    pointers += [tensor.data_ptr() for tensor in tensors]
    results = [_allocate(each, like, num_chains, _cleared) for each in outputs]
    parts = [results]
    for _ in spans[1:]:
        pairs = zip(outputs, results, strict=True)
        parts.append(
            [one if e.is_disjoint else _cleared(torch.empty_like(one)) for e, one in pairs]
        )
    tasks = zip(spans, parts, strict=True)
    function([[*span, *pointers, *map(Tensor.data_ptr, own)] for span, own in tasks])
    for own in parts[1:]:
        for result, part in zip(results, own, strict=True):
            if part is not result:
                result += part
    return results


def _allocate(
    output: Output, like: Tensor, num_chains: int, clear: Callable[[Tensor], Tensor]
) -> Tensor:
    if isinstance(output, Each):
        return like.new_empty((like.shape[0], output.size, num_chains), dtype=output.dtype)
    levels = (output.num_levels,) if isinstance(output, ByLevel) else ()
    return clear(like.new_empty((*levels, output.size, num_chains), dtype=output.dtype))


def _cleared(tensor: Tensor) -> Tensor:
    """torch would wake its threads for this."""
    ctypes.memset(tensor.data_ptr(), 0, tensor.nbytes)
    return tensor


def _in_torch(
    formula: Formula, inputs: Sequence[Input], outputs: Sequence[Output], num_chains: int
) -> list[Tensor]:
    like, step = inputs[0].values, max(1, _TILE // num_chains)
    results = [_allocate(each, like, num_chains, Tensor.zero_) for each in outputs]
    for start in range(0, len(like), step):
        tile = slice(start, start + step)
        found = formula(*(_numbers(each, tile) for each in inputs))
        for output, result, numbers in zip(outputs, results, found, strict=True):
            if not numbers:
                continue
            wide = [number.expand(len(like[tile]), num_chains) for number in numbers]
            values = torch.stack(wide, 1).to(result.dtype)
            if isinstance(output, Each):
                result[tile] = values
            elif isinstance(output, Total):
                result += values.sum(0)
            else:  # unlike `index_add_`, this adds in one order on a GPU
                result.index_put_((output.levels[tile].long(),), values, accumulate=True)
    return results


def _numbers(given: Input, tile: slice) -> list[Tensor]:
    if isinstance(given, Common):
        return list(given.values)
    if isinstance(given, Picked):
        return list(given.values[given.levels[tile]].unbind(1))
    values = given.values[tile]
    return list((values if values.ndim == 3 else values[..., None]).unbind(1))


class _Array(NamedTuple):
    """What a compiled loop is specialised to."""

    kind: type
    dtype: torch.dtype
    size: int
    has_lanes: bool


@cache
def _compile(formula: Formula, shapes: tuple[Any, ...], num_chains: int) -> Callable[..., None]:
    arrays = [_Array(kind, dtype, shape[0], len(shape) == 2) for kind, dtype, shape in shapes]
    indexed = [k for k, array in enumerate(arrays) if array.kind in _INDEXED]
    arguments: dict[str, str | None] = {"start": None, "stop": None}
    arguments |= {f"levels{k}": "int32" for k in indexed}
    arguments |= {f"array{k}": str(a.dtype).removeprefix("torch.") for k, a in enumerate(arrays)}
    emitter = Emitter(arguments, "float64", num_chains)
    start, stop = emitter.given.start, emitter.given.stop
    together = min(_MAX_TOGETHER, 1 << max(0, (_LANES // num_chains).bit_length() - 1))
    if together > 1 and sum(array.size for array in arrays) <= _LONG_FORMULA:
        middle = stop - (stop - start) % together
        _Loop(emitter, arrays, num_chains, together).emit(formula, start, middle)
        start = middle
    _Loop(emitter, arrays, num_chains, 1).emit(formula, start, stop)
    return emitter.compile_for_tasks()


class _Loop:
    """Emits a loop that takes `together` items at a turn, side by side in wider lanes."""

    def __init__(
        self, emitter: Emitter, arrays: Sequence[_Array], num_chains: int, together: int
    ) -> None:
        self._emitter, self._arrays = emitter, arrays
        self._num_chains, self._together = num_chains, together
        self._inputs = [k for k, a in enumerate(arrays) if a.kind in (Own, Common, Picked)]
        self._outputs = range(len(self._inputs), len(arrays))

    def emit(self, formula: Formula, start: Index, stop: Index) -> None:
        emitter, arrays = self._emitter, self._arrays
        common = {
            k: emitter.invariant(self._read(k, [0] * self._together))
            for k in self._inputs
            if arrays[k].kind is Common
        }
        summed = [(k, j) for k in self._outputs if arrays[k].kind is Total for j in self._range(k)]

        def turn(first: Index, *totals: Lanes) -> list[Lanes]:
            items = [first + offset for offset in range(self._together)]
            given = (common[k] if k in common else self._read(k, items) for k in self._inputs)
            found = dict(zip(self._outputs, formula(*given), strict=True))
            for k in self._outputs:
                if arrays[k].kind is not Total:
                    self._write(k, items, found[k])
            return [
                total + reduce(add, found[k][j].double().split(self._together))
                for (k, j), total in zip(summed, totals, strict=True)
            ]

        totals = emitter.loop((start, stop, self._together), turn, [emitter.zero] * len(summed))
        for (k, j), total in zip(summed, totals, strict=True):
            self._memory(k).add(j * self._num_chains, total)

    def _read(self, k: int, items: Sequence[Any]) -> list[Lanes]:
        memory, places = self._memory(k), self._places(k, items)
        load, step = (
            (memory.load, self._num_chains) if self._arrays[k].has_lanes else (memory.splat, 1)
        )
        return [Lanes.join([load(place + j * step) for place in places]) for j in self._range(k)]

    def _write(self, k: int, items: Sequence[Index], numbers: Sequence[Lanes]) -> None:
        memory, places = self._memory(k), self._places(k, items)
        write = memory.store if self._arrays[k].kind is Each else memory.add
        for j, number in zip(self._range(k), numbers, strict=True):
            for place, part in zip(places, number.split(self._together), strict=True):
                write(place + j * self._num_chains, part)

    def _places(self, k: int, items: Sequence[Any]) -> list[Any]:
        array = self._arrays[k]
        if array.kind in _INDEXED:
            items = list(map(getattr(self._emitter.given, f"levels{k}").index, items))
        stride = array.size * (self._num_chains if array.has_lanes else 1)
        return [item * stride for item in items]

    def _memory(self, k: int) -> Array:
        return getattr(self._emitter.given, f"array{k}")

    def _range(self, k: int) -> range:
        return range(self._arrays[k].size)
