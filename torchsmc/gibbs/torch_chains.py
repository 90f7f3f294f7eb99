"""Chains for any `LatentModel`, on any device, run side by side as if they were particles."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate

import torch
from torch import Generator, Tensor

from torchsmc.core import evaluation
from torchsmc.core.abilities import abilities_of
from torchsmc.core.arguments import spelled
from torchsmc.core.latent import LatentModel, add_statistics, checked_globals
from torchsmc.core.model import Theta
from torchsmc.core.protocols import ChainGroup, ChainState, MarkovLatents, Statistics
from torchsmc.data.batch import Batch, count_rows, take
from torchsmc.density.target import draw_prior
from torchsmc.errors import ArgumentError
from torchsmc.runtime import rng
from torchsmc.runtime.devices import copied
from torchsmc.runtime.memory import require_memory


class TorchChains(ChainGroup):
    """Holds the latents of all rows, `[chains, rows, ...]` a tile, and their statistics."""

    #: In nanoseconds. A draw is mostly the overhead of the small torch calls in one iteration.
    costs = (150.0, 250_000.0)
    _total: Statistics
    #: Of the rows redrawn since the scan last passed the first row.
    _lap: Statistics

    def __init__(
        self, model: LatentModel, batches: Sequence[Batch], num_chains: int, seed: int
    ) -> None:
        self._model, self._num_chains, self._seed, self._calls = model, num_chains, seed, 0
        tiles = abilities_of(model).tiles
        self._tiles = [tile for batch in batches for tile in tiles(num_chains, batch)]
        self._starts = [0, *accumulate(map(count_rows, self._tiles))]
        self.num_rows = self._starts[-1]
        generator = self._next_generator()
        self._theta = draw_prior(model, num_chains, generator)
        first = self._sample(self._tiles[0], generator).clone()
        require_chains_fit(num_chains, first[0, 0].nbytes * self.num_rows, model.device)
        self._latents = [first, *(self._sample(t, generator).clone() for t in self._tiles[1:])]
        self._recount()
        self._theta = checked_globals(model, self._total, self._theta, generator)

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        generator, draws = self._next_generator(), []
        try:
            for iteration in range(1, num_draws * thin + 1):
                self._redraw(rows, generator)
                for _ in range(global_draws):
                    self._theta = checked_globals(self._model, self._total, self._theta, generator)
                if iteration % thin == 0:
                    draw = dict(self._theta)
                    if isinstance(self._model, MarkovLatents):
                        draw |= self._model.recorded(self._total)
                    draws.append({name: value.clone() for name, value in draw.items()})
        except KeyboardInterrupt:
            self._recount()  # it may have come between the latents and their statistics
            raise
        return {name: torch.stack([draw[name] for draw in draws], 1) for name in draws[0]}

    def state_dict(self) -> ChainState:
        # Tiles differ between devices, so latents are saved in runs of one shape.
        runs: list[list[Tensor]] = []
        for latents in self._latents:
            if not runs or runs[-1][0].shape[2:] != latents.shape[2:]:
                runs.append([])
            runs[-1].append(latents)
        sums = {"theta": self._theta, "total": self._total, "lap": self._lap}
        return {
            "seed": self._seed,
            "calls": self._calls,
            "position": self._position,
            "latents": [torch.cat(run, 1).cpu() for run in runs],
            **copied(sums, "cpu"),
        }

    def load_state_dict(self, state: ChainState) -> None:
        device = self._model.device
        self._seed, self._calls, self._position = state["seed"], state["calls"], state["position"]
        self._theta, self._total, self._lap = (
            copied(state[name], device) for name in ("theta", "total", "lap")
        )
        starts = [0, *accumulate(run.shape[1] for run in state["latents"])]
        for index, tile in enumerate(self._tiles):
            run = bisect_right(starts, self._starts[index]) - 1
            offset = self._starts[index] - starts[run]
            self._latents[index] = copied(
                state["latents"][run].narrow(1, offset, count_rows(tile)), device
            )

    def _redraw(self, rows: int, generator: Generator) -> None:
        is_full_scan = rows == self.num_rows and self._position == 0
        for index, span in self._next_spans(rows):
            batch, old = take(self._tiles[index], span), self._latents[index][:, span]
            model, theta = self._model, evaluation.in_working_dtype(self._model, self._theta, batch)
            if isinstance(model, MarkovLatents):
                new = model.update_latents(theta, batch, old, generator)
            else:
                new = model.sample_latents(theta, batch, generator)
            gained = self._statistics(new, batch)
            if not is_full_scan:
                lost = self._statistics(old, batch)
                self._total = {k: v - lost[k] + gained[k] for k, v in self._total.items()}
            old.copy_(new)
            self._lap = add_statistics(self._lap, gained)
            self._position = (self._starts[index] + span.stop) % self.num_rows
            if self._position == 0:  # a sum of this lap alone holds no rounding from earlier ones
                self._total, self._lap = self._lap, {}

    def _next_spans(self, rows: int) -> Iterator[tuple[int, slice]]:
        while rows:
            index = bisect_right(self._starts, self._position) - 1
            offset = self._position - self._starts[index]
            count = min(rows, self._starts[index + 1] - self._position)
            yield index, slice(offset, offset + count)
            rows -= count

    def _recount(self) -> None:
        self._position, self._lap, self._total = 0, {}, {}
        for latents, tile in zip(self._latents, self._tiles, strict=True):
            self._total = add_statistics(self._total, self._statistics(latents, tile))

    def _sample(self, batch: Batch, generator: Generator) -> Tensor:
        model, expected = self._model, [self._num_chains, count_rows(batch)]
        latents = model.sample_latents(
            evaluation.in_working_dtype(model, self._theta, batch), batch, generator
        )
        if not isinstance(latents, Tensor) or list(latents.shape[:2]) != expected:
            got = list(latents.shape) if isinstance(latents, Tensor) else type(latents).__name__
            raise ArgumentError(
                f"{type(model).__name__}.sample_latents must return shape [particles, rows, ...] "
                f"with the first two {expected}, got {got}",
                kind="wrong-shape",
                parameter="sample_latents",
            )
        return latents

    def _statistics(self, latents: Tensor, batch: Batch) -> Statistics:
        found = self._model.statistics(latents, batch)
        for name, value in found.items():
            if not isinstance(value, Tensor) or value.shape[:1] != (self._num_chains,):
                raise ArgumentError(
                    f"{type(self._model).__name__}.statistics must give tensors of shape "
                    f"[particles, ...], and {name!r} is not one",
                    kind="wrong-shape",
                    parameter="statistics",
                )
        # A copy, since the statistic of a single row may be a view of its latent.
        return {name: value.to(torch.float64, copy=True) for name, value in found.items()}

    def _next_generator(self) -> Generator:
        # Each call has its own seed, so a checkpoint needs no device's generator state.
        self._calls += 1
        return rng.make_generator((self._seed + self._calls) % 2**62, self._model.device)


def require_chains_fit(num_chains: int, bytes_each: int, device: torch.device) -> None:
    remedy = f"Lower {spelled('num_chains')}, or use a smaller model or fewer rows"
    require_memory(num_chains * bytes_each, f"{num_chains:,} chains", remedy, device, "num_chains")
