"""Models whose rows carry state, and all that the filter and a posterior ask of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchsmc.core.model import Model, Theta
from torchsmc.data.batch import Batch, count_rows, leaves, map_batch, refuse, take, to_device
from torchsmc.data.series import NO_ID, Keyed, Layout, Series, keyed, keys_of
from torchsmc.errors import DataError
from torchsmc.problems import Entry, Problem
from torchsmc.runtime import records
from torchsmc.runtime.devices import copied
from torchsmc.runtime.supports import validation

# No prior reaches so low, and only a likelihood without a maximum leads there.
_TINY = 1e-100


class States(NamedTuple):
    """The posterior of each row's state. Both are `[rows, ...]`, in the state's own structure."""

    mean: Batch
    stddev: Batch


class Scanned(NamedTuple):
    #: The log-likelihood, `[particles]`.
    total: Tensor
    #: After each series' last row, with leaves `[series, particles, ...]`.
    states: Batch | None = None
    #: Each row's log density given those before it, `[rows, particles]`.
    each: Tensor | None = None


class Scanner(ABC):
    """Runs a model along its rows, in float64. It lasts for one step of a fit, or one prediction.

    `states` are never written to. They are None if all the series of a layout begin there.
    """

    #: How it has worked, as a clause of `info["method"]`.
    method = ""
    is_slow = False

    @abstractmethod
    def scan(
        self,
        theta: Theta,
        layout: Layout,
        states: Batch | None,
        *,
        keeps_states: bool = False,
        keeps_rows: bool = False,
    ) -> Scanned: ...

    def try_out(self, theta: Theta, rows: Batch) -> None:  # noqa: B027
        """Raise if the model's methods are wrongly written. There are as many rows as particles."""

    @abstractmethod
    def forecast(self, theta: Theta, layout: Layout, states: Batch | None) -> Batch:
        """Outcomes `[rows, particles, ...]`, from the global RNG. The layout's own are blank."""

    @abstractmethod
    def moments(self, theta: Theta, weights: Tensor, layout: Layout, smooths: bool) -> States:
        """Given the rows so far, or with `smooths` all of them.

        That of a noisy model may use the global RNG.
        """


@dataclass(frozen=True, eq=False)
class StateTable:
    """States with leaves `[series, particles, ...]`. A few change without a copy of all."""

    _older: Batch
    #: The places and states of the series that have gone on or begun since, and the new count.
    _recent: tuple[Tensor, Batch] | None = None
    _count: int = 0

    def whole(self) -> Batch:
        if self._recent is None:
            return self._older
        places, newer = self._recent

        def merged(old: Tensor, new: Tensor) -> Tensor:
            values = old.new_empty(self._count, *old.shape[1:])
            values[: len(old)] = old
            return values.index_copy_(0, places.to(old.device), new)

        return map_batch(merged, self._older, newer)

    def at(self, places: Tensor | slice) -> Batch:
        if self._recent is None or isinstance(places, slice):
            return take(self.whole(), places)
        found = take(self._older, places.clamp_max(count_rows(self._older) - 1))
        wanted, own = (places[:, None] == self._recent[0]).nonzero(as_tuple=True)
        newer = take(self._recent[1], own)
        return map_batch(lambda a, b: a.index_copy_(0, wanted.to(a.device), b), found, newer)

    def changed(self, places: Tensor, states: Batch, count: int) -> "StateTable":
        """With these states at these places, among `count` series."""
        if self._recent is not None:
            (others,) = torch.isin(self._recent[0], places, invert=True).nonzero(as_tuple=True)
            places, states = map_batch(
                lambda *both: torch.cat(both), take(self._recent, others), (places, states)
            )
        table = StateTable(self._older, (places, states), count)
        # Each call copies the recent ones, and so at this count they have cost as much as all do.
        return table if len(places) ** 2 < count else StateTable(table.whole())


class Carried(NamedTuple):
    """Where each series stands after its last row, under each particle."""

    #: `[series]`, on the CPU, in the order of their first rows.
    keys: Tensor
    #: None until the fit has weighed its particles.
    table: StateTable | None
    #: One row, which shows their form.
    example: Batch = None
    #: What the model's scanner is made with.
    tuning: Mapping[str, float] = {}
    #: How many rows there were at the last search for modes.
    searched: int = 0
    #: In nats, of what stands for rows that are no longer kept, where that was made.
    error: float = 0.0
    #: Where the first series stood after those rows, with leaves `[series, 1, ...]`.
    origin: Batch | None = None

    @property
    def states(self) -> Batch | None:
        """With leaves `[series, particles, ...]`. It may copy them all."""
        return self.table and self.table.whole()

    def with_states(self, states: Batch | None) -> "Carried":
        return self._replace(table=None if states is None else StateTable(states))

    def saved(self) -> dict[str, Any]:
        fields = {name: value for name, value in self._asdict().items() if name != "table"}
        return records.packed(copied({**fields, "states": self.states, "recent": None}, "cpu"))

    @staticmethod
    def from_saved(saved: dict[str, Any] | None, device: torch.device) -> "Carried | None":
        if saved is None:
            return None
        fields = copied(records.unpacked(saved), device)
        keys, states, _ = fields.pop("keys"), fields.pop("states"), fields.pop("recent", None)
        return Carried(keys.cpu(), None, **fields).with_states(states)

    def at_origin(self, count: int) -> "Carried | None":
        """Before the kept rows, alike for so many particles."""
        if self.origin is None or not leaves(self.origin):
            return None
        states = map_batch(lambda leaf: leaf.expand(-1, count, *leaf.shape[2:]), self.origin)
        return Carried(self.keys[: count_rows(states)], StateTable(states))

    @staticmethod
    def joined(of_ranks: Sequence["Carried"]) -> "Carried":
        """Their series in turn, except that those with an `origin` must be the first."""
        if len(parts := [each for each in of_ranks if len(each.keys)]) == 1:
            return parts[0]

        def join(batches: Iterable[Batch]) -> Batch:
            given = [batch for batch in batches if batch is not None and leaves(batch)]
            return map_batch(lambda *each: torch.cat(each), *given) if given else None

        keys, states = join(each.keys for each in parts), join(each.states for each in parts)
        if (origin := join(each.origin for each in parts)) is not None:
            first = join(known.keys for each in parts if (known := each.at_origin(1)))
            order = torch.isin(keys, first, invert=True).int().argsort(stable=True)
            keys, states = keys[order], None if states is None else take(states, order)
        return parts[0]._replace(keys=keys, origin=origin).with_states(states)

    def places_of(self, keys: Tensor) -> Tensor:
        """Among its own series, or -1."""
        if (int(keys[0]) == NO_ID) != (int(self.keys[0]) == NO_ID):
            had, has = ("no ", "") if int(self.keys[0]) == NO_ID else ("", "none")
            raise DataError(
                f"the earlier rows had {had}ids, and these have {has or 'some'}, so it is unknown "
                "which series they continue",
                kind="ids-differ",
                remedy="Give all rows as torchsmc.data.Series(rows, ids), or none",
            )
        ordered, order = self.keys.sort()
        places = order[torch.searchsorted(ordered, keys).clamp_max(len(order) - 1)]
        return places.where(self.keys[places] == keys, -1)


#: What a rank carries while it has no rows.
NO_SERIES = Carried(torch.zeros(0, dtype=torch.int64, device="cpu"), StateTable({}))


def series_in(batches: Sequence[Keyed]) -> Tensor:
    """Their distinct keys, on the CPU."""
    runs = (batch.keys.unique_consecutive().cpu() for batch in batches)
    return torch.cat([NO_SERIES.keys, *runs]).unique()


class SeriesModel(Model):
    """The base of `SequenceModel` and `StateSpaceModel`. It always computes in float64."""

    #: Past rows that a filter keeps for its moves. Beyond them, `update` is approximate.
    kept_rows: int = 10_000_000
    #: Whether a scan only estimates the likelihood.
    _is_noisy = False
    _takes_sparse = False

    def __init__(self, priors: Mapping[str, Distribution]) -> None:
        super().__init__(priors)
        self.double()

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        """Each row's log density given those before it, `[particles, rows]`. A gap's is 0."""
        if isinstance(batch, Series):
            batch = Keyed(batch.rows, keys_of(batch.ids, len(leaves(batch.rows)[0])))
        layout = Layout.of(self._prepare(to_device(keyed(batch), self.device)))
        theta = {name: value.double() for name, value in theta.items()}
        with validation(False):
            each = self._scanner({}).scan(theta, layout, None, keeps_rows=True).each
        return layout.as_given(each).T

    def check(self, batch: Batch) -> None:
        """Refuse bad rows. NaN is a gap."""
        for leaf in leaves(batch):
            refuse(leaf.isinf(), leaf, "is infinite. A gap is NaN")

    def _scanner(self, tuning: Mapping[str, float]) -> Scanner:
        raise NotImplementedError

    def _guesses(self, theta: Theta, rows: Batch) -> Theta | None:
        """Prior draws, changed to suit these rows, from which to climb. It may draw at random."""
        return None

    def _warnings(self, theta: Theta, log_weights: Tensor, num_rows: int) -> Sequence[Problem]:
        best = take(theta, log_weights.argmax()[None])
        return [
            Problem(
                "vanishing-scale",
                ("the posterior of ", Entry(name), " has shrunk to the limit of float64, so it is "
                 "probably improper"),
                "Does the model fit the rows exactly, as with a constant series?",
            )
            for name, value in best.items()
            if self.priors[name].support is not constraints.simplex
            and ((value != 0) & (value.abs() < _TINY)).any()  # a triangular matrix has true zeros
        ]  # fmt: skip

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return torch.float64


def scanner_of(model: Model, carried: Carried | None = None) -> Scanner:
    assert isinstance(model, SeriesModel)
    return model._scanner(carried.tuning if carried else {})


def is_noisy(model: Model) -> bool:
    return isinstance(model, SeriesModel) and model._is_noisy


def guesses_of(model: Model, theta: Theta, rows: Batch) -> Theta | None:
    return model._guesses(theta, rows) if isinstance(model, SeriesModel) else None


class Part(NamedTuple):
    """Series that all begin, or all go on."""

    layout: Layout
    #: Among those that are carried, or None if they begin.
    places: Tensor | slice | None
    #: Where its rows lie in the whole layout.
    rows: Tensor | slice

    def states(self, carried: Carried | None) -> Batch | None:
        table = carried.table if carried else None
        return None if table is None or self.places is None else table.at(self.places)


def parts_by_start(layout: Layout, carried: Carried | None) -> list[Part]:
    if carried is None or torch.equal(layout.keys, carried.keys):
        return [Part(layout, carried and slice(None), slice(None))]
    places = carried.places_of(layout.keys)
    if (is_known := places >= 0).all() or not is_known.any():
        return [Part(layout, places if is_known.all() else None, slice(None))]
    old, new = (
        each.repeat_interleave(layout.lengths).nonzero()[:, 0] for each in (is_known, ~is_known)
    )
    return [
        Part(Layout.of(take(layout.keyed, old)), places[is_known], old),
        Part(Layout.of(take(layout.keyed, new)), None, new),
    ]


def in_layout_order(parts: list[Part], values: list[Batch]) -> Batch:
    """One entry for each row of the whole layout, from those of its parts."""
    if len(parts) == 1:
        return values[0]
    order = torch.cat([part.rows for part in parts if isinstance(part.rows, Tensor)]).argsort()
    return take(map_batch(lambda *pieces: torch.cat(pieces), *values), order)


def carry_on(
    scanner: Scanner,
    theta: Theta,
    layout: Layout,
    carried: Carried | None,
    keeps_rows: bool = False,
) -> tuple[Scanned, Carried]:
    """Scan rows that follow those that are `carried`, among which new series may begin."""
    parts, found = parts_by_start(layout, carried), []
    for part in parts:
        states = part.states(carried)
        found.append(
            scanner.scan(theta, part.layout, states, keeps_states=True, keeps_rows=keeps_rows)
        )
        carried = _with_states(carried, part, found[-1].states)
    assert carried is not None
    each = in_layout_order(parts, [own.each for own in found]) if keeps_rows else None
    return Scanned(torch.stack([own.total for own in found]).sum(0), None, each), carried


def _with_states(carried: Carried | None, part: Part, states: Batch) -> Carried:
    if carried is None:
        return Carried(part.layout.keys, StateTable(states))
    keys, places = carried.keys, part.places
    if isinstance(places, slice):
        return carried.with_states(states)
    if places is None:
        keys = torch.cat([keys, part.layout.keys])
        places = torch.arange(len(carried.keys), len(keys), device="cpu")
    assert carried.table is not None
    return carried._replace(keys=keys, table=carried.table.changed(places, states, len(keys)))
