"""Estimating τ at each batch size from short runs, without being fooled by them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from torchsmc.gibbs.chains import Chains
from torchsmc.rejuvenators.batch_search import Costs, best_size, grid, objective, schedule
from torchsmc.results.diagnostics import integrated_time

#: No more draws than this are kept from one sweep, so more batches than this gain little.
MAX_DRAWS_PER_SWEEP = 64
# More would make τ cost more than the sweeps that it judges. Not sensitive.
_MAX_FEATURES = 256
# How far, as the sd of a log, a true τ is expected to lie from the curve of `smoothed`. Less
# trusts the curve more, and the short runs less. A judgement.
_CURVE_SD = 0.2


class BatchChoice(TypedDict, total=False):
    """It goes into `Posterior.info`, and into saved files."""

    batch_size: float
    #: Iterations between draws.
    thin: int
    costs: tuple[float, float]
    #: After a search, by batch size: τ as smoothed and as measured, and what was minimised.
    tau: dict[float, float]
    raw_tau: dict[float, float]
    objective: dict[float, float]


@dataclass
class Search:
    """Runs every batch size for the same number of sweeps.

    A run of a fixed number of draws would, at a small size, end before most rows were redrawn,
    and mistake the jitter of the globals around stale latents for fast mixing.
    """

    sizes: list[float]
    costs: tuple[float, float]
    num_sweeps: int
    #: In sweeps, for the sizes done so far.
    times: list[float] = field(default_factory=list)
    #: For the size under way: the mean and variance within each sweep, `[2, features, chains, n]`.
    moments: list[Tensor] = field(default_factory=list)

    @property
    def is_done(self) -> bool:
        return len(self.times) == len(self.sizes)

    @property
    def sweeps_done(self) -> int:
        return len(self.times) * self.num_sweeps + sum(part.shape[3] for part in self.moments)

    def step(self, chains: Chains) -> None:
        size = self.sizes[len(self.times)]
        iterations = chains.iterations_per_sweep(size)
        thin = -(-iterations // MAX_DRAWS_PER_SWEEP)
        per_sweep, per_call = -(-iterations // thin), chains.draws_per_call(size, thin)
        left = self.num_sweeps - self.sweeps_done % self.num_sweeps
        total = min(max(1, per_call // per_sweep), left) * per_sweep
        parts = [
            _features(chains, min(per_call, total - start), size, thin)
            for start in range(0, total, per_call)
        ]
        draws = torch.cat(parts, 2).unflatten(2, (-1, per_sweep))
        moments = [*self.moments, torch.stack([draws.mean(3), draws.var(3, correction=0)])]
        if total < left * per_sweep:
            self.moments = moments
        else:
            length = per_sweep * thin * schedule(size)[0] / chains.num_rows
            means, variances = torch.cat(moments, 3).numpy()
            time = length * time_from_sweeps(means, variances, per_sweep)
            self.times, self.moments = [*self.times, time], []

    def result(self, num_rows: int, num_chains: int) -> BatchChoice:
        """The choice and the curve behind it. τ is in global draws, as in the paper."""
        blocks = [num_rows / size for size in self.sizes]
        times = smoothed(blocks, self.times, num_chains * self.num_sweeps)
        by_size = {s: t * b for s, t, b in zip(self.sizes, times, blocks, strict=True)}
        costs = Costs(*self.costs)
        return {
            "batch_size": best_size(by_size, costs),
            "costs": self.costs,
            "tau": by_size,
            "raw_tau": {s: t * b for s, t, b in zip(self.sizes, self.times, blocks, strict=True)},
            "objective": objective(by_size, costs),
        }


def default_sizes(num_rows: int, costs: Costs) -> list[float]:
    return [size for size in grid(num_rows, costs) if size * MAX_DRAWS_PER_SWEEP >= num_rows]


def time_from_sweeps(means: np.ndarray, variances: np.ndarray, per_sweep: int) -> float:
    """τ in sweeps of the slowest quarter of features, from moments `[features, chains, sweeps]`.

    A faint, slow drift is lost among the autocorrelations of single draws, whose sum is cut off
    at the first negative one. In the means of whole sweeps it stands out.
    """
    shifted = means - means[:, :, :1]
    means = shifted - shifted.mean(2, keepdims=True)  # chains in other modes say nothing about m
    between, within = means.var((1, 2)), variances.mean((1, 2))
    if not (moving := between > 0).any():
        return 1 / per_sweep
    with np.errstate(all="ignore"):
        times = integrated_time(means[moving]) * (between / (between + within))[moving]
    return float(np.sort(times)[-max(1, len(times) // 4) :].mean())


def smoothed(blocks: Sequence[float], times: Sequence[float], num_sweeps: int) -> list[float]:
    """Noisy τ in sweeps, each drawn towards a curve a (1 + r / B) as far as its noise warrants.

    That is the law for a Gaussian posterior cut into B batches, where r ≥ 1. An estimate from n
    sweeps has a relative variance near 12 τ / n (Sokal, 1997).
    """
    observed = np.log(times)
    ratios = np.geomspace(1, 1000, 61)[:, None]
    curves = np.log1p(ratios / np.minimum(blocks, MAX_DRAWS_PER_SWEEP))
    curves += (observed - curves).mean(1, keepdims=True)
    curve = curves[((observed - curves) ** 2).sum(1).argmin()]
    noise = 12 * np.maximum(np.exp(curve), 1) / num_sweeps
    trust = _CURVE_SD**2 / (_CURVE_SD**2 + noise)
    return np.exp(curve + trust * (observed - curve)).tolist()


def _features(chains: Chains, count: int, batch_size: float, thin: int) -> Tensor:
    """`[features, chains, draws]`. A long parameter is thinned so that it drowns no other."""
    monitored = chains.monitored(chains.advance(count, batch_size, thin))
    share = max(1, _MAX_FEATURES // len(monitored))
    flat = [value.reshape(chains.num_chains, count, -1) for value in monitored.values()]
    columns = [v[:, :, :: max(1, math.ceil(v.shape[2] / share))].double() for v in flat]
    return torch.cat(columns, 2).permute(2, 0, 1).cpu()
