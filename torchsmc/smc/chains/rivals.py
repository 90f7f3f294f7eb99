"""The search for other modes, which chains that start together would never see."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchsmc.smc.chains.centring import Site, Terrain, find_site
from torchsmc.smc.chains.curvature import NUM_CHAINS
from torchsmc.smc.chains.walking import Ensemble
from torchsmc.smc.climbing import Landscape

# A mode this many nats down, and √dimension more for the roughness of its mass, is out.
_HOPELESS_NATS = 10.0
# In nats. A shallower valley does not hold chains back. A judgement.
_DEPTH = 3.0
# The curvature is known, so climbs need few trials, and a short memory of their own.
_TRIALS, _MEMORY = 50, 4
# A heavier mode is moved to and searched from, this often at most.
_MAX_SEARCHES = 3
# Of the climbs from the prior. The first to reach a peak may be the one that found it.
_MIN_CLIMBS = 2
# A quarter of the shortest run, whose chains would then have come and gone many times.
_ESCAPE_TRAJECTORIES = 16


class Rival(NamedTuple):
    #: Its log mass beside that of the chains' own mode.
    gap: float
    #: None if climbs ended at so many peaks that the highest may well have been missed.
    position: Tensor | None


def heaviest_site(
    terrain: Terrain, site: Site, prior_draws: Tensor, generator: Generator
) -> tuple[Site, list[Rival]]:
    """This site or a heavier one, and the others that may matter."""
    others: list[Site] = []
    for _ in range(_MAX_SEARCHES):
        other, is_confirmed = _search(terrain, site, prior_draws[: NUM_CHAINS - 1], generator)
        if other is None:
            break
        if other.log_mass < site.log_mass + 1:
            others.append(other)
            break
        site, others, is_confirmed = other, [*others, site], False
    # A model that declares its scales is a regression, which has no such crowd of peaks.
    if not (is_confirmed or terrain.scaling):
        return site, [Rival(math.inf, None)]
    rivals = (Rival(other.log_mass - site.log_mass, other.position) for other in others)
    return site, [rival for rival in rivals if rival.gap > -_margin(site)]


def is_apart(rival: Rival, ensemble: Ensemble, draws: Tensor, generator: Generator) -> bool:
    """Whether chains that start there fail to join these draws.

    A climb sees only a straight valley, and chains may go round it. They are reversible, so if
    they soon leave a place, they also come to it as often as its mass deserves.
    """
    if rival.position is None:
        return True
    density = ensemble.density
    start, points = density.points(rival.position[None]), density.points(draws)
    direction = start[0] - points.mean(0)
    farthest = (points @ direction).max()
    ensemble = ensemble.at(start.repeat(NUM_CHAINS, 1))
    for _ in range(_ESCAPE_TRAJECTORIES):
        ensemble = ensemble.advanced(generator)[0]
    return int((direction @ ensemble.chains.position <= farthest).sum()) < 3 * NUM_CHAINS // 4


def _search(
    terrain: Terrain, site: Site, starts: Tensor, generator: Generator
) -> tuple[Site | None, bool]:
    """The highest other mode that may matter, and whether enough climbs led to the site's own."""
    density = site.density
    own, sds = site.whitening.centre, site.whitening.sds
    starts = torch.cat([own[None], density.points(starts)])
    if terrain.scaling:  # half try other scales alone, which their effects then follow
        scales, moved = terrain.scaling.parents[terrain.scaling.powers > 0], starts[1::2].clone()
        starts[1::2] = own
        starts[1::2, scales] = moved[:, scales]
    # One coordinate in a thousand may have another mode, so no climb is cut short as a repeat.
    landscape = Landscape(density, sds, memory=_MEMORY, stops_repeats=False)
    starts = starts.where(density.log_prob(starts).isfinite()[:, None], own)
    tops = landscape.climb(starts, _TRIALS)
    heights = density.log_prob(tops)
    are_parted = landscape.are_parted(tops, tops[0], _DEPTH)
    is_confirmed = int((~are_parted[1:]).sum()) >= _MIN_CLIMBS
    if not (may_matter := are_parted & (heights > heights[0] - _margin(site))).any():
        return None, is_confirmed
    # Two climbs that ended on one curved ridge seem parted too, until each has found its mass.
    best = tops[heights.where(may_matter, -math.inf).argmax()]
    rival = find_site(terrain, density.positions(best[None])[0], generator)
    is_parted = landscape.are_parted(density.points(rival.position[None]), own, _DEPTH)
    return (rival, is_confirmed) if is_parted else (None, True)


def _margin(site: Site) -> float:
    return _HOPELESS_NATS + math.sqrt(len(site.position))
