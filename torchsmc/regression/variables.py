"""The variables of a formula: columns, or functions of them, and how they are read from rows."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchsmc.errors import ArgumentError, DataError
from torchsmc.families import registered_name
from torchsmc.families.base import Family
from torchsmc.families.parameters import Rule
from torchsmc.families.ranges import family_for
from torchsmc.problems import Problem, option
from torchsmc.regression.formula.arithmetic import (
    Expression,
    columns_of,
    evaluate,
    from_json,
    is_truth,
    needed_columns,
    parts_of,
)
from torchsmc.regression.terms.basis import Basis
from torchsmc.tables.cells import Spelling, count, show
from torchsmc.tables.dates import day_labels, to_microseconds, written_offset
from torchsmc.tables.fields import Conventions, Field
from torchsmc.tables.files import Table
from torchsmc.tables.levels import NEW, Levels
from torchsmc.tables.options import Reading
from torchsmc.tables.scan import Chunk, Scan
from torchsmc.tables.types import ColumnType
from torchsmc.tables.zones import on_clock

# The kinds of field that come as codes. A column may be both a term and a grouping.
_CODED = ("level", "group")
#: The kind of a column of numbers in which a missing or infinite one is NaN, and costs no row.
OPEN_END = "open end"


@dataclass(frozen=True)
class Variable:
    """Numbers are stored as (value - centre) / scale, and levels as their index."""

    name: str
    expression: Expression
    centre: float = 0.0
    scale: float = 1.0
    levels: list[str] | None = None
    #: Rows at each level, with their weights.
    counts: list[float] = field(default_factory=list)
    basis: Basis | None = None
    #: Those that its columns had in the fitted rows. Formats before 4 have none.
    types: dict[str, ColumnType] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column[1] for column in columns_of(self.expression)))

    @property
    def kind(self) -> str | None:
        """That of its field, if it is a plain column."""
        return self.expression[2] if self.expression[0] == "column" else None

    @property
    def labels(self) -> list[str]:
        """Those that the formula gives it, as `cut` does. Its values are then their numbers."""
        return list(self.expression[2:]) if self.expression[0] == "labelled" else []

    @property
    def is_text(self) -> bool:
        """Whether it is a column that was declared to be text, whose labels are then exact."""
        return self.kind is not None and any(own.kind == "text" for own in self.types.values())

    @property
    def is_shrunk(self) -> bool:
        return self.basis is not None and self.basis.is_shrunk

    @property
    def stored_basis(self) -> Basis | None:
        """If there is one, its columns are stored in place of the number."""
        return None if self.is_shrunk else self.basis

    @property
    def stored_width(self) -> int:
        return self.stored_basis.size if self.stored_basis else 1

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Variable":
        basis = state.get("basis") and Basis.from_state(state["basis"])
        types = {name: ColumnType.from_state(own) for name, own in state.get("types", {}).items()}
        expression = from_json(state["expression"])
        return cls(**{**state, "expression": expression, "basis": basis, "types": types})


class Reader:
    """One pass over a table, as the values `[roles + features, rows]` of its variables.

    The roles are those of "target", "companion", "width", "weights" and "offset" that there are.
    The companion is the second part of a target: failures, a standard error, or how it is
    censored. The width is that of a censoring interval.
    `levels` codes each one that is categorical. Other options are those of `Scan`.
    """

    def __init__(
        self,
        table: Table,
        family: type[Family] | None,
        roles: Mapping[str, Variable],
        features: Sequence[Variable],
        levels: Sequence[Levels | None],
        **options: Any,
    ) -> None:
        self._family, self.roles, self._levels = family, list(roles), levels
        self._variables, self._reading = [*roles.values(), *features], table.reading
        fields: dict[Expression, Field] = {}
        compared = {column for v in self._variables for column in _compared(v.expression)}
        needed = {own[1] for v in self._variables for own in needed_columns(v.expression)}
        for i, variable in enumerate(self._variables):
            flag = f"{option('categorical')} if it holds levels"
            if variable is roles.get("target"):
                flag = f"{option('positive')} if it holds classes"
            for column in columns_of(variable.expression):
                _, name, kind, *match = column
                own = Levels(name, 0, match, unknown=NEW) if match else None
                own = levels[i] if kind in _CODED else own
                remedy = flag if column == variable.expression else ""
                is_open, fitted = kind == OPEN_END, variable.types.get(name)
                traits = fitted, column in compared, is_open or name not in needed, is_open
                fields.setdefault(
                    column, Field(name, "number" if is_open else kind, own, remedy, *traits)
                )
        self._columns, self.width = list(fields), len(self._variables)
        self._fields = list(fields.values())
        self.scan = Scan(table, self._fields, **options)
        self.beyond_knots: Counter[str] = Counter()
        self._ranks = table.ranks

    def __iter__(self) -> Iterator[tuple[Chunk, np.ndarray]]:
        expressions = [variable.expression for variable in self._variables]
        is_plain = expressions == self._columns and not any(v.basis for v in self._variables)
        is_plain = is_plain and all(
            (column[2] in _CODED) == bool(levels)
            for column, levels in zip(self._columns, self._levels, strict=True)
        )
        for chunk in self.scan:
            values = chunk.values if is_plain else self._evaluate(chunk, drops_gaps=True)
            self._refuse_impossible(chunk, values)
            yield chunk, values
        self.beyond_knots = sum(map(Counter, self._ranks.gather(self.beyond_knots)), Counter())

    def _refuse_impossible(self, chunk: Chunk, values: np.ndarray) -> None:
        if "weights" in self.roles:
            i = self.roles.index("weights")
            self.refuse(chunk, i, values[i] < 0, values[i], "is a negative weight")
        if self._family is None or "target" not in self.roles:
            return
        if self._levels[0] and self._family.target == "number":  # its words are refused later
            return
        for rule in self._family.rules:  # the target's other parts follow it
            i = self.roles.index("target") + rule.column
            y = torch.from_numpy(np.require(values[i], requirements="W"))
            if (bad := rule.is_broken(y).numpy() & chunk.usable).any():
                advice = _advice(self._family, rule, y[chunk.usable])
                self.refuse(chunk, i, bad, values[i], *advice)

    def cells(self, chunk: Chunk, columns: Iterable[Expression]) -> np.ndarray:
        """`[columns, rows]`, for those that the variables use."""
        return chunk.values[list(map(self._columns.index, columns))]

    def numbers(self, chunk: Chunk, name: str) -> np.ndarray:
        """The cells of a column that is read as numbers or dates."""
        pairs = zip(self._fields, chunk.values, strict=True)
        return next(row for own, row in pairs if own.name == name and not own.levels)

    def changed(self, chunk: Chunk, name: str, change: float | str) -> np.ndarray:
        """A chunk's values with a number added to a column, or with a text in all its cells."""
        cells, conventions = chunk.values.copy(), Conventions(".", self._reading.fit_date_order)
        for row, own in zip(cells, self._fields, strict=True):
            if own.name != name or own.kind == "group":
                continue
            if not isinstance(change, str):
                row += change
                continue
            row[:] = code = own.decode([change], Spelling(Reading(), name), conventions)[0]
            if not np.isfinite(code):
                has = show(own.levels.labels) if own.levels else f"{own.kind}s"
                cause = f"{show([change])} is not a value of {name!r}, which has {has}"
                raise ArgumentError(cause, kind="unknown-level", parameter=name)
            if own.kind == "date":
                row[:] = to_microseconds(on_clock(code, written_offset(change), own.fitted))
        return self._evaluate(replace(chunk, values=cells))

    def refuse(
        self,
        chunk: Chunk,
        i: int,
        bad: np.ndarray,
        values: np.ndarray,
        problem: str,
        remedy: str = "",
    ) -> None:
        """Stop at the first usable row that is `bad` in variable `i`, or drop them all."""
        if not (bad := bad & chunk.usable).any():
            return
        variable, row = self._variables[i], int(bad.argmax())
        if self._reading.skip_bad_rows:
            self.scan.drop(chunk, bad, f"with an impossible {variable.name!r}")
            return
        found = f"{values[row]:.12g} in column {variable.name!r} {problem}"
        if variable.expression[0] != "column":
            cells = ", ".join(
                _described(column, chunk.values[self._columns.index(column), row])
                for column in columns_of(variable.expression)[:4]
            )
            found = f"where {cells}, {show([variable.name])} {problem}"
        remedy = remedy or f"{option('skip_bad_rows', True)} leaves such rows out"
        cause = f"{chunk.place(row)}: {found}"
        raise DataError(cause, kind="impossible-value", parameter=variable.name, remedy=remedy)

    def refuse_new(self, chunk: Chunk, grouping: str, is_new: np.ndarray) -> None:
        if (is_new := is_new & chunk.usable).any() and not self._reading.skip_bad_rows:
            raise DataError(
                f"{chunk.place(int(is_new.argmax()))}: its level of {grouping!r} is one that the "
                "fit never saw",
                kind="new-level",
                parameter=grouping,
                remedy=f"{option('skip_bad_rows', True)} leaves such rows out",
            )
        self.scan.drop(chunk, is_new, f"with a new level in {grouping!r}")

    def notes(self, verb: str) -> list[Problem]:
        return self.scan.notes(verb) + [
            Problem(
                "extrapolated",
                f"{name} is extrapolated in {count(rows, 'row')}, beyond the range that was fitted",
                parameter=name,
            )
            for name, rows in self.beyond_knots.items()
            if rows
        ]

    def _evaluate(self, chunk: Chunk, drops_gaps: bool = False) -> np.ndarray:
        columns = dict(zip(self._columns, chunk.values, strict=True))
        values = np.empty((len(self._variables), len(chunk.usable)))
        for i, (variable, row) in enumerate(zip(self._variables, values, strict=True)):
            row[:] = evaluate(variable.expression, columns)
            if variable.expression[0] != "column":
                if drops_gaps and (is_gap := np.isnan(row) & chunk.usable).any():
                    self._drop_gaps(chunk, variable, columns, is_gap)
                problem = "has no level" if variable.labels else "is not a finite number"
                self.refuse(chunk, i, ~np.isfinite(row), row, problem)
            if (levels := self._levels[i]) and variable.kind not in _CODED:
                codes = _code(levels, row, chunk.usable, variable)
                seen = f"is a level that the fit never saw (it saw {show(levels.labels)})"
                self.refuse(chunk, i, ~np.isfinite(codes), row, seen)
                row[:] = codes
            if variable.basis and variable.basis.span:
                low, high = variable.basis.span
                is_beyond = ((row < low) | (row > high)) & chunk.usable
                self.beyond_knots[variable.name] += int(np.count_nonzero(is_beyond))
        return values

    def _drop_gaps(
        self,
        chunk: Chunk,
        variable: Variable,
        columns: Mapping[Expression, np.ndarray],
        is_gap: np.ndarray,
    ) -> None:
        """Where R has NA: a branch's cell is missing, or a number lies outside a cut's breaks."""
        for part in reversed(list(parts_of(variable.expression))):
            if part[0] == "column":
                lost, reason = np.isnan(columns[part]), f"missing {part[1]!r}"
            elif part[0] == "cut":
                lost = np.isnan(evaluate(part, columns)) & ~np.isnan(evaluate(part[1], columns))
                reason = f"outside the breaks of {show([variable.name])}"
            else:
                continue
            if (lost := lost & is_gap & chunk.usable).any():
                self.scan.drop(chunk, lost, reason)
                self.scan.incomplete.update(own[1] for own in columns_of(part))


def _described(column: Expression, value: float) -> str:
    _, name, kind, *levels = column
    if not levels:
        return f"column {name!r} is {value:.12g}"
    if np.isnan(value) or not any(levels):
        return f"column {name!r} is {'not ' * (not np.isnan(value))}missing"
    is_among = value > 0 if kind == "match" else value >= 0
    return f"column {name!r} is {'one' if is_among else 'none'} of {show(levels)}"


def _advice(family: type[Family], rule: Rule, y: torch.Tensor) -> tuple[str, str]:
    """The cause and the remedy, for outcomes of which some break a rule."""
    if rule.column:
        return rule.cause, rule.remedy
    skipping = f"If they are mistakes, {option('skip_bad_rows', True)} leaves such rows out"
    other = f"{option('family', family_for(y, family))} takes such values"
    if family.target == "trials":  # no other family takes its left side
        other = f"{option('family', 'beta')} takes shares that have no trials"
    remedy = ". ".join(filter(None, [other, rule.remedy, skipping]))
    return f"{rule.cause}, which a {registered_name(family)} fit needs", remedy


def _compared(expression: Expression) -> list[Expression]:
    """The columns that are inside a comparison."""
    tests = (part for part in parts_of(expression) if is_truth(part) or part[0] == "cut")
    return [column for test in tests for column in columns_of(test)]


def _code(levels: Levels, numbers: np.ndarray, usable: np.ndarray, own: Variable) -> np.ndarray:
    """Computed numbers as levels."""
    distinct, places = np.unique(numbers[usable], return_inverse=True)
    if given := own.labels:
        labels = [given[int(number) - 1] for number in distinct]
    else:
        labels = (
            day_labels(distinct) if own.kind == "date" else list(map(_label, distinct.tolist()))
        )
    codes = np.zeros(len(numbers))
    spelling = Spelling(Reading(not_missing=tuple(given)), levels.name)
    codes[usable] = levels.codes(labels, spelling)[places]
    return codes


def _label(number: float) -> str:
    return str(int(number)) if number.is_integer() and abs(number) < 1e16 else f"{number:.12g}"
