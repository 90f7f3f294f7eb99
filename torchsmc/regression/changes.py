"""The average change in a fit's prediction when one column of the table changes."""

import difflib
import math
from collections.abc import Collection, Iterator, Sized
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of, running
from torchsmc.data.batch import to_device
from torchsmc.errors import DataError, brief, warn
from torchsmc.regression.convert import checksum_of, stored_rows
from torchsmc.regression.design import Design
from torchsmc.regression.formula.arithmetic import columns_of
from torchsmc.regression.predictions import EXPANDED_CELLS
from torchsmc.regression.summary import Entries, coefficients
from torchsmc.regression.variables import Reader
from torchsmc.results.posterior import Posterior, for_rows, with_draws
from torchsmc.results.predictive import tails_of
from torchsmc.tables.cells import show, tidy_level
from torchsmc.tables.columns import as_text
from torchsmc.tables.files import Table, open_table
from torchsmc.tables.options import Reading

NO_ROWS = (
    "this fit does not have its rows at hand, as it was loaded or updated, or they could be read "
    "only once. Pass the rows to average over, as in fit.effect_of(column, data)"
)
_CHANGED = (
    "the table has changed since it was fitted. Pass the rows to average over, as in "
    "fit.effect_of(column, data)"
)
# Stands for all the levels that a formula such as I(town == "Oslo") does not name.
_OTHER = "any other level"
# A step takes a spline's outermost rows beyond its range. More than this share gets a warning.
_FEW_EXTRAPOLATED = 0.1

#: A number to add to a column, or a text to put in its cells.
Change = float | str


@dataclass(frozen=True)
class Question:
    column: str
    step: float | None
    between: Collection[object] | None
    interval: float


def effect_of(
    design: Design,
    posterior: Posterior,
    question: Question,
    data: object,
    reading: Reading,
    checksum: int | None,
    progress: bool,
) -> Entries:
    """`checksum` is that of the fitted rows, if `data` is to be those very rows."""
    joint, tails = for_rows(posterior), tails_of(question.interval)
    baseline, changes = _choose_changes(design, question)
    rows = _Rows(design, question.column, checksum, progress)
    with open_table(data, rows.design.columns(True), design.extend(reading)) as table:
        if question.step is None and baseline == 0 and rows.are_binary(table):
            baseline, changes = "0", {question.column: "1"}
        with running(joint.model):
            means = rows.mean_predictions(table, joint, [baseline, *changes.values()])
    draws = dict(zip(changes, means[1:] - means[0], strict=True))
    if design.classes:
        classes = list(enumerate(design.classes))
        draws = {f"{level}: {name}": v[:, k] for k, level in classes for name, v in draws.items()}
    draws = {name: values * design.target_units[1] for name, values in draws.items()}
    named = with_draws(joint, draws)
    entries, ends = coefficients(named), named.quantile(tails)
    for name, entry in entries.items():
        entry["lower"], entry["upper"] = ends[name].tolist()
    return entries


def _choose_changes(design: Design, question: Question) -> tuple[Change, dict[str, Change]]:
    """What is compared with, and the others by name."""
    column, step, between = question.column, question.step, question.between
    levels = _levels(design, column)
    if between is not None:
        is_pair = isinstance(between, Sized) and not isinstance(between, str) and len(between) == 2
        if step is not None or not is_pair:
            raise ValueError("between takes two values of the column, from and to, and no step")
        first, second = (tidy_level(as_text(value) or "") for value in between)
        return first, {f"{column}[{second}]": second}
    if levels and step is not None:
        raise ValueError(
            f"{column!r} holds levels, so it has no step. Leave that out to compare each level "
            "with the first, or name two with between"
        )
    if levels:
        return levels[0], {f"{column}[{level}]": level for level in levels[1:]}
    step = 1.0 if step is None else step
    if not isinstance(step, Real) or not math.isfinite(step):
        raise ValueError(f"step must be a finite number, got {brief(repr(step))}")
    return 0.0, {column: float(step)}


def _levels(design: Design, column: str) -> list[str]:
    """Those of a column that the prediction uses, from the reference. None for numbers or dates."""
    variables = [*design.features, *design.roles_read(with_target=False).values()]
    uses = [(v, use) for v in variables for use in columns_of(v.expression) if use[1] == column]
    if not uses:
        raise ValueError(_why_unused(design, column, [c for v in variables for c in v.columns]))
    for variable, (_, _, kind, *_) in uses:
        if kind == "level":
            return list(variable.levels or ())
        if kind == "truth":
            return ["False", "True"]
    matched = [use[3] for _, use in uses if use[2] == "match"]
    return list(dict.fromkeys([_OTHER, *matched])) if matched else []


def _why_unused(design: Design, column: str, used: list[str]) -> str:
    if any(column in factor.columns for factor in design.groupings.factors):
        return f"{column!r} is a grouping: fit.effects gives each of its levels' effects"
    close = difflib.get_close_matches(str(column), used, 1)
    hint = f"Did you mean {show(close)}?" if close else f"It uses {show(dict.fromkeys(used), 12)}"
    return f"the prediction uses no column {show([str(column)])}" + f". {hint}" * bool(used)


class _Rows:
    """A table's rows as they are, and as they would be after each change."""

    def __init__(self, design: Design, column: str, checksum: int | None, progress: bool) -> None:
        # The fitted rows are those that also had a target.
        roles = {
            role: variable
            for role, variable in design.roles.items()
            if checksum is not None or role in ("weights", "offset")
        }
        self.design, self._whole = replace(design, roles=roles), design
        self._column, self._checksum, self._progress = column, checksum, progress

    def are_binary(self, table: Table) -> bool:
        """Whether the column holds 0 and 1, and nothing else. Most columns show that at once.

        A few rows may do so by chance, or hold just one of them. So the fit has the last word, if
        it kept the column's moments.
        """
        reader, seen = self._reader(table), set[float]()
        for chunk, _ in reader:
            seen.update(np.unique(reader.numbers(chunk, self._column)[chunk.usable])[:3].tolist())
            if not seen <= {0, 1}:
                return False
        for own in self.design.features:
            if own.kind == "number" and own.columns == [self._column] and not own.basis:
                return math.isclose(own.scale**2, own.centre * (1 - own.centre), rel_tol=1e-6)
        return seen == {0, 1}

    def mean_predictions(self, table: Table, joint: Posterior, changes: list[Change]) -> Tensor:
        """`[changes, draws, ...]`, in the model's units."""
        model, design, roles = joint.model, self._whole, list(self.design.roles)
        # A small step's change would drown in float32. Group effects are the same on both sides.
        effects = {varying.key for varying in design.varying}
        theta = {k: v if k in effects else v.double() for k, v in joint.draws.items()}
        shape = len(changes), len(joint.log_weights), *[len(design.classes)] * bool(design.classes)
        sums, total, unidentified = joint.log_weights.new_zeros(shape), 0.0, 0
        step = max(1, EXPANDED_CELLS // design.num_features)
        for number, values, weights in self._changed(table, changes):
            total += weights.sum() * (number == 0)
            for start in range(0, len(weights), step):
                part = values[len(roles) - ("offset" in roles) :, start : start + step]
                stored = design.encode(part.T, with_target=False)
                unidentified += design.count_unidentified(stored[:, "offset" in roles :])
                shares = torch.from_numpy(weights[start : start + step])
                batch = to_device((design.batch(stored, False), shares), model.device)
                for x, own in abilities_of(model).tiles(shape[1], batch):
                    sums[number] += model.predict(theta, x).movedim(1, -1) @ own
        if not total > 0:
            raise DataError("there are no usable rows to average over")
        for note in design.unidentified_notes(unidentified):
            warn(note)
        return sums / total

    def _changed(
        self, table: Table, changes: list[Change]
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each chunk and change: its number, and the usable rows' values and weights."""
        reader, changer = self._reader(table, progress=self._progress), self._reader(table)
        roles, factors = list(self.design.roles), len(self.design.groupings.factors)
        checksum = 0
        for chunk, values in reader:
            is_weighted = "weights" in roles
            weights = values[roles.index("weights")] if is_weighted else np.ones(values.shape[1])
            if self._checksum is not None:
                fitted = values[:, chunk.usable & (weights > 0)]
                checksum += checksum_of(stored_rows(self.design, fitted.T))
            # A row that one change makes impossible is left out of all.
            for change in changes if table.reading.skip_bad_rows else ():
                changer.changed(chunk, self._column, change)
            for number, change in enumerate(changes):
                try:
                    new = changer.changed(chunk, self._column, change)
                except DataError as error:
                    raise DataError(f"with {self._column!r} changed, {error}") from None
                new[len(new) - factors :] = values[len(new) - factors :]  # rows keep their groups
                yield number, new[:, chunk.usable], weights[chunk.usable]
        self._report(reader, changer, len(changes) * (1 + table.reading.skip_bad_rows))
        if self._checksum not in (None, checksum % 2**63):
            raise DataError(_CHANGED)

    def _report(self, reader: Reader, changer: Reader, num_changes: int) -> None:
        for note in reader.notes("left out") if self._checksum is None else ():
            warn(note)
        if lost := changer.scan.num_unusable:
            warn(f"left out {lost:,} of the rows, which the change makes impossible")
        for name, count in changer.beyond_knots.items():
            if count > _FEW_EXTRAPOLATED * num_changes * reader.scan.num_rows:
                warn(f"the change takes {name} beyond the range that was fitted, in many rows")

    def _reader(self, table: Table, **options: Any) -> Reader:
        return self.design.reader(table, True, **options)
