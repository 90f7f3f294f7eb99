"""The states along one series, given the rows so far or all of them."""

from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from torchsmc.core.model import Theta
from torchsmc.core.state_space.filters import InnerFilters, Stretch, entries_at, one_of_each
from torchsmc.errors import InferenceError
from torchsmc.kernels.emitter import cuts

# The numbers that a backward pass holds at each depth of its recursion. Not sensitive.
_HELD = 2**24
#: A row's means and sds, `[2, entries]`.
Moments = Tensor


def filtered(inner: InnerFilters, theta: Theta, stretch: Stretch, filters: Tensor) -> Tensor:
    """`[rows, 2, entries]`."""
    found = filters.new_empty(len(stretch), 2, filters.shape[1] - 1)
    for row in range(len(stretch)):
        inner.advance(theta, stretch.part(row, row + 1), filters)
        found[row] = _moments(filters[:, :-1], filters[:, -1:].exp())
    return found


def smoothed(
    inner: InnerFilters, theta: Theta, stretch: Stretch, filters: Tensor, generator: Generator
) -> Tensor:
    """`[rows, 2, entries]`, from one path of each filter, which is drawn from the last row back.

    One filter's paths share their early ancestors, but those of different filters are independent.
    So no density of the transition is needed. Nor is any history: each part of the stretch is run
    again, with the same draws, when the paths reach it.
    """
    found = filters.new_empty(len(stretch), 2, filters.shape[1] - 1)
    own_places = torch.arange(filters.shape[2], dtype=torch.float32, device=filters.device)
    most_parts = max(4, _HELD // filters.numel())
    # Buffers are used again, since fresh memory costs more than a step does.
    ancestors, spare = own_places.repeat(len(filters), 1), list[Tensor]()

    def backwards(before: Tensor, start: int, stop: int) -> Iterator[tuple[int, Tensor]]:
        """Each row, with the filters after it. `ancestors` then has their places before it."""
        if stop - start == 1:
            ancestors.copy_(own_places)
            inner.advance(theta, stretch.part(start, stop), before, ancestors=ancestors)
            yield start, before
            spare.append(before)
            return
        spans = [
            (start + a, start + b) for a, b in cuts(stop - start, min(stop - start, most_parts))
        ]
        firsts = [before]
        for span in spans[:-1]:
            firsts.append(spare.pop().copy_(firsts[-1]) if spare else firsts[-1].clone())
            inner.advance(theta, stretch.part(*span), firsts[-1])
        for span in reversed(spans):
            yield from backwards(firsts.pop(), *span)

    _require_repeatable(inner, theta, stretch, filters)
    places = is_alive = None
    for row, after in backwards(filters, 0, len(stretch)):
        if places is None or is_alive is None:
            places, is_alive = one_of_each(after, generator), after[:, -1].exp().sum(1)
        found[row] = _moments(entries_at(after, places)[..., None], is_alive[:, None, None])
        places = ancestors.gather(1, places[:, None])[:, 0].long()
    return found


def _require_repeatable(
    inner: InnerFilters, theta: Theta, stretch: Stretch, filters: Tensor
) -> None:
    once, again = filters.clone(), filters.clone()
    for each in (once, again):
        inner.advance(theta, stretch.part(0, 3), each)
    if not torch.allclose(once, again, equal_nan=True):
        raise InferenceError(
            "smoothing repeats the model's draws, and some of them do not come from torch",
            kind="unrepeatable-draws",
            remedy="Draw with torch, or seed the other generator from torch.randint in each call",
        )


def _moments(entries: Tensor, weights: Tensor) -> Moments:
    """Of `[filters, entries, particles]`. A particle of no weight may have no state."""
    if not (total := weights.sum()) > 0:
        raise InferenceError(
            "these rows are impossible for every inner particle", kind="no-likelihood"
        )
    entries = entries.where(weights > 0, 0.0)
    mean = (entries * weights).sum((0, 2)) / total
    variance = ((entries - mean[:, None]).square() * weights).sum((0, 2)) / total
    return torch.stack([mean, variance.sqrt()])
