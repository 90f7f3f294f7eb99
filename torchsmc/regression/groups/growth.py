"""The levels that an update's rows add to a fit's groupings."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, count

import numpy as np

from torchsmc.regression.groups.groupings import Groupings, distinct_rows
from torchsmc.runtime.ranks import Ranks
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
    """Reads the factors of a fit's groupings afresh, and joins their levels to the fit's."""

    def __init__(self, before: Groupings) -> None:
        self._before = before
        self.levels = [_FreshLevels(f.name, math.inf, is_exact=f.is_text) for f in before.factors]
        #: The combinations of codes that have come, for each grouping.
        self._cells = [np.empty((0, len(own)), np.int64) for own, _ in before.parts]
        #: For each factor, from the codes of `levels` to those of `finish`.
        self._recodings: list[np.ndarray] = []

    def add(self, block: np.ndarray) -> None:
        """Usable rows, as `[variables, rows]`."""
        codes = block[-len(self.levels) :].T.astype(np.int64)
        for k, (own, _) in enumerate(self._before.parts):
            self._cells[k] = distinct_rows(np.concatenate([self._cells[k], codes[:, own]]))

    def finish(self, ranks: Ranks) -> Groupings:
        """A factor's known levels keep their codes."""
        factors, before = [], self._before
        seen = list(zip(before.parts, self._cells, strict=True))
        used = {i: codes for (own, _), met in seen for i, codes in zip(own, met.T, strict=True)}
        for i, factor in enumerate(before.factors):
            known, fresh = before.levels[i], self.levels[i]
            order, codes = np.array(fresh.order(), np.intp), np.zeros(len(fresh.labels), np.int64)
            order = order[np.isin(order, used[i])]
            codes[order] = [
                known.find(fresh.labels[code], fresh.pairing) for code in order.tolist()
            ]
            added = order[codes[order] == NEW]
            names = [fresh.labels[code] for code in added.tolist()]
            new = dict(zip(dict.fromkeys(chain(*ranks.gather(names))), count(len(known.labels))))
            codes[added] = [new[name] for name in names]
            factors.append(replace(factor, levels=[*known.labels, *new]))
            self._recodings.append(codes)
        parts = []
        for (own, cells), met in seen:
            if cells is not None:
                recoded = [self._recodings[i][codes] for i, codes in zip(own, met.T, strict=True)]
                shares = ranks.gather(np.column_stack(recoded))
                cells = distinct_rows(np.concatenate([cells, *shares]))
            parts.append((own, cells))
        return Groupings(factors, parts)

    def recode(self, values: np.ndarray) -> np.ndarray:
        """In place, for `[rows, variables]`."""
        for column, codes in zip(values.T[-len(self.levels) :], self._recodings, strict=True):
            column[:] = codes[column.astype(np.intp)]
        return values


def places_among(before: Groupings, after: Groupings, k: int = 0) -> np.ndarray:
    """The number that each earlier level of a grouping now has."""
    cells = before.parts[k][1]
    return np.arange(before[k].num_levels) if cells is None else after[k].code(cells)
