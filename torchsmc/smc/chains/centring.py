"""The way to where a posterior's mass is, and coordinates that whiten it there.

A hierarchy's joint mode lies far from its mass, since it takes no account of volume. So the climb
is up the log density averaged over points an sd away in every coordinate, which does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.core.shrinkage import Scaling
from torchsmc.density.target import Factor
from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.smc.chains.coordinates import Mapped, Whitening
from torchsmc.smc.chains.curvature import NUM_CHAINS, conditional_sds, principal_axes
from torchsmc.smc.chains.rescaling import Rescaling
from torchsmc.smc.climbing import Landscape

# Each round measures the sds again, and climbs this far. Not sensitive.
_MAX_ROUNDS, _TRIALS = 20, 16
# The whole is done again while a climb along the principal axes still gains.
_MAX_WHITENINGS = 4


@dataclass(frozen=True)
class Terrain:
    """A posterior, with what is known of it before any climb."""

    posterior: Factor
    prior: Factor
    likelihood: Factor
    #: Each parameter's coordinates.
    blocks: Sequence[slice]
    #: Each coordinate's spread under the prior.
    widest: Tensor
    #: Whether one parameter's prior may depend on another.
    is_hierarchical: bool
    #: The scales, if the model declares them.
    scaling: Scaling | None = None

    def rescaled(self, rescaling: Rescaling | None, centre: Tensor) -> Mapped:
        """The posterior, in coordinates that leave in place the `centre` they were made for."""
        correlating = rescaling and rescaling.correlating(self.scaling, centre)
        return Mapped(self.posterior).through(correlating).through(rescaling)


class Site(NamedTuple):
    rescaling: Rescaling | None
    whitening: Whitening
    position: Tensor
    #: Roughly, and up to a constant.
    log_mass: float
    #: The posterior, with its effects rescaled.
    density: Mapped

    @property
    def standard(self) -> Mapped:
        return self.density.through(self.whitening)


@dataclass(frozen=True)
class _Averaged:
    density: Factor
    offsets: Tensor

    def log_prob(self, points: Tensor) -> Tensor:
        return self.density.log_prob(self._around(points)).view(len(points), -1).mean(1)

    def log_prob_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        heights, slopes = self.density.log_prob_and_gradient(self._around(points))
        shape = len(points), -1
        return heights.unflatten(0, shape).mean(1), slopes.unflatten(0, shape).mean(1)

    def _around(self, points: Tensor) -> Tensor:
        return (points[:, None] + torch.cat([self.offsets, -self.offsets])).flatten(0, 1)


def find_site(terrain: Terrain, start: Tensor, generator: Generator) -> Site:
    signs = symmetric_noise((NUM_CHAINS // 2, len(start)), generator).sign()
    centre, sds = start, terrain.widest.clamp_max(1) / 100
    enough = 2 + math.sqrt(len(start)) / 10  # nats, which the first few draws make up
    for _ in range(_MAX_WHITENINGS):
        for _ in range(_MAX_ROUNDS):
            sds, rescaling = _measured(terrain, centre, signs * sds)
            density = terrain.rescaled(rescaling, centre)
            centre, gain = _climbed(density, Whitening.diagonal(centre, sds), signs * sds)
            if not gain > enough:
                break
        sds, rescaling = _measured(terrain, centre, signs * sds)
        density = terrain.rescaled(rescaling, centre)
        whitening = principal_axes(density, Whitening.diagonal(centre, sds), generator)
        centre, gain = _climbed(density, whitening, signs * sds)
        if not gain > enough:
            break
    point = density.points(centre[None])
    log_mass = _Averaged(density, signs * sds).log_prob(point) + sds.log().sum()
    return Site(rescaling, replace(whitening, centre=point[0]), centre, float(log_mass), density)


def _measured(terrain: Terrain, centre: Tensor, offsets: Tensor) -> tuple[Tensor, Rescaling | None]:
    sds = conditional_sds(terrain.posterior, centre, offsets, terrain.widest)
    offsets = offsets.sign() * sds
    rescaling: Rescaling | None
    if terrain.scaling:
        rescaling = Rescaling.declared(terrain.scaling, terrain.likelihood, centre, offsets)
    else:
        factors = terrain.prior, terrain.likelihood
        rescaling = Rescaling.find(
            *factors, terrain.blocks, centre, offsets, terrain.is_hierarchical
        )
    if rescaling is not None:  # a scale has far more room once its effects make way for it
        density = terrain.rescaled(rescaling, centre)
        sds = conditional_sds(density, centre, offsets, terrain.widest)
    return sds, rescaling


def _climbed(density: Mapped, whitening: Whitening, offsets: Tensor) -> tuple[Tensor, float]:
    """The position that a climb from the whitening's centre reaches, and the nats that it gains."""
    averaged = Mapped(_Averaged(density, offsets), (whitening,))
    start = torch.zeros_like(offsets[:1])
    top = Landscape(averaged, start[0] + 1, stops_repeats=False).climb(start, _TRIALS)
    before, after = averaged.log_prob(torch.cat([start, top]))
    return density.positions(averaged.positions(top))[0], float(after - before)
