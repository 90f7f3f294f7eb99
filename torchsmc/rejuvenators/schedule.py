"""Which steps the automatic Metropolis-Hastings move takes, and how hard it tries."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from torch import Tensor

from torchsmc.rejuvenators.mixing import MIXED, UNMIXED, squared_jumps
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.runtime.replay import replayed

# A kind gets a turn once the others have spent so many times its cost, however badly it did.
_PATIENCE = 100
# The share of a kind's past in its gain. It leaves a new kind a few steps to tune its length.
_KEPT = 0.25


class Effort(NamedTuple):
    #: The work, in sweeps, at which the move stops, for each of its `max_steps`.
    sweeps_per_step: float
    #: The move warns if it stops with more memory of its start than this.
    tolerance: float = math.inf
    #: Whether it also fills the tails, and goes on while the cloud grows.
    settles: bool = False
    #: The memory of its start below which the move stops.
    enough: float = MIXED

    @property
    def is_rough(self) -> bool:
        """Whether the move leaves it to a later one to vouch for the cloud."""
        return self.tolerance == math.inf


#: About one Hamiltonian step, which parts the copies of a particle.
BRIEF = Effort(0.12)
#: One or two, or nine fresh draws. With these, a cloud kept up with radon's 390 parameters.
ROUGH = Effort(0.18)
#: Enough for the steps of any but a hopeless target. A judgement.
USUAL = Effort(6.0, UNMIXED)
#: For the cloud that the user gets.
FINAL = Effort(30.0, 2 * MIXED, settles=True)


class Kind(NamedTuple):
    step: Callable[[Walkers], float]
    applies: Callable[[Walkers], object]
    #: In sweeps, with one for a step's own work and more for its fits. It is counted and never
    #: timed, so that one seed gives one result and ranks stay in step.
    cost: Callable[[Walkers], float]


def _one_sided_cost(walkers: Walkers) -> float:
    return 3 + math.ceil(1 / walkers.tuning.get("skewed_share", 1))


def _hamiltonian_cost(walkers: Walkers) -> float:
    return 2 + walkers.gradient_cost * walkers.tuning.get("hmc_leapfrogs", 3)


#: Steps that start from the particle, and so can lead a cloud to where it has not been.
LOCAL = {
    "one_sided": Kind(Walkers.one_sided, lambda w: w.skewed, _one_sided_cost),
    "hmc": Kind(Walkers.hamiltonian, lambda w: w.differentiable, _hamiltonian_cost),
    "funnel": Kind(Walkers.along_funnel, lambda w: w.funnels, lambda _: 3),
    "random_walk": Kind(Walkers.random_walk, lambda _: True, lambda _: 2),
}
#: Of kinds that promise as much, the first is tried first.
KINDS = {
    "cover": Kind(Walkers.from_cover, lambda w: w.has_cover, lambda _: 2),
    "independent": Kind(Walkers.independent, lambda w: w.can_fit_ellipsoids, lambda _: 2),
    "prior": Kind(Walkers.from_prior, lambda w: w.is_tempered, lambda _: 2),
    "mixture": Kind(Walkers.mixture, lambda w: w.can_fit_mixtures, lambda _: 6),
    **LOCAL,
}


class _Travel(NamedTuple):
    """Squared jumps, summed over the steps so far."""

    by_particle: Tensor
    by_feature: Tensor
    #: For each feature too.
    by_local_steps: Tensor


class Scheduler:
    """Takes the kind of step that has lately gone furthest for its cost.

    A step's gain is its mean squared jump, which is 1 for an independent draw. It counts most for
    the particles and features that have travelled least. One choice serves the whole cloud, so
    each step leaves the target invariant. Gains pass to the next move through the tuning.
    """

    def __init__(self, walkers: Walkers, budget: float) -> None:
        self._walkers, self.budget = walkers, budget
        #: The cost of its steps so far.
        self.work = 0.0
        count, dimension = walkers.positions.shape
        self._travel = _Travel(*map(walkers.positions.new_zeros, [count, *[dimension + 1] * 2]))

    @property
    def crossings(self) -> float:
        """How often local steps have crossed the cloud, in the feature that they move least."""
        return float(self._travel.by_local_steps.min())

    def step(self, kinds: Mapping[str, Kind] = KINDS) -> float:
        """Returns the share of proposals that were accepted."""
        walkers, tuning = self._walkers, self._walkers.tuning
        for name in sorted(kinds, key=lambda name: -self._promise(name, kinds[name])):
            if kinds[name].applies(walkers):
                break
            tuning[f"{name}_turn"] = tuning.get("work", 0)  # asking may cost a fit
        before = walkers.features
        acceptance, cost = kinds[name].step(walkers), kinds[name].cost(walkers)
        gain = self._measure(squared_jumps(before, walkers.features), name in LOCAL)
        tuning[f"{name}_gain"] = _KEPT * self._gain(name) + (1 - _KEPT) * gain
        tuning["work"] = tuning[f"{name}_turn"] = tuning.get("work", 0) + cost
        self.work += cost
        return acceptance

    def _promise(self, name: str, kind: Kind) -> float:
        tuning, cost = self._walkers.tuning, kind.cost(self._walkers)
        if tuning.get("work", 0) - tuning.get(f"{name}_turn", 0) > _PATIENCE * cost:
            return math.inf
        # A step may overrun the budget, so a short move does best with the longest step.
        return self._gain(name) / min(cost, self.budget)

    def _gain(self, name: str) -> float:
        """A kind that is yet to be tried is taken to be perfect."""
        return self._walkers.tuning.get(f"{name}_gain", 1.0)

    def _measure(self, jumps: Tensor, is_local: bool) -> float:
        gain, self._travel = _travelled(jumps, self._travel, is_local)
        return float(gain)


@replayed
def _travelled(jumps: Tensor, before: _Travel, is_local: bool) -> tuple[Tensor, _Travel]:
    """A step's gain, and the travel with it."""
    # A correlation with the start falls about as exp(-travel). Weights as steep as that would
    # leave a few particles to decide.
    features = (-2 * before.by_feature).softmax(0)
    particles = (-3 * before.by_particle.log1p()).softmax(0)
    by_particle, by_feature = jumps @ features, jumps.mean(0)
    locally = before.by_local_steps + by_feature if is_local else before.by_local_steps
    after = _Travel(before.by_particle + by_particle, before.by_feature + by_feature, locally)
    return particles @ by_particle, after
