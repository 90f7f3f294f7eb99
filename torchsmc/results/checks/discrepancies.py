"""Statistics that grow when a model is wrong, each set against the same for simulated tables."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
import torch

from torchsmc.results.checks.outcomes import Outcome

# Enough rows make any flaw significant, so it must also be this large. All are judgements.
# A pattern holds this share of the residual variance, or moves a rare event's rate by this much.
_LEAST_SHARE, _LEAST_CHANGE_OF_RATE = 0.005, 0.2
# The variance is this many times the model's, so that sds are a tenth too small.
_LEAST_DISPERSION = 1.2
# This share of all rows are zeros that the model does not expect.
_LEAST_ZEROS = 0.02
# Rows are far out if this share of simulated ones are as far, and matter at twice that.
_FAR_OUT, _LEAST_FAR_RATIO = 0.002, 2.0
# Residuals are cut off at this many sds, or further out if more than this share lie beyond.
_WILD, _MOST_WILD = 5.0, 0.005
_BINS = 10


@dataclass(frozen=True)
class SampledColumn:
    """Of the sampled rows."""

    name: str
    #: Numbers, or indices of `labels`. NaN where a cell is missing.
    values: np.ndarray
    labels: Sequence[str] | None = None
    #: Whether the numbers are days since 1970.
    is_date: bool = False
    #: Whether to look for a curve along it, and for differences between its values.
    may_curve: bool = False
    may_group: bool = False

    @cached_property
    def levels(self) -> np.ndarray:
        """A missing cell is alone in its level."""
        return np.unique(self.values, return_inverse=True, equal_nan=False)[1]

    def as_given(self, values: np.ndarray) -> np.ndarray:
        """Some values, as a table would hold them."""
        if self.labels is not None:
            return np.array(self.labels, object)[values.astype(np.intp)]
        return (86_400 * values).round().astype("M8[s]") if self.is_date else values

    def bins(self, most: int = _BINS) -> np.ndarray:
        """In rising order, and as equal in size as ties allow."""
        sizes = np.bincount(self.levels)
        if len(sizes) <= most:
            return self.levels
        middles = (sizes.cumsum() - sizes / 2) * most // len(self.levels)
        return np.unique(middles, return_inverse=True)[1][self.levels]


@dataclass(frozen=True)
class Discrepancy:
    #: "curve", "grouping", "level", "dispersion", "zeros" or "tails".
    kind: str
    p_value: float
    #: As a multiple of the least that matters.
    size: float
    problem: str
    column: SampledColumn | None = None


def measure(outcome: Outcome, columns: Sequence[SampledColumn]) -> Iterator[Discrepancy]:
    """One for each test that applies."""
    for part in outcome.averageable():
        residuals = part.residuals()
        if part.is_quantity:
            yield from _of_shape(part, residuals)
        # A few wild counts would hold all the variance, and hide any pattern in the rest.
        bound = max(_WILD, np.quantile(np.abs(residuals[:, 0]), 1 - _MOST_WILD))
        residuals = residuals.clip(-bound, bound, out=residuals)
        residuals -= residuals.mean(0, dtype=float)
        spread = np.sqrt(np.square(residuals).mean(0, dtype=float))
        residuals /= np.where(spread > 0, spread, 1)
        squares, least = np.square(residuals), _least_share(part)
        yield _of_level(part, least)
        for column in columns:
            yield from _of_column(part.name, column, residuals, squares, least)


def p_value(statistics: np.ndarray, least_skewness: float = 0.0) -> float:
    """How often a replicate would exceed the first of these, which is the observed table's.

    Beyond all the replicates, a gamma with their first three moments stands in, by Wilson and
    Hilferty's cube root. So few can understate a skewness, hence the least that theory gives.
    """
    observed, replicates = float(statistics[0]), statistics[1:].astype(float)
    counted = (1 + np.count_nonzero(~(replicates < observed))) / len(statistics)
    if counted > 1 / len(statistics) or not 0 < (sd := replicates.std()) < math.inf:
        return counted
    skewness = max(np.mean(((replicates - replicates.mean()) / sd) ** 3), least_skewness, 0.1)
    root = np.cbrt(1 + skewness * (observed - replicates.mean()) / sd / 2)
    return min(counted, NormalDist().cdf(-(6 / skewness * (root - 1) + skewness / 6)))


def sums_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`[codes, tables]` from `[rows, tables]`."""
    sums = torch.from_numpy(np.zeros((codes.max() + 1, values.shape[1]), values.dtype))
    return sums.index_add_(0, torch.from_numpy(codes), torch.from_numpy(values)).numpy()


def _least_share(outcome: Outcome) -> float:
    of_rare_events = _LEAST_CHANGE_OF_RATE**2 * float(outcome.variance.mean())
    return min(_LEAST_SHARE, of_rare_events or 1) if outcome.is_discrete else _LEAST_SHARE


def _of_column(
    name: str, column: SampledColumn, residuals: np.ndarray, squares: np.ndarray, least: float
) -> Iterator[Discrepancy]:
    for kind, applies in ("curve", column.may_curve), ("grouping", column.may_group):
        if not applies:
            continue
        codes = column.bins() if kind == "curve" else column.levels
        sizes = np.bincount(codes)
        if (num_shared := np.count_nonzero(sizes > 1)) < 2:
            continue
        # The mean product of two rows of one level: an intraclass correlation. Leaving out each
        # row's own square keeps it at zero however their variances differ.
        weights = (1 / sizes).astype("f4")
        products = weights @ np.square(sums_by(codes, residuals)) - weights[codes] @ squares
        shares = products / (len(codes) - len(sizes))
        share = min(float(shares[0] - shares[1:].mean()), 1)
        where = "along" if kind == "curve" else "between the levels of"
        problem = (
            f"the residuals of {name!r} differ {where} {column.name!r}, which accounts for "
            f"{_percent(share)} of their variance"
        )
        chance = p_value(shares, math.sqrt(8 / (num_shared - 1)))
        yield Discrepancy(kind, chance, share / least, problem, column)


def _of_level(outcome: Outcome, least: float) -> Discrepancy:
    means, (centre, scale) = outcome.tables.mean(0, dtype=float), outcome.units
    gap, sd = means[0] - means[1:].mean(), math.sqrt(outcome.variance.mean()) or 1
    observed, expected = centre + scale * means[0], centre + scale * means[1:].mean()
    problem = (
        f"{outcome.name!r} averages {observed:.4g} in these rows, which is "
        f"{abs(observed - expected):.3g} {'more' if gap > 0 else 'less'} than the model expects"
    )
    chance = min(1, 2 * p_value(np.sign(gap) * means))
    return Discrepancy("level", chance, (gap / sd) ** 2 / (4 * least), problem)


def _of_shape(outcome: Outcome, residuals: np.ndarray) -> Iterator[Discrepancy]:
    """Only excesses count, since a fit with many parameters lies close to its own rows."""
    name, num_rows = outcome.name, len(residuals)
    variances = np.square(residuals).mean(0, dtype=float) + 1e-12
    ratio = variances[0] / variances[1:].mean()
    yield Discrepancy(
        "dispersion",
        p_value(np.log(variances)),
        (ratio - 1) / (_LEAST_DISPERSION - 1),
        f"{name!r} is overdispersed: it varies {ratio:,.1f} times as much as the model allows, so "
        "the intervals are too narrow",
    )
    if outcome.is_discrete:
        zeros = (outcome.tables == 0).mean(0)
        yield Discrepancy(
            "zeros",
            p_value(zeros, _skewness_of_count(zeros[1:].mean() * num_rows)),
            (zeros[0] - zeros[1:].mean()) / _LEAST_ZEROS,
            f"{name!r} has too many zeros: {_percent(zeros[0])} of the rows, where the model "
            f"expects {_percent(zeros[1:].mean())}",
        )
    distances = np.abs(residuals if outcome.is_discrete else outcome.standardised())
    far = (distances > np.quantile(distances[:, 1:51], 1 - _FAR_OUT)).mean(0)
    usual = max(far[1:].mean(), _FAR_OUT / 10)
    yield Discrepancy(
        "tails",
        p_value(far, _skewness_of_count(usual * num_rows)),
        (far[0] / usual - 1) / (_LEAST_FAR_RATIO - 1),
        f"{name!r} has heavy tails: {_percent(far[0])} of the rows lie far from their prediction, "
        f"where the model expects {_percent(usual)}",
    )


def _skewness_of_count(mean: float) -> float:
    return 1 / math.sqrt(mean) if mean else 0.0


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"
