"""A recursion along the rows of some series, with particles in lanes, in float64."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from torchsmc.kernels.emitter import Emitter, Index, address_of, aligned, cuts
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.predictors import in_groups, register_width
from torchsmc.kernels.row_sums import Code, run_on_lanes

# Steps of code, about 0.1 ms of them, beside which handing a task over costs little.
_TASK_WORK = 2**19
# Series are cut into tasks until there are so many, whatever the threads, so that sums repeat.
_MIN_TASKS = 8
# Shorter code waits on its own last step, so it runs on two registers at once. Not sensitive.
_SHORT_CODE = 120


class Plan(NamedTuple):
    """Equal plans share their kernels."""

    #: The places of the coefficients that all rows share.
    shared: tuple[int, ...]
    num_columns: int
    #: Of the state.
    size: int
    #: From the shared coefficients to the lifted terms.
    before: Code
    #: From the lifted terms and the first row's columns, to the state.
    start: Code
    #: From those and the state, to the row's value and the next state.
    step: Code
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
    width = register_width("float64") * (2 if plan.num_steps < _SHORT_CODE else 1)
    grouped = _aligned_copy(in_groups(coefficients, width))
    groups, size = grouped.shape[:2]
    tasks = 1 + groups * num_rows * plan.num_steps // _TASK_WORK
    group_cuts = cuts(groups, min(tasks, groups))
    series_cuts = cuts(num_series, min(min(tasks, _MIN_TASKS) // len(group_cuts), num_series))
    keeps_states, keeps_rows, keeps_path = wanted
    # What is not wanted goes to one place, over and over.
    has_states = keeps_states or states is not None
    ends = aligned(num_series if has_states else len(series_cuts), groups, plan.size, width)
    if states is not None:
        by_particle = in_groups(states.swapaxes(0, 1).reshape(count, -1), width)
        ends[:] = by_particle.reshape(groups, num_series, plan.size, width).swapaxes(0, 1)
    totals = aligned(len(series_cuts), groups, width)
    each = aligned(num_rows * keeps_rows, groups, width)
    path = aligned(num_rows * keeps_path, groups, plan.size, width)
    arrays = map(address_of, (grouped, columns, starts, each, path))
    fixed = (
        *arrays,
        size,
        groups,
        states is None,
        has_states,
        keeps_rows,
        keeps_path,
    )
    at_totals, at_ends = address_of(totals), address_of(ends)
    _compile(plan, width)([
        (*fixed, at_totals + part * totals.strides[0],
         at_ends + (0 if has_states else part * ends.strides[0]), *own_series, *own_groups)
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


def _aligned_copy(values: np.ndarray) -> np.ndarray:
    copy = aligned(*values.shape)
    copy[:] = values
    return copy


@lru_cache(maxsize=128)
def _compile(plan: Plan, width: int) -> Callable[[Sequence[Sequence[int]]], None]:
    arguments: dict[str, str | None] = {"coefficients": "float64", "columns": "float64"}
    arguments |= {"starts": "int64", "each": "float64", "path": "float64"}
    arguments |= dict.fromkeys(["size", "groups", "begins", "has_states"])
    arguments |= dict.fromkeys(["keeps_rows", "keeps_path"])
    arguments |= {"totals": "float64", "states": "float64"}
    arguments |= dict.fromkeys(["first_series", "last_series", "first_group", "last_group"])
    emitter = Emitter(arguments, "float64", width)
    given = emitter.given
    span = given.first_group, given.last_group, 1
    emitter.loop(span, lambda number: _Group(emitter, plan, width, number).emit())
    return emitter.compile_for_tasks()


class _Group:
    """Emits the code for one group of particles."""

    def __init__(self, emitter: Emitter, plan: Plan, width: int, number: Index) -> None:
        self.emitter, self.given, self.plan = emitter, emitter.given, plan
        self.width, self.number = width, number
        shared = list(map(self.coefficient, plan.shared))
        self.lifted = run_on_lanes(plan.before, shared, emitter.zero)

    def emit(self) -> None:
        span = self.given.first_series, self.given.last_series, 1
        (total,) = self.emitter.loop(span, self.for_series, [self.emitter.zero])
        self.given.totals.store(self.number * self.width, total)

    def for_series(self, series: Index, total: Lanes) -> list[Lanes]:
        emitter, given = self.emitter, self.given
        first, stop = given.starts.index(series), given.starts.index(series + 1)
        places = self.places(series * given.has_states)

        def begin(_: Index) -> None:
            state = run_on_lanes(self.plan.start, self.inputs(first), emitter.zero)
            for place, lanes in zip(places, state, strict=True):
                given.states.store(place, lanes)

        emitter.loop((0, given.begins, 1), begin)
        before = [total, *map(given.states.load, places)]
        total, *state = emitter.loop((first, stop, 1), self.for_row, before)
        for place, lanes in zip(places, state, strict=True):
            given.states.store(place, lanes)
        return [total]

    def for_row(self, row: Index, total: Lanes, *state: Lanes) -> list[Lanes]:
        emitter, given = self.emitter, self.given

        def keep_state(_: Index) -> None:
            for place, lanes in zip(self.places(row), state, strict=True):
                given.path.store(place, lanes)

        emitter.loop((0, given.keeps_path, 1), keep_state)
        value, *after = run_on_lanes(self.plan.step, [*self.inputs(row), *state], emitter.zero)
        emitter.loop(
            (0, given.keeps_rows, 1),
            lambda _: given.each.store((row * given.groups + self.number) * self.width, value),
        )
        return [total + value, *after]

    def inputs(self, row: Index) -> list[Lanes]:
        given, count = self.given, self.plan.num_columns
        return [*self.lifted, *(given.columns.splat(row * count + k) for k in range(count))]

    def coefficient(self, place: int) -> Lanes:
        return self.given.coefficients.load((self.number * self.given.size + place) * self.width)

    def places(self, outer: Index) -> list[Index]:
        """Of the state's numbers, for a series or a row."""
        start = (outer * self.given.groups + self.number) * (self.plan.size * self.width)
        return [start + k * self.width for k in range(self.plan.size)]
