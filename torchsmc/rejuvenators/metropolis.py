"""The Metropolis-Hastings move of Ridgeway and Madigan (2003), section 3."""

import math
from collections.abc import Callable, Iterator, Mapping
from copy import copy

import torch
from torch import Generator, Tensor

from torchsmc.core.arguments import one_of
from torchsmc.core.model import Model
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target
from torchsmc.errors import ArgumentError
from torchsmc.problems import Problem
from torchsmc.rejuvenators.base import Move, Rejuvenator, check_steps
from torchsmc.rejuvenators.blocks import BlockWalkers, check_widths
from torchsmc.rejuvenators.mixing import MIXED, Memory
from torchsmc.rejuvenators.schedule import USUAL, Effort, automatic_steps, fill_tails
from torchsmc.rejuvenators.walkers import Walkers

_STEPS: dict[str, Callable[..., float]] = {
    "independent": Walkers.independent,
    "mixture": Walkers.mixture,
    "random_walk": Walkers.random_walk,
    "hmc": Walkers.hamiltonian,
    "within_gibbs": BlockWalkers.within_gibbs,
}
# How many times `max_steps` a drifting cloud may take before the move gives up. A judgement.
_MAX_EXTENSION = 3


class MetropolisHastings(Rejuvenator):
    """Accepts a proposal θ' with probability min(1, π(θ') q(θ | θ') / (π(θ) q(θ' | θ))).

    Args:
        proposal: "independent" (a Student-t fitted to the cloud), "mixture" (several),
            "random_walk", "hmc", or "auto", which picks among them by their acceptance.
            "within_gibbs" is the paper's: each named parameter in turn, from a uniform box.
        num_steps: Steps in each move; the paper takes one. By default, steps repeat until the
            particles are uncorrelated with where they started.
        max_steps: The limit on those repeats, tripled while the cloud drifts as a
            whole. A move that reaches the limit unmixed gives a warning.
        widths: For "within_gibbs", fixed widths by name, on the parameter's own scale. The
            other boxes follow the cloud.

    Example:
        >>> import torch, torchsmc
        >>> from torchsmc.models import LinearRegression
        >>> from torchsmc.rejuvenators import MetropolisHastings
        >>> x = torch.linspace(-1, 1, 100)[:, None]
        >>> y = 2 * x[:, 0] + torch.arange(100).sin() / 4
        >>> move = MetropolisHastings("random_walk")
        >>> pf = torchsmc.ParticleFilter(
        ...     LinearRegression(1), 200, rejuvenator=move, seed=0, progress=False
        ... )
        >>> round(float(pf.fit((x, y)).mean["beta"]))
        2
    """

    _effort = USUAL

    def __init__(
        self,
        proposal: str = "auto",
        *,
        num_steps: int | None = None,
        max_steps: int = 100,
        widths: Mapping[str, float] | None = None,
    ) -> None:
        one_of("proposal", proposal, "auto", *_STEPS)
        check_steps(num_steps, max_steps)
        self.proposal, self.num_steps, self.max_steps = proposal, num_steps, max_steps
        self.widths = dict(widths or {})
        if self.widths and proposal != "within_gibbs":
            cause = 'widths are only for proposal="within_gibbs"'
            raise ArgumentError(cause, kind="unused-option", parameter="widths")

    def check(self, model: Model, num_particles: int, dimension: int) -> None:
        check_widths(self.widths, model)

    def move(self, cloud: Cloud, target: Target, generator: Generator) -> Move:
        walkers = (
            BlockWalkers(cloud, target, generator, self.widths)
            if self.proposal == "within_gibbs"
            else Walkers(cloud, target, generator)
        )
        memory, effort = Memory(_features(walkers), cloud.inflation), self._effort
        acceptances: list[float] = []
        left = self._mix(walkers, memory, acceptances)
        if effort.fills_tails and left <= effort.tolerance:
            acceptances += fill_tails(walkers)
            if memory.has_drifted(_features(walkers)):
                left = self._mix(walkers, memory, acceptances)
                left = 1.0 if memory.has_drifted(_features(walkers)) else left
        is_adrift = left >= MIXED and memory.num_drifts >= _MAX_EXTENSION and not effort.is_rough
        warning = None
        if left > effort.tolerance or is_adrift:
            warning = Problem(
                "not-mixed",
                f"MetropolisHastings did not mix in {self.max_steps} steps, so a high ESS proves "
                "nothing",
                "Reparameterise the model, or raise max_steps or num_particles",
            )
        return Move(
            *walkers.in_cloud_order(),
            acceptance=sum(acceptances) / len(acceptances),
            num_steps=len(acceptances),
            tuning=walkers.tuning,
            warning=warning,
        )

    def _mix(self, walkers: Walkers, memory: Memory, acceptances: list[float]) -> float:
        """Step until the walkers have mixed or a limit is reached. Returns the memory left."""
        effort, left = self._effort, 0.0
        is_automatic = self.proposal == "auto" and self.num_steps is None
        max_sweeps = effort.sweeps_per_step * self.max_steps if is_automatic else math.inf
        for acceptance in self._steps(walkers, memory):
            acceptances.append(acceptance)
            if self.num_steps is None:
                floor = float(walkers.unmoved.double().mean())
                floor = max(floor, 0.0 if effort.is_rough else walkers.unreached)
                left = floor if floor > 2 * MIXED else memory(_features(walkers))
                if left < MIXED:
                    break
            # A cloud that is still travelling gets longer, since it is plainly not there yet.
            limit = self.num_steps or self.max_steps * min(1 + memory.num_drifts, _MAX_EXTENSION)
            if len(acceptances) >= limit or walkers.cost >= max_sweeps:
                break
            if len(acceptances) % (8 if walkers.use_scores else 4) == 0:
                walkers.refit()
        return left

    def _steps(self, walkers: Walkers, memory: Memory) -> Iterator[float]:
        if self.proposal == "auto":
            yield from automatic_steps(walkers, memory)
        while True:
            yield _STEPS[self.proposal](walkers)


def at_effort(rejuvenator: Rejuvenator, effort: Effort) -> MetropolisHastings | None:
    """None for any move but the automatic one: the others do just what the user asked for."""
    if type(rejuvenator) is not MetropolisHastings:
        return None
    if rejuvenator.proposal != "auto" or rejuvenator.num_steps is not None:
        return None
    changed = copy(rejuvenator)
    changed._effort = effort
    return changed


def _features(walkers: Walkers) -> Tensor:
    # The log density shows slow changes of scale, which leave each coordinate uncorrelated.
    # Its small jitter by position keeps a flat target from looking stuck.
    log_density = walkers.log_density + 1e-6 * walkers.positions[:, 0].sin()
    return torch.cat([walkers.positions, log_density[:, None]], 1)
