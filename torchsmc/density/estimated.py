"""Rows whose likelihood is only estimated, as a factor of the posterior.

A particle must keep the estimate, and the inner filters, with which it was accepted (Andrieu and
Roberts, 2009). So each position's are remembered. That makes the estimate a plain function of the
position, which any move and any tempering can take.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchsmc.core.series import Carried
from torchsmc.data.batch import map_batch
from torchsmc.density.past import Past


@dataclass
class _Found:
    """What one scan has found, for positions in the order of their digests."""

    digests: Tensor
    totals: Tensor
    carried: Carried

    def places_of(self, digests: Tensor) -> tuple[Tensor, Tensor]:
        """Which of these it has, and where."""
        places = torch.searchsorted(self.digests, digests).clamp_max(len(self.digests) - 1)
        (known,) = (self.digests[places] == digests).nonzero(as_tuple=True)
        return known, places[known]


@dataclass(frozen=True, kw_only=True)
class EstimatedPast(Past):
    _found: list[_Found] = field(default_factory=list, compare=False)

    def remember(self, positions: Tensor, carried: Carried | None) -> None:
        """Copies of a particle take the filters of one of them."""
        assert carried is not None
        digests, places = _distinct(positions)
        own = _of_particles(carried, places)
        of_series = _states(own).get("log_likelihood", positions.new_zeros(0, len(places)))
        self._found[:] = [_Found(digests, of_series.sum(0), own)]

    def carried(self, positions: Tensor) -> Carried:
        digests = self._estimate(positions)
        first = self._found[0].carried
        states = map_batch(lambda x: x.new_empty(len(x), len(digests), *x.shape[2:]), first.states)
        for found in self._found:
            known, places = found.places_of(digests)
            for name, values in _states(_of_particles(found.carried, places)).items():
                states[name].index_copy_(1, known, values)
        return first.with_states(states)

    def keep_only(self, positions: Tensor) -> None:
        if len(self._found) > 1:
            own = positions[(distinct := _distinct(positions))[1]]
            self._found[:] = [_Found(distinct[0], self._own_log_prob(own), self.carried(own))]

    def _own_log_prob(self, positions: Tensor) -> Tensor:
        digests = self._estimate(positions)
        totals = self._found[0].totals.new_empty(len(digests))
        for found in self._found:
            known, places = found.places_of(digests)
            totals[known] = found.totals[places]
        return totals

    def _estimate(self, positions: Tensor) -> Tensor:
        """Scan for the positions that are new. Returns the digests of all."""
        digests = _digests(positions)
        is_new = torch.ones_like(digests, dtype=torch.bool)
        for found in self._found:
            is_new[found.places_of(digests)[0]] = False
        if is_new.any():
            distinct, places = _distinct(positions[is_new])
            totals, carried = self._scanned(positions[is_new][places], keeps_states=True)
            self._found.append(_Found(distinct, totals, carried.with_states(carried.states)))
        return digests


def _states(carried: Carried) -> dict[str, Tensor]:
    assert carried.states is not None
    return carried.states


def _of_particles(carried: Carried, places: Tensor) -> Carried:
    return carried.with_states(map_batch(lambda x: x.index_select(1, places), carried.states))


def _digests(positions: Tensor) -> Tensor:
    """64 bits for each. Two that differ in one coordinate never agree."""
    bits = positions.contiguous().view(torch.int64)
    factors = torch.arange(1, 2 * bits.shape[1], 2, device=bits.device) * 0x2545F4914F6CDD1D
    mixed = bits * factors
    return ((mixed ^ (mixed >> 32 & 0xFFFFFFFF)) * factors).sum(1)


def _distinct(positions: Tensor) -> tuple[Tensor, Tensor]:
    """The digests in order, and the place of a position with each."""
    digests, places = _digests(positions).sort(stable=True)
    is_first = torch.ones_like(digests, dtype=torch.bool)
    is_first[1:] = digests[1:] != digests[:-1]
    return digests[is_first], places[is_first]
