"""A procedure that is run on each group of rows, for many particles at once.

A procedure is torch code that `Lanes` can follow, whose loops go through a `Group`. Compiled, it
sees one group at a time, with particles in the lanes. On other devices it sees all groups at once.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from llvmlite import ir
from torch import Tensor

from torchsmc.kernels.compiler import compiled_for, thread_map
from torchsmc.kernels.emitter import Emitter, Index, cuts, has_wide_registers
from torchsmc.kernels.lanes import Lanes

Values = Sequence[Any]
#: Takes a row's inputs and columns, and then values of its group.
Term = Callable[..., Values]
# Rows × particles beside which handing a task to a thread costs little.
_TASK_WORK = 2**13


class Group(Protocol):
    zero: Any
    #: The relative rounding error of the arithmetic.
    epsilon: float
    #: The group's own inputs, such as random numbers.
    noise: Values

    def total(self, term: Term, count: int, *values: Any) -> Values:
        """The sums over the rows of a term's `count` parts."""

    def add_to_slopes(self, term: Term, *values: Any) -> None:
        """Add a term's parts to each row's slopes, of which there is one for each input."""

    def repeat(
        self, span: tuple[Any, Any], body: Term, state: Values, unsettled: Any = None
    ) -> tuple[Any, Values]:
        """`state = body(index, *state)`, at least once, and while `unsettled(*state)` is above
        zero for some particle. Also returns the last index.
        """

    def rule(self, number: Any) -> tuple[Any, Any]:
        """The span of a rule's lines in the table."""

    def line(self, index: Any) -> Values:
        """A line of the table."""


class Procedure(Hashable, Protocol):
    """Equal procedures share one compiled kernel."""

    @property
    def num_outputs(self) -> int: ...

    @property
    def num_shared(self) -> int:
        """How many of the last inputs are the same in all rows."""

    def __call__(self, group: Group) -> Values: ...


class Rules(NamedTuple):
    """A table of numbers on the CPU, and the line at which each rule starts, and the last ends."""

    table: Tensor
    starts: Tensor


class Arrays(NamedTuple):
    """The arithmetic is in the precision of the inputs."""

    #: `[any, rows, particles]`, with each group's rows together.
    inputs: Tensor
    #: `[any, rows]`.
    columns: Tensor
    #: `[groups]`, none of them zero.
    sizes: Tensor
    #: `[any, groups, particles]`.
    noise: Tensor


def num_lanes(dtype: torch.dtype) -> int:
    """Particles that a kernel takes at once: two registers. Other numbers of them are padded."""
    return (128 if has_wide_registers() else 64) // dtype.itemsize


def run(
    procedure: Procedure, arrays: Arrays, rules: Rules, with_slopes: bool
) -> tuple[Tensor, Tensor]:
    """The outputs, `[any, groups, particles]`, and any slopes, which are shaped as the inputs."""
    dtype = arrays.inputs.dtype
    arrays = arrays._replace(columns=arrays.columns.to(dtype), noise=arrays.noise.to(dtype))
    if not compiled_for(arrays.inputs):
        twin = _AllGroups(arrays, rules, with_slopes)
        return torch.stack(torch.broadcast_tensors(*procedure(twin))), twin.slopes
    (_, num_rows, count), num_groups = arrays.inputs.shape, len(arrays.sizes)
    inputs, noise = _padded(arrays.inputs), _padded(arrays.noise)
    starts = torch.nn.functional.pad(arrays.sizes.long().cumsum(0), (1, 0))
    outputs = inputs.new_empty(procedure.num_outputs, num_groups, inputs.shape[2])
    slopes = torch.zeros_like(inputs if with_slopes else inputs[:0])
    given = {
        "inputs": inputs, "columns": arrays.columns.contiguous(), "noise": noise,
        "outputs": outputs, "slopes": slopes, "table": rules.table.to(dtype),
        "rules": rules.starts, "starts": starts,
    }  # fmt: skip
    pointers = {name: tensor.numpy() for name, tensor in given.items()}
    sizes = {"num_rows": num_rows, "num_groups": num_groups, "stride": inputs.shape[2]}
    counts = len(inputs), len(arrays.columns), len(noise), rules.table.shape[1]
    shape = _Shape(pointers["inputs"].dtype.name, num_lanes(dtype), *counts)
    function, blocks = _compile(procedure, shape), inputs.shape[2] // shape.width

    def task(span: tuple[int, int]) -> None:
        # A job is one block of particles in one group.
        function(**pointers, **sizes, first_job=span[0], last_job=span[1], blocks=blocks)

    threads = torch.get_num_threads()
    num_tasks = min(4 * threads if threads > 1 else 1, num_rows * count // _TASK_WORK)
    thread_map(task, cuts(num_groups * blocks, num_tasks))
    return outputs[..., :count], slopes[..., :count]


def _padded(values: Tensor) -> Tensor:
    if missing := -values.shape[2] % num_lanes(values.dtype):
        values = torch.cat([values, values[..., -1:].expand(-1, -1, missing)], 2)
    return values.contiguous()


class _AllGroups(Group):
    """The torch twin, whose values are `[groups, particles]`."""

    def __init__(self, arrays: Arrays, rules: Rules, with_slopes: bool) -> None:
        inputs, columns, sizes, noise = arrays
        self._row = list(inputs), list(columns[..., None])
        self._owners = torch.repeat_interleave(sizes, output_size=inputs.shape[1])
        self._table, self._starts = rules.table, rules.starts.tolist()
        self.zero, self.noise = inputs.new_zeros(len(sizes), inputs.shape[2]), list(noise)
        self.epsilon = torch.finfo(inputs.dtype).eps
        self.slopes = torch.zeros_like(inputs if with_slopes else inputs[:0])

    def total(self, term: Term, count: int, *values: Any) -> Values:
        return [self.zero.index_add(0, self._owners, part) for part in self._at(term, values)]

    def add_to_slopes(self, term: Term, *values: Any) -> None:
        self.slopes += torch.stack(list(self._at(term, values)))

    def repeat(
        self, span: tuple[Any, Any], body: Term, state: Values, unsettled: Any = None
    ) -> tuple[Any, Values]:
        for index in range(*span):
            state = body(index, *state)
            if unsettled and not (unsettled(*state) > 0).any():
                break
        return index, state

    def rule(self, number: Any) -> tuple[Any, Any]:
        return self._starts[number], self._starts[number + 1]

    def line(self, index: Any) -> Values:
        return self._table[index].tolist()

    def _at(self, term: Term, values: Values) -> Values:
        return term(*self._row, *(value.index_select(0, self._owners) for value in values))


@dataclass(frozen=True)
class _Shape:
    dtype: str
    width: int
    num_inputs: int
    num_columns: int
    num_noises: int
    line_length: int


@cache
def _compile(procedure: Procedure, shape: _Shape) -> Callable[..., None]:
    arguments: dict[str, str | None] = {"starts": "int64", "rules": "int64"}
    arguments |= dict.fromkeys(["inputs", "columns", "noise", "outputs", "slopes"], shape.dtype)
    arguments |= dict.fromkeys(["num_rows", "num_groups", "stride", "blocks"])
    arguments |= {"table": shape.dtype, "first_job": None, "last_job": None}
    emitter = Emitter(arguments, shape.dtype, shape.width)
    given = emitter.given

    def for_job(job: Index) -> None:
        number = Index(job.builder, job.builder.udiv(job.value, given.blocks.value))
        lane = (job - number * given.blocks) * shape.width
        group = _OneGroup(emitter, shape, procedure.num_shared, number, lane)
        for k, output in enumerate(procedure(group)):
            given.outputs.store(group.own_place(k), output)

    emitter.loop((given.first_job, given.last_job, 1), for_job)
    return emitter.compile()


class _OneGroup(Group):
    """Emits the code for one group, and the particles from `lane` on."""

    def __init__(
        self, emitter: Emitter, shape: _Shape, num_shared: int, number: Index, lane: Index
    ) -> None:
        self._loop, self._shape, self._number, self._lane = emitter.loop, shape, number, lane
        self._given = given = emitter.given
        self._rows = given.starts.index(number), given.starts.index(number + 1), 1
        self.zero, self.epsilon = emitter.zero, float(np.finfo(shape.dtype).eps)
        self.noise = [given.noise.load(self.own_place(k)) for k in range(shape.num_noises)]
        self._num_own = shape.num_inputs - num_shared
        shared = (self._place(k, self._rows[0]) for k in range(self._num_own, shape.num_inputs))
        self._shared = emitter.invariant([given.inputs.load(place) for place in shared])

    def own_place(self, k: int) -> Index:
        return (self._given.num_groups * k + self._number) * self._given.stride + self._lane

    def total(self, term: Term, count: int, *values: Any) -> Values:
        def for_row(row: Index, *sums: Lanes) -> list[Lanes]:
            return [
                old + new for old, new in zip(sums, term(*self._row(row), *values), strict=True)
            ]

        return self._loop(self._rows, for_row, [self.zero] * count)

    def add_to_slopes(self, term: Term, *values: Any) -> None:
        def for_row(row: Index) -> None:
            for k, part in enumerate(term(*self._row(row), *values)):
                self._given.slopes.add(self._place(k, row), part)

        self._loop(self._rows, for_row)

    def repeat(
        self, span: tuple[Any, Any], body: Term, state: Values, unsettled: Any = None
    ) -> tuple[Any, Values]:
        builder = self.zero.builder
        start, stop = ((self._lane * 0 + end).value for end in span)
        before, inside = builder.block, builder.append_basic_block()
        builder.branch(inside)
        builder.position_at_end(inside)
        nodes = [builder.phi(first.type) for first in (start, *(part.value for part in state))]
        index = Index(builder, nodes[0])
        updated = body(index, *(Lanes(builder, node) for node in nodes[1:]))
        following = (index + 1).value
        goes_on = builder.icmp_signed("<", following, stop)
        if unsettled:
            above = builder.fcmp_ordered(">", unsettled(*updated).value, self.zero.value)
            flags = builder.bitcast(above, ir.IntType(self._shape.width))
            goes_on = builder.and_(goes_on, builder.icmp_unsigned("!=", flags, flags.type(0)))
        firsts, laters = (
            [start, *(p.value for p in state)],
            [following, *(p.value for p in updated)],
        )
        for node, first, later in zip(nodes, firsts, laters, strict=True):
            node.add_incoming(first, before)
            node.add_incoming(later, builder.block)
        after = builder.append_basic_block()
        builder.cbranch(goes_on, inside, after)
        builder.position_at_end(after)
        return index, updated

    def rule(self, number: Any) -> tuple[Any, Any]:
        return self._given.rules.index(number), self._given.rules.index(number + 1)

    def line(self, index: Any) -> Values:
        length = self._shape.line_length
        return [self._given.table.splat(index * length + k) for k in range(length)]

    def _place(self, k: int, row: Index) -> Index:
        return (self._given.num_rows * k + row) * self._given.stride + self._lane

    def _row(self, row: Index) -> tuple[Values, Values]:
        given = self._given
        inputs = [given.inputs.load(self._place(k, row)) for k in range(self._num_own)]
        places = (given.num_rows * k + row for k in range(self._shape.num_columns))
        return [*inputs, *self._shared], [given.columns.splat(place) for place in places]
