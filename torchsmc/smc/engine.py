"""Reweight, resample and move: the operations that every step is made of."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchsmc.core import labels
from torchsmc.core.abilities import abilities_of
from torchsmc.core.overrides import is_custom
from torchsmc.core.space import Space
from torchsmc.data.stream import Stream
from torchsmc.density.cloud import Cloud
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.repeats import without_repeats
from torchsmc.density.rows import Context, Rows
from torchsmc.density.target import (
    Factor,
    Geometry,
    Prior,
    Target,
    impossible_if_undefined,
    terms_of,
)
from torchsmc.errors import InferenceError
from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.rejuvenators.metropolis import at_effort
from torchsmc.rejuvenators.mixing import Memory
from torchsmc.rejuvenators.proposals import EllipsoidMixture
from torchsmc.rejuvenators.repeating import move_until_mixed
from torchsmc.rejuvenators.schedule import USUAL, Effort
from torchsmc.runtime import rng
from torchsmc.runtime.resampling import Scheme
from torchsmc.smc.sample import Sample
from torchsmc.smc.state import State

# A move that leaves this squared correlation with its start has done nothing. A judgement.
_STUCK = 0.95
# A spread this small beside a value leaves float64 four digits, too few for a move.
_RESOLUTION = 1e-12
Powers = list[tuple[float, Factor]]


def untempered(factors: Sequence[Factor]) -> Powers:
    return [(1.0, factor) for factor in factors]


@dataclass(frozen=True)
class Stage:
    """One turn of the filter's loop."""

    #: Each particle's log incremental weight, or None to leave the weights as they are.
    increment: Tensor | None
    #: What the cloud follows after that, for a move. Empty if it must not move.
    target: Powers
    #: Whether to resample and move whatever the ESS.
    must_move: bool = False
    #: In place of the filter's own.
    rejuvenator: Rejuvenator | None = None
    #: The target's, at each particle, if it is known.
    log_density: Tensor | None = None
    #: How many particles to resample, if not as many as there are. A step must end as it began.
    num_particles: int | None = None


Stages = Iterator[Stage]
#: Stages, and then whether they did what was asked.
Attempt = Generator[Stage, None, bool]


@dataclass
class Engine:
    """Changes one draft of the state."""

    state: State
    context: Context
    rejuvenator: Rejuvenator
    scheme: Scheme
    #: As a share of the particles.
    ess_threshold: float
    generator: torch.Generator
    #: Whether this is the default fit, which may save work in ways that the papers do not.
    is_default_fit: bool = False
    #: Where to look first for a mode, `[dimension]`. It may change the speed, and nothing else.
    start: Tensor | None = None
    #: Whether to estimate it even where that costs more than the posterior.
    wants_evidence: bool = False
    #: Whether the step has returned its rows to the stream, to be taken in smaller steps.
    has_put_back: bool = False
    lowest_ess: float = math.inf
    last_move: Move | None = None
    #: The target's rough shape, for the moves, if it is known to have one mode.
    geometry: Geometry | None = None
    #: A density on all modes that this step's search has found, for jumps between them.
    cover: EllipsoidMixture | None = None
    # By identity. Each entry holds the original, so that its identity is not used again.
    _distinct: dict[int, tuple[Rows, Rows]] = field(default_factory=dict)

    @property
    def space(self) -> Space:
        return self.context.space

    @property
    def prior(self) -> Prior:
        return Prior(self.space)

    @property
    def kept(self) -> Rows:
        state = self.state
        # After discounts they stand for the latest rows.
        start = max(min(int(state.forgotten), state.num_rows - 1), 0)
        return state.surrogate.kept_rows(self.context, (start, state.num_rows))

    def absorbed_rows(self, stream: Stream) -> Rows:
        state = self.state
        replay = partial(stream.replay, state.cursor)
        return Rows(self.context, replay, state.num_rows, (0, state.num_rows))

    @property
    def surrogate(self) -> list[Factor]:
        """What stands for the absorbed rows in the default fit."""
        quadratic = self.state.surrogate.quadratic
        return [self.kept] if quadratic is None else [self.kept, quadratic]

    def estimate(self, sample: Sample) -> tuple[Rows, Quadratic]:
        """Of what the surrogate's quadratic misses."""
        return sample.factors(self.context, self.state.num_rows)

    @property
    def stand_ins(self) -> list[Rows]:
        """The kept rows and a sample of the rest, whose likelihood estimates that of all rows even
        far from the folds. Empty if there is no sample.
        """
        sample = self.state.surrogate.sample
        return [self.kept, self.estimate(sample)[0]] if sample else []

    def posterior(self, likelihood: Sequence[Factor]) -> Target:
        return self.target(untempered([self.prior, *likelihood]))

    def target(self, powers: Powers) -> Target:
        factors = [(power, self._cheapest(factor)) for power, factor in powers]
        return Target(self.context, factors, self.state.reference, self.geometry, self.cover)

    def _cheapest(self, factor: Factor) -> Factor:
        if not self.is_default_fit or type(factor) is not Rows:  # a series has no repeats
            return factor
        if id(factor) not in self._distinct:
            self._distinct[id(factor)] = factor, without_repeats(factor)
        return self._distinct[id(factor)][1]

    def draw_prior(self, count: int) -> Tensor:
        return terms_of(self.target([])).sample_prior(count, self.generator)

    def local_generator(self) -> torch.Generator:
        """For draws that belong to this rank's rows."""
        return self.target([]).local_generator(self.generator)

    def mover(self, effort: Effort) -> Rejuvenator | None:
        """The default fit's own move, at this effort. None if the user has chosen another."""
        return at_effort(self.rejuvenator, effort) if self.is_default_fit else None

    @property
    def has_failed(self) -> bool:
        """Whether a Metropolis-Hastings move has given up."""
        return self.state.record.has("not-mixed")

    def increment(
        self, new: Sequence[Factor], old: Sequence[Factor] = (), known: Tensor | float = 0.0
    ) -> Tensor:
        """Each particle's log ratio of `new` to `old` factors, plus `known`; -inf if undefined."""
        cloud = self.state.cloud
        total = cloud.positions.new_zeros(len(cloud)) + known
        for factor in new:
            total += self._cheapest(factor).log_prob(cloud.positions)
        for factor in old:
            total -= self._cheapest(factor).log_prob(cloud.positions)
        undefined = ~(total < math.inf) & cloud.log_weights.isfinite()
        self.state.record.num_undefined += int(undefined.sum())
        return impossible_if_undefined(total)

    def reweight(self, stage: Stage) -> None:
        state, cloud, increment = self.state, self.state.cloud, stage.increment
        if increment is None:
            return
        log_weights = cloud.log_weights + increment
        gain = float(log_weights.logsumexp(0))
        if not math.isfinite(gain):
            raise InferenceError(
                "the likelihood is NaN or zero for every particle", kind="no-likelihood"
            )
        log_density = (
            stage.log_density if cloud.log_density is None else cloud.log_density + increment
        )
        state.cloud = replace(
            cloud, log_weights=log_weights.log_softmax(0), log_density=log_density
        )
        state.log_evidence += gain
        self.lowest_ess = min(self.lowest_ess, state.cloud.ess)

    def is_depleted(self) -> bool:
        return self.state.cloud.ess < self.ess_threshold * len(self.state.cloud)

    def resample(self, count: int | None = None) -> Cloud:
        self.align()
        cloud = self.state.cloud
        self.state.evidence_variance += cloud.inflation * (1 / cloud.ess - 1 / len(cloud))
        return cloud.select(self.scheme(cloud.weights, count or len(cloud), self.generator))

    def move(self, cloud: Cloud, stage: Stage) -> None:
        """Move a resampled cloud under the stage's target, and make it the state's."""
        state, rejuvenator = self.state, stage.rejuvenator or self.rejuvenator
        target = self.target(stage.target)
        if rejuvenator.needs == "log_density" and cloud.log_density is None:
            cloud = replace(cloud, log_density=target.log_prob(cloud.positions))
        memory = Memory(cloud.positions)
        # A rejuvenator may reach for the global RNG, as `Distribution.sample` does.
        is_users = abilities_of(target.model).has_users_conditionals
        is_users |= is_custom(rejuvenator, "move")
        with rng.borrowed_global_rng(self.generator, is_users):
            move = move_until_mixed(rejuvenator, cloud, target, self.generator)
        if move.warning:
            state.record.warn(move.warning)
        if self.has_failed or move.warning:
            max_steps = getattr(rejuvenator, "max_steps", move.num_steps)
            _refuse_collapse(move, max_steps, is_joint=self.mover(USUAL) is not None)
        shared = float(memory.correlations(move.positions).clamp_min(0).square().mean())
        inflation = 1 + shared * (cloud.inflation - 1)
        if shared > _STUCK and rejuvenator.needs != "cloud":
            # Weights then favour the same families each time, so the losses multiply.
            inflation = min(state.cloud.inflation * len(cloud) / state.cloud.ess, len(cloud))
        state.cloud = Cloud(
            move.positions,
            cloud.log_weights,
            move.log_density,
            {**cloud.tuning, **{name: float(value) for name, value in move.tuning.items()}},
            inflation,
        )
        state.record.rejuvenations += 1
        state.smoothed |= rejuvenator.needs == "cloud"
        self.last_move = move

    def align(self) -> None:
        """Give a mixture's particles one labelling. A quadratic fixes which one it is."""
        state, model = self.state, self.space.model
        if self.cover is not None:  # it was made for the labels as they are
            return
        components = state.reference.components if state.reference else None
        if components is model and not labels.is_exchangeable(model):
            raise labels_told_apart()
        components = model if labels.is_exchangeable(model) else components
        if components is not None and state.surrogate.quadratic is None:
            theta = self.space.constrain(state.cloud.positions)
            # A move that redraws latents fits nothing to the cloud, so rough labels will do.
            rounds = 2 if self.rejuvenator.needs == "rows" else labels.MAX_ROUNDS
            theta, reference = labels.align(components, theta, state.cloud.weights, rounds)
            state.reference = labels.Labelling(components, reference)
            state.cloud = replace(state.cloud, positions=self.space.unconstrain(theta))

    def restart(self, positions: Tensor, log_evidence: float = 0.0) -> None:
        self.state.cloud = Cloud.even(positions)
        self.state.log_evidence, self.state.evidence_variance = log_evidence, 0.0

    @property
    def log_num_labellings(self) -> float:
        """A mixture's evidence is that of one labelling, times their number."""
        return self.state.reference.log_count if self.state.reference else 0.0


def _refuse_collapse(move: Move, max_steps: int, is_joint: bool) -> None:
    """`is_joint`: the move proposes all coordinates at once, so that none can be left out."""
    low, high = move.positions.aminmax(dim=0)
    has_moved = (high > low).any() if is_joint else high > low
    # With few steps allowed, the copies of one particle may just not have parted.
    if max_steps >= 100 and (has_moved & (high - low < _RESOLUTION * high.abs())).any():
        raise improper_posterior()


def labels_told_apart() -> InferenceError:
    return InferenceError(
        "these rows tell the components apart, after earlier ones had left their labels free",
        kind="labels-told-apart",
        remedy="Build a new filter and fit all rows with this model",
    )


def improper_posterior() -> InferenceError:
    return InferenceError(
        "the posterior has shrunk to the limit of float64, so it is probably improper",
        kind="improper-posterior",
        remedy="Does the model fit the rows exactly, as with a constant y?",
    )
