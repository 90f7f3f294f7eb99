"""The rows of a table with their outcomes, in order, as a fit stored them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from torchsmc.core.abilities import abilities_of
from torchsmc.core.model import Model
from torchsmc.data.batch import Batch, to_device
from torchsmc.errors import warn
from torchsmc.problems import Problem
from torchsmc.regression.convert import (
    checksum_of,
    find_usable,
    no_usable_rows,
    stored_rows,
    total_weight_of,
)
from torchsmc.regression.design import Design
from torchsmc.regression.predictions import EXPANDED_CELLS
from torchsmc.regression.runs import TableRun
from torchsmc.regression.samplers import blocks_for_chains
from torchsmc.results.loo.fitted import Size, doubts
from torchsmc.tables.files import TableData, open_table
from torchsmc.tables.options import Reading
from torchsmc.tables.source import Piece

_UPDATED_GROUPS = Problem(
    "updated-groups",
    "after an update, the earlier groups' effects are approximate, and their rows tend to score "
    "too high",
    "To compare models, fit all the rows together",
)


@dataclass
class Part:
    stored: np.ndarray
    #: The target as the table has it. Classes that are words come as the model's codes.
    numbers: np.ndarray
    piece: Piece
    lines: np.ndarray

    def batch(self, design: Design, model: Model) -> Batch:
        return abilities_of(model).prepare(to_device(design.batch(self.stored), model.device))

    def namer(self, row: int) -> Callable[[], str]:
        """Finding a line of text is slow, so it waits until it is wanted."""
        return partial(self.piece.place, int(self.lines[row]))


@dataclass
class ObservedRows:
    """Iterate once. Rows that the fit could not have used are left out, with a warning."""

    run: TableRun
    data: TableData
    reading: Reading
    progress: bool
    _checksum: int = 0
    _total_weight: float = 0.0
    _used: list[np.ndarray] = field(default_factory=list)

    @property
    def design(self) -> Design:
        return self.run.design

    @property
    def is_used(self) -> np.ndarray:
        """For each row so far, counted as `predict` counts them."""
        return np.concatenate(self._used)

    def doubts(self) -> list[Problem]:
        """After the pass: a warning, if leave-one-out does not hold for these rows."""
        run, design = self.run, self.design
        fitted = Size(run.posterior.num_rows, run.total_weight)
        given = Size(int(self.is_used.sum()), self._total_weight)
        found = doubts(fitted, given, run.may_have(self._checksum))
        has_carried_effects = len(run.checksums) > 1 and blocks_for_chains(design)
        return [*found, _UPDATED_GROUPS] if has_carried_effects else found

    def __iter__(self) -> Iterator[Part]:
        design, step = self.design, max(1, EXPANDED_CELLS // self.design.num_features)
        # The fit never learnt a level that only its dropped rows had, so that is no error here.
        reading = replace(design.extend(self.reading), skip_bad_rows=True)
        with open_table(self.data, design.columns(with_target=True), reading) as table:
            options = {"in_place": True, "drops_totals": True, "progress": self.progress}
            reader = design.reader(table, True, **options)
            for chunk, values in reader:
                self._used.append(find_usable(reader, chunk, values, design))
                usable = np.flatnonzero(self._used[-1])
                for start in range(0, len(usable), step):
                    rows = usable[start : start + step]
                    yield self._part(values[:, rows], chunk.piece, chunk.lines[rows])
        notes = reader.notes("left out")
        if not any(used.any() for used in self._used):
            raise no_usable_rows(table, notes)
        for note in notes:
            warn(note)

    def _part(self, values: np.ndarray, piece: Piece, lines: np.ndarray) -> Part:
        stored = stored_rows(self.design, values.T)
        self._checksum += checksum_of(stored)
        self._total_weight += total_weight_of(self.design, stored)
        numbers = stored[:, 0] if self.design.target.levels else values[0]
        if self._level_numbers is not None:
            numbers = self._level_numbers[values[0].astype(np.intp)]
        return Part(stored, numbers, piece, lines)

    @cached_property
    def _level_numbers(self) -> np.ndarray | None:
        """The target's levels, if they are numbers and each is a class of its own."""
        levels = self.design.target.levels or []
        try:
            return np.array(levels, float) if self.design.classes or len(levels) == 2 else None
        except ValueError:
            return None
