"""Outcomes of which only a bound, or two, may be known. The second column of y says which."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, cast

import torch
from torch import Tensor

from torchsmc.families.base import Censorable, Continuous, Family
from torchsmc.families.parameters import EVENTS, Rule


@dataclass(frozen=True)
class Censored(Family, ABC):
    """Its means and simulated outcomes are those of the family with no censoring."""

    inner: ClassVar[Censorable]
    target = "survival"
    rules: ClassVar[tuple[Rule, ...]] = (EVENTS,)

    #: What the target was divided by. Results divide every row's likelihood by it, as a density
    #: needs, so a censored row's chance is multiplied by it here.
    unit: float = field(default=1.0, kw_only=True)

    @classmethod
    def around(cls, inner: type[Family]) -> type[Family]:
        kind = type(cls.__name__, (_OfNoise, cls), {}) if issubclass(inner, Continuous) else cls
        return cast(type[Family], kind).derived(
            inner=inner(),
            parameters=inner.parameters,
            rules=(*(rule for rule in inner.rules if not rule.column), *cls.rules),
            is_log_concave=inner.is_log_concave,
        )

    @abstractmethod
    def log_chance(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        """Of a censored row. It must be finite for any other too."""

    def censoring(self, y: Tensor) -> Tensor:
        """Above zero where a row is censored."""
        return 1 - y[1]

    def log_density(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        exact = self.inner.log_density(eta, self._as_exact(y[0]), *extras)
        return torch.where(self.censoring(y) > 0, self.log_chance(eta, y, *extras), exact)

    def log_constant(self, y: Tensor) -> Tensor:
        exact = self.inner.log_constant(self._as_exact(y[0])) + torch.zeros_like(y[0])
        return exact.masked_fill(self.censoring(y) > 0, math.log(self.unit))

    def mean(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return self.inner.mean(eta, *extras)

    def precision(self, *extras: Tensor) -> Tensor | float:
        return self.inner.precision(*extras)

    def simulate(self, eta: Tensor, *extras: Tensor) -> Tensor:
        return self.inner.simulate(eta, *extras)

    def _as_exact(self, value: Tensor) -> Tensor:
        return value if self.inner.response_columns == 1 else cast(Tensor, (value, 1.0))


class _OfNoise(Continuous, ABC):
    """So that a censored family keeps the faster intervals of the one inside it."""

    inner: ClassVar[Continuous]

    def noise(self, *extras: Tensor) -> Tensor:
        return self.inner.noise(*extras)


class RightCensored(Censored):
    def log_chance(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return self.inner.log_tails(eta, y[0], *extras)[1]


class LeftCensored(Censored):
    def log_chance(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        return self.inner.log_tails(eta, y[0], *extras)[0]


class IntervalCensored(Censored):
    """The events are R's: 0 is above the value, 1 at it, 2 below it, and 3 in an interval that
    starts there. The third column is that interval's width, and otherwise zero.
    """

    rules = (
        Rule(
            lambda event: (event < 0) | (event > 3) | (event != event.floor()),
            "is not 0 for right, 1 for no, 2 for left or 3 for interval censoring",
            column=1,
        ),
        Rule(lambda width: width < 0, "is negative: the interval ends before it starts", column=2),
    )

    @property
    def response_columns(self) -> int:
        return 3

    def censoring(self, y: Tensor) -> Tensor:
        return torch.where(y[1] > 2, y[2], (y[1] - 1).square())

    def log_chance(self, eta: Tensor, y: Tensor, *extras: Tensor) -> Tensor:
        value, event, width = y
        below, above = self.inner.log_tails(eta, value, *extras)
        below_end, above_end = self.inner.log_tails(eta, value + width, *extras)
        # As a difference within the smaller tail, which keeps its digits.
        is_low = below_end < above
        gap = torch.where(is_low, below - below_end, above_end - above)
        share = -torch.where(width > 0, gap, -1.0).expm1()
        inside = torch.where(is_low, below_end, above) + share.log()
        return torch.where(width > 0, inside, torch.where(event > 1, below, above))


def bounds(family: Family, y: Tensor) -> tuple[Tensor, Tensor]:
    """Between which each outcome lies, for the `[rows, columns]` of a "survival" target."""
    value, event = y[:, 0], y[:, 1]
    is_above, is_below = event == 0, event == 2
    if isinstance(family, LeftCensored):
        is_above, is_below = is_below, is_above
    end = value + y[:, 2] if isinstance(family, IntervalCensored) else value
    return value.masked_fill(is_below, -math.inf), end.masked_fill(is_above, math.inf)
