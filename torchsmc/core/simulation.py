"""Asking a model for new outcomes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Generator, Tensor

from torchsmc.core.abilities import abilities_of, running
from torchsmc.core.evaluation import on_rows
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.data.batch import Batch, count_rows
from torchsmc.runtime import rng


@contextmanager
def drawing(model: Model, generator: Generator) -> Iterator[None]:
    """For a model's methods that use the global RNG."""
    with running(model), rng.borrowed_global_rng(generator):
        yield


def require_simulate(model: Model) -> None:
    """Refuse a model that has no `simulate`, or one that was written for another likelihood."""
    abilities = abilities_of(model)
    if not abilities.defined.simulate:
        Model.simulate(model, {}, None)
    if abilities.has_stale_simulate:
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
