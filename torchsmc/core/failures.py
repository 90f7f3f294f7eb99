"""A matrix that cannot be factorised costs its particle its weight, and not the whole fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.data.batch import take
from torchsmc.errors import InferenceError
from torchsmc.problems import Problem
from torchsmc.runtime.compiled import uncompiled

_FAILURES = (torch.linalg.LinAlgError, np.linalg.LinAlgError)
_REPORTING = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
}
# Failures are common if they take this share of a call on this many particles or more. A wide
# prior or a wild proposal loses a few in a hundred, with no harm. Both are judgements.
_COMMON, _MANY = 0.1, 50
_PROBLEM = Problem(
    "failed-factorisations",
    "a matrix in the model could not be factorised for many particles, which got zero weight",
    "If it should be positive definite there, call model.double() or add to its diagonal",
)
_shares: ContextVar[list[float] | None] = ContextVar("shares", default=None)


@contextmanager
def watching(warn: Callable[[Problem], None]) -> Iterator[None]:
    """Report failures if they were common, or may be why the fit has ended."""
    worst = [0.0]
    token = _shares.set(worst)
    try:
        yield
    except InferenceError as error:
        if worst[0] > _COMMON:
            error.add_note(f"Hint: {_PROBLEM}.")
        raise
    finally:
        _shares.reset(token)
    if worst[0] > _COMMON:
        warn(_PROBLEM)


def surviving(log_density: Callable[[Theta], Tensor], theta: Theta, *shape: int) -> Tensor:
    """`log_density(theta)`, of shape `[particles, *shape]`, and -inf for particles that fail."""
    try:
        return log_density(theta)
    except _FAILURES:
        with uncompiled(), _NanIfFailed():
            values = _by_halves(log_density, theta, shape)
    _note(values.isnan().reshape(len(values), -1).any(1))
    return values.masked_fill(values.isnan(), -math.inf)


def sample_prior(model: Model, count: int) -> Theta:
    """`model.sample_prior`, with a copy of another draw in place of each that fails."""
    try:
        return model.sample_prior(count)
    except _FAILURES:
        with uncompiled(), _NanIfFailed():
            theta = model.sample_prior(count)
        failed = torch.cat([v.reshape(count, -1) for v in theta.values()], 1).isnan().any(1)
        if failed.all():
            raise
    _note(failed)
    whole = (~failed).nonzero()[:, 0]
    return take(theta, whole.repeat(-(-count // len(whole)))[:count])


def _note(failed: Tensor) -> None:
    if (worst := _shares.get()) is not None and len(failed) >= _MANY:
        worst[0] = max(worst[0], float(failed.double().mean()))


def _by_halves(function: Callable[[Theta], Tensor], theta: Theta, shape: tuple[int, ...]) -> Tensor:
    """The slow way, for operations that cannot say which of their matrices failed."""
    count = count_particles(theta)
    try:
        return function(theta)
    except _FAILURES:
        if count == 1:
            return next(iter(theta.values())).new_full((1, *shape), math.nan)
    halves = slice(count // 2), slice(count // 2, None)
    return torch.cat([_by_halves(function, take(theta, half), shape) for half in halves])


class _NanIfFailed(TorchFunctionMode):
    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        if function not in _REPORTING:
            return function(*args, **kwargs or {})
        result, codes = _REPORTING[function](*args, **kwargs or {})
        is_vector = function is torch.linalg.solve and result.ndim == codes.ndim + 1
        failed = codes[..., None] != 0
        return result.masked_fill(failed if is_vector else failed[..., None], math.nan)
