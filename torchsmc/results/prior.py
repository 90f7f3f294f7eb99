"""Draws from a model's prior, to look at before any fit."""

import math

import torch

from torchsmc.core import failures
from torchsmc.core.abilities import abilities_of
from torchsmc.core.arguments import whole_number
from torchsmc.core.model import Model, Theta
from torchsmc.core.protocols import PriorFromData
from torchsmc.core.simulation import drawing
from torchsmc.data.batch import count_bytes
from torchsmc.errors import ArgumentError, UnsupportedError
from torchsmc.results.parts import Parts
from torchsmc.runtime import rng
from torchsmc.runtime.memory import require_memory

NUM_DRAWS = 1000


def from_prior(model: Model, num_draws: int, seed: int | None) -> Parts:
    num_draws, name = whole_number("num_draws", num_draws, 1), type(model).__name__
    if not abilities_of(model).samples_own_prior:
        raise UnsupportedError(
            f"{name} has its own log_prior, so it needs a sample_prior that draws from it",
            kind="no-sample-prior",
            parameter="sample_prior",
        )
    if isinstance(model, PriorFromData) and model.needs_preview:
        cause, remedy = f"this {name} takes its prior from the rows", "Give it a mean and a scale"
        raise ArgumentError(cause, kind="prior-needs-rows", parameter="model", remedy=remedy)
    with drawing(model, rng.make_generator(seed, model.device)):
        size = num_draws * count_bytes(_sample(model, 2)) // 2
        require_memory(size, f"{num_draws:,} draws", "Ask for fewer", model.device)
        draws = _sample(model, num_draws)
    evenly = torch.full(
        (num_draws,), -math.log(num_draws), dtype=torch.float64, device=model.device
    )
    whole = Parts(model, draws, evenly)
    if not (bulky := getattr(model, "bulky_parameters", ())):
        return whole
    return Parts(model, {k: v for k, v in draws.items() if k not in bulky}, evenly, joint=whole)


def _sample(model: Model, count: int) -> Theta:
    draws = failures.sample_prior(model, count)
    return {name: values.to(model.device, torch.float64) for name, values in draws.items()}
