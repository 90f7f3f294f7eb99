"""Means, intervals and simulated outcomes for the rows of a table, a chunk at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.core.arguments import one_of
from torchsmc.data.batch import Batch
from torchsmc.errors import warn
from torchsmc.models.glm.outcomes import UNORDERED
from torchsmc.regression.design import Design
from torchsmc.regression.families import FAMILIES
from torchsmc.regression.formula.arithmetic import Expression, columns_of
from torchsmc.regression.groups.new_levels import OpenGroupings, PickedDraws
from torchsmc.regression.variables import Variable
from torchsmc.results import predictive
from torchsmc.results.posterior import Posterior, for_rows, generator_for
from torchsmc.tables.files import Table, open_table
from torchsmc.tables.levels import NEW
from torchsmc.tables.options import Reading
from torchsmc.tables.scan import Chunk

# Cells of the design matrix, or of simulated outcomes, that are held at once: 32 MB. Not sensitive.
EXPANDED_CELLS = 2**22


@dataclass
class NewRows:
    """A table with no target, as the model takes it. Each row keeps its place."""

    design: Design
    #: Whether the rows are to get outcomes, for which a binomial fit needs their trials.
    for_outcomes: bool = False
    #: By grouping, the rows so far whose level the fit never saw.
    new_levels: Counter[str] = field(default_factory=Counter)
    _unidentified: int = 0

    def __post_init__(self) -> None:
        roles = self.design.roles_read(with_target=False)
        self._has_trials = self.for_outcomes and FAMILIES[self.design.family].target == "trials"
        if self._has_trials:
            roles = {"trials": _trials(self.design), **roles}
        self._as_read = replace(self.design, roles=roles)

    @contextmanager
    def open(self, data: object, reading: Reading) -> Iterator[Table]:
        with open_table(data, self._as_read.columns(True), self.design.extend(reading)) as table:
            yield table

    def chunks(
        self, table: Table, warns: bool = True, **options: Any
    ) -> Iterator[tuple[Chunk, np.ndarray]]:
        """With their variables' values. The options are those of `Scan`."""
        reader = self._as_read.reader(table, True, in_place=True, **options)
        for chunk, values in reader:
            if self._has_trials:
                is_bad = (values[0] < 0) | (values[0] != values[0].round())
                reader.refuse(chunk, 0, is_bad, values[0], "is not a count of trials")
            yield chunk, values
        if warns:
            notes = reader.notes("made no prediction for")
            for note in notes + self.design.unidentified_notes(self._unidentified):
                warn(note)

    def batches(
        self, chunk: Chunk, values: np.ndarray, width: int = 1
    ) -> Iterator[tuple[np.ndarray, Batch]]:
        """The usable rows with their places, in parts that leave room for `width` numbers a row."""
        design, usable = self.design, np.flatnonzero(chunk.usable)
        step = max(1, EXPANDED_CELLS // max(design.num_features, width))
        for start in range(0, len(usable), step):
            rows = usable[start : start + step]
            stored = design.encode(values[self._has_trials :, rows].T, with_target=False)
            self._count_unusual(stored)
            batch = design.batch(stored, with_target=False)
            if self._has_trials:
                batch = batch if isinstance(batch, dict) else {"x": batch}
                batch["trials"] = torch.from_numpy(values[0, rows])
            yield rows, batch

    def _count_unusual(self, stored: np.ndarray) -> None:
        design = self.design
        self._unidentified += design.count_unidentified(stored[:, "offset" in design.roles :])
        if design.groupings:
            pairs = zip(design.groupings, design.groupings.decode(stored), strict=True)
            self.new_levels += Counter({g.name: int((codes == NEW).sum()) for g, codes in pairs})


@dataclass
class Predictions:
    """Iterate once, for each chunk's `parts` and the cells of the `keep` columns."""

    design: Design
    posterior: Posterior
    data: object
    reading: Reading
    keep: Sequence[str] = ()
    progress: bool = False
    #: With one, the parts end in its lower and upper ends.
    interval: float | None = None
    of: str = "outcome"
    #: Whether the parts start with the means.
    with_means: bool = True

    def __post_init__(self) -> None:
        self._of_outcomes = self.interval is not None and self.of == "outcome"
        if self.interval is not None:
            predictive.tails_of(self.interval)
            one_of("of", self.of, "outcome", "mean")
        if self._of_outcomes and self.design.family == "multinomial":
            raise ValueError(UNORDERED)
        self.rows = NewRows(self.design, self._of_outcomes)

    def __iter__(self) -> Iterator[tuple[list[np.ndarray], list[list[str | None]]]]:
        (centre, scale), options = self.design.target_units, {"progress": self.progress}
        with self.rows.open(self.data, self.reading) as table:
            for chunk, values in self.rows.chunks(table, texts=self.keep, **options):
                parts = self._blank(len(chunk.usable))
                for rows, batch in self.rows.batches(chunk, values):
                    for part, found in zip(parts, self._answers(batch), strict=True):
                        part[rows] = centre + scale * found.cpu().numpy()
                yield parts, chunk.texts

    def whole(self) -> list[Tensor]:
        """Each part for all the rows."""
        chunks = [self._blank(0), *(parts for parts, _ in self)]
        return [torch.from_numpy(np.concatenate(part)) for part in zip(*chunks, strict=True)]

    def _blank(self, num_rows: int) -> list[np.ndarray]:
        of_means = (num_rows, len(self.design.classes)) if self.design.classes else (num_rows,)
        ends = (
            [] if self.interval is None else [of_means[:1] if self._of_outcomes else of_means] * 2
        )
        return [np.full(shape, np.nan) for shape in [of_means] * self.with_means + ends]

    def _answers(self, batch: Batch) -> Iterator[Tensor]:
        if self.with_means:
            yield self.posterior.predict(batch)
        if self.interval is not None:
            yield from self.posterior.predict_interval(
                batch, self.interval, of=self.of, progress=self.progress
            )


def simulate(
    design: Design,
    posterior: Posterior,
    data: object,
    reading: Reading,
    num_draws: int,
    seed: int | None,
    progress: bool,
) -> Tensor:
    """`[draws, rows]`. A first pass counts the rows and finds their levels."""
    model, (centre, scale) = posterior.model, design.target_units
    generator = generator_for(posterior, seed)
    picked = PickedDraws(design, for_rows(posterior), num_draws, generator)
    groupings = OpenGroupings(design.groupings.factors, design.groupings.parts)
    new_rows, num_rows = NewRows(replace(design, groupings=groupings), for_outcomes=True), 0
    with new_rows.open(data, reading) as table:
        for chunk, values in new_rows.chunks(table, warns=False, progress=progress):
            num_rows += len(chunk.usable)
            predictive.require_room(num_draws, num_rows, 8, torch.device("cpu"))
            if groupings:
                groupings.codes(values[:, chunk.usable].T)
        theta = picked.for_levels(groupings)
        outcomes, start = np.full((int(num_draws), num_rows), np.nan), 0
        for chunk, values in new_rows.chunks(table, progress=progress):
            for rows, batch in new_rows.batches(chunk, values, len(outcomes)):
                drawn = predictive.simulate(model, theta, batch, generator).cpu().numpy()
                outcomes[:, start + rows] = centre + scale * drawn
            start += len(chunk.usable)
    return torch.from_numpy(outcomes)


def _trials(design: Design) -> Variable:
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
    return Variable(names or "trials", expression)


def _unwrapped(expression: Expression) -> Expression:
    return _unwrapped(expression[1]) if expression[0] == "I" else expression
