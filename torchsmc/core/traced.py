"""Tracing a model's `log_prob` as a fit opens its rows, so that it gains the fast paths."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeGuard
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import Traced, abilities_of, note_trace
from torchsmc.core.by_form import ByForm
from torchsmc.core.failures import surviving
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, map_batch, merge, split, take, to_device
from torchsmc.data.preview import peek
from torchsmc.data.sources import Indexed, Source
from torchsmc.data.stream import MAX_BLOCK_ROWS
from torchsmc.forms.form import OtherRows
from torchsmc.runtime import private, rng
from torchsmc.runtime.ranks import Ranks
from torchsmc.runtime.supports import ends_of, guarded
from torchsmc.tracing.assembly import ColumnMaker, OutsideSupport
from torchsmc.tracing.graph import Untraceable
from torchsmc.tracing.trace import Examples, Trace, refusing_on_errors, trace

# The rows that a trace is tried on. Fewer than the least could not show it wrong. Judgements.
_LEAST_ROWS, _MOST_ROWS = 8, 256
# The spread of each trial particle's positions. The first fourteen are also recorded.
_SPREADS = (*[0.1, 0.5] * 7, 0.01, 1, 1, 1, 2, 2, 4, 4)


class _Last(NamedTuple):
    """What the last run found: a trace, or why there is none, or too few rows to try one."""

    trace: Trace | None = None
    why_not: str = ""
    rows: Sequence[Batch] = ()


_last: WeakKeyDictionary[Model, _Last] = WeakKeyDictionary()


def trace_model(model: Model, source: Source, ranks: Ranks, is_continuing: bool) -> Source:
    """Give the model a form for this run, on all ranks or none. Read on from the result."""
    abilities = abilities_of(model)
    if not abilities.defined.log_prob or not abilities.has_users_likelihood:
        return source
    last = _last.get(model, _Last()) if is_continuing else _Last()
    if ranks.count(not _still_holds(model, last, source)):
        seen, source = peek(source, _LEAST_ROWS, _MOST_ROWS)
        own = [to_device(batch, torch.device("cpu")) for batch in (*last.rows, *seen)]
        # Rows need no guards of their own if all of them can be looked at now.
        is_supported = not ranks.count(is_continuing or not _is_held(source))
        examples = [batch for part in ranks.gather(own) for batch in part]
        if sum(map(count_rows, examples)) < _LEAST_ROWS:
            last = _Last(rows=own)
        else:
            last = _agreed(model, examples, source, ranks, is_supported)
    _last[model] = last
    form = last.trace.form if last.trace else None
    note_trace(model, Traced(form, form and ByForm(model, form), last.why_not))
    return source


def withdraw_unless_fit_for(model: Model, batch: Batch) -> None:
    """A later batch of a stream may have another shape, such as a longer padding."""
    if (form := abilities_of(model).form) and isinstance(form.columns, ColumnMaker):
        try:
            form.columns.require_shapes(batch)
        except OtherRows as error:
            _last[model] = _Last(why_not=str(error))
            note_trace(model, Traced(why_not=str(error)))


def _still_holds(model: Model, last: _Last, source: Source) -> bool:
    if last.trace is None:
        return bool(last.why_not)
    if last.trace.columns.has_assumptions and not _is_held(source):
        return False
    try:
        with refusing_on_errors():
            for batch in _held_rows(model, source):
                last.trace.columns.check(batch)
    except Untraceable:
        return False
    is_in_place = next(iter(last.trace.examples.theta.values())).device == model.device
    return is_in_place and last.trace.is_current(partial(_log_prob, model))


def _agreed(
    model: Model, examples: Sequence[Batch], source: Source, ranks: Ranks, is_supported: bool
) -> _Last:
    found, why_not, is_outside = None, "", False
    try:
        with refusing_on_errors():
            found = trace(partial(_log_prob, model), _examples(model, examples), is_supported)
            try:
                for batch in _held_rows(model, source):
                    found.columns.check(batch)
            except OutsideSupport:
                is_outside = True
    except Untraceable as refusal:
        why_not = str(refusal)
    verdicts = ranks.gather((why_not, is_outside))
    if why_not := next(filter(None, (why for why, _ in verdicts)), ""):
        return _Last(why_not=why_not)
    if any(is_outside for _, is_outside in verdicts):
        return _agreed(model, examples, source, ranks, is_supported=False)
    return _Last(found)


def _is_held(source: Source) -> TypeGuard[Indexed]:
    return isinstance(source, Indexed) and source.in_memory


def _held_rows(model: Model, source: Source) -> Iterator[Batch]:
    if _is_held(source):
        for batch in split(next(source.read([slice(0, source.num_rows)])), MAX_BLOCK_ROWS):
            yield evaluation.prepared(model, to_device(batch, model.device))


def _examples(model: Model, batches: Sequence[Batch]) -> Examples:
    for batch in batches:
        evaluation.refuse_sparse(model, batch)
        model.check(batch)
    whole, *others = merge(batches)
    if others:
        raise Untraceable("the batches differ in their shapes")
    # A copy, which neither holds the user's rows nor lets `log_prob` write into them.
    whole = take(whole, torch.arange(count_rows(whole), device="cpu"))
    rows, space = evaluation.prepared(model, to_device(whole, model.device)), Space(model)
    noise = rng.normal((len(_SPREADS), space.dimension), rng.make_generator(0, model.device))
    theta = space.constrain(noise * noise.new_tensor(_SPREADS)[:, None])
    supports = {name: ends_of(block.support) for name, block in space.blocks.items()}
    return Examples(evaluation.in_working_dtype(model, theta, rows), supports, rows)


def _log_prob(model: Model, theta: Theta, batch: Batch) -> Tensor:
    rows = map_batch(private.transposable, batch)

    def of(some: Theta) -> Tensor:
        values, shape = model.log_prob(some, rows), [count_particles(some), count_rows(rows)]
        return evaluation.require_shape(values, shape, model, "log_prob", "[particles, rows]")

    return surviving(lambda some: guarded(partial(of, some)), theta, count_rows(rows))
