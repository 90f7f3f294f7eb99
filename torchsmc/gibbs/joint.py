"""Draws of bulky parameters, such as a million group effects, in bounded memory."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import torch

from torchsmc.core.model import Theta
from torchsmc.data.batch import count_bytes

# For each chain, however small `max_bytes` is. Halving leaves at least half as many.
_MIN_ROOM = 8
# Draws in each of the means whose scatter gives the Monte Carlo error. It is several times the
# usual autocorrelation time, and a short run still has dozens of them.
_BATCH = 25


@dataclass
class JointDraws:
    """Every `stride`-th draw of all the parameters, and running moments of the bulky ones."""

    stride: int = 1
    count: int = 0
    #: Each `[chains, ...]`.
    kept: list[Theta] = field(default_factory=list)
    #: For each bulky parameter. "batch" and "squares" are `[chains, ...]`, and the others, which
    #: are over finished batches, have no such axis.
    sums: dict[str, Theta] = field(default_factory=dict)

    def add(self, draws: Theta, bulky: Collection[str], max_bytes: int) -> None:
        """`draws` are `[chains, draws, ...]`."""
        for values in zip(*(value.unbind(1) for value in draws.values()), strict=True):
            draw, self.count = dict(zip(draws, values, strict=True)), self.count + 1
            for name in bulky:
                self._accumulate(name, draw[name])
            if self.count % self.stride == 0:
                self.kept.append({k: v.float() if k in bulky else v for k, v in draw.items()})
        while self.kept and len(self.kept) > max(_MIN_ROOM, max_bytes // count_bytes(self.kept[0])):
            self.stride, self.kept = 2 * self.stride, self.kept[1::2]

    def draws(self) -> Theta:
        """`[chains, draws, ...]`. What is kept becomes views of these, to save memory."""
        joined = {name: torch.stack([draw[name] for draw in self.kept], 1) for name in self.kept[0]}
        self.kept = _by_draw(joined)
        return joined

    def moments(self) -> dict[str, Theta]:
        """As `Posterior` holds them. None is needed if no draw has been dropped."""
        found: dict[str, Theta] = {"mean": {}, "sd": {}, "mcse": {}}
        for name, sums in self.sums.items() if self.stride > 1 else ():
            chains = len(sums["batch"])
            count, batches = chains * self.count, chains * (self.count // _BATCH)
            mean = found["mean"][name] = (sums["total"] + sums["batch"].sum(0)) / count
            found["sd"][name] = (sums["squares"].sum(0) / count - mean.square()).clamp_min(0).sqrt()
            if batches >= _MIN_ROOM:
                scatter = sums["batch_squares"] - sums["total"].square() / batches
                found["mcse"][name] = (scatter.clamp_min(0) / (batches - 1) / _BATCH / count).sqrt()
        return found

    def state(self) -> dict[str, Any]:
        return {**vars(self), "kept": self.draws()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "JointDraws":
        return cls(**{**state, "kept": _by_draw(state["kept"])})

    def _accumulate(self, name: str, value: torch.Tensor) -> None:
        if name not in self.sums:
            own = {key: torch.zeros_like(value) for key in ("batch", "squares")}
            self.sums[name] = own | {
                k: torch.zeros_like(value[0]) for k in ("total", "batch_squares")
            }
        sums = self.sums[name]
        sums["batch"] += value
        sums["squares"].addcmul_(value, value)
        if self.count % _BATCH == 0:
            sums["total"] += sums["batch"].sum(0)
            sums["batch_squares"] += sums["batch"].square().sum(0)
            sums["batch"].zero_()


def _by_draw(draws: Theta) -> list[Theta]:
    columns = (value.unbind(1) for value in draws.values())
    return [dict(zip(draws, values, strict=True)) for values in zip(*columns, strict=True)]
