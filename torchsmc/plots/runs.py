"""A posterior's marginals, and the run that made it."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from torchsmc.errors import ArgumentError
from torchsmc.plots.canvas import figure_of, new_figure, pick_entries, posterior_of
from torchsmc.regression.fit import TableFit
from torchsmc.results.posterior import Posterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS = 64  # more are too small to read


def marginals(
    posterior: Posterior | TableFit, names: str | Sequence[str] | None = None
) -> "Figure":
    """A weighted histogram of each entry, with its mean and central 95% interval.

    Args:
        posterior: From either sampler, or a fit from `regress`.
        names: Parameters such as "beta", or entries such as "beta[2]". The default is all.

    Example:
        >>> import torch
        >>> from torchsmc import ParticleFilter, plots
        >>> from torchsmc.models import LinearRegression
        >>> x, noise = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0)).split(1, 1)
        >>> model, rows = LinearRegression(1), (x, (2 * x + noise)[:, 0])
        >>> posterior = ParticleFilter(model, seed=0, progress=False).fit(rows)
        >>> figure = plots.marginals(posterior, ["beta", "sigma"])
        >>> [axes.get_title() for axes in figure.axes]
        ['beta[0]', 'sigma']
        >>> figure.savefig("marginals.png")
    """
    posterior = posterior_of(posterior)
    entries = pick_entries(posterior, names)
    if not 0 < len(entries) <= _MAX_PANELS:
        raise ArgumentError(
            f"a figure holds 1 to {_MAX_PANELS} entries, not {len(entries):,}",
            kind="too-many-entries",
            parameter="names",
            remedy=f"Pick some with names, such as {next(iter(pick_entries(posterior, None)))!r}",
        )
    columns = min(len(entries), math.ceil(math.sqrt(len(entries)) + 0.5), 6)
    rows = math.ceil(len(entries) / columns)
    figure = new_figure(max(3 * columns, 4), max(2.1 * rows, 2.8))
    weights = posterior.log_weights.exp().cpu().numpy()
    ends = posterior.quantile([0.001, 0.025, 0.975, 0.999])
    bins = int(np.clip(2 * posterior.ess ** (1 / 3), 5, 60))
    for place, (label, (name, i)) in enumerate(entries.items(), 1):
        values = posterior.draws[name].reshape(len(weights), -1)[:, i].double().cpu().numpy()
        least, lower, upper, most = ends[name].reshape(4, -1)[:, i].tolist()
        # The range follows the weight, since a draw that has none can lie anywhere.
        margin = 0.1 * (most - least) or 0.01 * abs(most) or 0.5
        span = (max(least - margin, values.min()), min(most + margin, values.max()))
        span = span if span[0] < span[1] else (least - margin, most + margin)
        mass, edges = np.histogram(values, bins, span, weights=weights)
        axes = figure.add_subplot(rows, columns, place)
        axes.stairs(mass / np.diff(edges), edges, fill=True, alpha=0.7)
        axes.axvspan(lower, upper, color="0.92", zorder=0)
        axes.axvline(float(posterior.mean[name].flatten()[i]), color="black", linewidth=1)
        axes.set_title(label, fontsize="medium", parse_math=False)
        axes.set_yticks([])
        axes.locator_params("x", nbins=4)
    return figure


def ess(posterior: Posterior | TableFit, ax: "Axes | None" = None) -> "Figure":
    """The ESS after each step's reweighting, with the steps that rejuvenated marked.

    Args:
        posterior: From a `ParticleFilter`.
        ax: Axes to draw on. The default is a new figure.

    Example:
        >>> import torch
        >>> from torchsmc import ParticleFilter, plots
        >>> from torchsmc.models import LinearRegression
        >>> x, noise = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0)).split(1, 1)
        >>> model, rows = LinearRegression(1), (x, (2 * x + noise)[:, 0])
        >>> posterior = ParticleFilter(model, seed=0, progress=False).fit(rows)
        >>> plots.ess(posterior).savefig("ess.png")
    """
    posterior = posterior_of(posterior)
    if not posterior.history:
        raise ArgumentError(
            "this posterior has no steps to plot: only a ParticleFilter records them",
            kind="no-history",
            parameter="posterior",
        )
    ax = ax or new_figure(6.4, 3.6).add_subplot()
    rows = [step.num_rows for step in posterior.history]
    ax.plot(rows, [step.ess for step in posterior.history], marker=".", label="ESS")
    _mark_rejuvenations(ax, posterior)
    ax.set(xscale="log", xlabel="rows absorbed", ylabel="effective sample size")
    ax.set_ylim(0, 1.05 * len(posterior.log_weights))
    ax.legend(loc="lower right")
    return figure_of(ax)


def accesses(posterior: Posterior | TableFit, ax: "Axes | None" = None) -> "Figure":
    """How often each row was read, with the rejuvenations marked.

    This is the figure of Ridgeway and Madigan (2003): early rows are read at every
    rejuvenation after them, and late ones hardly at all.

    Args:
        posterior: From a `ParticleFilter`.
        ax: Axes to draw on. The default is a new figure.

    Example:
        >>> import torch
        >>> from torchsmc import ParticleFilter, plots
        >>> from torchsmc.models import LinearRegression
        >>> x, noise = torch.randn(2000, 2, generator=torch.Generator().manual_seed(0)).split(1, 1)
        >>> model, rows = LinearRegression(1), (x, (2 * x + noise)[:, 0])
        >>> posterior = ParticleFilter(model, seed=0, progress=False).fit(rows)
        >>> plots.accesses(posterior).savefig("accesses.png")
    """
    posterior = posterior_of(posterior)
    if not (profile := posterior.access_profile()):
        raise ArgumentError(
            "this posterior has no record of which rows were read",
            kind="no-history",
            parameter="posterior",
        )
    ax = ax or new_figure(6.4, 3.6).add_subplot()
    rows = [row + 1 for start, stop, _ in profile for row in (start, stop)]
    ax.plot(rows, [reads for *_, reads in profile for _ in range(2)], label="accesses")
    _mark_rejuvenations(ax, posterior)
    ax.set(xscale="log", yscale="log", xlabel="row, in the order absorbed", ylabel="accesses")
    ax.set_ylim(0.7, max(10, 3 * max(reads for *_, reads in profile)))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.tick_params("y", which="minor", labelleft=False)
    ax.set_title(f"{posterior.accesses / posterior.num_rows:,.2f} accesses a row on average")
    ax.legend(loc="upper right")
    return figure_of(ax)


def _mark_rejuvenations(ax: "Axes", posterior: Posterior) -> None:
    counts = pairwise([0, *(step.rejuvenations for step in posterior.history)])
    steps = zip(posterior.history, counts, strict=False)
    if rows := [step.num_rows for step, (before, after) in steps if after > before]:
        ax.vlines(
            rows,
            0,
            0.06,
            transform=ax.get_xaxis_transform(),
            colors="C3",
            linewidth=1,
            label="rejuvenation",
        )
