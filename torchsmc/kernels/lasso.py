"""The Bayesian lasso's conditionals. Its model holds the formulas and the torch twins."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels import random
from torchsmc.kernels.compiler import FAST_MATH, kernel, subroutine, thread_map

#: A residual sum of squares below this share of y'y is rounding error.
LEAST_RESIDUAL = 1e-13
_GROUP = 32  # particles in one thread's task; not sensitive
_BLOCK = 256  # rows that go through each stage together, within the first-level cache


#: x as `[features, rows]`, and y as signs.
Columns = tuple[np.ndarray, np.ndarray]


class Hyperparameters(NamedTuple):
    is_linear: bool
    intercept_scale: float
    sigma_scale: float
    #: λ² ~ Gamma(shape, rate). A shape of zero holds λ fixed.
    shape: float
    rate: float


@subroutine(forceinline=True)
def _positive_normals(state: np.ndarray, values: np.ndarray, queue: np.ndarray, count: int) -> None:
    """Replace each mean with a draw from N(mean, 1) given that it is positive.

    Rejected draws queue for another round, which is far quicker than branching on each.
    """
    waiting = far = 0
    for index in range(count):
        is_near = values[index] > -0.5
        queue[waiting], queue[-1 - far] = index, index
        waiting, far = waiting + is_near, far + (not is_near)
    for place in range(far):
        values[queue[-1 - place]] = random.normal_tail(state, -values[queue[-1 - place]])
    while waiting:
        rejected = 0
        for place in range(waiting):
            index, noise = queue[place], random.normal(state)
            mean = values[index]
            draw = mean + max(noise, math.copysign(noise, -mean))  # below zero, only |noise| helps
            values[index], queue[rejected] = draw if draw > 0 else mean, index
            rejected += draw <= 0
        waiting = rejected


@subroutine(fastmath=FAST_MATH)
def _redraw(
    state: np.ndarray,
    columns: Columns,
    w: np.ndarray,
    latents: np.ndarray,
    cross: np.ndarray,
    span: tuple[int, int],
    work: tuple[np.ndarray, np.ndarray],
) -> None:
    """Redraw z ~ N(x·w, 1), of the given signs, in a span of rows, and keep `cross` at [X 1]'z.

    `w` has the intercept after the features.
    """
    (x, signs), (values, queue) = columns, work
    for start in range(span[0], span[1], _BLOCK):
        first, count = np.uint64(start), np.uint64(min(_BLOCK, span[1] - start))
        for row in range(count):
            values[row] = w[len(x)] * signs[first + row]
        for column in range(len(x)):
            weight = w[column]
            for row in range(count):
                values[row] += weight * x[column, first + row] * signs[first + row]
        _positive_normals(state, values, queue, np.int64(count))
        total = 0.0
        for row in range(count):
            latent = values[row] * signs[first + row]
            values[row], latents[first + row] = latent - latents[first + row], latent
            total += values[row]
        cross[len(x)] += total
        for column in range(len(x)):
            total = 0.0
            for row in range(count):
                total += x[column, first + row] * values[row]
            cross[column] += total


@subroutine
def _workspace() -> tuple[np.ndarray, np.ndarray]:
    return np.empty(_BLOCK), np.empty(2 * _BLOCK, np.uint32)


def laid_out(x: Tensor, y: Tensor) -> Columns:
    return np.array(x.numpy().T, np.float64, order="C"), np.where(y.numpy() > 0, 1.0, -1.0)


@kernel
def _fresh_cross(seed: int, first: int, rows: Columns, w: np.ndarray, cross: np.ndarray) -> None:
    latents, span, work = np.empty(len(rows[1])), (np.int64(0), len(rows[1])), _workspace()
    for particle in range(first, min(first + _GROUP, len(w))):
        latents[:] = 0
        state = random.make_state(seed, particle)
        _redraw(state, rows, w[particle], latents, cross[particle], span, work)


def sampled_cross(coefficients: Tensor, x: Tensor, y: Tensor, seed: int) -> Tensor:
    """[X 1]'z for fresh probit latents z, `[particles, features + 1]`."""
    w, rows = coefficients.double().contiguous().numpy(), laid_out(x, y)
    cross = np.zeros_like(w)
    thread_map(lambda at: _fresh_cross(seed, at, rows, w, cross), range(0, len(w), _GROUP))
    return torch.from_numpy(cross)


@subroutine(fastmath=FAST_MATH)
def _whiten(gram: np.ndarray, scales: np.ndarray, factor: np.ndarray, vector: np.ndarray) -> None:
    """The Cholesky factor L of S G S + I, and L⁻¹ `vector` in place."""
    for i in range(len(scales)):
        for j in range(i + 1):
            value = scales[i] * gram[i, j] * scales[j] + (i == j)
            for inner in range(j):
                value -= factor[i, inner] * factor[j, inner]
            factor[i, j] = np.sqrt(value) if i == j else value / factor[j, j]
        for j in range(i):
            vector[i] -= factor[i, j] * vector[j]
        vector[i] /= factor[i, i]


@subroutine
def _draw_globals(
    state: np.ndarray,
    theta: np.ndarray,
    products: np.ndarray,
    hyper: Hyperparameters,
    factor: np.ndarray,
) -> None:
    """`theta` is β, intercept, σ, λ. `products` is [X 1 z]'[X 1 z], read below its diagonal."""
    size, scales, vector = len(theta) - 3, factor[-1], factor[-2]
    sigma, lam, total = theta[-2], theta[-1], 0.0
    for j in range(size):
        middle, spread = abs(theta[j]) / (lam * sigma), (random.normal(state) / lam) ** 2 / 2
        tau = middle + spread + np.sqrt(spread * (spread + 2 * middle))
        if random.uniform(state) * (tau + middle) > tau:
            tau = middle * middle / tau
        scales[j], total = np.sqrt(tau), total + tau
    if hyper.shape:
        theta[-1] = np.sqrt(random.gamma(state, size + hyper.shape) / (total / 2 + hyper.rate))
    scales[size] = hyper.intercept_scale
    if hyper.is_linear and hyper.intercept_scale:
        rate = (1 + (theta[size] / (sigma * hyper.intercept_scale)) ** 2) / 2
        scales[size] *= np.sqrt(rate / -math.log(random.uniform(state)))
    for j in range(size + 1):
        vector[j] = scales[j] * products[-1, j]
    _whiten(products, scales, factor, vector)
    if hyper.is_linear:
        residual = products[-1, -1]
        for j in range(size + 1):
            residual -= vector[j] ** 2
        if not residual > LEAST_RESIDUAL * products[-1, -1]:
            residual = math.nan
        rate = -math.log(random.uniform(state)) / (sigma**-2 + hyper.sigma_scale**-2)
        shape = (products[size, size] + 1) / 2
        sigma = theta[-2] = np.sqrt((residual / 2 + rate) / random.gamma(state, shape))
    for i in range(size, -1, -1):
        value = vector[i] + sigma * random.normal(state)
        for j in range(i + 1, size + 1):
            value -= factor[j, i] * vector[j]
        vector[i] = value / factor[i, i]
        theta[i] = scales[i] * vector[i]


@kernel
def advance_chain(
    state: np.ndarray,
    columns: Columns,
    latents: np.ndarray,
    theta: np.ndarray,
    products: np.ndarray,
    hyper: Hyperparameters,
    position: int,
    plan: tuple[int, int, int],
    draws: np.ndarray,
) -> int:
    (rows, global_draws, thin), work = plan, _workspace()
    factor, cross = np.empty((len(theta), len(theta) - 2)), products[-1]
    for draw in range(len(draws)):
        for _ in range(thin):
            left = rows if len(latents) else 0
            while left:
                stop = min(position + left, len(latents))
                _redraw(state, columns, theta, latents, cross, (position, stop), work)
                left, position = left - (stop - position), stop % len(latents)
            for _ in range(global_draws):
                _draw_globals(state, theta, products, hyper, factor)
        for entry in range(len(theta)):
            draws[draw, entry] = theta[entry]
    return position
