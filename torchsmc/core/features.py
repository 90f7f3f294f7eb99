"""Reading the rows that a prediction is asked about."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchsmc.core import evaluation
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.reading import as_model_takes, reader_for, trial_particles
from torchsmc.data.batch import (
    Batch,
    Tree,
    as_batch,
    count_rows,
    leaves,
    map_batch,
    take,
    to_device,
    without_last,
)
from torchsmc.data.sources import in_blocks, open_source
from torchsmc.data.sparse import is_sparse
from torchsmc.data.text import without_text
from torchsmc.errors import DataError, RowError
from torchsmc.runtime import rng
from torchsmc.runtime.devices import is_device_failure
from torchsmc.runtime.records import from_dataclass

#: Asks a model about some rows, and raises if it cannot take their form.
Use = Callable[[Theta, Batch], Tensor]


def read_features(x: object, model: Model, use: Use | None = None) -> Iterator[Batch]:
    """What `predict`, or else `use`, is asked about: in order, and on the model's device."""

    def answer(batch: Batch) -> Tensor:
        rows = to_device(as_model_takes(model, batch), model.device)
        with torch.no_grad():
            theta = trial_particles(model, rows)
            if use is not None:
                return use(theta, rows)
            evenly = torch.zeros(count_particles(theta), dtype=torch.float64, device=model.device)
            return evaluation.mean_prediction(model, theta, evenly, rows)

    def try_out(batch: Batch) -> None:
        answer(batch)

    reader = reader_for(model, try_out)
    batches: Iterable[Batch]
    if isinstance(x, DataLoader | Dataset | Iterator):
        blocks = in_blocks(open_source(x, reader, keeps_order=True))
        batches = _inputs_of(model, map(partial(as_model_takes, model), blocks), answer)
    else:
        whole = reader.whole(x, of_batches=False)
        batches = [as_model_takes(model, as_batch(x if whole is None else whole))]
    has_rows = False
    for batch in filter(count_rows, batches):
        has_rows = True
        yield to_device(batch, model.device)
    if not has_rows:
        raise DataError("there are no rows to predict", kind="no-rows")


def needs_gradient(x: object) -> bool:
    """Whether the caller records a graph that `x` is a part of."""
    if not torch.is_grad_enabled():
        return False
    return any(getattr(leaf, "requires_grad", False) for leaf in leaves(from_dataclass(x)))


def for_each_block(compute: Callable[[Batch], Tree], blocks: Iterable[Batch]) -> list[Tree]:
    """A bad row is named by its place among them all."""
    results, start = [], 0
    for block in blocks:
        try:
            results.append(compute(block))
        except RowError as error:
            raise RowError(start + error.row, error.cause) from None
        start += count_rows(block)
    return results


def require_one_shape(shapes: Sequence[torch.Size]) -> None:
    if len(set(shapes)) > 1:
        raise DataError(
            f"one batch's rows give results of shape {list(shapes[0])}, and another's "
            f"{next(list(shape) for shape in shapes if shape != shapes[0])}",
            kind="mixed-widths",
            remedy="Pad all batches to one width, or ask about each by itself",
        )


def _inputs_of(
    model: Model, batches: Iterable[Batch], answer: Callable[[Batch], Tensor]
) -> Iterator[Batch]:
    """A loader gives `[x]` for x alone, and may well be the one that gave the fit its `(x, y)`."""
    reading = None
    for batch in filter(count_rows, batches):
        reading = reading or _choose_reading(model, take(batch, slice(3)), answer)
        yield reading(batch)


def _choose_reading(
    model: Model, rows: Batch, answer: Callable[[Batch], Tensor]
) -> Callable[[Batch], Batch]:
    if not isinstance(rows, tuple):
        return _as_it_is
    rows = map_batch(lambda x: x if is_sparse(x) else x.nan_to_num(0.0, 0.0, 0.0), rows)
    readings = [_without_outcome, without_text, _as_it_is] if len(rows) > 1 else [_first, _as_it_is]
    answers = {each: _tried(model, answer, each(rows)) for each in readings}
    found = [(each, values) for each, values in answers.items() if values is not None]
    if not found:
        return readings[0]  # whose error then comes up again
    if len(rows) == 1 or all(_are_same(found[0][1], values) for _, values in found[1:]):
        return found[0][0]
    raise DataError(
        "the model takes the loader's batches both with and without their last part, which may be "
        "an input or the outcome",
        kind="batch-form",
        remedy="Have the loader give dicts, or pass the inputs as tensors",
    )


def _tried(model: Model, answer: Callable[[Batch], Tensor], rows: Batch) -> Tensor | None:
    generator = rng.make_generator(0, model.device)  # so that simulations can be compared
    try:
        with warnings.catch_warnings(action="ignore"), rng.borrowed_global_rng(generator):
            return answer(rows)
    except Exception as error:
        if is_device_failure(error):
            raise
        return None


def _are_same(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and torch.allclose(first, second, equal_nan=True)


def _as_it_is(batch: Batch) -> Batch:
    return batch


def _first(batch: Batch) -> Batch:
    return batch[0]


def _without_outcome(batch: Batch) -> Batch:
    batch = without_text(batch)
    return without_last(batch) if isinstance(batch, tuple) else batch
