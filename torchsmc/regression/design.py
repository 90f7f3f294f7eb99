"""The map between a user's columns and the standardised rows that a model sees."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
import torch

from torchsmc.core.model import Theta
from torchsmc.data.batch import Batch
from torchsmc.families import family_type
from torchsmc.families.base import Classes, Family
from torchsmc.families.censoring import Censored
from torchsmc.problems import Entry, Problem
from torchsmc.regression.coding import Coding
from torchsmc.regression.groups.blocks import EffectBlock
from torchsmc.regression.groups.groupings import Groupings
from torchsmc.regression.terms.base import Names, Place, Term
from torchsmc.regression.terms.coefficients import Coefficients, Predictor
from torchsmc.regression.terms.constants import Constant, Cutpoints
from torchsmc.regression.terms.groups import Varying
from torchsmc.regression.terms.learnt import LearntScale
from torchsmc.regression.terms.shrunk import Shrunk, monomial_of
from torchsmc.regression.variables import Reader, Variable
from torchsmc.regression.vetting import vetted
from torchsmc.tables.cells import count, show
from torchsmc.tables.files import Table
from torchsmc.tables.levels import Levels
from torchsmc.tables.options import Reading

_TILE_CELLS = 2**20


@dataclass(frozen=True)
class Design:
    """All that was learnt from the rows, so that any new row is encoded as they were.

    A stored row is the `roles`, the `features` and then the `groupings`.
    """

    family: str
    roles: dict[str, Variable]
    #: The mean of the stored target, which places the prior of the intercept.
    target_mean: float
    #: The levels of the target that count as 1.
    positive: list[str]
    features: list[Variable]
    #: That of the family's first parameter, and then those of any others, in the family's order.
    predictors: list[Predictor]
    formula: str | None = None
    #: Variables that were left out because they never varied.
    unvarying: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    not_missing: list[str] = field(default_factory=list)
    decimal: str | None = None
    date_order: str | None = None
    groupings: Groupings = field(default_factory=Groupings)
    #: What varies with the groupings' levels. Their terms number the same `features`.
    blocks: list[EffectBlock] = field(default_factory=list)
    #: Whether the rows that are converted by it may add levels to its groupings, as an update's do.
    is_growing: bool = False
    #: Of the stored rows. They are float64 only where float32 would change the result.
    dtype: str = "<f4"
    #: With `family`, the arguments of `family_type`.
    link: str | None = None
    addition: str | None = None
    #: Whether the filter has the group effects as parameters, since it cannot integrate them out.
    keeps_effects: bool = False

    @property
    def target(self) -> Variable:
        return self.roles["target"]

    @property
    def _kind(self) -> type[Family]:
        return family_type(self.family, self.link, self.addition)

    @cached_property
    def likelihood(self) -> Family:
        kind = self._kind
        predicted = tuple(predictor.parameter for predictor in self.predictors[1:])
        if issubclass(kind, Classes):
            return kind(len(self.target.levels or ()), predicted=predicted)
        if issubclass(kind, Censored):
            return vetted(kind(predicted=predicted, unit=self.target.scale))
        return vetted(kind(predicted=predicted))

    @property
    def classes(self) -> list[str]:
        return list(self.target.levels or ()) if isinstance(self.likelihood, Classes) else []

    @property
    def target_units(self) -> tuple[float, float]:
        """The centre and scale that take the model's predictions to the user's."""
        return (self.target.centre, self.target.scale) if self.likelihood.is_scaled else (0.0, 1.0)

    @cached_property
    def terms(self) -> list[Term]:
        """In the order of their columns, and of their lines in the summary."""
        family, (centre, scale), names = self.likelihood, self.target_units, Names()
        offset = self.roles["offset"].centre if "offset" in self.roles else 0.0
        of_target, units = Place("", scale, centre, names), {p.name: p for p in family.parameters}
        # A target that is scaled under a log link only shifts its predictor.
        unit, shift = (scale, centre) if family.has_units else (1.0, math.log(scale))
        first = Place("", unit, shift - offset, names)
        places = {"": first}
        for name in family.predicted:
            places[name] = Place(
                name, 1.0, math.log(scale) if units[name].has_units else 0.0, names
            )
        terms = [term for p in self.predictors for term in self._terms_of(p, places[p.parameter])]
        if family.target == "ranks":
            terms.append(Cutpoints(cast(Coefficients, terms[0]), self.classes))
        else:
            terms += (Constant(parameter, of_target) for parameter in family.constants)
        for k, block in enumerate(self.blocks):
            grouping, intercept = self.groupings[block.grouping], self._intercept_name(block)
            place = places[block.parameter]
            if family.has_many_predictors:
                place = replace(place, parameter=self.classes[1 + block.line])
            terms.append(Varying(f"group{k}", block, grouping, self.features, place, intercept))
        return terms

    @cached_property
    def coefficients(self) -> list[Coefficients]:
        """One for each of the `predictors`."""
        return [term for term in self.terms if isinstance(term, Coefficients)]

    @cached_property
    def varying(self) -> list[Varying]:
        """One for each of the `blocks`, and of the model's groups."""
        return [term for term in self.terms if isinstance(term, Varying)]

    @property
    def is_general(self) -> bool:
        """Whether it has group terms, whose effects are then coefficients like any others."""
        is_plain = len(self.predictors) == 1 and not self.predictors[0].has_scales
        is_plain = is_plain and not (self.likelihood.has_many_predictors or self.keeps_effects)
        return bool(self.blocks) and not is_plain

    @cached_property
    def column_names(self) -> list[str]:
        """Of the model's `x`."""
        return [name for term in self.terms if term.part == "x" for name in term.column_names]

    @property
    def num_features(self) -> int:
        return len(self.column_names)

    @property
    def stored_width(self) -> int:
        return len(self.roles) + sum(v.stored_width for v in (*self.features, *self.groupings))

    def lines(self, draws: Theta) -> Theta:
        """The model's draws under the table's names, and in its units."""
        return {name: line for term in self.terms for name, line in term.lines(draws).items()}

    def name_of(self, entry: Entry) -> str:
        """What the user calls one of the model's numbers."""
        return next(filter(None, (term.name_of(entry) for term in self.terms)), str(entry))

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

    def require_independent_rows(self) -> None:
        """A fit in time refuses."""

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
        roles, is_binary = self.roles_read(with_target), self._kind.target == "binary"
        levels = [
            Levels(v.name, 0, v.levels, is_binary and v is roles.get("target"))
            if v.levels
            else None
            for v in (*roles.values(), *self.features)
        ]
        others = [*self.features, *self.groupings.factors]
        levels = [*levels, *(groups or self.groupings.levels)]
        return Reader(table, self._kind, roles, others, levels, **options)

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
        if not any(variable.stored_basis for variable in variables):
            return stored
        return np.column_stack([
            v.stored_basis.standardised(raw, stored.dtype) if v.stored_basis else column
            for v, raw, column in zip(variables, values.T, stored.T, strict=True)
        ])  # fmt: skip

    def expand(self, stored: np.ndarray, part: str = "x") -> np.ndarray:
        """The model's `x` or `z`, from the stored features."""
        terms = [term for term in self.terms if term.part == part and term.column_names]
        if len(terms) == 1:
            return terms[0].columns(stored)
        # A tile at a time, since fresh memory for each term's columns costs more than they do.
        width = sum(len(term.column_names) for term in terms)
        whole, step = np.empty((len(stored), width), stored.dtype), 1 + _TILE_CELLS // width
        for start in range(0, len(stored), step):
            blocks = [term.columns(stored[start : start + step]) for term in terms]
            np.concatenate(blocks, 1, out=whole[start : start + step])
        return whole

    def count_unidentified(self, stored: np.ndarray) -> int:
        """Rows of stored features in which a left-out column is not the usual sum of the others."""
        return max(term.count_unidentified(stored) for term in self.coefficients)

    def unidentified_notes(self, num_rows: int) -> list[Problem]:
        if not num_rows:
            return []
        names = [name for term in self.coefficients for name in term.left_out]
        cause = (
            f"in {count(num_rows, 'row')}, columns combine as they never did in the fitted rows, "
            f"which could not tell the effect of {show(names)}. It is taken to be zero"
        )
        return [Problem("unidentified", cause, parameter=names[0])]

    def batch(self, stored: np.ndarray, with_target: bool = True) -> Batch:
        """What the model takes, or without the target what its `predict` takes."""
        roles = list(self.roles_read(with_target))
        parts = {"x": self.expand(stored[:, len(roles) :])}
        if with_target:
            width = self.likelihood.response_columns
            parts["y"] = stored[:, :width] if width > 1 else stored[:, 0]
        parts |= {r: stored[:, roles.index(r)] for r in ("weights", "offset") if r in roles}
        if self.blocks:
            codes = self.groupings.decode(stored)
            parts["groups"] = np.column_stack([codes[block.grouping] for block in self.blocks])
        if any(term.column_names for term in self.varying):
            parts["z"] = self.expand(stored[:, len(roles) :], "z")
        if "weights" in parts:
            # Large weights magnify rounding, and a model works in its batch's widest type.
            parts["weights"] = parts["weights"].astype(np.float64)
        tensors = {name: torch.from_numpy(np.ascontiguousarray(v)) for name, v in parts.items()}
        if len(tensors) > 1 + with_target:
            return tensors
        return (tensors["x"], tensors["y"]) if with_target else tensors["x"]

    def references(self) -> dict[str, str]:
        regressors = (regressor for term in self.coefficients for regressor in term.regressors)
        with_reference = {
            a.feature for r in regressors for a in r.atoms if a.feature not in r.in_full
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
    def from_state(cls, saved: Mapping[str, Any]) -> "Design":
        state = _migrated(dict(saved))
        state["roles"] = {role: Variable.from_state(each) for role, each in state["roles"].items()}
        state["features"] = [Variable.from_state(each) for each in state["features"]]
        state["predictors"] = [Predictor(**each) for each in state["predictors"]]
        state["groupings"] = Groupings.from_state(state.get("groupings"))  # format 2 has none
        state["blocks"] = [EffectBlock(**each) for each in state.get("blocks", ())]
        return cls(**state)

    def _terms_of(self, predictor: Predictor, place: Place) -> Iterator[Term]:
        if self.likelihood.has_many_predictors:
            place = replace(place, classes=self.classes[1:])
        term: Term = Coefficients(predictor, self.features, place, self.likelihood)
        yield term
        for kind, columns in predictor.learnt.items():
            yield LearntScale(kind, [column - 1 for column in columns], place)
        starts = np.cumsum([0, *(feature.stored_width for feature in self.features)]).tolist()
        plain = ([self.features[i] for i in own] for own in predictor.products)
        spanned = {monomial_of(own) for own in plain if not any(v.stored_width > 1 for v in own)}
        for own in predictor.others:
            place = replace(place, start=place.start + len(term.column_names))
            features, stored = [self.features[i] for i in own], [starts[i] for i in own]
            yield (term := Shrunk(features, stored, place, spanned))

    def _intercept_name(self, block: EffectBlock) -> str:
        """A column named "intercept" keeps its name, as among the coefficients."""
        terms = (
            term for own in self.blocks if own.grouping == block.grouping for term in own.terms
        )
        alone = (self.features[term[0]] for term in terms if len(term) == 1)
        return (
            "(intercept)"
            if any(v.name == "intercept" and not v.levels for v in alone)
            else "intercept"
        )


class Encoded(Protocol):
    """A `TableDataset` or a `TableFit`."""

    _design: Design


def design_of(encoded: Encoded | Design) -> Design:
    return encoded if isinstance(encoded, Design) else encoded._design


def _migrated(state: dict[str, Any]) -> dict[str, Any]:
    """To format 4. Before it, the fields of the one predictor were the design's own."""
    if "roles" not in state:
        state = _from_format_1(state)
    if "predictors" not in state:
        own = {
            k: state.pop(k) for k in ("intercept", "aliased", "whitening", "direct") if k in state
        }
        state["predictors"] = [{"parameter": "", "products": state.pop("terms"), **own}]
    return state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It had a target and main effects, all of them plain columns."""
    target, *features = (
        Variable(expression=("column", c["name"], "level" if c["levels"] else "number"), **c)
        for c in (state.pop("target"), *state.pop("features"))
    )
    terms = [[i] for i in range(len(features))]
    regressors = enumerate(Coding(features, terms, True).regressors, 1)
    aliased = [[j, []] for j, regressor in regressors if [*regressor.atoms[0]] in state["aliased"]]
    variables = {"roles": {"target": asdict(target)}, "features": list(map(asdict, features))}
    return state | variables | {"terms": terms, "aliased": aliased}
