"""The rows of a table with their outcomes, in order, as a fit stored them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from torchsmc.errors import DataError, warn
from torchsmc.regression.convert import _checksum
from torchsmc.regression.design import Design
from torchsmc.regression.families import FAMILIES
from torchsmc.regression.variables import Reader
from torchsmc.tables.files import open_table
from torchsmc.tables.levels import NEW
from torchsmc.tables.options import Reading
from torchsmc.tables.scan import Chunk
from torchsmc.tables.source import Piece

# Cells of the design matrix that are held at once: 16 MB. Not sensitive.
_EXPANDED_CELLS = 2**22


@dataclass
class Part:
    stored: np.ndarray
    #: The target as the table has it. Classes that are words come as the model's codes.
    numbers: np.ndarray
    piece: Piece
    lines: np.ndarray

    def namer(self, row: int) -> Callable[[], str]:
        """Finding a line of text is slow, so it waits until it is wanted."""
        return partial(self.piece.place, int(self.lines[row]))


@dataclass
class ObservedRows:
    """Iterate once. Rows that the fit could not have used are left out, with a warning."""

    design: Design
    data: Any
    reading: Reading
    progress: bool
    #: Of the stored rows so far, as a `Manifest` has it.
    checksum: int = 0
    _used: list[np.ndarray] = field(default_factory=list)

    @property
    def is_used(self) -> np.ndarray:
        """For each row so far, counted as `predict` counts them."""
        return np.concatenate(self._used)

    def __iter__(self) -> Iterator[Part]:
        design, step = self.design, max(1, _EXPANDED_CELLS // self.design.num_features)
        # The fit never learnt a level that only its dropped rows had, so that is no error here.
        reading = replace(design.extend(self.reading), skip_bad_rows=True)
        with open_table(self.data, design.columns(with_target=True), reading) as table:
            options = {"in_place": True, "drops_totals": True, "progress": self.progress}
            reader = design.reader(table, True, **options)
            for chunk, values in reader:
                self._used.append(_usable(reader, chunk, values, design))
                usable = np.flatnonzero(self._used[-1])
                for start in range(0, len(usable), step):
                    rows = usable[start : start + step]
                    yield self._part(values[:, rows], chunk.piece, chunk.lines[rows])
        notes = reader.notes("left out")
        if not any(used.any() for used in self._used):
            raise DataError("; ".join([f"{table.sources[0].label} has no usable rows", *notes]))
        for note in notes:
            warn(note)

    def _part(self, values: np.ndarray, piece: Piece, lines: np.ndarray) -> Part:
        with np.errstate(over="ignore"):
            stored = np.ascontiguousarray(self.design.encode(values.T), "<f4")
        self.checksum += _checksum(stored)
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


def _usable(reader: Reader, chunk: Chunk, values: np.ndarray, design: Design) -> np.ndarray:
    if FAMILIES[design.family].target == "binary" and not design.target.levels:
        y = (values[0] - design.target.centre) / design.target.scale
        reader.refuse(chunk, 0, ~np.isin(y, (0, 1)), values[0], "")
    if design.groupings:
        codes = design.groupings.codes(np.where(chunk.usable, values, 0).T)
        for grouping, own in zip(design.groupings, codes, strict=True):
            reader.refuse_new(chunk, grouping.name, own == NEW)
    if "weights" in reader.roles:
        return chunk.usable & (values[reader.roles.index("weights")] > 0)
    return chunk.usable
