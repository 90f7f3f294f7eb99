"""Reweight, resample and move: the operations that every step is made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Generator, Tensor

from torchsmc import labels, rng
from torchsmc.errors import InferenceError
from torchsmc.likelihood import Context, Rows
from torchsmc.particles import Cloud
from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.rejuvenators.mixing import Memory
from torchsmc.rejuvenators.repeating import move_until_mixed
from torchsmc.resampling import Scheme
from torchsmc.space import Space
from torchsmc.state import State
from torchsmc.target import Factor, Prior, Target, impossible_if_undefined

_STUCK = 0.95
_RESOLUTION = 1e-12
Powers = list[tuple[float, Factor]]


def whole(factors: Sequence[Factor]) -> Powers:
    return [(1.0, factor) for factor in factors]


def even_cloud(positions: Tensor) -> Cloud:
    return Cloud(positions, positions.new_full((len(positions),), -math.log(len(positions))))


@dataclass
class Engine:
    """Changes one draft of the state."""

    state: State
    context: Context
    rejuvenator: Rejuvenator
    resample: Scheme
    #: As a share of the particles.
    ess_threshold: float
    generator: Generator
    lowest_ess: float = math.inf
    acceptance: float | None = None

    @property
    def space(self) -> Space:
        return self.context.space

    @property
    def prior(self) -> Prior:
        return Prior(self.space)

    @property
    def kept(self) -> Rows:
        state = self.state
        return Rows(self.context, state.kept or (), state.num_kept, (0, state.num_rows))

    @property
    def surrogate(self) -> list[Factor]:
        """What stands for the absorbed rows in the default fit."""
        return [self.kept] if self.state.quadratic is None else [self.kept, self.state.quadratic]

    def target(self, powers: Powers) -> Target:
        return Target(self.context, powers, self.state.reference)

    def increment(
        self, new: Sequence[Factor], old: Sequence[Factor] = (), known: Tensor | float = 0.0
    ) -> Tensor:
        """Each particle's log ratio of `new` to `old` factors, plus `known`; -inf if undefined."""
        cloud = self.state.cloud
        total = cloud.positions.new_zeros(len(cloud)) + known
        for factor in new:
            total += factor.log_prob(cloud.positions)
        for factor in old:
            total -= factor.log_prob(cloud.positions)
        undefined = ~(total < math.inf) & cloud.log_weights.isfinite()
        self.state.num_undefined += int(undefined.sum())
        return impossible_if_undefined(total)

    def reweight(self, increment: Tensor) -> None:
        state, cloud = self.state, self.state.cloud
        log_weights = cloud.log_weights + increment
        gain = float(log_weights.logsumexp(0))
        if not math.isfinite(gain):
            raise InferenceError("the likelihood is NaN or zero for every particle")
        log_density = None if cloud.log_density is None else cloud.log_density + increment
        state.cloud = replace(
            cloud, log_weights=log_weights.log_softmax(0), log_density=log_density
        )
        state.log_evidence += gain
        self.lowest_ess = min(self.lowest_ess, state.cloud.ess)

    def is_depleted(self) -> bool:
        return self.state.cloud.ess < self.ess_threshold * len(self.state.cloud)

    def rejuvenate(self, powers: Powers, rejuvenator: Rejuvenator | None = None) -> Move:
        """Resample, and move the particles under the product of these factors."""
        state, rejuvenator = self.state, rejuvenator or self.rejuvenator
        self.align()
        target, cloud = self.target(powers), state.cloud
        state.evidence_variance += cloud.inflation * (1 / cloud.ess - 1 / len(cloud))
        cloud = cloud.select(self.resample(cloud.weights, len(cloud), self.generator))
        if rejuvenator.needs == "log_density" and cloud.log_density is None:
            cloud = replace(cloud, log_density=target.log_prob(cloud.positions))
        memory = Memory(cloud.positions)
        # A rejuvenator may reach for the global RNG, as `Distribution.sample` does.
        with rng.borrowed_global_rng(self.generator):
            move = move_until_mixed(rejuvenator, cloud, target, self.generator)
        low, high = move.positions.aminmax(dim=0)
        tried_hard = move.warning and move.num_steps >= 100
        if tried_hard and ((high > low) & (high - low < _RESOLUTION * high.abs())).any():
            raise InferenceError(
                "the posterior has shrunk to the limit of float64, so it is probably improper: "
                "does the model fit the rows exactly, as with a constant y?"
            )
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
        state.rejuvenations += 1
        state.smoothed |= rejuvenator.needs == "cloud"
        self.acceptance = move.acceptance
        if move.warning:
            state.doubt(move.warning)
        return move

    def align(self) -> None:
        """Give a mixture's particles one labelling. A quadratic fixes which one it is."""
        state, model = self.state, self.space.model
        if isinstance(model, labels.Exchangeable) and state.quadratic is None:
            theta = self.space.constrain(state.cloud.positions)
            theta, state.reference = labels.align(model, theta, state.cloud.weights)
            state.cloud = replace(state.cloud, positions=self.space.unconstrain(theta))

    def restart(self, positions: Tensor, log_evidence: float = 0.0) -> None:
        self.state.cloud = even_cloud(positions)
        self.state.log_evidence, self.state.evidence_variance = log_evidence, 0.0

    @property
    def log_num_labellings(self) -> float:
        """A mixture's evidence is that of one labelling, times their number."""
        reference = self.state.reference
        return 0.0 if reference is None else math.lgamma(len(reference) + 1)
