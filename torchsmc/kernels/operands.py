"""What a formula of `lockstep` takes and gives for each item. Chains are the last axis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsmc.kernels.values import Nested, Repeat, Value, Values, choose

#: From an argument for each input, to numbers for each output. Equal formulas share one loop.
Formula = Callable[..., Sequence[Values]]
#: From a row's values and columns, and then numbers of its item.
RowFormula = Callable[..., Values]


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


class Runs(NamedTuple):
    """Each item's own run of rows, which the formula gets as `ItemRows`. At most one an `apply`."""

    #: `[rows, numbers, chains]`.
    values: Tensor
    #: `[rows, numbers]`, of the same type.
    columns: Tensor
    #: `[items + 1]` in int32, from zero. No run is empty.
    starts: Tensor
    #: How many of the last values are the same throughout a run.
    num_shared: int = 0


class Ladder(NamedTuple):
    """Tables of numbers for any item to look up, which the formula gets as `Rungs`."""

    #: `[lines, numbers]`.
    values: Tensor
    #: In int32 and on the CPU, the line at which each table starts, and the last ends.
    starts: Tensor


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


class ByRow(NamedTuple):
    """The sums of `ItemRows.add`, `[rows, size, chains]`. The formula returns nothing for it."""

    size: int
    num_rows: int
    dtype: torch.dtype
    is_disjoint: bool = True


Input = Own | Common | Picked | Runs | Ladder
Output = Each | Total | ByLevel | ByRow


def shape_of(output: Output, num_items: int, num_chains: int) -> tuple[int, ...]:
    if isinstance(output, Total):
        return output.size, num_chains
    if isinstance(output, ByLevel):
        return output.num_levels, output.size, num_chains
    return num_items if isinstance(output, Each) else output.num_rows, output.size, num_chains


class ItemRows(Protocol):
    """The loops of a formula whose item is a run of rows."""

    #: In the precision of the rows, whose relative rounding error is `epsilon`.
    zero: Value
    epsilon: float
    repeat: Repeat
    #: For a `body` that leaves alone what has settled, and so may have some turns too many.
    repeat_freely: Repeat

    def total(self, formula: RowFormula, count: int, *own: Value) -> Values:
        """The sums over the rows of `count` parts."""

    def best_step(self, find: Callable[[Value], Nested], length: Value) -> Nested:
        """`find(length)`, which has a height first. Torch takes the best of several lengths."""

    def add(self, formula: RowFormula, *own: Value) -> None:
        """Add each row's parts to its place in the `ByRow` output."""


class Rungs(Protocol):
    """A `Ladder`, by the indices of `ItemRows.repeat`.

    In a kernel an index is one line, and the bodies here are all there is to do. In torch it is a
    block of lines along a first axis, which all that follows from them has too.
    """

    def tables(self, count: int) -> tuple[int, int]:
        """Those of the first `count` that are worth a turn, if the last is the best."""
        return 0, count

    def span(self, number: int) -> tuple[int, int]:
        """Of a table's lines."""

    def line(self, index: int) -> Values: ...

    def most(self, value: Value) -> Value:
        """Over the block, as are the rest."""
        return value

    def log_total(self, logs: Value) -> Value:
        return logs

    def running_total(self, value: Value) -> Value:
        return value

    def last(self, is_so: Value, new: Values, old: Values) -> Values:
        """`new` at the last line where it is so, and `old` if there is none."""
        return choose(is_so, new, old)
