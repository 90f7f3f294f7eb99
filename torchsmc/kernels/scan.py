"""A recursion along the rows of some series, with particles in lanes, in float64."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple, Protocol, cast

import numpy as np

from torchsmc.kernels.emitter import (
    Array,
    Emitter,
    Index,
    address_of,
    aligned,
    cuts,
    has_wide_registers,
)
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.predictors import in_groups, register_width
from torchsmc.kernels.values import Value, Values

# A product beyond this, or its inverse, has its log taken. The next factor has room up to 1e240.
_LARGE = 1e60
# Steps of code, about 0.1 ms of them, beside which handing a task over costs little.
_TASK_WORK = 2**19
# Series are cut into tasks until there are so many, whatever the threads, so that sums repeat.
_MIN_TASKS = 8
# Shorter code waits on its own last step, so it runs on several registers at once. Not sensitive.
_SHORT_CODE = 120
# Particles × rows that repay the compiling of a wider kernel, and particles that fill its threads.
_MANY_CELLS, _MANY_PARTICLES = 2**27, 128


class Code(Hashable, Protocol):
    """As in `row_sums`. It may also "load" and "store" the state's numbers, by their places."""

    def __call__(
        self, inputs: Values, like: Value, own: Mapping[str, Callable[..., object]], /
    ) -> Values: ...


class Plan(NamedTuple):
    """Equal plans share their kernels."""

    #: The places of the coefficients that all rows share.
    shared: tuple[int, ...]
    num_columns: int
    #: Of the state.
    size: int
    #: From the shared coefficients to the lifted terms.
    before: Code
    #: From the lifted terms and the first row's columns. It stores the state.
    start: Code
    #: It loads the state and stores the next. The row's value is its first result, plus the logs of
    #: the others times the `powers`. A product of many rows then takes one logarithm.
    step: Code
    powers: tuple[float, ...]
    num_steps: int


class Scanned(NamedTuple):
    #: `[particles]`.
    total: np.ndarray
    #: `[series, particles, size]`, `[rows, particles]` and `[rows, particles, size]`, if wanted.
    states: np.ndarray | None
    each: np.ndarray | None
    path: np.ndarray | None


def scan(
    plan: Plan,
    coefficients: np.ndarray,
    columns: np.ndarray,
    starts: np.ndarray,
    states: np.ndarray | None,
    wanted: tuple[bool, bool, bool],
) -> Scanned:
    """`columns` are contiguous `[rows, ...]`. `wanted` is as in `Scanned`."""
    count, num_series, num_rows = len(coefficients), len(starts) - 1, int(starts[-1])
    width = register_width("float64") * _registers(plan, count, num_rows)
    grouped = _aligned_copy(in_groups(coefficients, width))
    groups, size = grouped.shape[:2]
    tasks = 1 + groups * num_rows * plan.num_steps // _TASK_WORK
    group_cuts = cuts(groups, min(tasks, groups))
    series_cuts = cuts(num_series, min(min(tasks, _MIN_TASKS) // len(group_cuts), num_series))
    keeps_states, keeps_rows, keeps_path = wanted
    ends = aligned(num_series * (keeps_states or states is not None), groups, plan.size, width)
    if states is not None:
        by_particle = in_groups(states.swapaxes(0, 1).reshape(count, -1), width)
        ends[:] = by_particle.reshape(groups, num_series, plan.size, width).swapaxes(0, 1)
    totals = aligned(len(series_cuts), groups, width)
    each = aligned(num_rows * keeps_rows, groups, width)
    path = aligned(num_rows * keeps_path, groups, plan.size, width)
    arrays = map(address_of, (grouped, columns, starts, ends, each, path))
    fixed, at_totals = (*arrays, size, groups, states is None, *wanted), address_of(totals)
    _compile(plan, width)([
        (*fixed, at_totals + part * totals.strides[0], *own_series, *own_groups)
        for (part, own_series), own_groups in product(enumerate(series_cuts), group_cuts)
    ])  # fmt: skip

    def ungrouped(values: np.ndarray) -> np.ndarray:
        return values.swapaxes(2, 3).reshape(len(values), groups * width, -1)[:, :count]

    with np.errstate(all="ignore"):
        total = totals.sum(0).ravel()[:count]
    return Scanned(
        total,
        ungrouped(ends) if keeps_states else None,
        each.reshape(num_rows, -1)[:, :count] if keeps_rows else None,
        ungrouped(path) if keeps_path else None,
    )


def _registers(plan: Plan, count: int, num_rows: int) -> int:
    if plan.num_steps >= _SHORT_CODE:
        return 1
    is_large = count >= _MANY_PARTICLES and count * num_rows >= _MANY_CELLS
    return 4 if is_large and has_wide_registers() else 2


def _aligned_copy(values: np.ndarray) -> np.ndarray:
    copy = aligned(*values.shape)
    copy[:] = values
    return copy


@lru_cache(maxsize=128)
def _compile(plan: Plan, width: int) -> Callable[[Sequence[Sequence[int]]], None]:
    arguments: dict[str, str | None] = {"coefficients": "float64", "columns": "float64"}
    arguments |= {"starts": "int64", **dict.fromkeys(["states", "each", "path"], "float64")}
    arguments |= dict.fromkeys(["size", "groups", "begins"])
    arguments |= dict.fromkeys(["keeps_states", "keeps_rows", "keeps_path"]) | {"totals": "float64"}
    arguments |= dict.fromkeys(["first_series", "last_series", "first_group", "last_group"])
    emitter = Emitter(arguments, "float64", width)
    scratch = emitter.local(2 * (plan.size + len(plan.powers)))
    span = emitter.given.first_group, emitter.given.last_group, 1
    emitter.loop(span, lambda number: _Group(emitter, plan, width, scratch, number).emit())
    return emitter.compile_for_tasks()


class _Group:
    """Emits the code for one group of particles.

    `scratch` holds the states before even rows and odd ones, and for each power a product and the
    logs of earlier products. A state in registers would spill, and be far slower.
    """

    def __init__(
        self, emitter: Emitter, plan: Plan, width: int, scratch: Array, number: Index
    ) -> None:
        self.emitter, self.given, self.plan = emitter, emitter.given, plan
        self.width, self.scratch, self.number = width, scratch, number
        self.products = [2 * (plan.size + k) * width for k in range(len(plan.powers))]
        places = ((number * self.given.size + place) * width for place in plan.shared)
        self.lifted = self.run(plan.before, list(map(self.given.coefficients.load, places)))

    def emit(self) -> None:
        zero, span = self.emitter.zero, (self.given.first_series, self.given.last_series, 1)
        for place in self.products:
            self.scratch.store(place, zero + 1)
            self.scratch.store(place + self.width, zero)
        (total,) = self.emitter.loop(span, self.for_series, [zero])
        for place, power in zip(self.products, self.plan.powers, strict=True):
            total = total + self.take_log(place) * power
        self.given.totals.store(self.number * self.width, total)

    def for_series(self, series: Index, total: Lanes) -> list[Lanes]:
        given, loop = self.given, self.emitter.loop
        first, stop = given.starts.index(series), given.starts.index(series + 1)
        kept, state = self.part_of(given.states, series), self.state(first)

        def begin(_: Index) -> None:
            self.run(self.plan.start, self.inputs(first), after=state)

        loop((0, given.begins, 1), begin)
        loop((given.begins, 1, 1), lambda _: self.copy(kept, state))
        totals = loop((first, stop, 1), self.for_row, [total])
        loop((0, given.keeps_states, 1), lambda _: self.copy(self.state(stop), kept))
        return totals

    def for_row(self, row: Index, total: Lanes) -> list[Lanes]:
        given, loop, state = self.given, self.emitter.loop, self.state(row)
        loop((0, given.keeps_path, 1), lambda _: self.copy(state, self.part_of(given.path, row)))
        value, *factors = self.run(self.plan.step, self.inputs(row), state, self.state(row + 1))

        def keep_row(_: Index) -> None:
            logs = (
                each.log() * power for each, power in zip(factors, self.plan.powers, strict=True)
            )
            given.each.store((row * given.groups + self.number) * self.width, sum(logs, value))

        loop((0, given.keeps_rows, 1), keep_row)
        for place, factor in zip(self.products, factors, strict=True):
            self.scratch.store(place, joint := self.scratch.load(place) * factor)
            is_extreme = (joint > _LARGE).select(0, joint) < 1 / _LARGE
            self.emitter.when(is_extreme, partial(self.take_log, place))
        return [total + value]

    def take_log(self, place: int) -> Lanes:
        logs = self.scratch.load(place + self.width) + self.scratch.load(place).log()
        self.scratch.store(place + self.width, logs)
        self.scratch.store(place, self.emitter.zero + 1)
        return logs

    def run(
        self,
        code: Code,
        inputs: list[Lanes],
        state: Array | None = None,
        after: Array | None = None,
    ) -> list[Lanes]:
        own: dict[str, Callable[..., object]] = {"exp": lambda _, lanes: lanes.brisk_exp()}
        if state is not None:
            own["load"] = lambda place: state.load(place * self.width)
        if after is not None:
            own["store"] = lambda place, lanes: after.store(place * self.width, lanes)
        return cast(list[Lanes], code(cast(Values, inputs), cast(Value, self.emitter.zero), own))

    def inputs(self, row: Index) -> list[Lanes]:
        count = self.plan.num_columns
        return [*self.lifted, *(self.given.columns.splat(row * count + k) for k in range(count))]

    def state(self, row: Index) -> Array:
        return self.scratch.part(row % 2 * (self.plan.size * self.width))

    def part_of(self, states: Array, outer: Index) -> Array:
        """This group's state, for a series or a row."""
        return states.part(
            (outer * self.given.groups + self.number) * (self.plan.size * self.width)
        )

    def copy(self, source: Array, target: Array) -> None:
        span = 0, self.plan.size * self.width, self.width
        self.emitter.loop(span, lambda place: target.store(place, source.load(place)))
