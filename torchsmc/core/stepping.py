"""A sequence model's methods as they are written: checked, carried over gaps, and run in torch."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsmc.core.hints import hinted, wrong_result
from torchsmc.core.model import Theta, count_particles
from torchsmc.core.series import Scanned
from torchsmc.data.batch import Batch, count_rows, leaves, map_batch, shapes_of, take
from torchsmc.data.series import Layout, by_row, gaps_of, has_nan, outcome_of, with_outcome
from torchsmc.errors import ArgumentError, DataError
from torchsmc.runtime import heartbeat
from torchsmc.runtime.supports import guarded

# Series × particles × the state's numbers, in one call. It bounds memory, and is not sensitive.
_MOST_NUMBERS = 2**22


class Recursive(Protocol):
    def start(self, theta: Theta, row: Batch) -> Batch: ...

    def step(self, theta: Theta, state: Batch, row: Batch) -> tuple[Batch, Tensor]: ...

    def draw(self, theta: Theta, state: Batch, row: Batch) -> Batch: ...


class Wanted(NamedTuple):
    """What a scan keeps, beside the total."""

    states: bool = False
    rows: bool = False
    #: The state before each row.
    path: bool = False


#: A scan, and any path, with leaves `[rows, particles, ...]`.
Run = tuple[Scanned, Batch | None]
#: Compiled code that gives what `Stepper.run` does, or None where it does not apply.
Loop = Callable[[Theta, Layout, Batch | None, Wanted], Run | None]


class Belief(NamedTuple):
    """Of a hidden vector, or of indicators. All have one leading axis."""

    mean: Tensor
    covariance: Tensor | None = None


class Hindsight(Protocol):
    """For a model whose state is its belief about a hidden one. All share one leading axis."""

    def filtered(self, theta: Theta, state: Batch, row: Batch) -> Belief:
        """Given the row too."""

    def backward(self, theta: Theta, filtered: Belief) -> tuple[Belief, Tensor]:
        """An offset and a gain: given all rows, this state is offset + gain @ the next one."""

    def reported(self, theta: Theta, belief: Belief) -> tuple[Tensor, Tensor | None]:
        """The means and variances that users get."""


class Stepper:
    def __init__(self, model: Recursive) -> None:
        self._model, self._name = model, type(model).__name__
        self._wrong = partial(wrong_result, model)

    def start(self, theta: Theta, row: Batch) -> Batch:
        state = hinted(self._model.start, theta, row)
        like = leaves(theta)[0]

        def checked(leaf: object) -> Tensor:
            if isinstance(leaf, int | float):
                return like.new_full((len(like),), leaf)
            if not isinstance(leaf, Tensor) or leaf.shape[:1] != like.shape[:1]:
                wanted = f"tensors whose leading axis is that of its arguments, here {len(like)}"
                raise self._wrong("start", wanted, shapes_of(state))
            return leaf.double() if leaf.is_floating_point() else leaf

        return map_batch(checked, state)

    def step(self, theta: Theta, state: Batch, row: Batch, has_gaps: bool) -> tuple[Batch, Tensor]:
        after = None

        def log_prob() -> Tensor:
            nonlocal after
            after, values = self._checked(hinted(self._model.step, theta, state, row), state)
            return values

        values = guarded(log_prob)
        if not has_gaps:
            return after, values
        is_gap, is_void = gaps_of(row)
        stays = is_gap & has_nan(after)

        def chosen(old: Tensor, new: Tensor) -> Tensor:
            return old.where(stays.view(-1, *[1] * (old.ndim - 1)), new)

        values = values.masked_fill(is_void | (is_gap & values.isnan()), 0.0)
        return map_batch(chosen, state, after), values

    def draw(self, theta: Theta, state: Batch, row: Batch) -> Batch:
        outcome, blank = hinted(self._model.draw, theta, state, row), outcome_of(row)
        if shapes_of(outcome) != shapes_of(blank):
            raise self._wrong("draw", f"an outcome of shape {shapes_of(blank)}", shapes_of(outcome))
        return map_batch(lambda own: own.double() if own.is_floating_point() else own, outcome)

    def refuse_ties(self, theta: Theta, rows: Batch) -> None:
        """Code that takes the leading axis for time would be wrong without any error."""

        def results(places: slice) -> Tensor:
            some, row = map_batch(torch.clone, take((theta, rows), places))
            first = self.start(some, row)
            numbers = leaves([map_batch(torch.clone, first), self.step(some, first, row, True)])
            return torch.cat([by_row(leaf).double() for leaf in numbers], 1)

        if not torch.allclose(results(slice(None))[2:], results(slice(2, None)), 1e-4, 1e-6, True):
            raise ArgumentError(
                f"what {self._name}.start or step gives for one particle and row changes with the "
                "others, or from call to call",
                kind="rows-depend",
                parameter="step",
                remedy="Their leading axis is not time, so take no sums or lags along it, and keep "
                "the past in the state. A state that is random needs a StateSpaceModel",
            )

    def refuse_blank_start(self, theta: Theta, layout: Layout) -> None:
        """A state that begins as NaN would spoil every later row, far from its cause."""
        firsts = take(layout.rows, layout.starts[:-1])
        if not len(places := has_nan(firsts).nonzero()[:1, 0]):
            return
        row = each_repeated(take(firsts, places), count_particles(theta))
        filled = map_batch(lambda leaf: leaf.nan_to_num(1), row)
        if (has_nan(self.start(theta, row)) & ~has_nan(self.start(theta, filled))).any():
            raise DataError(
                f"{self._name}.start gives NaN, since a series begins with a gap, or with a row "
                "that is to be forecast",
                kind="bad-row",
                remedy="Begin each series with a whole row, or let start do without its outcome",
            )

    def width(self, theta: Theta, layout: Layout) -> int:
        """How many numbers a state has."""
        one = self.start(take(theta, slice(1)), take(layout.rows, slice(1)))
        return sum(leaf.numel() for leaf in leaves(one))

    def run(self, theta: Theta, layout: Layout, states: Batch | None, wanted: Wanted) -> Run:
        like = leaves(theta)[0]
        total, each, path = (
            like.new_zeros(len(like)),
            _Table(layout.num_rows),
            _Table(layout.num_rows),
        )
        ends = _Table(len(layout.keys))
        for walk in self._walks(theta, layout, states, ends if wanted.states else None):
            if wanted.path:
                path.put(walk.places, walk.state)
            walk.state, values = self.step(walk.theta, walk.state, walk.row, layout.has_gaps)
            total = total + values.reshape(-1, len(like)).sum(0)
            if wanted.rows:
                each.put(walk.places, values)
        return Scanned(total, ends.values, each.values), path.values

    def forecast(self, theta: Theta, layout: Layout, states: Batch | None) -> Batch:
        outcomes = _Table(layout.num_rows)
        for walk in self._walks(theta, layout, states, None):
            outcomes.put(walk.places, outcome := self.draw(walk.theta, walk.state, walk.row))
            row = with_outcome(walk.row, outcome)
            walk.state = self.step(walk.theta, walk.state, row, has_gaps=False)[0]
        return outcomes.values

    def _walks(
        self, theta: Theta, layout: Layout, states: Batch | None, ends: "_Table | None"
    ) -> Iterator["_Walk"]:
        """One for each time, and each group of series. The caller replaces its state."""
        walks = self._walks_of_one if len(layout.keys) == 1 else self._walks_of_many
        return walks(theta, layout, states, ends)

    def _walks_of_one(
        self, theta: Theta, layout: Layout, states: Batch | None, ends: "_Table | None"
    ) -> Iterator["_Walk"]:
        walk, count = _Walk(), count_particles(theta)
        # Copies, should a user's code write into them.
        walk.theta, walk.state = map_batch(torch.clone, theta), None
        if states is not None:
            walk.state = map_batch(lambda leaf: leaf[0].clone(), states)
        for time in range(layout.num_rows):
            heartbeat.beat()
            walk.places = slice(time, time + 1)
            walk.row = each_repeated(take(layout.rows, walk.places), count)
            if walk.state is None:
                walk.state = self.start(walk.theta, walk.row)
            yield walk
        if ends is not None:
            ends.values = map_batch(lambda leaf: leaf[None], walk.state)

    def _walks_of_many(
        self, theta: Theta, layout: Layout, states: Batch | None, ends: "_Table | None"
    ) -> Iterator["_Walk"]:
        count = count_particles(theta)
        size = max(1, _MOST_NUMBERS // (count * self.width(theta, layout)))
        for first in range(0, len(layout.keys), size):
            group = slice(first, first + size)
            own = Layout(layout.rows, layout.keys[group], layout.starts[first : first + size + 1])
            walk, before = _Walk(), own.keys[:0]
            for series, walk.places in own.waves():
                heartbeat.beat()
                series, active = series + first, len(series) * count
                walk.row = each_repeated(take(layout.rows, walk.places), count)
                if not len(before):
                    walk.theta = all_repeated(theta, len(series))
                    if states is None:
                        walk.state = self.start(walk.theta, walk.row)
                    else:
                        walk.state = flattened(take(states, series))
                elif len(series) < len(before):
                    if ends is not None:
                        ends.put(before[len(series) :], take(walk.state, slice(active, None)))
                    walk.theta, walk.state = take((walk.theta, walk.state), slice(active))
                before = series
                yield walk
            if ends is not None:
                ends.put(before, walk.state)

    def _checked(self, result: object, state: Batch) -> tuple[Batch, Tensor]:
        if not (isinstance(result, tuple | list) and len(result) == 2):
            raise self._wrong("step", "the next state and the row's log_prob", shapes_of(result))
        (after, values), count = result, count_rows(state)
        if not isinstance(values, Tensor) or values.shape != (count,):
            raise self._wrong("step", f"a log_prob of shape [{count}]", shapes_of(values))
        if shapes_of(after) != shapes_of(state):
            wanted = f"a state like the one that it was given, {shapes_of(state)}"
            raise self._wrong("step", wanted, shapes_of(after))

        def typed(old: Tensor, new: Tensor) -> Tensor:
            if new.is_floating_point() and not old.is_floating_point():
                raise self._wrong("start", "floats, as step does", old.dtype)
            return new.to(old.dtype)

        return map_batch(typed, state, after), values.double()


class _Walk:
    """Some series at one time. The leading axis has each series' particles side by side."""

    theta: Theta
    state: Batch
    row: Batch
    #: Of the rows.
    places: Tensor | slice


class _Table:
    """Leaves `[size, particles, ...]`, filled a few places at a time."""

    def __init__(self, size: int) -> None:
        self._size, self.values = size, None

    def put(self, places: Tensor | slice, flat: Batch) -> None:
        count = len(places) if isinstance(places, Tensor) else 1
        values = map_batch(lambda leaf: leaf.unflatten(0, (count, -1)), flat)
        if self.values is None:
            self.values = map_batch(lambda x: x.new_empty(self._size, *x.shape[1:]), values)
        map_batch(lambda old, new: old.__setitem__(places, new), self.values, values)


def each_repeated(batch: Batch, count: int) -> Batch:
    return map_batch(lambda leaf: leaf.repeat_interleave(count, 0), batch)


def all_repeated(batch: Batch, count: int) -> Batch:
    return map_batch(lambda leaf: leaf.repeat(count, *[1] * (leaf.ndim - 1)), batch)


def flattened(batch: Batch) -> Batch:
    return map_batch(lambda leaf: leaf.flatten(0, 1), batch)
