"""The search for other modes, which chains that start together would never see."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.smc.chains.centring import Site, Terrain
from torchsmc.smc.chains.coordinates import Mapped
from torchsmc.smc.climbing import Landscape

# A peak this many nats down, and √dimension more for its unknown width, is out. A judgement.
_HOPELESS_NATS = 10.0


class Rival(NamedTuple):
    position: Tensor
    #: In nats above the site's own peak.
    height: float


def find_rival(terrain: Terrain, site: Site, starts: Tensor) -> Rival | None:
    """The highest peak that climbs from `starts` reach, beyond a valley, if it may matter."""
    density = Mapped(terrain.posterior).through(site.rescaling)
    own, sds = site.whitening.centre, site.whitening.sds
    starts = torch.cat([own[None], density.points(starts)])
    landscape = Landscape(density, sds, own[:0].long())
    tops = landscape.climb(starts.where(density.log_prob(starts).isfinite()[:, None], own))
    heights = density.log_prob(tops)
    heights = heights[1:] - heights[0]
    may_matter = heights > -_HOPELESS_NATS - math.sqrt(len(own))
    others, heights = tops[1:][may_matter], heights[may_matter]
    if not (are_parted := landscape.are_parted(others, tops[0], depth=3.0)).any():
        return None
    best = int(heights.where(are_parted, -math.inf).argmax())
    return Rival(density.positions(others[best, None])[0], float(heights[best]))
