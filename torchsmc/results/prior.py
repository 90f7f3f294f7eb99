"""Draws from a model's prior, to look at before any fit."""

import math
from typing import TYPE_CHECKING

import torch

from torchsmc.core import failures
from torchsmc.core.arguments import whole_number
from torchsmc.core.model import Model, Theta
from torchsmc.core.overrides import samples_own_prior
from torchsmc.core.protocols import PriorFromData
from torchsmc.core.simulation import drawing
from torchsmc.data.batch import count_bytes
from torchsmc.data.ledger import Ledger
from torchsmc.runtime import rng
from torchsmc.runtime.memory import require_memory

if TYPE_CHECKING:
    from torchsmc.results.posterior import Posterior

NUM_DRAWS = 1000


def from_prior(
    kind: type["Posterior"], model: Model, num_draws: int, seed: int | None
) -> "Posterior":
    num_draws, name = whole_number("num_draws", num_draws, 1), type(model).__name__
    if not samples_own_prior(model):
        raise NotImplementedError(
            f"{name} has its own log_prior, so it needs a sample_prior that draws from it"
        )
    if isinstance(model, PriorFromData) and model.needs_preview:
        raise ValueError(f"this {name} takes its prior from the rows: give it a mean and a scale")
    with drawing(model, rng.make_generator(seed, model.device)):
        size = num_draws * count_bytes(_sample(model, 2)) // 2
        require_memory(size, f"{num_draws:,} draws", "Ask for fewer", model.device)
        draws = _sample(model, num_draws)
    evenly = torch.full(
        (num_draws,), -math.log(num_draws), dtype=torch.float64, device=model.device
    )
    rest = evenly, math.nan, True, 0, Ledger()
    if not (bulky := getattr(model, "bulky_parameters", ())):
        return kind(model, draws, *rest)
    few = {name: values for name, values in draws.items() if name not in bulky}
    return kind(model, few, *rest, _joint=kind(model, draws, *rest))


def _sample(model: Model, count: int) -> Theta:
    draws = failures.sample_prior(model, count)
    return {name: values.to(model.device, torch.float64) for name, values in draws.items()}
