"""Reading a model's rows, and checking them before they touch a posterior."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from torch import Tensor

from torchsmc.core import evaluation, failures, labels
from torchsmc.core.abilities import abilities_of, note_finding
from torchsmc.core.latent import try_conditionals
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.overrides import built_in
from torchsmc.core.protocols import FastPath, PriorFromData
from torchsmc.core.space import Space
from torchsmc.core.traced import Tracer
from torchsmc.data.batch import Batch, count_rows, split, take, to_device
from torchsmc.data.cursor import Cursor
from torchsmc.data.orders import ColumnOrder
from torchsmc.data.preview import preview
from torchsmc.data.readings import BatchReader, Check
from torchsmc.data.sources import is_one_shot, mapped, open_source
from torchsmc.data.stream import MAX_BLOCK_ROWS, Stream
from torchsmc.data.text import needs_numbers, places_of_text, without_text
from torchsmc.errors import DataError, RowError, brief
from torchsmc.runtime import heartbeat, rng
from torchsmc.runtime.ranks import Ranks
from torchsmc.runtime.supports import guarded, validation

# Rows in one trial of `log_prob`: more save calls and cost memory. Not sensitive.
_CHECKED_ROWS = 2**15
# A row that none of this many prior draws allows is refused. It is the default cloud's size.
_NUM_DRAWS = 1000
# What a built-in model would go on without, in silence.
_COLUMNS_OF_OURS = frozenset({"weights", "offset", "z"})


def open_stream(
    data: object,
    model: Model,
    cursor: Cursor,
    seed: int = 0,
    ranks: Ranks | None = None,
    *,
    shuffle: bool = False,
    appending: bool = False,
    begins_fit: bool = False,
    tracer: Tracer | None = None,
    earlier: Iterable[Batch] = (),
    needs_replay: bool = False,
) -> Stream:
    """Rows of `data`: checked, cast and on the model's device. A fit gives its `ranks`.

    A fit without ranks says that it `begins_fit`, so that later frames follow its columns' order.
    A filter gives its `tracer`, and the `earlier` rows that it still holds.
    """
    begins_fit = begins_fit or (ranks is not None and not cursor.taken)
    check, reader = (
        partial(check_rows, model),
        reader_for(model, partial(_try_out, model), begins_fit),
    )
    data, is_fit = abilities_of(model).data_from(data), ranks is not None or begins_fit
    source = open_source(data, reader, ranks.size if ranks else 1, keeps_order=not is_fit)
    source = mapped(source, partial(_for_fit, model))
    # Ranks take the same path through a fit, so if one cannot read its rows again, none does.
    one_shot = ranks is not None and ranks.count(is_one_shot(source)) > 0
    if ranks and isinstance(model, PriorFromData) and model.needs_preview:
        seen, source = preview(source, ranks)
        evaluation.refuse_sparse(model, seen)
        model.preview(seen)
    if ranks and abilities_of(model).prefers_gibbs and _has_users_likelihood(model):
        seen, source = preview(source, ranks)  # the filter's default move depends on the trial
        for batch in seen:
            with suppress(DataError):  # the stream reports it, with the row's number
                check(batch)
    if ranks and not (one_shot and needs_replay):  # which is refused before any row is taken
        tracer = tracer or Tracer(model, ranks)
        source = tracer.open(source, earlier)

    def deliver(batch: Batch) -> Batch:
        heartbeat.beat()
        rows = evaluation.prepared(model, to_device(batch, model.device))
        if tracer:
            tracer.admit(rows)
        return rows

    return Stream(
        source,
        check,
        deliver,
        cursor,
        seed,
        shuffle=shuffle,
        appending=appending,
        one_shot=one_shot,
        gpu=model.device if ranks and model.device.type == "cuda" else None,
    )


def read_in_order(data: object, model: Model) -> Iterator[Batch]:
    yield from take_all(open_stream(data, model, Cursor()))


def take_all(stream: Stream) -> Iterator[Batch]:
    stream.open()
    while batches := stream.take(MAX_BLOCK_ROWS):
        yield from batches
    if not stream.cursor.taken:
        raise DataError("the data have no rows", kind="no-rows")


def as_model_takes(model: Model, batch: Batch) -> Batch:
    """A user's own code knows where its rows have text. The library's gets them without it."""
    if not (places := places_of_text(batch)):
        return batch
    abilities = abilities_of(model)
    users = abilities.users
    if (users.log_prob or users.sample_latents) and (users.check or not abilities.defined.check):
        return batch
    if abilities.defined.check and (used := sorted(_COLUMNS_OF_OURS.intersection(places))):
        raise needs_numbers(used)
    return without_text(batch)


def _for_fit(model: Model, batch: Batch) -> Batch:
    """If the rows lack a part once their text is gone, the text is to blame."""
    if (rows := as_model_takes(model, batch)) is not batch:
        try:
            model.check(take(rows, slice(1)))
        except DataError as error:
            if error.kind == "batch-form":
                raise needs_numbers(places_of_text(batch)) from error
    return rows


def reader_for(model: Model, try_out: Check, begins_fit: bool = False) -> BatchReader:
    abilities = abilities_of(model)
    order = ColumnOrder(abilities.frame_orders, begins_fit)
    return BatchReader(try_out, abilities.frame_categories, abilities.takes_codes, order)


def check_rows(model: Model, batch: Batch) -> None:
    evaluation.refuse_sparse(model, batch)
    model.check(batch)
    has_users_check = abilities_of(model).users.check
    if has_users_check and isinstance(model, FastPath):
        try:
            built_in(model, "check")(model, batch)
        except Exception:  # whatever it is, the rows are not the built-in model's
            note_finding(model, "rows")
    try_conditionals(model, batch)
    if isinstance(model, labels.Exchangeable) and abilities_of(model).has_users_densities:
        labels.try_symmetry(model, evaluation.prepared(model, to_device(batch, model.device)))
    if _has_users_likelihood(model) and not has_users_check:
        for number, part in enumerate(split(batch, _CHECKED_ROWS)):
            part = evaluation.prepared(model, to_device(part, model.device))
            if found := _outside_support(model, part):
                raise RowError(number * _CHECKED_ROWS + found[0], found[1])


def _try_out(model: Model, batch: Batch) -> None:
    """Raise if the model cannot take a batch of this form."""
    batch = as_model_takes(model, batch)
    evaluation.refuse_sparse(model, batch)
    model.check(batch)
    if _has_users_likelihood(model):
        rows = evaluation.prepared(model, to_device(batch, model.device))
        evaluation.checked_log_prob(model, trial_particles(model, rows), rows)


def _has_users_likelihood(model: Model) -> bool:
    abilities = abilities_of(model)
    return abilities.defined.log_prob and abilities.has_users_likelihood


def trial_particles(model: Model, batch: Batch) -> Theta:
    # With as many particles as rows, a wrong broadcast would go unseen.
    space = Space(model)
    return space.constrain(space.landmarks(3 if count_rows(batch) == 2 else 2))


def _outside_support(model: Model, batch: Batch) -> tuple[int, str] | None:
    """A row that lies outside a distribution's support whatever the parameters are, and why."""

    def impossible(theta: Theta, rows: Batch) -> Tensor:
        values = guarded(lambda: evaluation.checked_log_prob(model, theta, rows), strict=True)
        return (~(values > -math.inf)).all(0).nonzero()[:, 0]

    with validation(False):
        theta = trial_particles(model, batch)
        if not len(rows := impossible(theta, batch)):
            return None
        # A support may depend on the parameters, so try more and more of them on what is left.
        with rng.borrowed_global_rng(rng.make_generator(0, model.device)):
            draws = to_device(failures.sample_prior(model, _NUM_DRAWS), model.device)
        for group in (take(draws, slice(16)), draws):
            rows = rows[: _CHECKED_ROWS * 16 // count_particles(group) // model.tile_cost + 1]
            if not len(rows := rows[impossible(group, take(batch, rows))]):
                return None
    # torch checks a distribution's parameters first, and some particles' may be out of range.
    for one in (take(theta, slice(1)), *split(take(draws, slice(16)), 1)):
        try:
            with validation(True):
                evaluation.checked_log_prob(model, one, take(batch, rows[:1]))
            return None
        except ValueError as error:
            if str(error).startswith("Expected value argument"):
                return int(rows[0]), brief(error, 400)
    return None
