"""Formulas as graphs, in which equal terms are one, and which simplify as they are built.

A `Term` also follows torch code as `Lanes` do, so that running a density on terms states it.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntFlag
from functools import reduce
from typing import NoReturn, TypeAlias

import torch

from torchsmc.forms.formula import OPERATIONS, Formula, Step

Operand: TypeAlias = "Term | float"

_NO_BRANCH = "`if`, `and` and `or` cannot choose for many rows at once"
_LEAVES = ("predictor", "column", "constant")
# Those that rise with their argument, and the least argument that they take.
_RISING = {"exp": -math.inf, "expm1": -math.inf, "sigmoid": -math.inf, "log_sigmoid": -math.inf}
_RISING |= {"log_ndtr": -math.inf, "erf": -math.inf, "sqrt": 0.0, "log": 0.0, "log1p": -1.0}


class Varies(IntFlag):
    """With what a term changes."""

    NEVER = 0
    BY_PARTICLE = 1
    BY_ROW = 2
    BY_BOTH = 3


class Term:
    def __init__(
        self, graph: "Graph", operation: str, arguments: tuple["Term", ...], number: float
    ) -> None:
        self.graph, self.operation, self.arguments = graph, operation, arguments
        self.number, self.place = number, len(graph.terms)
        self.varies: Varies = reduce(
            Varies.__or__, (each.varies for each in arguments), Varies.NEVER
        )
        #: Any value but NaN lies between these.
        self.low, self.high = _bounds(operation, arguments, number)

    @classmethod
    def __torch_function__(
        cls,
        function: Callable[..., object],
        types: object,
        args: Sequence["Term"],
        kwargs: Mapping[str, float] | None = None,
    ) -> "Term":
        name = function.__name__.removeprefix("special_")
        return getattr(args[0], name)(*args[1:], **kwargs or {})

    def __getattr__(self, name: str) -> Callable[..., "Term"]:
        if name not in OPERATIONS:
            raise AttributeError(f"a formula has no operation {name!r}")
        return lambda *others: self.graph.apply(name, self, *others)

    def __add__(self, other: Operand) -> "Term":
        return self.graph.apply("add", self, other)

    def __sub__(self, other: Operand) -> "Term":
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: Operand) -> "Term":
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Operand) -> "Term":
        return self.graph.apply("mul", self, other)

    def __truediv__(self, other: Operand) -> "Term":
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> "Term":
        return self.graph.apply("div", other, self)

    def __neg__(self) -> "Term":
        return self.graph.apply("neg", self)

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Operand) -> "Term":
        return self.graph.apply("less", self, other)

    def __gt__(self, other: Operand) -> "Term":
        return self.graph.apply("less", other, self)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, int | float):  # Python's own answer would be a silent False
            raise TypeError("== and != are not supported. For a count of zero, write y < 1")
        return self is other

    __hash__ = object.__hash__

    def __bool__(self) -> NoReturn:
        raise TypeError(_NO_BRANCH)

    def square(self) -> "Term":
        return self * self

    def clamp_min(self, least: Operand) -> "Term":
        return self.if_less(least, least, self)

    def clamp_max(self, most: Operand) -> "Term":
        return self.graph.apply("if_less", most, self, most, self)

    maximum = clamp_min

    def is_number(self, number: float) -> bool:
        return self.operation == "constant" and self.number == number


class Graph:
    """Its terms never hold `less`, `equal` or `where`: `if_less` and `if_equal` stand for them."""

    def __init__(self) -> None:
        self.terms: dict[tuple[str, tuple[int, ...], str], Term] = {}

    def leaf(self, operation: str, number: int, varies: Varies) -> Term:
        term = self._term(operation, (), number)
        term.varies = varies
        return term

    def draw(self, law: str, number: int, *arguments: Term) -> Term:
        """A random value. Its number tells it from others of the same law."""
        term = self._term(law, arguments, number)
        term.varies = Varies.BY_BOTH
        return term

    def constant(self, number: float) -> Term:
        return self._term("constant", (), float(number) + 0.0)

    def read(self, formula: Formula, leaf: Callable[[Step], Term]) -> Term:
        terms: list[Term] = []
        for step in formula.steps:
            if step.operation == "constant":
                terms.append(self.constant(step.number))
            elif step.operation in _LEAVES:
                terms.append(leaf(step))
            else:
                terms.append(self.apply(step.operation, *(terms[k] for k in step.arguments)))
        return terms[-1]

    def apply(self, operation: str, *operands: Operand) -> Term:
        terms = [each if isinstance(each, Term) else self.constant(each) for each in operands]
        if all(each.operation == "constant" for each in terms):
            return self.constant(_on_numbers(operation, *(each.number for each in terms)))
        if operation in ("add", "mul"):  # constants go last
            terms.sort(key=lambda each: (each.operation == "constant", each.place))
        simpler = _RULES[operation](*terms) if operation in _RULES else None
        if simpler is None:
            return self._term(operation, tuple(terms), 0)
        return simpler if isinstance(simpler, Term) else self.constant(simpler)

    def _term(self, operation: str, arguments: tuple[Term, ...], number: float) -> Term:
        key = operation, tuple(each.place for each in arguments), repr(number)  # NaN equals NaN
        if key not in self.terms:
            self.terms[key] = Term(self, operation, arguments, number)
        return self.terms[key]


def needed_for(results: Iterable[Term], given: Iterable[Term] = ()) -> list[Term]:
    """The results and all that they are made from, each after its arguments."""
    found, waiting = {term.place: term for term in given}, list(results)
    known = set(found)
    while waiting:
        if (term := waiting.pop()).place not in found:
            found[term.place] = term
            waiting += term.arguments
    return [found[place] for place in sorted(found.keys() - known)]


def rewritten(results: Sequence[Term], rule: Callable[..., Term | None]) -> list[Term]:
    """`rule(term, *new_arguments)` gives what replaces each term, or None to keep it."""
    new: dict[Term, Term] = {}
    for term in needed_for(results):
        arguments = [new[each] for each in term.arguments]
        if (found := rule(term, *arguments)) is None:
            found = term.graph.apply(term.operation, *arguments) if arguments else term
        new[term] = found
    return [new[term] for term in results]


def as_formula(result: Term) -> Formula:
    places = {term: place for place, term in enumerate(needed_for([result]))}
    return Formula(
        tuple(Step(t.operation, tuple(places[a] for a in t.arguments), t.number) for t in places)
    )


def _on_numbers(operation: str, *numbers: float) -> float:
    tensors = torch.tensor(numbers, dtype=torch.float64, device="cpu")
    return float(OPERATIONS[operation](*tensors))


def _bounds(operation: str, arguments: Sequence[Term], number: float) -> tuple[float, float]:
    low, high = -math.inf, math.inf
    match operation, arguments:
        case "constant", _:
            return number, number
        case "add", (a, b):
            low, high = a.low + b.low, a.high + b.high
        case "sub", (a, b):
            low, high = a.low - b.high, a.high - b.low
        case "neg", (a,):
            low, high = -a.high, -a.low
        case "mul", (a, b):
            ends = [x * y if x and y else 0.0 for x in (a.low, a.high) for y in (b.low, b.high)]
            low, high = 0.0 if a is b else min(ends), max(ends)
        case "div", (a, b) if a.low >= 0 and b.low >= 0:
            low = 0.0
        case "abs" | "hazard", _:
            low = 0.0
        case "sin" | "cos", _:
            low, high = -1.0, 1.0
        case "if_less" | "if_equal", (_, _, a, b) if not math.isnan(a.low + b.low):
            low, high = min(a.low, b.low), max(a.high, b.high)
        case _, (a,) if operation in _RISING:
            low, high = (
                _on_numbers(operation, max(x, _RISING[operation])) for x in (a.low, a.high)
            )
    return -math.inf if math.isnan(low) else low, math.inf if math.isnan(high) else high


def _negated(term: Term) -> Term | None:
    return term.arguments[0] if term.operation == "neg" else None


def _add(a: Term, b: Term) -> Term | None:
    if b.is_number(0):
        return a
    if (inner := _negated(b)) is not None:
        return a - inner
    return None if (inner := _negated(a)) is None else b - inner


def _sub(a: Term, b: Term) -> Term | None:
    if b.operation == "constant" or b.operation == "neg" or a.is_number(0):
        return a + -b
    return None if (inner := _negated(a)) is None else -(inner + b)


def _mul(a: Term, b: Term) -> Term | float | None:
    if b.is_number(1) or b.is_number(-1):
        return a if b.number > 0 else -a
    if b.is_number(0) and math.isfinite(a.high - a.low):
        return 0.0
    for one, other in ((a, b), (b, a)):
        if (inner := _negated(one)) is not None:
            return -(inner * other)
    if _is_flag(a) and _is_flag(b):
        return a.where(b, 0)
    return None


def _div(a: Term, b: Term) -> Term | None:
    """A reciprocal serves the derivatives too. Rows alone stay exact, as they may be compared."""
    if a.is_number(1) and (power := _power_beside_one(b)) is not None:
        return (-power).sigmoid()
    is_of_rows = not (a.varies | b.varies) & Varies.BY_PARTICLE
    return None if a.is_number(1) or is_of_rows else a * (1 / b)


def _power_beside_one(term: Term) -> Term | None:
    """The x of exp(x) + 1."""
    match term.operation, term.arguments:
        case "add", (a, b) if a.operation == "exp" and b.is_number(1):
            return a.arguments[0]
    return None


def _abs(a: Term) -> Term | None:
    if (inner := _negated(a)) is not None:
        return inner.abs()
    return a if a.low >= 0 else None


def _log(a: Term) -> Term | None:
    match a.operation, a.arguments:
        case "exp", (power,):
            return power
        case "sigmoid", (x,):
            return x.log_sigmoid()
        case "add", (rest, one) if one.is_number(1):
            return rest.log1p()
        case "sub", (one, rest) if one.is_number(1):
            return (-rest).log1p()
        case "mul", (left, right) if "exp" in (left.operation, right.operation):
            return left.log() + right.log()
        case "div", (one, below) if one.is_number(1):
            return -below.log()
    return None


def _log1p(a: Term) -> Term | None:
    if a.operation == "exp":
        return -(-a.arguments[0]).log_sigmoid()
    if (inner := _negated(a)) is not None and inner.operation == "sigmoid":
        return (-inner.arguments[0]).log_sigmoid()
    return None


def _is_flag(term: Term) -> bool:
    """Whether it is surely 0 or 1."""
    if term.operation in ("if_less", "if_equal"):
        return all(map(_is_flag, term.arguments[2:]))
    return term.is_number(0) or term.is_number(1)


def _if_less(a: Term, b: Term, then: Term, otherwise: Term) -> Term | None:
    if then is otherwise or a.low >= b.high or a is b:
        return otherwise
    return then if a.high < b.low else None


def _if_equal(a: Term, b: Term, then: Term, otherwise: Term) -> Term | None:
    if then is otherwise or a.high < b.low or b.high < a.low:
        return otherwise
    if a.operation == b.operation == "constant":
        return then if a.number == b.number else otherwise
    if a.operation in ("if_less", "if_equal") and b.operation == "constant":
        left, right, *sides = a.arguments
        if all(side.operation == "constant" for side in sides):
            chosen = (side.if_equal(b, then, otherwise) for side in sides)
            return a.graph.apply(a.operation, left, right, *chosen)
    return None


_RULES: dict[str, Callable[..., Term | float | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "neg": _negated,
    "abs": _abs,
    "log": _log,
    "log1p": _log1p,
    "less": lambda a, b: a.if_less(b, 1, 0),
    "equal": lambda a, b: a.if_equal(b, 1, 0),
    "where": lambda flag, a, b: flag.if_equal(0, b, a),
    "if_less": _if_less,
    "if_equal": _if_equal,
    "logsumexp": lambda *parts: parts[0] if len(parts) == 1 else None,
}
