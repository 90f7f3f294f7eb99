"""Moves made once a sweep, with all parameters integrated out: split-merge, and α and β."""

import math

import numpy as np

from torchsmc.kernels import random
from torchsmc.kernels.mixture import categorical, inner, normal, partition
from torchsmc.kernels.mixture.categorical import CategoryCounts
from torchsmc.kernels.mixture.normal import NormalMoments
from torchsmc.kernels.mixture.partition import BOTH, LEFT, PRIOR, RIGHT, Partition, refresh, set_sum

#: Random-walk steps on the log of a concentration, of two sizes since its sd is unknown. The same
#: order backwards makes them reversible together.
STEP_SIZES = (0.25, 1.5, 0.25)
#: Between these, sums of log-gamma functions keep their precision.
LEAST_CONCENTRATION, MOST_CONCENTRATION = 1e-50, 1e9


@inner
def _log_gain(
    groups: Partition,
    counts: CategoryCounts,
    moments: NormalMoments,
    a: int,
    b: int,
    num_merged: int,
) -> float:
    """The log posterior of keeping two slots apart, less that of their union in `BOTH`."""
    set_sum(groups, counts, moments, BOTH, a, b)
    normal.integrate(moments, BOTH)
    alpha = groups.concentrations[0]
    own = alpha / groups.limit
    total = math.log(partition.fresh_mass(alpha, num_merged, groups.limit)) - math.lgamma(1 + own)
    total -= normal.log_normaliser(moments, PRIOR)
    for index in range(3):
        slot = a if index == 0 else b if index == 1 else BOTH
        term = math.lgamma(groups.sizes[slot] + own) + normal.log_normaliser(moments, slot)
        term += categorical.log_normaliser(counts, slot)
        total += term if index < 2 else -term
    return total


@inner
def _allocate(
    groups: Partition,
    counts: CategoryCounts,
    moments: NormalMoments,
    first: int,
    second: int,
    num_rows: int,
    floor: float,
) -> float:
    """Deal the rows of two anchors' components to `LEFT` and `RIGHT`, one after another.

    Returns the log probability of the deal. If the anchors are apart, the deal is the present
    one, and it is given up once that falls below `floor`.
    """
    a, b, sizes = groups.labels[first], groups.labels[second], groups.sizes
    for slot in range(LEFT, RIGHT + 1):
        set_sum(groups, counts, moments, slot, PRIOR, PRIOR)
        refresh(counts, moments, slot, True, groups.state)
    total = 0.0
    for step in range(-2, num_rows):
        row = first if step == -2 else second if step == -1 else (first + step) % num_rows
        if step < 0:
            right = step == -1
        elif groups.labels[row] not in (a, b) or row in (first, second):
            continue
        else:
            odds = math.log(sizes[RIGHT] / sizes[LEFT])
            for slot in range(LEFT, RIGHT + 1):
                score = categorical.score(counts, slot, row)
                score += normal.score(moments, slot, row, True)
                odds += score if slot == RIGHT else -score
            log_left = -max(odds, 0.0) - math.log(1 + math.exp(-abs(odds)))
            right = groups.labels[row] == b
            if a == b:
                right = random.uniform(groups.state) > math.exp(log_left)
            total += log_left + odds * right
            if total < floor:
                break
        groups.sides[row] = right
        partition.shift(sizes, counts, moments, LEFT + right, row, 1.0, True)
    return total


@inner
def split_or_merge(
    groups: Partition, counts: CategoryCounts, moments: NormalMoments, num_rows: int
) -> int:
    """Propose to split or merge the components of two random rows, by sequential allocation.

    Single labels cannot part or join large components. Returns how many rows were read.
    """
    first = int(random.uniform(groups.state) * num_rows)
    second = (first + 1 + int(random.uniform(groups.state) * (num_rows - 1))) % num_rows
    a, b = np.int64(groups.labels[first]), np.int64(groups.labels[second])
    occupied, log_point = groups.num_occupied[0], math.log(random.uniform(groups.state))
    if first == second or (a == b and occupied == groups.limit):
        return 0
    floor = -math.inf
    if a != b:
        floor = log_point + _log_gain(groups, counts, moments, a, b, occupied - 1)
        if floor > 0:  # no deal is likely enough
            return 0
    log_deal = _allocate(groups, counts, moments, first, second, num_rows, floor)
    if a != b and log_deal >= floor:
        set_sum(groups, counts, moments, a, a, b)
        partition.release(groups, b)
        for row in range(num_rows):
            if groups.labels[row] == b:
                groups.labels[row] = a
    elif (
        a == b and _log_gain(groups, counts, moments, LEFT, RIGHT, occupied) - log_deal > log_point
    ):
        b = groups.order[occupied]
        groups.num_occupied[0] += 1
        set_sum(groups, counts, moments, a, LEFT, PRIOR)
        set_sum(groups, counts, moments, b, RIGHT, PRIOR)
        for row in range(num_rows):
            if groups.labels[row] == a and groups.sides[row]:
                groups.labels[row] = b
    refresh(counts, moments, a, True, groups.state)
    refresh(counts, moments, b, True, groups.state)
    return int(groups.sizes[LEFT] + groups.sizes[RIGHT])


@inner
def _log_likelihood(groups: Partition, counts: CategoryCounts, index: int, value: float) -> float:
    """Equation 5 as a function of α, if `index` is 0, or else of attribute `index - 1`'s β."""
    total, num_rows, own = 0.0, 0.0, value / groups.limit
    for place in range(groups.num_occupied[0]):
        slot = groups.order[place]
        if index:
            total += categorical.log_marginal(counts, slot, index - 1, value)
        else:
            num_rows += groups.sizes[slot]
            total += math.log(value) + math.lgamma(groups.sizes[slot] + own) - math.lgamma(1 + own)
    return total + math.lgamma(value) - math.lgamma(value + num_rows)


@inner
def redraw_concentrations(groups: Partition, counts: CategoryCounts, priors: np.ndarray) -> None:
    """Metropolis steps on α and each β. `priors` has their Gamma shapes and rates, or zeros."""
    for index in range(len(priors)):
        shape, rate = priors[index, 0], priors[index, 1]
        if shape == 0:
            continue
        value = groups.concentrations[index]
        level = _log_likelihood(groups, counts, index, value)
        for size in STEP_SIZES:
            step = size * random.normal(groups.state)
            proposal = value * math.exp(step)
            if LEAST_CONCENTRATION < proposal < MOST_CONCENTRATION:
                new_level = _log_likelihood(groups, counts, index, proposal)
                gain = new_level - level + shape * step - rate * (proposal - value)
                if math.log(random.uniform(groups.state)) < gain:
                    value, level = proposal, new_level
        groups.concentrations[index] = value
