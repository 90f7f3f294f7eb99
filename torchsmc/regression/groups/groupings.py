"""The levels of the groupings, which may be millions, and how rows are coded by them."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime
from functools import cached_property

import numpy as np

from torchsmc.regression.variables import Variable
from torchsmc.tables.cells import tidy, tidy_level
from torchsmc.tables.columns import as_text
from torchsmc.tables.levels import NEW, Levels
from torchsmc.tables.zones import as_zone

# Stored rows are float32, which counts this far. Larger codes take two numbers.
_EXACT_CODES = 2**24


class Grouping:
    """One factor's levels, or else `cells`: the combinations of several that have rows.

    Those are `[levels, factors]` of codes, in rising order.
    """

    def __init__(self, factors: Sequence[Variable], cells: np.ndarray | None) -> None:
        self.name, self._cells = ":".join(factor.name for factor in factors), cells
        self._factors, self._labels = factors, [factor.levels or [] for factor in factors]
        self.num_levels = len(self._labels[0] if cells is None else cells)
        self.stored_width = 1 + (self.num_levels > _EXACT_CODES)

    @cached_property
    def labels(self) -> list[str]:
        """A combination is `a:b`, and a part with a colon or a quote in it is quoted."""
        if self._cells is None:
            return self._labels[0]
        quoted = (np.array(list(map(_quoted, own)), object) for own in self._labels)
        parts = (own[codes] for own, codes in zip(quoted, self._cells.T, strict=True))
        return list(map(":".join, zip(*parts, strict=True)))

    def find(self, level: object) -> int | None:
        """From its label or the table's own value, or from a tuple with one for each factor."""
        if isinstance(level, str) and level in self._by_label:
            return self._by_label[level]
        if self._cells is None or not isinstance(level, tuple):
            level = level[0] if isinstance(level, tuple) and len(level) == 1 else level
            return self._by_label.get(_as_label(level, self._factors[0]))
        if len(level) != len(self._factors):
            return None
        return self._by_label.get(":".join(map(_quoted, map(_as_label, level, self._factors))))

    @cached_property
    def _by_label(self) -> dict[str, int]:
        return dict(zip(self.labels, range(self.num_levels), strict=True))

    def code(self, factors: np.ndarray) -> np.ndarray:
        """From `[rows, factors]` of codes, any of which may be new."""
        codes, is_new = factors[:, 0], (factors == NEW).any(1)
        for keys, labels, own in zip(self._keys, self._labels[1:], factors.T[1:], strict=True):
            wanted = codes * len(labels) + own
            codes = keys.searchsorted(wanted).clip(max=len(keys) - 1)
            is_new |= keys[codes] != wanted
        return np.where(is_new, NEW, codes)

    @cached_property
    def _keys(self) -> list[np.ndarray]:
        """Of the cells' first two factors, first three, and so on. One key could overflow."""
        if self._cells is None:
            return []
        found, codes = [], self._cells[:, 0]
        for labels, own in zip(self._labels[1:], self._cells.T[1:], strict=True):
            keys, codes = np.unique(codes * len(labels) + own, return_inverse=True)
            found.append(keys)
        return found


@dataclass(frozen=True)
class Groupings:
    """The `factors` are the last variables that are read, and the groupings the last stored."""

    factors: list[Variable] = field(default_factory=list)
    #: For each grouping, the numbers of its factors, and its cells.
    parts: list[tuple[list[int], np.ndarray | None]] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.parts)

    def __iter__(self) -> Iterator[Grouping]:
        return iter(self._groupings)

    def __getitem__(self, number: int) -> Grouping:
        return self._groupings[number]

    @cached_property
    def levels(self) -> list[Levels]:
        return [Levels(factor.name, 0, factor.levels, unknown=NEW) for factor in self.factors]

    def codes(self, values: np.ndarray) -> list[np.ndarray]:
        """Each grouping's level, from the `[rows, variables]` of a reader."""
        factors = np.maximum(values[:, -len(self.factors) :].astype(np.int64), NEW)
        return [g.code(factors[:, own]) for g, (own, _) in zip(self, self.parts, strict=True)]

    def encode(self, values: np.ndarray) -> Iterator[np.ndarray]:
        """The columns to store."""
        for grouping, codes in zip(self, self.codes(values), strict=True):
            yield from np.divmod(codes, _EXACT_CODES) if grouping.stored_width > 1 else [codes]

    def decode(self, stored: np.ndarray) -> list[np.ndarray]:
        """Each grouping's level, from stored rows."""
        columns = iter(stored[:, -sum(g.stored_width for g in self) :].T.astype(np.int32))
        return [
            next(columns) * _EXACT_CODES + next(columns) if g.stored_width > 1 else next(columns)
            for g in self
        ]

    def state(self) -> str | None:
        """One text, since a million objects are slow to save and to load."""
        factors = [
            [own.name, own.expression, own.levels, {k: asdict(v) for k, v in own.types.items()}]
            for own in self.factors
        ]
        parts = [[own, None if cells is None else cells.T.tolist()] for own, cells in self.parts]
        return json.dumps([factors, parts], separators=(",", ":")) if parts else None

    @classmethod
    def from_state(cls, state: str | None) -> "Groupings":
        factors, parts = json.loads(state or "[[], []]")
        keys = "name", "expression", "levels", "types"  # format 3 has no types
        return cls(
            [Variable.from_state(dict(zip(keys, own, strict=False))) for own in factors],
            [(own, None if cells is None else np.array(cells, np.int64).T) for own, cells in parts],
        )

    @cached_property
    def _groupings(self) -> list[Grouping]:
        return [Grouping([self.factors[i] for i in own], cells) for own, cells in self.parts]


def distinct_rows(codes: np.ndarray) -> np.ndarray:
    """As `np.unique(codes, axis=0)`, which compares rows many times more slowly."""
    ranks = codes[:, 0]
    for column in codes.T[1:]:
        ranks = np.unique(ranks * (column.max(initial=0) + 1) + column, return_inverse=True)[1]
    rows = np.empty((ranks.max(initial=-1) + 1, codes.shape[1]), np.int64)
    rows[ranks] = codes
    return rows


def distinct_places(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of one row of each kind, and each row's kind."""
    kinds = np.zeros(len(rows), np.int64)
    for column in rows.T:
        values, codes = np.unique(column, return_inverse=True)
        if len(values) == len(rows):
            return np.arange(len(rows)), np.arange(len(rows))
        if kinds.max() > np.iinfo(np.int64).max // (len(values) + 1):
            kinds = np.unique(kinds, return_inverse=True)[1]
        kinds = kinds * len(values) + codes
    _, firsts, kinds = np.unique(kinds, return_index=True, return_inverse=True)
    return firsts, kinds


def _as_label(value: object, factor: Variable) -> str:
    if isinstance(value, datetime) and value.tzinfo:  # levels are on the fit's clock
        zone = next((own.zone for own in factor.types.values()), None)
        value = (value.astimezone(as_zone(zone)) if zone else value).replace(tzinfo=None)
    return (tidy if factor.is_text else tidy_level)(as_text(value) or "")


def _quoted(label: str) -> str:
    return '"' + label.replace('"', '""') + '"' if ":" in label or '"' in label else label
