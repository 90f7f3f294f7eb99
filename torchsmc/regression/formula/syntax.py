"""From the text of a formula to a tree."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from torchsmc.errors import DataError
from torchsmc.problems import Problem
from torchsmc.tables.output import printable

# Room for thousands of columns by name, and far more nesting than people write. Judgements.
MAX_LENGTH, MAX_DEPTH = 50_000, 40
# Characters that an error shows on each side of its place.
_CONTEXT = 50

_LETTER = r"[^\s\x00-/:-@\[-^`{-\x9f]"  # all but ASCII punctuation, so any script will do
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>\.?{_LETTER}(?:{_LETTER}|\.)*)"
    r"|`(?P<quoted>(?:[^`]|``)*)`"
    r"""|"(?P<text>[^"]*)"|'(?P<other_text>[^']*)'"""
    r"|(?P<sign>%in%|\*\*|\|\||[<>=!]=|[-+*/:^~|&!<>=()\[\],.;])"
)
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# How tightly each operator binds, as in R.
_BINDING = {"|": 1, "||": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5}
_BINDING |= {"*": 6, "/": 6, "%in%": 7, ":": 8, "^": 10}
_PREFIXES = {"!": 3, "-": 9, "+": 9}


@dataclass(frozen=True)
class Node:
    """`kind` is an operator, "name", "number", "text", ".", "()", "list", "call" or "keyword".

    A sum is one node however long it is, in which "-" has one operand.
    """

    kind: str
    #: A name or text, or a number.
    value: Any = None
    operands: tuple["Node", ...] = ()
    #: As it was written, and where. Neither matters to equality.
    text: str = field(default="", compare=False)
    at: int = field(default=-1, compare=False)

    @property
    def label(self) -> str:
        if self.kind == "()":
            return self.operands[0].label
        return self.value if self.kind == "name" else " ".join(self.text.split())

    def walk(self) -> Iterator["Node"]:
        yield self
        for operand in self.operands:
            yield from operand.walk()

    def unwrapped(self) -> "Node":
        return self.operands[0].unwrapped() if self.kind == "()" else self

    def is_call(self, *names: str) -> bool:
        return self.kind == "call" and self.value in names


class FormulaError(DataError):
    """A mistake at one place in a formula."""

    default_kind = "formula"

    def __init__(self, cause: Problem | str, at: int = -1) -> None:
        super().__init__(cause)
        self.at = at

    def pointing_into(self, formula: str | None) -> DataError:
        if formula is None or self.at < 0:
            return DataError(self.problem)
        start, text = max(0, self.at - _CONTEXT), re.sub(r"\s", " ", formula)
        before = "..." * bool(start) + printable(text[start : self.at])
        after = printable(text[self.at :][:_CONTEXT]) + "..." * (len(text) > self.at + _CONTEXT)
        return DataError(
            f"in the formula, at character {self.at + 1}: {self}\n"
            f"  {before}{after}\n  {' ' * len(before)}^",
            kind=self.kind,
            parameter=self.parameter,
        )


def as_written(node: Node) -> str:
    """As a formula must spell it."""
    if node.kind != "name":
        return node.label
    found = _TOKEN.fullmatch(node.value)
    return node.value if found and found["name"] else "`" + node.value.replace("`", "``") + "`"


def parse(formula: str) -> list[Node]:
    """The two sides of `response ~ terms`, and then those of each `; parameter ~ terms`."""
    if len(formula) > MAX_LENGTH:
        raise FormulaError(f"a formula may have {MAX_LENGTH:,} characters", MAX_LENGTH)
    return _Parser(formula).sides()


class _Token(NamedTuple):
    kind: str
    value: str
    start: int
    end: int


def _tokens(formula: str) -> Iterator[_Token]:
    at = 0
    while at < len(formula):
        if formula[at].isspace():
            at += 1
            continue
        if not (found := _TOKEN.match(formula, at)):
            if formula[at] in "`'\"":
                raise FormulaError(f"this {formula[at]} is never closed", at)
            raise FormulaError(
                f"{formula[at]!r} means nothing here. Write a name with it as `my name`", at
            )
        kind = found.lastgroup or ""
        value = found[kind].replace("``", "`") if kind == "quoted" else found[kind]
        if kind == "sign":
            kind = "^" if value == "**" else value
        yield _Token(kind.removeprefix("other_"), value, at, found.end())
        at = found.end()
    yield _Token("end", "", at, at)


class _Parser:
    """Precedence climbing."""

    def __init__(self, formula: str) -> None:
        self._formula, self._tokens, self._next = formula, list(_tokens(formula)), 0

    def sides(self) -> list[Node]:
        if self._peek() == "~" or all(token.kind != "~" for token in self._tokens):
            raise FormulaError("a formula is a target, ~ and terms, such as y ~ x + z", 0)
        sides: list[Node] = []
        while not sides or self._peek() != "end":
            sides.append(self._expression(0, 0))
            self._expect("~")
            sides.append(self._expression(0, 0))
            if self._peek() != ";":
                break
            self._take()
        self._expect("end")
        for side in sides:
            _check_depth(side, 0)
        return sides

    def _expression(self, binding: int, depth: int) -> Node:
        """Up to an operator that binds no more tightly than `binding`."""
        start = self._tokens[self._next].start
        if depth > MAX_DEPTH:
            raise _too_deep(start)
        left = self._operand(depth)
        while _BINDING.get(kind := self._peek(), 0) > binding:
            if kind in "+-":
                left = self._sum(left, depth)
                continue
            if kind in COMPARISONS and left.kind in COMPARISONS:
                raise FormulaError("join two comparisons with &", self._take().start)
            if (depth := depth + 1) > MAX_DEPTH:
                raise _too_deep(self._take().start)
            self._take()
            # Powers group from the right, and all else from the left.
            right = self._expression(_BINDING[kind] - (kind == "^"), depth)
            left = self._node(kind, None, (left, right), start)
        return left

    def _sum(self, first: Node, depth: int) -> Node:
        parts = [first]
        while self._peek() in ("+", "-"):
            sign, part = self._take(), self._expression(_BINDING["+"], depth + 1)
            parts.append(self._node("-", None, (part,), sign.start) if sign.kind == "-" else part)
        return self._node("+", None, tuple(parts), first.at)

    def _operand(self, depth: int) -> Node:
        kind, value, start, _ = self._take()
        if kind in _PREFIXES:
            return self._node(kind, None, (self._expression(_PREFIXES[kind], depth + 1),), start)
        if kind == "(":
            inner = self._expression(0, depth + 1)
            self._expect(")")
            return self._node("()", None, (inner,), start)
        if kind == "[":
            return self._node("list", None, self._arguments("]", depth), start)
        if kind == "name" and self._peek() == "(":
            self._take()
            call = self._node("call", value.removeprefix("np."), self._arguments(")", depth), start)
            if value == "Q" and [operand.kind for operand in call.operands] == ["text"]:
                return replace(call.operands[0], kind="name")  # patsy's way to quote
            return replace(call, kind="list", value=None) if value == "c" else call
        if kind == "number":
            if not math.isfinite(float(value)):
                raise FormulaError("this number is too large", start)
            return self._node(kind, float(value), (), start)
        if kind in ("name", "quoted", "text", "."):
            return self._node("name" if kind == "quoted" else kind, value, (), start)
        raise FormulaError(f"expected a column or a number, but found {_describe(kind)}", start)

    def _arguments(self, closer: str, depth: int) -> tuple[Node, ...]:
        arguments: list[Node] = []
        while self._peek() != closer:
            if arguments:
                self._expect(",", closer)
            if self._peek() == "name" and self._tokens[self._next + 1].kind == "=":
                name, _ = self._take(), self._take()
                value = self._expression(0, depth + 1)
                arguments.append(self._node("keyword", name.value, (value,), name.start))
            else:
                arguments.append(self._expression(0, depth + 1))
        self._take()
        return tuple(arguments)

    def _node(
        self, kind: str, value: str | float | None, operands: tuple[Node, ...], start: int
    ) -> Node:
        end = self._tokens[self._next - 1].end
        return Node(kind, value, operands, self._formula[start:end], start)

    def _peek(self) -> str:
        return self._tokens[self._next].kind

    def _take(self) -> _Token:
        self._next += 1
        return self._tokens[self._next - 1]

    def _expect(self, *kinds: str) -> None:
        kind, _, start, _ = self._take()
        if kind == kinds[0]:
            return
        if kind in ("name", "quoted", "number", "("):
            hint = "Put + between terms, and write a name with spaces or signs as `my name`"
            raise FormulaError(f"an operator is missing. {hint}", start)
        hint = ". To compare, use ==" if kind == "=" else ""
        wanted = "+ or the end" if kinds == ("end",) else " or ".join(map(repr, kinds))
        raise FormulaError(f"expected {wanted}, but found {_describe(kind)}{hint}", start)


def _describe(kind: str) -> str:
    return {"end": "the end", "text": "text in quotes"}.get(kind, repr(kind))


def _check_depth(node: Node, depth: int) -> None:
    """Chains such as a * b * c grow above their first operand, where the parser cannot count."""
    if depth > MAX_DEPTH:
        raise _too_deep(node.at)
    for operand in node.operands:
        _check_depth(operand, depth + 1)


def _too_deep(at: int) -> FormulaError:
    return FormulaError(f"a formula may be nested {MAX_DEPTH} deep", at)
