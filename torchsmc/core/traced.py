"""Tracing a model's `log_prob` as a fit opens its rows, so that it gains the fast paths."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import Traced, abilities_of, note_trace
from torchsmc.core.by_form import ByForm
from torchsmc.core.failures import surviving
from torchsmc.core.labels import Exchangeable
from torchsmc.core.model import Model, Theta, count_particles
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_rows, map_batch, merge, split, take, to_device
from torchsmc.data.preview import peek
from torchsmc.data.sources import Indexed, Source
from torchsmc.data.stream import MAX_BLOCK_ROWS
from torchsmc.runtime import private, rng
from torchsmc.runtime.compiled import uncompiled
from torchsmc.runtime.ranks import Ranks
from torchsmc.runtime.supports import guarded
from torchsmc.tracing.assembly import OutsideSupport
from torchsmc.tracing.graph import Untraceable
from torchsmc.tracing.trace import Examples, Trace, refusing_on_errors, trace
from torchsmc.tracing.trial import require_same_sums

# The rows that a trace is tried on. Fewer than the least could not show it wrong. Judgements.
_LEAST_ROWS, _MOST_ROWS = 8, 256
# A built-in mixture's own code is already one product, so with fewer rows compiling costs more
# than it saves. Not sensitive.
_MANY_ROWS = 2**18
# The spread of each trial particle's positions. The first fourteen are also recorded.
_SPREADS = (*[0.1, 0.5] * 7, 0.01, 1, 1, 1, 2, 2, 4, 4)
# Of the posterior's particles, at which it is tried again. They fill a kernel's lanes.
_FINAL_PARTICLES = 16


class _Found(NamedTuple):
    """A trace, or why there is none, or rows that are still too few to try one."""

    trace: Trace | None = None
    why_not: str = ""
    rows: Sequence[Batch] = ()


class Tracer:
    """One filter's trace of its model. All ranks have it or none, and call it together."""

    def __init__(self, model: Model, ranks: Ranks) -> None:
        self._model, self._ranks = model, ranks
        #: By this run, and by the last one if that came to its end.
        self._found = self._last = _Found()
        self._distrust, self._rows_when_tried, self._has_seen_all = "", 0, False

    def __reduce__(self) -> tuple[type, tuple[Model, Ranks]]:
        """A copy traces afresh."""
        return Tracer, (self._model, self._ranks)

    def forget(self) -> None:
        """The filter now stands for other rows."""
        self._last, self._rows_when_tried = _Found(), 0

    def open(self, source: Source, earlier: Iterable[Batch] = ()) -> Source:
        """Give the model a form for these rows and the `earlier` ones. Read on from the result."""
        if not _gains_by_a_trace(self._model):
            return source
        ranks, found, self._last = self._ranks, self._last, _Found()
        if not abilities_of(self._model).has_users_likelihood:
            size = source.num_rows if isinstance(source, Indexed) else _MANY_ROWS
            if ranks.count(size if found.trace is None else _MANY_ROWS) < _MANY_ROWS:
                self._note(_Found())
                return source
        if self._distrust:
            found = _Found(why_not=self._distrust)
        elif ranks.count(not self._holds(found, source)) or self._is_split(found):
            seen, source = peek(source, _LEAST_ROWS, _MOST_ROWS)
            own = [to_device(batch, torch.device("cpu")) for batch in (*found.rows, *seen)]
            examples = [batch for part in ranks.gather(own) for batch in part]
            if sum(map(count_rows, examples)) < _LEAST_ROWS:
                found = _Found(rows=list(map(_copy, own)))
            else:
                # Rows need no guards of their own if all of them can be looked at now.
                is_all_held = not ranks.count(not _is_held(source))
                found = self._agreed(examples, source, list(earlier), is_all_held)
        self._has_seen_all = _is_held(source)
        self._note(found)
        return source

    def admit(self, batch: Batch) -> None:
        """A later batch of a stream may have another shape, such as a longer padding."""
        if self._found.trace is not None and not self._has_seen_all:
            try:
                with refusing_on_errors():
                    self._found.trace.columns.check(batch)
            except Untraceable as refusal:
                self._note(_Found(why_not=str(refusal)))

    def close(self, particles: Callable[[int], Theta], num_rows: int, always: bool) -> str:
        """Why the run's fast sums are in doubt at its own posterior, if they are.

        Unless `always`, they are tried again only once the rows have doubled.
        """
        model, self._last = self._model, self._found
        if abilities_of(model).form is None or self._found.trace is None:
            return ""
        if not always and num_rows < 2 * self._rows_when_tried:
            return ""
        why, batch, self._rows_when_tried = "", self._found.trace.examples.batch, num_rows
        theta = particles(_FINAL_PARTICLES)
        try:
            sums = evaluation.log_likelihood(model, theta, batch)
            cast = evaluation.in_working_dtype(model, theta, batch)
            require_same_sums(sums, self._found.trace.form, partial(_log_prob, model), cast, batch)
        except Untraceable as refusal:
            why = str(refusal)
        self._distrust = _first(self._ranks.gather(why))
        return self._distrust

    def _note(self, found: _Found) -> None:
        self._found, form = found, found.trace.form if found.trace else None
        paths = None if form is None else ByForm(self._model, form)
        note_trace(self._model, Traced(form, paths, found.why_not))

    def _is_split(self, found: _Found) -> bool:
        return 0 < self._ranks.count(found.trace is None) < self._ranks.size

    def _holds(self, found: _Found, source: Source) -> bool:
        if found.trace is None:
            return bool(found.why_not)
        if found.trace.columns.has_assumptions and not _is_held(source):
            return False
        try:
            with refusing_on_errors():
                for batch in self._held_rows(source):
                    found.trace.columns.check(batch)
        except Untraceable:
            return False
        return found.trace.is_current(partial(_log_prob, self._model), self._model.device)

    def _agreed(
        self, examples: list[Batch], source: Source, earlier: list[Batch], assumes_support: bool
    ) -> _Found:
        model, made, why_not, is_outside = self._model, None, "", False
        try:
            with refusing_on_errors():
                made = trace(partial(_log_prob, model), _examples(model, examples, assumes_support))
                try:
                    for rows in (earlier, self._held_rows(source)):
                        for batch in rows:
                            made.columns.check(to_device(batch, model.device))
                except OutsideSupport:
                    is_outside = True
        except Untraceable as refusal:
            why_not = str(refusal)
        if why_not := _first(self._ranks.gather(why_not)):
            return _Found(why_not=why_not)
        if self._ranks.count(is_outside):
            return self._agreed(examples, source, earlier, assumes_support=False)
        return _Found(made)

    def _held_rows(self, source: Source) -> Iterator[Batch]:
        if _is_held(source):
            for batch in split(next(source.read([slice(0, source.num_rows)])), MAX_BLOCK_ROWS):
                yield evaluation.prepared(self._model, to_device(batch, self._model.device))


def withdraw_together(model: Model, ranks: Ranks) -> None:
    """If one rank has just read rows that the form is not for, all go on without it."""
    if ranks.size == 1 or not _gains_by_a_trace(model):
        return
    if why_not := _first(ranks.gather(abilities_of(model).why_untraced)):
        note_trace(model, Traced(why_not=why_not))


def _gains_by_a_trace(model: Model) -> bool:
    abilities = abilities_of(model)
    is_mixture = isinstance(model, Exchangeable) and not abilities.prefers_gibbs
    return abilities.defined.log_prob and (abilities.has_users_likelihood or is_mixture)


def _first(reasons: Iterable[str]) -> str:
    return next(filter(None, reasons), "")


def _is_held(source: Source) -> TypeGuard[Indexed]:
    return isinstance(source, Indexed) and source.in_memory


def _copy(batch: Batch) -> Batch:
    """It neither keeps the user's rows alive, nor changes with them."""
    return take(batch, torch.arange(count_rows(batch), device="cpu"))


def _examples(model: Model, batches: Sequence[Batch], assumes_support: bool) -> Examples:
    for batch in batches:
        evaluation.refuse_sparse(model, batch)
        model.check(batch)
    whole, *others = merge(batches)
    if others:
        raise Untraceable("the batches differ in their shapes")
    rows, space = evaluation.prepared(model, to_device(_copy(whole), model.device)), Space(model)
    noise = rng.normal((len(_SPREADS), space.dimension), rng.make_generator(0, model.device))
    theta = space.constrain(noise * noise.new_tensor(_SPREADS)[:, None])
    return Examples(
        evaluation.in_working_dtype(model, theta, rows), space.ends, rows, assumes_support
    )


def _log_prob(model: Model, theta: Theta, batch: Batch) -> Tensor:
    """With no call that a record would have to pass over."""
    rows = map_batch(private.transposable, batch)

    def of(some: Theta) -> Tensor:
        values, shape = model.log_prob(some, rows), [count_particles(some), count_rows(rows)]
        return evaluation.require_shape(values, shape, model, "log_prob", "[particles, rows]")

    with uncompiled():
        return surviving(lambda some: guarded(partial(of, some)), theta, count_rows(rows))
