"""The mixture of models that predicts left-out rows best (Yao et al., 2018)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmc.numerics.newton import Foothold, climb
from torchsmc.results.loo.result import CHUNK

# Newton's method ends when a step promises fewer nats than this, in all. It takes about five.
_TOLERANCE, _MAX_TRIALS = 1e-9, 300
# Of the mean curvature. It makes copies of a model share their weight.
_RIDGE = 1e-10


def stacking_weights(pointwise: Sequence[Tensor], frequencies: Tensor | None) -> np.ndarray:
    """Maximise Σ_rows log Σ_models weight × exp(pointwise), with one pass for each step."""

    def foothold(weights: np.ndarray) -> Foothold[tuple[np.ndarray, np.ndarray]]:
        value, slope, curvature = _expand(pointwise, frequencies, weights)
        if np.isfinite(curvature).all():
            step = _best_on_simplex(weights, slope, curvature) - weights
        else:
            value, step = -np.inf, np.zeros_like(weights)
        height, promise = torch.from_numpy(np.array([value, slope @ step]))
        return Foothold(height, promise, (weights, step))

    ascent = climb(
        foothold(np.full(len(pointwise), 1 / len(pointwise))),
        lambda here, length: foothold(here.held[0] + float(length) * here.held[1]),
        tolerance=_TOLERANCE,
        max_trials=_MAX_TRIALS,
        cut=0.5,
    )
    # The last step is too short for the value to show, but it still sharpens the weights.
    weights, step = ascent.top.held
    weights = (weights + float(ascent.length) * step).clip(0)
    return weights / weights.sum()


def _expand(
    pointwise: Sequence[Tensor], frequencies: Tensor | None, weights: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, and along the simplex its gradient and its negative Hessian."""
    mixing = torch.from_numpy(weights.clip(0)).to(pointwise[0].device)
    value, slope, curvature = 0.0, torch.zeros_like(mixing), torch.zeros_like(mixing.diag())
    for start in range(0, len(pointwise[0]), CHUNK):
        rows = slice(start, start + CHUNK)
        scores = torch.stack([each[rows].to(mixing.device) for each in pointwise])
        densities = (scores - scores.amax(0)).nan_to_num_(0.0).exp_()  # a dropped row adds nothing
        counts = torch.ones_like(scores[0]) if frequencies is None else frequencies[rows]
        mixed = (mixing @ densities).where(counts > 0, 1.0)
        gains = densities / mixed - 1
        value += float(counts @ mixed.log())
        slope += gains @ counts
        curvature += gains * counts @ gains.T
    return value, slope.cpu().numpy(), curvature.cpu().numpy()


def _best_on_simplex(start: np.ndarray, slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The top of the quadratic about `start`, by holding weights at zero and freeing them."""
    if not (scale := curvature.diagonal().mean()):
        return start
    slope, curvature = slope / scale, curvature / scale + _RIDGE * np.eye(len(start))
    point, is_free = start.clip(0), start > 0
    for _ in range(10 * len(start)):
        free, pull = np.flatnonzero(is_free), slope - curvature @ (point - start)
        system = np.pad(curvature[np.ix_(free, free)], (0, 1), constant_values=1.0)
        system[-1, -1] = 0
        *moves, price = np.linalg.solve(system, np.append(pull[free], 0))
        step = np.zeros_like(point)
        step[free] = moves
        room = np.divide(point, -step, out=np.full_like(point, np.inf), where=step < 0)
        point = (point + min(1.0, room.min()) * step).clip(0)
        if room.min() < 1:
            point[room.argmin()], is_free[room.argmin()] = 0, False
            continue
        wishes = np.where(is_free, 0, slope - curvature @ (point - start) - price)
        if wishes.max() <= 0:
            break
        is_free[wishes.argmax()] = True
    return point / point.sum()
