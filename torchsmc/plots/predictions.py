"""What a fit predicts along a column."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsmc.errors import ArgumentError, ArgumentTypeError
from torchsmc.plots.canvas import add_legend, as_label, name_ticks, new_panels
from torchsmc.plots.checks import along_axis, commonest, find_column
from torchsmc.plots.curves import Pen
from torchsmc.regression.checking.rows import SampledRows, predictors, sample_rows
from torchsmc.regression.design import Design, design_of
from torchsmc.regression.fit import TableFit
from torchsmc.regression.predictions import NewLevels, Predictions, simulate
from torchsmc.regression.quantities import Quantity
from torchsmc.regression.summary import outcome_name
from torchsmc.regression.terms.groups import Varying
from torchsmc.results.checks.columns import SampledColumn
from torchsmc.results.posterior import Posterior, assemble, for_rows, generator_for, parts_of
from torchsmc.results.predictive import tails_of
from torchsmc.tables.files import TableData
from torchsmc.tables.options import Reading, reading_from

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Points on a curve, levels that can be told apart, and colours that can.
_POINTS, _LEVELS, _CLASSES = 100, 40, 9
# For the mean of a parameter.
_DRAWS = 2000
# A number with more values than this gets curves at these quantiles.
_FEW_VALUES, _QUANTILES = 5, (0.1, 0.5, 0.9)
# Columns whose values a title has room for.
_HELD = 5
_CYCLES = {"hour": 1, "weekday": 7, "day": 31, "month": 366}


def prediction(
    fit: TableFit,
    data: TableData,
    column: str,
    *,
    by: str | None = None,
    of: str = "mean",
    interval: float = 0.95,
    show_rows: bool = False,
    progress: bool = True,
    **reading: Any,
) -> "Figure":
    """The predicted mean against a column, with its band.

    Each other column is held at its median or its commonest level, and the effects of each other
    grouping at zero, as the title says. Of more than 40 levels it shows those with the most rows,
    and of more than 9 classes the likeliest.

    Args:
        fit: From `regress`.
        data: Rows with the fitted columns, which give the range and the typical values.
        column: One that the formula uses.
        by: Another such column. Its 9 commonest levels get a curve each, or with classes a panel.
            So do a number's values, or if it has over 5, its median and its outer deciles.
        of: "outcome" adds the band of new outcomes. A parameter of the family, such as "sigma",
            is drawn in place of the mean.
        interval: The share that a band holds.
        show_rows: Also draw up to 2,000 observed rows, or for classes their shares in ten bins.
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
    design = design_of(fit)
    used = [SampledColumn(name, np.empty(0)) for name in predictors(design)]
    find_column(used, column)
    if by is not None:
        find_column([own for own in used if own.name != column], by)
    tails_of(interval)
    _refuse_mismatch(Quantity(design, of), show_rows)
    random = np.random.default_rng(0)
    rows = sample_rows(design, data, reading_from(reading), random, progress, with_unused=False)
    return prediction_from(fit, rows.columns, column, View(by, of, interval, show_rows, rows))


@dataclass(frozen=True)
class View:
    by: str | None = None
    of: str = "mean"
    interval: float = 0.95
    shows_rows: bool = False
    #: For the dots, and for the outcome's band.
    rows: SampledRows | None = None


def prediction_from(
    fit: TableFit, columns: Sequence[SampledColumn], name: str, view: View | None = None
) -> "Figure":
    design, view = design_of(fit), view or View()
    used = [column for column in columns if column.name in predictors(design)]
    column, by = find_column(used, name), None if view.by is None else find_column(used, view.by)
    grid, values = _grid(column, _cycle(fit, name)), _values(by) if by else np.zeros(1)
    size, varied = len(grid) * len(values), [name, *filter(None, [view.by])]
    rows = {own.name: own.as_given(np.full(size, _typical(own))) for own in used}
    rows[name] = column.as_given(np.tile(grid, len(values)))
    if by:
        rows[by.name] = by.as_given(values.repeat(len(grid)))
    averaged = _effects_to_leave_out(design, varied)
    found = _curves(design, _without_effects(fit.posterior, averaged), rows, view)
    curves = np.stack([own.reshape(len(values), len(grid), -1) for own in found])
    classes = Quantity(design, "mean" if view.of == "outcome" else view.of).labels
    shown = np.sort(np.argsort(-np.nansum(curves[0], (0, 1)))[:_CLASSES])
    figure, panels = new_panels(len(values) if classes else 1)
    what = "mean" if view.of == "outcome" else view.of
    turns = max(len(shown), len(values) * (not classes))
    for i, value in enumerate(values):
        axes, at = panels[i * bool(classes)], f"{by.name}={_shown(by, value)}" if by else ""
        for turn, k in enumerate(shown, 0 if classes else i):
            # A space keeps a leading underscore from hiding the entry.
            label = f" {as_label(classes[k] if classes else at, 20)}".rstrip()
            label = label or f"{what}, with its {100 * view.interval:.4g}% interval"
            pen = Pen(axes, column, grid, turn, turns)
            pen.curve(curves[:, i, :, k], label)
            if view.shows_rows and view.rows:
                pen.rows(design, view.rows, k, _nearest(by, values) == i if by else None)
        if classes and at:
            axes.set_title(as_label(at), fontsize="small")
    is_chance = design.likelihood.target in ("binary", "trials", "ranks", "classes")
    what = "probability" if is_chance and what == "mean" else what
    for axes in panels[1:]:
        axes.sharey(panels[0])
    for axes in panels:
        axes.autoscale(axis="y")
        _name_axis(axes, column, grid)
        axes.set(ylabel=f"{what} of {as_label(outcome_name(design), 22)}")
    held = _held_values(design, [own for own in used if own.name not in varied], averaged)
    (figure.supxlabel if classes and by else panels[0].set_title)(
        held, fontsize="small", color="0.35"
    )
    add_legend(figure)
    return figure


def _refuse_mismatch(quantity: Quantity, shows_rows: bool) -> None:
    family = quantity.design.likelihood
    if quantity.name == "outcome" and family.target in ("binary", "ranks", "classes"):
        cause = "an outcome that is a class has no band beside its probability"
        raise ArgumentError(cause, kind="no-interval", parameter="of")
    if shows_rows and quantity.name not in ("outcome", "mean"):
        cause = f"the rows are outcomes, so they cannot share an axis with {quantity.name}"
        raise ArgumentError(cause, kind="conflict", parameter="show_rows")


def _curves(
    design: Design, posterior: Posterior, rows: dict[str, np.ndarray], view: View
) -> list[np.ndarray]:
    """The line, the ends of its band, and those of any band of outcomes."""
    # Typical values may not go together, as in log(a - b). That leaves a gap in the curve.
    given = posterior, rows, Reading(skip_bad_rows=True)

    def with_ends(design: Design, of: str, with_means: bool) -> list[np.ndarray]:
        options: dict[str, Any] = {"with_means": with_means, "new_levels": NewLevels(math.inf)}
        found = Predictions(design, *given, interval=view.interval, of=of, **options).whole()
        return [own.numpy() for own in found]

    if view.of not in ("outcome", "mean"):
        draws, _ = simulate(design, *given, _DRAWS, view.of, generator_for(posterior, 0), False)
        return [draws.mean(0).numpy(), *with_ends(design, view.of, False)]
    curves, trials = with_ends(design, "mean", True), 1.0
    if view.of == "mean" or not view.rows:
        return curves
    if "companion" in design.roles:  # a typical row's trials, or its standard error
        target, companion = view.rows.values[view.rows.sources, :2].T
        is_trials = design.likelihood.target == "trials"
        typical = float(np.quantile(companion + target * is_trials, 0.5, method="lower"))
        numbers, trials = {"target": 0.0, "companion": typical}, max(1.0, typical * is_trials)
        roles = {k: replace(design.roles[k], expression=("number", v)) for k, v in numbers.items()}
        design = replace(design, roles=design.roles | roles)
    return curves + [end / trials for end in with_ends(design, "outcome", False)]


def _name_axis(axes: "Axes", column: SampledColumn, grid: np.ndarray) -> None:
    title = as_label(column.name)
    if column.labels:
        name_ticks(axes, column.as_given(grid).tolist())
        title += f" ({len(grid)} of {len(column.labels):,})" * (len(grid) < len(column.labels))
    elif len(grid) <= 2:
        axes.set_xticks(along_axis(axes, column, grid))
        axes.margins(x=0.5)
    axes.set(xlabel=title)


def _values(by: SampledColumn) -> np.ndarray:
    if by.labels:
        return commonest(by, _CLASSES)
    if len(values := np.unique(by.values[np.isfinite(by.values)])) <= _FEW_VALUES:
        return values
    return np.unique(np.nanquantile(by.values, _QUANTILES, method="lower"))


def _nearest(by: SampledColumn, values: np.ndarray) -> np.ndarray:
    """For each row, the place of the value that stands for it, or -1."""
    gaps = np.abs(by.values[:, None] - values)
    return np.where(gaps.min(1) <= (0 if by.labels else np.inf), gaps.argmin(1), -1)


def _effects_to_leave_out(design: Design, names: Sequence[str]) -> list[Varying]:
    """All but those of a plotted grouping, and those too if its column is also a term."""
    plotted = set(names).difference(*(variable.columns for variable in design.features))
    factors, parts = design.groupings.factors, design.groupings.parts
    return [
        varying
        for varying in design.varying
        if plotted.isdisjoint(factors[parts[varying.block.grouping][0][-1]].columns)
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
    held = [f"{own.name}={_shown(own, _typical(own))}" for own in others if own.name in counted]
    if len(held) > _HELD:
        held[_HELD - 1 :] = [f"{len(held) - _HELD + 1:,} more at typical values"]
    groupings = ", ".join(dict.fromkeys(varying.grouping.name for varying in left_out))
    lines = [
        f"at {', '.join(held)}" * bool(held),
        f"for the population: the effects of {groupings} are set to zero" * bool(groupings),
    ]
    return "\n".join(as_label(line, 120, wrap=66) for line in lines if line)


def _shown(column: SampledColumn, number: float) -> str:
    (value,) = column.as_given(np.array([number]))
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
    values = np.sort(column.values[np.isfinite(column.values)])
    if values[-1] - values[0] > cycle:
        times = np.linspace(0, cycle, 2 * _POINTS, endpoint=False)
        return np.ceil(values[0]) + (times if (values % 1).any() else np.unique(times // 1))
    evenly = values.searchsorted(np.linspace(values[0], values[-1], _POINTS))
    by_rank = np.linspace(0, len(values) - 1, _POINTS).astype(np.intp)
    return np.unique(values[np.append(evenly, by_rank).clip(max=len(values) - 1)])


def _typical(column: SampledColumn) -> float:
    if column.labels:
        return commonest(column, 1)[0]
    return np.nanquantile(column.values, 0.5, method="lower")
