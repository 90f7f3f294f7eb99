"""One column of pandas, Polars, Arrow, NumPy, torch or plain Python, in one form."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from importlib import import_module
from typing import Any

import numpy as np

from torchsmc.tables.source import Categories

DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Column:
    """Numbers or dates as they are, or else the index in `labels` of each cell, -1 if missing."""

    kind: str
    values: np.ndarray
    labels: Sequence[Any] = ()
    categories: Categories | None = None
    #: Whole numbers with gaps are floats in `values`, which would merge long IDs. Here they are
    #: exact, and a gap is 0.
    integers: np.ndarray | None = None


def as_column(cells: Any) -> Column:
    return _READERS.get(library_of(cells), _from_array)(cells)


def library_of(data: Any) -> str:
    """Subclasses count, such as GeoPandas' frames."""
    homes = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next((home for home in homes if home in _READERS), "")


def is_null(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or bool(cell != cell)


def as_text(cell: Any) -> str | None:
    """A cell as a file would have it."""
    if type(cell) is str:
        return cell
    if is_null(cell):
        return None
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    if isinstance(cell, np.datetime64):
        cell = cell.astype("M8[us]").item()
    return str(cell) if isinstance(cell, str) else str(cell).removesuffix(" 00:00:00")


def _with_gaps(integers: np.ndarray, is_gap: np.ndarray) -> Column:
    if not is_gap.any():
        return Column("number", integers)
    return Column("number", np.where(is_gap, np.nan, integers), integers=integers)


def _from_array(cells: Any) -> Column:
    if isinstance(cells, list | tuple):
        return _from_objects(cells)
    array = np.asarray(cells)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    kind = array.dtype.kind
    if array.ndim != 1 or kind in "cV":
        return Column("other", array)
    if np.ma.is_masked(cells):
        return _from_objects(cells.ravel().tolist())
    if kind in "iufm":
        return Column("number", array / DAY if kind == "m" else array)
    if kind == "b":
        return Column("text", array.astype(np.intp), [False, True])
    return Column("date", array) if kind == "M" else _from_objects(array.tolist())


def _from_objects(cells: Sequence[Any]) -> Column:
    """Cells of any Python type. Dates go on as their text."""
    types = set(map(type, cells)) - {type(None)}
    types = {kind for kind in types if kind.__name__ not in ("NAType", "NaTType")}
    if any(issubclass(kind, Iterable) and not issubclass(kind, str | bytes) for kind in types):
        return Column("other", np.empty(len(cells)))
    if bool not in types and all(issubclass(kind, numbers.Real | Decimal) for kind in types):
        if types and all(issubclass(kind, numbers.Integral) for kind in types):
            whole = [0 if is_null(cell) else int(cell) for cell in cells]
            if max(map(abs, whole)) < 2**63:
                return _with_gaps(np.array(whole), np.array([*map(is_null, cells)]))
            exact = np.array(whole, object)
            floats = np.where([*map(is_null, cells)], np.nan, exact.astype(float))
            return Column("number", floats, integers=exact)
        return Column("number", np.array([math.nan if is_null(c) else float(c) for c in cells]))
    labels: dict[Any, int] = {}
    codes = np.array([labels.setdefault(cell, len(labels)) for cell in cells], np.intp)
    return Column("text", codes, list(labels))


def _from_pandas(cells: Any) -> Column:
    series = import_module("pandas").Series(cells)
    dtype = series.dtype
    if dtype.name == "category":
        codes = series.cat.codes.to_numpy(np.intp)
        labels = list(dtype.categories)
        order = [as_text(label) or "" for label in labels]
        return Column("text", codes, labels, Categories(order, bool(dtype.ordered)))
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_arrow(import_module("pyarrow").array(series))
    if dtype.kind == "M" and series.dt.tz is not None:
        series = series.dt.tz_localize(None)
    if isinstance(series.dtype, np.dtype):
        return _from_array(series.to_numpy())
    if dtype.kind in "iu":
        return _with_gaps(series.fillna(0).to_numpy(), series.isna().to_numpy())
    if dtype.kind == "f":
        has_gaps = series.hasnans
        return _from_array(
            series.to_numpy(float, na_value=np.nan) if has_gaps else series.to_numpy()
        )
    codes, labels = series.factorize()
    return Column("text", codes, labels.tolist())


def _from_polars(series: Any) -> Column:
    polars, dtype = import_module("polars"), series.dtype
    if dtype.is_nested():
        return Column("other", np.empty(len(series)))
    if dtype in (polars.String, polars.Categorical, polars.Enum):
        is_enum = dtype == polars.Enum
        texts = series.cast(polars.String)
        labels = dtype.categories if is_enum else texts.drop_nulls().unique().sort()
        codes = texts.cast(polars.Enum(labels)).to_physical().cast(polars.Int64).fill_null(-1)
        # The order of a Categorical is an accident of reading.
        declared = Categories(labels.to_list() if is_enum else [], is_enum)
        return Column(
            "text", codes.to_numpy(), labels.to_list(), None if dtype == polars.String else declared
        )
    if dtype.is_integer() and series.null_count():
        return _with_gaps(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if dtype == polars.Datetime:
        series = series.dt.replace_time_zone(None)
    return _from_array(series.to_numpy())


def _from_arrow(cells: Any) -> Column:
    arrow, compute = import_module("pyarrow"), import_module("pyarrow.compute")
    types, dtype = arrow.types, cells.type
    if types.is_nested(dtype):
        return Column("other", np.empty(len(cells)))
    if types.is_timestamp(dtype) and dtype.tz:
        cells = compute.local_timestamp(cells)
    if types.is_integer(dtype) and cells.null_count:
        return _with_gaps(np.asarray(cells.fill_null(0)), np.asarray(cells.is_null()))
    is_declared = types.is_dictionary(dtype)
    if not (is_declared or types.is_string(dtype) or types.is_large_string(dtype)):
        return _from_array(cells.to_numpy(zero_copy_only=False))
    coded = cells if is_declared else cells.dictionary_encode()
    coded = coded.combine_chunks() if isinstance(coded, arrow.ChunkedArray) else coded
    codes = coded.indices.cast(arrow.int64()).fill_null(-1).to_numpy()
    labels, is_ranked = coded.dictionary.to_pylist(), coded.type.ordered
    order = [as_text(label) or "" for label in labels] if is_ranked else []
    return Column("text", codes, labels, Categories(order, is_ranked) if is_declared else None)


def _from_torch(tensor: Any) -> Column:
    tensor = tensor.detach().cpu()
    return _from_array((tensor.double() if tensor.is_floating_point() else tensor).numpy())


_READERS: dict[str, Callable[[Any], Column]] = {
    "pandas": _from_pandas,
    "polars": _from_polars,
    "pyarrow": _from_arrow,
    "torch": _from_torch,
}
