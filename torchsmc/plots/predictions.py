"""What a fit predicts along a column, and how much each row sways it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsmc.errors import ArgumentTypeError
from torchsmc.plots.canvas import add_legend, as_label, name_ticks, new_panels
from torchsmc.plots.checks import along_axis, commonest, find_column
from torchsmc.regression.checking.rows import predictors, sample_rows
from torchsmc.regression.checking.run import outcome_name
from torchsmc.regression.design import Design, design_of
from torchsmc.regression.fit import TableFit
from torchsmc.regression.predictions import NewLevels, Predictions
from torchsmc.regression.terms.groups import Varying
from torchsmc.results.checks.columns import SampledColumn
from torchsmc.results.loo.result import Loo, count_unreliable
from torchsmc.results.posterior import Posterior, assemble, for_rows, parts_of
from torchsmc.tables.files import TableData
from torchsmc.tables.options import Reading, reading_from

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Points on a curve, levels that can be told apart, and colours that can.
_POINTS, _LEVELS, _CLASSES = 100, 40, 9
# Rows that are drawn one by one. More are drawn as this many stretches.
_DOTS = 2000
# Columns whose values a title has room for.
_HELD = 5
_CYCLES = {"hour": 1, "weekday": 7, "day": 31, "month": 366}


def prediction(
    fit: TableFit, data: TableData, column: str, *, progress: bool = True, **reading: Any
) -> "Figure":
    """The predicted mean against a column, with its 95% band.

    Each other column is held at its median or its commonest level, and the effects of each other
    grouping at zero, as the title says. Of more than 40 levels it shows those with the most rows,
    and of more than 9 classes the likeliest.

    Args:
        fit: From `regress`.
        data: Rows with the fitted columns, which give the range and the typical values.
        column: One that the formula uses.
        progress: Whether to show a progress bar.
        reading: The options of `TableDataset` from `delimiter` to `date_order`.

    Example:
        >>> import numpy as np, torchsmc
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 500))
        >>> rows = {"x": x, "y": np.sin(2 * x) + noise}
        >>> fit = torchsmc.regress("y ~ bs(x, df=7)", rows, seed=0, progress=False)
        >>> torchsmc.plots.prediction(fit, rows, "x").savefig("prediction.png")
    """
    if not isinstance(fit, TableFit):
        raise ArgumentTypeError(
            f"this plot takes a fit from regress, not a {type(fit).__name__}",
            kind="wrong-type",
            parameter="fit",
        )
    find_column([SampledColumn(name, np.empty(0)) for name in predictors(design_of(fit))], column)
    random = np.random.default_rng(0)
    rows = sample_rows(
        design_of(fit), data, reading_from(reading), random, progress, with_unused=False
    )
    return prediction_from(fit, rows.columns, column)


def prediction_from(fit: TableFit, columns: Sequence[SampledColumn], name: str) -> "Figure":
    design = design_of(fit)
    used = [column for column in columns if column.name in predictors(design)]
    column = find_column(used, name)
    grid = _grid(column, _cycle(fit, name))
    rows = {own.name: own.as_given(np.full(len(grid), _typical(own))) for own in used}
    rows[name] = column.as_given(grid)
    averaged = _effects_to_leave_out(design, name)
    # Typical values may not go together, as in log(a - b). That leaves a gap in the curve.
    given = design, _without_effects(fit.posterior, averaged), rows, Reading(skip_bad_rows=True)
    found = Predictions(*given, interval=0.95, of="mean", new_levels=NewLevels(math.inf)).whole()
    mean, lower, upper = (own.numpy().reshape(len(grid), -1) for own in found)
    figure, (axes,) = new_panels(1)
    shown = np.sort(np.argsort(-np.nansum(mean, 0))[:_CLASSES])
    places = np.arange(len(grid)) if column.labels else along_axis(axes, column, grid)
    for turn, k in enumerate(shown):
        # A space keeps a leading underscore from hiding the entry.
        label = f" {as_label(fit.classes[k], 20)}" if fit.classes else "mean, with its 95% interval"
        style: dict[str, Any] = {"color": f"C{turn}", "label": label}
        if column.labels or len(grid) <= 2:
            at = places + (0.6 * ((turn + 0.5) / len(shown) - 0.5)) if column.labels else places
            axes.vlines(at, lower[:, k], upper[:, k], color=style["color"], alpha=0.4, linewidth=3)
            axes.plot(at, mean[:, k], "o", markersize=4, **style)
        else:
            band = places, lower[:, k], upper[:, k]
            axes.fill_between(*band, color=style["color"], alpha=0.25, linewidth=0)
            axes.plot(places, mean[:, k], **style)
    title = as_label(name)
    if column.labels:
        name_ticks(axes, rows[name].tolist())
        title += f" ({len(grid)} of {len(column.labels):,})" * (len(grid) < len(column.labels))
    elif len(grid) <= 2:
        axes.set_xticks(places)
        axes.margins(x=0.5)
    is_chance = design.likelihood.target in ("binary", "trials", "ranks", "classes")
    outcome = as_label(outcome_name(design), 22)
    held = _held_values(design, [own for own in used if own.name != name], averaged)
    axes.set_title(held, fontsize="small", color="0.35")
    axes.set(xlabel=title, ylabel=f"{'probability' if is_chance else 'mean'} of {outcome}")
    add_legend(figure)
    return figure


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


def _effects_to_leave_out(design: Design, name: str) -> list[Varying]:
    """All but those of the plotted grouping, and those too if its column is also a term."""
    is_term = any(name in variable.columns for variable in design.features)
    factors, parts = design.groupings.factors, design.groupings.parts
    return [
        varying
        for varying in design.varying
        if is_term or name not in factors[parts[varying.block.grouping][0][-1]].columns
    ]


def _without_effects(posterior: Posterior, left_out: Sequence[Varying]) -> Posterior:
    """In which every level of these, known or new, has effects of zero."""
    if not left_out:
        return posterior
    parts = parts_of(for_rows(posterior))
    names = [name for varying in left_out for name in (varying.key, f"{varying.key}_sd")]
    zeros = {name: parts.draws[name].new_zeros(()).expand_as(parts.draws[name]) for name in names}
    return assemble(parts.with_draws(parts.draws | zeros))


def _held_values(
    design: Design, others: Sequence[SampledColumn], left_out: Sequence[Varying]
) -> str:
    """Which rows the curve is for."""
    variables = [*design.roles_read(with_target=False).values(), *design.features]
    for varying in design.varying:
        if all(varying is not own for own in left_out):
            numbers = design.groupings.parts[varying.block.grouping][0]
            variables += [design.groupings.factors[number] for number in numbers]
    counted = {name for variable in variables for name in variable.columns}
    held = [f"{own.name}={_shown(own)}" for own in others if own.name in counted]
    if len(held) > _HELD:
        held[_HELD - 1 :] = [f"{len(held) - _HELD + 1:,} more at typical values"]
    groupings = ", ".join(dict.fromkeys(varying.grouping.name for varying in left_out))
    lines = [
        f"at {', '.join(held)}" * bool(held),
        f"for the population: the effects of {groupings} are set to zero" * bool(groupings),
    ]
    return "\n".join(as_label(line, 120, wrap=66) for line in lines if line)


def _shown(column: SampledColumn) -> str:
    (value,) = column.as_given(np.array([_typical(column)]))
    if column.is_date:
        return str(value).removesuffix("T00:00:00")
    return str(value) if column.labels else f"{value:.4g}"


def _cycle(fit: TableFit, name: str) -> float:
    """The days after which the formula's terms in this column repeat, if they do."""
    uses = [variable for variable in design_of(fit).features if name in variable.columns]
    return max((_CYCLES.get(use.expression[0], np.inf) for use in uses), default=np.inf)


def _grid(column: SampledColumn, cycle: float) -> np.ndarray:
    """Values that occur, so that they suit the formula, and cover the range and the bulk."""
    if column.labels:
        return commonest(column, _LEVELS)
    values = np.sort(column.values)
    if values[-1] - values[0] > cycle:
        times = np.linspace(0, cycle, 2 * _POINTS, endpoint=False)
        return np.ceil(values[0]) + (times if (values % 1).any() else np.unique(times // 1))
    evenly = values.searchsorted(np.linspace(values[0], values[-1], _POINTS))
    by_rank = np.linspace(0, len(values) - 1, _POINTS).astype(np.intp)
    return np.unique(values[np.append(evenly, by_rank).clip(max=len(values) - 1)])


def _typical(column: SampledColumn) -> float:
    if column.labels:
        return commonest(column, 1)[0]
    return np.quantile(column.values, 0.5, method="lower")
