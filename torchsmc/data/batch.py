"""Batches: a tensor, or a tuple or dict of them, with rows on axis 0. A matrix may be sparse."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, groupby
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsmc.data import frames, sparse
from torchsmc.data.sparse import is_sparse
from torchsmc.data.text import Text, is_text, needs_numbers, places_of_text
from torchsmc.errors import DataError, RowError, brief
from torchsmc.runtime.records import fields_of, from_dataclass, like, named

#: Tensors `[rows, ...]`, alone or in tuples and dicts. Only a model knows which, and a union would
#: make each one narrow its own rows. What a user passes is an `object` until it is converted.
Batch = Any
#: A batch, or parameters `[particles, ...]`, whose structure a function keeps.
Tree = TypeVar("Tree")


def leaves(batch: Batch) -> list[Tensor]:
    if type(batch) is Tensor:  # this runs for every tile, and the test for a Mapping is slow
        return [batch]
    if isinstance(batch, Mapping):
        return [leaf for key in sorted(batch) for leaf in leaves(batch[key])]
    if isinstance(batch, tuple | list):
        return [leaf for part in batch for leaf in leaves(part)]
    return [batch]


def map_batch(function: Callable[..., object], batch: Batch, *others: Batch) -> Batch:
    """Apply `function` to the matching tensors of batches that share one structure."""
    if type(batch) is Tensor:
        return function(batch, *others)
    if isinstance(batch, Mapping):
        return {key: map_batch(function, batch[key], *(o[key] for o in others)) for key in batch}
    if isinstance(batch, tuple | list):
        groups = zip(batch, *others, strict=True)
        return like(batch, (map_batch(function, *group) for group in groups))
    return function(batch, *others)


def with_leaves(example: Batch, parts: Iterable[Tensor]) -> Batch:
    """The inverse of `leaves`, in the structure of an example that holds no tensor twice."""
    found = dict(zip(map(id, leaves(example)), parts, strict=True))
    return map_batch(lambda leaf: found[id(leaf)], example)


def shapes_of(value: object) -> object:
    """For a message, or to compare what a user's code has returned."""
    return map_batch(lambda x: list(x.shape) if isinstance(x, Tensor) else type(x).__name__, value)


def as_tensor(values: object) -> Tensor:
    """A tensor leaves its graph, unless gradients are on, which in a run only `predict` asks."""
    if is_sparse(values):
        return sparse.as_rows(values)
    if isinstance(values, Tensor):
        return values if torch.is_grad_enabled() else values.detach()
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        if any(getattr(row, "shape", None) != values[0].shape for row in values):
            raise DataError("rows must all have one shape", kind="ragged-rows", remedy="Pad them")
        return torch.stack(values)
    if isinstance(values, list | tuple):
        frames.require_same_order(values)
    array = frames.as_matrix(values) if frames.is_frame(values) else frames.as_numbers(values)
    if array.dtype.kind == "u" and array.itemsize > 1:
        array = frames.as_signed(array)
    is_odd = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    if is_odd or not (array.flags.writeable and array.dtype.isnative):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def is_scalar(value: object) -> bool:
    return value is None or isinstance(value, numbers.Number) or getattr(value, "ndim", None) == 0


def holds_numbers(values: object) -> bool:
    """Whether this is a list or tuple of numbers, or a list of such rows."""
    if not isinstance(values, list | tuple) or not values:
        return False
    if isinstance(values, tuple):
        return all(map(is_scalar, values))
    return is_scalar(values[0]) or holds_numbers(values[0])


def is_array(values: object) -> bool:
    return hasattr(values, "__array__") or is_sparse(values) or holds_numbers(values)


def _as_tensors(
    raw: object, convert: Callable[[object], Tensor], num_rows: int | None = None
) -> Batch:
    """A list of arrays holds columns, unless only as rows would it match its neighbours."""
    if is_text(raw := from_dataclass(raw)):
        return Text()
    if not isinstance(raw, Mapping | tuple | list) or holds_numbers(raw):
        return convert(raw)
    parts = list(raw.values()) if isinstance(raw, Mapping) else raw
    if (
        len(parts) == num_rows
        and parts is raw
        and fields_of(raw) is None
        and parts
        and _length(parts[0]) not in (None, num_rows)
    ):
        return convert(raw)
    num_rows = next(filter(None, map(_length, parts)), num_rows)
    tensors = tuple(_as_tensors(part, convert, num_rows) for part in parts)
    if isinstance(raw, list) and raw and all(isinstance(part, Text) for part in tensors):
        return Text()  # such as each row's words, whose number varies
    return dict(zip(raw, tensors, strict=True)) if isinstance(raw, Mapping) else like(raw, tensors)


def _length(values: Any) -> int | None:
    if not is_array(values) or is_scalar(values):
        return None
    return values.shape[0] if hasattr(values, "shape") else len(values)


def as_batch(raw: object) -> Batch:
    """Turn arrays into tensors, and check that all are of the same rows."""
    columns: list[object] = []

    def convert(values: object) -> Tensor:
        columns.append(values)
        return as_tensor(values)

    batch = by_position(raw, convert)
    frames.require_same_index(columns)
    return batch


def by_position(raw: object, convert: Callable[[object], Tensor] = as_tensor) -> Batch:
    """As `as_batch`, whatever their indexes are."""
    if isinstance(raw, tuple) and holds_numbers(raw):  # one row
        batch = tuple(map(as_tensor, raw))
    else:
        batch = _as_tensors(raw, convert)
    shapes = [tuple(leaf.shape) for leaf in leaves(batch)]
    if not shapes and (isinstance(batch, Text) or places_of_text(batch)):
        raise needs_numbers(places_of_text(batch))
    if not shapes or () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise DataError(
            f"a batch needs the same number of rows on axis 0, got shapes {brief(shapes)}",
            kind="unequal-rows",
            remedy="Single rows need a list or a DataLoader around them" if () in shapes else "",
        )
    return batch


def count_rows(batch: Batch) -> int:
    return leaves(batch)[0].shape[0]


def count_bytes(batch: Batch) -> int:
    arrays = (sparse.parts(leaf) if is_sparse(leaf) else [leaf] for leaf in leaves(batch))
    return sum(array.numel() * array.element_size() for array in chain.from_iterable(arrays))


def take(batch: Tree, rows: slice | Tensor) -> Tree:
    """The rows that a slice or an index tensor picks."""

    def pick(leaf: Tensor) -> Tensor:
        if leaf.layout != torch.strided:
            return sparse.take(leaf, rows)
        return leaf[rows] if isinstance(rows, slice) else leaf.index_select(0, rows.to(leaf.device))

    return map_batch(pick, batch)


def without_last(batch: tuple[Batch, ...]) -> Batch:
    """The x of `(x, y)`, or the `(x1, x2)` of `(x1, x2, y)`, with any fields."""
    if len(batch) <= 2:
        return batch[0]
    fields = fields_of(batch)
    if fields is None:
        return batch[:-1]
    return named(type(batch).__name__, dict(zip(fields[:-1], batch, strict=False)))


def split(batch: Tree, size: int) -> Iterator[Tree]:
    for start in range(0, count_rows(batch), size):
        yield take(batch, slice(start, start + size))


def merge(batches: Iterable[Tree]) -> list[Tree]:
    """Join neighbours of one shape. Batches padded to different widths stay apart."""
    filled = [batch for batch in batches if count_rows(batch)]
    if len(filled) == 1:
        return filled
    groups = groupby(filled, lambda batch: [(x.shape[1:], x.layout) for x in leaves(batch)])
    runs = [list(run) for _, run in groups]
    return [run[0] if len(run) == 1 else map_batch(_join, *run) for run in runs]


def _join(*pieces: Tensor) -> Tensor:
    return sparse.join(pieces) if is_sparse(pieces[0]) else torch.cat(pieces)


def joined(parts: Iterable[Tensor], total: int, axis: int = 0) -> Tensor:
    """`torch.cat` that keeps no part. Small survivors among freed tiles make the heap grow."""
    whole, start = None, 0
    for part in parts:
        if whole is None:
            shape = list(part.shape)
            shape[axis] = total
            whole = part.new_empty(shape)
        whole.narrow(axis, start, part.shape[axis]).copy_(part)
        start += part.shape[axis]
    assert whole is not None and start == total
    return whole


def to_device(batch: Tree, device: torch.device) -> Tree:
    def send(leaf: Tensor) -> Tensor:
        if device.type == "cuda" and leaf.device.type == "cpu" and not is_sparse(leaf):
            # Pinning keeps the strides, and with them every gap and broadcast.
            return leaf.contiguous().pin_memory().to(device, non_blocking=True)
        return leaf.to(device)

    return map_batch(send, batch)


def refuse(bad: Tensor, values: Tensor, problem: str) -> None:
    """Raise a `RowError` for the first true entry of `bad`, naming its column and value."""
    if bad.any():
        row, *rest = bad.nonzero()[0].tolist()
        column = f" in column {', '.join(map(str, rest))}" if rest else ""
        raise RowError(row, f"{values[(row, *rest)].item()}{column} {problem}")


def refuse_nonfinite(batch: Batch) -> None:
    if fields := fields_of(batch):
        batch = dict(zip(fields, batch, strict=True))
    if isinstance(batch, Mapping):
        for name, part in batch.items():
            try:
                refuse_nonfinite(part)
            except RowError as error:
                raise RowError(error.row, f"{error.cause} (in {name!r})") from None
        return
    for leaf in leaves(batch):
        values = leaf.values() if is_sparse(leaf) else leaf
        # A sum is the cheapest scan, and any NaN or infinity spoils it.
        if not values.is_floating_point() or values.sum().isfinite():
            continue
        if not is_sparse(leaf):
            refuse(~leaf.isfinite(), leaf, "is not finite")
        elif len(bad := (~values.isfinite()).nonzero()):
            row, column = sparse.place_of(leaf, int(bad[0]))
            raise RowError(row, f"{values[bad[0]].item()} in column {column} is not finite")
