"""`lockstep.apply` in torch, with few and large calls."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor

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
    Picked,
    RowFormula,
    Rungs,
    Runs,
    shape_of,
)
from torchsmc.kernels.values import Nested, Repeat, Value, Values, map_values, repeat
from torchsmc.runtime import repeatable
from torchsmc.runtime.memory import tile_cells

# Items × chains in one call, and rows × chains × lines of a ladder. Not sensitive.
_TILE, _BLOCK = 2**21, 2**24
# A ladder's best table is taken at once if it fills no more blocks than this. A judgement.
_CHEAP_BLOCKS = 2
# Turns of a loop between looks at whether it has settled, since each look waits for the device.
_TURNS_UNSEEN = 6
# Of two: the multiples of a step that are tried at once. Not sensitive.
_POWERS = range(3, -9, -1)


def apply(
    formula: Formula, inputs: Sequence[Input], outputs: Sequence[Output], num_chains: int
) -> list[Tensor]:
    """The caller keeps `Runs` small, as only a look at the device could cut them into tiles."""
    like, runs = inputs[0].values, [each.values for each in inputs if isinstance(each, Runs)]
    step = max(1, len(like) if runs else tile_cells(like.device, _TILE) // num_chains)
    shapes = [shape_of(each, len(like), num_chains) for each in outputs]
    results = [
        (like.new_empty if isinstance(each, Each) else like.new_zeros)(shape, dtype=each.dtype)
        for each, shape in zip(outputs, shapes, strict=True)
    ]
    by_row = [one for each, one in zip(outputs, results, strict=True) if isinstance(each, ByRow)]
    cells = len(runs[0] if runs else like) * num_chains
    for start in range(0, len(like), step):
        tile = slice(start, start + step)
        found = formula(*(_argument(each, tile, by_row, cells) for each in inputs))
        for output, result, numbers in zip(outputs, results, found, strict=True):
            if not numbers:
                continue
            wide = [number.expand(len(like[tile]), num_chains) for number in numbers]
            values = torch.stack(wide, 1) if len(wide) > 1 else wide[0][:, None]
            if isinstance(output, Each):
                result[tile] = values
            elif isinstance(output, ByLevel):
                result.index_add_(0, output.levels[tile], values.to(result.dtype))
            else:
                result += values.sum(0, dtype=result.dtype)
    return results


def _argument(
    given: Input, tile: slice, by_row: Sequence[Tensor], cells: int
) -> Values | ItemRows | Rungs:
    if isinstance(given, Runs):
        return _AllRuns(given, by_row)
    if isinstance(given, Ladder):
        return _Blocks(given, max(1, _BLOCK // max(1, cells)))
    if isinstance(given, Common):
        return list(given.values)
    if isinstance(given, Picked):
        return list(given.values.index_select(0, given.levels[tile]).unbind(1))
    values = given.values[tile]
    return list((values if values.ndim == 3 else values[..., None]).unbind(1))


class _AllRuns(ItemRows):
    """Its values are `[items, chains]`, or `[lines, items, chains]`."""

    def __init__(self, runs: Runs, by_row: Sequence[Tensor]) -> None:
        values, self._sums = runs.values, by_row
        self._row = values.unbind(1), runs.columns[:, :, None].unbind(1)
        self._owners = torch.repeat_interleave(runs.starts.diff(), output_size=len(values))
        self.zero = values.new_zeros(len(runs.starts) - 1, values.shape[2])
        self.epsilon = torch.finfo(values.dtype).eps
        self.repeat: Repeat = repeat
        self.repeat_freely: Repeat = _repeat_freely

    def total(self, formula: RowFormula, count: int, *own: Value) -> Values:
        return [
            self.zero.expand(*part.shape[:-2], -1, -1).index_add(-2, self._owners, part)
            for part in self._at(formula, own)
        ]

    def best_step(self, find: Callable[[Value], Nested], length: Value) -> Nested:
        """One large call in place of many small ones, while they are small."""
        if len(self._owners) * length.shape[1] * len(_POWERS) > _BLOCK:
            return find(length)
        found = find(length * self._multiples)
        best = cast(Values, found)[0].nan_to_num(-torch.inf).argmax(0, keepdim=True)
        return map_values(lambda each: each.gather(0, best)[0], found)

    @cached_property
    def _multiples(self) -> Tensor:
        powers = torch.arange(_POWERS.start, _POWERS.stop, _POWERS.step, device=self.zero.device)
        return powers.to(self.zero.dtype).exp2()[:, None, None]

    def add(self, formula: RowFormula, *own: Value) -> None:
        for total, part in zip(self._sums[0].unbind(1), self._at(formula, own), strict=True):
            total += part.sum(0) if part.ndim == 3 else part

    def _at(self, formula: RowFormula, own: Values) -> Values:
        return formula(*self._row, *(value.index_select(-2, self._owners) for value in own))


def _repeat_freely(
    span: tuple[int, int],
    body: Callable[[int, Nested], Nested],
    state: Nested,
    unsettled: Callable[[Nested], Value] | None = None,
) -> tuple[int, Nested]:
    def turns(number: int, state: Nested) -> Nested:
        first = span[0] + number * _TURNS_UNSEEN
        return repeat((first, min(first + _TURNS_UNSEEN, span[1])), body, state)[1]

    count = -((span[0] - span[1]) // _TURNS_UNSEEN)
    last, state = repeat((0, count), turns, state, unsettled)
    return min(span[0] + (last + 1) * _TURNS_UNSEEN, span[1]) - 1, state


class _Blocks(Rungs):
    def __init__(self, ladder: Ladder, size: int) -> None:
        self._blocks: list[Tensor] = []
        self._starts = [0]
        for start, stop in pairwise(ladder.starts.tolist()):
            self._blocks += ladder.values[start:stop, :, None, None].split(size)
            self._starts.append(len(self._blocks))

    def tables(self, count: int) -> tuple[int, int]:
        """Small tables cost a launch and a wait each, just as large ones do."""
        blocks = [stop - start for start, stop in pairwise(self._starts[: count + 1])]
        if blocks[-1] <= _CHEAP_BLOCKS:
            return count - 1, count
        return max(0, blocks.count(1) - 2), count

    def span(self, number: int) -> tuple[int, int]:
        return self._starts[number], self._starts[number + 1]

    def line(self, index: int) -> Values:
        return self._blocks[index].unbind(1)

    def most(self, value: Value) -> Value:
        return value.amax(0)

    def log_total(self, logs: Value) -> Value:
        return logs.logsumexp(0)

    def running_total(self, value: Value) -> Value:
        return repeatable.cumsum(value, 0)

    def last(self, is_so: Value, new: Values, old: Values) -> Values:
        is_any, from_end = is_so.flip(0).byte().max(0, keepdim=True)
        place = len(is_so) - 1 - from_end
        picked = (each.expand_as(is_so).gather(0, place)[0] for each in new)
        return [a.where(is_any[0].bool(), b) for a, b in zip(picked, old, strict=True)]
