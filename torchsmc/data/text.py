"""Text in a batch, such as the rows' ids. No model gets it, so it is never copied or stored."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from torch import Tensor

from torchsmc.data import frames
from torchsmc.errors import DataError
from torchsmc.runtime.records import fields_of, named

_REMEDY = "Give text as dummy columns or as the codes of its categories"


class Text(NamedTuple):
    """Keeps the place of a column of text. As an empty tuple, it passes through any batch."""

    @classmethod
    def __torch_function__(cls, *_: object, **__: object) -> NoReturn:
        cause = "the model computes with a column of text, and rows must be numbers"
        raise DataError(cause, kind="not-numbers", remedy=_REMEDY)


def is_text(values: object) -> bool:
    """Strings, perhaps with gaps: one, or a list, tuple, array or Series of them."""
    if isinstance(values, Tensor | Mapping) or fields_of(values) is not None:
        return False
    if isinstance(values, str | bytes):
        return True
    if isinstance(values, list | tuple):
        return _are_strings(iter(values))
    if not hasattr(values, "__array__") or frames.is_frame(values):
        return False
    if getattr(getattr(values, "dtype", None), "kind", "O") not in "OSTU":
        return False
    array = np.asarray(values)
    return array.dtype.kind in "STU" or (array.dtype == object and _are_strings(array.flat))


def _are_strings(cells: Iterator[object]) -> bool:
    has_string = False
    for cell in cells:
        if isinstance(cell, str | bytes):
            has_string = True
        elif hasattr(cell, "__len__") or not frames.is_missing(cell):
            return False
    return has_string


def places_of_text(batch: Any) -> list[str]:
    """The keys, fields or positions that hold text."""
    if not isinstance(batch, Mapping | tuple):
        return []
    names = batch if isinstance(batch, Mapping) else fields_of(batch) or range(len(batch))
    parts = batch.values() if isinstance(batch, Mapping) else batch
    pairs = zip(names, parts, strict=True)
    return [str(name) for name, part in pairs if _is_text_alone(part) or places_of_text(part)]


def without_text(batch: Any) -> Any:
    """As if the text had never been there: a tuple of `(x, ids)` becomes x."""
    if not places_of_text(batch):
        return batch
    if isinstance(batch, Mapping):
        return {key: without_text(part) for key, part in batch.items() if not _is_text_alone(part)}
    kept = [place for place, part in enumerate(batch) if not _is_text_alone(part)]
    parts = tuple(without_text(batch[place]) for place in kept)
    if len(parts) == 1 < len(batch):
        return parts[0]
    if (fields := fields_of(batch)) is None:
        return parts
    return named(type(batch).__name__, {fields[k]: p for k, p in zip(kept, parts, strict=True)})


def _is_text_alone(part: Any) -> bool:
    if isinstance(part, Text):
        return True
    inner: Any = part.values() if isinstance(part, Mapping) else part
    return isinstance(part, Mapping | tuple) and bool(part) and all(map(_is_text_alone, inner))


def needs_numbers(places: list[str]) -> DataError:
    where = f"part {', '.join(places)} of a batch" if places else "rows"
    return DataError(
        f"{where} must be numbers, not text",
        kind="not-numbers",
        parameter=places[0] if places else None,
        remedy=_REMEDY,
    )
