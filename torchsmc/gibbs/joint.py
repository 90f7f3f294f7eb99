"""Draws of bulky parameters, such as a million group effects, in bounded memory."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypedDict

import torch
from torch import Tensor

from torchsmc.core.model import Theta
from torchsmc.data.batch import count_bytes

# For each chain, however small `max_bytes` is. Halving leaves at least half as many.
_MIN_ROOM = 8
# Draws in each of the means whose scatter gives the Monte Carlo error. It is several times the
# usual autocorrelation time, and a short run still has dozens of them.
_BATCH = 25


class _Sums(NamedTuple):
    """Of one parameter, `[..., size]`. Products are between the entries along its last axis."""

    #: Over the draws since the last whole batch, `[chains, ...]`.
    batch: Tensor
    products: Tensor
    #: Over the whole batches: of their sums, and of the products of those.
    total: Tensor
    batch_products: Tensor

    @classmethod
    def empty(cls, draw: Tensor) -> "_Sums":
        products = torch.zeros_like(_products(draw))
        return cls(torch.zeros_like(draw), products, torch.zeros_like(draw[0]), products)

    def added(self, draws: Tensor, count: int) -> "_Sums":
        """`draws` are `[chains, draws, ...]`, and come after `count` others."""
        batch, products, total, batch_products = self
        for part in draws.tensor_split(
            list(range(_BATCH - count % _BATCH, draws.shape[1], _BATCH)), 1
        ):
            batch, count = batch + part.sum(1), count + part.shape[1]
            products = products + _products(part.flatten(0, 1))
            if count % _BATCH == 0:
                total, batch_products = total + batch.sum(0), batch_products + _products(batch)
                batch = torch.zeros_like(batch)
        return _Sums(batch, products, total, batch_products)


class SavedJoint(TypedDict):
    stride: int
    count: int
    #: Each `[chains, draws, ...]`.
    kept: Theta
    sums: Mapping[str, tuple[Tensor, Tensor, Tensor, Tensor]]


@dataclass
class JointDraws:
    """Every `stride`-th draw of all the parameters, and running moments of the bulky ones."""

    stride: int = 1
    count: int = 0
    #: Each `[chains, ...]`.
    kept: list[Theta] = field(default_factory=list)
    sums: dict[str, _Sums] = field(default_factory=dict)

    def added(self, draws: Theta, bulky: Collection[str], max_bytes: int) -> "JointDraws":
        """`draws` are `[chains, draws, ...]`. This stays as it is, so Ctrl-C cannot spoil it."""
        stride, count, kept = self.stride, self.count, list(self.kept)
        for draw in _by_draw(draws):
            if (count := count + 1) % stride == 0:
                kept.append({k: v.float() if k in bulky else v for k, v in draw.items()})
        while len(kept) > max(_MIN_ROOM, max_bytes // count_bytes(kept[0])):
            stride, kept = 2 * stride, kept[1::2]
        sums = self.sums or {name: _Sums.empty(draws[name][:, 0]) for name in bulky}
        sums = {name: each.added(draws[name], self.count) for name, each in sums.items()}
        return JointDraws(stride, count, kept, sums)

    def draws(self) -> Theta:
        """`[chains, draws, ...]`. What is kept becomes views of these, to save memory."""
        joined = {name: torch.stack([draw[name] for draw in self.kept], 1) for name in self.kept[0]}
        self.kept = _by_draw(joined)
        return joined

    def moments(self) -> dict[str, Theta]:
        """As `Posterior` holds them. None is needed if no draw has been dropped."""
        found: dict[str, Theta] = defaultdict(dict)
        for name, sums in self.sums.items() if self.stride > 1 else ():
            chains = len(sums.batch)
            count, batches = chains * self.count, chains * (self.count // _BATCH)
            mean = found["mean"][name] = (sums.total + sums.batch.sum(0)) / count
            covariance = sums.products / count - _products(mean[None])
            found["sd"][name], found["correlation"][name] = _as_sds(covariance)
            if batches >= _MIN_ROOM:
                scatter = sums.batch_products - _products(sums.total[None]) / batches
                errors = _as_sds(scatter / (batches - 1) / _BATCH / count)
                found["mcse"][name], found["error_correlation"][name] = errors
        return dict(found)

    def state(self) -> SavedJoint:
        return {"stride": self.stride, "count": self.count, "kept": self.draws(), "sums": self.sums}

    @classmethod
    def from_state(cls, state: SavedJoint) -> "JointDraws":
        sums = {name: _Sums(*each) for name, each in state["sums"].items()}
        return cls(state["stride"], state["count"], _by_draw(state["kept"]), sums)


def _by_draw(draws: Theta) -> list[Theta]:
    columns = (value.unbind(1) for value in draws.values())
    return [dict(zip(draws, values, strict=True)) for values in zip(*columns, strict=True)]


def _products(values: Tensor) -> Tensor:
    """From `[count, ..., size]` to their sum `[..., size, size]`."""
    return torch.stack([(values * column[..., None]).sum(0) for column in values.unbind(-1)], -1)


def _as_sds(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """And correlations."""
    sd = covariance.diagonal(0, -2, -1).clamp_min(0).sqrt()
    return sd, (covariance / sd[..., None] / sd[..., None, :]).nan_to_num(0, 0, 0)
