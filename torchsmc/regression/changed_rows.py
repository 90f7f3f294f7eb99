"""The rows of a table under changes to one column, and their mean predictions."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, product, repeat
from operator import or_
from typing import Any

import numpy as np
from torch import Tensor

from torchsmc.data.batch import Batch, to_device
from torchsmc.errors import DataError, warn
from torchsmc.families.parameters import LOG
from torchsmc.models.multilevel.population import is_in_tail
from torchsmc.problems import Problem
from torchsmc.regression import shifts
from torchsmc.regression.averages import in_float64
from torchsmc.regression.cells import Cell, Cells, CellSums
from torchsmc.regression.convert import checksum_of, stored_rows
from torchsmc.regression.design import Design
from torchsmc.regression.groups.drawn import DrawnEffects
from torchsmc.regression.predictions import EXPANDED_CELLS, NewLevels, refuse_bad_trials, trials_of
from torchsmc.regression.variables import Reader, Variable
from torchsmc.results.posterior import Posterior
from torchsmc.tables.cells import show
from torchsmc.tables.files import Table
from torchsmc.tables.scan import Chunk

PASS_ROWS = "Pass the rows to average over, as in fit.effect_of(column, data)"
_CHANGED = Problem("table-changed", "the table has changed since it was fitted", PASS_ROWS, "data")
# A step takes a spline's outermost rows beyond its range. More than this share gets a warning.
_FEW_EXTRAPOLATED = 0.1

#: A number to add to a column, or a text to put in its cells.
Change = float | str


def roles_for(design: Design, checksum: int | None) -> dict[str, Variable]:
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


class ChangedRows:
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
        roles = roles_for(design, checksum)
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
        self._levels = self.drawn.levels if self.drawn else []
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
        changer = self._as_read.reader(self._table, True, self._levels)
        keeps = not design.is_general and shifts.is_worth_keeping(design.num_features, len(changes))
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
        """Of the rows as they are. The fit never learnt a level that only its unused rows had."""
        table = self._table
        if self._checksum is not None:
            table = replace(table, reading=replace(table.reading, skip_bad_rows=True))
        return self._as_read.reader(table, True, self._levels, **options)
