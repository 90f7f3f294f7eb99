"""Sds as their cube roots, in which a posterior is near a Gaussian even where it reaches zero.

A slope or a season often does not move at all. The log of its sd then has a long tail, which takes
ten times the work to sample, while the root has the shape that Wilson and Hilferty (1931) found.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsmc.core.model import Theta

_POWER, _PREFIX = 3, "root of "


class Root(Distribution):
    """Of a positive number. It claims the whole line, so that no map bends it again."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real

    def __init__(self, base: Distribution) -> None:
        self.base = base
        super().__init__(base.batch_shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        assert self.base.support is not None
        is_inside = self.base.support.check(value**_POWER) & (value > 0)
        safe = value.where(is_inside, 0.5)
        slope = math.log(_POWER) + (_POWER - 1) * safe.log()
        return (self.base.log_prob(safe**_POWER) + slope).where(is_inside, -math.inf)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.base.sample(torch.Size(sample_shape)) ** (1 / _POWER)


def root_key(name: str) -> str:
    """The model's name for the root of that parameter."""
    return _PREFIX + name


def unrooted(theta: Theta) -> Theta:
    return {
        name.removeprefix(_PREFIX): value**_POWER if name.startswith(_PREFIX) else value
        for name, value in theta.items()
    }
