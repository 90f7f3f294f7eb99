"""What each smooth adds to its predictor."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from torch import Tensor

from torchsmc.errors import ArgumentError, ArgumentTypeError
from torchsmc.plots.canvas import as_label, new_panels
from torchsmc.problems import did_you_mean
from torchsmc.regression.design import Design, design_of
from torchsmc.regression.fit import TableFit
from torchsmc.regression.terms.shrunk import Shrunk
from torchsmc.regression.variables import Variable
from torchsmc.results.posterior import Posterior, with_draws
from torchsmc.results.predictive import tails_of
from torchsmc.tables.cells import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Along a curve, and along each side of a surface.
_POINTS = {1: 200, 2: 40}
_MOST_PANELS = 24


class _Panel(NamedTuple):
    title: str
    term: Shrunk
    curve: int
    #: Of the classes that have a predictor, if there are several.
    line: int | None


def smooths(
    fit: TableFit, names: str | Sequence[str] | None = None, *, interval: float = 0.95
) -> "Figure":
    """Each smooth's curve with its band, or for two columns a map of its mean.

    A curve is what the term adds to its predictor, such as the log odds. It averages zero over
    the fitted rows. For the outcome itself, use `prediction`.

    Args:
        fit: From `regress`.
        names: As the summary has them, such as "s(x)" or "sigma: s(x):g[a]". The default is all,
            up to 24 panels.
        interval: The share that a band holds.

    Example:
        >>> import numpy as np, torchsmc
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
        >>> rows = {"x": x, "y": np.sin(2 * x) + noise}
        >>> fit = torchsmc.regress("y ~ s(x)", rows, seed=0, progress=False)
        >>> torchsmc.plots.smooths(fit).savefig("smooths.png")
    """
    if not isinstance(fit, TableFit):
        cause = f"this plot takes a fit from regress, not a {type(fit).__name__}"
        raise ArgumentTypeError(cause, kind="wrong-type", parameter="fit")
    tails, wanted = tails_of(interval), _chosen(list(_panels(design_of(fit))), names)
    figure, all_axes = new_panels(min(len(wanted), _MOST_PANELS))
    for axes, panel in zip(all_axes, wanted, strict=False):
        _draw(axes, panel, fit.posterior, tails)
    if len(wanted) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(wanted):,} smooths")
    return figure


def has_smooths(design: Design) -> bool:
    return any(_panels(design))


def _panels(design: Design) -> Iterator[_Panel]:
    for term in design.terms:
        if not isinstance(term, Shrunk) or len(term.along) not in _POINTS:
            continue
        if all(own.basis and own.basis.extent for own in term.along):
            lines: list[tuple[int | None, str]] = [*enumerate(term.place.classes)] or [(None, "")]
            for (line, level), (k, curve) in product(lines, enumerate(term.curves)):
                yield _Panel(
                    f"{level}: {curve}" if level else term.place.label(curve), term, k, line
                )


def _chosen(panels: list[_Panel], names: str | Sequence[str] | None) -> list[_Panel]:
    if not panels:
        remedy = "They come from terms such as s(x)"
        raise ArgumentError("this fit has no smooths", kind="no-smooths", remedy=remedy)
    if names is None:
        return panels
    chosen = []
    for name in [names] if isinstance(names, str) else names:
        labels = ((p, (p.title, p.term.place.label(p.term.name))) for p in panels)
        bare = str(name).replace(" ", "")
        found = [p for p, own in labels if bare in (label.replace(" ", "") for label in own)]
        if not found:
            titles = [panel.title for panel in panels]
            cause = f"this fit has no smooth {show([name])}. It has {show(titles, 12)}"
            remedy = did_you_mean(name, titles)
            raise ArgumentError(cause, kind="unknown-term", parameter="names", remedy=remedy)
        chosen += found
    return chosen or panels


def _draw(axes: "Axes", panel: _Panel, posterior: Posterior, tails: Sequence[float]) -> None:
    along = panel.term.along
    sides = [_grid(own, _POINTS[len(along)]) for own in along]
    points = [each.ravel() for each in np.meshgrid(*sides)]
    values: Tensor = panel.term.curve(posterior.draws, panel.curve, points)
    curve = with_draws(posterior, {"f": values if panel.line is None else values[:, panel.line]})
    mean, shown = curve.mean["f"].cpu().numpy(), list(map(_shown, along, sides))
    axes.set_title(as_label(panel.title), fontsize="medium")
    axes.set_xlabel(as_label(_column(along[0])))
    if len(along) == 1:
        lower, upper = (curve.quantile(tail)["f"].cpu().numpy() for tail in tails)
        axes.axhline(0, color="0.8", linewidth=0.8)
        axes.fill_between(shown[0], lower, upper, alpha=0.25, linewidth=0)
        axes.plot(shown[0], mean)
        if shown[0].dtype.kind == "M":
            axes.tick_params("x", labelrotation=30)
        return
    limit = np.abs(mean).max()
    image = axes.pcolormesh(
        *shown, mean.reshape(len(sides[1]), -1), cmap="RdBu_r", vmin=-limit, vmax=limit
    )
    axes.set_ylabel(as_label(_column(along[1])))
    axes.figure.colorbar(image, ax=axes)


def _grid(variable: Variable, count: int) -> np.ndarray:
    assert variable.basis and variable.basis.extent
    return np.linspace(*variable.basis.extent, count)


def _shown(variable: Variable, values: np.ndarray) -> np.ndarray:
    return (values * 86_400).astype("datetime64[s]") if variable.kind == "date" else values


def _column(variable: Variable) -> str:
    return variable.name.partition("(")[2][:-1]
