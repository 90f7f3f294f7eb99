"""The rows' partition into components, and the Gibbs update of one row's label.

The weights are always integrated out. With M components, of which k are occupied, a row joins
one of n rows in proportion to n + α/M, and an empty one in proportion to α (1 - k/M). M = ∞ is
the Dirichlet process (Neal, 1991, equations 9 to 11).
"""

import math
from typing import NamedTuple

import numpy as np

from torchsmc.kernels import random
from torchsmc.kernels.mixture import categorical, inlined, inner, normal
from torchsmc.kernels.mixture.categorical import CategoryCounts
from torchsmc.kernels.mixture.normal import NormalMoments

#: Slots that hold no component: the prior, and three for proposals.
PRIOR, LEFT, RIGHT, BOTH = range(4)
RESERVED = 4


class Partition(NamedTuple):
    #: Each row's slot, or -1 before it has one.
    labels: np.ndarray
    sizes: np.ndarray
    #: The slots that are not reserved, with the occupied ones first.
    order: np.ndarray
    #: One number.
    num_occupied: np.ndarray
    #: α, and then the memory of `CategoryCounts.beta`.
    concentrations: np.ndarray
    #: M, which may be infinite.
    limit: float
    #: Work space, `[slots]` and `[rows]`.
    scores: np.ndarray
    sides: np.ndarray
    #: The values to impute, `[rows, attributes]`, or `[rows, 0]` to leave them out.
    gaps: np.ndarray
    state: np.ndarray


@inlined
def fresh_mass(alpha: float, num_occupied: int, limit: float) -> float:
    return alpha * (limit - num_occupied) / limit if limit < math.inf else alpha


@inner
def set_sum(
    groups: Partition, counts: CategoryCounts, moments: NormalMoments, slot: int, a: int, b: int
) -> None:
    """Give a slot the statistics of two others together. `PRIOR` is the one of no rows."""
    groups.sizes[slot] = groups.sizes[a] + groups.sizes[b]
    categorical.set_sum(counts, slot, a, b)
    normal.set_sum(moments, slot, a, b)


@inner
def refresh(
    counts: CategoryCounts, moments: NormalMoments, slot: int, collapsed: bool, state: np.ndarray
) -> None:
    """Integrate a component's parameters out, or draw them."""
    if collapsed:
        categorical.integrate(counts, slot, -1)
        normal.integrate(moments, slot)
    else:
        categorical.draw(counts, slot, state)
        normal.draw(moments, slot, state)


@inlined
def shift(
    sizes: np.ndarray,
    counts: CategoryCounts,
    moments: NormalMoments,
    slot: int,
    row: int,
    sign: float,
    collapsed: bool,
) -> None:
    """Add a row to a component's statistics, or with a sign of -1 take it away."""
    sizes[slot] += sign
    categorical.shift(counts, slot, row, sign)
    normal.shift(moments, slot, row, sign)
    if collapsed:
        categorical.integrate(counts, slot, row)
        normal.integrate(moments, slot)


@inlined
def release(groups: Partition, slot: int) -> None:
    groups.num_occupied[0] -= 1
    last = groups.num_occupied[0]
    for place in range(last):
        if groups.order[place] == slot:
            groups.order[place], groups.order[last] = groups.order[last], slot


@inlined
def _choose(
    groups: Partition, counts: CategoryCounts, moments: NormalMoments, row: int, collapsed: bool
) -> int:
    """A place in `order`. The one after the occupied components is a new component."""
    scores, old, occupied = groups.scores, groups.labels[row], groups.num_occupied[0]
    fresh = fresh_mass(groups.concentrations[0], occupied, groups.limit)
    size, best = occupied + (fresh > 0), -math.inf
    for place in range(size):
        slot = groups.order[place] if place < occupied else PRIOR
        if collapsed and slot == old:
            score = categorical.score_without(counts, slot, row)
            score += normal.score_without(moments, slot, row)
        else:
            score = categorical.score(counts, slot, row)
            score += normal.score(moments, slot, row, collapsed or slot == PRIOR)
        scores[place], best = score, max(best, score)
    total, own = 0.0, groups.concentrations[0] / groups.limit
    for place in range(size):
        if scores[place] > best - 300:
            slot = groups.order[place]
            mass = groups.sizes[slot] - (slot == old) + own if place < occupied else fresh
            total += mass * math.exp(scores[place] - best)
        scores[place] = total
    point, chosen = random.uniform(groups.state) * total, 0
    for place in range(size - 1):
        chosen += scores[place] <= point
    return chosen


@inner
def redraw(
    groups: Partition,
    counts: CategoryCounts,
    moments: NormalMoments,
    start: int,
    stop: int,
    collapsed: bool,
) -> int:
    """Redraw these rows' labels. Returns the next row, which is early if the slots ran out.

    Unless `collapsed`, occupied components keep their drawn parameters, and a new one takes the
    prior predictive and then draws its own given the row.
    """
    for row in range(start, stop):
        if groups.num_occupied[0] == len(groups.order):
            return row
        if groups.labels[row] >= 0 and groups.sizes[groups.labels[row]] == 1:
            release(groups, np.int64(groups.labels[row]))
            groups.labels[row] = -1
        place = _choose(groups, counts, moments, row, collapsed)
        old, new = np.int64(groups.labels[row]), groups.order[place]
        if new != old:
            groups.labels[row], is_new = new, place == groups.num_occupied[0]
            if is_new:
                groups.num_occupied[0] += 1
                set_sum(groups, counts, moments, new, PRIOR, PRIOR)
            if old >= 0:
                shift(groups.sizes, counts, moments, old, row, -1.0, collapsed)
            shift(groups.sizes, counts, moments, new, row, 1.0, collapsed)
            if is_new:
                refresh(counts, moments, new, collapsed, groups.state)
        imputed = False
        for j in range(groups.gaps.shape[1]):
            if groups.gaps[row, j]:
                categorical.impute(counts, new, row, j, collapsed, groups.state)
                imputed = True
        if imputed and collapsed:
            categorical.integrate(counts, new, -1)
    return stop
