"""The logistic log-likelihood, summed over rows, for many particles at once.

With t = ±x·β in units of bits, log2 σ(t) = min(t, 0) - log2(1 + 2^-|t|). The second terms are
multiplied together, so that one logarithm serves 512 rows. Lanes hold particles.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.compiler import kernel, thread_map
from torchsmc.kernels.simd import (
    WIDTH,
    absolute,
    accumulate,
    exp2_negative,
    fma,
    load,
    splat,
    store,
    where_less,
)

_GROUP = 2 * WIDTH  # particles whose sums stay in registers
_TILE = 64  # rows whose product of factors up to 2 fits a float32
_TILES_PER_LOG = 8
# Fixed, so that the result does not depend on the number of threads.
_TASK_EVALUATIONS = 2**22
_MAX_TASKS = 64
_MIN_SHARED_EVALUATIONS = 2**18


@kernel(forceinline=True)
def _add_row(margin: Any, sums: Any, slopes: np.ndarray, offset: int) -> tuple[Any, Any]:
    """`sums` holds Σ min(t, 0), and Π (1 + 2^-|t|) less one, which keeps tiny terms."""
    (linear, excess), zero, one = sums, splat(0.0), splat(1.0)
    small = exp2_negative(absolute(margin))
    if slopes is not None:
        store(slopes, offset, where_less(zero, margin, small, one) / (one + small))
    return linear + where_less(zero, margin, zero, margin), fma(excess, small, excess + small)


@kernel(forceinline=True)
def _add_gradient(
    gradient: np.ndarray, base: int, signed: np.ndarray, slopes: np.ndarray, count: int
) -> None:
    """Add signed' slopes, four columns at a time. Both arrays are padded to allow that."""
    for column in range(0, signed.shape[1], 4):
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
        for row in range(count):
            a, b = load(slopes, row * _GROUP), load(slopes, row * _GROUP + WIDTH)
            x0, x1 = splat(signed[row, column]), splat(signed[row, column + 1])
            x2, x3 = splat(signed[row, column + 2]), splat(signed[row, column + 3])
            a0, a1, a2, a3 = fma(a, x0, a0), fma(a, x1, a1), fma(a, x2, a2), fma(a, x3, a3)
            b0, b1, b2, b3 = fma(b, x0, b0), fma(b, x1, b1), fma(b, x2, b2), fma(b, x3, b3)
        for place, lanes in enumerate((a0, b0, a1, b1, a2, b2, a3, b3)):
            accumulate(gradient, base + column * _GROUP + place * WIDTH, lanes)


@kernel(forceinline=True)
def _pack(signed: np.ndarray, size: int, packed: np.ndarray, offsets: np.ndarray) -> int:
    """Keep the columns in which any of four rows is not zero: few, where most are dummies."""
    used = 0
    for column in range(size):
        any_set = False
        for row in range(4):
            packed[used, row] = signed[row, column]
            any_set |= signed[row, column] != 0
        offsets[used] = column * _GROUP
        used += any_set
    return used


@kernel
def _sum_rows(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, gradient: np.ndarray, slopes: np.ndarray
) -> np.ndarray:
    """`weights` is `[groups, features + 1, _GROUP]`, with the intercept last.

    `gradient`, laid out alike, is added to unless `slopes`, its scratch space, is None.
    """
    num_groups, size, _ = weights.shape
    total, product = np.zeros(num_groups * _GROUP), np.ones(num_groups * _GROUP)
    excesses = np.empty(num_groups * _GROUP, np.float32)
    signed = np.zeros((_TILE, gradient.shape[1]), np.float32)
    packed = np.empty((_TILE // 4, size, 4), np.float32)
    offsets, used = np.empty((_TILE // 4, size), np.int64), np.empty(_TILE // 4, np.int64)
    for tile, first in enumerate(range(0, len(x), _TILE)):
        count = min(_TILE, len(x) - first)
        for row in range(count):
            sign = np.float32(1.0 if y[first + row] > 0 else -1.0)
            for column in range(size - 1):
                signed[row, column] = sign * x[first + row, column]
            signed[row, size - 1] = sign
        for quad in range(count // 4):
            used[quad] = _pack(signed[4 * quad : 4 * quad + 4], size, packed[quad], offsets[quad])
        for group in range(num_groups):
            base = group * size * _GROUP
            left = right = splat(0.0), splat(0.0)
            for quad in range(count // 4):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
                for k in range(used[quad]):
                    a = load(weights, base + offsets[quad, k])
                    b = load(weights, base + offsets[quad, k] + WIDTH)
                    x0, x1 = splat(packed[quad, k, 0]), splat(packed[quad, k, 1])
                    x2, x3 = splat(packed[quad, k, 2]), splat(packed[quad, k, 3])
                    a0, a1, a2, a3 = fma(a, x0, a0), fma(a, x1, a1), fma(a, x2, a2), fma(a, x3, a3)
                    b0, b1, b2, b3 = fma(b, x0, b0), fma(b, x1, b1), fma(b, x2, b2), fma(b, x3, b3)
                at = 4 * quad * _GROUP
                left = _add_row(a0, left, slopes, at)
                right = _add_row(b0, right, slopes, at + WIDTH)
                left = _add_row(a1, left, slopes, at + 2 * WIDTH)
                right = _add_row(b1, right, slopes, at + 3 * WIDTH)
                left = _add_row(a2, left, slopes, at + 4 * WIDTH)
                right = _add_row(b2, right, slopes, at + 5 * WIDTH)
                left = _add_row(a3, left, slopes, at + 6 * WIDTH)
                right = _add_row(b3, right, slopes, at + 7 * WIDTH)
            for row in range(count - count % 4, count):
                a0 = b0 = splat(0.0)
                for column in range(size):
                    x0 = splat(signed[row, column])
                    a0 = fma(load(weights, base + column * _GROUP), x0, a0)
                    b0 = fma(load(weights, base + column * _GROUP + WIDTH), x0, b0)
                left = _add_row(a0, left, slopes, row * _GROUP)
                right = _add_row(b0, right, slopes, row * _GROUP + WIDTH)
            accumulate(total, group * _GROUP, left[0])
            accumulate(total, group * _GROUP + WIDTH, right[0])
            store(excesses, group * _GROUP, left[1])
            store(excesses, group * _GROUP + WIDTH, right[1])
            if slopes is not None:
                _add_gradient(gradient, group * gradient.shape[1] * _GROUP, signed, slopes, count)
        for particle in range(len(total)):
            product[particle] *= 1.0 + excesses[particle]
        if (tile + 1) % _TILES_PER_LOG == 0 or first + _TILE >= len(x):
            for particle in range(len(total)):
                total[particle] -= math.log2(product[particle])
                product[particle] = 1.0
    return total


def log_likelihood(coefficients: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """`coefficients` is `[particles, features + 1]`, intercept last. Positive `y` is a success."""
    return _run(coefficients, x, y, with_gradient=False)[0]


def log_likelihood_and_gradient(
    coefficients: Tensor, x: Tensor, y: Tensor
) -> tuple[Tensor, Tensor]:
    value, gradient = _run(coefficients, x, y, with_gradient=True)
    return value, gradient.mT.flatten(0, 1)[: len(coefficients), : coefficients.shape[1]]


def _run(coefficients: Tensor, x: Tensor, y: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
    count, size = coefficients.shape
    padded = np.zeros((count + -count % _GROUP, size), np.float32)
    with np.errstate(over="ignore"):
        np.multiply(coefficients.numpy(), 1 / math.log(2), out=padded[:count], casting="unsafe")
    weights = np.ascontiguousarray(padded.reshape(-1, _GROUP, size).swapaxes(1, 2))
    features, labels = x.contiguous().numpy(), y.contiguous().numpy()
    evaluations = len(padded) * len(x)
    num_tasks = 2 * min(1 + evaluations // _TASK_EVALUATIONS, _MAX_TASKS // 2)
    step = -(-len(x) // (num_tasks if evaluations > _MIN_SHARED_EVALUATIONS else 1))
    shape = (len(weights) * with_gradient, size + -size % 4, _GROUP)

    def task(first: int) -> tuple[np.ndarray, np.ndarray]:
        rows, gradient = slice(first, first + step), np.zeros(shape)
        slopes = np.empty(_TILE * _GROUP, np.float32) if with_gradient else None
        return _sum_rows(features[rows], labels[rows], weights, gradient, slopes), gradient

    total, gradient = np.zeros(len(padded)), np.zeros(shape)
    for part, part_gradient in thread_map(task, range(0, len(x), max(step, 1))):
        total += part
        gradient += part_gradient
    return torch.from_numpy(total[:count] * math.log(2)), torch.from_numpy(gradient)
