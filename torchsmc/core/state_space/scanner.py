"""Scans of a state-space model, by one inner filter for each particle and series."""

from collections.abc import Iterator
from itertools import pairwise
from typing import cast

import torch
from torch import Generator, Tensor

from torchsmc.core.arguments import whole_number
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.series import Scanned, Scanner, States
from torchsmc.core.state_space import paths
from torchsmc.core.state_space.filters import (
    InnerFilters,
    Stretch,
    entries_at,
    one_of_each,
    random_keys,
)
from torchsmc.core.state_space.methods import Hidden, drawing_with, repeated
from torchsmc.data.batch import Batch, leaves, take
from torchsmc.data.series import Layout
from torchsmc.kernels.particles import PARTICLES_PER_VECTOR
from torchsmc.runtime import resampling, rng

# Where no fit has chosen a size. Filters of the states have at least a quarter of it, since their
# means are biased by about the inverse of their size. A judgement.
_USUAL_SIZE = 1024
# A mean of the states is then off by 0.03 sd at most.
_NUM_PATHS = 1000


def inner_size(model: Model, wanted: float) -> int:
    """The nearest that the model and the lanes allow."""
    limits = cast(Hidden, model)
    least = whole_number("min_inner_particles", limits.min_inner_particles, 1)
    most = whole_number("max_inner_particles", limits.max_inner_particles, 1, 2**24)
    size = min(max(int(wanted), least), most)
    return -(-size // PARTICLES_PER_VECTOR) * PARTICLES_PER_VECTOR


class FilterScanner(Scanner):
    """Its states are a dict of the "filters", and the "log_likelihood" that each has found."""

    def __init__(
        self, model: Model, size: float | None = None, generator: Generator | None = None
    ) -> None:
        self._model, self.size = model, int(size or inner_size(model, _USUAL_SIZE))
        self._generator = generator or rng.make_generator(0, model.device)
        self._inner: InnerFilters | None = None

    @property
    def num_undefined(self) -> int:
        return self._inner.num_undefined if self._inner else 0

    def resized(self, size: int) -> "FilterScanner":
        other = FilterScanner(self._model, size, self._generator)
        other._inner, other.method, other.is_slow = self._inner, self.method, self.is_slow
        return other

    def scan(
        self,
        theta: Theta,
        layout: Layout,
        states: Batch | None,
        *,
        keeps_states: bool = False,
        keeps_rows: bool = False,
    ) -> Scanned:
        inner, like = self._ready(theta, layout), leaves(theta)[0]
        shape = len(layout.keys), len(like)
        each = like.new_empty(layout.num_rows, len(like)) if keeps_rows else None
        found = like.new_empty(shape)
        if states is None:
            kept = inner.blank(shape, self.size, like) if keeps_states else None
        else:
            kept = states["filters"].clone(memory_format=torch.contiguous_format)
        for series, (span, stretch) in enumerate(self._stretches(layout, states is None)):
            filters = inner.blank(shape[1:], self.size, like) if kept is None else kept[series]
            found[series] = inner.advance(
                theta, stretch, filters, None if each is None else each[span]
            )
        so_far = found if states is None else found + states["log_likelihood"]
        after = {"filters": kept, "log_likelihood": so_far} if keeps_states else None
        return Scanned(found.sum(0), after, each)

    def forecast(self, theta: Theta, layout: Layout, states: Batch | None) -> Batch:
        methods, count = self._ready(theta, layout).methods, count_particles(theta)
        generator, outcomes = rng.from_global(self._model.device), []
        for series, (start, stop) in enumerate(pairwise(layout.starts.tolist())):
            state: list[Tensor] = []
            if states is not None:
                filters = states["filters"][series]
                state = methods.from_entries(entries_at(filters, one_of_each(filters, generator)))
            with drawing_with(generator):
                for at in range(start, stop):
                    row = repeated(take(layout.rows, slice(at, at + 1)), count)
                    state = methods.moved(theta, state, row)
                    outcomes.append(methods.outcome(theta, state, row))
        return torch.stack(outcomes)

    def moments(self, theta: Theta, weights: Tensor, layout: Layout, smooths: bool) -> States:
        inner, generator = self._ready(theta, layout), self._generator
        # A filter gives its whole cloud at each row, but only one path.
        count = _NUM_PATHS if smooths else _NUM_PATHS // 4
        theta, found = take(theta, resampling.systematic(weights, count, generator)), []
        for _, stretch in self._stretches(layout, begins=True):
            filters = inner.blank((count,), max(self.size, _USUAL_SIZE // 4), weights)
            if smooths:
                found.append(paths.smoothed(inner, theta, stretch, filters, generator))
            else:
                found.append(paths.filtered(inner, theta, stretch, filters))
        parts = (inner.methods.from_entries(x, is_typed=False) for x in torch.cat(found).unbind(1))
        return States(*map(inner.methods.structured, parts))

    def _stretches(self, layout: Layout, begins: bool) -> Iterator[tuple[slice, Stretch]]:
        keys = random_keys(layout.num_rows, self._generator)
        for start, stop in pairwise(layout.starts.tolist()):
            span = slice(start, stop)
            yield span, Stretch(take(layout.rows, span), keys[span], begins)

    def _ready(self, theta: Theta, layout: Layout) -> InnerFilters:
        inner = self._inner
        if inner is None or not (inner.traces is None or inner.traces.suits(layout.rows)):
            inner = self._inner = InnerFilters(self._model, theta, layout.rows)
        inner.methods.check(layout.rows)
        why_not = inner.traces.why_not if inner.traces else ""
        self.method, self.is_slow = "ran the inner filters in torch", bool(why_not)
        if why_not:
            self.method += f", since {why_not}"
        elif inner.traces:
            self.method = "traced the model into a compiled inner filter"
        return inner
