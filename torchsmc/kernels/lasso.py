"""The Bayesian lasso's conditionals. `models/lasso.py` holds the formulas and the torch twins."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels import random
from torchsmc.kernels.runtime import FAST_MATH, kernel, thread_map
from torchsmc.latent import Chain
from torchsmc.model import Theta

#: A residual sum of squares below this share of y'y is rounding error.
LEAST_RESIDUAL = 1e-13
_GROUP = 32
_BLOCK = 256
# Small tables mix slowest and sweep in no time, so their draws are about this far apart.
_DRAW_NANOSECONDS = 30_000


class Hyperparameters(NamedTuple):
    is_linear: bool
    intercept_scale: float
    sigma_scale: float
    #: λ² ~ Gamma(shape, rate). A shape of zero holds λ fixed.
    shape: float
    rate: float


@kernel(forceinline=True)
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


@kernel(fastmath=FAST_MATH)
def _redraw(
    state: np.ndarray,
    x: np.ndarray,
    signs: np.ndarray,
    w: np.ndarray,
    latents: np.ndarray,
    cross: np.ndarray,
    span: tuple[int, int],
    work: tuple[np.ndarray, np.ndarray],
) -> None:
    """Redraw z ~ N(x·w, 1), of the given signs, in a span of rows, and keep `cross` at [X 1]'z.

    `x` is `[features, rows]`, and `w` has the intercept after the features.
    """
    values, queue = work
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


@kernel
def _workspace() -> tuple[np.ndarray, np.ndarray]:
    return np.empty(_BLOCK), np.empty(2 * _BLOCK, np.uint32)


def _laid_out(x: Tensor, y: Tensor) -> tuple[np.ndarray, np.ndarray]:
    return np.array(x.numpy().T, np.float64, order="C"), np.where(y.numpy() > 0, 1.0, -1.0)


@kernel
def _fresh_cross(
    seed: int, first: int, x: np.ndarray, y: np.ndarray, w: np.ndarray, cross: np.ndarray
) -> None:
    latents, work = np.empty(len(y)), _workspace()
    for particle in range(first, min(first + _GROUP, len(w))):
        latents[:] = 0
        state = random.make_state(seed, particle)
        _redraw(state, x, y, w[particle], latents, cross[particle], (np.int64(0), len(y)), work)


def sampled_cross(coefficients: Tensor, x: Tensor, y: Tensor, seed: int) -> Tensor:
    """[X 1]'z for fresh probit latents z, `[particles, features + 1]`."""
    w, (rows, labels) = coefficients.double().contiguous().numpy(), _laid_out(x, y)
    cross = np.zeros_like(w)
    thread_map(lambda at: _fresh_cross(seed, at, rows, labels, w, cross), range(0, len(w), _GROUP))
    return torch.from_numpy(cross)


@kernel(fastmath=FAST_MATH)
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


@kernel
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
def _advance(
    state: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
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
            left = rows if len(y) else 0
            while left:
                stop = min(position + left, len(y))
                _redraw(state, x, y, theta, latents, cross, (position, stop), work)
                left, position = left - (stop - position), stop % len(y)
            for _ in range(global_draws):
                _draw_globals(state, theta, products, hyper, factor)
        for entry in range(len(theta)):
            draws[draw, entry] = theta[entry]
    return position


class LassoChain(Chain):
    """`products` is [X 1 y]'[X 1 y]. A linear chain needs no more, and gets no rows in `x`."""

    def __init__(
        self,
        rows: tuple[Tensor, Tensor],
        products: Tensor,
        hyper: Hyperparameters,
        fixed_lam: float | None,
        names: list[str],
        seed: int,
    ) -> None:
        self._x, self._y = _laid_out(*rows)
        self._hyper, self._names, size = hyper, names, len(products) - 2
        self._products, self._state = products.numpy().copy(), random.make_state(seed, 0)
        self.num_rows = round(self._products[size, size])
        self.costs = (0.0 if hyper.is_linear else 12 + size / 2, 100 + 40 * size + size**3 / 20)
        sweep = self.num_rows * self.costs[0] + self.costs[1]
        self.sweeps_per_draw = max(1, min(int(_DRAW_NANOSECONDS / sweep), 20))
        self._latents, self._position = np.zeros(len(self._y)), 0
        # The start is far wider than the posterior but on the rows' scale, unlike a prior draw.
        noise = np.array([random.normal(self._state) for _ in range(size + 3)])
        sizes = np.sqrt(self._products.diagonal() / self.num_rows)
        sigma = sizes[-1] if hyper.is_linear else 1.0
        self._theta = np.ones(size + 3)
        self._theta[:-2] = sigma * noise[:-2] / np.where(sizes > 0, sizes, 1)[:-1] / size**0.5
        self._theta[size] *= hyper.intercept_scale > 0
        self._theta[-2:] = sigma, fixed_lam or math.exp(noise[-1])
        if not hyper.is_linear:
            self._products[-1] = 0
            arrays = (self._x, self._y, self._theta, self._latents, self._products[-1])
            _redraw(self._state, *arrays, (0, self.num_rows), _workspace())

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        draws = np.empty((num_draws, len(self._theta)))
        arrays = (self._state, self._x, self._y, self._latents, self._theta, self._products)
        plan = (rows, global_draws, thin)
        self._position = _advance(*arrays, self._hyper, self._position, plan, draws)
        columns: dict[str, Any] = {"beta": slice(-3), "intercept": -3, "sigma": -2, "lam": -1}
        return {name: torch.from_numpy(draws[:, columns[name]].copy()) for name in self._names}

    def state_dict(self) -> dict[str, Any]:
        arrays = {name: torch.from_numpy(array.copy()) for name, array in self._saved().items()}
        return {**arrays, "position": self._position}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, array in self._saved().items():
            array[:] = state[name].numpy()
        self._position = state["position"]

    def _saved(self) -> dict[str, np.ndarray]:
        return {
            "random": self._state,
            "theta": self._theta,
            "latents": self._latents,
            "cross": self._products[-1],
        }
