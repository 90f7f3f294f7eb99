"""The Metropolis-Hastings move of Ridgeway and Madigan (2003), section 3."""

import math
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from functools import partial
from typing import TypeGuard

from torch import Generator

from torchsmc.core.arguments import one_of
from torchsmc.core.model import Model
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target
from torchsmc.errors import ArgumentError
from torchsmc.problems import Problem
from torchsmc.rejuvenators.base import Move, Rejuvenator, check_steps
from torchsmc.rejuvenators.blocks import BlockWalkers, check_widths
from torchsmc.rejuvenators.mixing import MIXED, Memory
from torchsmc.rejuvenators.schedule import LOCAL, USUAL, Effort, Scheduler
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.runtime.linalg import scores_help

_STEPS: dict[str, Callable[..., float]] = {
    "independent": Walkers.independent,
    "mixture": Walkers.mixture,
    "random_walk": Walkers.random_walk,
    "hmc": Walkers.hamiltonian,
    "within_gibbs": BlockWalkers.within_gibbs,
}
# How many times its limit a drifting cloud may take before the move gives up. A judgement.
_MAX_EXTENSION = 3
# A Gaussian target accepts about 0.8 of fresh draws. Below this, the target has another shape.
_FAITHFUL_ACCEPTANCE = 0.7
# Local steps cross the cloud once, and so many times more for each unit of its metric's width. The
# further a target is from a Gaussian, the more of their jumps go back and forth. Set on a latent
# Gaussian process, three latent classes and non-centred groups, whose sds were 10 to 20% low.
_CROSSINGS_PER_WIDTH = 2
# The share of a budget in which local steps show their pace: a few Hamiltonian ones.
_TRIAL = 0.03


class MetropolisHastings(Rejuvenator):
    """Accepts a proposal θ' with probability min(1, π(θ') q(θ | θ') / (π(θ) q(θ' | θ))).

    Args:
        proposal: "independent" (a Student-t fitted to the cloud), "mixture" (several),
            "random_walk", "hmc", or "auto", which favours those that go furthest for their cost.
            "within_gibbs" is the paper's: each named parameter in turn, from a uniform box.
        num_steps: Steps in each move; the paper takes one. By default, steps repeat until the
            particles are uncorrelated with where they started.
        max_steps: The limit on those repeats, tripled while the cloud drifts as a whole. "auto"
            counts work instead, at six sweeps a step. A move that ends unmixed gives a warning.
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
        walkers.use_scores = self.proposal == "auto" and scores_help(*cloud.positions.shape)
        acceptances: list[float] = []
        warning = self._settle(walkers, cloud.inflation, acceptances)
        return Move(
            *walkers.in_cloud_order(),
            acceptance=sum(acceptances) / len(acceptances),
            num_steps=len(acceptances),
            tuning=walkers.tuning,
            warning=warning,
        )

    def _settle(
        self, walkers: Walkers, inflation: float, acceptances: list[float]
    ) -> Problem | None:
        """The last move repeats until it leaves the cloud as it found it. Others mix once."""
        effort, work = self._effort, 0.0
        budget = math.inf if self.num_steps else effort.sweeps_per_step * self.max_steps
        while True:
            memory, scheduler = Memory(walkers.features, inflation), Scheduler(walkers, budget)
            left = self._mix(walkers, memory, scheduler, acceptances)
            is_adrift = left >= MIXED and memory.num_drifts >= _MAX_EXTENSION
            if left > effort.tolerance or (is_adrift and not effort.is_rough):
                return Problem(
                    "not-mixed",
                    f"MetropolisHastings did not mix in {self.max_steps} steps, so a high ESS "
                    "proves nothing",
                    "Reparameterise the model, or raise max_steps or num_particles",
                )
            if not effort.settles:
                return None
            _fill_tails(walkers, scheduler, acceptances)
            if not (change := memory.change(walkers.features)):
                return None
            inflation, work = 1.0, work + scheduler.work
            if work + scheduler.work > _MAX_EXTENSION * budget:
                return Problem(
                    "still-spreading",
                    "the cloud was still moving or spreading when the fit ended, lately by "
                    f"{change:.0%} of an sd, so means and sds may be off by as much",
                    "Reparameterise the model, or raise the max_steps of MetropolisHastings",
                )

    def _mix(
        self, walkers: Walkers, memory: Memory, scheduler: Scheduler, acceptances: list[float]
    ) -> float:
        """Step until the walkers have mixed or a limit is reached. Returns the memory left."""
        effort, left, is_automatic = self._effort, 0.0, self.proposal == "auto"
        step = scheduler.step if is_automatic else partial(_STEPS[self.proposal], walkers)
        for count in _repeated(step, walkers, acceptances):
            if self.num_steps:
                if count >= self.num_steps:
                    break
                continue
            floor = max(walkers.unmoved, 0.0 if effort.is_rough else walkers.unreached)
            left = floor if floor > max(2 * MIXED, effort.enough) else memory(walkers.features)
            # A cloud that is still travelling gets longer, since it is plainly not there yet.
            extension = 1 if effort.is_rough else min(1 + memory.num_drifts, _MAX_EXTENSION)
            spent = scheduler.work / scheduler.budget if is_automatic else count / self.max_steps
            if left < effort.enough or spent >= extension:
                break
        return left


def _repeated(
    step: Callable[[], float], walkers: Walkers, acceptances: list[float]
) -> Iterator[int]:
    """Takes steps without end, and counts them."""
    while True:
        acceptances.append(step())
        yield len(acceptances)
        if len(acceptances) % (8 if walkers.use_scores else 4) == 0:
            walkers.refit()


def _fill_tails(walkers: Walkers, scheduler: Scheduler, acceptances: list[float]) -> None:
    """Local steps for a cloud that has mixed, unless fresh draws fit the target well.

    A tail that is heavier than the proposal's gets neither draws nor particles, so no test of
    either can miss it, and each refit to the cloud keeps it short. Only a local step walks in.
    """
    walkers.refit()
    is_faithful = walkers.fresh_acceptance > _FAITHFUL_ACCEPTANCE or walkers.known_shape()
    if is_faithful and not walkers.skewed:
        return
    start, steps = scheduler.work, _repeated(partial(scheduler.step, LOCAL), walkers, acceptances)
    while scheduler.crossings < 1 + _CROSSINGS_PER_WIDTH * walkers.tuning.get("hmc_width", 1):
        # Steps that will not cross the cloud twice are each held within one of several modes.
        spent = (scheduler.work - start) / scheduler.budget
        if spent >= 1 or (spent > _TRIAL and scheduler.crossings < 2 * spent):
            break
        next(steps)


def may_intervene(rejuvenator: Rejuvenator) -> TypeGuard[MetropolisHastings]:
    """A user who writes a move, or fixes its steps, means the cloud to be carried by it alone."""
    return type(rejuvenator) is MetropolisHastings and rejuvenator.num_steps is None


def at_effort(rejuvenator: Rejuvenator, effort: Effort) -> MetropolisHastings | None:
    """None for any move but the automatic one: the others do just what the user asked for."""
    if not may_intervene(rejuvenator) or rejuvenator.proposal != "auto":
        return None
    changed = copy(rejuvenator)
    changed._effort = effort
    return changed
