"""The posterior so far, as a rejuvenator sees it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import torch
from torch import Generator, Tensor

from torchsmc.core import failures
from torchsmc.core.labels import Exchangeable, is_aligned, relabel
from torchsmc.core.model import Model, Theta
from torchsmc.core.overrides import has_plain_prior, samples_own_prior
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch
from torchsmc.density.derivatives import value_and_gradient
from torchsmc.density.rows import Context, Rows
from torchsmc.errors import brief
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import whiten


class Factor(Protocol):
    """A term of a log density: the prior, some rows, or a quadratic that stands for rows."""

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
        return value_and_gradient(self.log_prob, positions)


def draw_prior(model: Model, count: int, generator: Generator) -> Theta:
    with rng.borrowed_global_rng(generator):
        theta = failures.sample_prior(model, count)
    expected = {k: [count, *p.batch_shape, *p.event_shape] for k, p in model.priors.items()}
    if (shapes := {name: list(value.shape) for name, value in theta.items()}) != expected:
        raise ValueError(f"sample_prior must return shapes {brief(expected)}, got {brief(shapes)}")
    return {name: value.to(model.device, torch.float64) for name, value in theta.items()}


def impossible_if_undefined(log_density: Tensor) -> Tensor:
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


class Target:
    """A log density over unconstrained positions, `[particles, dimension]` in float64."""

    def __init__(
        self,
        context: Context,
        factors: list[tuple[float, Factor]],
        reference: Tensor | None = None,
        geometry: Geometry | None = None,
        cover: Proposal | None = None,
    ) -> None:
        #: The target's rough shape, if that is known apart from the cloud.
        self.geometry, self._cover = geometry, cover
        self._context, self._space = context, context.space
        self._factors = [(power, factor) for power, factor in factors if power > 0]
        self._reference = reference

    @property
    def model(self) -> Model:
        return self._space.model

    @property
    def num_rows(self) -> int:
        """The rows that one sweep reads."""
        return sum(factor.num_rows for _, factor in self._factors if isinstance(factor, Rows))

    def constrain(self, positions: Tensor) -> Theta:
        return self._space.constrain(positions)

    def unconstrain(self, theta: Theta) -> Tensor:
        return self._space.unconstrain(theta)

    def log_prob(self, positions: Tensor) -> Tensor:
        """Unnormalised, Jacobian included, and -inf in place of NaN. It costs one sweep."""
        total = positions.new_zeros(len(positions))
        for power, factor in self._factors:
            total.add_(factor.log_prob(positions), alpha=power)
        return self._restricted(total, positions)

    def _log_prob_without_rows(self, positions: Tensor) -> Tensor:
        """All that changes with a parameter that the likelihood ignores. It costs no sweep."""
        factors = [pair for pair in self._factors if not isinstance(pair[1], Rows)]
        return Target(self._context, factors, self._reference).log_prob(positions)

    def _in_any_labelling(self) -> "Target":
        return Target(self._context, self._factors)

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient is NaN where the model has none. It costs one sweep."""
        total, slope = positions.new_zeros(len(positions)), torch.zeros_like(positions)
        for power, factor in self._factors:
            value, gradient = factor.log_prob_and_gradient(positions)
            total.add_(value, alpha=power)
            slope.add_(gradient, alpha=power)
        return self._restricted(total, positions), slope

    @property
    def _is_tempered(self) -> bool:
        return any(power < 1 for power, _ in self._factors)

    def _sample_prior(self, count: int, generator: Generator) -> Tensor:
        if self._reference is None and has_plain_prior(self.model):
            return self._space.sample_declared(count, generator)
        theta = draw_prior(self.model, count, generator)
        if self._reference is not None:
            theta = relabel(cast(Exchangeable, self.model), theta, self._reference)
        return self.unconstrain(theta)

    def _log_prob_of_prior_draws(self, positions: Tensor) -> Tensor:
        return self._space.log_prior(positions, declared=not samples_own_prior(self.model))

    def sweep(self, num_particles: int) -> Iterator[Batch]:
        """This rank's absorbed rows, counted. Only for a rejuvenator that needs "rows"."""
        for power, factor in self._factors:
            if not isinstance(factor, Prior):
                if not isinstance(factor, Rows) or power != 1:
                    raise RuntimeError('a rejuvenator that sweeps must set needs = "rows"')
                yield from factor.sweep(num_particles)

    def sum_over_ranks(self, values: Tensor) -> Tensor:
        """Add up what each rank computed from its own rows."""
        return self._context.ranks.sum(values)

    def local_generator(self, generator: Generator) -> Generator:
        """For draws that belong to this rank's rows. `generator` stays in step on all ranks."""
        seed = rng.draw_seed(generator) + self._context.ranks.rank
        return rng.make_generator(seed, generator.device)

    def _restricted(self, log_density: Tensor, positions: Tensor) -> Tensor:
        # Relabelling is exact only if moves then stay within the one labelling.
        if self._reference is not None:
            model = cast(Exchangeable, self.model)
            aligned = is_aligned(model, self.constrain(positions), self._reference)
            log_density = log_density.where(aligned, -math.inf)
        return impossible_if_undefined(log_density)
