"""Many bootstrap particle filters, each with its particles in lanes and its own parameters."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import lru_cache
from operator import add
from typing import Protocol, cast

import numpy as np

from torchsmc.kernels.emitter import Array, Emitter, Index, address_of, aligned, cuts
from torchsmc.kernels.lane_random import NUM_EXCHANGED, NUM_WORDS, LaneRandom
from torchsmc.kernels.lanes import Lanes
from torchsmc.kernels.predictors import register_width
from torchsmc.kernels.values import Value, Values

#: A filter's particles are a multiple of this, so that they fill any processor's lanes.
PARTICLES_PER_VECTOR = 32
#: A filter resamples below this ESS, as a share of its particles.
RESAMPLE_BELOW = 0.5
#: A log density beyond this size is impossible.
FAR = 1e20
# Enough to share out among the threads, and each of about 0.1 ms or more.
_MAX_TASKS, _TASK_STEPS = 64, 2**15


class Step(Hashable, Protocol):
    """From a filter's numbers, a row's and a particle's state, to the next state and a log weight.

    `draws` has its draws, each of which takes its own number and then its arguments.
    """

    def __call__(
        self, inputs: Values, like: Value, draws: Mapping[str, Callable[..., object]], /
    ) -> Values: ...


def run_filters(
    step: Step,
    takes_state: bool,
    numbers: np.ndarray,
    columns: np.ndarray,
    keys: np.ndarray,
    filters: np.ndarray,
    ancestors: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """Take `filters` through the rows, in place.

    Returns the log mean weights, `[filters, rows]`, and how often a log weight was NaN.

    Args:
        step: What each particle does at each row.
        takes_state: False if the step makes the first state.
        numbers: `[filters, ...]`.
        columns: `[rows, ...]`.
        keys: `[rows, NUM_WORDS]`, int32. They decide each row's draws.
        filters: `[filters, entries + 1, particles]`, float64: states, and normalised log weights.
        ancestors: `[filters, particles]`, float32. It gets each particle's place before the last
            resampling, if there is one.
    """
    (count, height, size), num_rows = filters.shape, len(columns)
    assert (
        size % PARTICLES_PER_VECTOR == 0
        and filters[0].flags.c_contiguous
        and filters.dtype == float
    )
    numbers, columns = (np.ascontiguousarray(each, float) for each in (numbers, columns))
    keys, increments = np.ascontiguousarray(keys), np.empty((count, num_rows))
    spans = cuts(count, min(count, count * size * num_rows // _TASK_STEPS, _MAX_TASKS))
    vector, tasks = PARTICLES_PER_VECTOR, len(spans)
    own = (
        aligned(tasks, NUM_EXCHANGED * vector),
        aligned(tasks, height * size),
        undefined := aligned(tasks, vector),
        aligned(tasks, NUM_WORDS * vector, dtype=np.int32),
        aligned(tasks, 2 * size + vector, dtype=np.float32),
    )
    shared = list(map(address_of, (numbers, columns, filters, increments, keys)))
    places = [address_of(each) for each in own]
    sizes = size, num_rows, filters.strides[0] // filters.itemsize
    _compile(step, takes_state, numbers.shape[1], columns.shape[1], height - 1)([
        (
            *shared,
            *(rooms := [at + task * each.strides[0] for at, each in zip(places, own, strict=True)]),
            *((rooms[-1], 0) if ancestors is None else (address_of(ancestors), size)),
            *sizes,
            *span,
        )
        for task, span in enumerate(spans)
    ])  # fmt: skip
    return increments, int(undefined.sum())


@lru_cache(maxsize=64)
def _compile(
    step: Step, takes_state: bool, num_numbers: int, num_columns: int, num_entries: int
) -> Callable[[Sequence[Sequence[int]]], None]:
    arrays = dict.fromkeys(("numbers", "columns", "filters", "increments"), "float64")
    arrays |= {"keys": "int32", **dict.fromkeys(("exchange", "spare", "undefined"), "float64")}
    arrays |= {"words": "int32", **dict.fromkeys(("weights", "ancestors"), "float32")}
    integers = dict.fromkeys(("ancestor_stride", "size", "num_rows", "stride", "start", "stop"))
    width = 4 * register_width("float64")  # several registers hide each other's latency
    emitter = Emitter({**arrays, **integers}, "float64", width)
    given, loop = emitter.given, _Loop(emitter, width, num_entries)

    def for_filter(place: Index) -> None:
        def for_row(row: Index) -> None:
            numbers = [given.numbers.splat(place * num_numbers + k) for k in range(num_numbers)]
            numbers += [given.columns.splat(row * num_columns + k) for k in range(num_columns)]
            loop.random.seed(given.keys.part(row * NUM_WORDS), place)
            own = given.filters.part(place * given.stride)
            ancestors = given.ancestors.part(place * given.ancestor_stride)
            top = loop.propagate(own, step, takes_state, numbers)
            increment = loop.reweigh(own, top, ancestors)
            given.increments.part(place * given.num_rows + row, 1).store(0, increment)

        emitter.loop((0, given.num_rows, 1), for_row)

    emitter.loop((given.start, given.stop, 1), for_filter)
    return emitter.compile_for_tasks()


class _Loop:
    """The parts of one filter's turn at one row."""

    def __init__(self, emitter: Emitter, width: int, num_entries: int) -> None:
        self._emitter, self._given, self._width = emitter, emitter.given, width
        self._entries, self._size = range(num_entries), emitter.given.size
        self._vectors = 0, self._size, width
        self._last = self._size * num_entries
        self.random = LaneRandom(emitter, emitter.given.words, emitter.given.exchange)

    def propagate(
        self, own: Array, step: Step, takes_state: bool, numbers: Sequence[Lanes]
    ) -> Lanes:
        """Move and weigh the particles. Returns the largest log weight, in one lane."""
        emitter, size, random = self._emitter, self._size, self.random
        *numbers, like = emitter.invariant([*numbers, emitter.zero])
        draws: dict[str, Callable[..., object]] = {
            "normal": lambda _: random.normal(),
            "uniform": lambda _: random.uniform(),
            "poisson": lambda _, rate: random.poisson(rate),
            "binomial": lambda _, count, chance: random.binomial(count, chance),
            "gamma": lambda _, shape: random.gamma(shape),
        }

        def for_vector(at: Index, top: Lanes) -> list[Lanes]:
            inputs = [*numbers, *(own.load(size * k + at) for k in self._entries if takes_state)]
            *state, gain = cast(list[Lanes], step(cast(Values, inputs), cast(Value, like), draws))
            self._given.undefined.add(0, gain.equals(gain).select(0, 1))
            log_weight = own.load(self._last + at) + (gain.abs() < FAR).select(gain, -math.inf)
            for k, lanes in enumerate([*state, log_weight]):
                own.store(size * k + at, lanes)
            return [top.maximum(log_weight)]

        (top,) = emitter.loop(self._vectors, for_vector, [emitter.zero - 10 * FAR])
        return top.across(Lanes.maximum)

    def reweigh(self, own: Array, top: Lanes, ancestors: Array) -> Lanes:
        """Normalise the weights, and resample if they are uneven. Returns their log sum."""
        emitter, width, weights = self._emitter, self._width, self._given.weights
        log_weights, tops = own.part(self._last), top.spread(width)

        def add_up(at: Index, total: Lanes, squares: Lanes) -> list[Lanes]:
            # The floor keeps a square from being subnormal, which is slow.
            weight = (log_weights.load(at) - tops).single().clamp_min(-40).exp()
            weights.store(at, weight)
            return [total + weight, squares + weight.square()]

        sums = emitter.loop(self._vectors, add_up, [emitter.zero_of("float32")] * 2)
        total, squares = (each.across(add) for each in sums)
        log_total = top + total.double().log()
        shift = log_total.spread(width)
        emitter.loop(self._vectors, lambda at: log_weights.store(at, log_weights.load(at) - shift))
        count = self._size.as_lane(total)
        is_uneven = total.square() < count * squares * RESAMPLE_BELOW
        emitter.when(is_uneven, lambda: self._resample(own, count / total, count, ancestors))
        return log_total

    def _resample(self, own: Array, scale: Lanes, count: Lanes, ancestors: Array) -> None:
        """Systematically, and with no branch: each particle marks the place of its first copy."""
        emitter, size, zero = self._emitter, self._size, self._emitter.zero_of("float32")
        weights, marks = self._given.weights.part(0, 1), self._given.weights.part(size, 1)
        emitter.loop(self._vectors, lambda at: self._given.weights.store(size + at, zero))
        # Rounding must not leave the last place to a particle that has no weight.
        scale, zero = scale.double() * (1 + 1e-6), zero.spread(1)

        def mark(at: Index, reached: Lanes, following: Lanes) -> list[Lanes]:
            reached = reached + weights.load(at).double() * scale
            marks.store(Index.of(reached).at_most(size), following)
            return [reached, following + 1]

        emitter.loop((0, size - 1, 1), mark, [self.random.uniform().spread(1).double(), zero + 1])
        singly, spare = own.part(0, 1), self._given.spare

        def copy(at: Index, parent: Lanes) -> list[Lanes]:
            parent = parent.maximum(marks.load(at))
            ancestors.part(at, 1).store(0, parent)
            for k in self._entries:
                spare.part(size * k + at, 1).store(0, singly.load(size * k + Index.of(parent)))
            return [parent]

        emitter.loop((0, size, 1), copy, [zero])
        emitter.loop((0, self._last, self._width), lambda at: own.store(at, spare.load(at)))
        even = (-count.double().log()).spread(self._width)
        emitter.loop(self._vectors, lambda at: own.store(self._last + at, even))
