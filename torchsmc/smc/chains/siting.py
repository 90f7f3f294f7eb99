"""Where an engine's chains should start, and what that shows of its model."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.density.target import Factor
from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.runtime import repeatable
from torchsmc.smc import laplace
from torchsmc.smc.chains.centring import Site, Terrain
from torchsmc.smc.chains.conditioning import Conditioning
from torchsmc.smc.chains.coordinates import Mapped, Whitening
from torchsmc.smc.chains.curvature import NUM_CHAINS, conditional_sds
from torchsmc.smc.chains.swapping import Swaps
from torchsmc.smc.chains.ties import scales_in_rows
from torchsmc.smc.climbing import rough_range
from torchsmc.smc.engine import Engine, untempered
from torchsmc.smc.hierarchy import CentredSpace, Hierarchy, declared_hierarchy, space_for

# In nats for an sd. Rows whose slope along a scale is less than this ignore it.
_FLAT = 1e-3
# Coefficients whose Cholesky factors cost half of what the rest of a small gradient does, and
# those whose factors would make a run take many minutes. Measured.
_CHEAP_FACTOR, _LARGEST_FACTOR = 80, 640


def terrain_of(engine: Engine, likelihood: Sequence[Factor], prior_draws: Tensor) -> Terrain:
    space = engine.space
    return Terrain(
        engine.posterior(likelihood),
        engine.prior,
        engine.target(untempered(likelihood)),
        [block.columns for block in space.blocks.values() if math.prod(block.free_shape)],
        2 * rough_range(prior_draws),
        abilities_of(space.model).defined.log_prior or isinstance(space, CentredSpace),
        space.scaling,
    )


def first_start(engine: Engine, terrain: Terrain, prior_draws: Tensor) -> Tensor:
    """The highest of a few. Zero itself is a saddle wherever two parameters multiply."""
    middle = repeatable.median(prior_draws)
    near_zero = (prior_draws[0] - middle) / terrain.widest.clamp_min(1) / 10
    given = [] if engine.start is None else [engine.start]
    starts = torch.cat([torch.stack([near_zero, middle, *given]), prior_draws])[:NUM_CHAINS]
    return starts[terrain.posterior.log_prob(starts).argmax()]


def shared_places(blocks: Sequence[slice]) -> list[int]:
    """The coordinates of small parameters, on which many others may depend."""
    small = (block for block in blocks if block.stop - block.start <= NUM_CHAINS)
    return [place for block in small for place in range(block.start, block.stop)]


class Ground(NamedTuple):
    """What chains walk on."""

    #: Nearly a standard Gaussian.
    density: Mapped
    #: The directions in which that is least sure, the most suspect first.
    suspects: Tensor
    swaps: Swaps | None = None
    #: From a point in the bulk, another on which chains may mix better.
    other: Callable[[Tensor], "Ground"] | None = None
    #: Of a gradient there, beside one here.
    other_cost: float = 1.0
    #: The warm-up gives up if a trajectory would take more.
    most_kicks: float = math.inf


def ground_at(engine: Engine, likelihood: Sequence[Factor], terrain: Terrain, site: Site) -> Ground:
    """Conditioning is the better for terms that overlap, and the worse for rows far from normal."""
    swaps = None
    if terrain.scaling:
        swaps = Swaps.find(terrain.scaling, terrain.likelihood, site.position, NUM_CHAINS)
    plain = Ground(site.standard, _suspects(terrain, site), swaps)
    hierarchy = declared_hierarchy(engine.space)
    if (
        hierarchy is None
        or (size := engine.space.dimension - len(hierarchy.scales)) > _LARGEST_FACTOR
    ):
        return plain
    conditioned = partial(_conditioned, engine, likelihood, terrain, hierarchy, site, swaps)
    if size <= _CHEAP_FACTOR:
        return conditioned(site.position)._replace(
            other=lambda _: plain, other_cost=1 / _cost_of_factors(size)
        )
    return plain._replace(other=conditioned, other_cost=_cost_of_factors(size))


def _conditioned(
    engine: Engine,
    likelihood: Sequence[Factor],
    terrain: Terrain,
    hierarchy: Hierarchy,
    site: Site,
    swaps: Swaps | None,
    centre: Tensor,
) -> Ground:
    signs = symmetric_noise((NUM_CHAINS // 2, len(centre)), engine.generator).sign()

    correlating = site.rescaling and site.rescaling.correlating(terrain.scaling, 0 * centre)
    uncorrelated, sds = Mapped(terrain.posterior).through(correlating), site.whitening.sds

    def about(point: Tensor) -> Mapped:
        assert terrain.scaling
        rows, prior = (laplace.expand(engine, own, point) for own in (likelihood, [engine.prior]))
        conditioning = Conditioning.of(terrain.scaling, hierarchy.scales, rows, prior)
        density, own = uncorrelated.through(conditioning), conditioning.own
        middle, offsets = point.index_fill(0, own, 0.0), signs * sds.index_fill(0, own, 1.0)
        found = conditional_sds(density, middle, offsets, torch.ones_like(point))
        return density.through(Whitening.diagonal(middle, found.index_fill(0, own, 1.0)))

    def depth(density: Mapped) -> float:
        """Of points an sd away in every coordinate. For a Gaussian it is half their number."""
        heights = density.log_prob(torch.cat([0 * signs[:1], signs]))
        return float((heights[0] - heights[1:].median()).nan_to_num(math.inf))

    density = about(centre)
    # The mode may overfit, but away from it the rows can look flat where they are not.
    if depth(density) > 2 * len(centre):
        mode = laplace.find_mode(engine, [*likelihood, hierarchy.pin(centre)], centre)
        density = min(density, about(mode.mean), key=depth) if mode else density
    return Ground(density, torch.ones_like(centre).diag()[shared_places(terrain.blocks)], swaps)


def _cost_of_factors(size: int) -> float:
    return 1 + (size / _CHEAP_FACTOR) ** 3 / 2


def _suspects(terrain: Terrain, site: Site) -> Tensor:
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
