"""The logistic log-likelihood, summed over rows, for many particles at once.

With t = ±x·β in units of bits, log2 σ(t) = min(t, 0) - log2(1 + 2^-|t|). The second terms are
multiplied together, so that one logarithm serves 512 rows. Lanes hold particles.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels.runtime import kernel, thread_map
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
_MIN_SHARED_EVALUATIONS = 2**18


@kernel(forceinline=True)
def _add_row(margin: Any, linear: Any, excess: Any) -> tuple[Any, Any]:
    """`excess` is the product of (1 + 2^-|t|) less one, which keeps tiny terms."""
    zero = splat(0.0)
    small = exp2_negative(absolute(margin))
    return linear + where_less(zero, margin, zero, margin), fma(excess, small, excess + small)


@kernel
def _sum_rows(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`weights` is `[groups, features + 1, _GROUP]`, with the intercept last."""
    num_groups, size, _ = weights.shape
    total, product = np.zeros(num_groups * _GROUP), np.ones(num_groups * _GROUP)
    excesses = np.empty(num_groups * _GROUP, np.float32)
    signed = np.empty((_TILE, size), np.float32)
    for tile, first in enumerate(range(0, len(x), _TILE)):
        count = min(_TILE, len(x) - first)
        for row in range(count):
            sign = np.float32(1.0 if y[first + row] > 0 else -1.0)
            for column in range(size - 1):
                signed[row, column] = sign * x[first + row, column]
            signed[row, size - 1] = sign
        for group in range(num_groups):
            base = group * size * _GROUP
            linear_a = linear_b = excess_a = excess_b = splat(0.0)
            for row in range(0, count - 3, 4):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
                for column in range(size):
                    a = load(weights, base + column * _GROUP)
                    b = load(weights, base + column * _GROUP + WIDTH)
                    x0, x1 = splat(signed[row, column]), splat(signed[row + 1, column])
                    x2, x3 = splat(signed[row + 2, column]), splat(signed[row + 3, column])
                    a0, a1, a2, a3 = fma(a, x0, a0), fma(a, x1, a1), fma(a, x2, a2), fma(a, x3, a3)
                    b0, b1, b2, b3 = fma(b, x0, b0), fma(b, x1, b1), fma(b, x2, b2), fma(b, x3, b3)
                linear_a, excess_a = _add_row(a0, linear_a, excess_a)
                linear_b, excess_b = _add_row(b0, linear_b, excess_b)
                linear_a, excess_a = _add_row(a1, linear_a, excess_a)
                linear_b, excess_b = _add_row(b1, linear_b, excess_b)
                linear_a, excess_a = _add_row(a2, linear_a, excess_a)
                linear_b, excess_b = _add_row(b2, linear_b, excess_b)
                linear_a, excess_a = _add_row(a3, linear_a, excess_a)
                linear_b, excess_b = _add_row(b3, linear_b, excess_b)
            for row in range(count - count % 4, count):
                a0 = b0 = splat(0.0)
                for column in range(size):
                    x0 = splat(signed[row, column])
                    a0 = fma(load(weights, base + column * _GROUP), x0, a0)
                    b0 = fma(load(weights, base + column * _GROUP + WIDTH), x0, b0)
                linear_a, excess_a = _add_row(a0, linear_a, excess_a)
                linear_b, excess_b = _add_row(b0, linear_b, excess_b)
            accumulate(total, group * _GROUP, linear_a)
            accumulate(total, group * _GROUP + WIDTH, linear_b)
            store(excesses, group * _GROUP, excess_a)
            store(excesses, group * _GROUP + WIDTH, excess_b)
        for particle in range(len(total)):
            product[particle] *= 1.0 + excesses[particle]
        if (tile + 1) % _TILES_PER_LOG == 0 or first + _TILE >= len(x):
            for particle in range(len(total)):
                total[particle] -= math.log2(product[particle])
                product[particle] = 1.0
    return total


def log_likelihood(coefficients: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """`coefficients` is `[particles, features + 1]`, intercept last. Positive `y` is a success."""
    count, size = coefficients.shape
    padded = torch.nn.functional.pad(
        (coefficients / math.log(2)).float(), (0, 0, 0, -count % _GROUP)
    )
    weights = padded.reshape(-1, _GROUP, size).mT.contiguous().numpy()
    features, labels = x.contiguous().numpy(), y.contiguous().numpy()
    evaluations = len(padded) * len(x)
    num_tasks = (
        1
        if evaluations < _MIN_SHARED_EVALUATIONS
        else 2 + evaluations // _TASK_EVALUATIONS // 2 * 2
    )
    step = max(_TILE, -(-len(x) // num_tasks // _TILE) * _TILE)

    def task(first: int) -> np.ndarray:
        return _sum_rows(features[first : first + step], labels[first : first + step], weights)

    total = sum(thread_map(task, range(0, len(x), step)), np.zeros(len(padded)))
    return torch.from_numpy(total[:count] * math.log(2))
