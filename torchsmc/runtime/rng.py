"""Random draws that take a generator, stay on its device and leave the global RNG alone."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Generator, Tensor

from torchsmc.runtime import private

TINY = torch.finfo(torch.float64).tiny


def fresh_seed() -> int:
    return secrets.randbits(62)


def make_generator(seed: int | None, device: torch.device | str) -> Generator:
    return Generator(device).manual_seed(fresh_seed() if seed is None else seed)


def draw_seed(generator: Generator) -> int:
    """A seed for a compiled kernel or a child generator."""
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))


@contextmanager
def borrowed_global_rng(generator: Generator) -> Iterator[None]:
    """Seed the global RNG for code that takes no generator, and put it back afterwards."""
    device, seed = generator.device, draw_seed(generator)
    with torch.random.fork_rng(devices=[device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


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
    cdf = logits.double().softmax(-1).cumsum(-1)
    point = uniform((*cdf.shape[:-1], 1), generator) * cdf[..., -1:]
    return (cdf[..., :-1] <= point).sum(-1)
