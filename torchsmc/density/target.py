"""The posterior so far, as a rejuvenator sees it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Generator, Tensor

from torchsmc.core import failures
from torchsmc.core.abilities import abilities_of
from torchsmc.core.labels import Labelling
from torchsmc.core.model import Model, Theta
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch
from torchsmc.density.cloud import Cloud
from torchsmc.density.derivatives import value_and_gradient
from torchsmc.density.rows import AUTOGRAD_COST, Context, Rows
from torchsmc.errors import ArgumentError, InferenceError, brief
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import robust_cholesky, whiten


class Factor(Protocol):
    """A term of a log density: the prior, some rows, or a quadratic that stands for rows.

    Positions and gradients are `[particles, dimension]`, and values `[particles]`, all in float64.
    """

    def log_prob(self, positions: Tensor) -> Tensor: ...

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]: ...


class Proposal(Protocol):
    """A normalised density."""

    def sample(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """Draws, and their `log_prob`."""

    def log_prob(self, points: Tensor, /) -> Tensor: ...


class Geometry(NamedTuple):
    """A Gaussian that has about the shape of a target with one mode."""

    mean: Tensor
    #: A lower triangular factor of the covariance.
    factor: Tensor

    @staticmethod
    def of_cloud(cloud: Cloud) -> "Geometry":
        return Geometry(cloud.mean, robust_cholesky(cloud.covariance))

    @property
    def reach(self) -> float:
        """How far, in sds, its own draws lie from its mean."""
        return math.sqrt(len(self.mean)) + 2

    def covers(self, points: Tensor) -> bool:
        """Whether these could be its own draws, as a whole and along each axis."""
        squares = whiten(points - self.mean, self.factor).square().mean(0)
        return bool(squares.sum().sqrt() <= self.reach + 1 and squares.max() <= 5**2)

    def is_far_from(self, point: Tensor) -> bool:
        """Whether a cloud with its mean there had better be drawn afresh than moved here."""
        return self.distance(point) > 3

    def distance(self, point: Tensor) -> float:
        """From the mean, in sds."""
        return float(whiten((point - self.mean)[None], self.factor).norm())


@dataclass(frozen=True)
class Prior:
    space: Space
    declared: bool = False

    def log_prob(self, positions: Tensor) -> Tensor:
        return self.space.log_prior(positions, self.declared)

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        closed = self.space.closed_prior_gradient(positions)
        return closed or value_and_gradient(self.log_prob, positions)


def draw_prior(model: Model, count: int, generator: Generator) -> Theta:
    with rng.borrowed_global_rng(generator):
        theta = failures.sample_prior(model, count)
    expected = {k: [count, *p.batch_shape, *p.event_shape] for k, p in model.priors.items()}
    if (shapes := {name: list(value.shape) for name, value in theta.items()}) != expected:
        raise ArgumentError(
            f"sample_prior must return shapes {brief(expected)}, got {brief(shapes)}",
            kind="wrong-shape",
            parameter="sample_prior",
        )
    return {name: value.to(model.device, torch.float64) for name, value in theta.items()}


def impossible_if_undefined(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


@dataclass(frozen=True)
class TargetTerms:
    """What a `Target` is made of. Users' rejuvenators get the target, and ours ask `terms_of`."""

    context: Context
    #: Each with its power, which is above zero.
    factors: list[tuple[float, Factor]]
    #: The labelling that a mixture's particles keep to.
    reference: Labelling | None
    #: A density on all modes that a search has found, for jumps between them.
    cover: Proposal | None

    @property
    def is_tempered(self) -> bool:
        return any(power < 1 for power, _ in self.factors)

    @property
    def gradient_cost(self) -> float:
        costs = (factor.gradient_cost for _, factor in self.factors if isinstance(factor, Rows))
        return max(costs, default=AUTOGRAD_COST)

    def keep_only(self, positions: Tensor) -> None:
        for _, factor in self.factors:
            if isinstance(factor, Rows):
                factor.keep_only(positions)

    def without_rows(self) -> "Target":
        """All that changes with a parameter that the likelihood ignores. It costs no sweep."""
        factors = [pair for pair in self.factors if not isinstance(pair[1], Rows)]
        return Target(self.context, factors, self.reference)

    def in_any_labelling(self) -> "Target":
        return Target(self.context, self.factors)

    def sample_prior(self, count: int, generator: Generator) -> Tensor:
        space = self.context.space
        if self.reference is None and abilities_of(space.model).has_plain_prior:
            return space.sample_declared(count, generator)
        theta = draw_prior(space.model, count, generator)
        if self.reference is not None:
            theta = self.reference.relabel(theta)
        return space.unconstrain(theta)

    def log_prob_of_prior_draws(self, positions: Tensor) -> Tensor:
        space = self.context.space
        return space.log_prior(positions, declared=not abilities_of(space.model).samples_own_prior)

    def restricted(self, log_density: Tensor, positions: Tensor) -> Tensor:
        # Relabelling is exact only if moves then stay within the one labelling.
        if self.reference is not None:
            aligned = self.reference.contains(self.context.space.constrain(positions))
            log_density = log_density.where(aligned, -math.inf)
        return impossible_if_undefined(log_density)


class Target:
    """A log density over unconstrained positions, `[particles, dimension]` in float64."""

    def __init__(
        self,
        context: Context,
        factors: list[tuple[float, Factor]],
        reference: Labelling | None = None,
        geometry: Geometry | None = None,
        cover: Proposal | None = None,
    ) -> None:
        #: The target's rough shape, if that is known apart from the cloud.
        self.geometry, self._space = geometry, context.space
        factors = [(power, factor) for power, factor in factors if power > 0]
        self._terms = TargetTerms(context, factors, reference, cover)

    @property
    def model(self) -> Model:
        return self._space.model

    @property
    def num_rows(self) -> int:
        """The rows that one sweep reads."""
        return sum(factor.num_rows for _, factor in self._terms.factors if isinstance(factor, Rows))

    def constrain(self, positions: Tensor) -> Theta:
        return self._space.constrain(positions)

    def unconstrain(self, theta: Theta) -> Tensor:
        return self._space.unconstrain(theta)

    def log_prob(self, positions: Tensor) -> Tensor:
        """Unnormalised, Jacobian included, and -inf in place of NaN. It costs one sweep."""
        values = [factor.log_prob(positions) for _, factor in self._terms.factors]
        return self._terms.restricted(self._total(values, positions[:, 0]), positions)

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient is NaN where the model has none. It costs one sweep."""
        found = [factor.log_prob_and_gradient(positions) for _, factor in self._terms.factors]
        total = self._total([value for value, _ in found], positions[:, 0])
        slope = self._total([gradient for _, gradient in found], positions)
        return self._terms.restricted(total, positions), slope

    def _total(self, parts: list[Tensor], like: Tensor) -> Tensor:
        """Of each factor's part times its power, as a new tensor."""
        terms = [(power, part) for (power, _), part in zip(self._terms.factors, parts, strict=True)]
        total = terms.pop(0)[1] if len(terms) > 1 and terms[0][0] == 1 else torch.zeros_like(like)
        for power, part in terms:
            total = total.add(part, alpha=power)
        return total

    def sweep(self, num_particles: int) -> Iterator[Batch]:
        """This rank's absorbed rows, counted. Only for a rejuvenator that needs "rows"."""
        for power, factor in self._terms.factors:
            if not isinstance(factor, Prior):
                if not isinstance(factor, Rows) or power != 1:
                    raise InferenceError(
                        'a rejuvenator that sweeps must set needs = "rows"',
                        kind="rejuvenator-needs-rows",
                        parameter="rejuvenator",
                    )
                yield from factor.sweep(num_particles)

    def sum_over_ranks(self, values: Tensor) -> Tensor:
        """Add up what each rank computed from its own rows."""
        return self._terms.context.ranks.sum(values)

    def local_generator(self, generator: Generator) -> Generator:
        """For draws that belong to this rank's rows. `generator` stays in step on all ranks."""
        seed = rng.draw_seed(generator) + self._terms.context.ranks.rank
        return rng.make_generator(seed, generator.device)


def terms_of(target: Target) -> TargetTerms:
    return target._terms
