"""torch's random operations, written in five, none of which raises for one bad particle."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmc.runtime import private, rng

aten: Any = torch.ops.aten
#: The five, by the names that they have in a program.
LAWS = {
    aten.randn.default: "normal",
    aten.rand.default: "uniform",
    aten.poisson.default: "poisson",
    aten.binomial.default: "binomial",
    aten._standard_gamma.default: "gamma",
}
_DRAWS: dict[str, Callable[..., Tensor]] = {
    "poisson": torch.poisson,
    "binomial": torch.binomial,
    "gamma": private.standard_gamma,
}
#: Takes one of the `LAWS`' names, a tensor like the result, and the law's arguments.
Source = Callable[..., Tensor]


def drawing_from(source: Source) -> AbstractContextManager[None]:
    """This thread's draws come from `source`. Rarer kinds, such as `randperm`, stay torch's."""
    rules = _Rules(source)

    def run(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> object:
        name = function.__name__.partition(".")[0]
        rule = None if "out" in options else getattr(rules, f"draw_{name.lstrip('_')}", None)
        given = {key: value for key, value in options.items() if key != "generator"}
        if rule is None or (drawn := rule(*arguments, **given)) is None:
            return function(*arguments, **options)
        return arguments[0].copy_(drawn) if name.endswith("_") else drawn

    return private.dispatching(run)


def as_recorded(law: str, like: Tensor, *arguments: Tensor) -> Tensor:
    """A `Source` that calls the operation in `LAWS`, for a record that has the `STAND_INS`."""
    operation = next(each for each, name in LAWS.items() if name == law)
    if arguments:
        return operation(*arguments)
    return operation(like.shape, dtype=like.dtype, device=like.device)


def stand_in(noise: Tensor, *arguments: Tensor) -> Tensor:
    """No draw of a law, but within its range for noise from 0 to 1, and it shows each argument."""
    return reduce(torch.mul, arguments, noise)


def _halves(first: Any, *others: Tensor, **options: Any) -> Tensor:
    return (
        stand_in(first / 2, *others)
        if isinstance(first, Tensor)
        else torch.full(first, 0.5, **options)
    )


STAND_INS: dict[object, Callable[..., Tensor]] = dict.fromkeys(LAWS, _halves)


class Seeded:
    """A `Source` whose draws are NaN where their arguments are invalid."""

    def __init__(self, generator: torch.Generator) -> None:
        self._generator = self._on_host = generator
        if generator.device.type != "cpu":
            self._on_host = rng.make_generator(rng.draw_seed(generator), "cpu")

    def generator_for(self, device: torch.device) -> torch.Generator:
        """A law of plain numbers, such as `Normal(0.0, 1.0)`, draws on the CPU beside any GPU."""
        return self._on_host if device.type == "cpu" else self._generator

    def __call__(self, law: str, like: Tensor, *arguments: Tensor) -> Tensor:
        own: dict[str, Any] = {"generator": self.generator_for(like.device)}
        if law == "normal":  # which torch draws several times faster in float32
            return torch.randn(like.shape, dtype=torch.float32, device=like.device, **own).to(like)
        if law == "uniform":
            return torch.rand(like.shape, dtype=like.dtype, device=like.device, **own)
        first, last = arguments[0], arguments[-1]
        is_valid = (first >= 0) & (first < math.inf)
        if law == "binomial":
            is_valid = is_valid & (last >= 0) & (last <= 1)
        drawn = _DRAWS[law](*(each.where(is_valid, 1) for each in arguments), **own)
        return drawn.where(is_valid, math.nan)


# Within a dispatch, torch's own ways to do these two would be recorded as unknown operations.
def _cast(values: Tensor, dtype: torch.dtype) -> Tensor:
    return aten._to_copy.default(values, dtype=dtype)


def _broadcast(*tensors: Tensor) -> list[Tensor]:
    shape = np.broadcast_shapes(*(each.shape for each in tensors))
    return [each.expand(shape) for each in tensors]


class _Rules:
    """Arguments are ATen's. None leaves a call to torch."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def draw_randn(self, size: Sequence[int], **options: Any) -> Tensor:
        return self._source("normal", torch.empty(size, **options))

    def draw_rand(self, size: Sequence[int], **options: Any) -> Tensor:
        return self._uniform(torch.empty(size, **options))

    def draw_randn_like(self, like: Tensor, **options: Any) -> Tensor:
        return self._source("normal", torch.empty_like(like, **options))

    def draw_rand_like(self, like: Tensor, **options: Any) -> Tensor:
        return self._uniform(torch.empty_like(like, **options))

    def draw_randint(self, *given: Any, **options: Any) -> Tensor:
        (low, high), like = (0, *given[:-1])[-2:], torch.empty(given[-1], **options)
        drawn = (self._uniform(_cast(like, torch.float64)) * (high - low)).floor() + low
        return _cast(drawn, options.get("dtype") or torch.int64)

    def draw_normal(self, mean: Any, sd: Any = 1.0, size: Any = None, **options: Any) -> Tensor:
        if size is not None:
            return mean + sd * self.draw_randn(size, **options)
        tensors = (each for each in (mean, sd) if isinstance(each, Tensor))
        return mean + sd * self._source("normal", _broadcast(*tensors)[0])

    def draw_normal_(self, like: Tensor, mean: float = 0.0, sd: float = 1.0) -> Tensor:
        noise = self._source("normal", like)
        return noise if (mean, sd) == (0, 1) else mean + sd * noise

    def draw_uniform_(self, like: Tensor, low: float = 0.0, high: float = 1.0) -> Tensor:
        return low + (high - low) * self._uniform(like)

    def draw_exponential_(self, like: Tensor, rate: float = 1.0) -> Tensor:
        return (-self._uniform(like)).log1p() / -rate

    def draw_cauchy_(self, like: Tensor, median: float = 0.0, scale: float = 1.0) -> Tensor:
        return median + scale * ((self._uniform(like) - 0.5) * math.pi).tan()

    def draw_bernoulli(self, like: Tensor, chance: Tensor | float | None = None) -> Tensor:
        floats = like if like.is_floating_point() else _cast(like, torch.float64)
        return _cast(self._uniform(floats) < (like if chance is None else chance), like.dtype)

    def draw_bernoulli_(self, like: Tensor, chance: Tensor | float = 0.5) -> Tensor:
        return self.draw_bernoulli(like, chance)

    def draw_multinomial(
        self, weights: Tensor, count: int, replaces: bool = False
    ) -> Tensor | None:
        if count > 1 and not replaces:
            return None
        cdf = weights.cumsum(-1)[..., None, :]
        points = self._uniform(weights.new_empty(*weights.shape[:-1], count))[..., None]
        return (cdf[..., :-1] < points * cdf[..., -1:]).sum(-1)

    def draw_poisson(self, rate: Tensor, *_: object) -> Tensor:
        return self._source("poisson", rate, rate)

    def draw_binomial(self, count: Tensor, chance: Tensor, *_: object) -> Tensor:
        count, chance = _broadcast(count, chance)
        return self._source("binomial", chance, _cast(count, chance.dtype), chance)

    def draw_standard_gamma(self, shape: Tensor, *_: object) -> Tensor:
        return self._source("gamma", shape, shape)

    def draw_sample_dirichlet(self, concentration: Tensor, *_: object) -> Tensor:
        parts = self.draw_standard_gamma(concentration).clamp_min(torch.finfo(torch.float32).tiny)
        return parts / parts.sum(-1, keepdim=True)

    def _uniform(self, like: Tensor) -> Tensor:
        return self._source("uniform", like)
