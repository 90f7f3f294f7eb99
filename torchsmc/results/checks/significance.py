"""A statistic of the observed table beside the same of simulated ones, and its p-value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Literal

import numpy as np

from torchsmc.results.checks.columns import SampledColumn

Kind = Literal["curve", "grouping", "level", "spread", "dispersion", "zeros", "tails"]
# Fewer replicates than this beyond the observed value give a rough count, which may be out by the
# same factor.
_ROUGH = 5


@dataclass(frozen=True)
class Discrepancy:
    kind: Kind
    #: The name of what was tested.
    outcome: str
    #: The observed table's, and then the replicates'. A flaw makes it larger.
    statistics: np.ndarray
    #: As a multiple of the least that matters.
    size: float
    problem: str
    column: SampledColumn | None = None
    least_skewness: float = 0.0
    #: 2 if the direction was chosen by the observed table.
    sides: int = 1
    #: Whether the pattern is about a line in its column.
    is_straight: bool = False

    @property
    def key(self) -> tuple[str, Kind, str | None]:
        return self.outcome, self.kind, self.column.name if self.column else None

    @property
    def p_value(self) -> float:
        return min(1, self.sides * p_value(self.statistics, self.least_skewness))


def pooled(rounds: Sequence[Discrepancy]) -> Discrepancy:
    """One test, from several sets of simulated tables. Each set has references of its own."""
    centred = np.stack([each.statistics - each.statistics[1:].mean() for each in rounds])
    statistics = np.append(centred[:, 0].mean(), centred[:, 1:])
    size = float(np.mean([each.size for each in rounds]))
    return replace(rounds[0], statistics=statistics, size=size)


def p_value(statistics: np.ndarray, least_skewness: float = 0.0) -> float:
    """How often a replicate would exceed the first of these, which is the observed table's.

    Beyond nearly all the replicates, a gamma with their first three moments stands in. So few can
    understate a skewness, hence the least that theory gives.
    """
    observed, replicates = float(statistics[0]), statistics[1:].astype(float)
    beyond = np.count_nonzero(~(replicates < observed))
    counted = (1 + beyond) / len(statistics)
    if beyond >= _ROUGH or not 0 < (sd := replicates.std()) < math.inf:
        return counted
    skewness = max(np.mean(((replicates - replicates.mean()) / sd) ** 3), least_skewness)
    smooth = gamma_tail((observed - replicates.mean()) / sd, skewness)
    return min(counted, max(smooth, beyond / _ROUGH / len(statistics)))


def gamma_tail(sds: float, skewness: float) -> float:
    """The chance of lying so far above the mean, by Wilson and Hilferty's cube root."""
    skewness = max(skewness, 0.1)
    root = np.cbrt(1 + skewness * sds / 2)
    return NormalDist().cdf(-(6 / skewness * (root - 1) + skewness / 6))


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
