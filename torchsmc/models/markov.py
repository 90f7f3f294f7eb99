"""Mixtures of first-order Markov chains (Ridgeway and Madigan, 2003, section 4.1)."""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet

from torchsmc import rng
from torchsmc.data.batch import Batch, leaves, refuse, split
from torchsmc.errors import DataError
from torchsmc.labels import Exchangeable
from torchsmc.latent import LatentModel, Statistics
from torchsmc.model import CPU_TILE, GPU_TILE, Theta

PADDING = -1


class MarkovMixture(Exchangeable, LatentModel):
    """Each sequence follows one of several transition matrices."""

    _component_parameters = ("weights", "transitions")

    def __init__(
        self, num_states: int, num_components: int, *, alpha: float = 1.0, beta: float = 1.0
    ) -> None:
        if num_states < 2 or num_components < 1:
            raise ValueError("need num_states >= 2 and num_components >= 1")
        if not (0 < alpha < math.inf and 0 < beta < math.inf):
            raise ValueError(f"alpha and beta must be positive, got {alpha} and {beta}")
        shape = (num_components, num_states, num_states)
        super().__init__({
            "weights": Dirichlet(torch.full(shape[:1], float(alpha), device="cpu")),
            "transitions": Dirichlet(torch.full(shape, float(beta), device="cpu")),
        })  # fmt: skip
        self.num_states, self.num_components = num_states, num_components
        self.tile_cost = 2 * num_components

    def log_prob(self, theta: Theta, batch: Batch) -> Tensor:
        return self._log_joint(theta, self._counts(batch)).logsumexp(1)

    def check(self, batch: Batch) -> None:
        states = _sequences(batch)
        bad = (states.double() < PADDING) | (states >= self.num_states) | (states != states.long())
        refuse(bad, states, f"is not a state from 0 to {self.num_states - 1}, or the padding -1")

    def sample_latents(self, theta: Theta, batch: Batch, generator: Generator) -> Tensor:
        return rng.categorical(self._log_joint(theta, self._counts(batch)).mT, generator)

    def statistics(self, latents: Tensor, batch: Batch) -> Statistics:
        components = torch.arange(self.num_components, device=latents.device)
        members = (latents[:, None] == components[:, None]).double()
        moves = members @ self._counts(batch)
        return {"sizes": members.sum(2), "moves": moves.unflatten(2, (self.num_states, -1))}

    def sample_globals(self, statistics: Statistics, theta: Theta, generator: Generator) -> Theta:
        return {
            name: rng.dirichlet(self.priors[name].concentration + statistics[key], generator)
            for name, key in (("weights", "sizes"), ("transitions", "moves"))
        }

    def _signature(self, theta: Theta) -> Tensor:
        return torch.cat([theta["weights"][..., None], theta["transitions"].flatten(2)], 2).sqrt()

    def _prepare(self, batch: Batch) -> Batch:
        return _sequences(batch).to(torch.int16)

    def _working_dtype(self, batch: Batch) -> torch.dtype:
        return torch.float64

    def _tiles(self, num_particles: int, batch: Batch) -> Iterator[Batch]:
        budget = CPU_TILE if self.device.type == "cpu" else GPU_TILE
        per_row = num_particles * self.tile_cost + self.num_states**2 + _sequences(batch).shape[1]
        return split(batch, max(1, budget // per_row))

    def _counts(self, batch: Batch) -> Tensor:
        states = _sequences(batch).long()
        before, after = states[:, :-1], states[:, 1:]
        real = (before != PADDING) & (after != PADDING)
        counts = states.new_zeros(len(states), self.num_states**2, dtype=torch.float64)
        return counts.scatter_add_(1, (before * self.num_states + after) * real, real.double())

    def _log_joint(self, theta: Theta, counts: Tensor) -> Tensor:
        log_transitions = theta["transitions"].double().clamp_min(rng.TINY).log().flatten(2)
        return log_transitions @ counts.T + theta["weights"].log()[..., None]


def _sequences(batch: Batch) -> Tensor:
    parts = leaves(batch)
    if len(parts) != 1 or parts[0].ndim != 2:
        shapes = [list(part.shape) for part in parts]
        raise DataError(f"MarkovMixture takes one tensor [rows, length], got shapes {shapes}")
    return parts[0]
