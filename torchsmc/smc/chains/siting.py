"""Where an engine's chains should start, and what that shows of its model."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.density.target import Factor
from torchsmc.smc.chains.centring import Site, Terrain
from torchsmc.smc.chains.curvature import NUM_CHAINS
from torchsmc.smc.chains.ties import scales_in_rows
from torchsmc.smc.engine import Engine, untempered
from torchsmc.smc.hierarchy import CentredSpace, Hierarchy, declared_hierarchy, space_for

# In nats for an sd. Rows whose slope along a scale is less than this ignore it.
_FLAT = 1e-3


def terrain_of(engine: Engine, likelihood: Sequence[Factor], prior_draws: Tensor) -> Terrain:
    space = engine.space
    spread = 3 * (prior_draws - prior_draws.median(0).values).abs().median(0).values
    return Terrain(
        engine.target(untempered([engine.prior, *likelihood])),
        engine.prior,
        engine.target(untempered(likelihood)),
        [block.columns for block in space.blocks.values() if math.prod(block.free_shape)],
        spread.where(spread > 0, 1.0),
        abilities_of(space.model).defined.log_prior or isinstance(space, CentredSpace),
        space.scaling,
    )


def first_start(engine: Engine, terrain: Terrain, prior_draws: Tensor) -> Tensor:
    """The highest of a few. Zero itself is a saddle wherever two parameters multiply."""
    middle = prior_draws.median(0).values
    near_zero = (prior_draws[0] - middle) / terrain.widest.clamp_min(1) / 10
    given = [] if engine.start is None else [engine.start]
    starts = torch.cat([torch.stack([near_zero, middle, *given]), prior_draws])[:NUM_CHAINS]
    return starts[terrain.posterior.log_prob(starts).argmax()]


def shared_places(blocks: Sequence[slice]) -> list[int]:
    """The coordinates of small parameters, on which many others may depend."""
    small = (block for block in blocks if block.stop - block.start <= NUM_CHAINS)
    return [place for block in small for place in range(block.start, block.stop)]


def suspects(terrain: Terrain, site: Site) -> Tensor:
    """Where the curvature at one point misleads: shared parameters' directions, and soft ones."""
    whitening = site.whitening
    places = shared_places(terrain.blocks)
    units = whitening.centre.new_zeros(len(places), len(whitening.centre))
    units[range(len(places)), places] = 1.0
    along = whitening(units).pull_back(units)
    softest = whitening.axes[whitening.stretches.argsort(descending=True)[:NUM_CHAINS]]
    return torch.cat([along, softest])


def find_hierarchy(engine: Engine, terrain: Terrain, site: Site) -> Hierarchy | None:
    """Of a run in the model's own space, whose cloud follows the terrain."""
    if site.rescaling is None or terrain.scaling:
        return declared_hierarchy(engine.space)
    cloud, scales = engine.state.cloud, site.rescaling.scales
    is_effect = torch.zeros_like(cloud.mean).index_fill(0, site.rescaling.effects, 1.0)
    ties = scales_in_rows(terrain.likelihood, terrain.blocks, cloud.mean)
    parents = torch.stack([tie.parents for tie in ties]) if ties else scales.new_empty(0, 1)
    rates = torch.stack([tie.rates for tie in ties]) if ties else is_effect.new_empty(0, 1)
    # A rate that is not whole belongs to a scale that is no power of its exponential.
    rates = rates.round().where((rates - rates.round()).abs() < _FLAT, 0.0) * is_effect / 2
    is_used = rates.any(1)
    sds = cloud.positions[:, scales].std(0)
    found = Hierarchy(scales, sds, parents[is_used], rates[is_used])

    plain, space = engine.space, space_for(engine.space.model, found)
    points = space.unconstrain(plain.constrain(cloud.positions[:1])).repeat(2, 1)
    points[1, scales] += sds
    before, after = terrain.likelihood.log_prob(plain.unconstrain(space.constrain(points)))
    is_ignored = bool((after - before).abs() < _FLAT + 1e-7 * before.abs())
    return found if is_ignored else found._replace(scales=scales[:0], sds=sds[:0])
