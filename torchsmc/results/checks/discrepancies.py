"""Statistics that grow when a model is wrong, each set against the same for simulated tables."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from torchsmc.results.checks.columns import SampledColumn, sums_by
from torchsmc.results.checks.outcomes import Outcome
from torchsmc.results.checks.significance import Discrepancy, Kind, percent
from torchsmc.results.checks.spread import changes_of_spread

# Enough rows make any flaw significant, so it must also be this large. All are judgements.
# A pattern holds this share of the residual variance, or moves a rare event's rate by this much.
_LEAST_SHARE, _LEAST_CHANGE_OF_RATE = 0.005, 0.2
#: The variance is this many times the model's, so that sds are a tenth too small.
LEAST_DISPERSION = 1.2
#: This share of all rows are zeros that the model does not expect.
LEAST_ZEROS = 0.02
# Rows are far out if this share of simulated ones are as far, and matter at twice that.
_FAR_OUT, _LEAST_FAR_RATIO = 0.002, 2.0
# Residuals are cut off at this many sds, or further out if more than this share lie beyond.
_WILD, _MOST_WILD = 5.0, 0.005
# That of a standardised zero in float32.
_ROUNDING = 2e-7
# A column with more may have a level for each row, whose copies agree whatever the model is.
_MOST_LEVELS = 50


def measure(outcome: Outcome, columns: Sequence[SampledColumn]) -> Iterator[Discrepancy]:
    """One for each test that applies."""
    if outcome.above_zero:
        rows, positive = outcome.above_zero
        yield from _of_zeros(outcome.whether_zero(), columns)
        wholes = {column.name: column for column in columns}
        for test in measure(positive, [column.take(rows) for column in columns]):
            yield replace(test, column=test.column and wholes[test.column.name])
        return
    for part in outcome.averageable():
        residuals = part.residuals()
        if part.is_quantity:
            yield from _of_shape(part, residuals)
        # A few wild counts would hold all the variance, and hide any pattern in the rest.
        bound = max(_WILD, np.quantile(np.abs(residuals[:, 0]), 1 - _MOST_WILD))
        residuals = residuals.clip(-bound, bound, out=residuals)
        if part.has_free_spread:
            yield from changes_of_spread(part, residuals, columns)
        squares, least = np.square(_standardise(residuals)), _least_share(part)
        yield _of_level(part, least)
        for column in columns:
            yield from _of_column(part.name, column, residuals, squares, least)


def _standardise(residuals: np.ndarray) -> np.ndarray:
    """Each table's, in place."""
    residuals -= residuals.mean(0, dtype=float)
    spread = np.sqrt(np.square(residuals).mean(0, dtype=float))
    residuals /= np.where(spread > 0, spread, 1)
    return residuals


def _of_zeros(whether: Outcome, columns: Sequence[SampledColumn]) -> Iterator[Discrepancy]:
    """The chance of a zero may follow any column, also one that the mean has effects for."""
    name, residuals = whether.name, _standardise(whether.residuals())
    squares, least = np.square(residuals), _least_share(whether)
    yield _of_level(replace(whether, name=f"{name} = 0"), least)
    for column in columns:
        is_number = column.labels is None
        spans_rows = column.may_group or column.levels.max() < _MOST_LEVELS
        seen = replace(column, may_curve=is_number, may_group=spans_rows and not is_number)
        for test in _of_column(name, seen, residuals, squares, least):
            problem = test.problem.replace("the residuals of", "the zeros of", 1)
            codes = column.bins()
            heights = sums_by(codes, residuals[:, :1].copy())[:, 0] / np.bincount(codes)
            is_straight = column.is_straight(codes, heights)
            yield replace(
                test, kind="zeros", problem=problem, column=column, is_straight=is_straight
            )


def _least_share(outcome: Outcome) -> float:
    of_rare_events = _LEAST_CHANGE_OF_RATE**2 * float(outcome.variance.mean())
    return min(_LEAST_SHARE, of_rare_events or 1) if outcome.is_discrete else _LEAST_SHARE


def _of_column(
    name: str, column: SampledColumn, residuals: np.ndarray, squares: np.ndarray, least: float
) -> Iterator[Discrepancy]:
    kinds: dict[Kind, bool] = {"curve": column.may_curve, "grouping": column.may_group}
    for kind, applies in kinds.items():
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
            f"{percent(share)} of their variance"
        )
        skewness = math.sqrt(8 / (num_shared - 1))
        yield Discrepancy(kind, name, shares, share / least, problem, column, skewness)


def _of_level(outcome: Outcome, least: float) -> Discrepancy:
    means, (centre, scale) = outcome.tables.mean(0, dtype=float), outcome.units
    gap, sd = means[0] - means[1:].mean(), math.sqrt(outcome.variance.mean()) or 1
    observed, expected = centre + scale * means[0], centre + scale * means[1:].mean()
    problem = (
        f"{outcome.name!r} averages {observed:.4g} in these rows, which is "
        f"{abs(observed - expected):.3g} {'more' if gap > 0 else 'less'} than the model expects"
    )
    size = (gap / sd) ** 2 / (4 * least)
    return Discrepancy("level", outcome.name, np.sign(gap) * means, size, problem, sides=2)


def _of_shape(outcome: Outcome, residuals: np.ndarray) -> Iterator[Discrepancy]:
    """Only excesses count, since a fit with many parameters lies close to its own rows."""
    name, num_rows = outcome.name, len(residuals)
    variances = np.square(residuals).mean(0, dtype=float) + 1e-12
    ratio = variances[0] / variances[1:].mean()
    yield Discrepancy(
        "dispersion",
        name,
        np.log(variances),
        (ratio - 1) / (LEAST_DISPERSION - 1),
        f"{name!r} is overdispersed: it varies {ratio:,.1f} times as much as the model allows, so "
        "its predictive intervals are too narrow",
    )
    if (zeros := _shares_of_zeros(outcome)) is not None:
        expected = zeros[1:].mean()
        yield Discrepancy(
            "zeros",
            name,
            zeros,
            (zeros[0] - expected) / LEAST_ZEROS,
            f"{name!r} has too many zeros: {percent(zeros[0])} of the rows, where the model "
            f"expects {percent(expected)}",
            least_skewness=_skewness_of_count(expected * num_rows),
        )
    distances = np.abs(residuals if outcome.is_discrete else outcome.standardised())
    far = (distances > np.quantile(distances[:, 1:51], 1 - _FAR_OUT)).mean(0)
    usual = max(far[1:].mean(), _FAR_OUT / 10)
    yield Discrepancy(
        "tails",
        name,
        far,
        (far[0] / usual - 1) / (_LEAST_FAR_RATIO - 1),
        f"{name!r} has heavy tails: {percent(far[0])} of the rows lie far from their prediction, "
        f"where the model expects {percent(usual)}",
        least_skewness=_skewness_of_count(usual * num_rows),
    )


def _shares_of_zeros(outcome: Outcome) -> np.ndarray | None:
    """For each table. A simulated amount is zero if it would be, rounded as the observed are."""
    if outcome.is_discrete:
        return (outcome.tables == 0).mean(0)
    centre, scale = outcome.units
    zero, observed = -centre / scale, outcome.tables[:, 0]
    is_zero = np.isclose(observed, zero, rtol=_ROUNDING, atol=0)
    if np.count_nonzero(is_zero) < 2:
        return None
    gaps = np.diff(np.unique(observed))
    reach = np.median(gaps) / 2 if len(gaps) else 0.0
    return np.append(is_zero.mean(), (np.abs(outcome.tables[:, 1:] - zero) < reach).mean(0))


def _skewness_of_count(mean: float) -> float:
    return 1 / math.sqrt(mean) if mean else 0.0
