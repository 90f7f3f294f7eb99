"""Data frames of pandas, Polars and Arrow, and record arrays, with none of them imported."""

import math
import numbers
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from torchsmc.errors import DataError, brief

#: For each categorical column of text, the categories in the order of their codes.
Levels = dict[str, list[str]]
#: One column, of whichever library. None of them is imported, so their types cannot be named.
Series = Any
_TO_LIST = ("to_pylist", "to_list", "tolist")
_NUMERAL = re.compile(r"\s*[-+]?\d+(\.\d*)?\s*")


class NewCategoryError(DataError):
    """A frame holds a label that has no code, or none that is its own."""


def is_frame(data: object) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return hasattr(type(data), "columns") and hasattr(data, "__array__")


def as_numbers(values: object, name: str = "rows") -> np.ndarray:
    """An array of numbers or bools, with NaN for what is missing."""
    if np.ma.is_masked(values):
        raise DataError(
            "a masked array would lose its mask",
            kind="masked-rows",
            remedy="Drop or fill the masked rows",
        )
    try:
        array = np.asarray(_decoded(values))
    except ValueError:
        raise DataError(
            f"{name} must all have one shape", kind="ragged-rows", remedy="Pad them"
        ) from None
    if array.dtype == object:
        kinds = set(map(type, array.flat))
        missing = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}
        if all(map(_is_real, kinds - missing)):
            filled = [math.nan if type(cell) in missing else cell for cell in array.flat]
            plain = np.array(filled).reshape(array.shape)
            return plain if plain.dtype.kind in "biu" else plain.astype(float)
    if array.dtype.kind not in "biuf" or _holds_times(getattr(values, "dtype", None)):
        raise DataError(
            f"{name} must be numbers, not {brief(getattr(values, 'dtype', array.dtype), 40)}",
            kind="not-numbers",
            remedy="Give text as dummy columns or as the codes of its categories, and dates as "
            "numbers",
        )
    return array


def as_signed(array: np.ndarray) -> np.ndarray:
    """torch has few operations on wide unsigned integers."""
    if array.itemsize == 8 and array.size and (most := int(array.max())) >= 2**63:
        raise DataError(
            f"{most} is too large for a 64-bit integer",
            kind="too-large",
            remedy="Give amounts as floats, and number labels from 0",
        )
    return array.astype(np.int64)


def require_same_index(columns: Iterable[object]) -> None:
    """Rows are paired by position, and pandas would pair them by label. Both must agree."""
    indexes = [index for index in map(_index_of, columns) if index is not None]
    for index in indexes[1:]:
        if not index.equals(indexes[0]) and (parting := _parting(indexes[0], index)):
            raise DataError(
                "the Series or frames have different indexes, so their rows may not belong "
                f"together: {parting}",
                kind="other-index",
                remedy="Align them, as with y.loc[x.index], or pass to_numpy() of each to pair "
                "them by position",
            )


def require_same_order(rows: Sequence[object]) -> None:
    """For Series that are each a row: their entries must not have changed places."""
    if not rows or (first := _index_of(rows[0])) is None:
        return
    for index in map(_index_of, rows):
        if index is not None and not index.equals(first) and is_reordering([*index], [*first]):
            raise DataError(
                f"the rows' indexes are in different orders: {_parting(first, index)}",
                kind="other-index",
                remedy="Put the rows into one DataFrame, which aligns them",
            )


def is_reordering(labels: Sequence[object], others: Sequence[object]) -> bool:
    return labels != others and len(labels) == len({*labels}) and {*labels} == {*others}


def column_names(frame: object) -> list[str]:
    return [str(name) for name, _ in _items(frame)]


def as_matrix(frame: object, levels: Levels | None = None) -> np.ndarray:
    """`[rows, columns]`, in the narrowest type that holds all. `levels` allows codes for text."""
    columns = [_column(str(name), values, levels) for name, values in _items(frame)]
    if not columns or any(column.ndim != 1 for column in columns):
        raise DataError(
            "a frame needs one or more columns, each with one number in a row", kind="batch-form"
        )
    return np.stack(columns).T


def by_name(frame: object, levels: Levels) -> dict[str, np.ndarray]:
    """Each column of numbers, and each of categories as codes. Others are left out.

    `levels` learns a column's categories from the first frame, so that a code keeps its meaning.
    """
    found = {}
    for name, values in ((str(name), values) for name, values in _items(frame)):
        if name in found:
            raise DataError(
                f"the frame has two columns named {brief(repr(name))}",
                kind="repeated-column",
                parameter=name,
            )
        try:
            found[name] = _column(name, values, levels)
        except NewCategoryError:
            raise
        except DataError:
            continue
    return found


def _column(name: str, values: Series, levels: Levels | None) -> np.ndarray:
    kind = str(values.dtype if hasattr(values, "dtype") else values.type).lower()
    is_categorical = re.match("categor|enum|dictionary", kind) is not None
    if levels is not None and name in levels and is_categorical:
        return _codes(name, values, levels)
    try:
        array = as_numbers(values, f"column {brief(repr(name))}")
    except DataError:
        if levels is None or not (name in levels or is_categorical):
            raise
        return _codes(name, values, levels)
    if is_categorical and array.dtype.kind == "f" and (np.abs(array) >= 2**53).any():
        raise NewCategoryError(
            f"the categories of column {name!r} are too long to stay distinct as floats",
            kind="labels-as-numbers",
            parameter=name,
            remedy="Make them text",
        )
    if levels and any(map(_NUMERAL.fullmatch, levels.get(name, ()))) and (array == array).any():
        raise NewCategoryError(
            f"column {name!r} holds numbers, which could be codes or the labels "
            f"{brief(levels[name])} that this model first saw there",
            kind="labels-as-numbers",
            parameter=name,
            remedy="Give it as text or as categories",
        )
    return as_signed(array) if array.dtype == np.uint64 else array


def _codes(name: str, values: Series, levels: Levels) -> np.ndarray:
    cells = next(getattr(values, way) for way in _TO_LIST if hasattr(values, way))()
    # Python takes 1, 1.0 and True for one key.
    keys = list(zip(cells, map(type, cells), strict=True))
    present = {key for key in set(keys) if not is_missing(key[0])}
    if name not in levels:
        declared: Series = getattr(getattr(values, "dtype", None), "categories", None)
        first = (
            declared.to_list() if hasattr(declared, "to_list") else sorted(c for c, _ in present)
        )
        counts = Counter(map(str, first))
        levels[name] = [_typed(cell) if counts[str(cell)] > 1 else str(cell) for cell in first]
    code_of = {level: code for code, level in enumerate(levels[name])}
    codes = {key: code_of.get(_typed(key[0]), code_of.get(str(key[0]))) for key in present}
    owners = {code: key[0] for key, code in codes.items() if code is not None}
    strays = (cell for (cell, _), code in codes.items() if code is None or owners[code] != cell)
    if unknown := sorted(map(str, strays)):
        raise NewCategoryError(
            f"column {name!r} holds {brief(unknown)}, and this model first saw only "
            f"{brief(levels[name])} there",
            kind="new-category",
            parameter=name,
            remedy="Declare all categories from the start, on a new model",
        )
    return np.array([codes.get(key, math.nan) for key in keys])


def _typed(cell: object) -> str:
    """The label of a category whose text another shares, as 1 and "1" do."""
    return f"{cell} ({type(cell).__name__})"


def _decoded(values: Series) -> object:
    """Arrow would fill the gaps in a dictionary of numbers with one of them."""
    kind = getattr(values, "type", None)
    return values.cast(kind.value_type) if kind and hasattr(kind, "index_type") else values


def _holds_times(kind: object) -> bool:
    """Polars gives those inside a struct as their ticks."""
    if not hasattr(kind, "is_temporal"):
        return False
    parts = [field.dtype for field in getattr(kind, "fields", ())]
    parts += [inner] if (inner := getattr(kind, "inner", None)) else []
    return kind.is_temporal() or any(map(_holds_times, parts))


def _is_real(kind: type) -> bool:
    # NumPy counts a duration as an integer.
    is_number = issubclass(kind, numbers.Real | Decimal | np.bool_)
    return is_number and not issubclass(kind, np.timedelta64)


def _index_of(values: object) -> Series | None:
    return getattr(values, "index", None) if hasattr(type(values), "iloc") else None


def _parting(first: Series, second: Series) -> str | None:
    """Where two indexes first differ. pandas also tells apart the same labels of other types."""
    for place, labels in enumerate(zip(first, second, strict=False)):
        gaps = [*map(is_missing, labels)]
        if not all(gaps) and (any(gaps) or labels[0] != labels[1]):
            one, other = (brief(repr(label), 40) for label in labels)
            return f"at position {place:,} one has {one} and another {other}"
    return None


def is_missing(cell: object) -> bool:
    return type(cell).__name__ in ("NoneType", "NAType", "NaTType") or cell != cell


def _items(frame: Any) -> Iterable[tuple[object, Series]]:
    if isinstance(frame, np.ndarray):
        return ((name, frame[name]) for name in frame.dtype.names or ())
    if hasattr(type(frame), "column_names"):  # Arrow
        return zip(frame.column_names, frame.columns, strict=True)
    if hasattr(type(frame), "get_columns"):  # Polars
        return ((column.name, column) for column in frame.get_columns())
    return frame.items()
