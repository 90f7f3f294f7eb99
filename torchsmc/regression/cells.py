"""The cells into which `by` divides a table, and sums of predictions over the rows of each."""

import math
from collections.abc import Iterable, Mapping, Sequence
from operator import getitem
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import ArgumentTypeError, DataError, brief
from torchsmc.problems import Problem, option
from torchsmc.regression.design import Design
from torchsmc.regression.groups.groupings import distinct_places
from torchsmc.results.posterior import Posterior, with_draws
from torchsmc.runtime.memory import require_memory
from torchsmc.tables.cells import count, show
from torchsmc.tables.files import Table
from torchsmc.tables.levels import Levels
from torchsmc.tables.scan import Chunk

#: One column, or several.
By = str | Sequence[str] | None
#: Its columns, each with its label.
Cell = tuple[tuple[str, str], ...]


class Line(NamedTuple):
    """What one number of an answer is about. Any part may be empty."""

    level: str
    change: str
    cell: Cell

    @property
    def name(self) -> str:
        cell = ":".join(f"{column}[{label}]" for column, label in self.cell)
        name = " | ".join(filter(None, [self.change, cell])) or "average"
        return f"{self.level}: {name}" if self.level else name


def as_posterior(joint: Posterior, lines: Mapping[Line, Tensor]) -> Posterior:
    found = with_draws(joint, {line.name: draws for line, draws in lines.items()})
    found.log_evidence = math.nan  # the model's is that of a standardised target
    return found


def columns_in(by: By) -> list[str]:
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        cause = f"by is a column's name, or a list of names, got {brief(repr(by), 60)}"
        raise ArgumentTypeError(cause, kind="wrong-type", parameter="by")
    return list(dict.fromkeys(map(str, names)))


class Cells:
    """Numbers the cells as their rows come. Read the table with `columns` as its texts."""

    def __init__(self, table: Table, columns: Sequence[str]) -> None:
        source, self.columns = table.sources[0], columns
        places = list(map(source.find, columns))
        self._levels = [
            Levels(name, math.inf, is_exact=source.kind(place) == "text")
            for name, place in zip(columns, places, strict=True)
        ]
        # Parquet spells them in lower case, and a frame does not.
        self._are_truths = [source.kind(place) == "truth" for place in places]
        self._orders = [(source.categories(place) or ([], False))[0] for place in places]
        self._spellings = [table.spelling(source.names[place]) for place in places]
        self._numbers: dict[tuple[int, ...], int] = {} if columns else {(): 0}
        self._num_missing = 0

    def __len__(self) -> int:
        return len(self._numbers)

    def place(self, chunk: Chunk) -> np.ndarray:
        """Each row's cell. A row that has none becomes unusable."""
        found = np.zeros(len(chunk.usable), np.int64)
        if not self.columns:
            return found
        parts = zip(self._levels, chunk.texts, self._spellings, strict=True)
        codes = np.column_stack([own.codes(texts, spelling) for own, texts, spelling in parts])
        is_missing = ~np.isfinite(codes).all(1) & chunk.usable
        self._num_missing += int(is_missing.sum())
        chunk.usable[is_missing] = False
        codes = codes[chunk.usable].astype(np.int64)
        firsts, places = distinct_places(codes)
        keys, numbers = map(tuple, codes[firsts].tolist()), self._numbers
        found[chunk.usable] = np.array([numbers.setdefault(k, len(numbers)) for k in keys])[places]
        return found

    def in_order(self) -> dict[int, Cell]:
        """By their numbers, in the order that a formula's levels have."""
        pairs = zip(self._levels, self._orders, strict=True)
        ranks = [np.argsort(own.order(first)).tolist() for own, first in pairs]
        labelled = [
            [(own.name, label.title() if is_truth else label) for label in own.labels]
            for own, is_truth in zip(self._levels, self._are_truths, strict=True)
        ]
        keys = sorted(self._numbers, key=lambda key: list(map(getitem, ranks, key)))
        return {self._numbers[key]: tuple(map(getitem, labelled, key)) for key in keys}

    def problems(self) -> list[Problem]:
        cause = f"left out {count(self._num_missing, 'row')} with a gap in {show(self.columns)}"
        return [Problem("dropped-rows", cause, parameter="by")] * bool(self._num_missing)


class Shares(NamedTuple):
    """For each row: how much it counts, in float64, and its cell."""

    weights: Tensor
    cells: Tensor

    def add_to(self, sums: Tensor, tiles: Iterable[Tensor]) -> None:
        """From successive tiles of `[draws, rows, ...]` to `[draws, cells, ...]`."""
        stop = 0
        for means in tiles:
            rows = slice(stop, stop := stop + means.shape[1])
            weights = self.weights[rows]
            if sums.shape[1] == 1:
                sums[:, 0] += means.movedim(1, -1).double() @ weights
            else:
                sums.index_add_(
                    1, self.cells[rows], means * weights.view(-1, *[1] * (means.ndim - 2))
                )


class CellSums:
    """Of each draw's predictions, under each of some changes to the rows."""

    def __init__(self, design: Design, joint: Posterior, cells: Cells, changes: int = 1) -> None:
        self._design, self._cells, self._totals = design, cells, np.zeros(0)
        classes = [len(design.classes)] * bool(design.classes)
        #: `[changes, draws, cells, ...]`, in the model's units, and with room for more cells.
        self.values = joint.log_weights.new_zeros(changes, len(joint.log_weights), 0, *classes)

    def count(self, weights: np.ndarray, cells: np.ndarray) -> Shares:
        """Take note of some rows. Their predictions are then to be added to `values`."""
        if len(self._cells) > (size := len(self._totals)):
            more, shape = max(size // 2, len(self._cells) - size), self.values.shape
            each = 8 * shape[:2].numel() * shape[3:].numel()
            what = f"the draws of {len(self._cells):,} cells"
            remedy = f"Choose columns with fewer values for {option('by')}"
            require_memory(3 * len(self._cells) * each, what, remedy, self.values.device, "by")
            self.values = torch.cat(
                [self.values, self.values.new_zeros(*shape[:2], more, *shape[3:])], 2
            )
            self._totals = np.pad(self._totals, (0, more))
        np.add.at(self._totals, cells, weights)
        return Shares(*(torch.from_numpy(own).to(self.values.device) for own in (weights, cells)))

    def means(self) -> tuple[list[Cell], Tensor]:
        """The cells with any weight, and `[changes, cells, ..., draws]` in the user's units."""
        if not self._totals.any():
            raise DataError("there are no usable rows to average over", kind="no-rows")
        totals = np.pad(self._totals, (0, len(self._cells)))
        cells = {number: cell for number, cell in self._cells.in_order().items() if totals[number]}
        means = self.values.movedim(1, -1)[:, list(cells)]
        centre, scale = self._design.target_units
        factors = means.new_tensor(scale / totals[list(cells)])
        means *= factors.view(-1, *[1] * (means.ndim - 2))
        return list(cells.values()), means.add_(centre)


def by_line(
    design: Design, cells: Sequence[Cell], draws: Mapping[str, Tensor]
) -> dict[Line, Tensor]:
    """From each change's `[cells, ..., draws]`."""
    return {
        Line(level, change, cell): own[k] if level else own
        for k, level in enumerate(design.classes or [""])
        for change, values in draws.items()
        for cell, own in zip(cells, values, strict=True)
    }
