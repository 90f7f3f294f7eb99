"""Which steps the automatic Metropolis-Hastings move takes, and how hard it tries."""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from torchsmc.rejuvenators.mixing import MIXED, UNMIXED, Memory
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.runtime.linalg import scores_help

# A gradient move costs about a dozen fresh draws, so those go on while they beat this rate.
_GOOD_ACCEPTANCE = 0.15
# Below this, a kind of proposal is tried only now and then. A judgement.
_USELESS_ACCEPTANCE = 0.03
# Up to here a random walk is about as good as a gradient move for its cost. A judgement.
_MAX_WALK_DIMENSION = 6
# Beyond this, a walk along a funnel adds little to rescaled gradient steps. A judgement.
_MAX_FUNNEL_DIMENSION = 30
# A Gaussian target accepts about 0.8 of fresh draws. Below this, the target has another shape.
_FAITHFUL_ACCEPTANCE = 0.7
# Together they cost about as much as one Hamiltonian step does between walls.
_ONE_SIDED_STEPS = 24
# Hamiltonian steps for the tails of a nearly Gaussian target. Set on a latent Gaussian process,
# three latent classes and non-centred groups, whose sds came out 10 to 15% low without them.
_TAIL_STEPS = 4
# A target wider than this in its metric has separate modes, and local steps see only one each.
_MULTIMODAL_WIDTH = 6.0
# Bounds the cost of the tails. A judgement.
_MAX_TAIL_SWEEPS = 1800


class Effort(NamedTuple):
    #: The cost at which the move stops, for each of its `max_steps`.
    sweeps_per_step: float
    #: The move warns if it stops with more memory of its start than this.
    tolerance: float = math.inf
    fills_tails: bool = False

    @property
    def is_rough(self) -> bool:
        """Whether the move leaves it to a later one to vouch for the cloud."""
        return self.tolerance == math.inf


#: About one Hamiltonian step, which parts the copies of a particle.
BRIEF = Effort(0.12)
#: One or two, or a dozen fresh draws. With these, a cloud kept up with radon's 390 parameters.
ROUGH = Effort(0.18)
#: Enough for the steps of any but a hopeless target. A judgement.
USUAL = Effort(6.0, UNMIXED)
#: For the cloud that the user gets.
FINAL = Effort(30.0, 2 * MIXED, fills_tails=True)


def automatic_steps(walkers: Walkers, memory: Memory) -> Iterator[float]:
    """Cheap global proposals while they work, and local ones in between when they do not."""
    num_particles, dimension = walkers.positions.shape
    walkers.use_scores = scores_help(num_particles, dimension)
    for _ in range(3):
        if walkers.cover_acceptance > _GOOD_ACCEPTANCE:
            yield walkers.from_cover()
    acceptance = 0.0
    for _ in range(12 if walkers.can_fit_ellipsoids else 0):
        yield (acceptance := walkers.independent())
        if acceptance < _GOOD_ACCEPTANCE or memory.num_drifts:
            break
        if acceptance < 0.5 and walkers.prior_acceptance > acceptance:
            yield walkers.from_prior()
    jump = walkers.independent
    for lap in count():
        for _ in range(_ONE_SIDED_STEPS):
            if walkers.skewed is not None:
                yield walkers.one_sided()
        # While the rows count for little, the prior is still close to the target.
        for _ in range(8 if walkers.prior_acceptance > _GOOD_ACCEPTANCE / 2 else 1):
            if walkers.prior_acceptance > _USELESS_ACCEPTANCE:
                yield walkers.from_prior()
        for _ in range(3 if walkers.cover_acceptance > _GOOD_ACCEPTANCE else 1):
            if walkers.cover_acceptance > _USELESS_ACCEPTANCE:
                yield walkers.from_cover()
        if lap % 10 == 0 and walkers.can_fit_ellipsoids:
            yield (acceptance := walkers.independent())
            jump = walkers.independent
            if walkers.can_fit_mixtures:
                yield (mixture_acceptance := walkers.mixture())
                if mixture_acceptance > 1.3 * acceptance:  # it costs more to fit
                    jump, acceptance = walkers.mixture, mixture_acceptance
        for _ in range(3 if acceptance > _GOOD_ACCEPTANCE and not memory.num_drifts else 1):
            if acceptance > _USELESS_ACCEPTANCE:
                yield (acceptance := jump())
        seeks_funnel = dimension <= _MAX_FUNNEL_DIMENSION or not walkers.differentiable
        for _ in range(3 if seeks_funnel and walkers.funnels else 0):
            yield walkers.along_funnel()
        # Fresh draws cannot lead a cloud to where it has not been, but a gradient can.
        is_far = dimension > _MAX_WALK_DIMENSION or memory.num_drifts > 1
        use_gradient = (is_far or lap % 4 == 3) and walkers.differentiable
        # Gradients can mislead, as at a step or a wall, so a walk always has its turn.
        yield walkers.hamiltonian() if use_gradient and lap % 5 != 4 else walkers.random_walk()


def fill_tails(walkers: Walkers) -> list[float]:
    """Gradient steps for a cloud that fresh draws have mixed, unless those fit the target well.

    A tail that is heavier than the proposal's gets neither draws nor particles, so no test of
    either can miss it, and each refit to the cloud keeps it short. Only a local step walks in.
    """
    acceptances: list[float] = []
    for _ in range(_TAIL_STEPS):
        walkers.refit()
        if walkers.skewed is None:
            break
        acceptances += [walkers.one_sided(with_rest=False) for _ in range(3)]
    if acceptances or walkers.fresh_acceptance > _FAITHFUL_ACCEPTANCE or walkers.known_shape():
        return acceptances
    if not walkers.differentiable:
        return [walkers.random_walk() for _ in range(4 * _TAIL_STEPS)]
    width, budget = walkers.dynamics.metric.width, walkers.cost + _MAX_TAIL_SWEEPS
    # A walk needs steps as the square of the width, and more if fresh draws did the mixing.
    wanted = _TAIL_STEPS * (width**2 if width < _MULTIMODAL_WIDTH else 0)
    wanted += _TAIL_STEPS * (walkers.num_hamiltonian_steps < 2)
    while walkers.num_hamiltonian_steps < round(wanted) and walkers.cost < budget:
        acceptances.append(walkers.hamiltonian())
        if len(acceptances) % 8 == 0:
            walkers.refit()
    return acceptances
