"""The average change in a fit's prediction when one column of the table changes."""

import math
from collections.abc import Callable, Collection, Iterator, Sized
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product, repeat
from numbers import Real
from operator import or_
from typing import Any

import numpy as np
from torch import Tensor

from torchsmc.core.abilities import running
from torchsmc.data.batch import Batch, to_device
from torchsmc.errors import ArgumentError, DataError, InferenceWarning, brief, warn
from torchsmc.families.parameters import LOG
from torchsmc.models.multilevel.population import is_in_tail
from torchsmc.problems import Problem, did_you_mean, option
from torchsmc.regression import shifts
from torchsmc.regression.averages import doubt_wild_means, in_float64
from torchsmc.regression.cells import By, Cell, Cells, CellSums, Line, by_line, columns_in
from torchsmc.regression.convert import checksum_of, stored_rows
from torchsmc.regression.design import Design
from torchsmc.regression.formula.arithmetic import columns_of
from torchsmc.regression.groups.drawn import DrawnEffects
from torchsmc.regression.predictions import EXPANDED_CELLS, NewLevels, refuse_bad_trials, trials_of
from torchsmc.regression.summary import Entries, as_table, coefficients, outcome_name
from torchsmc.regression.variables import Reader, Variable
from torchsmc.results.posterior import Posterior, derived, for_rows
from torchsmc.results.predictive import tails_of
from torchsmc.tables.cells import show, tidy, tidy_level
from torchsmc.tables.columns import as_text
from torchsmc.tables.files import Table, TableData, open_table
from torchsmc.tables.options import Reading
from torchsmc.tables.output import printable
from torchsmc.tables.scan import Chunk

_PASS_ROWS = "Pass the rows to average over, as in fit.effect_of(column, data)"
NO_ROWS = Problem(
    "no-rows-at-hand",
    "this fit does not have its rows at hand, as it was loaded or updated, or they could be read "
    "only once",
    _PASS_ROWS,
    "data",
)
_CHANGED = Problem("table-changed", "the table has changed since it was fitted", _PASS_ROWS, "data")
# Stands for all the levels that a formula such as I(town == "Oslo") does not name.
_OTHER = "any other level"
# A step takes a spline's outermost rows beyond its range. More than this share gets a warning.
_FEW_EXTRAPOLATED = 0.1
# Wild draws stay unless they raise a mean by more than this factor, about its Monte Carlo error.
_MOST_RISE = 1.05

#: A number to add to a column, or a text to put in its cells.
Change = float | str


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

    #: The draws, by the same names.
    posterior: Posterior
    _title: str
    _interval: float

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
    joint, by = for_rows(posterior), columns_in(question.by)
    tails_of(question.interval)
    baseline, changes = _choose_changes(design, question)
    wanted = [*replace(design, roles=_roles(design, checksum)).columns(True), *by]
    with open_table(data, wanted, design.extend(reading)) as table:
        rows = _Rows(design, table, question.column, by, checksum, progress)
        if question.step is None and baseline == 0 and rows.are_binary():
            baseline, changes = "0", {question.column: "1"}
        with running(joint.model):
            cells, means = rows.mean_predictions(joint, [baseline, *changes.values()])
    effects = _ratios(means) if question.is_ratio else means[1:] - means[0]
    lines = by_line(design, cells, dict(zip(changes, effects, strict=True)))
    named = derived(joint, {line.name: draws for line, draws in lines.items()})
    found = Changes(coefficients(named, question.interval))
    if rows.is_wild is not None and rows.is_wild.any() and not question.is_ratio:
        tame = _without_wild_draws(joint, named.draws, rows.is_wild, means)
        for name, entry in (tame or {}).items():
            found[name] |= {key: entry[key] for key in ("mean", "sd", "mcse")}
    if rows.drawn and rows.drawn.has_drawn:
        doubt_wild_means(named)
    what = (
        "Ratio of the average predictions"
        if question.is_ratio
        else "Average change in the prediction"
    )
    found.posterior, found._interval = named, question.interval
    found._title = f"{what} of {outcome_name(design)}"
    if not isinstance(step := next(iter(changes.values()), ""), str):
        found._title += f", for {question.column} {'-' if step < 0 else '+'} {abs(step):g}"
    else:
        found._title += f", from {question.column} = {baseline}"
    return found, list(lines)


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
    entries = coefficients(derived(joint, filled))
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
    matched = [level for _, use in uses if use[2] == "match" for level in use[3:]]
    return list(dict.fromkeys([_OTHER, *matched])) if matched else []


def _why_unused(design: Design, column: str, used: list[str]) -> Problem:
    if any(column in factor.columns for factor in design.groupings.factors):
        remedy = "fit.effects gives each of its levels' effects"
        return Problem("is-a-grouping", f"{column!r} is a grouping", remedy, column)
    cause = f"the prediction uses no column {show([str(column)])}"
    remedy = did_you_mean(column, used) or f"It uses {show(dict.fromkeys(used), 12)}"
    return Problem("unknown-column", cause, remedy if used else "", str(column))


def _roles(design: Design, checksum: int | None) -> dict[str, Variable]:
    """The fitted rows are those that also had a target."""
    roles = design.roles.items()
    return {k: v for k, v in roles if checksum is not None or k in ("weights", "offset")}


def _with_trials(design: Design, table: Table, roles: dict[str, Variable]) -> dict[str, Variable]:
    """A row of many trials stands for as many rows of one."""
    trials = trials_of(design)
    try:
        for source, name in product(table.sources, trials.columns):
            source.find(name)
    except DataError:
        cause = "the rows do not give their numbers of trials, so each counts the same"
        remedy = f"To average over the trials, add {show(trials.columns)}"
        warn(Problem("no-trials", cause, remedy, trials.name))
        return roles
    return {"trials": trials, **roles}


class _Rows:
    """A table's rows as they are, and as they would be after each change."""

    def __init__(
        self,
        design: Design,
        table: Table,
        column: str,
        by: list[str],
        checksum: int | None,
        progress: bool,
    ) -> None:
        roles = _roles(design, checksum)
        if design.likelihood.target == "trials":
            roles = _with_trials(design, table, roles)
        self._design, self._as_read, self._roles = design, replace(design, roles=roles), list(roles)
        self._table, self._column, self._checksum = table, column, checksum
        self._progress, self._new_levels, self._unidentified = progress, NewLevels(), 0
        self._cells = Cells(table, by)
        # A new level that is a cell of its own may be far from the population's average.
        find = table.sources[0].find
        grouping = {find(name) for own in design.groupings.factors for name in own.columns}
        self.drawn = DrawnEffects(design) if grouping & set(map(find, by)) else None
        #: `[draws]`: those in which a new level's mean is many times the usual.
        self.is_wild: Tensor | None = None

    def are_binary(self) -> bool:
        """Whether the column holds 0 and 1, and nothing else. Most columns show that at once.

        A few rows may do so by chance, or hold just one of them. So the fit has the last word, if
        it kept the column's moments.
        """
        reader, seen = self._reader(), set[float]()
        for chunk, _ in reader:
            seen.update(np.unique(reader.numbers(chunk, self._column)[chunk.usable])[:3].tolist())
            if not seen <= {0, 1}:
                return False
        for own in self._design.features:
            if own.kind == "number" and own.columns == [self._column] and not own.basis:
                return math.isclose(own.scale**2, own.centre * (1 - own.centre), rel_tol=1e-6)
        return seen == {0, 1}

    def mean_predictions(
        self, joint: Posterior, changes: list[Change]
    ) -> tuple[list[Cell], Tensor]:
        """As `CellSums.means`."""
        model, design, all_draws = joint.model, self._design, in_float64(self._design, joint)
        sums = CellSums(design, joint, self._cells, len(changes))
        reader = self._reader(texts=self._cells.columns, progress=self._progress)
        changer, keeps = self._reader(), shifts.is_worth_keeping(design.num_features, len(changes))
        held = max(keeps * max(1, len(design.classes)), self.drawn.width if self.drawn else 0)
        step = max(1, EXPANDED_CELLS // max(design.num_features, held * len(joint.log_weights)))
        for part, values, weights, cells in self._parts(reader, step):
            # A row that one change makes impossible is left out of all.
            for change in changes if self._table.reading.skip_bad_rows else ():
                changer.changed(part, self._column, change)
            if not part.usable.any():
                continue
            self._new_levels.add(design.groupings, usable := values[:, part.usable].T)
            shares = sums.count(weights[part.usable], cells[part.usable])
            batches: Iterator[Batch] = (
                to_device(self._changed(changer, part, values, c), model.device) for c in changes
            )
            first = next(batches)
            theta, groups = (
                self.drawn.for_rows(all_draws, usable, first) if self.drawn else (all_draws, {})
            )
            if groups:
                first, batches = first | groups, map(or_, batches, repeat(groups))
            predict: Callable[[Batch], Iterator[Tensor]] = partial(shifts.predictions, model, theta)
            if keeps:
                predict = shifts.ShiftedRows(model, design.likelihood, theta, first).predictions
            for own, rows in zip(sums.values, chain([first], batches), strict=True):
                shares.add_to(own, predict(rows))
            if design.likelihood.link is LOG:
                self._note_wild_draws(joint, shifts.variance_of_new_levels(model, theta, first))
        self._report(reader, changer, len(changes) * (1 + self._table.reading.skip_bad_rows))
        return sums.means()

    def _note_wild_draws(self, joint: Posterior, variance: Tensor | None) -> None:
        if variance is not None:
            is_wild = is_in_tail(variance, joint.log_weights.exp()).any(1)
            self.is_wild = is_wild if self.is_wild is None else self.is_wild | is_wild

    def _parts(
        self, reader: Reader, step: int
    ) -> Iterator[tuple[Chunk, np.ndarray, np.ndarray, np.ndarray]]:
        """So many rows at a time, with their variables' values, their weights and their cells."""
        checksum, has_trials = 0, "trials" in self._roles
        for chunk, values in reader:
            by_role = dict(zip(self._roles, values, strict=False))
            weights = by_role.get("weights", np.ones(len(chunk.usable)))
            if self._checksum is not None:
                fitted = values[has_trials:, chunk.usable & (weights > 0)]
                checksum += checksum_of(stored_rows(self._design, fitted.T))
            if has_trials:
                refuse_bad_trials(reader, chunk, values[0])
                weights = weights * values[0]
            cells = self._cells.place(chunk)
            for start in range(0, len(weights), step):
                rows = slice(start, start + step)
                cut = {
                    name: getattr(chunk, name)[..., rows] for name in ("values", "usable", "lines")
                }
                yield replace(chunk, **cut), values[:, rows], weights[rows], cells[rows]
        if self._checksum not in (None, checksum % 2**63):
            raise DataError(_CHANGED)

    def _changed(self, changer: Reader, part: Chunk, values: np.ndarray, change: Change) -> Batch:
        """The usable rows, as the model's `predict` takes them."""
        design, has_offset = self._design, "offset" in self._roles
        try:
            new = changer.changed(part, self._column, change)
        except DataError as error:
            raise DataError(error.problem.after(f"with {self._column!r} changed, ")) from None
        groups = slice(len(new) - len(design.groupings.factors), None)
        new[groups] = values[groups]  # rows keep their groups
        stored = design.encode(new[len(self._roles) - has_offset :, part.usable].T, False)
        self._unidentified += design.count_unidentified(stored[:, has_offset:])
        return design.batch(stored, False)

    def _report(self, reader: Reader, changer: Reader, num_changes: int) -> None:
        notes = [*reader.notes("left out")] if self._checksum is None else []
        for note in *notes, *self._cells.problems(), *self._new_levels.problems():
            warn(note)
        if lost := changer.scan.num_unusable:
            cause = f"left out {lost:,} of the rows, which the change makes impossible"
            warn(Problem("impossible-change", cause, parameter=self._column))
        for name, count in changer.beyond_knots.items():
            if count > _FEW_EXTRAPOLATED * num_changes * reader.scan.num_rows:
                cause = f"the change takes {name} beyond the range that was fitted, in many rows"
                warn(Problem("extrapolated", cause, parameter=self._column))
        for note in self._design.unidentified_notes(self._unidentified):
            warn(note)

    def _reader(self, **options: Any) -> Reader:
        levels = self.drawn.levels if self.drawn else ()
        return self._as_read.reader(self._table, True, levels, **options)
