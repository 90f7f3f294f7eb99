"""The map between a user's columns and the standardised matrix that a model sees."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchsmc.tables.levels import Levels
from torchsmc.tables.options import Reading
from torchsmc.tables.scan import Field


@dataclass(frozen=True)
class Column:
    """Numbers are stored as (value - centre) / scale, and levels as their index."""

    name: str
    centre: float = 0.0
    scale: float = 1.0
    levels: list[str] | None = None
    #: Rows at each level.
    counts: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Term:
    """One coefficient. Its regressor is (value - centre) / scale, where a dummy is 0 or 1."""

    name: str
    column: int
    level: int | None
    centre: float
    scale: float


@dataclass(frozen=True)
class Design:
    family: str
    target: Column
    #: The mean of the stored target, which places the prior of the intercept.
    target_mean: float
    #: The levels of the target that count as 1.
    positive: list[str]
    features: list[Column]
    #: Terms that are left out because earlier ones add up to them, as [column, level].
    aliased: list[list[int | None]]
    missing: list[str]
    not_missing: list[str]
    decimal: str | None = None

    @cached_property
    def terms(self) -> list[Term]:
        """The first level of each column is the reference, and has no term."""
        terms = []
        for i, column in enumerate(self.features):
            if column.levels is None:
                terms.append(Term(column.name, i, None, column.centre, column.scale))
                continue
            total = sum(column.counts)
            terms += [
                Term(f"{column.name}[{label}]", i, level, column.counts[level] / total, 1.0)
                for level, label in enumerate(column.levels)
                if level
            ]
        return [term for term in terms if [term.column, term.level] not in self.aliased]

    def fields(self, with_target: bool) -> list[Field]:
        """What to read from another file, with these levels and no others."""
        fields = []
        for column in [self.target, *self.features][not with_target :]:
            is_target = column is self.target
            levels = column.levels and Levels(column.name, 0, column.levels, is_target)
            fields.append(Field(column.name, levels or None, is_target))
        return fields

    def extend(self, reading: Reading) -> Reading:
        """`reading`, with the spellings that this design was made with."""
        return replace(
            reading,
            missing=(*self.missing, *reading.missing),
            not_missing=(*self.not_missing, *reading.not_missing),
            fit_decimal=self.decimal,
        )

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Features as they are stored, from `[rows, features]` in the user's units."""
        centred = values - [column.centre for column in self.features]
        centred /= [column.scale for column in self.features]
        return centred

    def response(self, values: np.ndarray) -> np.ndarray:
        if self.target.levels is None:
            return (values - self.target.centre) / self.target.scale
        return np.array([label in self.positive for label in self.target.levels])[
            values.astype(int)
        ]

    def expand(self, stored: np.ndarray) -> np.ndarray:
        """The model's `[rows, terms]`. Dummies are made here, so they take no room on disk."""
        columns, dummies, levels, shares = self._layout
        if not len(dummies) and len(columns) == stored.shape[1]:
            return np.array(stored, order="C")
        x = stored.take(columns, 1)
        if len(dummies):
            is_dummy = np.isin(np.arange(len(columns)), dummies)
            np.copyto(x, x == levels, where=is_dummy)
            x -= shares.astype(x.dtype)
        return x

    @cached_property
    def _layout(self) -> tuple[np.ndarray, ...]:
        terms = self.terms
        return (
            np.array([term.column for term in terms], np.intp),
            np.flatnonzero([term.level is not None for term in terms]),
            np.array([term.level or 0 for term in terms], np.float32),
            np.array([0.0 if term.level is None else term.centre for term in terms]),
        )

    def references(self) -> dict[str, str]:
        return {column.name: column.levels[0] for column in self.features if column.levels}

    def coefficient_names(self) -> list[str]:
        """The intercept, the terms, and any sigma. A name that is taken gets brackets."""
        names: list[str] = []
        for name in [*(term.name for term in self.terms), "intercept", "sigma"]:
            while name in names:
                name = f"({name})"
            names.append(name)
        *terms, intercept, sigma = names
        return [intercept, *terms, *[sigma] * (self.family == "linear")]

    def to_user_units(self, intercept: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Draws of `[intercept, *terms]` for the columns as the user wrote them."""
        linear = self.family == "linear"
        centre, scale = (self.target.centre, self.target.scale) if linear else (0.0, 1.0)
        slopes = scale * beta / [term.scale for term in self.terms]
        start = centre + scale * intercept - slopes @ [term.centre for term in self.terms]
        return np.column_stack([start, slopes])

    def log_jacobian(self, num_rows: int) -> float:
        """What turns the density of a standardised target into that of the user's."""
        return -num_rows * math.log(self.target.scale) if self.family == "linear" else 0.0

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Design":
        features = [Column(**column) for column in state["features"]]
        return cls(**{**state, "target": Column(**state["target"]), "features": features})
