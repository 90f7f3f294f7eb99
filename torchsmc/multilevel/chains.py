"""The order of the moves, and how the chains are started, tuned and saved."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Generator
from torch.distributions import Distribution

from torchsmc.core.model import Theta
from torchsmc.core.protocols import ChainGroup
from torchsmc.data.batch import Batch
from torchsmc.models.glm.base import GeneralizedLinearModel
from torchsmc.models.multilevel.groups import GroupEffects
from torchsmc.multilevel.climbing import find_top, stuck_groupings
from torchsmc.multilevel.movers import Hamiltonian
from torchsmc.multilevel.start import gather_rows
from torchsmc.multilevel.sweeper import ChainGeometry, Sweeper
from torchsmc.multilevel.sweeps import Sweeps
from torchsmc.problems import Entry, Problem
from torchsmc.runtime import rng
from torchsmc.runtime.devices import copied
from torchsmc.runtime.ranks import Ranks

# Sweeps between tunings of the steps, and the shares of the burn-in after which the geometry is
# measured again, and then the scales' part of it refined. Not sensitive.
_TUNING_SWEEPS, _MEASURED_AFTER, _REFINED_AFTER = 5, (0.15, 0.4), (0.5, 0.6, 0.7)
# The subspace redraws the small groupings. Their own move, at every so many sweeps, is for tails.
_SMALL_EVERY = 4
_RIVAL = Problem(
    "rival-group-mode",
    "there is another mode, with another sd of the group effects, which may hold much of the "
    "posterior and which the chains leave out. That happens where a column's slope within groups "
    "is far from that between them",
    "Add its mean in each group as another column",
)


class MultilevelChains(ChainGroup):
    """Nothing is tuned after the burn-in, so every later sweep leaves the posterior invariant."""

    def __init__(
        self,
        regression: GeneralizedLinearModel,
        groups: Mapping[str, GroupEffects],
        priors: dict[str, Distribution],
        batches: Sequence[Batch],
        num_chains: int,
        seed: int,
        burn_in: int,
        ranks: Ranks,
    ) -> None:
        self._names, self._device = list(groups), regression.device
        self._seed, self._burn_in, self._sweeps = seed, burn_in, 0
        self._random = rng.make_generator(0, self._device)
        rows = gather_rows(regression, list(groups.values()), batches, num_chains, ranks)
        self._sweeper = Sweeper(rows, regression, groups, priors, self._generator(-1))
        self._sweeping = Sweeps(self._sweeper)
        #: For the subspace, and for the scales. Those are skewed, and one step sticks in a tail.
        self._movers = [Hamiltonian(), Hamiltonian(2, least_fineness=2)]
        self._has_climbed = self._has_rival = False
        effects = sum(grouping.num_levels * grouping.size for grouping in rows.groupings)
        self.costs = 0.0, 2e6 + num_chains * ((len(groups) + 2) * rows.num_rows + 30 * effects)

    @property
    def extra_rows(self) -> list[int]:
        return [self._sweeping.rows_read]

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        sweeper, visited = self._sweeper, []
        # This makes small operations cheaper. What leaves here is joined afterwards, and ordinary.
        with torch.inference_mode():
            if not self._has_climbed:
                self._has_rival, self._has_climbed = find_top(sweeper, self._generator(-2)), True
            for _ in range(num_draws):
                for _ in range(thin):
                    self._sweep()
                visited.append(sweeper.where())
        sweeper.rows.ranks.check_same(sweeper.scales.position)
        coefficients, positions, effects = zip(*visited, strict=True)
        flat = sweeper.prior.parameters(torch.cat(coefficients, 1))
        flat |= sweeper.space.parameters(torch.cat(positions, 1))
        draws = {k: v.unflatten(0, (num_draws, -1)).transpose(0, 1) for k, v in flat.items()}
        stacked = (torch.stack(each).movedim(-1, 0) for each in zip(*effects, strict=True))
        return draws | dict(zip(self._names, stacked, strict=True))

    def problems(self) -> list[Problem]:
        found = [_RIVAL] if self._has_rival else []
        return found + [_stuck(self._names[g]) for g in stuck_groupings(self._sweeper)]

    def state_dict(self) -> dict[str, Any]:
        sweeper = self._sweeper
        state = {
            "seed": self._seed,
            "sweeps": self._sweeps,
            "has_rival": self._has_rival,
            "place": sweeper.where(),
            "geometry": sweeper.geometry if self._has_climbed else None,
            "integrators": [vars(m) | {"accepted": float(m.accepted)} for m in self._movers],
        }
        return copied(state, "cpu")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["geometry"] is None:  # they had not left their start
            return
        state = copied(state, self._device)
        self._seed, self._sweeps, self._has_climbed = state["seed"], state["sweeps"], True
        self._movers = [Hamiltonian(**each) for each in state["integrators"]]
        self._has_rival = state["has_rival"]
        self._sweeper.restore(state["place"], ChainGeometry.from_saved(state["geometry"]))

    def _sweep(self) -> None:
        sweeper, generator = self._sweeper, self._generator(self._sweeps)
        self._sweeping.take(self._movers, generator, with_small=self._sweeps % _SMALL_EVERY == 0)
        self._sweeps += 1
        if self._sweeps in (int(share * self._burn_in) for share in _MEASURED_AFTER):
            sweeper.measure()
        elif self._sweeps in (later := [int(share * self._burn_in) for share in _REFINED_AFTER]):
            sweeper.refine_scales(1 / (2 + later.index(self._sweeps)))
        if self._sweeps <= self._burn_in and self._sweeps % _TUNING_SWEEPS == 0:
            for mover in self._movers:
                mover.tune(may_coarsen=2 * self._sweeps < self._burn_in)

    def _generator(self, sweep: int) -> Generator:
        # Each sweep has its own seed, so a checkpoint needs no device's generator state.
        return self._random.manual_seed((self._seed + sweep) % 2**62)


def _stuck(grouping: str) -> Problem:
    return Problem(
        "stuck-levels",
        (
            "some levels of ",
            Entry(grouping),
            " have effects that are stuck far from where their rows put them, so the "
            "posterior is wrong",
        ),
        "Look for extreme outcomes, weights or offsets, or raise burn_in",
    )
