"""The average change in a fit's prediction when one column of the table changes."""

import math
from collections.abc import Collection, Sized
from dataclasses import dataclass, replace
from numbers import Real

from torch import Tensor

from torchsmc.core.abilities import running
from torchsmc.errors import ArgumentError, InferenceWarning, brief, warn
from torchsmc.problems import Problem, did_you_mean, option
from torchsmc.regression.averages import doubt_wild_means
from torchsmc.regression.cells import By, Line, as_posterior, by_line, columns_in
from torchsmc.regression.changed_rows import PASS_ROWS, Change, ChangedRows, roles_for
from torchsmc.regression.design import Design
from torchsmc.regression.formula.arithmetic import columns_of
from torchsmc.regression.summary import Entries, as_table, coefficients, outcome_name
from torchsmc.results.posterior import Posterior, for_rows, with_draws
from torchsmc.results.predictive import tails_of
from torchsmc.tables.cells import show, tidy, tidy_level
from torchsmc.tables.columns import as_text
from torchsmc.tables.files import TableData, open_table
from torchsmc.tables.options import Reading
from torchsmc.tables.output import printable

NO_ROWS = Problem(
    "no-rows-at-hand",
    "this fit does not have its rows at hand, as it was loaded or updated, or they could be read "
    "only once",
    PASS_ROWS,
    "data",
)
# Stands for all the levels that a formula such as I(town == "Oslo") does not name.
_OTHER = "any other level"
# Wild draws stay unless they raise a mean by more than this factor, about its Monte Carlo error.
_MOST_RISE = 1.05


@dataclass(frozen=True)
class Question:
    column: str
    step: float | None
    between: Collection[object] | None
    interval: float
    by: By = None
    is_ratio: bool = False


class Changes(dict[str, dict[str, float]]):
    """By name: `mean`, `sd`, `lower`, `upper` and `mcse`. It prints as a table."""

    def __init__(self, posterior: Posterior, interval: float, title: str) -> None:
        super().__init__(coefficients(posterior, interval))
        #: The draws, by the same names.
        self.posterior = posterior
        self._interval, self._title = interval, title

    def __repr__(self) -> str:
        return f"{printable(self._title)}\n\n{as_table(self, self._interval)}"


def effect_of(
    design: Design,
    posterior: Posterior,
    question: Question,
    data: TableData,
    reading: Reading,
    checksum: int | None,
    progress: bool,
) -> tuple[Changes, list[Line]]:
    """`checksum` is that of the fitted rows, if `data` is to be those very rows."""
    design.require_independent_rows()
    joint, by = for_rows(posterior), columns_in(question.by)
    tails_of(question.interval)
    baseline, changes = _choose_changes(design, question)
    wanted = [*replace(design, roles=roles_for(design, checksum)).columns(True), *by]
    with open_table(data, wanted, design.extend(reading)) as table:
        rows = ChangedRows(design, table, question.column, by, checksum, progress)
        if question.step is None and baseline == 0 and rows.are_binary():
            baseline, changes = "0", {question.column: "1"}
        with running(joint.model):
            cells, means = rows.mean_predictions(joint, [baseline, *changes.values()])
    effects = _ratios(means) if question.is_ratio else means[1:] - means[0]
    lines = by_line(design, cells, dict(zip(changes, effects, strict=True)))
    named = as_posterior(joint, lines)
    found = Changes(named, question.interval, _title(design, question, baseline, changes))
    if rows.is_wild is not None and rows.is_wild.any() and not question.is_ratio:
        tame = _without_wild_draws(joint, named.draws, rows.is_wild, means)
        for name, entry in (tame or {}).items():
            found[name] |= {key: entry[key] for key in ("mean", "sd", "mcse")}
    if rows.drawn and rows.drawn.has_drawn and not question.is_ratio:
        doubt_wild_means(named)
    return found, list(lines)


def _title(design: Design, question: Question, baseline: Change, changes: dict[str, Change]) -> str:
    what = "Ratio of the averages" if question.is_ratio else "Change in the average"
    step, title = changes.get(question.column), f"{what} of {outcome_name(design)}"
    if isinstance(step, float):
        return f"{title}, for {question.column} {'-' if step < 0 else '+'} {abs(step):g}"
    return f"{title}, from {question.column} = {baseline}"


def _ratios(means: Tensor) -> Tensor:
    if ((means[0] <= 0).any(-1) & (means[0] >= 0).any(-1)).any():
        cause = "the average before the change may be zero, so the ratio has no mean or sd"
        remedy = f"Leave out {option('ratio', True)} for the difference"
        warn(Problem("unstable-ratio", cause, remedy, "ratio"), InferenceWarning)
    return means[1:] / means[0]


def _without_wild_draws(
    joint: Posterior, draws: dict[str, Tensor], is_wild: Tensor, means: Tensor
) -> Entries | None:
    """As a new level's prediction leaves them out, if they raise any of the `means` by much."""
    weights = joint.log_weights.exp()
    tame, share = weights[~is_wild], float(weights[is_wild].sum())
    if (means @ weights <= _MOST_RISE * means[..., ~is_wild] @ tame / tame.sum()).all():
        return None
    cause = (
        f"a new level's mean grows as exp(sd² / 2), and {100 * share:.2g}% of the draws have so "
        "large an sd that they would decide the effect's mean and sd, which leave them out"
    )
    remedy = "Go by its lower and upper ends, or average over rows of known levels"
    warn(Problem("unstable-mean", cause, remedy), InferenceWarning)
    # Set to the others' mean, they keep their places in the chains, which the mcse needs.
    filled = {k: v.where(~is_wild, v[~is_wild] @ tame / tame.sum()) for k, v in draws.items()}
    entries = coefficients(with_draws(joint, filled))
    for entry in entries.values():
        entry["sd"], entry["mcse"] = entry["sd"] / (1 - share) ** 0.5, entry["mcse"] / (1 - share)
    return entries


def _choose_changes(design: Design, question: Question) -> tuple[Change, dict[str, Change]]:
    """What is compared with, and the others by name."""
    column, step, between = question.column, question.step, question.between
    levels = _levels(design, column)
    if between is not None:
        is_pair = isinstance(between, Sized) and not isinstance(between, str) and len(between) == 2
        if step is not None or not is_pair:
            cause = "between takes two values of the column, from and to, and no step"
            raise ArgumentError(cause, kind="not-a-pair", parameter="between")
        is_exact = any(own.is_text and own.columns == [column] for own in design.features)
        label_of = tidy if is_exact else tidy_level
        first, second = (label_of(as_text(value) or "") for value in between)
        return first, {f"{column}[{second}]": second}
    if levels and step is not None:
        raise ArgumentError(
            f"{column!r} holds levels, so it has no step",
            kind="step-of-levels",
            parameter="step",
            remedy="Leave that out to compare each level with the first, or name two with between",
        )
    if levels:
        return levels[0], {f"{column}[{level}]": level for level in levels[1:]}
    step = 1.0 if step is None else step
    if not isinstance(step, Real) or not math.isfinite(step):
        cause = f"step must be a finite number, got {brief(repr(step))}"
        raise ArgumentError(cause, kind="not-a-number", parameter="step")
    return 0.0, {column: float(step)}


def _levels(design: Design, column: str) -> list[str]:
    """Those of a column that the prediction uses, from the reference. None for numbers or dates."""
    variables = [*design.features, *design.roles_read(with_target=False).values()]
    uses = [(v, use) for v in variables for use in columns_of(v.expression) if use[1] == column]
    if not uses:
        raise ArgumentError(_why_unused(design, column, [c for v in variables for c in v.columns]))
    for variable, (_, _, kind, *_) in uses:
        if kind == "level":
            return list(variable.levels or ())
        if kind == "truth":
            return ["False", "True"]
    named = [level for _, use in uses for level in use[3:]]
    if any(use[2] == "place" for _, use in uses):  # any other level may have no label
        return list(filter(None, dict.fromkeys(named)))
    return list(dict.fromkeys([_OTHER, *named])) if named else []


def _why_unused(design: Design, column: str, used: list[str]) -> Problem:
    if any(column in factor.columns for factor in design.groupings.factors):
        remedy = "fit.effects gives each of its levels' effects"
        return Problem("is-a-grouping", f"{column!r} is a grouping", remedy, column)
    cause = f"the prediction uses no column {show([str(column)])}"
    remedy = did_you_mean(column, used) or f"It uses {show(dict.fromkeys(used), 12)}"
    return Problem("unknown-column", cause, remedy if used else "", str(column))
