"""The algebra of the right side: from a tree to a list of terms."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from torchsmc.regression.formula.syntax import COMPARISONS, FormulaError, Node

# Powers and products multiply terms, and a term of k variables has 2^k parts. Judgements.
MAX_TERMS, MAX_ORDER = 20_000, 8
# Terms made along the way: a few seconds, and enough for a dot on the widest file.
MAX_WORK = 400_000

#: The variables that are multiplied, as they were written. Their order does not make a new term.
Product = tuple[Node, ...]


@dataclass(frozen=True)
class Group:
    """`(terms | factors)`: effects that vary with each combination of the factors' levels."""

    terms: list[Product]
    intercept: bool
    factors: Product
    #: False for `||`.
    correlated: bool
    node: Node


@dataclass
class Terms:
    """Main effects first, then interactions of two, and so on, as in R."""

    terms: list[Product] = field(default_factory=list)
    intercept: bool = True
    offsets: list[Node] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)


def expand(side: Node, others: Callable[[], Sequence[Node]]) -> Terms:
    """`others` gives the columns that a dot stands for."""
    result = Terms()
    result.terms = sorted(_Algebra(others, result).terms(side, is_top=True), key=len)
    return result


def groupings_in(side: Node) -> list[Node]:
    """What stands right of the bar in each group term. A dot needs it before any expanding."""
    if side.kind == "()" and side.operands[0].kind in ("|", "||"):
        return [side.operands[0].operands[1]]
    parts = side.operands if side.kind in ("+", "()") else ()
    return [found for part in parts for found in groupings_in(part)]


class _Algebra:
    """What is not a term goes into `result` as it is met."""

    def __init__(self, others: Callable[[], Sequence[Node]], result: Terms) -> None:
        self._others, self._result, self._num_made = others, result, 0

    def terms(self, node: Node, is_top: bool = False) -> list[Product]:
        """`is_top` while only sums and brackets lie above `node`."""
        terms = self._terms(node, is_top)
        self._num_made += len(terms)
        if self._num_made > MAX_WORK:
            raise FormulaError("the formula multiplies out to too many terms", node.at)
        return terms

    def _terms(self, node: Node, is_top: bool) -> list[Product]:
        kind, operands = node.kind, node.operands
        if kind == "()" and operands[0].kind in ("|", "||"):
            self._only_at_top(node, is_top)
            self._result.groups += self._groups(operands[0], node)
        elif kind == "()":
            inner = operands[0]
            return [(inner,)] if inner.kind in (*COMPARISONS, "&") else self.terms(inner, is_top)
        elif kind in ("+", "-"):
            return self._sum(operands if kind == "+" else [node], is_top)
        elif kind in ("*", ":", "/"):
            left, right = map(self.terms, operands)
            if kind == "/":  # b within each combination of all that is on the left
                return _unique([*left, *_products([_joined(left, node)], right, node)])
            products = _products(left, right, node)
            return products if kind == ":" else _unique([*left, *right, *products])
        elif kind == "%in%" and not _lists_values(operands[1]):  # R's way to nest
            left, right = map(self.terms, operands)
            return _products(left, [_joined(right, node)], node)
        elif kind == "^":
            return self._power(node)
        elif kind == ".":
            return [(column,) for column in self._others()]
        elif kind == "number":
            self._set_intercept(node, is_top, removes=False)
        elif node.is_call("offset"):
            self._only_at_top(node, is_top)
            self._result.offsets += [node] * (node not in self._result.offsets)
        elif kind in ("|", "||", "&") or (kind in COMPARISONS and _has_sum(operands)):
            example = "(1 | g)" if "|" in kind else "x + (z > 0)"
            raise FormulaError(f"a term with {kind} needs brackets, as in {example}", node.at)
        else:
            return [(node,)]
        return []

    def _sum(self, parts: Iterable[Node], is_top: bool) -> list[Product]:
        terms: dict[frozenset[Node], Product] = {}
        for part in parts:
            if part.kind != "-":
                for term in self.terms(part, is_top):
                    terms.setdefault(frozenset(term), term)
            elif part.operands[0].kind == "number":
                self._set_intercept(part.operands[0], is_top, removes=True)
            else:
                for term in self.terms(part.operands[0]):
                    terms.pop(frozenset(term), None)
        return list(terms.values())

    def _power(self, node: Node) -> list[Product]:
        base, power = self.terms(node.operands[0]), node.operands[1]
        if power.kind != "number" or power.value < 1 or power.value % 1:
            raise FormulaError("^ takes a whole number. For arithmetic, use I()", power.at)
        if len(base) == 1 and power.value > 1:
            # R reads x^2 as x, which is never what was meant.
            raise FormulaError(
                f"^ makes interactions of several terms. For a power, write I({node.label})",
                node.at,
            )
        terms = base
        for _ in range(min(int(power.value), MAX_ORDER + 1) - 1):
            terms = _unique([*terms, *_products(terms, base, node)])
        return terms

    def _set_intercept(self, number: Node, is_top: bool, removes: bool) -> None:
        if number.value not in (0, 1) or not is_top:
            raise FormulaError(
                "the only numbers among terms are + 0 and + 1, for the intercept. For arithmetic, "
                "use I(), as in I(x / 10)",
                number.at,
            )
        self._result.intercept = bool(number.value) != removes

    def _groups(self, bar: Node, node: Node) -> list[Group]:
        varying, by = (expand(side, self._others) for side in bar.operands)
        if varying.offsets or varying.groups or by.offsets or by.groups or not by.terms:
            raise FormulaError("a group term is (terms | columns), such as (x | g)", node.at)
        if not (varying.terms or varying.intercept):
            raise FormulaError("this group term has no effects", node.at)
        return [Group(varying.terms, varying.intercept, g, bar.kind == "|", node) for g in by.terms]

    @staticmethod
    def _only_at_top(node: Node, is_top: bool) -> None:
        if not is_top:
            raise FormulaError("this can only be added to the other terms", node.at)


def _lists_values(node: Node) -> bool:
    return node.kind in ("list", "text") or all(
        own.kind not in ("name", ".") for own in node.walk()
    )


def _has_sum(operands: Iterable[Node]) -> bool:
    return any(operand.kind in ("+", "*", ":") for operand in operands)


def _unique(terms: Iterable[Product]) -> list[Product]:
    found: dict[frozenset[Node], Product] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    return list(found.values())


def _joined(terms: Iterable[Product], node: Node) -> Product:
    joined = tuple(dict.fromkeys(variable for term in terms for variable in term))
    if len(joined) > MAX_ORDER:
        raise FormulaError(f"an interaction may have {MAX_ORDER} variables", node.at)
    return joined


def _products(left: list[Product], right: list[Product], node: Node) -> list[Product]:
    if len(left) * len(right) > MAX_TERMS:
        raise FormulaError(f"this multiplies out to more than {MAX_TERMS:,} terms", node.at)
    return _unique(_joined([a, b], node) for a in left for b in right)
