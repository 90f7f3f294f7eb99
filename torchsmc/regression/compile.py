"""From the parts of a formula to variables, given what the table's columns hold."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from torchsmc.errors import DataError
from torchsmc.problems import option
from torchsmc.regression.formula import calls, cuts
from torchsmc.regression.formula.arithmetic import (
    DATE_PARTS,
    FUNCTIONS,
    OPERATORS,
    Expression,
    columns_of,
)
from torchsmc.regression.formula.syntax import COMPARISONS, FormulaError, Node
from torchsmc.regression.schema import Schema, suggest_group
from torchsmc.regression.terms.basis import bases, functions
from torchsmc.regression.variables import Reader, Variable
from torchsmc.tables.cells import FALSE, TRUE, show, tidy, tidy_level
from torchsmc.tables.dates import is_time, to_days, to_microseconds, usual_readings, written_offset
from torchsmc.tables.levels import Levels
from torchsmc.tables.source import Source
from torchsmc.tables.zones import on_clock

_TRUE: Expression = "number", 1.0


@dataclass
class Categorical:
    """What is known of a categorical variable before its rows are read."""

    levels: Levels
    #: Whether the user or the source says that it is categorical.
    is_declared: bool
    order: list[str] = field(default_factory=list)
    #: Whether `order` means something, and whether it is the user's list of all the levels.
    is_ranked: bool = False
    is_complete: bool = False
    #: A level, or as in R's `relevel` its place from 1.
    reference: str | int | None = None


@dataclass
class Draft:
    """A variable whose centre, scale and levels are yet to be learnt."""

    variable: Variable
    factor: Categorical | None = None

    @property
    def identity(self) -> tuple[object, ...]:
        return self.variable.expression, self.factor is None, repr(self.variable.basis)


@dataclass
class Compiler:
    source: Source
    schema: Schema
    categorical: set[str]
    max_levels: int

    def feature(self, node: Node) -> Draft:
        if node.kind == "call" and node.value in functions():
            inner, basis = bases()[node.value].parse(node)
            return Draft(replace(self.number(inner).variable, name=node.label, basis=basis))
        is_coded = node.kind == "name" and self.schema.holds_codes(node.value, self.max_levels)
        is_factor = is_coded or self.is_categorical(node)
        return self.factor(node, is_feature=True) if is_factor else self.number(node)

    def grouping(self, node: Node) -> Draft:
        """A factor with any number of levels, whatever its column holds."""
        draft = self.factor(node)
        assert draft.factor
        draft.factor.levels.limit, name = math.inf, draft.variable.name
        if draft.variable.kind != "level":
            return draft
        # A day is one level however a later table spells it.
        kind = "date" if node.kind == "name" and self._holds_days(name) else "group"
        return Draft(self._variable(name, ("column", name, kind)), draft.factor)

    def is_categorical(self, node: Node) -> bool:
        if node.kind != "name":
            return node.is_call(*calls.FACTORS) or self._gives_labels(node)
        return self._is_declared(node.value) or self.schema.holds(node.value) == "words"

    def factor(self, node: Node, is_binary_target: bool = False, is_feature: bool = False) -> Draft:
        inner, reference, order = node, None, list[str]()
        if node.is_call(*calls.FACTORS):
            inner, reference, order = calls.factor_options(node)
        remedy = suggest_group(inner) if is_feature else ""
        is_exact = inner.kind == "name" and self._is_exact(inner.value, is_binary_target)
        is_exact |= self._gives_labels(inner)
        levels = Levels(
            inner.label, self.max_levels, None, is_binary_target, remedy=remedy, is_exact=is_exact
        )
        factor = Categorical(levels, True, order, bool(order), bool(order), reference)
        if self._gives_labels(inner):
            labels: list[str] = []
            places = self._places(inner, labels)
            if inner.is_call("cut") and not order:
                factor.order, factor.is_ranked = list(dict.fromkeys(labels)), True
            return Draft(self._computed(inner, ("labelled", places, *labels)), factor)
        if inner.kind != "name":
            return Draft(self.number(inner).variable, factor)
        name = inner.value
        factor.is_declared = inner is not node or self._is_declared(name)
        factor.is_declared |= self.schema.holds(name) != "words"
        if not order and (categories := self.source.categories(self.source.find(name))):
            factor.order, factor.is_ranked = categories
        return Draft(self._variable(name, ("column", name, "level")), factor)

    def number(self, node: Node) -> Draft:
        return Draft(self._computed(node, self._expression(node)))

    def _computed(self, node: Node, expression: Expression) -> Variable:
        variable = self._variable(node.label, expression)
        if not variable.columns:
            raise FormulaError(f"{show([node.label])} uses no column", node.at)
        return variable

    def _variable(self, name: str, expression: Expression) -> Variable:
        columns = columns_of(expression)
        types = {own[1]: self.schema.type(own[1], own[2] == "number") for own in columns}
        return Variable(name, expression, types=types)

    def _is_exact(self, name: str, is_binary_target: bool) -> bool:
        """A target's two classes may be spelled in several ways, unless they are categories."""
        has_categories = self.source.categories(self.source.find(name)) is not None
        return self.schema.type(name).kind == "text" and (has_categories or not is_binary_target)

    def _is_declared(self, name: str) -> bool:
        return name in self.categorical or bool(self.source.categories(self.source.find(name)))

    def _holds_days(self, name: str) -> bool:
        """And not times of day, or codes like 40-41-77 that only have the shape of dates."""
        if self._is_declared(name) or self.schema.holds(name) != "dates":
            return False
        cells = self.schema.cells(name)
        return sum(bool(usual_readings(c)) and not is_time(c) for c in cells) > 0.9 * len(cells)

    def _expression(self, node: Node) -> Expression:
        node = node.unwrapped()
        if node.kind == "number":
            return "number", node.value
        if node.kind == "name":
            return self._column(node)
        if node.kind in COMPARISONS and any(side.kind == "text" for side in node.operands):
            return self._comparison_with_text(node)
        if node.kind in OPERATORS:
            return node.kind, *map(self._expression, node.operands)
        if node.is_call(*FUNCTIONS):
            return node.value, self._expression(calls.arguments(node, ["x"])["x"])
        if node.is_call(*DATE_PARTS):
            return node.value, self._date(calls.arguments(node, ["date"])["date"], node.value)
        if self._gives_labels(node):
            raise FormulaError(f"this needs numbers, and {node.value}() gives levels", node.at)
        if node.kind == "%in%":
            return self._membership(*node.operands)
        if node.is_call("pmin", "pmax"):
            if len(node.operands) < 2 or any(own.kind == "keyword" for own in node.operands):
                raise FormulaError(f"{node.value}() takes two or more numbers", node.at)
            return node.value, *map(self._expression, node.operands)
        if node.is_call("ifelse"):
            return "ifelse", *map(self._expression, _branches(node))
        if node.is_call("is.na"):
            return "is.na", self._cells(calls.arguments(node, ["x"])["x"])
        if node.is_call("cut"):
            return self._cut(node)[0]
        raise calls.misplaced(node)

    def _cells(self, node: Node) -> Expression:
        """Numbers that are NaN where a cell is missing, whatever the column holds."""
        if node.kind != "name":
            raise FormulaError("is.na() takes a column", node.at)
        if (holds := self.schema.holds(node.value)) == "words":
            return "column", node.value, "match", ""
        return "column", node.value, holds.removesuffix("s")

    def _gives_labels(self, node: Node) -> bool:
        node = node.unwrapped()
        if not node.is_call("ifelse"):
            return node.is_call("cut") and cuts.Cut(node).has_labels
        return any(
            own.kind == "text"
            or self._gives_labels(own)
            or (own.kind == "name" and self._holds_labels(own.value))
            for own in map(Node.unwrapped, _branches(node)[1:])
        )

    def _holds_labels(self, name: str) -> bool:
        """Words, and not just true and false."""
        cells = (tidy_level(cell).casefold() for cell in self.schema.cells(name))
        return self.schema.holds(name) == "words" and not set(cells) <= TRUE | FALSE

    def _places(self, node: Node, labels: list[str], taken: Expression = _TRUE) -> Expression:
        """Of each row's label, from 1. It adds those of the rows where it is `taken`."""
        node, before = node.unwrapped(), len(labels)
        if node.is_call("ifelse"):
            test, *branches = _branches(node)
            holds = self._expression(test)
            ways = (("ifelse", taken, own, ("number", 0.0)) for own in (holds, ("!", holds)))
            return "ifelse", holds, *map(self._places, branches, [labels] * 2, ways)
        if node.kind == "name":
            labels += (own := self._labels(node.value, taken))
            return "after", ("column", node.value, "place", *(own or [""])), before
        if node.is_call("cut") and self._gives_labels(node):
            places, own = self._cut(node)
            labels += own
            return "+", places, ("number", before)
        if node.kind not in ("text", "number"):
            others = "text, a column, ifelse() or cut()"
            cause = f"where one branch of ifelse() is text, the other is {others}"
            raise FormulaError(cause, node.at)
        labels.append(cuts.label_of(node))
        return "number", len(labels)

    def _labels(self, name: str, taken: Expression) -> list[str]:
        """Those of a column in some rows, by a pass of its own."""
        self.schema.holds(name)
        levels = Levels(name, math.inf, is_exact=self._is_exact(name, False))
        variables = [self._variable(name, own) for own in (("column", name, "level"), taken)]
        reader = Reader(self.schema.table, None, {}, variables, [levels, None], is_fitting=True)
        found = set[float]()
        for chunk, (codes, is_taken) in reader:
            found.update(np.unique(codes[chunk.usable & (is_taken != 0)]).tolist())
        shares = self.schema.table.ranks.gather([levels.labels[int(code)] for code in found])
        joined = Levels(name, 0, sorted({label for share in shares for label in share}))
        return [joined.labels[code] for code in joined.order()]

    def _cut(self, node: Node) -> tuple[Expression, list[str]]:
        cut = cuts.Cut(node)
        x = self.number(cut.x).variable
        breaks = cut.breaks(lambda: self._range(x))
        return ("cut", x.expression, cut.is_right, cut.closes_ends, *breaks), cut.labels(breaks)

    def _range(self, variable: Variable) -> tuple[float, float]:
        """By a pass of its own, over all the rows that have it, as in R."""
        low, high = math.inf, -math.inf
        for chunk, (x,) in Reader(self.schema.table, None, {}, [variable], [None], is_fitting=True):
            low = x.min(initial=low, where=chunk.usable)
            high = x.max(initial=high, where=chunk.usable)
        lows, highs = zip(*self.schema.table.ranks.gather((low, high)), strict=True)
        return float(min(lows)), float(max(highs))

    def _membership(self, x: Node, values: Node) -> Expression:
        x, values = x.unwrapped(), values.unwrapped()
        listed = values.operands if values.kind == "list" else (values,)
        if not listed or any(own.kind == "name" for own in values.walk()):
            raise FormulaError('after %in% come values, such as c("a", "b") or 1:3', values.at)
        holds = self.schema.holds(x.value) if x.kind == "name" else "numbers"
        if holds != "words" and all(own.kind != "text" for own in listed):
            return "%in%", self._expression(x), *calls.numbers(values)
        texts: list[Node] = []
        for own in listed:
            is_one = own.kind in ("text", "number")
            labels = [calls.as_level(own)] if is_one else map("{:.15g}".format, calls.numbers(own))
            texts += (Node("text", label, at=own.at) for label in labels)
        tests = [self._comparison_with_text(Node("==", None, (x, text))) for text in texts]
        if holds == "dates":
            return "%in%", tests[0][1], *(number[1] for _, _, number in tests)
        return "%in%", (*tests[0][:3], *dict.fromkeys(test[3] for test in tests)), 1.0

    def _column(self, node: Node) -> Expression:
        name, holds = node.value, self.schema.holds(node.value)
        cells = list(self.schema.cells(name))
        if holds == "dates" and any(map(is_time, cells)):
            raise DataError(
                f"column {name!r} holds times of day, such as {show(cells[:1])}",
                kind="time-of-day",
                parameter=name,
                remedy=f"In a formula, hour() takes the hour, and {option('categorical')} would "
                "fit each as a level",
            )
        if holds != "words":
            return "column", name, holds.removesuffix("s")
        if not self._holds_labels(name):
            return "column", name, "truth"
        raise FormulaError(
            f"this needs numbers, and column {name!r} holds {show(cells, 3)}. To compare it with "
            'a level, write == "level"',
            node.at,
        )

    def _date(self, node: Node, part: str) -> Expression:
        if node.kind != "name":
            return self._expression(node)
        self.schema.holds(node.value)
        if part != "hour" and any(map(is_time, self.schema.cells(node.value))):
            raise FormulaError(f"column {node.value!r} holds times of day, with no date", node.at)
        return "column", node.value, "date"

    def _comparison_with_text(self, node: Node) -> Expression:
        column, text = sorted(node.operands, key=lambda side: side.kind == "text")
        if column.kind != "name":
            raise FormulaError("only a column can be compared with text", column.at)
        if self.schema.holds(column.value) == "dates":
            if not np.isfinite(days := to_days(text.value, None)):
                raise FormulaError('write the date as "2024-01-31"', text.at)
            days = on_clock(days, written_offset(text.value), self.schema.type(column.value))
            sides = [("column", column.value, "date"), ("number", float(to_microseconds(days)))]
            return node.kind, *(sides if column is node.operands[0] else sides[::-1])
        if node.kind not in ("==", "!="):
            raise FormulaError("text can be compared only with == and !=", text.at)
        label = tidy if self.schema.type(column.value).kind == "text" else tidy_level
        match = "column", column.value, "match", label(text.value)
        return match if node.kind == "==" else ("!", match)


def _branches(call: Node) -> list[Node]:
    names = ["test", "yes", "no"]
    if len(call.operands) != len(names):
        raise FormulaError(
            "ifelse() takes a test and two values, as in ifelse(x > 0, x, 0)", call.at
        )
    return list(map(calls.arguments(call, names, required=3).__getitem__, names))
