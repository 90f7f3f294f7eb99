"""Figures of a series' forecast and of its states."""

from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchsmc.core.abilities import running
from torchsmc.core.series_reading import read_series
from torchsmc.data.batch import Batch, map_batch, take
from torchsmc.data.series import Keyed, as_data, by_row, keys_of, outcome_of
from torchsmc.errors import ArgumentError, ArgumentTypeError, brief
from torchsmc.models import HiddenMarkov
from torchsmc.plots.canvas import add_legend, as_label, new_figure
from torchsmc.results.posterior import Posterior, parts_of
from torchsmc.results.predictive import tails_of
from torchsmc.results.series import future_rows, require_series
from torchsmc.results.summary import entry_names
from torchsmc.runtime.records import fields_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# More panels than this are too low to read.
_MAX_PANELS = 6
# The past that is drawn, as a multiple of the rows that are forecast, and the least of it.
PAST_PER_ROW, LEAST_PAST = 6, 60
_NUM_DRAWS = 4000


def states(
    posterior: Posterior,
    data: object,
    *,
    series: object = None,
    smoothed: bool = True,
    interval: float = 0.95,
) -> "Figure":
    """A series, and below it the first few numbers of its state, each with its interval.

    A hidden Markov model gets the chance of each state.

    Args:
        posterior: Of a model whose rows carry state. A table's fit has `components`.
        data: As for `Posterior.smoothed`.
        series: The id of one of a `data.Series`. The default is the first.
        smoothed: Whether each state is given all the rows, or only those so far.
        interval: The share that each band holds, if the state's posterior is normal.

    Example:
        >>> import torch, torchsmc
        >>> noise = torch.randn(200, generator=torch.Generator().manual_seed(0))
        >>> y = torch.tensor([0.0, 5.0] * 2).repeat_interleave(50) + noise
        >>> model = torchsmc.models.HiddenMarkov(2)
        >>> pf = torchsmc.ParticleFilter(model, 200, seed=0, progress=False)
        >>> torchsmc.plots.states(pf.fit(y), y).savefig("states.png")
    """
    reach = NormalDist().inv_cdf(tails_of(interval)[1])
    rows = _read(posterior, data, "plots.states")
    rows = _of_series(rows, _key(rows, series))
    found = (posterior.smoothed if smoothed else posterior.filtered)(as_data(rows))
    means, sds = (dict(_columns("state", part)) for part in found)
    is_chances = isinstance(posterior.model, HiddenMarkov)
    figure, (top, *panels) = _panels(2 if is_chances else 1 + min(len(means), _MAX_PANELS - 1))
    for _, values in list(_columns("y", outcome_of(rows.rows)))[:_MAX_PANELS]:
        top.plot(values, ".-", color="0.25", lw=0.8, ms=2)
    top.set_ylabel("y")
    times = np.arange(len(rows.keys))
    if is_chances:
        labels = [f"state {k}" for k in range(len(means))]
        panels[0].stackplot(times, *means.values(), labels=labels, step="mid", lw=0)
        panels[0].set(ylabel="chance", ylim=(0, 1))
        add_legend(figure)
    for axes, (name, mean) in zip(panels * (not is_chances), means.items(), strict=False):
        draw_band(axes, times, mean, mean - reach * sds[name], mean + reach * sds[name])
        axes.set_ylabel(as_label(name, wrap=16))
    figure.align_ylabels()
    return figure


def forecast_of_rows(
    posterior: Posterior, future: object, past: object, series: object, interval: float
) -> "Figure":
    """Of one series, with a panel for each number of its outcome."""
    require_series(posterior.model, "plots.forecast")
    rows = future_rows(parts_of(posterior), future)
    rows = _of_series(rows, key := _key(rows, series))
    drawn = posterior.forecast(as_data(rows), _NUM_DRAWS, seed=0)
    before: dict[str, np.ndarray] = {}
    if past is not None:
        before = dict(_columns("y", outcome_of(_of_series(_read(posterior, past, ""), key).rows)))
    paths = list(_columns("y", map_batch(lambda leaf: leaf.flatten(0, 1), drawn)))[:_MAX_PANELS]
    figure, panels = _panels(len(paths))
    for axes, (name, values) in zip(panels, paths, strict=True):
        seen, values = before.get(name, values[:0]), values.reshape(_NUM_DRAWS, -1)
        times = np.arange(len(seen))[-max(PAST_PER_ROW * values.shape[1], LEAST_PAST) :]
        if len(seen):
            axes.plot(times, seen[times], color="0.25", lw=1, label="observed")
        lower, upper = np.quantile(values, tails_of(interval), 0)
        ahead, label = len(seen) + np.arange(values.shape[1]), f"{100 * interval:.4g}% interval"
        draw_band(axes, ahead, values.mean(0), lower, upper, label)
        axes.set_ylabel(as_label(name))
    add_legend(figure)
    return figure


def draw_band(
    axes: "Axes",
    times: np.ndarray,
    mean: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    label: str = "",
) -> None:
    axes.plot(times, mean, "o" if len(times) == 1 else "-", color="C0", lw=1.2, label="forecast")
    if len(times) == 1:
        axes.vlines(times, lower, upper, color="C0", alpha=0.5, label=label)
    else:
        axes.fill_between(times, lower, upper, color="C0", alpha=0.25, lw=0, label=label)


def _read(posterior: Posterior, data: object, name: str) -> Keyed:
    if not isinstance(posterior, Posterior):
        cause = f"{name} plots a Posterior, not a {type(posterior).__name__}"
        raise ArgumentTypeError(
            cause, kind="wrong-type", remedy="For a table, use plots.components"
        )
    require_series(posterior.model, name)
    carried = parts_of(posterior).carried
    with running(posterior.model):
        return read_series(data, posterior.model, carried and carried.example)


def _key(rows: Keyed, series: object) -> int:
    if series is None:
        return int(rows.keys[0])
    if (key := int(keys_of([series], 1))) not in rows.keys:
        cause = f"these rows have no series with the id {brief(repr(series))}"
        raise ArgumentError(cause, kind="unknown-level", parameter="series")
    return key


def _of_series(rows: Keyed, key: int) -> Keyed:
    return take(rows, (rows.keys == key).nonzero()[:, 0])


def _columns(name: str, values: Batch) -> Iterator[tuple[str, np.ndarray]]:
    """Each number of the rows, by its name."""
    if isinstance(values, Tensor):
        columns = by_row(values).double().cpu().numpy().T
        yield from zip(entry_names(name, values.shape[1:]), columns, strict=True)
        return
    names = fields_of(values) or [f"{name}[{k}]" for k in range(len(values))]
    for own, part in (
        values.items() if isinstance(values, Mapping) else zip(names, values, strict=True)
    ):
        yield from _columns(str(own), part)


def _panels(count: int) -> tuple["Figure", list["Axes"]]:
    figure = new_figure(7.5, 3.6 if count == 1 else 0.8 + 1.5 * count)
    panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    panels[-1].set_xlabel("row")
    return figure, panels
