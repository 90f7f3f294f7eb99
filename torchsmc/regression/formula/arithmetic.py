"""What the operators and functions of a formula compute, on columns of numbers."""

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import numpy as np

from torchsmc.regression.formula.syntax import COMPARISONS
from torchsmc.tables.dates import date_part

#: Plain data, safe to save: `(operation, *operands)`, `("number", value)`, or
#: `("column", name, kind)` with the kind of a `Field`, and then the level if that is "match".
Expression = tuple[Any, ...]


def _logical(operation: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """1 or 0, and undefined where an operand is, so that log(-1) > 0 is not taken for false."""
    return lambda *operands: np.where(np.isnan(sum(operands)), np.nan, operation(*operands))


FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "I": np.positive,
    "abs": np.abs,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sin": np.sin,
    "sqrt": np.sqrt,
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
_OPERATIONS = FUNCTIONS | OPERATORS | {part: partial(date_part, part) for part in DATE_PARTS}


@np.errstate(all="ignore")
def evaluate(expression: Expression, columns: Mapping[Expression, np.ndarray]) -> np.ndarray:
    """It is not finite where the expression is undefined."""
    operation, *operands = expression
    if operation == "column":
        return columns[expression]
    if operation == "number":
        return np.array(operands[0], float)
    return _OPERATIONS[operation](*(evaluate(operand, columns) for operand in operands))


def columns_of(expression: Expression) -> list[Expression]:
    operation, *operands = expression
    if operation in ("column", "number"):
        return [expression] if operation == "column" else []
    return list(dict.fromkeys(column for operand in operands for column in columns_of(operand)))


def is_truth(expression: Expression) -> bool:
    """Whether it is a comparison, or made of them."""
    operation, *operands = expression
    if operation == "I":
        return is_truth(operands[0])
    return operation in (*COMPARISONS, *"&|!") or (operation == "column" and operands[1] == "match")


def from_json(saved: Any) -> Any:
    """With tuples again, where JSON made lists."""
    return tuple(map(from_json, saved)) if isinstance(saved, list | tuple) else saved
