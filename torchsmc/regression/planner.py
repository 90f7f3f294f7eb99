"""From a formula, or the flags that stand for one, and a table's first rows, to a plan."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cache

from torchsmc.errors import DataError
from torchsmc.models.multilevel.limits import check_num_groupings
from torchsmc.problems import Problem, option
from torchsmc.regression.compile import Compiler, Draft
from torchsmc.regression.formula import calls
from torchsmc.regression.formula.smooths import spelled_out
from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.regression.formula.terms import Product, Terms, expand, groupings_in
from torchsmc.regression.groups.blocks import EffectBlock, merge_blocks
from torchsmc.regression.left_side import Choice, LeftSide, named_family
from torchsmc.regression.plan import Notes, Plan, check_plan_width, check_predicted, names_in, sides
from torchsmc.regression.schema import Schema, check_width
from torchsmc.regression.suspects import suspect_quantity
from torchsmc.regression.terms.coefficients import Predictor
from torchsmc.tables.cells import show
from torchsmc.tables.files import Table
from torchsmc.tables.options import Request
from torchsmc.tables.refusals import Refusals
from torchsmc.tables.source import Source, is_unnamed


def make_plan(
    table: Table, request: Request, refusals: Refusals, notes: Notes, is_proportion: bool = False
) -> Plan:
    """Columns that cannot be used go to `refusals`, and their terms are left out."""
    try:
        return _Planner(table, request, refusals, notes).plan(is_proportion)
    except FormulaError as error:
        raise error.pointing_into(request.formula) from None


class _Planner:
    def __init__(self, table: Table, request: Request, refusals: Refusals, notes: Notes):
        self._table, self._source, self._request = table, table.sources[0], request
        self._refusals, self._notes = refusals, notes
        named_family(request)
        target, *written = sides(request)
        right, *later = (_resolved(side, self._source) for side in written[::2])
        self._left = _resolved(target, self._source).unwrapped()
        self._named = set(names_in([right, *later]))
        self._weights = [Node("name", name) for name in self._find(filter(None, [request.weights]))]
        groupings = [node for side in (right, *later) for node in groupings_in(side)]
        refusals.needed.update(names_in([self._left, *self._weights, *groupings]))
        stamps = self._find(filter(None, [request.time, request.series]))
        #: The columns that a dot does not stand for.
        self._taken = {*refusals.needed, *stamps}
        self._terms = self._expand(right)
        #: The terms of each parameter, with the first one's under no name.
        self._by_parameter = {"": self._terms}
        for parameter, side in zip(written[1::2], later, strict=True):
            self._add_parameter(parameter, self._expand(side))
        self._written_groups = [(k, g) for k, own in self._by_parameter.items() for g in own.groups]
        check_num_groupings(len({frozenset(group.factors) for _, group in self._written_groups}))
        nodes = [self._left, *self._weights, *self._terms.offsets]
        nodes += [node for own in self._by_parameter.values() for node in self._in_groups(own)]
        nodes += [
            node for own in self._by_parameter.values() for term in own.terms for node in term
        ]
        used = names_in(nodes)
        if not used:
            raise FormulaError("the target uses no column", self._left.at)
        categorical = set(self._find(request.categorical))
        if unused := categorical - set(used):
            cause = f"{option('categorical')} names {show(sorted(unused))}, which is not a feature"
            raise DataError(cause, kind="unused-column", parameter="categorical")
        self._schema = Schema(table, used)
        self._compiler = Compiler(self._source, self._schema, categorical, request.max_levels)

    def plan(self, is_proportion: bool) -> Plan:
        for value in (*self._table.reading.missing, *self._table.reading.not_missing):
            if (name := value.rpartition("=")[0]) and not self._source.has(name):
                cause = f"took {value!r} as a value in any column: none is named {name!r}"
                self._notes.append(Problem("unknown-column", cause, parameter=name))
        given = self._compiler, self._request, next(iter(self._weights), None), is_proportion
        choice, roles = LeftSide(self._left, *given).read()
        if offsets := self._terms.offsets:
            parts = tuple(calls.arguments(offset, ["x"])["x"] for offset in offsets)
            total = Node("+", None, parts, " + ".join(part.text for part in parts), parts[0].at)
            roles["offset"] = self._compiler.number(total if len(parts) > 1 else parts[0])
        self._check_terms(choice and choice.kind.target)
        features, numbered = self._features(roles["target"])
        predictors = [
            self._predictor(name, terms.intercept, products, features)
            for (name, terms), products in zip(self._by_parameter.items(), numbered, strict=False)
        ]
        check_predicted(choice or Choice("linear"), predictors)  # a logistic fit is refused later
        seen = [
            replace(d.variable, levels=d.factor.levels.labels) if d.factor else d.variable
            for d in features
        ]
        check_plan_width(seen, predictors, self._request.max_columns, self._refusals)
        has_terms = bool(self._terms.terms) or self._request.formula is None
        needs_a_column = has_terms and self._request.time is None
        groups = self._groups(roles["target"], features, numbered[len(predictors) :])
        return Plan(choice, roles, features, predictors, needs_a_column, *groups)

    def _add_parameter(self, parameter: Node, terms: Terms) -> None:
        if parameter.kind != "name" or parameter.value in self._by_parameter:
            raise FormulaError(
                "after ; comes another parameter, as in y ~ x; sigma ~ g", parameter.at
            )
        if terms.offsets:
            cause = f"an offset goes with the target's own terms, and not with {parameter.value}'s"
            raise FormulaError(cause, terms.offsets[0].at)
        self._by_parameter[parameter.value] = terms

    def _check_terms(self, target: str | None) -> None:
        if target == "ranks" and not self._terms.intercept:
            cause = "an ordinal fit needs its intercepts, which are the cutpoints"
            raise DataError(cause, kind="no-intercept")
        for name, own in self._by_parameter.items():
            if not (own.intercept or own.terms or own.groups):
                cause = f"{name or 'the formula'} has no intercept and no terms: nothing to fit"
                raise DataError(cause, kind="no-terms", parameter=name or None)

    def _predictor(
        self, parameter: str, intercept: bool, products: list[list[int]], features: list[Draft]
    ) -> Predictor:
        others = [term for term in products if any(features[i].variable.is_shrunk for i in term)]
        for term in others:
            if bases := [
                features[i].variable.name for i in term if features[i].variable.stored_basis
            ]:
                cause = f"{bases[0]} cannot multiply a smooth"
                raise DataError(cause, kind="formula", parameter=bases[0], remedy="Use te(x, z)")
        plain = [term for term in products if term not in others]
        return Predictor(parameter, plain, intercept, others)

    @staticmethod
    def _in_groups(terms: Terms) -> list[Node]:
        return [n for group in terms.groups for term in (*group.terms, group.factors) for n in term]

    def _groups(
        self, target: Draft, features: list[Draft], varying: list[list[list[int]]]
    ) -> tuple[list[Draft], list[list[int]], list[EffectBlock]]:
        factors: dict[object, tuple[int, Draft]] = {}
        groupings: dict[frozenset[int], list[int]] = {}
        blocks = []
        for (parameter, group), terms in zip(self._written_groups, varying, strict=True):
            own = []
            for node in group.factors:
                draft = self._compiler.grouping(node)
                if node == self._left or draft.variable.name == target.variable.name:
                    cause = f"{node.label!r} cannot be both the target and a grouping"
                    raise DataError(cause, kind="target-as-term", parameter=node.label)
                own.append(factors.setdefault(draft.identity, (len(factors), draft))[0])
            groupings.setdefault(frozenset(own), list(dict.fromkeys(own)))
            if not (terms or group.intercept):
                self._refusals.check()
                raise FormulaError("this group term has no effects", group.node.at)
            number = list(groupings).index(frozenset(own))
            block = EffectBlock(number, terms, group.intercept, group.correlated, [], parameter)
            blocks.append((block, group.node))
        drafts = [draft for _, draft in factors.values()]
        return drafts, list(groupings.values()), merge_blocks(blocks, features)

    def _find(self, names: Iterable[str]) -> list[str]:
        return [self._source.names[self._source.find(name)] for name in names]

    def _expand(self, right: Node) -> Terms:
        excluded, names = set(self._find(self._request.exclude)), self._source.names

        @cache
        def others() -> list[Node]:
            last_named = max(i for i, name in enumerate(names) if not is_unnamed(name) or not i)
            if unnamed := [str(i + 1) for i in range(last_named) if is_unnamed(names[i])]:
                cause = f"left out the columns without a name: {', '.join(unnamed[:20])}"
                self._notes.append(Problem("unnamed-columns", cause))
            taken = self._taken | excluded
            return [Node("name", n) for n in names if n not in taken and not is_unnamed(n)]

        found = expand(right, others)
        if self._request.time is not None:  # the terms in time are no columns
            found.terms = [t for t in found.terms if t[1:] or not t[0].is_call(*calls.IN_TIME)]
            found.intercept |= not found.terms
        found.terms = spelled_out(found)
        # Excluding n drops n and n:x, but not log(n), which the user has asked for.
        bare = {Node("name", name) for name in excluded}
        found.terms = [term for term in found.terms if bare.isdisjoint(term)]
        computed = [node for term in found.terms for node in term if node.kind != "name"]
        self._refusals.needed.update(names_in([*computed, *found.offsets, *self._in_groups(found)]))
        check_width(
            dict.fromkeys(map(str, range(len(found.terms))), 1),
            self._request.max_columns,
            Refusals(),
        )
        return found

    def _features(self, target: Draft) -> tuple[list[Draft], list[list[list[int]]]]:
        """And as numbers of features: the terms of each parameter, and then of each group term."""
        written = [own.terms for own in self._by_parameter.values()]
        written += [group.terms for _, group in self._written_groups]
        drafts: dict[object, Draft] = {}
        identities: dict[Node, object] = {}
        for node in dict.fromkeys(node for terms in written for term in terms for node in term):
            if not (draft := self._feature(node)):
                continue
            if draft.variable.expression == target.variable.expression or node == self._left:
                cause = f"{node.label!r} cannot be both the target and a feature"
                raise DataError(cause, kind="target-as-term", parameter=node.label)
            known = drafts.setdefault(draft.identity, draft)
            if known.factor and draft.factor:  # as in C(g, ref="b") + x:g
                known.factor.reference = known.factor.reference or draft.factor.reference
                known.factor = draft.factor if draft.factor.is_complete else known.factor
            identities[node] = draft.identity
        numbers: dict[object, int] = {}

        def numbered(terms: list[Product]) -> list[list[int]]:
            found: dict[frozenset[int], list[int]] = {}
            for term in terms:
                if all(node in identities for node in term):
                    own = [numbers.setdefault(identities[node], len(numbers)) for node in term]
                    found.setdefault(frozenset(own), list(dict.fromkeys(own)))
            return sorted(found.values(), key=len)

        all_terms = list(map(numbered, written))
        return [drafts[identity] for identity in numbers], all_terms

    def _feature(self, node: Node) -> Draft | None:
        """None if it is refused or empty."""
        columns = names_in([node])
        for name in columns:
            is_plain = self._source.kind(self._source.find(name)) != "other"
            if is_plain and not self._schema.cells(name) and name not in self._named:
                cause = f"left out column {name!r}, which is empty"
                self._notes.append(Problem("empty-column", cause, parameter=name))
                return None
        try:
            draft = self._compiler.feature(node)
            self._inspect(node, draft)
        except DataError as error:
            if isinstance(error, FormulaError):
                raise
            self._refusals.add(columns[0], error.problem)
            return None
        return draft

    def _inspect(self, node: Node, draft: Draft) -> None:
        if node.is_call("ordered"):
            cause = f"each level of {node.label} is set against the first, where R fits polynomials"
            remedy = "The fitted values are the same. For R's coefficients, use poly() of the ranks"
            self._notes.append(Problem("differs-from-r", cause, remedy, draft.variable.name))
        if draft.variable.expression[0] != "column":
            return
        name, kind = draft.variable.expression[1:3]
        is_named, cells = name in self._named, self._schema.cells(name)
        if node.kind == "name" and not (draft.factor and draft.factor.is_declared):
            self._schema.refuse_id(name, is_named)
        if draft.factor and kind == "level":
            # So that too many levels are refused now.
            draft.factor.levels.codes(list(cells), self._table.spelling(name))
        elif node.kind == "name" and kind == "number":
            self._notes += suspect_quantity(name, cells, is_named)
        elif kind == "date" and not is_named:
            cause = f"read the dates in {name!r} as a number of days"
            self._notes.append(Problem("dates-as-days", cause, parameter=name))


def _resolved(node: Node, source: Source, parent: str = "") -> Node:
    """With each name spelled as the table spells it. TRUE, FALSE and pi become numbers."""
    if node.kind != "name":
        kind = "list" if node.is_call("ifelse") else node.kind
        operands = (_resolved(operand, source, kind) for operand in node.operands)
        return replace(node, operands=tuple(operands))
    # Where a value is as likely as a column, T is true beside a column named t.
    is_value = parent in ("keyword", "list", "==", "!=") and node.value not in source.names
    if is_value or not source.has(node.value):
        if parent in ("keyword", "call", "list", "==", "!=") and node.text in calls.TRUTHS:
            return replace(node, kind="number", value=calls.TRUTHS[node.text])
        if parent in ("list", "-") and node.text in calls.INFINITIES:
            return replace(node, kind="number", value=math.inf)
        if parent in ("*", "/") and node.text in ("pi", "np.pi"):
            return replace(node, kind="number", value=math.pi)
    try:
        return replace(node, value=source.names[source.find(node.value)])
    except DataError as error:
        raise FormulaError(error.problem, node.at) from None
