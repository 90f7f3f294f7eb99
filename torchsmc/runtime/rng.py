"""Random draws that take a generator, stay on its device and leave the global RNG alone."""

import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import torch
from torch import Generator, Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.runtime import heartbeat, private, repeatable
from torchsmc.runtime.compiled import uncompiled

TINY = torch.finfo(torch.float64).tiny

_TAKE_GENERATORS = {
    *("rand", "randn", "randint", "randperm", "normal", "bernoulli", "binomial", "multinomial"),
    *("poisson", "bernoulli_", "cauchy_", "exponential_", "geometric_", "log_normal_", "normal_"),
    *("random_", "uniform_", "kaiming_uniform_", *private.RANDOM_FUNCTIONS),
}
_LIKE = {"rand_like": "uniform_", "randn_like": "normal_"}
_RANDOM = {*_TAKE_GENERATORS, *_LIKE, "randint_like", "gumbel_softmax", "dropout"}
_LENDING = threading.Lock()


def fresh_seed() -> int:
    return secrets.randbits(62)


def make_generator(seed: int | None, device: torch.device | str) -> Generator:
    return Generator(device).manual_seed(fresh_seed() if seed is None else seed)


def draw_seed(generator: Generator) -> int:
    """A seed for a compiled kernel or a child generator."""
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


def from_global(device: torch.device) -> Generator:
    """A generator seeded by the global one, for code that runs under `borrowed_global_rng`."""
    return make_generator(int(torch.randint(2**62, (), device=device)), device)


class Redirected(TorchFunctionMode):
    """Gives this thread's draws a generator in place of the global one, which stays untouched."""

    def __init__(self, generator_for: Callable[[torch.device], Generator]) -> None:
        super().__init__()
        self._generator_for = cache(generator_for)
        self._is_in_callback = heartbeat.is_paused()

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        name, options = getattr(function, "__name__", ""), kwargs or {}
        # A callback that interrupts a long step has draws of its own.
        if name not in _RANDOM or (heartbeat.is_paused() and not self._is_in_callback):
            return function(*args, **options)
        given = (*args, *options.values())
        if any(isinstance(argument, Generator) for argument in given):
            return function(*args, **options)
        like = next((argument for argument in given if isinstance(argument, Tensor)), None)
        asked = options.get("device") or getattr(like, "device", None)
        device = torch.empty(0, device=asked).device
        generator = self._generator_for(device if device.type == "cuda" else torch.device("cpu"))
        if name in _TAKE_GENERATORS:
            return function(*args, **{**options, "generator": generator})
        if name in _LIKE and like is not None:
            rest = {
                key: value for key, value in options.items() if key not in ("input", "generator")
            }
            return getattr(torch.empty_like(like, **rest), _LIKE[name])(generator=generator)
        return _lending(generator, partial(function, *args, **options))


def _lending(generator: Generator, draw: Callable[[], object]) -> object:
    """One draw that can take no generator. The global one has its state for that long."""
    device = generator.device
    on_cuda = device.type == "cuda"
    default = torch.cuda.default_generators[device.index] if on_cuda else torch.default_generator
    with _LENDING:
        before = default.get_state()
        default.set_state(generator.get_state())
        try:
            return draw()
        finally:
            generator.set_state(default.get_state())
            default.set_state(before)


def borrowed_global_rng(generator: Generator, needed: bool = True) -> AbstractContextManager:
    """Seed the draws of code that takes no generator. It slows each torch call a little."""
    seed = draw_seed(generator)
    return _redirected(seed) if needed else nullcontext()


@contextmanager
def _redirected(seed: int) -> Iterator[None]:
    with uncompiled(), Redirected(partial(make_generator, seed)):
        yield


def cumulative(weights: Tensor) -> Tensor:
    """A CDF along the last axis. It adds whole numbers, whose sum no device's order can change."""
    shares = weights.double() / weights.double().sum(-1, keepdim=True)
    return (shares * 2.0**62).long().cumsum(-1).double() / 2.0**62


def uniform(shape: Sequence[int], generator: Generator) -> Tensor:
    return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float64)


def normal(shape: Sequence[int], generator: Generator) -> Tensor:
    return torch.randn(shape, generator=generator, device=generator.device, dtype=torch.float64)


def log_gamma(concentration: Tensor, generator: Generator) -> Tensor:
    """Logs of Gamma(a, 1) draws. Gamma(a + 1) · U^(1/a) has that law and cannot underflow."""
    concentration = concentration.double()
    boosted = private.standard_gamma(concentration + 1, generator)
    return boosted.log() + torch.log1p(-uniform(concentration.shape, generator)) / concentration


def dirichlet(concentration: Tensor, generator: Generator) -> Tensor:
    """Dirichlet draws along the last axis, with every entry positive."""
    return log_gamma(concentration, generator).softmax(-1).clamp_min(TINY)


def categorical(logits: Tensor, generator: Generator) -> Tensor:
    """One index along the last axis, by inverting a float64 CDF."""
    cdf = repeatable.cumsum(logits.double().softmax(-1), -1)
    point = uniform((*cdf.shape[:-1], 1), generator) * cdf[..., -1:]
    return (cdf[..., :-1] <= point).sum(-1)
