"""The iterations of a conjugate mixture, finite or infinite."""

from typing import NamedTuple

import numpy as np

from torchsmc.kernels.mixture import categorical, inner, lean, moves, normal, of_part, partition
from torchsmc.kernels.mixture.categorical import CategoryCounts
from torchsmc.kernels.mixture.normal import NormalMoments
from torchsmc.kernels.mixture.partition import PRIOR, Partition

# What the clock holds, so that a call can stop for more slots and go on. The first four are
# zeroed for each new record.
ROWS_DONE, ITERATIONS, LAPPED, BEGUN, NEXT_ROW, EXTRA_ROWS = range(6)


class DrawRecord(NamedTuple):
    """With draws on axis 0. Counts leave out the last cells, and moments are symmetric."""

    num_occupied: np.ndarray
    #: Rows in the components for which there was no room.
    num_left_out: np.ndarray
    concentrations: np.ndarray
    sizes: np.ndarray
    counts: np.ndarray
    moments: np.ndarray


@inner
def _refresh_all(
    groups: Partition, counts: CategoryCounts, moments: NormalMoments, collapsed: bool
) -> None:
    for place in range(groups.num_occupied[0]):
        partition.refresh(counts, moments, groups.order[place], collapsed, groups.state)


@of_part
def _add_up_moments(moments: NormalMoments, groups: Partition, num_rows: int) -> None:
    """Afresh, since a far row leaves rounding behind in each component that it passes through."""
    for place in range(groups.num_occupied[0]):
        normal.set_sum(moments, groups.order[place], PRIOR, PRIOR)
    for row in range(num_rows):
        normal.shift(moments, np.int64(groups.labels[row]), row, 1.0)


@inner
def _record(
    groups: Partition, counts: CategoryCounts, moments: NormalMoments, out: DrawRecord, draw: int
) -> None:
    occupied = out.num_occupied[draw] = groups.num_occupied[0]
    for index in range(len(groups.concentrations)):
        out.concentrations[draw, index] = groups.concentrations[index]
    for place in range(occupied):
        slot, rank = groups.order[place], 0
        for other in range(occupied):
            lead = groups.sizes[groups.order[other]] - groups.sizes[slot]
            rank += lead > 0 or (lead == 0 and other < place)
        if rank >= out.sizes.shape[1]:
            out.num_left_out[draw] += int(groups.sizes[slot])
        else:
            out.sizes[draw, rank] = groups.sizes[slot]
            categorical.record(counts, slot, out.counts, draw, rank)
            normal.record(moments, slot, out.moments, draw, rank)


@lean
def advance_chain(
    groups: Partition,
    counts: CategoryCounts,
    moments: NormalMoments,
    priors: np.ndarray,
    clock: np.ndarray,
    out: DrawRecord,
    num_rows: int,
    rows: int,
    thin: int,
    proposals: int,
    collapsed: bool,
) -> bool:
    """Fill `out`, from the first `num_rows` rows. False asks for more slots and another call."""
    if not clock[BEGUN]:
        clock[BEGUN] = 1
        partition.refresh(counts, moments, PRIOR, True, groups.state)
        _refresh_all(groups, counts, moments, collapsed)
    while clock[ITERATIONS] < len(out.sizes) * thin:
        while clock[ROWS_DONE] < rows:
            start = clock[NEXT_ROW]
            stop = min(start + rows - clock[ROWS_DONE], num_rows)
            reached = partition.redraw(groups, counts, moments, start, stop, collapsed)
            clock[ROWS_DONE] += reached - start
            clock[NEXT_ROW] = reached % num_rows
            clock[LAPPED] += reached == num_rows
            if reached < stop:
                return False
        if clock[LAPPED]:
            if groups.num_occupied[0] + proposals > len(groups.order):
                return False
            _add_up_moments(moments, groups, num_rows)
            moves.redraw_concentrations(groups, counts, priors)
            partition.refresh(counts, moments, PRIOR, True, groups.state)
            _refresh_all(groups, counts, moments, True)
            for _ in range(proposals):
                clock[EXTRA_ROWS] += moves.split_or_merge(groups, counts, moments, num_rows)
        if not collapsed:
            _refresh_all(groups, counts, moments, collapsed)
        clock[ROWS_DONE], clock[LAPPED] = 0, 0
        clock[ITERATIONS] += 1
        if clock[ITERATIONS] % thin == 0:
            _record(groups, counts, moments, out, clock[ITERATIONS] // thin - 1)
    return True


@lean
def count_labels(labels: np.ndarray, counts: CategoryCounts) -> None:
    for row in range(len(labels)):
        if labels[row] >= 0:
            categorical.shift(counts, np.int64(labels[row]), row, 1.0)
