"""Resampling schemes. Each inverts a float64 CDF and returns sorted ancestors."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchsmc.runtime import rng


def invert_cdf(weights: Tensor, points: Tensor) -> Tensor:
    """The particle under each point of [0, 1). One of zero weight is never picked."""
    cdf = rng.cumulative(weights)
    last_alive = torch.searchsorted(cdf, cdf[-1:])
    return torch.searchsorted(cdf, points * cdf[-1], right=True).minimum(last_alive)


def systematic(weights: Tensor, count: int, generator: Generator) -> Tensor:
    strata = torch.arange(count, device=weights.device)
    return invert_cdf(weights, (strata + rng.uniform((1,), generator)) / count)


def stratified(weights: Tensor, count: int, generator: Generator) -> Tensor:
    strata = torch.arange(count, device=weights.device)
    return invert_cdf(weights, (strata + rng.uniform((count,), generator)) / count)


def multinomial(weights: Tensor, count: int, generator: Generator) -> Tensor:
    return invert_cdf(weights, rng.uniform((count,), generator).sort().values)


def residual(weights: Tensor, count: int, generator: Generator) -> Tensor:
    expected = weights.double() * (count / weights.double().sum())
    copies = (expected * (1 + 1e-14)).floor()  # 0.999... of a copy is one copy
    certain = torch.repeat_interleave(copies.long())
    rest = multinomial((expected - copies).clamp_min(0), count - len(certain), generator)
    return torch.cat([certain, rest]).sort().values


Scheme = Callable[[Tensor, int, Generator], Tensor]
SCHEMES: dict[str, Scheme] = {
    "systematic": systematic,
    "stratified": stratified,
    "residual": residual,
    "multinomial": multinomial,
}
