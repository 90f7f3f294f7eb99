"""Checks of a user's arguments. Each returns the value as a plain Python one."""

import math
from typing import Any

from torchsmc.errors import brief


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if not (isinstance(value, float) and value.is_integer()) and not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, got {brief(repr(value))}")
    if not least <= value <= most:
        bounds = f"at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be {bounds}, got {value}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value}")
    return float(value)


def one_of(name: str, value: Any, *options: str) -> str:
    if value not in options:
        raise ValueError(f"{name} must be one of {list(options)}, got {brief(repr(value))}")
    return str(value)
