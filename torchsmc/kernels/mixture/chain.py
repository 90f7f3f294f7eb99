"""The iterations of a conjugate mixture, finite or infinite."""

from typing import NamedTuple

import numpy as np

from torchsmc.kernels.mixture import categorical, inner, lean, moves, normal, partition
from torchsmc.kernels.mixture.categorical import Counts
from torchsmc.kernels.mixture.normal import Moments
from torchsmc.kernels.mixture.partition import PRIOR, Partition

# What the clock holds, so that a call can stop for more slots and go on. The first four are
# zeroed for each new record.
ROWS_DONE, ITERATIONS, LAPPED, BEGUN, NEXT_ROW, EXTRA_ROWS = range(6)


class Record(NamedTuple):
    """With draws on axis 0. Counts leave out the last cells, and moments are symmetric."""

    num_occupied: np.ndarray
    #: Rows in the components for which there was no room.
    num_left_out: np.ndarray
    concentrations: np.ndarray
    sizes: np.ndarray
    counts: np.ndarray
    moments: np.ndarray


@inner
def _refresh_all(groups: Partition, counts: Counts, moments: Moments, collapsed: bool) -> None:
    for place in range(groups.num_occupied[0]):
        partition.refresh(counts, moments, groups.order[place], collapsed, groups.state)


@inner
def _add_up_moments(groups: Partition, moments: Moments, num_rows: int) -> None:
    """Afresh, since a far row leaves rounding behind in each component that it passes through."""
    for place in range(groups.num_occupied[0]):
        for block in range(moments.sums.shape[1]):
            for i in range(moments.sums.shape[2]):
                for j in range(i + 1):
                    moments.sums[groups.order[place], block, i, j] = 0.0
    for row in range(num_rows if len(moments.prior) else 0):
        normal.shift(moments, np.int64(groups.labels[row]), row, 1.0)


@inner
def _record(groups: Partition, counts: Counts, moments: Moments, out: Record, draw: int) -> None:
    occupied = out.num_occupied[draw] = groups.num_occupied[0]
    out.concentrations[draw, 0] = groups.alpha[0]
    for j in range(len(counts.beta)):
        out.concentrations[draw, j + 1] = counts.beta[j]
    for place in range(occupied):
        slot, rank = groups.order[place], 0
        for other in range(occupied):
            lead = groups.sizes[groups.order[other]] - groups.sizes[slot]
            rank += lead > 0 or (lead == 0 and other < place)
        if rank >= out.sizes.shape[1]:
            out.num_left_out[draw] += int(groups.sizes[slot])
        else:
            out.sizes[draw, rank] = groups.sizes[slot]
            for j in range(len(counts.beta)):
                for cell in range(counts.starts[j], counts.starts[j + 1] - 1):
                    out.counts[draw, rank, cell - j] = counts.counts[slot, cell]
            for block in range(moments.sums.shape[1]):
                for i in range(moments.sums.shape[2]):
                    for j in range(moments.sums.shape[3]):
                        entry = moments.sums[slot, block, max(i, j), min(i, j)]
                        out.moments[draw, rank, block, i, j] = entry


@lean
def advance_chain(
    groups: Partition,
    counts: Counts,
    moments: Moments,
    priors: np.ndarray,
    clock: np.ndarray,
    out: Record,
    num_rows: int,
    rows: int,
    thin: int,
    proposals: int,
    collapsed: bool,
) -> bool:
    """Fill `out`, from the first `num_rows` rows. False asks for more slots and another call."""
    prior, integrated = np.int64(PRIOR), np.bool_(True)
    if not clock[BEGUN]:
        clock[BEGUN] = 1
        partition.refresh(counts, moments, prior, integrated, groups.state)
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
            _add_up_moments(groups, moments, num_rows)
            moves.redraw_concentrations(groups, counts, priors)
            partition.refresh(counts, moments, prior, integrated, groups.state)
            _refresh_all(groups, counts, moments, integrated)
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
def count_labels(labels: np.ndarray, counts: Counts) -> None:
    for row in range(len(labels)):
        if labels[row] >= 0:
            categorical.shift(counts, np.int64(labels[row]), row, 1.0)
