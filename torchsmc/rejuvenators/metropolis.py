"""The Metropolis-Hastings move of Ridgeway and Madigan (2003), section 3."""

from collections.abc import Iterator
from itertools import count, islice

import torch
from torch import Generator, Tensor

from torchsmc.particles import Cloud
from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.rejuvenators.mixing import MIXED, UNMIXED, Memory
from torchsmc.rejuvenators.proposals import Mixture
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.target import Target

_STEPS = {
    "independent": Walkers.independent,
    "mixture": Walkers.mixture,
    "random_walk": Walkers.random_walk,
    "hmc": Walkers.hamiltonian,
}
# A gradient move costs about a dozen fresh draws, so those go on while they beat this rate.
_GOOD_ACCEPTANCE = 0.15
_USELESS_ACCEPTANCE = 0.03
_MAX_WALK_DIMENSION = 6


class MetropolisHastings(Rejuvenator):
    """Accepts a proposal θ' with probability min(1, π(θ') q(θ | θ') / (π(θ) q(θ' | θ))).

    Args:
        proposal: "independent" (a Student-t fitted to the cloud), "mixture" (several),
            "random_walk", "hmc", or "auto", which picks among them by their acceptance.
        num_steps: Steps in each move; the paper takes one. By default, steps repeat until the
            particles are uncorrelated with where they started.
        max_steps: The limit on those repeats. A move that reaches it unmixed gives a warning.
    """

    def __init__(
        self, proposal: str = "auto", *, num_steps: int | None = None, max_steps: int = 100
    ) -> None:
        if proposal != "auto" and proposal not in _STEPS:
            raise ValueError(f"proposal must be one of {['auto', *_STEPS]}, got {proposal!r}")
        if max_steps < 1 or (num_steps is not None and num_steps < 1):
            raise ValueError("num_steps and max_steps must be at least 1")
        self.proposal, self.num_steps, self.max_steps = proposal, num_steps, max_steps

    def move(self, cloud: Cloud, target: Target, generator: Generator) -> Move:
        walkers = Walkers(cloud, target, generator)
        memory, left = Memory(_features(walkers)), 0.0
        acceptances: list[float] = []
        for acceptance in islice(self._steps(walkers), self.num_steps or self.max_steps):
            acceptances.append(acceptance)
            if self.num_steps is None and (left := memory(_features(walkers))) < MIXED:
                break
            if len(acceptances) % 4 == 0:
                walkers.refit()
        warning = None
        if left > UNMIXED:
            warning = (
                f"MetropolisHastings did not mix in {self.max_steps} steps, so a high ESS proves "
                "nothing: reparameterise the model, or raise max_steps or num_particles"
            )
        return Move(
            *walkers.in_cloud_order(),
            acceptance=sum(acceptances) / len(acceptances),
            num_steps=len(acceptances),
            tuning=walkers.tuning,
            warning=warning,
        )

    def _steps(self, walkers: Walkers) -> Iterator[float]:
        if self.proposal == "auto":
            yield from _automatic_steps(walkers)
        while True:
            yield _STEPS[self.proposal](walkers)


def _automatic_steps(walkers: Walkers) -> Iterator[float]:
    """Cheap global proposals while they work, and local ones in between when they do not."""
    num_particles, dimension = walkers.positions.shape
    for _ in range(12):
        yield (acceptance := walkers.independent())
        if acceptance < _GOOD_ACCEPTANCE:
            break
    can_mix = Mixture.size_for(num_particles * 3 // 4, dimension) > 1
    jump = walkers.mixture if can_mix else walkers.independent
    for lap in count():
        if lap % 8 == 0 or acceptance > _USELESS_ACCEPTANCE:
            for _ in range(3):
                yield (acceptance := jump())
                if acceptance < _GOOD_ACCEPTANCE:
                    break
        use_gradient = walkers.differentiable and (dimension > _MAX_WALK_DIMENSION or lap % 4 == 3)
        # Gradients can mislead, as at a step or a wall, so a walk always has its turn.
        yield walkers.hamiltonian() if use_gradient and lap % 5 != 4 else walkers.random_walk()


def _features(walkers: Walkers) -> Tensor:
    # The log density shows slow changes of scale, which leave each coordinate uncorrelated.
    # Its small jitter by position keeps a flat target from looking stuck.
    log_density = walkers.log_density + 1e-6 * walkers.positions[:, 0].sin()
    return torch.cat([walkers.positions, log_density[:, None]], 1)
