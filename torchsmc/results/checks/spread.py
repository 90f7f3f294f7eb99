"""A spread that changes along a column, or with the prediction."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from torchsmc.results.checks.columns import SampledColumn, sums_by
from torchsmc.results.checks.outcomes import Outcome
from torchsmc.results.checks.significance import Discrepancy

# The rows' sds depart from the model's by this share, as when half are 1.35 times as wide as the
# rest. A judgement.
_LEAST_CHANGE = 0.15
# Fewer rows say little about a spread, and more levels cannot each have one.
_LEAST_ROWS, _BINS, _MOST_LEVELS = 10, 6, 50
# Rows are compared only with others that the fit follows about as closely, by these steps of
# `Outcome.leverage`. A fitted row's residual is narrower than a new one's by √(1 - 2 leverage).
_LEVERAGE_STEPS = (0.15, 0.25, 0.35)


def changes_of_spread(
    outcome: Outcome, residuals: np.ndarray, columns: Sequence[SampledColumn]
) -> Iterator[Discrepancy]:
    """`residuals` is `[rows, tables]`."""
    sizes = np.abs(residuals)
    if outcome.leverage is None:
        strata = np.zeros(len(sizes), np.intp)
    else:
        strata = np.unique(np.digitize(outcome.leverage, _LEVERAGE_STEPS), return_inverse=True)[1]
    usual = sums_by(strata, sizes) / np.bincount(strata).astype("f4")[:, None]
    sizes /= np.where(usual > 0, usual, 1)[strata if len(usual) > 1 else 0]
    # As in Levene's test, so that tails that are heavy everywhere do not pass for a change.
    noise = sizes.var(0) + 1e-12
    for column in [*columns, None]:
        if column is None:
            codes, where = SampledColumn("", outcome.predicted).bins(_BINS), "with its prediction"
        elif column.labels is None:
            codes, where = column.bins(_BINS), f"along {column.name!r}"
        elif len(column.labels) <= _MOST_LEVELS:
            codes, where = column.levels, f"between the levels of {column.name!r}"
        else:
            continue
        counts = np.bincount(codes)
        if np.count_nonzero(is_big := counts >= _LEAST_ROWS) < 2:
            continue
        means, counts = (sums_by(codes, sizes) / counts[:, None])[is_big], counts[is_big]
        expected = means[:, 1:].mean(1, keepdims=True)
        ratios = np.divide(means, expected, out=np.ones_like(means), where=expected > 0)
        variances = counts @ np.square(ratios - 1) / counts.sum()
        change = math.sqrt(max(variances[0] - noise[0] * (variances / noise)[1:].mean(), 0))
        low, high = ratios[:, 0].min(), ratios[:, 0].max()
        problem = (
            f"the spread of {outcome.name!r} changes {where}, from about {low:.2g} to {high:.2g} "
            "times what the model has, so some intervals are too wide and others too narrow"
        )
        size, skewness = change / _LEAST_CHANGE, math.sqrt(8 / (len(counts) - 1))
        heights = np.zeros(len(is_big))
        heights[is_big] = np.log(ratios[:, 0].clip(1e-3))
        given = variances / noise, size, problem, column, skewness
        is_straight = column is not None and column.is_straight(codes, heights)
        yield Discrepancy("spread", outcome.name, *given, is_straight=is_straight)
