"""Asking a model for new outcomes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Generator, Tensor

from torchsmc.core.evaluation import on_rows
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.modules import ModuleModel
from torchsmc.core.overrides import departs, is_custom, overrides
from torchsmc.data.batch import Batch, count_rows
from torchsmc.runtime import rng
from torchsmc.runtime.devices import evaluating, sampling_mode


@contextmanager
def drawing(model: Model, generator: Generator) -> Iterator[None]:
    """For a model's methods that use the global RNG."""
    with sampling_mode(model.device), evaluating(model), rng.borrowed_global_rng(generator):
        yield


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


def _depth(model: Model, method: str) -> int:
    """How far up from the instance a method is defined."""
    owners = [model, *type(model).__mro__]
    return next(depth for depth, owner in enumerate(owners) if method in vars(owner))
