"""A mixture of Markov chains: likelihoods and sufficient statistics for many particles at once.

A row is a sparse vector of counts over cells. Cell i · S + j is the transition from i to j, and
cell S², with a count of one, stands for the mixing weight. A component's log joint is then the
product of that vector with a table of logs. Lanes hold particles, and logs are in bits.

A float32 table would carry the same rounding error into every row. So one typical particle is
worked out in float64, and the lanes hold only their small offsets from it.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels import random, simd
from torchsmc.kernels.compiler import interpreted_first, kernel, subroutine, thread_map
from torchsmc.kernels.simd import WIDTH, fma, load, splat, store, where_less
from torchsmc.runtime import repeatable

_GROUP = 4 * WIDTH  # particles in one task
_CHUNK_ROWS = 2**13  # encoded at once, to stay in cache; not sensitive
_CHUNK_STATES = 2**23  # so that float32 counts stay whole numbers
_MIN_SHARED_EVALUATIONS = 2**17  # on fewer, waking threads costs more than it saves; a judgement
LIKELIHOOD, EXPECTED, SAMPLED = range(3)


class TransitionCells(NamedTuple):
    """Rows in compressed sparse form. Those without a transition are left out."""

    starts: np.ndarray
    cells: np.ndarray
    counts: np.ndarray


@interpreted_first(lambda states, _: states.size)
def _encode(states: np.ndarray, num_states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    num_rows, width = states.shape
    weight_cell = num_states * num_states
    room = num_rows * min(width, weight_cell + 1) + 1
    starts = np.zeros(num_rows + 1, np.int64)
    cells, counts = np.empty(room, np.uint32), np.empty(room, np.float32)
    tally = np.zeros(weight_cell, np.int64)
    filled = size = 0
    for row in range(num_rows):
        for step in range(1, width):
            before, after = states[row, step - 1], states[row, step]
            if 0 <= before < num_states and 0 <= after < num_states:
                cell = np.int64(before) * num_states + after
                cells[size] = cell
                size += tally[cell] == 0
                tally[cell] += 1
        if size > starts[filled]:
            for entry in range(starts[filled], size):
                counts[entry], tally[cells[entry]] = tally[cells[entry]], 0
            cells[size], counts[size] = weight_cell, 1
            size, filled = size + 1, filled + 1
            starts[filled] = size
    return starts[: filled + 1], cells[:size], counts[:size]


def chunks(states: Tensor) -> tuple[Tensor, ...]:
    return states.split(max(1, min(_CHUNK_ROWS, _CHUNK_STATES // max(states.shape[1], 1))))


def encode(states: Tensor, num_states: int) -> TransitionCells:
    return TransitionCells(*_encode(states.to(torch.int16).contiguous().numpy(), num_states))


@interpreted_first(lambda rows, table: len(rows.cells) * table.shape[1])
def _centre(rows: TransitionCells, table: np.ndarray) -> tuple[np.ndarray, float]:
    """One particle's log joints less each row's largest, and the sum of those largest."""
    (starts, cells, counts), num_components = rows, table.shape[1]
    gaps, total = np.empty((len(starts) - 1, num_components), np.float32), 0.0
    joints = np.empty(num_components)
    for row in range(len(gaps)):
        largest = -math.inf
        for component in range(num_components):
            joint = 0.0
            for entry in range(starts[row], starts[row + 1]):
                joint += counts[entry] * table[cells[entry], component]
            joints[component], largest = joint, max(largest, joint)
        for component in range(num_components):
            gaps[row, component] = joints[component] - largest
        total += largest
    return gaps, total


@subroutine(forceinline=True)
def _exponentiate(value: simd.Floats, largest: simd.Floats) -> simd.Floats:
    """2^(value - largest). The largest gets exactly one, or its error would add up over rows."""
    return where_less(value, largest, simd.exp2_negative(largest - value), splat(1.0))


@kernel
def _sweep(
    rows: TransitionCells,
    gaps: np.ndarray,
    offsets: np.ndarray,
    mode: int,
    state: np.ndarray,
    log_likelihood: np.ndarray,
    statistics: np.ndarray,
) -> None:
    """Add to one group's results. `offsets` and `statistics` are `[components, cells, _GROUP]`.

    The last component's statistics are left for the caller to find by subtraction.
    """
    (starts, cells, counts), (num_components, num_cells, _) = rows, offsets.shape
    last, plane = num_components - 1, num_cells * _GROUP
    shares, product = np.empty((num_components, _GROUP), np.float32), np.ones(_GROUP, np.float32)
    sums = np.zeros(0 if mode == LIKELIHOOD else last * plane, np.float32)
    zero, one = splat(0.0), splat(1.0)
    for row in range(len(gaps)):
        first, stop = np.uint64(starts[row]), np.uint64(starts[row + 1])
        for component in range(num_components):
            a = b = c = d = zero
            for entry in range(first, stop):
                count, at = splat(counts[entry]), component * plane + cells[entry] * _GROUP
                a = fma(count, load(offsets, at), a)
                b = fma(count, load(offsets, at + WIDTH), b)
                c = fma(count, load(offsets, at + 2 * WIDTH), c)
                d = fma(count, load(offsets, at + 3 * WIDTH), d)
            gap, at = splat(gaps[row, component]), component * _GROUP
            store(shares, at, a + gap)
            store(shares, at + WIDTH, b + gap)
            store(shares, at + 2 * WIDTH, c + gap)
            store(shares, at + 3 * WIDTH, d + gap)
        for lane in range(0, _GROUP, WIDTH):
            largest, total = load(shares, lane), zero
            for component in range(1, num_components):
                joint = load(shares, component * _GROUP + lane)
                largest = where_less(largest, joint, joint, largest)
            for component in range(num_components):
                at = component * _GROUP + lane
                share = _exponentiate(load(shares, at), largest)
                total = total + share
                store(shares, at, total if mode == SAMPLED else share)
            if mode == SAMPLED:
                point, passed = simd.uniforms(random.bits(state)) * total, zero
                for component in range(last):
                    at = component * _GROUP + lane
                    reached = where_less(point, load(shares, at), one, zero)
                    store(shares, at, reached - passed)
                    passed = reached
                continue
            running = load(product, lane) * total
            store(product, lane, simd.mantissa(running))
            simd.accumulate(log_likelihood, lane, largest + simd.exponent(running))
            if mode == EXPECTED:
                for component in range(last):
                    at = component * _GROUP + lane
                    store(shares, at, load(shares, at) / total)
        for component in range(0 if mode == LIKELIHOOD else last):
            at = component * _GROUP
            a, b = load(shares, at), load(shares, at + WIDTH)
            c, d = load(shares, at + 2 * WIDTH), load(shares, at + 3 * WIDTH)
            for entry in range(first, stop):
                count, at = splat(counts[entry]), component * plane + cells[entry] * _GROUP
                store(sums, at, fma(count, a, load(sums, at)))
                store(sums, at + WIDTH, fma(count, b, load(sums, at + WIDTH)))
                store(sums, at + 2 * WIDTH, fma(count, c, load(sums, at + 2 * WIDTH)))
                store(sums, at + 3 * WIDTH, fma(count, d, load(sums, at + 3 * WIDTH)))
    for at in range(0, len(sums), WIDTH):
        simd.accumulate(statistics, at, load(sums, at))
    for particle in range(_GROUP):
        log_likelihood[particle] += math.log2(product[particle])


def sweep(log_table: Tensor, states: Tensor, mode: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """The log-likelihood, and each component's counts: none, expected or sampled, by `mode`.

    `log_table` is float64 and finite, `[particles, components, cells]`. The expected counts are
    the gradient in it. Sampling draws a component for each particle and row, and no likelihood.
    """
    count, _, num_cells = log_table.shape
    table = log_table / math.log(2)
    typical = repeatable.median(table[:15].nan_to_num(0.0))
    offsets = torch.nn.functional.pad((table - typical).float(), (0, 0, 0, 0, 0, -count % _GROUP))
    groups = offsets.unflatten(0, (-1, _GROUP)).permute(0, 2, 3, 1).contiguous().numpy()
    values, statistics = np.zeros((len(groups), _GROUP)), np.zeros(groups.shape)
    streams = np.zeros((len(groups), 1), np.int64)
    if mode == SAMPLED:
        streams[:] = [random.make_state(seed, group) for group in range(len(groups))]
    by_cell, totals = typical.T.contiguous().numpy(), np.zeros(num_cells)

    def task(rows: TransitionCells, gaps: np.ndarray, group: int) -> None:
        _sweep(rows, gaps, groups[group], mode, streams[group], values[group], statistics[group])

    for chunk in chunks(states):
        rows = encode(chunk, math.isqrt(num_cells - 1))
        gaps, common = _centre(rows, by_cell)
        values += common
        if count * len(gaps) < _MIN_SHARED_EVALUATIONS:
            for group in range(len(groups)):
                task(rows, gaps, group)
        else:
            thread_map(partial(task, rows, gaps), range(len(groups)))
        if mode != LIKELIHOOD:
            totals += np.bincount(rows.cells, rows.counts, num_cells)
    if mode != LIKELIHOOD:
        statistics[:, -1] = (totals[:, None] - statistics.sum(1)).clip(0)
    by_particle = torch.from_numpy(statistics).permute(0, 3, 1, 2).flatten(0, 1)
    # Comparisons skip a NaN, which must still reach the result.
    undefined = 0 * table.sum((1, 2))
    return torch.from_numpy(values).flatten()[:count] * math.log(2) + undefined, by_particle[:count]
