"""A run's three phases, burn-in, search and sampling, in steps that a checkpoint can follow."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from torchsmc.core.arguments import spelled
from torchsmc.core.model import Theta
from torchsmc.data.batch import count_bytes
from torchsmc.errors import ArgumentError, brief
from torchsmc.gibbs.chains import MIN_KEPT, Chains
from torchsmc.gibbs.joint import JointDraws
from torchsmc.gibbs.search import MAX_DRAWS_PER_SWEEP, BatchChoice, Search, default_sizes
from torchsmc.problems import option
from torchsmc.rejuvenators.batch_search import Costs, checked_batch_size, schedule
from torchsmc.runtime.devices import copied

# Each size on the grid is tried for this share of `num_draws`, in sweeps: a longer search picks
# better and leaves less for sampling. The objective is flat near its best, so it is not sensitive.
_SEARCH_SHARE = 20
_MIN_SEARCH_SWEEPS, _MAX_SEARCH_SWEEPS = 16, 10_000
# However fast a chain seems, its kept draws span this many sweeps, or one each. A judgement.
_MIN_SWEEPS = 50
# Kernels count rows in 64 bits, and a chain may make 20 sweeps for a draw.
_MAX_ROWS_READ = 2**57


@dataclass
class Run:
    """All but the chains themselves. Saved files hold the names of its fields."""

    #: As the user gave them. A list of batch sizes is a grid to search.
    batch_size: str | float | list[float]
    costs: str | tuple[float, float]
    burn_in: int
    thin: int | None
    burned: int = 0
    #: Of one draw from all chains.
    draw_bytes: int = 0
    search: Search | None = None
    #: The batch size and the iterations between draws, once chosen, and the search's curve.
    choice: BatchChoice = field(default_factory=BatchChoice)
    #: Only every `stride`-th draw is kept, when all would not fit in memory.
    stride: int = 1
    #: In pieces, each `[chains, draws, ...]`.
    draws: list[Theta] = field(default_factory=list)
    #: Of a model with bulky parameters, which `draws` leave out.
    joint: JointDraws | None = None
    #: The draws at which chains that run until they have mixed are next looked at.
    goal: int = 0

    def state(self) -> dict[str, Any]:
        """A copy on the CPU."""
        search = self.search and vars(self.search)
        state = copy.deepcopy({**vars(self), "search": search, "draws": [], "joint": None})
        draws = [self.joined_draws()] if self.draws else []
        return state | copied({"draws": draws, "joint": self.joint and self.joint.state()}, "cpu")

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> "Run":
        plain: dict[str, Any] = copy.deepcopy({**state, "draws": [], "joint": None})
        run = cls(**plain)
        run.search = plain["search"] and Search(**plain["search"])
        run.draws, joint = copied(state["draws"], device), copied(state.get("joint"), device)
        run.joint = joint and JointDraws.from_state(joint)
        return run

    @property
    def num_kept(self) -> int:
        return sum(next(iter(piece.values())).shape[1] for piece in self.draws)

    @property
    def num_made(self) -> int:
        """Draws in each chain, with those that were thinned out or dropped."""
        return max(self.burned - max(self.burn_in, 1), 0) + self.num_kept * self.stride

    def require_same_plan(self, burn_in: int | None, thin: int | None) -> None:
        if burn_in not in (None, self.burn_in) or thin != self.thin:
            raise ArgumentError(
                f"the chains were started with {option('burn_in', self.burn_in)} and "
                + (option("thin", self.thin) if self.thin else f"no {spelled('thin')}"),
                kind="other-settings",
                parameter="burn_in" if thin == self.thin else "thin",
                remedy="Pass the same to go on, or build a new sampler",
            )

    def require_countable(self, num_draws: int, num_rows: int) -> None:
        if (self.burn_in + num_draws * (self.thin or 1)) * num_rows > _MAX_ROWS_READ:
            names = ", ".join(map(spelled, ("num_draws", "thin", "burn_in")))
            cause = f"so many sweeps over {num_rows:,} rows would never end"
            raise ArgumentError(cause, kind="too-long", remedy=f"Lower one of {names}")

    def drop_draws(self) -> None:
        """Count those so far as more burn-in."""
        self.burned += self.num_kept * self.stride
        self.stride, self.draws, self.joint = 1, [], None

    def joined_draws(self) -> Theta:
        if len(self.draws) > 1:
            self.draws = [{k: torch.cat([p[k] for p in self.draws], 1) for k in self.draws[0]}]
        return self.draws[0]

    def progress(self, num_draws: int) -> tuple[str, int, int]:
        """The phase, and how many of its sweeps or draws are done, out of how many."""
        if search := self.search:
            return "search", search.sweeps_done, len(search.sizes) * search.num_sweeps
        if not self.choice:
            return "burn-in", self.burned, max(self.burn_in, 1)
        return "sampling", min(self.num_kept * self.stride, num_draws), num_draws

    def step(self, chains: Chains, num_draws: int, max_bytes: int) -> bool:
        """Do a fraction of a second's work. False means that there was none left."""
        if self.burned < max(self.burn_in, 1):
            self._burn(chains)
        elif self.choice:
            return self._sample(chains, num_draws, max_bytes)
        elif self.search is None:
            self._plan(chains, num_draws)
        elif not self.search.is_done:
            self.search.step(chains)
        else:
            self._choose(chains, self.search.result(chains.num_rows, chains.num_chains), num_draws)
        return True

    def _fixed_size(self, chains: Chains) -> float:
        if isinstance(self.batch_size, str | list) or not chains.costs.row:
            return chains.num_rows
        return min(self.batch_size, chains.num_rows)

    def _burn(self, chains: Chains) -> None:
        size = self._fixed_size(chains)
        iterations = chains.iterations_per_sweep(size)
        # The first call is one sweep, so that a faulty model fails at once.
        sweeps = chains.sweeps_per_call(size) if self.burned else 1
        sweeps = min(sweeps, max(self.burn_in - self.burned, 1))
        draw = chains.advance(1, size, sweeps * iterations)
        self.draw_bytes = count_bytes([v for k, v in draw.items() if k not in chains.bulky])
        self.burned += sweeps

    def _plan(self, chains: Chains, num_draws: int) -> None:
        sizes, costs = [self._fixed_size(chains)], chains.costs
        if costs.row and (self.batch_size == "auto" or isinstance(self.batch_size, list)):
            if self.costs == "measured":
                costs = chains.measure_costs()
            elif not isinstance(self.costs, str):
                costs = Costs(*self.costs)
            if isinstance(self.batch_size, list):
                sizes = sorted({min(size, chains.num_rows) for size in self.batch_size})[::-1]
            else:
                sizes = default_sizes(chains.num_rows, costs)
        if len(sizes) == 1:
            self._choose(
                chains, {"batch_size": sizes[0], "costs": (costs.row, costs.draw)}, num_draws
            )
        else:
            sweeps = min(max(_MIN_SEARCH_SWEEPS, num_draws // _SEARCH_SHARE), _MAX_SEARCH_SWEEPS)
            self.search = Search(sizes, (costs.row, costs.draw), sweeps)

    def _choose(self, chains: Chains, choice: BatchChoice, num_draws: int) -> None:
        size = choice["batch_size"]
        sweep = chains.iterations_per_sweep(size)
        thin = sweep * chains.group.sweeps_per_draw
        if "tau" in choice and thin == sweep:
            # Draws further apart than τ would cost more sweeps and add little to the ESS.
            least = sweep * max(1 / MAX_DRAWS_PER_SWEEP, _MIN_SWEEPS / num_draws)
            thin = min(sweep, math.ceil(max(choice["tau"][size] / schedule(size)[1], least)))
        self.choice, self.search = {**choice, "thin": self.thin or thin}, None

    def _sample(self, chains: Chains, num_draws: int, max_bytes: int) -> bool:
        room = max(2 * MIN_KEPT, max_bytes // self.draw_bytes)
        while -(-num_draws // self.stride) > room:
            halved = [{k: v[:, 1::2] for k, v in self.joined_draws().items()}] if self.draws else []
            self.stride, self.draws = 2 * self.stride, halved
        if (left := -(-num_draws // self.stride) - self.num_kept) <= 0:
            return False
        size, thin = self.choice["batch_size"], self.choice["thin"] * self.stride
        # Early calls are short, so that monitors see the diagnostics develop.
        count = min(left, chains.draws_per_call(size, thin), max(2 * MIN_KEPT, self.num_kept))
        draws = chains.advance(count, size, thin)
        piece, joint = {k: v for k, v in draws.items() if k not in chains.bulky}, None
        if chains.bulky:
            joint = (self.joint or JointDraws()).added(draws, chains.bulky, max_bytes)
        self.draws, self.joint = [*self.draws, piece], joint
        return True


def checked_sizes(value: str | float | Sequence[float]) -> str | float | list[float]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        return checked_batch_size(value)
    if not value or any(isinstance(size, str) for size in value):
        cause = f"a list of batch sizes must hold one or more numbers, got {brief(repr(value))}"
        raise ArgumentError(cause, kind="not-a-number", parameter="batch_size")
    return [size for size in map(checked_batch_size, value) if not isinstance(size, str)]
