"""Finding, from shapes and from values, the relabellings that a user's model ignores."""

import math
from collections.abc import Iterable, Iterator
from itertools import combinations, islice, product

import torch
from torch import Tensor
from torch.distributions import constraints

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of
from torchsmc.core.labels import Relabellings, generating_orders, permuted
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.space import Block, Space
from torchsmc.data.batch import Batch, count_rows

# Ways to choose axes that are tried, for each number of components: those of six 2 × 2 parameters.
_MAX_CANDIDATES = 4096
# Aligning costs the cube of their number at every evaluation. More are a layer's hidden units.
_MAX_COMPONENTS = 20
# Two orders of one sum differ by a few roundings, and by more where its terms cancel.
_ROUNDINGS = 1000


def candidates(space: Space, count: int) -> tuple[list[Relabellings], Theta]:
    """Each choice of axes of this length. Also a point, and then its image under each in turn."""
    point = space.constrain(space.landmarks(1))
    cycle = generating_orders(count, space.model.device)[0]
    options = {name: [(), *_axes_of(space.blocks[name], count)] for name in point}
    choices = list(islice(product(*map(range, map(len, options.values()))), _MAX_CANDIDATES))
    images = {}
    for (name, own), picks in zip(options.items(), zip(*choices, strict=True), strict=True):
        moved = [permuted(Relabellings({name: axes}), point, cycle)[name] for axes in own[1:]]
        images[name] = torch.cat([point[name], *moved])[list(picks)]
    found = [
        Relabellings({name: options[name][k] for name, k in zip(options, choice, strict=True) if k})
        for choice in choices[1:]
    ]
    return found, images


def lengths_of_axes(space: Space) -> list[int]:
    """The numbers of components that the shapes allow, largest first."""
    lengths = {length for block in space.blocks.values() for length in block.shape}
    return sorted((each for each in lengths if 2 <= each <= _MAX_COMPONENTS), reverse=True)


def with_images(components: Relabellings, count: int, theta: Theta) -> Theta:
    """The particles, and then their images under each of two orders that generate all."""
    orders = generating_orders(count, next(iter(theta.values())).device)
    images = [permuted(components, theta, order) for order in orders]
    return {name: torch.cat([each[name] for each in (theta, *images)]) for name in theta}


def prior_differs(space: Space, theta: Theta, num_groups: int) -> Tensor:
    """For each group of particles after the first, whether its prior is not that of the first.

    An image outside the support differs too, and does not come back from unconstrained space.
    """
    positions = space.unconstrain(theta)
    back = space.constrain(positions)
    by_name = ((back[name] - v).abs() / (1 + v.abs()) for name, v in theta.items())
    gaps = torch.cat([gap.reshape(len(positions), -1) for gap in by_name], 1)
    is_inside = (gaps < 1e-6).all(1).view(num_groups, -1)
    positions = positions.where(is_inside.view(-1, 1), 0.0)  # a user's prior never meets those
    dtype = space.model.dtype if abilities_of(space.model).defined.log_prior else torch.float64
    # Values near the end of an interval lose half their digits on the way back.
    rounding = max(_ROUNDINGS * torch.finfo(dtype).eps, 1e-8)
    differs = _differs(space.log_prior(positions).view(num_groups, -1), rounding)
    return ((differs | ~is_inside[1:]) & is_inside[0]).any(1)


def rows_differ(model: Model, theta: Theta, num_groups: int, batches: Iterable[Batch]) -> Tensor:
    """The same for the likelihood, row by row, so that one row among millions shows."""
    count = count_particles(theta)
    found = torch.zeros(num_groups - 1, dtype=torch.bool, device=model.device)
    for batch in filter(count_rows, batches):
        for tile in abilities_of(model).tiles(count, batch):
            values = evaluation.checked_log_prob(model, theta, tile)
            rounding = _ROUNDINGS * torch.finfo(values.dtype).eps
            found |= _differs(values.reshape(num_groups, -1), max(rounding, 1e-8)).any(1)
    return found


def _differs(values: Tensor, rounding: float) -> Tensor:
    values = values.nan_to_num(-math.inf, math.inf, -math.inf)
    return ~torch.isclose(values[1:], values[:1], rounding, rounding)


def _axes_of(block: Block, count: int) -> Iterator[tuple[int, ...]]:
    """One axis, or both of a transition matrix. Or none, for a chance and its complement."""
    axes = [1 + axis for axis, length in enumerate(block.shape) if length == count]
    yield from combinations(axes, 1)
    yield from combinations(axes, 2)
    if count == 2 and isinstance(block.support, constraints.interval):
        yield ()
