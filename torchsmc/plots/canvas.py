"""What the figures share."""

import io
from collections.abc import Sequence
from typing import Any

from torchsmc.errors import import_extra
from torchsmc.results.posterior import Posterior
from torchsmc.results.summary import entry_names
from torchsmc.tables.output import printable


def new_figure(width: float, height: float) -> Any:
    figures = import_extra("matplotlib.figure", "plots")
    figure = figures.Figure((width, height), layout="constrained")
    # Notebooks learn to draw figures only when pyplot starts.
    figure._repr_png_ = lambda: as_png(figure)
    return figure


def as_png(figure: Any, **options: Any) -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png", **options)
    return buffer.getvalue()


def as_label(text: str, width: int = 36) -> str:
    """Users' text, cut in the middle to fit, and with no `$` that would start a formula."""
    text = printable(text)
    if len(text) > width:
        text = f"{text[: width // 2]}…{text[width // 2 + 1 - width :]}"
    return text.replace("$", r"\$")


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
            raise ValueError(f"no parameter or entry {wanted!r} among {list(posterior.draws)}")
        picked.update(found)
    return picked
