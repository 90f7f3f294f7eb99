"""Forests: many estimates, each with its interval."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchsmc.errors import ArgumentError
from torchsmc.plots.canvas import as_label, figure_of, new_figure, pick_entries, posterior_of
from torchsmc.regression.fit import TableFit
from torchsmc.regression.groups.effects import Effects
from torchsmc.results.posterior import Posterior
from torchsmc.results.summary import to_precision

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Lines that can each have a name, and lines that can be told apart without one.
_NAMED, _DRAWN = 50, 300


def forest(
    fit: TableFit | Posterior, group: str | None = None, *, names: str | Sequence[str] | None = None
) -> "Figure":
    """The mean and central 95% interval of each coefficient, or of each level's effects.

    Of more than 50 coefficients, it shows those that lie the most sds from zero. Levels are sorted
    by their first effect. More than 50 go unnamed, and of more than 300 it shows evenly spaced
    ranks, with both extremes.

    Args:
        fit: From `regress`, or any posterior.
        group: A grouping, as for `fit.effects`. Each of its effects gets a panel.
        names: Coefficients such as "x" or "g[b]", where "g" is all of its levels, or with `group`
            its effects. The default is all, less the intercept, which would dwarf the others.

    Example:
        >>> import numpy as np, torchsmc
        >>> x, z, noise = np.random.default_rng(0).normal(size=(3, 500))
        >>> rows = {"x": x, "z": z, "y": 2 * x + noise}
        >>> fit = torchsmc.regress("y ~ x + z", rows, seed=0, progress=False)
        >>> figure = torchsmc.plots.forest(fit)
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['x', 'z', 'sigma']
        >>> figure.savefig("forest.png")
    """
    if names is not None and not len(names):
        raise ArgumentError(
            "names is empty",
            kind="empty",
            parameter="names",
            remedy="Leave it out to show everything",
        )
    if group is None:
        return _of_coefficients(posterior_of(fit), names)
    if not isinstance(fit, TableFit):
        raise ArgumentError(
            "only a fit from `regress` has groupings",
            kind="no-groupings",
            parameter="group",
            remedy="Pick entries with `names`. A multilevel model's effects are in its joint, as "
            f"in forest(posterior.joint, names={group!r})",
        )
    return _of_levels(fit.effects(group), group, [names] if isinstance(names, str) else names)


def _of_coefficients(posterior: Posterior, names: str | Sequence[str] | None) -> "Figure":
    entries = pick_entries(posterior, names)
    if names is None and len(entries) > 1:
        entries.pop("intercept", None)
    columns = posterior.mean, posterior.stddev, posterior.quantile(0.025), posterior.quantile(0.975)
    mean, sd, lower, upper = np.array([
        [float(column[name].flatten()[i]) for name, i in entries.values()] for column in columns
    ])  # fmt: skip
    shown = np.sort(np.argsort(-np.abs(mean) / np.where(sd > 0, sd, np.inf))[:_NAMED])
    labels = list(entries)
    axes = new_figure(7, 1.1 + 0.24 * len(shown)).add_subplot()
    _draw(axes, mean[shown], lower[shown], upper[shown])
    axes.set_yticks(range(len(shown)), [as_label(labels[i]) for i in shown])
    axes.set_xlabel("mean and 95% interval")
    # Units differ, so an interval may be too short to see.
    numbers = [" ± ".join(to_precision(own[i], 10 * sd[i]) for own in (mean, sd)) for i in shown]
    right = axes.secondary_yaxis("right")
    right.set_yticks(range(len(shown)), numbers, fontsize="small", color="0.35")
    right.tick_params(length=0)
    axes.annotate("mean ± sd", (1, 1), (4, 4), "axes fraction", "offset points", color="0.35",
                  fontsize="small")  # fmt: skip
    if len(shown) < len(labels):
        axes.set_title(f"{len(shown)} of {len(labels):,}, furthest from zero", fontsize="medium")
    return figure_of(axes)


def _of_levels(effects: Effects, group: str, names: Sequence[str] | None) -> "Figure":
    columns = {k: v.reshape(len(effects), -1) for k, v in effects.to_columns().items()}
    known = columns["effect"][0].tolist()
    if unknown := [name for name in names or () if name not in known]:
        raise ArgumentError(
            f"{group!r} has no effect {unknown[0]!r}: it has {known}",
            kind="unknown-parameter",
            parameter="names",
        )
    panels = [known.index(name) for name in names or known]
    order = np.argsort(-columns["mean"][:, panels[0]], kind="stable")
    shown = order[np.linspace(0, len(order) - 1, min(len(order), _DRAWN)).round().astype(int)]
    is_named = len(shown) <= _NAMED
    height = 1.3 + 0.22 * len(shown) if is_named else 5
    figure = new_figure(max(6.4, 2.5 + 2.2 * len(panels)), height)
    all_axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, panel in zip(all_axes, panels, strict=True):
        _draw(axes, *(columns[summary][shown, panel] for summary in ("mean", "lower", "upper")))
        axes.set_xlabel(as_label(known[panel], 28))
    places = range(len(shown)) if is_named else [0, len(shown) - 1]
    all_axes[0].set_yticks(places, [as_label(columns["level"][shown[i], 0], 28) for i in places])
    some = f"{len(shown)} of " * (len(shown) < len(order))
    title = f"{as_label(str(group), 28)}: {some}{len(order):,} levels, with 95% intervals"
    figure.suptitle(title, fontsize="medium")
    return figure


def _draw(axes: "Axes", mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    places, is_dense = np.arange(len(mean)), len(mean) > _NAMED
    axes.hlines(places, lower, upper, linewidth=0.7 if is_dense else 2, alpha=0.6)
    axes.plot(mean, places, "o", color="black", markersize=1 if is_dense else 3.5)
    axes.axvline(0, color="0.6", linewidth=1, zorder=0)
    margin = max(0.6, 0.02 * len(mean))
    axes.set_ylim(len(mean) - 1 + margin, -margin)
    axes.locator_params("x", nbins=5)
