"""All chains of a run, compiled or in torch, behind one counted interface."""

import copy
import math
import operator
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import cast

import numpy as np
import torch

from torchsmc.core import labels
from torchsmc.core.abilities import abilities_of
from torchsmc.core.latent import LatentModel, require_conditionals
from torchsmc.core.model import Model, Theta
from torchsmc.core.protocols import Chain, ChainGroup, ChainState, CompiledChain
from torchsmc.data.batch import Batch, count_rows, map_batch, to_device
from torchsmc.data.ledger import Ledger
from torchsmc.errors import ArgumentError, InferenceError
from torchsmc.gibbs.torch_chains import TorchChains, require_chains_fit
from torchsmc.kernels.compiler import thread_map
from torchsmc.models import MultilevelRegression
from torchsmc.models.multilevel.model import check_regression
from torchsmc.multilevel.chains import MultilevelChains
from torchsmc.problems import Entry, Problem
from torchsmc.rejuvenators.batch_search import Costs, schedule
from torchsmc.runtime.ranks import Ranks

# The work in one call, which is how long Ctrl-C, a checkpoint or the progress bar may wait: shorter
# calls cost more overhead. Not sensitive. It is counted, not timed, because a chain's draws may
# depend on how its calls are cut.
_CALL_NANOSECONDS = 2e8
_CALL_NUMBERS = 2**22
_CALL_DRAWS = 1024
#: Draws that are kept however small `max_bytes` is: enough for R-hat to be computed.
MIN_KEPT = 16
# Python's own objects, for the smallest chain.
_CHAIN_BYTES = 1024


class CompiledChains(ChainGroup):
    """A model's own chains, each on a thread."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        self._chains, self.costs = chains, chains[0].costs
        self.sweeps_per_draw = chains[0].sweeps_per_draw

    @property
    def extra_rows(self) -> list[int]:
        return [chain.extra_rows for chain in self._chains]

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        parts = thread_map(lambda c: c.advance(num_draws, rows, global_draws, thin), self._chains)
        return {name: torch.stack([part[name] for part in parts]) for name in parts[0]}

    def state_dict(self) -> ChainState:
        def saved(value: object) -> object:
            return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value

        return {"chains": [map_batch(saved, chain.state()) for chain in self._chains]}

    def load_state_dict(self, state: ChainState) -> None:
        for chain, saved in zip(self._chains, state["chains"], strict=True):
            chain.restore({k: v.numpy() if torch.is_tensor(v) else v for k, v in saved.items()})


class Chains:
    """Advances the chains together, and counts the rows that they read."""

    def __init__(
        self,
        model: Model,
        batches: Sequence[Batch],
        num_chains: int,
        seed: int,
        burn_in: int = 0,
        *,
        collapsed: bool,
        compiled: bool,
        ranks: Ranks | None = None,
    ) -> None:
        self.model, self.num_chains, self.ledger = model, num_chains, Ledger()
        ranks = ranks or Ranks()
        self.num_rows = ranks.count(sum(map(count_rows, batches)))
        seeds = (np.random.SeedSequence(seed).generate_state(num_chains, np.uint64) >> 2).tolist()
        own: ChainGroup | None = None
        #: The parameters whose draws are kept apart, and what turns the others into reported ones.
        self.bulky: Sequence[str] = ()
        self.view: Callable[[Theta], Theta] = partial(labels.monitored, model)
        if abilities_of(model).tuned_chains is not None and not collapsed:
            assert isinstance(model, MultilevelRegression)
            check_regression(model.regression)
            parts = model.regression, model.groups, model.priors
            own = MultilevelChains(*parts, batches, num_chains, seeds[0], burn_in, ranks)
            self.bulky = model.bulky_parameters
        elif compiled:
            own = _compile(model, batches, seeds, collapsed)
        if own is None:
            if collapsed and not abilities_of(model).outdated_density:
                raise ArgumentError(
                    f"{type(model).__name__} has no collapsed sampler",
                    kind="no-collapsed-sampler",
                    parameter="collapsed",
                )
            require_conditionals(model, "GibbsSampler")
        self.compiled, self.collapsed = own is not None, collapsed
        self.group = own or TorchChains(cast(LatentModel, model), batches, num_chains, seeds[0])
        self._size = sum(math.prod(p.batch_shape + p.event_shape) for p in model.priors.values())
        self.costs = Costs(*(self.group.costs or (50.0, 100.0 * self._size)))
        self._record(self.num_rows + max(self.group.extra_rows))

    def advance(self, num_draws: int, batch_size: float, thin: int = 1) -> Theta:
        """Draws on the model's device, each `[chains, draws, ...]`."""
        rows, global_draws = schedule(batch_size)
        before = self.group.extra_rows
        draws = self.group.advance(num_draws, rows, global_draws, thin)
        extra = max(map(operator.sub, self.group.extra_rows, before))
        self._record(extra + (num_draws * thin * rows if self.costs.row else 0))
        for name, values in draws.items():
            if name in self.model.priors and not values.sum().isfinite():
                cause = ("a chain drew a value of ", Entry(name), " that is not finite")
                remedy = (
                    "Check the model's conditionals, the scale of the data, and that the rows are "
                    "not fitted exactly"
                )
                raise InferenceError(Problem("draw-not-finite", cause, remedy))
        return to_device(draws, self.model.device)

    def monitored(self, draws: Theta) -> Theta:
        flat = self.view({k: v.flatten(0, 1) for k, v in draws.items()})
        return {name: value.unflatten(0, (self.num_chains, -1)) for name, value in flat.items()}

    def iterations_per_sweep(self, batch_size: float) -> int:
        return -(-self.num_rows // schedule(batch_size)[0])

    def draws_per_call(self, batch_size: float, thin: int) -> int:
        cost = self._nanoseconds(batch_size, thin) + self.costs.draw
        limit = min(_CALL_NANOSECONDS / cost, _CALL_NUMBERS / self._size, _CALL_DRAWS)
        return max(1, int(limit))

    def sweeps_per_call(self, batch_size: float) -> int:
        cost = self._nanoseconds(batch_size, self.iterations_per_sweep(batch_size))
        return max(1, int(_CALL_NANOSECONDS / cost))

    def measure_costs(self) -> Costs:
        """Time full scans against single rows, in seconds, and leave the chains where they were."""
        saved, seconds = self.group.state_dict(), []
        try:
            for size in (self.num_rows, 1):
                thin = max(1, int(_CALL_NANOSECONDS / 40 / self.costs.iteration(size)))
                seconds.append(min(self._time(size, thin) for _ in range(3)) / thin)
        finally:
            self.group.load_state_dict(saved)
        scan, single = seconds
        row = max(scan - single, scan / 100) / max(self.num_rows - 1, 1)
        return Costs(row, max(single - row, single / 100))

    def _nanoseconds(self, batch_size: float, iterations: int) -> float:
        rows, global_draws = schedule(batch_size)
        draws = 0 if self.collapsed else global_draws * self.costs.draw
        return max(iterations * (rows * self.costs.row + draws), 1.0)

    def _record(self, rows: int) -> None:
        self.ledger.record(rows, self.num_chains, (0, self.num_rows))

    def _time(self, batch_size: int, thin: int) -> float:
        start = time.perf_counter()
        self.advance(1, batch_size, thin)  # its check of the draws waits for the device
        return time.perf_counter() - start


def require_room(model: Model, num_chains: int, num_draws: int) -> None:
    """For each chain's present values, and the fewest draws that it would keep."""
    tuned = abilities_of(model).tuned_chains
    bulky = tuned.bulky_parameters if tuned else ()
    numbers = sum(
        (prior.batch_shape + prior.event_shape).numel()
        * (1 + min(num_draws, 2 if name in bulky else MIN_KEPT))
        for name, prior in model.priors.items()
    )
    require_chains_fit(num_chains, 8 * numbers + _CHAIN_BYTES, model.device)


def _compile(
    model: Model, batches: Sequence[Batch], seeds: list[int], collapsed: bool
) -> CompiledChains | None:
    if model.device.type != "cpu" and isinstance(model, CompiledChain):
        model = copy.deepcopy(model).cpu()
        batches = [to_device(batch, model.device) for batch in batches]
    path = abilities_of(model).compiled_chain
    if path is None or (first := path.compile_chain(batches, seeds[0], collapsed)) is None:
        return None
    require_chains_fit(len(seeds), first.num_bytes, model.device)
    rest = (cast(Chain, path.compile_chain(batches, seed, collapsed)) for seed in seeds[1:])
    return CompiledChains([first, *rest])
