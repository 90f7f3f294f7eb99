"""What the operators and functions of a formula compute, on columns of numbers."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from torchsmc.regression.formula.outcomes import OF_OUTCOMES
from torchsmc.regression.formula.syntax import COMPARISONS
from torchsmc.tables.dates import date_part

#: Plain data, safe to save: `(operation, *operands)`, `("number", value)`, or
#: `("column", name, kind)` with the kind of a `Field`, and then any levels that it looks for.
#: An operand that is not a tuple is a setting. `("labelled", places, *labels)` gives levels.
Expression = tuple[Any, ...]


def _logical(operation: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """1 or 0, and undefined where an operand is, so that log(-1) > 0 is not taken for false."""
    return lambda *operands: np.where(np.isnan(sum(operands)), np.nan, operation(*operands))


def _choose(test: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def _among(x: np.ndarray, *values: float) -> np.ndarray:
    return np.isin(x, values)


def _after(places: np.ndarray, num_before: int) -> np.ndarray:
    """A column's labels, numbered on from others. A new one has no number."""
    return np.where(places < 0, np.inf, places + num_before + 1)


def _cut(x: np.ndarray, is_right: bool, closes_ends: bool, *breaks: float) -> np.ndarray:
    """The interval's number from 1, and NaN outside them all."""
    found = np.searchsorted(breaks, x, "left" if is_right else "right")
    is_inside = (found > 0) & (found < len(breaks))
    if closes_ends:
        is_inside |= (x == breaks[0]) | (x == breaks[-1])
    return np.where(is_inside & ~np.isnan(x), found.clip(1, len(breaks) - 1), np.nan)


FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "logit": lambda p: np.log(p) - np.log1p(-p),
    "sin": np.sin,
    "sqrt": np.sqrt,
}
#: Those whose arguments are not just one number.
OTHER_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "pmin": lambda *operands: reduce(np.minimum, operands),
    "pmax": lambda *operands: reduce(np.maximum, operands),
    "ifelse": _choose,
    "is.na": np.isnan,
    "cut": _cut,
}
DATE_PARTS = ("year", "month", "day", "weekday", "hour")
OPERATORS: dict[str, Callable[..., np.ndarray]] = {
    "+": lambda *operands: reduce(np.add, operands),
    "-": np.negative,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "<": _logical(np.less),
    "<=": _logical(np.less_equal),
    ">": _logical(np.greater),
    ">=": _logical(np.greater_equal),
    "==": _logical(np.equal),
    "!=": _logical(np.not_equal),
    "&": _logical(np.logical_and),
    "|": _logical(np.logical_or),
    "!": _logical(np.logical_not),
}
_OPERATIONS = FUNCTIONS | OTHER_FUNCTIONS | OPERATORS | OF_OUTCOMES
_OPERATIONS |= {part: partial(date_part, part) for part in DATE_PARTS}
_OPERATIONS |= {"%in%": _among, "after": _after, "labelled": lambda places, *_: places}


@np.errstate(all="ignore")
def evaluate(expression: Expression, columns: Mapping[Expression, np.ndarray]) -> np.ndarray:
    """It is not finite where the expression is undefined."""
    operation, *operands = expression
    if operation == "column":
        return columns[expression]
    if operation == "number":
        return np.array(operands[0], float)
    given = (evaluate(own, columns) if isinstance(own, tuple) else own for own in operands)
    return np.asarray(_OPERATIONS[operation](*given), float)


def operands_of(expression: Expression) -> list[Expression]:
    return [own for own in expression[1:] if isinstance(own, tuple)]


def parts_of(expression: Expression) -> Iterator[Expression]:
    """Itself, and all that it is made of."""
    yield expression
    for operand in operands_of(expression):
        yield from parts_of(operand)


def columns_of(expression: Expression) -> list[Expression]:
    return list(dict.fromkeys(part for part in parts_of(expression) if part[0] == "column"))


def needed_columns(expression: Expression) -> set[Expression]:
    """Those without which no row has a value. A branch needs its own only where it is taken."""
    operation, parts = expression[0], list(map(needed_columns, operands_of(expression)))
    if operation == "column":
        return {expression}
    if operation == "ifelse":
        return parts[0] | (parts[1] & parts[2])
    return set() if operation in ("is.na", "%in%") else set().union(*parts)


def is_truth(expression: Expression) -> bool:
    """Whether it is a comparison, or made of them."""
    operation, *operands = expression
    if operation == "I":
        return is_truth(operands[0])
    is_match = operation == "column" and operands[1] == "match"
    return is_match or operation in (*COMPARISONS, *"&|!", "%in%", "is.na")


def from_json(saved: Any) -> Any:
    """With tuples again, where JSON made lists."""
    return tuple(map(from_json, saved)) if isinstance(saved, list | tuple) else saved
