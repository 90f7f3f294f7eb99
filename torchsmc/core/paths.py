"""Filtered and smoothed states of a sequence model, a stretch of rows at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core.model import Theta, count_particles
from torchsmc.core.series import States
from torchsmc.core.stepping import (
    Belief,
    Hindsight,
    Run,
    Stepper,
    Wanted,
    all_repeated,
    each_repeated,
    flattened,
)
from torchsmc.data.batch import Batch, map_batch, take
from torchsmc.data.series import Layout
from torchsmc.kernels.backward import run_backward
from torchsmc.runtime import resampling, rng

# Rows × draws × the state's numbers that are held at once. Not sensitive.
_HELD = 2**20
# The same for the whole, which then takes a few seconds. Where so few draws are left, the rows
# are so many that the parameters add little to a state's sd. Judgements.
_AFFORDABLE, _FEWEST_DRAWS = 2**25, 16


@dataclass(frozen=True)
class Tracker:
    run: Callable[[Theta, Layout, Batch | None, Wanted], Run]
    stepper: Stepper
    hindsight: Hindsight | None
    #: Whether a state that needs no hindsight is given after its row, or before.
    is_after: bool

    def moments(self, theta: Theta, weights: Tensor, layout: Layout, smooths: bool) -> States:
        width = self.stepper.width(theta, layout)
        theta, weights = _thinned(theta, weights, _AFFORDABLE // (layout.num_rows * width))
        stretches = list(_stretches(layout, max(1, _HELD // (len(weights) * width))))
        firsts: list[Batch | None] = [None]
        for stretch, goes_on in stretches[:-1]:
            ends = self.run(theta, stretch, firsts[-1], Wanted(states=True))[0] if goes_on else None
            firsts.append(ends and ends.states)
        found, later = [], None
        for (stretch, goes_on), first in zip(stretches[::-1], firsts[::-1], strict=True):
            path = flattened(self.run(theta, stretch, first, Wanted(path=True))[1])
            many, rows = (
                all_repeated(theta, stretch.num_rows),
                each_repeated(stretch.rows, len(weights)),
            )
            if (hindsight := self.hindsight) is None:
                means, variances = (
                    self.stepper.step(many, path, rows, stretch.has_gaps)[0]
                    if self.is_after
                    else path,
                    None,
                )
            else:
                belief = hindsight.filtered(many, path, rows)
                if smooths:
                    belief = self._smoothed(many, belief, stretch, later if goes_on else None)
                    later = _of_parts(belief, lambda x: x[: len(weights)].clone())
                means, variances = hindsight.reported(many, belief)
            found.append(_averaged(means, variances, weights))
        return map_batch(lambda *parts: torch.cat(parts), *found[::-1])

    def _smoothed(
        self, theta: Theta, filtered: Belief, stretch: Layout, later: Belief | None
    ) -> Belief:
        """`later` is of the row after the stretch, if its one series goes on."""
        assert self.hindsight is not None
        offset, gain = self.hindsight.backward(theta, filtered)
        shape = stretch.num_rows, count_particles(theta) // stretch.num_rows
        offset, filtered = (
            _of_parts(each, lambda x: x.unflatten(0, shape).contiguous())
            for each in (offset, filtered)
        )
        gain = gain.unflatten(0, shape).contiguous()
        if later is None:
            lasts = (stretch.starts[1:] - 1).to(gain.device)
            gain[lasts] = 0.0
            for own, known in zip(offset, filtered, strict=True):
                if own is not None and known is not None:
                    own[lasts] = known[lasts]
            later = _of_parts(offset, lambda x: torch.zeros_like(x[0]))
        run_backward(gain, *offset, *later)
        return _of_parts(offset, lambda x: x.flatten(0, 1))


def _of_parts(belief: Belief, function: Callable[[Tensor], Tensor]) -> Belief:
    mean, covariance = belief
    return Belief(function(mean), None if covariance is None else function(covariance))


def _thinned(theta: Theta, weights: Tensor, count: int) -> tuple[Theta, Tensor]:
    if (count := max(count, _FEWEST_DRAWS)) >= len(weights):
        alive = weights.nonzero()[:, 0]  # the others may have no finite state
        return take(theta, alive), weights[alive]
    picks = resampling.systematic(weights, count, rng.make_generator(0, weights.device))
    return take(theta, picks), weights.new_full((count,), 1 / count)


def _stretches(layout: Layout, size: int) -> Iterator[tuple[Layout, bool]]:
    """Several whole series, or a part of one and whether that goes on."""
    starts, first = layout.starts.tolist(), 0

    def cut(keys: Tensor, edges: list[int]) -> Layout:
        rows = take(layout.rows, slice(edges[0], edges[-1]))
        return Layout(rows, keys, layout.starts.new_tensor(edges) - edges[0])

    while first < len(layout.keys):
        last = first + 1
        while last < len(layout.keys) and starts[last + 1] - starts[first] <= size:
            last += 1
        if (stop := starts[last]) - starts[first] <= size:
            yield cut(layout.keys[first:last], starts[first : last + 1]), False
        else:
            for at in range(starts[first], stop, size):
                yield cut(layout.keys[first:last], [at, min(at + size, stop)]), at + size < stop
        first = last


def _averaged(means: Batch, variances: Tensor | None, weights: Tensor) -> States:
    def average(values: Tensor) -> Tensor:
        return values.double().unflatten(0, (-1, len(weights))).movedim(1, -1) @ weights

    def spread(values: Tensor, mean: Tensor) -> Tensor:
        squares = (values.double() - mean.repeat_interleave(len(weights), 0)).square()
        return average(squares if variances is None else squares + variances.clamp_min(0)).sqrt()

    mean = map_batch(average, means)
    return States(mean, map_batch(spread, means, mean))
