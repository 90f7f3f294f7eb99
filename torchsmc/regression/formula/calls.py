"""The arguments of a formula's functions."""

import difflib
import math
from collections.abc import Sequence

from torchsmc.problems import option
from torchsmc.regression.formula.arithmetic import DATE_PARTS, FUNCTIONS, OTHER_FUNCTIONS
from torchsmc.regression.formula.syntax import FormulaError, Node
from torchsmc.regression.terms.basis import functions
from torchsmc.tables.cells import show

FACTORS = ("C", "factor", "as.factor", "ordered", "relevel")
TARGETS = ("cbind", "Surv")
IN_TIME = ("level", "trend", "season", "arma")
TRUTHS = {"TRUE": 1.0, "True": 1.0, "T": 1.0, "FALSE": 0.0, "False": 0.0, "F": 0.0}
INFINITIES = ("Inf", "inf", "np.inf")
# Numbers that a range may stand for: far more than any column has levels.
MAX_RANGE = 100_000
# Beyond this degree, polynomials are rounding error. Splines need many knots, not high degrees.
MAX_DEGREE = 20
# What brms writes left of the tilde, and its form here.
_ADDITIONS = {
    "trials": "Write cbind(successes, trials - successes)",
    "cens": 'Write Surv(time, event), with type="left" or "interval2" for other censoring',
    "se": "It stands alone after the target, as in y | se(error) ~ x",
}
_SYNONYMS = {"reference": "ref", "base": "ref"}


def arguments(call: Node, names: Sequence[str], required: int = 1) -> dict[str, Node]:
    """Matched to `names` by place or by keyword, as in R and Python."""
    found: dict[str, Node] = {}
    for operand in sorted(call.operands, key=lambda operand: operand.kind != "keyword"):
        name = next((name for name in names if name not in found), "")
        if operand.kind == "keyword":
            name = _SYNONYMS.get(operand.value, operand.value)
        if name not in names or name in found:
            raise FormulaError(f"{call.value}() takes only {', '.join(names)}", operand.at)
        found[name] = operand.operands[0] if operand.kind == "keyword" else operand
    if absent := [name for name in names[:required] if name not in found]:
        raise FormulaError(f"{call.value}() needs {' and '.join(absent)}", call.at)
    return found


def misplaced(node: Node) -> FormulaError:
    """The error for what cannot stand where a number is needed."""
    if node.kind != "call":
        hint = ". Write a column's name as `my name`" if node.kind == "text" else ""
        return FormulaError(f"{show([node.label])} is not a number or a column{hint}", node.at)
    if node.value in TARGETS:
        return FormulaError(f"{node.value}() can only be the whole left side", node.at)
    if node.value in IN_TIME:
        cause = f"{node.value}() can only be a whole term, in a fit with {option('time')}"
        return FormulaError(cause, node.at)
    if node.value in (*FACTORS, *functions(), "offset"):
        return FormulaError(
            f"{node.value}() can only be a term, or part of an interaction", node.at
        )
    known = [*FUNCTIONS, *OTHER_FUNCTIONS, *DATE_PARTS, "C", "factor", *functions(), "offset"]
    close = difflib.get_close_matches(node.value, [*known, *TARGETS, *IN_TIME], 1)
    hint = f"Did you mean {close[0]}()?" if close else f"There are {', '.join(known)}"
    additions = _ADDITIONS | {"weights": f"Name the column with {option('weights')}"}
    hint = additions.get(node.value, hint)
    return FormulaError(f"there is no function {show([node.value])}. {hint}", node.at)


def factor_options(call: Node) -> tuple[Node, str | int | None, list[str]]:
    """What is made categorical, its reference level, and the order of its levels.

    A whole number in `relevel` stays one, since R takes it for a level's place.
    """
    found = arguments(call, ["x", "ref", "levels"])
    inner, reference, levels = found["x"].unwrapped(), found.get("ref"), found.get("levels")
    if reference and reference.kind == "list" and not levels:  # R has the levels second
        reference, levels = None, reference
    if reference and reference.is_call("Treatment"):  # patsy's spelling
        reference = arguments(reference, ["ref"], required=0).get("ref")
    if levels and levels.kind != "list":
        raise FormulaError('levels is a list, such as ["low", "high"]', levels.at)
    first: str | int | None = as_level(reference) if reference else None
    if call.value == "relevel" and reference and reference.kind == "number":
        first = first if reference.value % 1 or not reference.value else int(reference.value)
    order = [as_level(level) for level in levels.operands] if levels else []
    if not inner.is_call(*FACTORS):
        return inner, first, order
    inner, their_first, their_order = factor_options(inner)  # as in relevel(factor(g), ref="b")
    return inner, their_first if first is None else first, order or their_order


def as_level(node: Node) -> str:
    if node.kind == "text":
        return node.value
    if node.text in TRUTHS:
        return node.text
    if node.kind not in ("number", "-"):
        raise FormulaError('a level is a number, or text in quotes such as "b"', node.at)
    return f"{number(node):.15g}"


def number(node: Node) -> float:
    if node.kind == "-":
        return -number(node.operands[0])
    if node.kind != "number":
        raise FormulaError("expected a number", node.at)
    return node.value


def numbers(node: Node) -> list[float]:
    """From one, a list, or a range such as `1:3` or `seq(0, 100, 20)`."""
    node = node.unwrapped()
    if node.kind == "list":
        return [value for operand in node.operands for value in numbers(operand)]
    if node.kind == ":":
        return _range(node, *node.operands)
    if node.is_call("seq"):
        found = arguments(node, ["from", "to", "by"], required=2)
        return _range(node, found["from"], found["to"], found.get("by"))
    return [number(node)]


def _range(node: Node, first: Node, last: Node, by: Node | None = None) -> list[float]:
    start, stop = number(first), number(last)
    step = number(by) if by else math.copysign(1, stop - start)
    if not (step and math.isfinite(step) and 0 <= (stop - start) / step < MAX_RANGE):
        raise FormulaError(f"a range must reach its end within {MAX_RANGE:,} steps", node.at)
    # Rounded, so that 0.3 is among the tenths, as it would be if they were written out.
    places = 14 - math.floor(math.log10(max(abs(start), abs(stop), abs(step))))
    count = math.floor((stop - start) / step + 1e-10) + 1
    return [round(start + k * step, places) for k in range(count)]


def truth(node: Node) -> bool:
    if node.kind != "number" or node.value not in (0, 1):
        raise FormulaError("expected TRUE or FALSE", node.at)
    return bool(node.value)


def whole(node: Node, low: int, high: int) -> int:
    if (value := number(node)) % 1 or not low <= value <= high:
        raise FormulaError(f"expected a whole number from {low} to {high}", node.at)
    return int(value)
