"""Many Gram matrices of the same dense rows, as a softmax has. Lanes hold the rows' weights."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.emitter import Emitter, Index, address_of, aligned, has_wide_registers
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.predictors import register_width

# Rows that stay in the first cache. Sums in the precision of x run over no more.
_TILE = 64
_MAX_REGISTERS = 4


def grams(x: Tensor, weights: Tensor) -> Tensor:
    """`[count, width, width]` in float64, for `weights` of `[count, rows]`."""
    values, (count, num_rows), size = x.numpy(), weights.shape, x.shape[1]
    lanes = register_width(values.dtype.name)
    groups = -(-count // (lanes * _MAX_REGISTERS))
    registers = -(-count // (lanes * groups))
    width, depth = registers * lanes, min((24 if has_wide_registers() else 10) // registers, 12)
    # A line's last step runs past its end, into room that is then dropped.
    padded = np.concatenate([values.reshape(-1), np.zeros(depth, values.dtype)])
    by_row = aligned(groups, num_rows, width, dtype=values.dtype)
    for block, own in zip(by_row, weights.split(width), strict=False):
        for rows, part in zip(
            torch.from_numpy(block).split(2048), own.split(2048, 1), strict=False
        ):
            rows[:, : len(own)] = part.T  # in pieces that stay in the cache
    sums, threads = aligned(groups, size, size + depth, width), torch.get_num_threads()
    _compile(values.dtype.name, registers, depth)([
        (*map(address_of, (padded, block, own)), num_rows, size, first, threads)
        for block, own in zip(by_row, sums, strict=True)
        for first in range(threads)
    ])  # fmt: skip
    upper = torch.from_numpy(sums[:, :, :size]).permute(0, 3, 1, 2).flatten(0, 1)[:count]
    return upper + upper.triu(1).mT


@cache
def _compile(dtype: str, registers: int, depth: int) -> Callable[[Sequence[Sequence[int]]], None]:
    lanes, integers = register_width(dtype), ["num_rows", "size", "first_line", "line_step"]
    arrays: dict[str, str | None] = {"x": dtype, "weights": dtype, "sums": "float64"}
    emitter = Emitter(arrays | dict.fromkeys(integers), dtype, lanes)
    given, loop = emitter.given, emitter.loop

    def for_block(first: Index, line: Index, column: Index) -> None:
        def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
            start, at = row * given.size, row * (registers * lanes)
            own = given.x.splat(start + line)
            scaled = [given.weights.load(at + k * lanes) * own for k in range(registers)]
            entries = [given.x.splat(start + column + k) for k in range(depth)]
            terms = (entry * each for entry in entries for each in scaled)
            return [term + old for term, old in zip(terms, sums, strict=True)]

        span = first, (first + _TILE).at_most(given.num_rows), 1
        corner = (line * (given.size + depth) + column) * (registers * lanes)
        for k, total in enumerate(loop(span, for_row, [emitter.zero] * (depth * registers))):
            given.sums.add(corner + k * lanes, total)

    def for_tile(first: Index) -> None:
        def for_line(line: Index) -> None:
            loop((line, given.size, depth), lambda column: for_block(first, line, column))

        loop((given.first_line, given.size, given.line_step), for_line)

    loop((0, given.num_rows, _TILE), for_tile)
    return emitter.compile_for_tasks()
