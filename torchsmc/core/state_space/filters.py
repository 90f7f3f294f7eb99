"""Bootstrap particle filters (Gordon, Salmond and Smith, 1993), one for each outer particle.

Filters are one float64 tensor, `[filters, entries + 1, size]`: each inner particle's state, and
then its normalised log weight. One that has found a row impossible has no weight left.
"""

import math
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Generator, Tensor

from torchsmc.core.model import Model, Theta, count_particles, tile_budget
from torchsmc.core.state_space.methods import Hidden, Methods, drawing_with, repeated
from torchsmc.core.state_space.traces import Traces, traces_of
from torchsmc.data.batch import Batch, leaves, map_batch, take
from torchsmc.data.series import by_row
from torchsmc.forms.form import OtherRows
from torchsmc.kernels.compiler import compiled_for
from torchsmc.kernels.lane_random import NUM_WORDS
from torchsmc.kernels.particles import FAR, RESAMPLE_BELOW, run_filters
from torchsmc.runtime import heartbeat, rng

# Inner particles × rows in one compiled call, which then takes about 0.1 s, and its most rows.
_STEPS_AT_ONCE, _ROWS_AT_ONCE = 2**25, 1024


class Stretch(NamedTuple):
    """Rows of one series. A row's draws depend on its key, and not on where a stretch is cut."""

    rows: Batch
    #: Random words, `[rows, NUM_WORDS]`.
    keys: np.ndarray
    #: Whether the first is the series' first.
    begins: bool

    def __len__(self) -> int:
        return len(self.keys)

    def part(self, start: int, stop: int) -> "Stretch":
        span = slice(start, stop)
        return Stretch(take(self.rows, span), self.keys[span], self.begins and not start)


def random_keys(count: int, generator: Generator) -> np.ndarray:
    random = np.random.default_rng(rng.draw_seed(generator))
    return random.integers(-(2**31), 2**31, (count, NUM_WORDS), dtype=np.int32)


class InnerFilters:
    """`theta` and `rows` are examples."""

    def __init__(self, model: Model, theta: Theta, rows: Batch) -> None:
        self.methods = Methods(cast(Hidden, model), theta, rows)
        self.traces: Traces | None = None
        if compiled_for(*leaves(theta)):
            self.traces = traces_of(model, self.methods, theta, rows)
        #: Inner particles' steps so far whose log weight was NaN, which counts as impossible.
        self.num_undefined = 0

    def blank(self, shape: tuple[int, ...], size: int, like: Tensor) -> Tensor:
        filters = like.new_zeros(*shape, self.methods.num_entries + 1, size)
        filters[..., -1, :] = -math.log(size)
        return filters

    def advance(
        self,
        theta: Theta,
        stretch: Stretch,
        filters: Tensor,
        each: Tensor | None = None,
        ancestors: Tensor | None = None,
    ) -> Tensor:
        """Take the filters through the rows, in place. Returns their log-likelihoods.

        `each`, `[rows, filters]`, gets each row's. `ancestors`, float32 `[filters, size]`, gets
        each particle's place before the last resampling, if there is one.
        """
        total, start = filters.new_zeros(len(filters)), 0
        most = min(max(_STEPS_AT_ONCE // (len(filters) * filters.shape[2]), 1), _ROWS_AT_ONCE)
        while start < len(stretch):
            part = stretch.part(start, 1 if stretch.begins and not start else start + most)
            heartbeat.beat()
            found = self._compiled(theta, part, filters, ancestors)
            found = self._in_torch(theta, part, filters, ancestors) if found is None else found
            found.masked_fill_(~(found > -FAR), -math.inf)
            total += found.sum(1)
            if each is not None:
                each[start : start + len(part)] = found.T
            start += len(part)
        return total

    def _compiled(
        self, theta: Theta, part: Stretch, filters: Tensor, ancestors: Tensor | None
    ) -> Tensor | None:
        if self.traces is None or self.traces.steps is None:
            return None
        step = self.traces.steps[not part.begins]
        with suppress(OtherRows):  # torch will say what is wrong with them
            numbers, columns = step.coefficients(theta).numpy(), step.columns(part.rows).numpy()
            places = None if ancestors is None else ancestors.numpy()
            increments, undefined = run_filters(
                step.program, not part.begins, numbers, columns, part.keys, filters.numpy(), places
            )
            self.num_undefined += undefined
            return torch.from_numpy(increments)
        return None

    def _in_torch(
        self, theta: Theta, part: Stretch, filters: Tensor, ancestors: Tensor | None
    ) -> Tensor:
        (count, height, size), device = filters.shape, filters.device
        increments, generator = filters.new_empty(count, len(part)), rng.make_generator(0, device)
        width = height + sum(leaf[0].numel() for leaf in leaves(theta))
        at_once, undefined = max(1, 2 * tile_budget(device) // (size * width)), 0
        for first in range(0, count, at_once):
            tile = slice(first, first + at_once)
            own = filters[tile]
            many = map_batch(lambda leaf: leaf.repeat_interleave(size, 0), take(theta, tile))
            for at in range(len(part)):
                heartbeat.beat()
                generator.manual_seed(hash((first, *part.keys[at].tolist())) % 2**63)
                row = repeated(take(part.rows, slice(at, at + 1)), count_particles(many))
                before = self.methods.from_entries(own[:, :-1].mT.flatten(0, 1))
                with drawing_with(generator):
                    after = self.methods.step(many, [] if part.begins else before, row)
                *state, gains = (by_row(leaf).unflatten(0, (-1, size)).mT for leaf in after)
                own[:, :-1] = torch.cat([leaf.double() for leaf in state], 1)
                undefined += gains.isnan().sum()
                own[:, -1] += gains[:, 0].where(gains[:, 0].abs() < FAR, -math.inf)
                places = None if ancestors is None else ancestors[tile]
                increments[tile, at] = _reweighed(own, generator, places)
        self.num_undefined += int(undefined)
        return increments


def _reweighed(filters: Tensor, generator: Generator, ancestors: Tensor | None) -> Tensor:
    """Normalise the weights, and resample where they are uneven. Returns their log sums."""
    log_weights, size = filters[:, -1], filters.shape[2]
    top = log_weights.amax(1, keepdim=True).clamp_min(-10 * FAR)
    weights = (log_weights - top).exp_()
    total = weights.sum(1, keepdim=True)
    log_total = top + total.clamp_min(1).log()
    log_weights -= log_total
    is_uneven = total[:, 0].square() < RESAMPLE_BELOW * size * weights.square().sum(1)
    if len(uneven := is_uneven.nonzero()[:, 0]):
        parents = _systematic(weights[uneven], generator)
        chosen = filters[uneven].gather(2, parents[:, None].expand(-1, filters.shape[1], -1))
        chosen[:, -1] = -math.log(size)
        filters[uneven] = chosen
        if ancestors is not None:
            ancestors[uneven] = parents.to(ancestors.dtype)
    return log_total[:, 0]


def _systematic(weights: Tensor, generator: Generator) -> Tensor:
    """Each particle marks the place at which its copies end, and the marks are counted."""
    (count, size), cdf = weights.shape, rng.cumulative(weights)
    ends = (cdf / cdf[:, -1:] * size + rng.uniform((count, 1), generator)).long().clamp_max(size)
    marks = ends.new_zeros(count, size + 1).scatter_add_(1, ends, torch.ones_like(ends))
    return marks[:, :-1].cumsum(1)


def one_of_each(filters: Tensor, generator: Generator) -> Tensor:
    """The place of a particle in each filter, drawn by its weight."""
    return rng.categorical(filters[:, -1], generator)


def entries_at(filters: Tensor, places: Tensor) -> Tensor:
    """`[filters, entries]`."""
    return filters[:, :-1].gather(2, places[:, None, None].expand(-1, filters.shape[1] - 1, 1))[
        ..., 0
    ]
