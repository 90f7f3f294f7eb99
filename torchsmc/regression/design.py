"""The map between a user's columns and the standardised matrix that a model sees."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchsmc.data.batch import Batch
from torchsmc.regression.coding import TILE_CELLS, Coding, Regressor
from torchsmc.regression.families import FAMILIES
from torchsmc.regression.groups.blocks import Block
from torchsmc.regression.groups.groupings import Groupings
from torchsmc.regression.groups.varying import Varying
from torchsmc.regression.variables import Reader, Variable
from torchsmc.tables.cells import count, show
from torchsmc.tables.files import Table
from torchsmc.tables.levels import Levels
from torchsmc.tables.options import Reading

# Far above float32's rounding, and far below the step of a dummy. Not sensitive.
_BEYOND_ROUNDING = 1e-3


@dataclass(frozen=True)
class Design:
    """All that was learnt from the rows, so that any new row is encoded as they were.

    A stored row is the `roles`, the `features` and then the `groupings`. Coefficients are
    numbered with the intercept as 0, whether or not there is one.
    """

    family: str
    roles: dict[str, Variable]
    #: The mean of the stored target, which places the prior of the intercept.
    target_mean: float
    #: The levels of the target that count as 1.
    positive: list[str]
    features: list[Variable]
    #: The features that each term multiplies.
    terms: list[list[int]]
    intercept: bool = True
    formula: str | None = None
    #: Columns that earlier ones add up to, and so are left out: [column, [[earlier, weight], ...]].
    aliased: list[Any] = field(default_factory=list)
    #: Columns that the model gets made orthogonal, such as x and I(x^2): [[columns, matrix], ...].
    whitening: list[Any] = field(default_factory=list)
    #: Coefficients with a prior in the user's units. The model has them as they are, but scaled.
    direct: list[int] = field(default_factory=list)
    #: Variables that were left out because they never varied.
    unvarying: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    not_missing: list[str] = field(default_factory=list)
    decimal: str | None = None
    date_order: str | None = None
    groupings: Groupings = field(default_factory=Groupings)
    #: What varies with the groupings' levels. Their terms number the same `features`.
    blocks: list[Block] = field(default_factory=list)
    #: Whether the rows that are converted by it may add levels to its grouping, as an update's do.
    is_growing: bool = False

    @property
    def target(self) -> Variable:
        return self.roles["target"]

    @property
    def classes(self) -> list[str]:
        return list(self.target.levels or ()) if FAMILIES[self.family].has_classes else []

    @cached_property
    def coding(self) -> Coding:
        return Coding(self.features, self.terms, self.intercept)

    @cached_property
    def regressors(self) -> list[Regressor]:
        return [self.coding.regressors[column - 1] for column in self._kept[1:]]

    @cached_property
    def varying(self) -> list[Varying]:
        """One for each of the `blocks`, and of the model's groups."""
        return [
            Varying(f"group{k}", block, self.groupings[block.grouping], self.features)
            for k, block in enumerate(self.blocks)
        ]

    @property
    def num_features(self) -> int:
        """A model needs one, so `y ~ 1` gets a column of zeros, which changes nothing."""
        return max(1, len(self.regressors))

    @property
    def stored_width(self) -> int:
        return len(self.roles) + sum(v.stored_width for v in (*self.features, *self.groupings))

    @property
    def target_units(self) -> tuple[float, float]:
        """The centre and scale that take the model's predictions to the user's."""
        is_real = FAMILIES[self.family].target == "real"
        return (self.target.centre, self.target.scale) if is_real else (0.0, 1.0)

    def extend(self, reading: Reading) -> Reading:
        """`reading`, with the spellings that this design was made with."""
        return replace(
            reading,
            missing=(*self.missing, *reading.missing),
            not_missing=(*self.not_missing, *reading.not_missing),
            fit_decimal=self.decimal,
            fit_date_order=self.date_order,
        )

    def roles_read(self, with_target: bool) -> dict[str, Variable]:
        return {k: v for k, v in self.roles.items() if with_target or k == "offset"}

    def columns(self, with_target: bool) -> list[str]:
        variables = [
            *self.roles_read(with_target).values(),
            *self.features,
            *self.groupings.factors,
        ]
        return [name for variable in variables for name in variable.columns]

    def reader(
        self, table: Table, with_target: bool, groups: Sequence[Levels] = (), /, **options: Any
    ) -> Reader:
        """For other rows, with these levels and no others, but for the groupings' new ones.

        `groups`, if given, code the groupings' factors.
        """
        roles, is_binary = self.roles_read(with_target), FAMILIES[self.family].target == "binary"
        levels = [
            Levels(v.name, 0, v.levels, is_binary and v is roles.get("target"))
            if v.levels
            else None
            for v in (*roles.values(), *self.features)
        ]
        others, levels = (
            [*self.features, *self.groupings.factors],
            [*levels, *(groups or self.groupings.levels)],
        )
        return Reader(table, self.family, roles, others, levels, **options)

    def encode(self, values: np.ndarray, with_target: bool = True) -> np.ndarray:
        """Rows as they are stored, from the `[rows, variables]` of a reader."""
        if not self.groupings:
            return self._standardised(values, with_target)
        plain = self._standardised(values[:, : -len(self.groupings.factors)], with_target)
        return np.column_stack([plain, *self.groupings.encode(values)])

    def _standardised(self, values: np.ndarray, with_target: bool) -> np.ndarray:
        variables = [*self.roles_read(with_target).values(), *self.features]
        stored = values - [variable.centre for variable in variables]
        stored /= [variable.scale for variable in variables]
        if with_target and self.positive and self.target.levels:
            is_positive = np.isin(self.target.levels, self.positive)
            stored[:, 0] = is_positive[values[:, 0].astype(np.intp)]
        if not any(variable.basis for variable in variables):
            return stored
        return np.column_stack([
            (v.basis.columns(raw).T - v.basis.centres) / v.basis.scales if v.basis else column
            for v, raw, column in zip(variables, values.T, stored.T, strict=True)
        ])  # fmt: skip

    def expand(self, stored: np.ndarray) -> np.ndarray:
        """The model's `x`, from the stored features."""
        if not self.regressors:
            return np.zeros((len(stored), 1), stored.dtype)
        x = self.coding.expand(stored, self._kept[1:] - 1)
        if self._rebasing is not None:
            changed, columns = self._rebased_columns
            for tile in np.array_split(x, 1 + x.size // TILE_CELLS):
                tile[:, changed] = tile @ columns[1:] + columns[0]
        return x

    def count_unidentified(self, stored: np.ndarray) -> int:
        """Rows of stored features in which a left-out column is not the usual sum of the others."""
        if not (relations := [(column, parts) for column, parts in self.aliased if parts]):
            return 0
        x = self.coding.expand(stored, np.arange(len(self.coding.regressors)))
        x, is_new = np.column_stack([np.ones(len(x)), x]), np.zeros(len(x), bool)
        for column, parts in relations:
            columns, weights = map(list, zip(*parts, strict=True))
            size = 1 + np.abs(x[:, columns]) @ np.abs(weights)
            is_new |= np.abs(x[:, column] - x[:, columns] @ weights) > _BEYOND_ROUNDING * size
        return int(is_new.sum())

    def unidentified_notes(self, num_rows: int) -> list[str]:
        if not num_rows:
            return []
        names = show(self.coding.regressors[column - 1].name for column, _ in self.aliased)
        return [
            f"in {count(num_rows, 'row')}, columns combine as they never did in the fitted rows, "
            f"which could not tell the effect of {names}. It is taken to be zero"
        ]

    def batch(self, stored: np.ndarray, with_target: bool = True) -> Batch:
        """What the model takes, or without the target what its `predict` takes."""
        roles = list(self.roles_read(with_target))
        parts = {"x": self.expand(stored[:, len(roles) :])}
        if with_target:
            parts["y"] = stored[:, :2] if "companion" in roles else stored[:, 0]
        parts |= {r: stored[:, roles.index(r)] for r in ("weights", "offset") if r in roles}
        if self.blocks:
            codes = self.groupings.decode(stored)
            parts["groups"] = np.column_stack([codes[block.grouping] for block in self.blocks])
        if slopes := [v.expand(stored[:, len(roles) :]) for v in self.varying if v.num_slopes]:
            parts["z"] = np.column_stack(slopes)
        if "weights" in parts:
            # Large weights magnify rounding, and a model works in its batch's widest type.
            parts["weights"] = parts["weights"].astype(np.float64)
        tensors = {name: torch.from_numpy(np.ascontiguousarray(v)) for name, v in parts.items()}
        if len(tensors) > 1 + with_target:
            return tensors
        return (tensors["x"], tensors["y"]) if with_target else tensors["x"]

    @cached_property
    def to_user(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's coefficients are `matrix @ model's + shift`."""
        (matrix, constant), (centre, scale) = self._unaliased, self.target_units
        if self._rebasing is not None:
            matrix = matrix @ self._rebasing
        offset = self.roles["offset"].centre if "offset" in self.roles else 0.0
        return scale * matrix, (centre - offset) * constant

    @cached_property
    def constant(self) -> np.ndarray:
        """The model's coefficients that raise the linear predictor by 1 in every row."""
        if self.intercept:
            return np.eye(1, len(self._kept))[0]
        return np.linalg.solve(self.to_user[0] / self.target_units[1], self._unaliased[1])

    def references(self) -> dict[str, str]:
        with_reference = {
            a.feature for r in self.regressors for a in r.atoms if a.feature not in r.in_full
        }
        features = enumerate(self.features)
        return {v.name: v.levels[0] for i, v in features if v.levels and i in with_reference}

    def log_jacobian(self, total_weight: float) -> float:
        """What turns the density of a standardised target into that of the user's."""
        return -total_weight * math.log(self.target_units[1])

    def state(self) -> dict[str, Any]:
        plain = asdict(replace(self, groupings=Groupings()))
        return {**plain, "groupings": self.groupings.state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Design":
        if "roles" not in state:
            return cls._from_format_1(state)
        roles = {role: Variable.from_state(variable) for role, variable in state["roles"].items()}
        features = [Variable.from_state(variable) for variable in state["features"]]
        groups = {  # format 2 has none
            "groupings": Groupings.from_state(state.get("groupings")),
            "blocks": [Block(**block) for block in state.get("blocks", ())],
        }
        return cls(**{**state, "roles": roles, "features": features, **groups})

    @classmethod
    def _from_format_1(cls, state: dict[str, Any]) -> "Design":
        """It had a target and main effects, all of them plain columns."""
        state = dict(state)
        target, *features = (
            Variable(expression=("column", c["name"], "level" if c["levels"] else "number"), **c)
            for c in (state.pop("target"), *state.pop("features"))
        )
        aliased, terms = state.pop("aliased"), [[i] for i in range(len(features))]
        design = cls(roles={"target": target}, features=features, terms=terms, **state)
        regressors = enumerate(design.coding.regressors, 1)
        return replace(design, aliased=[[j, []] for j, r in regressors if [*r.atoms[0]] in aliased])

    @cached_property
    def _kept(self) -> np.ndarray:
        left_out = [column for column, _ in self.aliased]
        return np.setdiff1d(np.arange(len(self.coding.regressors) + 1), left_out)

    @cached_property
    def _unaliased(self) -> tuple[np.ndarray, np.ndarray]:
        """The coding's matrix and constant, with each left-out column put in terms of the rest."""
        full, constant, kept = self.coding.to_user(), self.coding.constant, self._kept
        gone = np.array([column for column, _ in self.aliased], np.intp)
        matrix, below = full[np.ix_(kept, kept)], full[np.ix_(gone, kept)]
        if not (below.any() or constant[gone].any()):
            return matrix, constant[kept]
        weights = np.zeros((len(full), len(gone)))
        for k, (_, parts) in enumerate(self.aliased):
            for column, weight in parts:
                weights[column, k] = weight
        # `weights` make the model's left-out columns from its kept ones, and `theirs` the user's.
        theirs = np.linalg.solve(
            (full[np.ix_(gone, gone)] - below @ weights[kept]).T,
            (matrix @ weights[kept] - full[np.ix_(kept, gone)]).T,
        ).T
        return matrix + theirs @ below, constant[kept] + theirs @ constant[gone]

    @cached_property
    def _rebased_columns(self) -> tuple[np.ndarray, np.ndarray]:
        assert self._rebasing is not None
        changed = np.flatnonzero((self._rebasing != np.eye(len(self._kept)))[:, 1:].any(0))
        return changed, self._rebasing[:, changed + 1]

    @cached_property
    def _rebasing(self) -> np.ndarray | None:
        """From the model's coefficients to the coding's, unless they are the same."""
        if not (self.direct or self.whitening):
            return None
        whitening, change = np.eye(len(self._kept)), np.eye(len(self._kept))
        for columns, block in self.whitening:
            whitening[np.ix_(columns, columns)] = block
        rows = self._unaliased[0][self.direct] @ whitening
        change[self.direct] = rows / rows[range(len(rows)), self.direct][:, None]
        if np.count_nonzero(change) > len(change):
            return whitening @ np.linalg.inv(change)
        return whitening if self.whitening else None
