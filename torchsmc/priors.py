"""Operations on `torch.distributions` objects that torch leaves out."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet, Distribution, Gamma, Transform, constraints

from torchsmc import rng


def map_tensors(function: Callable[[Tensor], Tensor], prior: Any) -> Any:
    """A copy of a distribution with `function` applied to its tensors, and validation off."""
    copies: dict[int, Any] = {}

    def visit(value: Any) -> Any:
        if isinstance(value, Tensor):
            return function(value)
        if type(value) in (list, tuple):
            return type(value)(visit(item) for item in value)
        if not isinstance(value, Distribution | Transform | constraints.Constraint):
            return value
        if id(value) not in copies:
            clone: Any = copy.copy(value)
            copies[id(value)] = clone
            for name, item in list(vars(clone).items()):
                vars(clone)[name] = visit(item)
            if isinstance(value, Transform) and isinstance(value._inv, Transform):
                clone._inv = visit(value._inv)  # copying drops it, but an inverse is made of it
            if isinstance(value, Distribution):
                clone._validate_args = False
        return copies[id(value)]

    return visit(prior)


def tensors_of(prior: Distribution) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, prior)
    return found


def sample(prior: Distribution, count: int) -> Tensor:
    """Draws from the global RNG, made in log space where torch's own would underflow."""
    if type(prior) is Dirichlet or type(prior) is Gamma:
        concentration = prior.concentration.expand(count, *prior.concentration.shape)
        device = concentration.device
        generator = Generator(device).manual_seed(int(torch.randint(2**62, (), device=device)))
        if isinstance(prior, Dirichlet):
            return rng.dirichlet(concentration, generator)
        return (rng.log_gamma(concentration, generator).exp() / prior.rate).clamp_min(rng.TINY)
    return prior.sample(torch.Size([count]))
