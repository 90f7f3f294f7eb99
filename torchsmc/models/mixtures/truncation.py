"""Holding a Dirichlet process in a fixed number of components, and what that costs."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchsmc.core.model import Theta
from torchsmc.problems import Problem
from torchsmc.runtime import repeatable, rng

_MAX_LEFT_OUT = 1e-3  # the share of rows that draws may leave out with no warning; a judgement


def log_prior_ratio(sizes: Tensor, alpha: Tensor) -> Tensor:
    """A partition's log prior under the process, less that under Dirichlet(α/K) weights.

    With k parts of n_c rows it is -Σ_{i<k} log(1 - i/K) - Σ_c Σ_{0<i<n_c} log(1 + α/(K i)).
    """
    limit, sizes = sizes.shape[1], sizes.double()
    own, filled = alpha[:, None] / limit, sizes.clamp_min(1)
    growth = (filled + own).lgamma() - filled.lgamma() - (1 + own).lgamma()
    earlier = torch.arange(limit, dtype=torch.float64, device=sizes.device)
    births = (-earlier / limit).log1p() * (earlier < (sizes > 0).sum(1, keepdim=True))
    return -(births + growth).sum(1)


def sample_weights(sizes: Tensor, left_out: Tensor, alpha: Tensor, generator: Generator) -> Tensor:
    """Weights of the process given its components' sizes, which end in one zero or more.

    The occupied and the rest are Dirichlet(n_1, ..., n_k, α), and the rest is broken like a
    stick among the empty places, of which the last takes what remains.
    """
    is_empty = sizes == 0
    rest = rng.log_gamma(alpha + left_out[:, None], generator)
    kept = torch.log1p(-rng.uniform(sizes.shape, generator)) / alpha * is_empty
    left = pad(repeatable.cumsum(kept[:, :-1], 1), (1, 0))
    broken = pad((-kept[:, :-1].expm1()).log(), (0, 1)) + left
    logs = torch.where(is_empty, rest + broken, rng.log_gamma(sizes.clamp_min(1), generator))
    return logs.softmax(1).clamp_min(rng.TINY)


def expected_mass(sizes: Tensor, left_out: Tensor, alpha: Tensor) -> Tensor:
    """The sizes, with the mass of a new component shared among the empty places."""
    is_empty = sizes == 0
    return sizes + is_empty * (alpha + left_out[:, None]) / is_empty.sum(1, keepdim=True)


def find_problems(theta: Theta, weights: Tensor, num_rows: int) -> list[Problem]:
    limit = theta["weights"].shape[1]
    if "num_left_out" in theta:
        if (share := float(weights @ theta["num_left_out"].double()) / num_rows) <= _MAX_LEFT_OUT:
            return []
        most = int(theta["num_occupied"].max())
        cause = (
            f"the truncation binds: the chains found up to {most:,} components, and draws of "
            f"max_components={limit} leave out the smallest, with {share:.1%} of the rows"
        )
        remedy = f"Raise max_components above {most:,}"
        return [Problem("truncation", cause, remedy, "max_components")]
    occupied = -torch.expm1(num_rows * torch.log1p(-theta["weights"].clamp_max(1)))
    if (count := float(weights @ occupied.sum(1))) <= limit / 2:
        return []
    cause = (
        f"the truncation binds: about {count:.1f} of max_components={limit} are occupied, so new "
        "components are under half as likely as in the Dirichlet process"
    )
    return [Problem("truncation", cause, "Raise max_components", "max_components")]
