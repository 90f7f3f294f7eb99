"""Observed outcomes against simulated ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchsmc.errors import ArgumentError, ArgumentTypeError
from torchsmc.plots.canvas import add_legend, as_label, name_ticks, new_panels
from torchsmc.results.checks.columns import SampledColumn, sums_by
from torchsmc.results.checks.outcomes import REFERENCES, Outcome
from torchsmc.results.checks.result import Check, columns_in, outcomes_of
from torchsmc.tables.cells import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BAND = "simulated, 95% band"
# Bars of a histogram, and levels of a column, that can be told apart.
_BARS = 40
_MOST_PANELS = 6


def outcomes(check: Check) -> "Figure":
    """A histogram of the observed outcomes, over the band that simulated tables give.

    The end bars also hold the few rows that lie beyond them.

    Args:
        check: From `fit.check(data)` or `posterior.check(data)`.

    Example:
        >>> import numpy as np, torchsmc
        >>> rows = {"visits": np.random.default_rng(0).geometric(0.2, 500) - 1}
        >>> fit = torchsmc.regress("visits ~ 1", rows, family="negative-binomial", progress=False)
        >>> torchsmc.plots.outcomes(fit.check(rows)).savefig("outcomes.png")
    """
    figure, panels = new_panels(len(outcomes_of(_checked(check))))
    for axes, outcome in zip(panels, outcomes_of(check), strict=True):
        edges, (centre, scale) = _edges(outcome), outcome.units
        shares = np.column_stack([
            np.bincount(edges[1:-1].searchsorted(table), minlength=len(edges) - 1) / len(table)
            for table in outcome.tables.T
        ])  # fmt: skip
        (lower, upper), edges = _band(shares), centre + scale * edges
        axes.stairs(upper, edges, baseline=lower, fill=True, alpha=0.35, label=_BAND)
        axes.stairs(shares[:, 1:].mean(1), edges, baseline=None, color="C0", linewidth=0.8)
        _observed(axes, (edges[1:] + edges[:-1]) / 2, shares[:, 0])
        axes.set(xlabel=as_label(outcome.name), ylabel="share of rows", ylim=(0, None))
        if outcome.classes:
            name_ticks(axes, outcome.classes)
        elif not outcome.is_quantity:
            name_ticks(axes, ["0", "1"])
        elif outcome.is_discrete:
            axes.locator_params("x", integer=True)
        elif _is_skewed(outcome):
            axes.set_xscale("log")
    add_legend(figure)
    return figure


def calibration(check: Check) -> "Figure":
    """The observed mean against the predicted one, in bins of the prediction.

    For an amount or a count, a second panel shows where the outcomes fall in their predictive
    distributions. It is flat for a right model, and U-shaped if the intervals are too narrow.

    Args:
        check: From `fit.check(data)` or `posterior.check(data)`.

    Example:
        >>> import numpy as np, torchsmc
        >>> x, noise = np.random.default_rng(0).logistic(size=(2, 500))
        >>> rows = {"x": x, "y": x > noise}
        >>> fit = torchsmc.regress("y ~ x", rows, seed=0, progress=False)
        >>> torchsmc.plots.calibration(fit.check(rows)).savefig("calibration.png")
    """
    parts = _parts(_checked(check))
    # With no predictors, all that tells the rows' means apart is the noise of simulation.
    by_mean = [part for part in parts if columns_in(check) or not part.is_quantity]
    by_rank = [part for part in parts if part.is_quantity][: _MOST_PANELS - len(by_mean)]
    figure, panels = new_panels(len(by_mean) + len(by_rank))
    for axes, part in zip(panels, by_mean, strict=False):
        digits, exponents = np.frexp(part.predicted)  # rounding error must not split equal rows
        rounded = SampledColumn("", np.ldexp(digits.round(4), exponents))
        means = _means(part, rounded.bins(_num_bins(part)))
        predicted = _middle(part, means)
        order = predicted.argsort()
        _compare(axes, predicted[order], means[order], is_curve=len(means) > 2)
        axes.plot(predicted[order], predicted[order], color="C0", linewidth=0.8)
        axes.set(xlabel="predicted", ylabel=_mean_label(part))
        axes.locator_params("x", nbins=4)
    for axes, part in zip(panels[len(by_mean) :], by_rank, strict=True):
        _draw_ranks(axes, part)
    add_legend(figure)
    return figure


def residuals(check: Check, column: str) -> "Figure":
    """How far the observed mean lies from the predicted one, along a column or by its levels.

    Points outside the band show a missing curve or grouping. Of more than 40 levels, it shows
    those with the most rows.

    Args:
        check: From `fit.check(data)` or `posterior.check(data)`.
        column: A predictor, or an unused column that could be a grouping. Those of a posterior
            are named as "x[:, 0]".

    Example:
        >>> import numpy as np, torchsmc
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
        >>> rows = {"x": x, "y": x**2 + noise}
        >>> fit = torchsmc.regress("y ~ x", rows, seed=0, progress=False)
        >>> torchsmc.plots.residuals(fit.check(rows), "x").savefig("residuals.png")
    """
    own, parts = find_column(columns_in(_checked(check)), column), _parts(check)
    grouped = any(f.kind == "grouping" and f.column == own.name for f in check.findings)
    if grouped and own.labels is None:
        own = replace(own, values=own.levels, labels=[f"{v:.15g}" for v in np.unique(own.values)])
    figure, panels = new_panels(len(parts))
    for axes, part in zip(panels, parts, strict=True):
        codes = own.bins(_num_bins(part)) if own.labels is None else own.levels
        gaps, title = _means(part, codes), as_label(own.name)
        gaps -= _middle(part, gaps)[:, None]
        if own.labels is None:
            middles = np.bincount(codes, own.values) / np.bincount(codes)
            _compare(axes, along_axis(axes, own, middles), gaps, is_curve=len(gaps) > 2)
        else:
            shown = commonest(own, _BARS)
            _compare(axes, np.arange(len(shown)), gaps[shown], is_curve=False)
            name_ticks(axes, [own.labels[level] for level in shown])
            title += f" ({len(shown)} of {len(own.labels):,})" * (len(shown) < len(own.labels))
        axes.axhline(0, color="C0", linewidth=0.8)
        axes.set(xlabel=title, ylabel=f"{_mean_label(part)},\nless the prediction")
    add_legend(figure)
    return figure


def find_column(columns: Sequence[SampledColumn], name: str) -> SampledColumn:
    by_name = {column.name: column for column in columns}
    if name not in by_name:
        known = f"There are {show(by_name, 20)}" if by_name else "There are none"
        raise ArgumentError(
            f"{show([str(name)])} is not among the columns to plot against. {known}",
            kind="unknown-column",
            parameter="column",
        )
    return by_name[name]


def commonest(column: SampledColumn, most: int) -> np.ndarray:
    """Some of its levels, in their order."""
    sizes = np.bincount(column.levels)[: len(column.labels or ())]
    return np.sort(np.argsort(-sizes, kind="stable")[:most])


def along_axis(axes: "Axes", column: SampledColumn, numbers: np.ndarray) -> np.ndarray:
    if not column.is_date:
        return numbers
    axes.tick_params("x", labelrotation=30)
    return column.as_given(numbers)


def _checked(check: Check) -> Check:
    if not isinstance(check, Check):
        raise ArgumentTypeError(
            f"this plot takes the result of fit.check(data), not a {type(check).__name__}",
            kind="wrong-type",
            parameter="check",
        )
    return check


def _parts(check: Check) -> list[Outcome]:
    return [part for outcome in outcomes_of(check) for part in outcome.averageable()]


def _num_bins(outcome: Outcome) -> int:
    return int(np.clip(len(outcome.tables) // 50, 4, 20))


def _means(outcome: Outcome, codes: np.ndarray) -> np.ndarray:
    """`[codes, tables]`, in the user's units. Successes come as a share of the trials."""
    (centre, scale), sizes = outcome.units, np.bincount(codes, outcome.trials)
    return centre + scale * sums_by(codes, outcome.tables) / sizes.clip(1)[:, None]


def _middle(outcome: Outcome, means: np.ndarray) -> np.ndarray:
    """Of the simulated tables. A median withstands heavy tails, but is zero for rare events."""
    return means[:, 1:].mean(1) if outcome.is_discrete else np.median(means[:, 1:], 1)


def _mean_label(outcome: Outcome) -> str:
    name = as_label(outcome.name, 22)
    if outcome.classes:
        return f"mean rank of {name}"
    return (
        f"mean of {name}" if outcome.is_quantity and outcome.trials is None else f"rate of {name}"
    )


def _is_skewed(outcome: Outcome) -> bool:
    """Whether it needs a log scale."""
    some = outcome.tables[:, :10]
    if outcome.is_discrete or outcome.units != (0, 1) or some.min() <= 0:
        return False
    return bool(np.quantile(some, 0.995) > 15 * np.median(some))


def _edges(outcome: Outcome) -> np.ndarray:
    if not outcome.is_quantity:
        return np.arange(max(len(outcome.classes), 2) + 1) - 0.5
    ends = np.quantile(outcome.tables[:, :10], [0.005, 0.995], axis=0)
    low, high = min(ends[0, 0], np.median(ends[0])), max(ends[1, 0], np.median(ends[1]))
    if outcome.is_discrete:
        width = (high - low) // _BARS + 1
        return np.arange(np.floor(low), np.ceil(high) + width + 1, width) - 0.5
    count = int(np.clip(len(outcome.tables) ** 0.5, 8, _BARS))
    if _is_skewed(outcome):
        return np.geomspace(low, high, count + 1)
    first, third = np.quantile(outcome.tables[:, :10], [0.25, 0.75])
    reach = 5 * (third - first)
    return np.linspace(max(low, first - reach), min(high, third + reach), count + 1)


def _draw_ranks(axes: "Axes", outcome: Outcome) -> None:
    """Ties are broken at random, so that counts too give a flat line."""
    tables, count = outcome.tables[:, :101], _num_bins(outcome)
    below, not_above = outcome.ranks(tables), outcome.ranks(tables, "right")
    places = below + np.random.default_rng(0).random(below.shape) * (not_above - below + 1)
    bins = (places * count / (REFERENCES + 1)).astype(np.intp)
    density = np.column_stack([np.bincount(own, minlength=count) for own in bins.T]) * count
    _compare(axes, (np.arange(count) + 0.5) / count, density / len(bins), is_curve=True)
    axes.axhline(1, color="C0", linewidth=0.8)
    axes.set(xlabel=f"predictive quantile of {as_label(outcome.name, 14)}", ylabel="density")
    axes.set(xlim=(0, 1), ylim=(0, None))


def _compare(axes: "Axes", places: np.ndarray, values: np.ndarray, is_curve: bool) -> None:
    """`values` is `[places, tables]`."""
    if is_curve:
        axes.fill_between(places, *_band(values), alpha=0.35, linewidth=0, label=_BAND)
    else:
        axes.vlines(places, *_band(values), alpha=0.35, linewidth=5, label=_BAND)
    _observed(axes, places, values[:, 0])


def _band(values: np.ndarray) -> np.ndarray:
    return np.quantile(values[:, 1:], [0.025, 0.975], axis=1)


def _observed(axes: "Axes", places: np.ndarray, values: np.ndarray) -> None:
    axes.plot(places, values, "o", color="black", markersize=3.5, label="observed")
