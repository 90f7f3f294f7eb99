"""Data frames of pandas, Polars and Arrow, and record arrays, with none of them imported."""

import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from torchsmc.errors import DataError, brief

#: For each categorical column of text, the categories in the order of their codes.
Levels = dict[str, list[str]]


class NewCategoryError(DataError):
    """A frame holds a category that has no code."""


def is_frame(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return hasattr(type(data), "columns") and hasattr(data, "__array__")


def as_numbers(values: Any, name: str = "rows") -> np.ndarray:
    """An array of numbers or bools, with NaN for what is missing."""
    if np.ma.is_masked(values):
        raise DataError("a masked array would lose its mask: drop or fill the masked rows")
    try:
        array = np.asarray(values)
    except ValueError:
        raise DataError(f"{name} must all have one shape: pad them") from None
    if array.dtype == object:
        kinds = set(map(type, array.flat))
        missing = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}
        if all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds - missing):
            filled = [math.nan if type(cell) in missing else cell for cell in array.flat]
            plain = np.array(filled).reshape(array.shape)
            return plain if plain.dtype.kind in "biu" else plain.astype(float)
    if array.dtype.kind not in "biuf":
        raise DataError(
            f"{name} must be numbers, not {brief(getattr(values, 'dtype', array.dtype), 40)}: "
            "give text as dummy columns or as the codes of its categories, and dates as numbers"
        )
    return array


def as_matrix(frame: Any, levels: Levels | None = None) -> np.ndarray:
    """`[rows, columns]`, in the narrowest type that holds all. `levels` allows codes for text."""
    columns = [_column(str(name), values, levels) for name, values in _items(frame)]
    if not columns or any(column.ndim != 1 for column in columns):
        raise DataError("a frame needs one or more columns, each with one number in a row")
    return np.stack(columns).T


def by_name(frame: Any, levels: Levels) -> dict[str, np.ndarray]:
    """Each column of numbers, and each of categories as codes. Others are left out.

    `levels` learns a column's categories from the first frame, so that a code keeps its meaning.
    """
    found = {}
    for name, values in ((str(name), values) for name, values in _items(frame)):
        if name in found:
            raise DataError(f"the frame has two columns named {brief(repr(name))}")
        try:
            found[name] = _column(name, values, levels)
        except NewCategoryError:
            raise
        except DataError:
            continue
    return found


def _column(name: str, values: Any, levels: Levels | None) -> np.ndarray:
    try:
        return as_numbers(values, f"column {brief(repr(name))}")
    except DataError:
        kind = str(values.dtype if hasattr(values, "dtype") else values.type).lower()
        if levels is None or not (name in levels or re.match("categor|enum|dictionary", kind)):
            raise
    return _codes(name, values, levels)


def _codes(name: str, values: Any, levels: Levels) -> np.ndarray:
    cells = values.to_pylist() if hasattr(values, "to_pylist") else values.to_list()
    present = {cell for cell in set(cells) if not _is_missing(cell)}
    declared: Any = getattr(getattr(values, "dtype", None), "categories", None)
    first = declared.to_list() if hasattr(declared, "to_list") else sorted(present)
    order = levels.setdefault(name, [str(level) for level in first])
    code_of = {level: code for code, level in enumerate(order)}
    if unknown := sorted({*map(str, present)} - {*order}):
        raise NewCategoryError(
            f"column {name!r} holds {brief(unknown)}, and this model first saw only "
            f"{brief(order)} there: declare all categories from the start, on a new model"
        )
    codes = {cell: code_of[str(cell)] for cell in present}
    return np.array([codes.get(cell, math.nan) for cell in cells])


def _is_missing(cell: Any) -> bool:
    return type(cell).__name__ in ("NoneType", "NAType", "NaTType") or cell != cell


def _items(frame: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(frame, np.ndarray):
        return ((name, frame[name]) for name in frame.dtype.names or ())
    if hasattr(type(frame), "column_names"):  # Arrow
        return zip(frame.column_names, frame.columns, strict=True)
    if hasattr(type(frame), "get_columns"):  # Polars
        return ((column.name, column) for column in frame.get_columns())
    return frame.items()
