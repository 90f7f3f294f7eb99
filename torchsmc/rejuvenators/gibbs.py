"""The Gibbs move of Ridgeway and Madigan (2003), with the batches of Smolyakov, Liu and Fisher."""

import math
import sys
from collections.abc import Iterable, Sequence

import torch
from torch import Generator, Tensor

from torchsmc.core import labels
from torchsmc.core.arguments import positive_number
from torchsmc.core.latent import require_conditionals
from torchsmc.core.model import Model, Theta
from torchsmc.core.protocols import MarkovLatents
from torchsmc.density.cloud import Cloud
from torchsmc.density.target import Target
from torchsmc.errors import ArgumentTypeError
from torchsmc.problems import Problem
from torchsmc.rejuvenators import batch_search
from torchsmc.rejuvenators.base import Move, Rejuvenator, check_steps
from torchsmc.rejuvenators.batch_search import Costs
from torchsmc.rejuvenators.mixing import MIXED, UNMIXED, Memory
from torchsmc.rejuvenators.scan import BlockScan

# B blocks shorten a slow chain's memory by about 2B / (B + 1), so more than this gain nothing.
_BLOCK_COUNTS = (1, 4, 16)
# What was learned on few rows says little about many, so the search repeats at this growth.
# Less spends more moves on sizes that lose. A judgement.
_SEARCH_GROWTH = 8


class AdaptiveBatchGibbs(Rejuvenator):
    """Draws the latents of a batch of rows given the globals, then the globals given all latents.

    A step is one sweep over the rows. Latents are never held: each particle keeps sufficient
    statistics for each batch, so a move's first sweep is always a full scan.
    `AdaptiveBatchGibbs("full", num_steps=1)` is the move of Ridgeway and Madigan.

    Args:
        batch_size: Rows between global draws: a number, "full", or "auto", which tries one size
            in each move and keeps the m with the least (m w_z + w_θ) τ(m).
        num_steps: Sweeps in each move. By default they repeat until the particles are
            uncorrelated with where they started.
        max_steps: The limit on those repeats. A move that reaches it unmixed gives a warning.
        costs: `(w_z, w_θ)`, "counted" from the model's size, or "measured" by the clock, with
            which one seed no longer gives one result.
        max_bytes: The limit on batches × particles × statistics × 8 bytes. Batches grow to fit.

    Example:
        >>> import torch
        >>> from torchsmc import ParticleFilter
        >>> from torchsmc.models import MarkovMixture
        >>> from torchsmc.rejuvenators import AdaptiveBatchGibbs
        >>> rows = torch.tensor([[0, 1, 0, 1, 0, 1]] * 30 + [[0, 0, 0, 0, 0, 0]] * 10)
        >>> model, move = MarkovMixture(2, 2), AdaptiveBatchGibbs()
        >>> posterior = ParticleFilter(model, rejuvenator=move, seed=0, progress=False).fit(rows)
        >>> sorted(round(4 * weight) / 4 for weight in posterior.mean["weights"].tolist())
        [0.25, 0.75]
    """

    needs = "rows"

    def __init__(
        self,
        batch_size: str | float = "auto",
        *,
        num_steps: int | None = None,
        max_steps: int = 100,
        costs: str | Sequence[float] = "counted",
        max_bytes: int = 2**28,
    ) -> None:
        check_steps(num_steps, max_steps)
        max_bytes = int(positive_number("max_bytes", max_bytes))
        self.batch_size = batch_search.checked_batch_size(batch_size)
        self.costs = batch_search.checked_costs(costs)
        self.num_steps, self.max_steps, self.max_bytes = num_steps, max_steps, max_bytes

    def check(self, model: Model, num_particles: int, dimension: int) -> None:
        require_conditionals(model, "AdaptiveBatchGibbs")
        if isinstance(model, MarkovLatents):
            raise ArgumentTypeError(
                f"{type(model).__name__} cannot draw its latents afresh, and a particle keeps none",
                kind="markov-latents",
                parameter="model",
                remedy="Use GibbsSampler",
            )

    def move(self, cloud: Cloud, target: Target, generator: Generator) -> Move:
        if not (num_rows := target.num_rows):
            return Move(cloud.positions)
        require_conditionals(target.model, "AdaptiveBatchGibbs")  # now that rows have tried them
        theta = target.constrain(cloud.positions)
        tuning = _fresh(cloud.tuning, num_rows) if self._searches else {}
        wanted, global_draws = self._plan(tuning, num_rows, cloud.positions.shape[1])
        scan = BlockScan(theta, target, generator, wanted, self.max_bytes, self.costs == "measured")
        limit = math.ceil(min(self.num_steps or self.max_steps, sys.maxsize))
        sweeps = (scan.sweep(global_draws) for _ in range(limit))
        left, steps = sweep_until_mixed(target, cloud, sweeps, 0 if self.num_steps else MIXED)
        tuning["batch_size"] = math.ceil(num_rows / scan.num_blocks) / global_draws
        if self._searches:
            correlation = min(max(left, 0.02), 0.99) ** (1 / steps)
            tuning[f"tau_{wanted}"] = (1 + correlation) / (1 - correlation)
            tuning["max_blocks"] = min(scan.max_blocks, _BLOCK_COUNTS[-1])
            if self.costs == "measured":
                tuning["row_cost"], tuning["draw_cost"] = scan.measured_costs()
        warning = None
        if self.num_steps is None and left > UNMIXED:
            warning = Problem(
                "gibbs-not-mixed",
                f"AdaptiveBatchGibbs did not mix in {self.max_steps} sweeps, so a high ESS proves "
                "nothing",
                "Raise max_steps, or use MetropolisHastings, which sums the latents out",
            )
        return Move(target.unconstrain(scan.theta), num_steps=steps, tuning=tuning, warning=warning)

    @property
    def _searches(self) -> bool:
        return self.batch_size == "auto" and self.num_steps != 1

    def _plan(self, tuning: dict[str, float], num_rows: int, dimension: int) -> tuple[int, int]:
        """The number of blocks, and of global draws after each."""
        if not isinstance(self.batch_size, str):
            rows, global_draws = batch_search.schedule(self.batch_size)
            return -(-num_rows // rows), global_draws
        if not self._searches:
            return 1, 1
        costs = self.costs
        if not isinstance(costs, Costs):
            # A global draw costs some gamma or normal variates for each parameter; a row, one.
            costs = Costs(tuning.get("row_cost", 1), tuning.get("draw_cost", 100 + 20 * dimension))
        smallest = max(1, batch_search.grid(num_rows, costs)[-1])
        most = min(num_rows / smallest * 1.5, tuning.get("max_blocks", 1), num_rows)
        times = {}
        for blocks in (blocks for blocks in _BLOCK_COUNTS if blocks <= most):
            if not tuning[f"tau_{blocks}"]:
                return blocks, 1
            times[num_rows / blocks] = tuning[f"tau_{blocks}"] * blocks
        return round(num_rows / batch_search.best_size(times, costs)), 1


def _fresh(tuning: dict[str, float], num_rows: int) -> dict[str, float]:
    """The search so far. `tau_B` is τ in sweeps with B blocks, or 0 if that is yet to be tried."""
    if num_rows < _SEARCH_GROWTH * tuning.get("searched_rows", 0):
        return dict(tuning)
    return {**tuning, "searched_rows": num_rows, **{f"tau_{b}": 0.0 for b in _BLOCK_COUNTS}}


def sweep_until_mixed(
    target: Target, cloud: Cloud, sweeps: Iterable[Theta], enough: float = MIXED
) -> tuple[float, int]:
    """Take sweeps until less than `enough` of the cloud is left. Returns that, and their number."""

    def features(theta: Theta) -> Tensor:
        monitored = labels.monitored(target.model, theta).values()
        return torch.cat([value.reshape(len(value), -1).double() for value in monitored], 1)

    for steps, now in enumerate(map(features, sweeps), 1):
        if steps == 1:
            # A quantity that the rows leave no doubt about, such as a count, has no memory.
            varied = (now != now[0]).any(0)
            varied |= ~varied.any()
            memory = Memory(features(target.constrain(cloud.positions))[:, varied], cloud.inflation)
        if (left := memory(now[:, varied])) < enough:
            break
    return left, steps
