"""torch's distributions inside a fit: outside its support a value is impossible, not an error.

torch either raises, for one bad particle among a thousand, or with validation off applies a
formula where it does not hold. So while a fit runs, each `log_prob` of a bounded distribution is
wrapped. The wrapper and the switch for validation act only in the threads that ask for them.
"""

import functools
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily, constraints

from torchsmc.runtime import private
from torchsmc.runtime.compiled import uncompiled
from torchsmc.runtime.switches import shared

# Finite until the user's code has returned, so that a mask of 0 still hides a missing value.
_IMPOSSIBLE, _FAR = -1e30, 1e20
# A sum of float32 probabilities may pass 1 by a few roundings.
_SLACK = 1e-6
# `torch.compile` must be able to trace the wrapper, and refuses `constraints.is_dependent`.
_DEPENDENT = type(constraints.dependent)


@dataclass
class _Guard:
    #: Whether values must also be whole numbers, sum to one and so on, which costs more to test.
    is_strict: bool
    has_fired: bool = False


class _Thread(threading.local):
    validates: bool | None = None
    guard: _Guard | None = None
    is_unguarded = False
    judge: Callable[[Tensor], bool] | None = None


_thread = _Thread()


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Whether distributions raise on bad arguments, in this thread alone."""
    with shared(_hooks):
        before, _thread.validates = _thread.validates, enabled
        try:
            yield
        finally:
            _thread.validates = before


def guarded(log_density: Callable[[], Tensor], strict: bool = False) -> Tensor:
    """The result, with -inf where it rests on a distribution outside its range.

    It needs `validation(False)` around it. `strict` holds for all calls within this one.
    """
    if _thread.is_unguarded:
        with uncompiled():
            return log_density()
    before = _thread.guard
    guard = _thread.guard = _Guard(strict or (before is not None and before.is_strict))
    try:
        # Each of a trial's modes would be compiled anew, for a few calls.
        with uncompiled(guard.is_strict or bool(_thread.validates)):
            values = log_density()
    finally:
        _thread.guard = before
    return values.masked_fill(values.abs() > _FAR, -math.inf) if guard.has_fired else values


@contextmanager
def unguarded() -> Iterator[None]:
    """torch's formulas as they are, even within `guarded`."""
    before, _thread.is_unguarded = _thread.is_unguarded, True
    try:
        yield
    finally:
        _thread.is_unguarded = before


@contextmanager
def judged_by(is_never_set: Callable[[Tensor], bool]) -> Iterator[None]:
    """For a trace: no guard looks at values, and one is left out if its flags are never set."""
    before, _thread.judge = _thread.judge, is_never_set
    try:
        yield
    finally:
        _thread.judge = before


def is_impossible(log_density: Tensor) -> Tensor:
    return ~(log_density.abs() <= _FAR)


def ends_of(support: constraints.Constraint) -> tuple[float, float]:
    """Bounds on every entry."""
    low, high = _bounds(support)
    least = -math.inf if low is None else _extremes(low)[0]
    return least, math.inf if high is None else _extremes(high)[1]


def _validates() -> bool | None:
    return _thread.validates


@contextmanager
def _hooks() -> Iterator[None]:
    originals = {kind: vars(kind)["log_prob"] for kind in _bounded()}
    for kind, log_prob in originals.items():
        kind.log_prob = _wrapped(log_prob)
    try:
        with private.validation_by(_validates):
            yield
    finally:
        for kind, log_prob in originals.items():
            kind.log_prob = log_prob


def _bounded() -> Iterator[Any]:
    """Classes that write a `log_prob` for a support of their own, other than the whole line."""
    kinds, whole_lines = Distribution.__subclasses__(), (constraints.real, constraints.real_vector)
    for kind in kinds:  # which grows
        kinds += kind.__subclasses__()
        own = vars(kind)
        is_bounded = own.get("support", constraints.real) not in whole_lines
        if is_bounded and "log_prob" in own and kind not in (Independent, MixtureSameFamily):
            yield kind


@functools.lru_cache(maxsize=256)
def _wrapped(log_prob: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @functools.wraps(log_prob)
    def wrapper(self: Distribution, value: Any, *more: Any, **named: Any) -> Tensor:
        result, guard = log_prob(self, value, *more, **named), _thread.guard
        if guard is None or _thread.validates or private.opts_out_of_validation(self):
            return result
        for outside in _violations(self, value, guard.is_strict):
            if outside is not None:
                guard.has_fired = True
                result = torch.where(outside & ~result.isneginf(), _IMPOSSIBLE, result)
        return result

    return wrapper


def _violations(law: Distribution, value: Any, is_strict: bool) -> Iterator[Tensor | None]:
    support = law.support
    if isinstance(value, Tensor) and support is not None and not isinstance(support, _DEPENDENT):
        yield ~support.check(value) if is_strict else _out_of_range(support, value, 0.0)
    with suppress(NotImplementedError):  # a class need not constrain its arguments
        for name, constraint in law.arg_constraints.items():
            # Formulas hide these too: a probability above 1 is clamped, for one.
            argument = vars(law).get(name)
            if constraint is not constraints.real and isinstance(argument, Tensor):
                yield _out_of_range(constraint, argument, _SLACK)


def _out_of_range(constraint: Any, values: Tensor, slack: float) -> Tensor | None:
    """None if all are within the bounds, which on a CPU costs one pass over the values."""
    low, high = _bounds(constraint)
    if (low is None and high is None) or not values.numel():
        return None
    if (is_never_set := _thread.judge) is not None:
        sides = [] if low is None else [values < low - slack]
        sides += [] if high is None else [values > high + slack]
        sides = [flags for flags in sides if not is_never_set(flags)]
        return _by_event(functools.reduce(torch.logical_or, sides), constraint) if sides else None
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if values.is_cpu and not torch.compiler.is_compiling():  # others would stop for the answer
        with suppress(RuntimeError):  # and under vmap there is none
            least, most = _extremes(values)
            if least >= _extremes(low)[1] - slack and most <= _extremes(high)[0] + slack:
                return None
    return _by_event((values < low - slack) | (values > high + slack), constraint)


def _by_event(outside: Tensor, constraint: Any) -> Tensor:
    return outside.flatten(-constraint.event_dim).any(-1) if constraint.event_dim else outside


def _bounds(constraint: Any) -> tuple[Any, Any]:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if constraint in (constraints.boolean, constraints.simplex, constraints.one_hot):
        return 0, 1
    if isinstance(constraint, constraints.multinomial):  # its total is often left unsaid
        return 0, None
    return getattr(constraint, "lower_bound", None), getattr(constraint, "upper_bound", None)


def _extremes(values: Tensor | float) -> tuple[float, float]:
    if not isinstance(values, Tensor):
        return values, values
    if 0 in (strides := values.stride()):  # broadcast copies would only cost time
        values = values[tuple(slice(None if stride else 1) for stride in strides)]
    least, most = (values.detach() if values.requires_grad else values).aminmax()
    return least.item(), most.item()
