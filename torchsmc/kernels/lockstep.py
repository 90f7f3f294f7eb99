"""A formula applied to every item, such as a row, a level or a group, for many chains at once.

The formula is elementwise torch code. It takes a list of numbers for each input, and returns one
for each output. On the CPU it is traced into a loop whose lanes are the chains, or particles.
Elsewhere it runs on tensors of items × chains.
"""

import ctypes
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.emitter import cuts, has_wide_registers
from torchsmc.kernels.item_loop import Signature, compile_loop
from torchsmc.kernels.operands import (
    ByLevel,
    ByRow,
    Common,
    Each,
    Formula,
    Input,
    ItemRows,
    Ladder,
    Output,
    Own,
    Picked,
    RowFormula,
    Rungs,
    Runs,
    Total,
)
from torchsmc.kernels.values import Repeat, Value, Values, repeat

__all__ = [
    "ByLevel", "ByRow", "Common", "Each", "Input", "Output", "Own", "Picked", "Runs", "Spans",
    "Total", "apply", "best_width",
]  # fmt: skip

Spans = Sequence[tuple[int, int]]

# Items × chains in a task: enough to repay handing it over. The tasks do not depend on the
# threads, so that sums are repeatable.
_TASK_LANES, _MAX_TASKS = 2**16, 16
# Items × chains in one call of the torch twin. Not sensitive.
_TILE = 2**21


def best_width(dtype: torch.dtype) -> int:
    """For a caller with many particles, how many of them to take as the chains: two registers."""
    return (128 if has_wide_registers() else 64) // dtype.itemsize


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
    signatures = [*map(_signature, inputs)]
    signatures += [(type(each), each.dtype, (each.size, num_chains)) for each in outputs]
    function = compile_loop(formula, tuple(signatures), num_chains)
    tensors = [tensor for each in (*inputs, *outputs) for tensor in _companions(each)]
    tensors += [given.values.contiguous() for given in inputs]
    pointers = [tensor.data_ptr() for tensor in tensors]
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


def _signature(given: Input) -> Signature:
    values = given.values
    if type(given) is Runs:
        return Runs, values.dtype, values.shape[1:], given.columns.shape[1], given.num_shared
    return type(given), values.dtype, values.shape if type(given) is Common else values.shape[1:]


def _companions(operand: Input | Output) -> tuple[Tensor, ...]:
    if type(operand) is Picked or type(operand) is ByLevel:
        return (operand.levels,)
    if type(operand) is Runs:
        return operand.starts, operand.columns.contiguous()
    return (operand.starts,) if type(operand) is Ladder else ()


def _allocate(
    output: Output, like: Tensor, num_chains: int, clear: Callable[[Tensor], Tensor]
) -> Tensor:
    shape: tuple[int, ...] = output.size, num_chains
    if isinstance(output, Each):
        return like.new_empty((like.shape[0], *shape), dtype=output.dtype)
    if not isinstance(output, Total):
        shape = output.num_levels if isinstance(output, ByLevel) else output.num_rows, *shape
    return clear(like.new_empty(shape, dtype=output.dtype))


def _cleared(tensor: Tensor) -> Tensor:
    """torch would wake its threads for this."""
    ctypes.memset(tensor.data_ptr(), 0, tensor.nbytes)
    return tensor


def _in_torch(
    formula: Formula, inputs: Sequence[Input], outputs: Sequence[Output], num_chains: int
) -> list[Tensor]:
    like, step = inputs[0].values, max(1, _TILE // num_chains)
    results = [_allocate(each, like, num_chains, Tensor.zero_) for each in outputs]
    by_row = [one for each, one in zip(outputs, results, strict=True) if isinstance(each, ByRow)]
    for start in range(0, len(like), step):
        tile = slice(start, start + step)
        found = formula(*(_argument(each, tile, by_row) for each in inputs))
        for output, result, numbers in zip(outputs, results, found, strict=True):
            if not numbers:
                continue
            wide = [number.expand(len(like[tile]), num_chains) for number in numbers]
            values = torch.stack(wide, 1).to(result.dtype)
            if isinstance(output, Each):
                result[tile] = values
            elif isinstance(output, ByLevel):  # unlike `index_add_`, it adds in one order on a GPU
                result.index_put_((output.levels[tile].long(),), values, accumulate=True)
            else:
                result += values.sum(0)
    return results


def _argument(given: Input, tile: slice, by_row: Sequence[Tensor]) -> Values | ItemRows | Rungs:
    if isinstance(given, Runs):
        return _AllRuns(given, tile, by_row)
    if isinstance(given, Ladder):
        return _LadderInPython(given)
    if isinstance(given, Common):
        return list(given.values)
    if isinstance(given, Picked):
        return list(given.values[given.levels[tile]].unbind(1))
    values = given.values[tile]
    return list((values if values.ndim == 3 else values[..., None]).unbind(1))


class _AllRuns(ItemRows):
    """Its values are `[items, chains]`."""

    def __init__(self, runs: Runs, tile: slice, by_row: Sequence[Tensor]) -> None:
        starts = runs.starts[tile.start : tile.stop + 1]
        rows = slice(*starts[[0, -1]].tolist())
        values, self._sums = runs.values[rows], [each[rows] for each in by_row]
        self._row = values.unbind(1), runs.columns[rows, :, None].unbind(1)
        self._owners = torch.repeat_interleave(starts.diff().long(), output_size=len(values))
        self.zero = values.new_zeros(len(starts) - 1, values.shape[2])
        self.epsilon = torch.finfo(values.dtype).eps
        self.repeat: Repeat = repeat

    def total(self, formula: RowFormula, count: int, *own: Value) -> Values:
        return [self.zero.index_add(0, self._owners, part) for part in self._at(formula, own)]

    def add(self, formula: RowFormula, *own: Value) -> None:
        self._sums[0] += torch.stack(list(self._at(formula, own)), 1)

    def _at(self, formula: RowFormula, own: Values) -> Values:
        return formula(*self._row, *(value.index_select(0, self._owners) for value in own))


class _LadderInPython(Rungs):
    def __init__(self, ladder: Ladder) -> None:
        self._lines, self._starts = ladder.values, ladder.starts.tolist()

    def span(self, number: int) -> tuple[int, int]:
        return self._starts[number], self._starts[number + 1]

    def line(self, index: int) -> Values:
        return self._lines[index].tolist()
