"""Exponential families with conjugate priors, and the concentrations of Dirichlet priors."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from numpy.typing import ArrayLike
from torch import Generator, Tensor
from torch.distributions import Distribution, Gamma

from torchsmc.core.model import Theta
from torchsmc.errors import ArgumentError, ArgumentTypeError, brief
from torchsmc.kernels.mixture.moves import LEAST_CONCENTRATION, MOST_CONCENTRATION, STEP_SIZES
from torchsmc.runtime import rng

#: A number, or an array of them in any form.
Numbers = ArrayLike | Tensor


class Constants:
    """Holds tensors that follow a model's device, but never its dtype."""

    def place(self, device: torch.device) -> None:
        for name, value in vars(self).items():
            if isinstance(value, Constants):
                value.place(device)
            elif isinstance(value, Tensor):
                setattr(self, name, value.to(device))


class Component(Constants, ABC):
    """Some columns' law in each component: log p_k(x) = table(θ)[k] · features(x)."""

    #: The number of features.
    width: int
    #: Its places in a row.
    columns: Tensor

    @abstractmethod
    def priors(self, num_components: int) -> dict[str, Distribution]:
        """The shapes and supports of the components' parameters."""

    @abstractmethod
    def log_prior(self, theta: Theta) -> Tensor: ...

    @abstractmethod
    def features(self, rows: Tensor) -> Tensor:
        """`[rows, width]` in float64. Their sums are the sufficient statistics."""

    @abstractmethod
    def table(self, theta: Theta) -> Tensor:
        """`[particles, components, width]`."""

    @abstractmethod
    def sample(self, sums: Tensor, theta: Theta, generator: Generator) -> Theta:
        """The components' parameters, given their summed features and the hyperparameters."""

    @abstractmethod
    def simulate(self, theta: Theta, chosen: tuple[Tensor, Tensor], generator: Generator) -> Tensor:
        """`[particles, rows, columns]`, from the particles and components that `chosen` indexes."""

    @abstractmethod
    def signature(self, theta: Theta) -> Tensor:
        """`[particles, components, ...]`, of a constant length, and near if the laws are."""


class Concentration(Constants):
    """The total of a Dirichlet prior's pseudo-counts: fixed, or sampled under a Gamma prior."""

    def __init__(self, name: str, value: Numbers | Gamma, shape: tuple[int, ...]) -> None:
        self.name, self.is_sampled = name, isinstance(value, Distribution)
        if self.is_sampled and type(value) is not Gamma:
            raise ArgumentTypeError(
                f"the prior of {name} must be a Gamma, got {brief(repr(value))}",
                kind="not-a-prior",
                parameter=name,
            )
        given = (value.concentration, value.rate) if isinstance(value, Gamma) else (value, 1.0)
        #: A fixed value has a rate of 1, so that their ratio is where a chain starts.
        self.shape, self.rate = (as_numbers(name, part, shape) for part in given)
        self.start = self.shape / self.rate
        if not ((self.start > LEAST_CONCENTRATION) & (self.start < MOST_CONCENTRATION)).all():
            raise ArgumentError(
                f"{name} must be positive and below 1e9, got {self.start.tolist()}",
                kind="out-of-range",
                parameter=name,
            )

    def priors(self) -> dict[str, Distribution]:
        return {self.name: Gamma(self.shape, self.rate)} if self.is_sampled else {}

    def of(self, theta: Theta) -> Tensor:
        """With particles on axis 0, which has length 1 if the value is fixed."""
        return theta[self.name].double() if self.is_sampled else self.start[None]

    def log_prior(self, theta: Theta) -> Tensor | float:
        if not self.is_sampled:
            return 0.0
        terms = Gamma(self.shape, self.rate, validate_args=False).log_prob(self.of(theta))
        return terms.reshape(len(terms), -1).sum(1)

    def sample_prior(self, count: int, generator: Generator) -> Theta:
        if not self.is_sampled:
            return {}
        drawn = rng.log_gamma(self.shape.expand(count, *self.shape.shape), generator).exp()
        return {self.name: (drawn / self.rate).clamp(LEAST_CONCENTRATION, MOST_CONCENTRATION)}

    def redraw(
        self, theta: Theta, log_likelihood: Callable[[Tensor], Tensor], generator: Generator
    ) -> Theta:
        """Metropolis steps on the logs. `log_likelihood` has one term for each entry."""
        if not self.is_sampled:
            return {}
        value = self.of(theta)
        level = log_likelihood(value)
        for size in STEP_SIZES:
            step = size * rng.normal(value.shape, generator)
            proposal = value * step.exp()
            new_level = log_likelihood(proposal)
            gain = new_level - level + self.shape * step - self.rate * (proposal - value)
            taken = rng.uniform(value.shape, generator).log() < gain
            taken &= (proposal > LEAST_CONCENTRATION) & (proposal < MOST_CONCENTRATION)
            value, level = proposal.where(taken, value), new_level.where(taken, level)
        return {self.name: value}

    def for_kernels(self) -> Tensor:
        """`[entries, 3]`: the starting value, and the Gamma's shape and rate or zeros."""
        gamma = [self.shape * self.is_sampled, self.rate * self.is_sampled]
        return torch.stack([self.start, *gamma], -1).reshape(-1, 3)


def as_numbers(name: str, value: object, shape: tuple[int, ...]) -> Tensor:
    """A finite float64 copy of an argument on the CPU. A single number stands for all entries."""
    try:
        numbers = torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError):
        raise ArgumentTypeError(
            f"{name} must be made of numbers, got {brief(repr(value))}",
            kind="not-a-number",
            parameter=name,
        ) from None
    if numbers.ndim and numbers.shape != shape:
        raise ArgumentError(
            f"{name} must have shape {list(shape)}, got {list(numbers.shape)}",
            kind="wrong-shape",
            parameter=name,
        )
    if not numbers.isfinite().all():
        raise ArgumentError(
            f"{name} must be finite, got {brief(repr(value))}", kind="out-of-range", parameter=name
        )
    return numbers.expand(shape).clone()


def log_dirichlet(logs: Tensor, pseudo_counts: Tensor) -> Tensor:
    """The log density of probabilities along the last axis, from their logs."""
    normaliser = pseudo_counts.sum(-1).lgamma() - pseudo_counts.lgamma().sum(-1)
    return ((pseudo_counts - 1) * logs).sum(-1) + normaliser


def safe_log(probabilities: Tensor) -> Tensor:
    return probabilities.double().clamp_min(rng.TINY).log()
