"""The one-pass move of Balakrishnan and Madigan (2004), 1PFS."""

import math
import warnings

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from torchsmc import rng
from torchsmc.errors import InferenceWarning
from torchsmc.model import Model
from torchsmc.particles import Cloud
from torchsmc.rejuvenators import smoothing
from torchsmc.rejuvenators.base import Move, Rejuvenator
from torchsmc.space import Space
from torchsmc.target import Target


class KernelShrinkage(Rejuvenator):
    """doc"""

    needs = "cloud"
    start_rows = 1000

    def __init__(
        self,
        bandwidth: float | None = None,
        *,
        simplex_kernel: str = "dirichlet",
        exact_moments: bool = False,
    ) -> None:
        if bandwidth is not None and not 0 < bandwidth <= 1:
            raise ValueError(f"bandwidth must be above 0 and at most 1, got {bandwidth}")
        if simplex_kernel not in ("dirichlet", "gaussian"):
            raise ValueError(
                f'simplex_kernel must be "dirichlet" or "gaussian", got {simplex_kernel!r}'
            )
        self.bandwidth, self.simplex_kernel = bandwidth, simplex_kernel
        self.exact_moments = exact_moments

    def move(self, cloud: Cloud, target: Target, generator: Generator) -> Move:
        positions, blocks = cloud.positions.clone(), Space(target.model).blocks
        _, families, copies = positions[:, 0].unique(return_inverse=True, return_counts=True)
        tuning = _track_error(cloud.tuning, copies, target.num_rows)
        simplexes = self._simplexes(target.model)
        if simplexes:
            theta = target.constrain(positions)
            bandwidth = self.bandwidth or smoothing.leave_one_out_bandwidth(
                [theta[name] for name in simplexes], families
            )
            for name in simplexes:
                concentration = smoothing.ronning_concentration(theta[name], bandwidth)
                logs = rng.log_gamma(concentration, generator).log_softmax(-1)
                draws = logs.exp().clamp_min(rng.TINY)
                positions[:, blocks[name].columns] = blocks[name].transform.inv(draws).flatten(1)
            tuning["dirichlet_bandwidth"] = bandwidth
        everything = range(positions.shape[1])
        rest = [i for k, b in blocks.items() if k not in simplexes for i in everything[b.columns]]
        if rest:
            bandwidth = self.bandwidth or smoothing.silverman_bandwidth(len(cloud), len(rest))
            positions[:, rest] = smoothing.gaussian_smooth(
                positions[:, rest], bandwidth, generator, self.exact_moments
            )
            tuning["bandwidth"] = bandwidth
        return Move(positions, tuning=tuning)

    def _simplexes(self, model: Model) -> list[str]:
        """The parameters that get Dirichlet kernels."""
        return [
            name
            for name, block in Space(model).blocks.items()
            if self.simplex_kernel == "dirichlet"
            and block.support is constraints.simplex
            and block.shape[-1] > 1
        ]


def _track_error(tuning: dict[str, float], copies: Tensor, num_rows: int) -> dict[str, float]:
    count = float(copies.sum())
    ess = count**2 / float(copies.square().sum())
    kept = min(tuning.get("moved_at", 0.0) / max(num_rows, 1), 1.0)
    return {
        "moved_at": num_rows,
        "noise": kept * tuning.get("noise", 0.0) + 1 / ess,
        "travel": kept * tuning.get("travel", 0.0) + math.log(count / ess),
    }
