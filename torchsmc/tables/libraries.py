"""Columns of pandas, Polars, Arrow and torch. None of them is imported unasked, hence `Any`."""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from torchsmc.errors import DataError
from torchsmc.tables.columns import (
    Column,
    as_text,
    coded,
    from_array,
    from_objects,
    unusable,
    with_gaps,
)
from torchsmc.tables.types import Categories, ColumnType, Kind
from torchsmc.tables.zones import zone_name

# By the ends of the names of `pyarrow.types.is_...`.
_ARROW_KINDS: dict[Kind, str] = {
    "number": "integer floating decimal null",
    "text": "string large_string string_view binary large_binary binary_view fixed_size_binary",
    "truth": "boolean",
    "date": "date timestamp",
    "time": "time",
    "duration": "duration",
}


def as_column(cells: object) -> Column:
    return _READERS.get(library_of(cells), from_array)(cells)


def library_of(data: object) -> str:
    """Subclasses count, such as GeoPandas' frames."""
    homes = (kind.__module__.partition(".")[0] for kind in type(data).__mro__)
    return next((home for home in homes if home in _READERS), "")


def _categories(labels: Sequence[object], is_ranked: bool) -> Categories:
    return Categories([as_text(label) or "" for label in labels], is_ranked)


def _kept_apart(column: Column) -> Column:
    """Categories such as 1 and "1", or times within a microsecond, would have one label."""
    assert column.labels is not None and column.categories
    texts, is_ranked = column.categories
    is_mixed, counts = column.type.kind == "written", Counter(texts)
    if len(counts) == len(texts) and not is_mixed:
        return column
    labels = [
        text if counts[text] == 1 else f"{cell} ({type(cell).__name__})"
        for cell, text in zip(column.labels, texts, strict=True)
    ]
    return coded(column.values, labels, Categories(labels, is_ranked))


def _zoned(local: np.ndarray, instants: np.ndarray, zone: Any) -> Column:
    return Column(ColumnType("date", zone_name(zone)), local, instants=instants)


def _from_pandas(cells: Any) -> Column:
    series = import_module("pandas").Series(cells)
    dtype = series.dtype
    if dtype.name == "category":
        index = dtype.categories
        labels = list(index.to_numpy() if index.dtype.kind == "f" else index)
        codes = series.cat.codes.to_numpy(np.intp)
        column = coded(codes, labels, _categories(labels, bool(dtype.ordered)))
        return (
            _kept_apart(column) if column.type.kind in ("written", "date", "duration") else column
        )
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_arrow(import_module("pyarrow").array(series))
    if hasattr(dtype, "fill_value"):
        return _from_pandas(series.sparse.to_dense())
    if dtype.kind == "M" and (zone := series.dt.tz) is not None:
        local, instants = series.dt.tz_localize(None), series.dt.tz_convert(None)
        return _zoned(local.to_numpy(), instants.to_numpy(), zone)
    if isinstance(dtype, np.dtype):
        return from_array(series.to_numpy())
    if dtype.kind in "iu":
        return with_gaps(series.fillna(0).to_numpy(), series.isna().to_numpy())
    if dtype.kind == "f":
        return from_array(series.to_numpy(f"f{dtype.itemsize}", na_value=np.nan))
    codes, labels = series.factorize()
    return coded(codes, labels.tolist())


def _from_polars(series: Any) -> Column:
    polars, dtype = import_module("polars"), series.dtype
    if dtype.is_nested():
        return unusable(len(series))
    if dtype in (polars.String, polars.Categorical, polars.Enum):
        is_enum = dtype == polars.Enum
        texts = series.cast(polars.String)
        labels = dtype.categories if is_enum else texts.drop_nulls().unique().sort()
        codes = texts.cast(polars.Enum(labels)).to_physical().cast(polars.Int64).fill_null(-1)
        # The order of a Categorical is an accident of reading.
        declared = Categories(labels.to_list() if is_enum else [], is_enum)
        categories = None if dtype == polars.String else declared
        return Column(ColumnType("text"), codes.to_numpy(), labels.to_list(), categories)
    if str(dtype).endswith("Int128"):
        return from_objects(series.to_list())
    if dtype.is_integer() and series.null_count():
        return with_gaps(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if dtype == polars.Datetime and dtype.time_zone:
        local = series.dt.replace_time_zone(None)
        return _zoned(local.to_numpy(), series.to_numpy(), dtype.time_zone)
    return from_array(series.to_numpy())


def arrow_type(dtype: Any) -> ColumnType:
    """Without looking at a cell, which a Parquet file needs."""
    types = import_module("pyarrow").types
    if types.is_dictionary(dtype) or types.is_run_end_encoded(dtype):
        return arrow_type(dtype.value_type)
    if name := getattr(dtype, "extension_name", ""):
        own: dict[str, Kind] = {"pandas.period": "text", "arrow.bool8": "truth"}
        return ColumnType(own[name]) if name in own else arrow_type(dtype.storage_type)
    for kind, names in _ARROW_KINDS.items():
        if any(getattr(types, f"is_{name}")(dtype) for name in names.split()):
            return ColumnType(kind, zone_name(getattr(dtype, "tz", None)))
    return ColumnType("other")


def arrow_categories(schema: Any) -> dict[int, tuple[bool, bool]]:
    """For each categorical column: whether its order was declared, and whether it is a rank.

    Parquet keeps a dictionary only for text, but pandas notes all its categories beside the rows.
    """
    from_pandas = {}
    with suppress(ValueError, KeyError, TypeError):
        for column in json.loads((schema.metadata or {})[b"pandas"])["columns"]:
            if column["pandas_type"] == "categorical":
                from_pandas[column["field_name"]] = bool(column["metadata"]["ordered"])
    found = {}
    for i, field in enumerate(schema):
        if (is_ranked := getattr(field.type, "ordered", from_pandas.get(field.name))) is not None:
            found[i] = is_ranked or field.name in from_pandas, is_ranked
    return found


def declared(column: Column, has_order: bool, is_ranked: bool) -> Column:
    """As categories, in the order of its labels."""
    labels = column.labels if has_order and column.labels is not None else ()
    return replace(column, categories=_categories(labels, is_ranked))


def with_pandas_types(schema: Any) -> None:
    """Have Arrow know pandas' periods, which it would otherwise take for counts."""
    names = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in schema)
    if any(name.startswith(b"pandas.") for name in names) and find_spec("pandas"):
        import_module("pyarrow").array(import_module("pandas").period_range("2000", periods=1))


def _from_arrow(cells: Any) -> Column:
    arrow, compute = import_module("pyarrow"), import_module("pyarrow.compute")
    types, dtype, own = arrow.types, cells.type, arrow_type(cells.type)
    cells = cells.combine_chunks() if isinstance(cells, arrow.ChunkedArray) else cells
    if own.kind == "other":
        return unusable(len(cells))
    if name := getattr(dtype, "extension_name", ""):
        return as_column(cells.to_pandas() if name.startswith("pandas.") else cells.to_pylist())
    if types.is_run_end_encoded(dtype):
        return _from_arrow(compute.run_end_decode(cells))
    if types.is_dictionary(dtype):
        return declared(_from_dictionary(cells, own), dtype.ordered, dtype.ordered)
    if own.kind in ("text", "truth", "time"):
        return _from_dictionary(cells.dictionary_encode(), own)
    if types.is_timestamp(dtype) and dtype.tz:
        return _zoned(_on_own_clock(cells), np.asarray(cells), dtype.tz)
    if types.is_decimal(dtype):
        return _from_decimals(cells)
    if types.is_integer(dtype) and cells.null_count:
        return with_gaps(np.asarray(cells.fill_null(0)), np.asarray(cells.is_null()))
    return from_array(cells.to_numpy(zero_copy_only=False))


def _on_own_clock(times: Any) -> np.ndarray:
    try:
        return np.asarray(import_module("pyarrow.compute").local_timestamp(times))
    except import_module("pyarrow").ArrowInvalid as error:
        raise DataError(
            f"a column's times are in the zone {times.type.tz!r}, which this system does not know",
            kind="unknown-zone",
            remedy="Convert them to UTC or a zone such as 'Europe/Oslo', or update the system's "
            "time zone database",
        ) from error


def _from_dictionary(cells: Any, own: ColumnType) -> Column:
    codes, words = cells.indices.cast("int64").fill_null(-1).to_numpy(), cells.dictionary
    if own.kind == "text" and not hasattr(words.type, "extension_name"):  # far faster
        return Column(own, codes, words.to_numpy(zero_copy_only=False).tolist())
    return Column(own, codes, words.to_pylist())


def _from_decimals(cells: Any) -> Column:
    """Whole ones may be long IDs."""
    with suppress(ValueError):
        return _from_arrow(cells.cast("int64"))
    if cells.type.scale <= 0:
        return from_objects(cells.to_pylist())
    floats = cells.cast("float64").to_numpy(zero_copy_only=False)
    # Arrow's cast can miss the nearest float by a step, and then 0.3 would be above 0.3.
    is_short = np.abs(floats) < 10.0 ** (15 - cells.type.scale)
    return from_array(np.where(is_short, floats.round(cells.type.scale), floats))


def _from_torch(tensor: Any) -> Column:
    tensor = tensor.detach().cpu()
    is_unknown_to_numpy = tensor.is_floating_point() and not str(tensor.dtype).endswith(
        ("float32", "float64", ".float16")
    )
    return from_array((tensor.float() if is_unknown_to_numpy else tensor).numpy())


_READERS: dict[str, Callable[[Any], Column]] = {
    "pandas": _from_pandas,
    "polars": _from_polars,
    "pyarrow": _from_arrow,
    "torch": _from_torch,
}
