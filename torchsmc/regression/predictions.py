"""Means, intervals and simulated outcomes for the rows of a table, a chunk at a time."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchsmc.data.batch import Batch
from torchsmc.errors import InferenceWarning, warn
from torchsmc.models.glm.outcomes import unordered
from torchsmc.problems import Problem
from torchsmc.regression.design import Design
from torchsmc.regression.formula.arithmetic import Expression, columns_of
from torchsmc.regression.groups.groupings import Groupings
from torchsmc.regression.groups.new_levels import OpenGroupings, PickedDraws
from torchsmc.regression.quantities import Quantity
from torchsmc.regression.variables import Reader, Variable
from torchsmc.results import predictive
from torchsmc.results.posterior import Posterior, for_rows
from torchsmc.tables.cells import count
from torchsmc.tables.files import Table, TableData, open_table
from torchsmc.tables.levels import NEW
from torchsmc.tables.options import Reading
from torchsmc.tables.scan import Chunk

# Cells of the design matrix, or of simulated outcomes, that are held at once: 32 MB. Not sensitive.
EXPANDED_CELLS = 2**22


@dataclass
class NewLevels:
    """Counts the rows whose level of a grouping the fit never saw."""

    #: Of the rows, for a warning. If all are new, their spelling or type may have changed.
    least_share: float = 1.0
    _counts: Counter[str] = field(default_factory=Counter)
    _num_rows: int = 0

    def add(self, groupings: Groupings, values: np.ndarray) -> None:
        """`values` is the `[rows, variables]` of a reader."""
        self._num_rows += len(values)
        for number, codes in enumerate(groupings.codes(values) if groupings else ()):
            if isinstance(groupings, OpenGroupings):
                codes = np.array(groupings.met(number))[codes]
            self._counts[groupings[number].name] += int(np.count_nonzero(codes <= NEW))

    def problems(self) -> list[Problem]:
        return [
            Problem(
                "new-levels",
                f"averaged over the population for {count(rows, 'row')} with a level of {name!r} "
                f"that the fit never saw, out of {self._num_rows:,}",
                "If the fit should know them, check that they are written as they were then",
                name,
            )
            for name, rows in self._counts.items()
            if rows and rows >= self.least_share * self._num_rows
        ]


@dataclass
class NewRows:
    """A table with no target, as the model takes it. Each row keeps its place."""

    design: Design
    #: Whether the rows are to get outcomes, for which some families need trials or an error.
    for_outcomes: bool = False
    new_levels: NewLevels = field(default_factory=NewLevels)
    _unidentified: int = 0

    def __post_init__(self) -> None:
        roles = self.design.roles_read(with_target=False)
        self._known = self.design.likelihood.known if self.for_outcomes else None
        if self._known == "trials":
            roles = {"trials": trials_of(self.design), **roles}
        elif self._known:
            roles = {self._known: self.design.roles["companion"], **roles}
        self._as_read = replace(self.design, roles=roles)

    @contextmanager
    def open(self, data: TableData, reading: Reading) -> Iterator[Table]:
        with open_table(data, self._as_read.columns(True), self.design.extend(reading)) as table:
            yield table

    def chunks(
        self, table: Table, warns: bool = True, **options: Any
    ) -> Iterator[tuple[Chunk, np.ndarray]]:
        """With their variables' values. The options are those of `Scan`."""
        reader = self._as_read.reader(table, True, in_place=True, **options)
        for chunk, values in reader:
            if self._known == "trials":
                refuse_bad_trials(reader, chunk, values[0])
            elif self._known:
                reader.refuse(chunk, 0, values[0] < 0, values[0], "is a negative standard error")
            yield chunk, values
        if warns:
            notes = [*reader.notes("made no prediction for"), *self.new_levels.problems()]
            for note in *notes, *self.design.unidentified_notes(self._unidentified):
                warn(note)

    def batches(
        self, chunk: Chunk, values: np.ndarray, width: int = 1
    ) -> Iterator[tuple[np.ndarray, Batch]]:
        """The usable rows with their places, in parts that leave room for `width` numbers a row."""
        design, usable = self.design, np.flatnonzero(chunk.usable)
        step = max(1, EXPANDED_CELLS // max(design.num_features, width))
        for start in range(0, len(usable), step):
            rows = usable[start : start + step]
            stored = design.encode(values[bool(self._known) :, rows].T, with_target=False)
            self._unidentified += design.count_unidentified(stored[:, "offset" in design.roles :])
            self.new_levels.add(design.groupings, values[:, rows].T)
            batch = design.batch(stored, with_target=False)
            if self._known:
                batch = batch if isinstance(batch, dict) else {"x": batch}
                batch[self._known] = torch.from_numpy(values[0, rows] / design.target_units[1])
            yield rows, batch


@dataclass
class Predictions:
    """Iterate once, for each chunk's `parts` and the cells of the `keep` columns."""

    design: Design
    posterior: Posterior
    data: TableData
    reading: Reading
    keep: Sequence[str] = ()
    progress: bool = False
    #: With one, the parts end in its lower and upper ends.
    interval: float | None = None
    of: str = "outcome"
    #: Whether the parts start with the means.
    with_means: bool = True
    new_levels: NewLevels = field(default_factory=NewLevels)

    def __post_init__(self) -> None:
        self._of_outcomes = self.interval is not None and self.of == "outcome"
        self.quantity = Quantity(self.design, self.of)
        if self.interval is not None:
            predictive.tails_of(self.interval)
        if self._of_outcomes and self.design.likelihood.has_many_predictors:
            raise unordered()
        self._rows = NewRows(self.design, self._of_outcomes, self.new_levels)
        self._kinds_given: set[str] = set()

    def __iter__(self) -> Iterator[tuple[list[np.ndarray], list[list[str | None]]]]:
        options = {"progress": self.progress}
        with self._rows.open(self.data, self.reading) as table:
            for chunk, values in self._rows.chunks(table, texts=self.keep, **options):
                parts = self._blank(len(chunk.usable))
                for rows, batch in self._rows.batches(chunk, values):
                    for part, found in zip(parts, self._answers(batch), strict=True):
                        part[rows] = found.cpu().numpy()
                yield parts, chunk.texts

    def whole(self) -> list[Tensor]:
        """Each part for all the rows."""
        # These grow in place, where joining a list of chunks would take twice the memory.
        shapes = [blank.shape[1:] for blank in self._blank(0)]
        wholes = [bytearray() for _ in shapes]
        for parts, _ in self:
            for whole, part in zip(wholes, parts, strict=True):
                whole.extend(part.tobytes())
        pairs = zip(wholes, shapes, strict=True)
        return [torch.from_numpy(np.frombuffer(own).reshape(-1, *shape)) for own, shape in pairs]

    def _blank(self, num_rows: int) -> list[np.ndarray]:
        quantities = [Quantity(self.design, "mean")] * self.with_means
        quantities += [] if self.interval is None else [self.quantity] * 2
        return [np.full((num_rows, *own.shape), np.nan) for own in quantities]

    def _means(self, batch: Batch) -> Tensor:
        """Each kind of warning comes once for the table, and not for each part of it."""
        if not self.design.groupings:
            return self.posterior.predict(batch)
        with warnings.catch_warnings(record=True, action="always") as caught:
            means = self.posterior.predict(batch)
        for each in caught:
            if not isinstance(each.message, InferenceWarning):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
            elif each.message.kind not in self._kinds_given:
                self._kinds_given.add(each.message.kind)
                warn(each.message.problem, InferenceWarning)
        return means

    def _answers(self, batch: Batch) -> Iterator[Tensor]:
        if self.with_means:
            yield Quantity(self.design, "mean").in_user_units(self._means(batch))
        if self.interval is not None:
            model, draws = self.posterior.model, for_rows(self.posterior)
            given = batch, self.interval, self.quantity.asked_of(model), self.progress
            yield from self.quantity.in_user_units(
                predictive.predict_interval(model, draws, *given)
            )


def simulate(
    design: Design,
    posterior: Posterior,
    data: TableData,
    reading: Reading,
    num_draws: int,
    of: str,
    generator: Generator,
    progress: bool,
    keep: Sequence[str] = (),
) -> tuple[Tensor, list[list[str | None]]]:
    """`[draws, rows, ...]`, and the cells of `keep`. A first pass finds the rows' levels."""
    model, quantity = posterior.model, Quantity(design, of)
    picked = PickedDraws(design, for_rows(posterior), num_draws, generator)
    groupings, width = design.groupings, math.prod(quantity.shape)
    if not isinstance(groupings, OpenGroupings):
        groupings = OpenGroupings(groupings.factors, groupings.parts)
    new_rows, num_rows = NewRows(replace(design, groupings=groupings), of == "outcome"), 0
    kept: list[list[str | None]] = [[] for _ in keep]
    with new_rows.open(data, reading) as table:
        for chunk, values in new_rows.chunks(table, warns=False, texts=keep, progress=progress):
            num_rows += len(chunk.usable)
            predictive.require_room(num_draws, num_rows, 8 * width, torch.device("cpu"))
            if groupings:
                groupings.codes(values[:, chunk.usable].T)
            for column, texts in zip(kept, chunk.texts, strict=True):
                column += texts
        theta, asked = picked.for_levels(groupings), quantity.asked_of(model)
        draws, start = np.full((int(num_draws), num_rows, *quantity.shape), np.nan), 0
        for chunk, values in new_rows.chunks(table, progress=progress):
            for rows, batch in new_rows.batches(chunk, values, len(draws) * width):
                drawn = predictive.simulate(model, theta, batch, generator, False, asked)
                draws[:, start + rows] = quantity.in_user_units(drawn).cpu().numpy()
            start += len(chunk.usable)
    return torch.from_numpy(draws), kept


Simulate = Callable[..., tuple[Tensor, list[list[str | None]]]]


def trials_of(design: Design) -> Variable:
    """Successes plus failures. For `cbind(hits, n - hits)` it is n, so new rows need no hits."""
    successes, failures = design.target, design.roles["companion"]
    operation, *terms = _unwrapped(failures.expression)
    less: Expression = ("-", _unwrapped(successes.expression))
    if operation == "+" and less in terms:
        terms.remove(less)
    else:
        terms = [successes.expression, failures.expression]
    expression = terms[0] if len(terms) == 1 else ("+", *terms)
    names = " and ".join(column[1] for column in columns_of(expression))
    return Variable(names or "trials", expression, types=successes.types | failures.types)


def refuse_bad_trials(reader: Reader, chunk: Chunk, trials: np.ndarray) -> None:
    """They are the reader's first variable."""
    is_bad = (trials < 0) | (trials != trials.round())
    reader.refuse(chunk, 0, is_bad, trials, "is not a count of trials")


def _unwrapped(expression: Expression) -> Expression:
    return _unwrapped(expression[1]) if expression[0] == "I" else expression
