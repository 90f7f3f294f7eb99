"""What the figures share."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torchsmc.errors import ArgumentError, ArgumentTypeError, import_extra
from torchsmc.regression.fit import TableFit
from torchsmc.results.posterior import Posterior
from torchsmc.results.summary import entry_names
from torchsmc.tables.output import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    figures = import_extra("matplotlib.figure", "plots")
    figure = figures.Figure((width, height), layout="constrained")
    # Notebooks learn to draw figures only when pyplot starts.
    figure._repr_png_ = lambda: as_png(figure)
    return figure


def figure_of(axes: "Axes") -> "Figure":
    """The whole figure, also of axes in a part of one."""
    return axes.figure.figure


def as_png(figure: "Figure", **options: Any) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", **options)
    return buffer.getvalue()


def as_label(text: str, width: int = 36, wrap: int = 0) -> str:
    """Users' text, cut in the middle to fit, and with no `$` that would start a formula."""
    text = printable(text)
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[width // 2 + 1 - width :]}"
    return (textwrap.fill(text, wrap) if wrap else text).replace("$", r"\$")


def posterior_of(fit: Posterior | TableFit) -> Posterior:
    """A table's is in its own names and units."""
    if isinstance(fit, TableFit):
        return fit.named
    if not isinstance(fit, Posterior):
        cause = f"this plots a Posterior or a fit from regress, not a {type(fit).__name__}"
        raise ArgumentTypeError(cause, kind="wrong-type")
    return fit


def pick_entries(
    posterior: Posterior, names: str | Sequence[str] | None
) -> dict[str, tuple[str, int]]:
    """Each label, with its parameter and its place in that parameter's flattened entries."""
    entries = {
        label: (name, i)
        for name, draws in posterior.draws.items()
        for i, label in enumerate(entry_names(name, draws.shape[1:]))
    }
    if names is None:
        return entries
    picked = {}
    for wanted in [names] if isinstance(names, str) else names:
        found = {
            label: at
            for label, at in entries.items()
            if wanted == label or label.startswith(f"{wanted}[")
        }
        if not found:
            raise ArgumentError(
                f"no parameter or entry {wanted!r} among {list(posterior.draws)}",
                kind="unknown-parameter",
                parameter="names",
            )
        picked.update(found)
    return picked


def new_panels(count: int) -> tuple["Figure", list["Axes"]]:
    """A figure, and its axes in rows of up to three."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = new_figure(max(5.6, 3.1 * columns), 3.6 if rows == 1 else 2.7 * rows)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def add_legend(figure: "Figure") -> None:
    """Above the panels, where it hides nothing. Each label comes once."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for own in pairs for handle, label in own}
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=3, frameon=False,
                  fontsize="small")  # fmt: skip


def name_ticks(axes: "Axes", labels: Sequence[str]) -> None:
    """Levels at 0, 1, ... along x. Of many, only some are named."""
    grid = axes.get_gridspec()
    columns = grid.ncols if grid else 1
    places = range(0, len(labels), math.ceil(len(labels) / (40 if columns == 1 else 14)))
    texts = [as_label(labels[place], 16) for place in places]
    if len(labels) * columns <= 5:  # there is room for a few lines each
        texts = [as_label(label, 40, wrap=55 // len(labels) // columns) for label in labels]
    longest = max(len(line) for text in texts for line in text.split("\n"))
    is_tight = len(texts) * longest > 55 / columns
    axes.set_xticks(places, texts, rotation=90 * is_tight, fontsize=7 if len(texts) > 25 else 9)
    axes.set_xlim(-0.6, len(labels) - 0.4)
