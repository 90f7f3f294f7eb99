"""A formula applied to every item, such as a row, a level or a group, for many chains at once.

The formula is elementwise torch code. It takes a list of numbers for each input, and returns one
for each output. On the CPU it is traced into a loop whose lanes are the chains, or particles.
Elsewhere it runs on tensors of items × chains, in `lockstep_twin.py`.
"""

import ctypes
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.kernels import lockstep_twin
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
    Ladder,
    Output,
    Own,
    Picked,
    Runs,
    Total,
    shape_of,
)

__all__ = [
    "ByLevel", "ByRow", "Common", "Each", "Input", "Output", "Own", "Picked", "Runs", "Spans",
    "Total", "apply", "best_width",
]  # fmt: skip

Spans = Sequence[tuple[int, int]]

# Items × chains in a task: enough to repay handing it over. The tasks do not depend on the
# threads, so that sums are repeatable.
_TASK_LANES, _MAX_TASKS = 2**16, 16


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
        return lockstep_twin.apply(formula, inputs, outputs, num_chains)
    # Small models make thousands of these calls a second, so little here calls into torch.
    count = like.shape[0]
    spans = spans or cuts(count, min(count * num_chains // _TASK_LANES, _MAX_TASKS))
    signatures = [*map(_signature, inputs)]
    signatures += [(type(each), each.dtype, (each.size, num_chains)) for each in outputs]
    function = compile_loop(formula, tuple(signatures), num_chains)
    tensors = [tensor for each in (*inputs, *outputs) for tensor in _companions(each)]
    tensors += [given.values.contiguous() for given in inputs]
    pointers = [tensor.data_ptr() for tensor in tensors]
    results = [_allocate(each, like, num_chains) for each in outputs]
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


def _allocate(output: Output, like: Tensor, num_chains: int) -> Tensor:
    result = like.new_empty(shape_of(output, like.shape[0], num_chains), dtype=output.dtype)
    return result if isinstance(output, Each) else _cleared(result)


def _cleared(tensor: Tensor) -> Tensor:
    """torch would wake its threads for this."""
    ctypes.memset(tensor.data_ptr(), 0, tensor.nbytes)
    return tensor
