"""How much each row sways a fit."""

from typing import TYPE_CHECKING

import numpy as np

from torchsmc.errors import ArgumentTypeError
from torchsmc.plots.canvas import add_legend, new_panels
from torchsmc.results.loo.result import Loo, count_unreliable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Rows that are drawn one by one. More are drawn as this many stretches.
_DOTS = 2000


def pareto_k(loo: Loo) -> "Figure":
    """Each row's Pareto k, with the threshold above which its leave-one-out is unreliable.

    Of more than 2,000 rows, it shows the highest in each of 2,000 stretches.

    Args:
        loo: From `fit.loo(data)` or `posterior.loo(data)`.

    Example:
        >>> import numpy as np, torchsmc
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
        >>> rows = {"x": x, "y": x + noise}
        >>> fit = torchsmc.regress("y ~ x", rows, seed=0, progress=False)
        >>> torchsmc.plots.pareto_k(fit.loo(rows)).savefig("pareto_k.png")
    """
    if not isinstance(loo, Loo):
        raise ArgumentTypeError(
            f"this plot takes the result of fit.loo(data), not a {type(loo).__name__}",
            kind="wrong-type",
            parameter="loo",
        )
    k = loo.pareto_k.cpu().numpy()
    step = -(-len(k) // _DOTS)
    rows = np.array([
        start + np.nan_to_num(k[start : start + step], nan=-np.inf).argmax()
        for start in range(0, len(k), step)
    ])  # fmt: skip
    finite = k[rows][np.isfinite(k[rows])]
    bottom, top = finite.min(initial=0), finite.max(initial=1)
    # An infinite k is drawn at the edge.
    heights, is_high = k[rows].clip(bottom, top), k[rows] > loo.k_threshold
    figure, (axes,) = new_panels(1)
    label = "a row" if step == 1 else f"highest of {step:,} rows"
    axes.plot(rows[~is_high], heights[~is_high], ".", markersize=3, alpha=0.6, label=label)
    if is_high.any():
        label = f"{count_unreliable(loo):,} unreliable"
        axes.plot(rows[is_high], heights[is_high], "x", color="C3", markersize=5, label=label)
    axes.axhline(loo.k_threshold, color="C3", linewidth=1, linestyle="--", label="threshold")
    axes.set(xlabel="row, counting from 0", ylabel="Pareto k")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.locator_params("x", nbins=5, integer=True)
    add_legend(figure)
    return figure
