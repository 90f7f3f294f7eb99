"""The search for other modes, which chains that start together would never see."""

import math

import torch
from torch import Generator, Tensor

from torchsmc.smc.chains.centring import Site, Terrain, find_site
from torchsmc.smc.chains.coordinates import Mapped
from torchsmc.smc.chains.curvature import NUM_CHAINS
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


def heaviest_site(
    terrain: Terrain, site: Site, prior_draws: Tensor, generator: Generator
) -> tuple[Site, float | None]:
    """This site or a heavier one, and the log mass beside its own of any other that may matter.

    That is infinite if climbs end at so many peaks that the highest may well have been missed.
    """
    rivals: list[Site] = []
    for _ in range(_MAX_SEARCHES):
        rival, is_confirmed = _search(terrain, site, prior_draws[: NUM_CHAINS - 1], generator)
        if rival is None:
            break
        if rival.log_mass < site.log_mass + 1:
            rivals.append(rival)
            break
        site, rivals, is_confirmed = rival, [*rivals, site], False
    if not is_confirmed:
        return site, math.inf
    gap = max((rival.log_mass for rival in rivals), default=-math.inf) - site.log_mass
    return site, gap if gap > -_margin(site) else None


def _search(
    terrain: Terrain, site: Site, starts: Tensor, generator: Generator
) -> tuple[Site | None, bool]:
    """The highest other mode that may matter, and whether enough climbs led to the site's own."""
    density = Mapped(terrain.posterior).through(site.rescaling)
    own, sds = site.whitening.centre, site.whitening.sds
    starts = torch.cat([own[None], density.points(starts)])
    # One coordinate in a thousand may have another mode, so no climb is cut short as a repeat.
    landscape = Landscape(density, sds, own[:0].long(), _MEMORY, stops_repeats=False)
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
    is_apart = landscape.are_parted(density.points(rival.position[None]), own, _DEPTH)
    return (rival, is_confirmed) if is_apart else (None, True)


def _margin(site: Site) -> float:
    return _HOPELESS_NATS + math.sqrt(len(site.position))
