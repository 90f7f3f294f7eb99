"""Checks of a user's arguments. Each returns the value as a plain Python one."""

import math
import operator
from contextlib import suppress
from typing import SupportsFloat, SupportsIndex, TypeVar

import torch

from torchsmc.errors import ArgumentError, ArgumentTypeError, brief
from torchsmc.problems import did_you_mean, option
from torchsmc.runtime.memory import require_memory

_Choice = TypeVar("_Choice", bound=str)


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    if (number := _as_whole(value)) is None:
        raise ArgumentTypeError(
            f"{spelled(name)} must be a whole number, got {brief(repr(value))}",
            kind="not-whole",
            parameter=name,
        )
    if not least <= number <= most:
        bounds = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ArgumentError(
            f"{spelled(name)} must be {bounds}, got {brief(value)}",
            kind="out-of-range",
            parameter=name,
        )
    return number


def positive_number(name: str, value: object, most: float = math.inf) -> float:
    limit = f" up to {most:g}" if most < math.inf else ""
    cause = f"{spelled(name)} must be a positive number{limit}, got "
    if not isinstance(value, SupportsFloat):
        raise ArgumentTypeError(cause + brief(repr(value)), kind="not-a-number", parameter=name)
    if not 0 < float(value) < math.inf or float(value) > most:
        raise ArgumentError(cause + brief(value), kind="out-of-range", parameter=name)
    return float(value)


def one_of(name: str, value: object, *options: _Choice) -> _Choice:
    if value not in options:
        raise ArgumentError(
            f"{spelled(name)} must be one of {list(options)}, got {brief(repr(value))}",
            kind="unknown-choice",
            parameter=name,
            remedy=did_you_mean(value, options),
        )
    return next(choice for choice in options if choice == value)


def require_size(count: int, *names: str) -> None:
    """Refuse a model of so many numbers, to which these arguments multiply, before it is built."""
    # It holds them in two precisions, and a fit needs a draw and its statistics at the least.
    remedy = f"Lower {' or '.join(names)}"
    what = f"a model of {count:,} numbers"
    require_memory(32 * count, what, remedy, torch.device("cpu"), names[0])


def _as_whole(value: object) -> int | None:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, SupportsIndex):
        with suppress(TypeError):  # every tensor and array claims to be an index
            return operator.index(value)
        if getattr(value, "ndim", None) == 0 and isinstance(value, SupportsFloat):
            return _as_whole(float(value))
    return None


def spelled(name: str) -> str:
    """An option's name with no value: `num_draws`, or `--draws`."""
    return option(name).rstrip("=") if name.isidentifier() else name
