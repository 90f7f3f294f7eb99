"""Models whose rows carry state, and all that the filter and a posterior ask of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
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


class Carried(NamedTuple):
    """Where each series stands after its last row, under each particle."""

    #: `[series]`, on the CPU, in the order of their first rows.
    keys: Tensor
    #: With leaves `[series, particles, ...]`. None until the fit has weighed its particles.
    states: Batch | None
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
    #: The places and states of a few series that have gone on or begun since `states` was made, so
    #: that a row of one series does not copy the states of all.
    recent: tuple[Tensor, Batch] | None = None

    def whole(self) -> "Carried":
        """With all its states in `states`."""
        if self.recent is None:
            return self
        places, newer = self.recent

        def merged(old: Tensor, new: Tensor) -> Tensor:
            values = old.new_empty(len(self.keys), *old.shape[1:])
            values[: len(old)] = old
            return values.index_copy_(0, places.to(old.device), new)

        return self._replace(states=map_batch(merged, self.states, newer), recent=None)

    def states_at(self, places: Tensor | slice) -> Batch:
        if self.recent is None or isinstance(places, slice):
            return take(self.whole().states, places)
        found = take(self.states, places.clamp_max(count_rows(self.states) - 1))
        wanted, own = (places[:, None] == self.recent[0]).nonzero(as_tuple=True)
        newer = take(self.recent[1], own)
        return map_batch(lambda a, b: a.index_copy_(0, wanted.to(a.device), b), found, newer)

    def with_states(self, places: Tensor, states: Batch) -> "Carried":
        if self.recent is not None:
            (others,) = torch.isin(self.recent[0], places, invert=True).nonzero(as_tuple=True)
            places, states = map_batch(
                lambda *both: torch.cat(both), take(self.recent, others), (places, states)
            )
        changed = self._replace(recent=(places, states))
        # Each call copies the recent ones, and so at this count they have cost as much as all do.
        return changed if len(places) ** 2 < len(self.keys) else changed.whole()

    def saved(self) -> dict[str, Any]:
        return records.packed(copied(self.whole()._asdict(), "cpu"))

    @staticmethod
    def from_saved(saved: dict[str, Any] | None, device: torch.device) -> "Carried | None":
        if saved is None:
            return None
        carried = Carried(**copied(records.unpacked(saved), device))
        return carried._replace(keys=carried.keys.cpu())

    def at_origin(self, count: int) -> "Carried | None":
        """Before the kept rows, alike for so many particles."""
        if self.origin is None or not leaves(self.origin):
            return None
        states = map_batch(lambda leaf: leaf.expand(-1, count, *leaf.shape[2:]), self.origin)
        return Carried(self.keys[: count_rows(states)], states)

    @staticmethod
    def joined(of_ranks: Sequence["Carried"]) -> "Carried":
        """Their series in turn, except that those with an `origin` must be the first."""
        if len(parts := [each.whole() for each in of_ranks if len(each.keys)]) == 1:
            return parts[0]

        def join(batches: Iterable[Batch]) -> Batch:
            given = [batch for batch in batches if batch is not None and leaves(batch)]
            return map_batch(lambda *each: torch.cat(each), *given) if given else None

        keys, states = join(each.keys for each in parts), join(each.states for each in parts)
        if (origin := join(each.origin for each in parts)) is not None:
            first = join(known.keys for each in parts if (known := each.at_origin(1)))
            order = torch.isin(keys, first, invert=True).int().argsort(stable=True)
            keys, states = keys[order], None if states is None else take(states, order)
        return parts[0]._replace(keys=keys, states=states, origin=origin)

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
NO_SERIES = Carried(torch.zeros(0, dtype=torch.int64, device="cpu"), {})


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
        return None if carried is None or self.places is None else carried.states_at(self.places)


def parts_of(layout: Layout, carried: Carried | None) -> list[Part]:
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
    parts, found = parts_of(layout, carried), []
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
        return Carried(part.layout.keys, states)
    if isinstance(places := part.places, slice):
        return carried._replace(states=states, recent=None)
    if places is None:
        keys = torch.cat([carried.keys, part.layout.keys])
        places = torch.arange(len(carried.keys), len(keys), device="cpu")
        carried = carried._replace(keys=keys)
    return carried.with_states(places, states)
