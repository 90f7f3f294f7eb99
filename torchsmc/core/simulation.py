"""Asking a model for new outcomes, and taking their quantiles."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.evaluation import on_rows
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.modules import ModuleModel
from torchsmc.core.overrides import departs, is_custom, overrides
from torchsmc.data.batch import Batch, count_rows
from torchsmc.kernels.compiler import compiled_for


def require_simulate(model: Model) -> None:
    """Refuse a model that has no `simulate`, or one that was written for another likelihood."""
    if not overrides(model, "simulate"):
        Model.simulate(model, {}, None)
    if is_custom(model, "simulate") or isinstance(model, ModuleModel):
        is_stale = _depth(model, "log_prob") < _depth(model, "simulate")
    else:
        is_stale = departs(model, ("log_prob",))
    if is_stale:
        raise NotImplementedError(
            f"{type(model).__name__} changes the likelihood but inherits simulate, which would "
            "draw from the old one. Define simulate(theta, x) beside it. If the outcomes are as "
            "before, that can return super().simulate(theta, x)"
        )


def for_each_row(method: Callable[[Theta, Any], Tensor], theta: Theta, x: Batch) -> Tensor:
    """Call what may be a user's `simulate` or `predict`, and check the shape that it gives."""
    values, shape = on_rows(method, theta, x), [count_particles(theta), count_rows(x)]
    if not isinstance(values, Tensor) or list(values.shape[:2]) != shape:
        got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        name = getattr(method, "__name__", "simulate").replace("_simulate_mean", "predict")
        raise ValueError(f"{name} must return shape [particles, rows, ...] = {shape}, got {got}")
    return values


def quantiles(draws: Tensor, levels: Sequence[float]) -> Tensor:
    """Over axis 0, in float64. Between two whole numbers, a quantile is the nearer of them."""
    draws = (draws if draws.dtype == torch.float32 else draws.double()).movedim(0, -1)
    if compiled_for(draws):  # NumPy sorts in vector registers, many times faster than torch
        ordered = draws.clone(memory_format=torch.contiguous_format)
        np.ndarray.sort(ordered.numpy())
    else:
        ordered = draws.sort().values
    last, found = ordered.shape[-1] - 1, []
    for level in levels:
        place = min(max(level * (last + 1) - 0.5, 0), last)
        low, high = (
            ordered[..., math.floor(place)].double(),
            ordered[..., math.ceil(place)].double(),
        )
        are_whole = (low == low.round()) & (high == high.round())
        found.append((high if place % 1 > 0.5 else low).where(are_whole, low.lerp(high, place % 1)))
    return torch.stack(found).where(~ordered[..., -1].isnan(), math.nan)


def _depth(model: Model, method: str) -> int:
    """How far up from the instance a method is defined."""
    owners = [model, *type(model).__mro__]
    return next(depth for depth, owner in enumerate(owners) if method in vars(owner))
