"""Reading rows that carry state: never shuffled, and each with the key of its series."""

import math
from collections.abc import Mapping, Sequence, Sized
from functools import partial

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.model import Model
from torchsmc.core.reading import reader_for, take_all, trial_particles
from torchsmc.core.series import is_noisy, scanner_of
from torchsmc.core.space import Space
from torchsmc.data.batch import (
    Batch,
    as_tensor,
    count_rows,
    is_scalar,
    leaves,
    map_batch,
    merge,
    refuse_nonfinite,
    take,
    to_device,
)
from torchsmc.data.cursor import Cursor
from torchsmc.data.readings import BatchReader, Check
from torchsmc.data.series import Keyed, Series, covariates_of, keyed, keys_of, outcome_of
from torchsmc.data.sources import Source, in_blocks, mapped, open_source
from torchsmc.data.stream import Stream
from torchsmc.data.text import without_text
from torchsmc.errors import DataError, brief
from torchsmc.runtime import heartbeat
from torchsmc.runtime.records import like

# Every row is kept anyway, so a step may take this many.
_BLOCK_ROWS = 2**24
# No state is likely to have this many numbers, which would hide a wrong broadcast.
_NUM_TRIED = 37


def open_series(
    data: object, model: Model, cursor: Cursor, example: Batch = None, appending: bool = False
) -> Stream:
    """A stream of `Keyed` batches, of the same form as any `example` of earlier rows."""

    def check(batch: Keyed) -> None:
        _check(model, example, batch.rows)

    def deliver(batch: Keyed) -> Keyed:
        heartbeat.beat()
        rows, keys = evaluation.prepared(model, to_device(batch, model.device))
        return Keyed(rows if example is None else _typed_as(example, rows), keys)

    source = _source(data, model, partial(_try_out, model, example), begins_fit=example is None)
    stream = Stream(source, check, deliver, cursor, 0, appending=appending)
    stream.block_rows = _BLOCK_ROWS
    return stream


def read_series(data: object, model: Model, example: Batch = None) -> Keyed:
    return whole(list(take_all(open_series(data, model, Cursor(), example))))


def whole(batches: Sequence[Keyed]) -> Keyed:
    first, *others = merge(batches)
    if others:
        raise _other_form(first.rows, others[0].rows)
    return first


def read_future(data: object, model: Model, example: Batch) -> Keyed:
    """Rows to forecast, whose outcomes are blank whether or not `data` has any."""
    source = _source(data, model, lambda batch: _completed(example, batch), begins_fit=False)
    if not (batches := [each for each in in_blocks(source) if count_rows(each)]):
        raise DataError("the data have no rows", kind="no-rows")
    given, keys = to_device(whole(batches), model.device)
    rows = _completed(example, given)
    refuse_nonfinite(covariates_of(rows))
    return Keyed(rows, keys)


def try_out_methods(space: Space, batch: Keyed) -> None:
    places = torch.arange(_NUM_TRIED, device="cpu") % len(batch.keys)
    theta = space.constrain(space.landmarks(_NUM_TRIED))
    scanner_of(space.model).try_out(theta, take(batch.rows, places))


def blank(outcome: Batch, count: int) -> Batch:
    """NaN, or zeros for whole numbers."""

    def of_leaf(leaf: Tensor) -> Tensor:
        return leaf.new_full((count, *leaf.shape[1:]), torch.nan if leaf.is_floating_point() else 0)

    return map_batch(of_leaf, outcome)


def _source(data: object, model: Model, try_out: Check, begins_fit: bool) -> Source:
    reader = reader_for(model, lambda batch: try_out(without_text(batch)), begins_fit)
    given = data.rows if isinstance(data, Series) else data
    if given is not None and is_scalar(given):  # one new value
        given = as_tensor(given).reshape(1)
    source = open_source(given, reader, keeps_order=True)
    source = mapped(source, lambda batch: keyed(without_text(batch)))
    if not isinstance(data, Series) or not (batches := list(filter(count_rows, in_blocks(source)))):
        return source
    rows = whole(batches).rows
    return open_source(Keyed(rows, _keys(data, reader, count_rows(rows))), reader)


def _keys(data: Series, reader: BatchReader, num_rows: int) -> Tensor:
    """A list of whole series may have one id for each."""
    parts, ids = data.rows, data.ids
    if isinstance(parts, list) and isinstance(ids, Sized) and len(parts) == len(ids) != num_rows:
        lengths = torch.tensor([count_rows(reader.batch(part)) for part in parts], device="cpu")
        if lengths.sum() == num_rows:
            return keys_of(ids, len(parts)).repeat_interleave(lengths)
    return keys_of(ids, num_rows)


def require_same_order(stream: Stream, kept: Sequence[Keyed]) -> None:
    """A checksum tells other rows from those that were absorbed, but not another order."""

    def numbers(batches: Sequence[Keyed]) -> list[Tensor]:
        rows = whole(batches)
        ordered = leaves(take(rows, rows.keys.argsort(stable=True)))
        return [leaf.float().nan_to_num(math.pi) for leaf in ordered]

    stream.confirm()
    if not all(map(torch.equal, numbers(kept), numbers(list(stream.replay(stream.cursor))))):
        raise DataError(
            "the data have the rows that were absorbed, but in another order",
            kind="other-rows",
            remedy="Build a new filter for another series",
        )


def _check(model: Model, example: Batch, rows: Batch) -> None:
    evaluation.refuse_sparse(model, rows)
    if example is not None and _form_of(rows) != _form_of(example):
        raise _other_form(example, rows)
    model.check(rows)


def _try_out(model: Model, example: Batch, rows: Batch) -> None:
    _check(model, example, rows)
    if example is None:
        few = take(rows, slice(1 if is_noisy(model) else 2))
        model.log_prob(trial_particles(model, few), few)


def _form_of(rows: Batch) -> object:
    return map_batch(lambda leaf: f"[{', '.join(['rows', *map(str, leaf.shape[1:])])}]", rows)


def _other_form(example: Batch, rows: Batch) -> DataError:
    earlier, now = (
        brief(str(_form_of(each)).replace("'[", "[").replace("]'", "]")) for each in (example, rows)
    )
    return DataError(f"the earlier rows were {earlier}, and these are {now}", kind="batch-form")


def _typed_as(example: Batch, rows: Batch) -> Batch:
    """Whole numbers become floats if the earlier ones were."""
    return map_batch(
        lambda old, new: new.to(old.dtype) if old.is_floating_point() else new, example, rows
    )


def _completed(example: Batch, given: Batch) -> Batch:
    needed, outcome = covariates_of(example), blank(outcome_of(example), count_rows(given))
    if not leaves(needed):
        return blank(example, count_rows(given))
    if isinstance(needed, Mapping):
        if missing := [k for k in needed if not isinstance(given, Mapping) or k not in given]:
            raise lacks_covariates(example, f"the rows to forecast lack {brief(missing)}")
        rows: Batch = {name: outcome if name == "y" else given[name] for name in example}
    else:
        parts = given if isinstance(given, tuple) else (given,)
        if len(parts) - len(needed) not in (0, 1):
            raise _other_form(example, given)
        rows = like(example, (*parts[: len(needed)], outcome))
    if _form_of(rows) != _form_of(example):
        raise _other_form(example, rows)
    return map_batch(
        lambda leaf: leaf.double() if leaf.is_floating_point() else leaf, _typed_as(example, rows)
    )


def lacks_covariates(example: Batch, cause: str) -> DataError:
    return DataError(
        cause,
        kind="needs-covariates",
        remedy=f"Pass the future rows' covariates, as {brief(_form_of(covariates_of(example)))}",
    )
