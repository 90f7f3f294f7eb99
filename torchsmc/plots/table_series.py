"""Figures of a table's fit in time."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from torchsmc.errors import ArgumentError, DataError, import_extra, refuse_unknown
from torchsmc.plots.canvas import add_legend, as_label, new_figure
from torchsmc.plots.series import LEAST_PAST, PAST_PER_ROW, draw_band, forecast_of_rows
from torchsmc.problems import did_you_mean, option
from torchsmc.regression.fit import TableFit
from torchsmc.regression.series.components import Components, observed_in
from torchsmc.regression.series.fit import in_time, outlook_of
from torchsmc.regression.series.observed import Observed
from torchsmc.results.posterior import Posterior
from torchsmc.results.predictive import tails_of
from torchsmc.tables.cells import show
from torchsmc.tables.files import TableData
from torchsmc.tables.options import reading_from, words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Labels = object | Sequence[object] | None
# Without names, so many series are drawn.
_FIRST_SERIES = 4


def forecast(
    fit: TableFit | Posterior,
    data: TableData,
    past: TableData = None,
    *,
    series: Labels = None,
    interval: float = 0.95,
    **reading: object,
) -> "Figure":
    """The forecast of later rows with its interval, after the outcomes that led to it.

    Args:
        fit: From `regress` with `time=`, or the posterior of a model whose rows carry state.
        data: Rows at later times. Any targets among them are drawn, and so are any fitted rows.
            For a posterior, what its `forecast` takes.
        past: More rows to draw, such as the fitted ones.
        series: One label or several, each of which gets a panel. The default is the first four.
            For a posterior, one id.
        interval: The share that the band holds.
        reading: The options of `TableDataset` from `delimiter` to `date_order`.

    Example:
        >>> import numpy as np, torchsmc
        >>> rows = {"day": np.arange(60), "y": np.random.default_rng(0).normal(size=60).cumsum()}
        >>> fit = torchsmc.regress("y ~ level()", rows, time="day", seed=0, progress=False)
        >>> torchsmc.plots.forecast(fit, {"day": range(60, 70)}, rows).savefig("forecast.png")
    """
    if isinstance(fit, Posterior):
        refuse_unknown(reading, ())
        return forecast_of_rows(fit, data, past, series, interval)
    rows, parts = outlook_of(in_time(fit), data, past, interval, reading_from(reading))
    if not (is_forecast := ~np.isnan(parts[0])).any():
        cause = "none of these rows follows the fitted ones, so there is nothing to forecast"
        raise DataError(cause, kind="no-rows", remedy="Add rows at later times")
    labels = _chosen(rows, is_forecast, series, _FIRST_SERIES)
    figure, panels = _panels(len(labels), rows, shares_time=False)
    for axes, label in zip(panels, labels, strict=True):
        ahead, seen = (_in_order(rows, label, own) for own in (is_forecast, ~np.isnan(rows.y)))
        before, after = seen[~rows.is_later[seen]], seen[rows.is_later[seen]]
        before = before[-max(PAST_PER_ROW * len(ahead), LEAST_PAST) :]
        if len(before):
            axes.plot(rows.times[before], rows.y[before], color="0.25", lw=1, label="observed")
        if len(after):
            axes.plot(rows.times[after], rows.y[after], ".", color="0.25", label="observed later")
        mean, lower, upper = (part[ahead] for part in parts)
        draw_band(axes, rows.times[ahead], mean, lower, upper, f"{100 * interval:.4g}% interval")
        axes.set_ylabel(as_label(rows.target))
        axes.set_title(as_label(label, 60), fontsize="medium")
    add_legend(figure)
    return figure


def components(
    fit: TableFit,
    data: TableData,
    *,
    series: object = None,
    interval: float = 0.95,
    **reading: object,
) -> "Figure":
    """The target, and below it each term's path with its interval, for one series.

    Args:
        fit: From `regress` with `time=`.
        data: As for `SeriesFit.components`.
        series: Its label. The default is the first.
        interval: The share that each band holds, if the path's posterior is normal.
        reading: The options of `TableDataset` from `delimiter` to `date_order`.

    Example:
        >>> import numpy as np, torchsmc
        >>> day, noise = np.arange(60), np.random.default_rng(0).normal(size=60)
        >>> rows = {"day": day, "y": noise.cumsum() + 5 * (day % 2)}
        >>> formula = "y ~ level() + season(2)"
        >>> fit = torchsmc.regress(formula, rows, time="day", seed=0, progress=False)
        >>> len(torchsmc.plots.components(fit, rows).axes)
        3
    """
    tails_of(interval)
    found = in_time(fit).components(data, progress=False, **reading)
    return components_from(found, series, interval)


def components_from(found: Components, series: object = None, interval: float = 0.95) -> "Figure":
    rows = observed_in(found)
    is_placed = rows.times == rows.times
    label = _chosen(rows, is_placed, None if series is None else [series], 1)[0]
    own, reach = _in_order(rows, label, is_placed), NormalDist().inv_cdf(tails_of(interval)[1])
    figure, (top, *panels) = _panels(1 + len(found), rows, shares_time=True)
    top.plot(rows.times[own], rows.y[own], ".-", color="0.25", lw=0.8, ms=2)
    top.set_ylabel(as_label(rows.target, wrap=16))
    top.set_title(as_label(label, 60), fontsize="medium")
    for axes, (name, (means, sds)) in zip(panels, found.items(), strict=True):
        mean, sd = means.numpy()[own], sds.numpy()[own]
        draw_band(axes, rows.times[own], mean, mean - reach * sd, mean + reach * sd)
        axes.set_ylabel(as_label(name, wrap=16))
    figure.align_ylabels()
    return figure


def _chosen(rows: Observed, is_usable: np.ndarray, wanted: Labels, usual: int) -> list[str]:
    known = list(dict.fromkeys(rows.series[is_usable].tolist()))
    for label in (labels := known[:usual] if wanted is None else list(words(wanted))) or [""]:
        if label not in known:
            raise ArgumentError(
                f"{option('series')} names {show([label])}, which these rows do not have",
                kind="unknown-level",
                parameter="series",
                remedy=did_you_mean(label, known) or f"They have {show(known)}",
            )
    return labels


def _in_order(rows: Observed, label: str, is_wanted: np.ndarray) -> np.ndarray:
    own = np.flatnonzero(is_wanted & (rows.series == label))
    return own[rows.times[own].argsort(kind="stable")]


def _panels(count: int, rows: Observed, shares_time: bool) -> tuple["Figure", list["Axes"]]:
    figure = new_figure(7.5, 3.6 if count == 1 else 0.6 + (1.5 if shares_time else 2.1) * count)
    panels = list(figure.subplots(count, sharex=shares_time, squeeze=False)[:, 0])
    panels[-1].set_xlabel(as_label(rows.time))
    for axes in panels if rows.times.dtype.kind == "M" else ():
        dates = import_extra("matplotlib.dates", "plots")
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return figure, panels
