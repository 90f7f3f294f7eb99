"""Hamiltonian trajectories on a density that is nearly a standard Gaussian."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Generator, Tensor

from torchsmc.density.target import Factor
from torchsmc.kernels.values import choose
from torchsmc.numerics.hamiltonian import Leapfrog, Point, accepts, adapted, integrate
from torchsmc.numerics.hamiltonian_metrics import Identity
from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.runtime import rng
from torchsmc.smc.chains.coordinates import Mapped
from torchsmc.smc.chains.swapping import Swaps

# A quarter turn gives an independent draw. A little more makes up for refusals.
_SHORTEST_TURN, _LONGEST_TURN = 0.4 * math.pi, 0.75 * math.pi
# Bounds the cost of a trajectory on a target that no whitening has tamed.
_MAX_KICKS = 128
_AIMED_ACCEPTANCE = 0.85
# An error in the energy of this many nats is no chance: the step is unstable there.
_DIVERGENT_NATS = 50.0

Chains = Point[Tensor, tuple[()]]


class Outcome(NamedTuple):
    acceptance: float
    #: The share of the chains whose trajectory diverged.
    divergent: float
    num_kicks: int


@dataclass(frozen=True)
class Pace:
    #: The angle between two kicks.
    step: float
    #: The target's largest sd, along which a turn takes that much longer.
    width: float = 1.0

    @property
    def kicks(self) -> float:
        """In a quarter turn. Each is a pass over the rows."""
        return math.pi / 2 * self.width / self.step

    def adapted(self, outcome: Outcome) -> "Pace":
        # Divergences keep chains out of a narrow region, so they count for more than refusals.
        acceptance = outcome.acceptance - 2 * outcome.divergent
        step = adapted(self.step, acceptance, _AIMED_ACCEPTANCE, (1e-4, math.pi / 2), gain=1.0)
        return replace(self, step=step)


class Ensemble(NamedTuple):
    """Chains on their way."""

    #: Nearly a standard Gaussian.
    density: Mapped
    chains: Chains
    pace: Pace
    swaps: Swaps | None = None

    def at(self, points: Tensor) -> "Ensemble":
        return self._replace(chains=placed(self.density, points))

    def advanced(self, generator: Generator) -> tuple["Ensemble", Outcome]:
        """By one trajectory, and then any swaps."""
        density = self.density
        chains, outcome = walk(density, self.chains, self.pace, generator)
        if self.swaps is None:
            return self._replace(chains=chains), outcome
        swapped = self.swaps(density.density, density.positions(chains.position.T), generator)
        return self.at(density.points(swapped)), outcome


def placed(density: Factor, points: Tensor) -> Chains:
    heights, slopes = density.log_prob_and_gradient(points)
    return Point(points.T, slopes.T, heights, ())


def walk(
    density: Factor, chains: Chains, pace: Pace, generator: Generator
) -> tuple[Chains, Outcome]:
    """One trajectory of each chain. Its length is random, so that no direction comes full turn."""
    count = len(chains.log_density)
    uniforms = rng.uniform((2 * count + 1,), generator)
    turn = _SHORTEST_TURN + float(uniforms[-1]) * (_LONGEST_TURN * pace.width - _SHORTEST_TURN)
    kicks = min(math.ceil(turn / pace.step), _MAX_KICKS)
    angles = min(turn / kicks, pace.step) * (0.9 + 0.2 * uniforms[:count])
    flight = integrate(
        chains,
        symmetric_noise(chains.position.T.shape, generator).T,
        lambda at: placed(density, at.T),
        Identity(),
        Leapfrog.turning(angles, kicks),
    )
    log_ratio = flight.log_ratio(chains).nan_to_num(-math.inf)
    end = choose(accepts(log_ratio, uniforms[count:-1]), flight.end, chains)
    acceptance, divergent = log_ratio.clamp_max(0).exp(), (log_ratio < -_DIVERGENT_NATS).double()
    return end, Outcome(float(acceptance.mean()), float(divergent.mean()), kicks)
