"""Reading a model's rows, and checking them before they touch a posterior."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsmc.core import evaluation, labels
from torchsmc.core.model import Model, Theta
from torchsmc.core.overrides import DENSITIES, built_in, departs, is_custom, overrides
from torchsmc.core.protocols import FastPath, PriorFromData
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, split, take, to_device
from torchsmc.data.cursor import Cursor
from torchsmc.data.preview import preview
from torchsmc.data.sources import open_source
from torchsmc.data.stream import MAX_BLOCK_ROWS, Stream
from torchsmc.errors import DataError, RowError
from torchsmc.runtime.devices import validation
from torchsmc.runtime.ranks import Ranks

# Rows in one trial of `log_prob`: more save calls and cost memory. Not sensitive.
_CHECKED_ROWS = 2**15


def open_stream(
    data: Any,
    model: Model,
    cursor: Cursor,
    seed: int = 0,
    ranks: Ranks | None = None,
    *,
    shuffle: bool = False,
    appending: bool = False,
) -> Stream:
    """Rows of `data`: checked, cast and on the model's device. A fit gives its `ranks`."""
    check = partial(check_rows, model)
    source = open_source(model._as_data(data), check, ranks.size if ranks else 1)
    if ranks and isinstance(model, PriorFromData) and model.needs_preview:
        seen, source = preview(source, ranks)
        evaluation.refuse_sparse(model, seen)
        model.preview(seen)

    def deliver(batch: Batch) -> Batch:
        return evaluation.prepared(model, to_device(batch, model.device))

    return Stream(source, check, deliver, cursor, seed, shuffle=shuffle, appending=appending)


def read_in_order(data: Any, model: Model) -> Iterator[Batch]:
    stream = open_stream(data, model, Cursor())
    stream.open()
    while batches := stream.take(MAX_BLOCK_ROWS):
        yield from batches
    if not stream.cursor.taken:
        raise DataError("the data have no rows")


def check_rows(model: Model, batch: Batch) -> None:
    evaluation.refuse_sparse(model, batch)
    model.check(batch)
    if is_custom(model, "check") and isinstance(model, FastPath):
        try:
            built_in(model, "check")(model, batch)
        except Exception:  # whatever it is, the rows are not the built-in model's
            model._departures |= {"rows"}
    if isinstance(model, labels.Exchangeable) and departs(model, DENSITIES):
        labels.try_symmetry(model, evaluation.prepared(model, to_device(batch, model.device)))
    if _relies_on_torch(model):
        space = Space(model)
        for number, part in enumerate(split(batch, _CHECKED_ROWS)):
            # With as many particles as rows, a wrong broadcast would go unseen.
            positions = space.landmarks(3 if count_rows(part) == 2 else 2)
            part = evaluation.prepared(model, to_device(part, model.device))
            if found := _outside_support(model, space.constrain(positions), part):
                raise RowError(number * _CHECKED_ROWS + found[0], found[1])


def check_supports(space: Space, positions: Tensor, batches: Iterable[Batch]) -> None:
    """Make sure that the cloud has not been drawn to where a density's formula does not hold."""
    if _relies_on_torch(space.model):
        theta = space.constrain(positions)
        for part in (part for batch in batches for part in split(batch, _CHECKED_ROWS)):
            if found := _outside_support(space.model, theta, part):
                raise DataError(found[1])


def _relies_on_torch(model: Model) -> bool:
    is_own = overrides(model, "log_prob") and departs(model, ("log_prob",))
    return is_own and not is_custom(model, "check")


def _outside_support(model: Model, theta: Theta, batch: Batch) -> tuple[int, str] | None:
    """A row that torch's own checks refuse, and why. Sampling runs with those turned off."""
    if _complaint(model, theta, batch) is None:
        return None
    for particle in split(theta, 1):
        # A row outside a support that depends on the parameters is fine if it gets no probability.
        with validation(False):
            values = evaluation.checked_log_prob(model, particle, batch)[0]
        rows = (~values.isneginf()).nonzero()[:, 0]
        while len(rows) > 1:
            first, second = torch.tensor_split(rows, 2)
            rows = first if _complaint(model, particle, take(batch, first)) else second
        if len(rows) and (complaint := _complaint(model, particle, take(batch, rows))):
            return int(rows), (
                f"{complaint}. If the support depends on the parameters, make log_prob -inf "
                "outside it with torch.where, and build the distribution with validate_args=False"
            )
    return None


def _complaint(model: Model, theta: Theta, batch: Batch) -> str | None:
    try:
        with validation(True):
            evaluation.checked_log_prob(model, theta, batch)
    except ValueError as error:
        if str(error).startswith("Expected value argument"):
            return " ".join(str(error).split())
        if not str(error).startswith("Expected parameter"):
            raise
    return None
