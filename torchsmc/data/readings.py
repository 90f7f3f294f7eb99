"""Data that could be read in several ways. The model settles it, by trying a few rows of each."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torchsmc.data import frames
from torchsmc.data.batch import (
    Batch,
    as_batch,
    as_tensor,
    by_position,
    holds_numbers,
    is_array,
    is_scalar,
    take,
)
from torchsmc.data.orders import ColumnOrder
from torchsmc.data.text import Text, is_text
from torchsmc.errors import DataError, RowError
from torchsmc.runtime.records import fields_of, from_dataclass, like

#: Raises if a batch has a form or a value that its reader cannot use.
Check = Callable[[Batch], None]
Reading = Callable[[Any], Batch]
# A longer list is not tried as columns, since converting each part would only cost time.
_MAX_COLUMNS = 10_000


@dataclass
class BatchReader:
    """Turns what a user passes into batches for one model."""

    try_out: Check
    levels: frames.Levels
    #: Whether a matrix may hold the codes of categories. To most models they would be amounts.
    takes_codes: bool
    order: ColumnOrder
    _of_frames: Reading | None = None

    def batch(self, raw: object) -> Batch:
        """One of the batches in a list or a stream."""
        if not frames.is_frame(raw := self.order.applied(from_dataclass(raw))):
            return as_batch(raw)
        self._of_frames = self._of_frames or self._choose_for_frame(raw)
        return self._of_frames(raw)

    def whole(self, data: object, of_batches: bool = True) -> Batch | None:
        """All of `data` as one batch, or None if it is a collection of batches."""
        if fields_of(data := from_dataclass(data)) is not None and not holds_numbers(data):
            return self.batch(data)
        if not isinstance(data, list | tuple):
            return self.batch(data) if isinstance(data, Mapping) or is_array(data) else None
        if not data:
            return None
        if holds_numbers(data):
            return self._choose(data, as_tensor, _transposed)(data)
        if not all(map(is_array, data)):
            if _is_row(from_dataclass(data[0])) and (
                isinstance(data, list) or not is_array(data[0])
            ):
                return _transposed(list(map(from_dataclass, data)))
            return self.batch(data) if any(map(is_array, data)) else None
        if len(data) <= _MAX_COLUMNS and any(map(is_text, data)):
            return self.batch(data)
        # A tuple holds columns and a list holds batches, unless the model takes only another
        # reading: a DataLoader's batch is a list, and `split` gives a tuple.
        first: Reading = self._first_batch
        readings = [by_position, first] if isinstance(data, tuple) else [first, by_position]
        if not of_batches:
            readings.remove(first)
        if len(data) > _MAX_COLUMNS:
            readings.remove(by_position)
        elif len({len(getattr(part, "shape", ())) or as_tensor(part).ndim for part in data}) > 1:
            return self.batch(data)
        chosen = self._choose(data, *readings, as_tensor)
        if chosen is by_position:  # only now is it known that their indexes should agree
            return self.batch(data)
        return None if chosen == first else chosen(data)

    def _first_batch(self, batches: Sequence[object]) -> Batch:
        return self.batch(batches[0])

    def _as_matrix(self, frame: object) -> Batch:
        return as_tensor(frames.as_matrix(frame, self.levels if self.takes_codes else None))

    def _by_name(self, frame: object) -> Batch:
        return as_batch(frames.by_name(frame, self.levels))

    def _choose_for_frame(self, frame: object) -> Reading:
        trial = replace(self, levels=dict(self.levels))  # a failed reading must teach it nothing
        if self._failure(frame, trial._as_matrix) is None:
            return self._as_matrix
        error = self._failure(frame, trial._by_name)
        # If neither works, report the failure of the one that the model is written for.
        if isinstance(error, KeyError):
            wants_matrix = not (error.args and isinstance(error.args[0], str))
        else:
            wants_matrix = isinstance(error, TypeError | AttributeError) or type(error) is DataError
        return self._as_matrix if wants_matrix else self._by_name

    def _choose(self, data: object, *readings: Reading) -> Reading:
        """The first that the model takes. If none, the first, whose error then comes up again."""
        return next((each for each in readings if not self._failure(data, each)), readings[0])

    def _failure(self, data: object, reading: Reading) -> Exception | None:
        try:
            # A RowError is a bad value, in a form that is right. A wrong form may warn as it fails.
            with suppress(RowError), warnings.catch_warnings(action="ignore"):
                self.try_out(take(reading(data), slice(3)))
        except Exception as error:
            return error
        return None


def _is_row(item: object) -> bool:
    """Whether this is one row, such as `(features, label)`: no batch holds a lone number."""
    if isinstance(item, Mapping):
        return any(map(is_scalar, item.values()))
    return isinstance(item, tuple | list) and any(map(is_scalar, item)) and not is_text(item)


def _transposed(rows: Sequence[Any]) -> Batch:
    """Rows that are tuples or dicts, as one tuple or dict of columns."""
    try:
        if isinstance(rows[0], Mapping):
            return {name: _column([row[name] for row in rows]) for name in rows[0]}
        return like(rows[0], map(_column, zip(*rows, strict=True)))
    except DataError:
        raise
    except (KeyError, TypeError, ValueError):
        raise DataError(
            "every row must have the same fields as the first", kind="ragged-rows"
        ) from None


def _column(cells: Sequence[object]) -> Batch:
    return Text() if is_text(cells) else as_tensor(cells)
