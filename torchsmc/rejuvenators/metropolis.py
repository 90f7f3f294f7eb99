"""The Metropolis-Hastings move of Ridgeway and Madigan (2003), section 3."""

from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import Any

import torch
from torch import Generator, Tensor

from torchsmc.core.model import Model
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target
from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.rejuvenators.blocks import BlockWalkers, check_widths
from torchsmc.rejuvenators.mixing import MIXED, UNMIXED, Memory
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.runtime.linalg import scores_help

_STEPS: dict[str, Callable[[Any], float]] = {
    "independent": Walkers.independent,
    "mixture": Walkers.mixture,
    "random_walk": Walkers.random_walk,
    "hmc": Walkers.hamiltonian,
    "within_gibbs": BlockWalkers.within_gibbs,
}
# A gradient move costs about a dozen fresh draws, so those go on while they beat this rate.
_GOOD_ACCEPTANCE = 0.15
# Below this, a kind of proposal is tried only now and then. A judgement.
_USELESS_ACCEPTANCE = 0.03
# Up to here a random walk is about as good as a gradient move for its cost. A judgement.
_MAX_WALK_DIMENSION = 6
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

    def __init__(
        self,
        proposal: str = "auto",
        *,
        num_steps: int | None = None,
        max_steps: int = 100,
        widths: Mapping[str, float] | None = None,
    ) -> None:
        if proposal != "auto" and proposal not in _STEPS:
            raise ValueError(f"proposal must be one of {['auto', *_STEPS]}, got {proposal!r}")
        if max_steps < 1 or (num_steps is not None and num_steps < 1):
            raise ValueError("num_steps and max_steps must be at least 1")
        self.proposal, self.num_steps, self.max_steps = proposal, num_steps, max_steps
        self.widths = dict(widths or {})
        if self.widths and proposal != "within_gibbs":
            raise ValueError('widths are only for proposal="within_gibbs"')

    def check(self, model: Model, num_particles: int, dimension: int) -> None:
        check_widths(self.widths, model)

    def move(self, cloud: Cloud, target: Target, generator: Generator) -> Move:
        walkers = (
            BlockWalkers(cloud, target, generator, self.widths)
            if self.proposal == "within_gibbs"
            else Walkers(cloud, target, generator)
        )
        memory, left = Memory(_features(walkers), cloud.inflation), 0.0
        acceptances: list[float] = []
        for acceptance in self._steps(walkers, memory):
            acceptances.append(acceptance)
            if self.num_steps is None:
                floor = max(float(walkers.unmoved.double().mean()), walkers.unreached)
                left = floor if floor > 2 * MIXED else memory(_features(walkers))
                if left < MIXED:
                    break
            # A cloud that is still travelling gets longer, since it is plainly not there yet.
            limit = self.num_steps or self.max_steps * min(1 + memory.num_drifts, _MAX_EXTENSION)
            if len(acceptances) >= limit:
                break
            if len(acceptances) % (8 if walkers.use_scores else 4) == 0:
                walkers.refit()
        warning = None
        if left > UNMIXED or (left >= MIXED and memory.num_drifts >= _MAX_EXTENSION):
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

    def _steps(self, walkers: Walkers, memory: Memory) -> Iterator[float]:
        if self.proposal == "auto":
            yield from _automatic_steps(walkers, memory)
        while True:
            yield _STEPS[self.proposal](walkers)


def _automatic_steps(walkers: Walkers, memory: Memory) -> Iterator[float]:
    """Cheap global proposals while they work, and local ones in between when they do not."""
    num_particles, dimension = walkers.positions.shape
    walkers.use_scores = scores_help(num_particles, dimension)
    for _ in range(12):
        yield (acceptance := walkers.independent())
        if acceptance < _GOOD_ACCEPTANCE or memory.num_drifts:
            break
        if acceptance < 0.5 and walkers.prior_acceptance > acceptance:
            yield walkers.from_prior()
    jump = walkers.independent
    for lap in count():
        # While the rows count for little, the prior is still close to the target.
        for _ in range(8 if walkers.prior_acceptance > _GOOD_ACCEPTANCE / 2 else 1):
            if walkers.prior_acceptance > _USELESS_ACCEPTANCE:
                yield walkers.from_prior()
        if lap % 10 == 0:
            yield (acceptance := walkers.independent())
            jump = walkers.independent
            if walkers.can_fit_mixtures:
                yield (mixture_acceptance := walkers.mixture())
                if mixture_acceptance > 1.3 * acceptance:  # it costs more to fit
                    jump, acceptance = walkers.mixture, mixture_acceptance
        for _ in range(3 if acceptance > _GOOD_ACCEPTANCE and not memory.num_drifts else 1):
            if acceptance > _USELESS_ACCEPTANCE:
                yield (acceptance := jump())
        for _ in range(3 if walkers.funnels else 0):
            yield walkers.along_funnel()
        # Fresh draws cannot lead a cloud to where it has not been, but a gradient can.
        is_far = dimension > _MAX_WALK_DIMENSION or memory.num_drifts > 1
        use_gradient = walkers.differentiable and (is_far or lap % 4 == 3)
        # Gradients can mislead, as at a step or a wall, so a walk always has its turn.
        yield walkers.hamiltonian() if use_gradient and lap % 5 != 4 else walkers.random_walk()


def _features(walkers: Walkers) -> Tensor:
    # The log density shows slow changes of scale, which leave each coordinate uncorrelated.
    # Its small jitter by position keeps a flat target from looking stuck.
    log_density = walkers.log_density + 1e-6 * walkers.positions[:, 0].sin()
    return torch.cat([walkers.positions, log_density[:, None]], 1)
