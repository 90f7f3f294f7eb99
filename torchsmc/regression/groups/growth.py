"""The levels that an update's rows add to a fit's grouping."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchsmc.regression.groups.groupings import Groupings, distinct_rows
from torchsmc.tables.cells import Spelling
from torchsmc.tables.levels import NEW, Levels
from torchsmc.tables.types import Pairing


class _FreshLevels(Levels):
    """They keep the types of their latest cells, which say how to match them with a fit's."""

    pairing = Pairing()

    def codes(
        self, texts: Sequence[str | None], spelling: Spelling, pairing: Pairing = pairing
    ) -> np.ndarray:
        self.pairing = pairing
        return super().codes(texts, spelling, pairing)


class Growth:
    """Reads the factors of a fit's one grouping afresh, and joins their levels to the fit's."""

    def __init__(self, before: Groupings) -> None:
        self._before, count = before, len(before.factors)
        self.levels = [_FreshLevels(f.name, math.inf, is_exact=f.is_text) for f in before.factors]
        self._cells = np.empty((0, count), np.int64)
        #: For each factor, from the codes of `levels` to those of `finish`.
        self._recodings: list[np.ndarray] = []

    def add(self, block: np.ndarray) -> None:
        """Usable rows, as `[variables, rows]`."""
        codes = block[-len(self.levels) :].T.astype(np.int64)
        self._cells = distinct_rows(np.concatenate([self._cells, codes]))

    def finish(self) -> Groupings:
        """A factor's known levels keep their codes."""
        factors, before = [], self._before
        for factor, known, fresh, used in zip(
            before.factors, before.levels, self.levels, self._cells.T, strict=True
        ):
            order, codes = np.array(fresh.order(), np.intp), np.zeros(len(fresh.labels), np.int64)
            order = order[np.isin(order, used)]
            codes[order] = [
                known.find(fresh.labels[code], fresh.pairing) for code in order.tolist()
            ]
            added = order[codes[order] == NEW]
            codes[added] = len(known.labels) + np.arange(len(added))
            labels = [*known.labels, *(fresh.labels[code] for code in added.tolist())]
            factors.append(replace(factor, levels=labels))
            self._recodings.append(codes)
        ((own, cells),) = before.parts
        if cells is not None:
            cells = distinct_rows(np.concatenate([cells, self.recode(self._cells)[:, own]]))
        return Groupings(factors, [(own, cells)])

    def recode(self, values: np.ndarray) -> np.ndarray:
        """In place, for `[rows, variables]`."""
        for column, codes in zip(values.T[-len(self.levels) :], self._recodings, strict=True):
            column[:] = codes[column.astype(np.intp)]
        return values


def places_among(before: Groupings, after: Groupings) -> np.ndarray:
    """The number that each earlier level now has."""
    cells = before.parts[0][1]
    return np.arange(before[0].num_levels) if cells is None else after[0].code(cells)
