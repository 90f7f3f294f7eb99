"""A search for mass that the cloud lacks, apart from the tempering that may have lost it.

Tempering drops a mode that is narrow and wins late, but a climb from the prior reaches any mode
with a wide basin. If one is missing, the cloud starts again from a mixture that covers the old
cloud and the new modes, and tempering from there sets their weights and the evidence.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.density import subsample
from torchsmc.density.cloud import effective_sample_size
from torchsmc.density.rows import Rows
from torchsmc.density.target import Target, terms_of
from torchsmc.rejuvenators.hamiltonian import has_gradient
from torchsmc.rejuvenators.metropolis import may_intervene
from torchsmc.rejuvenators.proposals import Ellipsoid, EllipsoidMixture, symmetric_noise
from torchsmc.runtime.resampling import systematic
from torchsmc.smc import laplace
from torchsmc.smc.climbing import Landscape, differences, first_and_highest, rough_range
from torchsmc.smc.engine import Engine, Stages, untempered
from torchsmc.smc.tempering import absorb, temper_from

# Prior draws, of which the first few and the highest few start a climb. A mode whose basin holds
# a tenth of the prior is then missed once in a thousand searches.
_NUM_DRAWS, _NUM_FIRST, _NUM_HIGHEST = 256, 48, 16
# More climbs start around the cloud, at these multiples of its spread: under a vague prior, the
# others all start where the rows say little. Not sensitive.
_SPREADS = (3.0, 10.0, 30.0, 100.0) * 4
# Climbs see about this many rows. Peaks that they find are then climbed on all that are held.
SEARCH_ROWS = 1024
# Peaks that are weighed, at most: the labellings of four components. Each costs 4d gradients, so
# they get fewer in many dimensions.
_MAX_PEAKS, _PEAK_DIMENSIONS = 24, 400
# Draws that weigh one peak. A mass that is off by a factor of 2 does no harm.
_NUM_WEIGHING = 128
# What such a mass may be off by, where the peak is not Gaussian. A judgement.
_WEIGHING_NATS = 2.0
# Particles of a surrogate's cloud that climb beside its rivals, to find the peaks that it holds.
_NUM_OWN = 8
# Missing shares of the posterior that matter: behind a valley, and otherwise. The first is one
# particle of the default cloud.
LEAST_PARTED_SHARE, _LEAST_SHARE = 1e-3, 0.02
# A rival that a sample of rows puts this many nats and standard errors down is out. Judgements.
HOPELESS_NATS, _HOPELESS_ERRORS = 10.0, 4.0


class Peak(NamedTuple):
    shape: Ellipsoid
    log_mass: float
    #: The ESS of the draws that weighed it, as a share.
    efficiency: float
    #: Of the target with that mass of the shape: 1/2 if they agree.
    overlap: float


def start(engine: Engine, rows: Rows) -> Stages:
    """Absorb the first of many rows: from a peak if this step has found one to be all there is."""
    if (cover := engine.cover) is None:
        yield from absorb(engine, [], rows)
        cover = search(engine, [rows]) if may_intervene(engine.rejuvenator) else None
    if cover is not None:
        yield from temper_from(engine, cover, engine.posterior([rows]))


class Survey:
    """Climbs from the prior, on the kept rows and the first of a block. They are made on demand."""

    def __init__(self, engine: Engine, block: Rows) -> None:
        self.engine, self._block = engine, block

    @cached_property
    def rows(self) -> list[Rows]:
        head = self._block
        while head.num_rows >= 2 * SEARCH_ROWS and (half := head.halves()[0]).num_rows:
            head = half
        return [self.engine.kept, head]

    @cached_property
    def climbs(self) -> tuple[Landscape, Tensor]:
        """The posterior in any labelling, and where the climbs on it end."""
        draws, heights = _prior_draws(self.engine, self.rows, _NUM_DRAWS)
        landscape = _free(_landscape(self.engine, self.rows, draws, heights))
        starts = _starts(self.engine, landscape, self.rows, draws, heights)
        return landscape, landscape.climb(starts) if len(starts) else starts


def search(
    engine: Engine, rows: Sequence[Rows], tops: Tensor | None = None
) -> EllipsoidMixture | None:
    """A mixture that covers the posterior, or None if the cloud already does.

    If a peak holds only a part of the cloud, the moves of this step are told of it either way.
    Given `tops`, the cloud follows a surrogate, and these are rivals that a sample of rows has.
    """
    engine.align()
    own = engine.state.cloud.positions[:0]
    if tops is None:
        few, tops = _explore(engine, rows)
        if not len(tops):
            return None
        landscape = replace(few, target=engine.posterior(rows))
    else:
        landscape = _landscape(engine, rows, *_prior_draws(engine, rows, _NUM_HIGHEST))
        own = engine.state.cloud.spread_out(_NUM_OWN)
    ends = relabelled(engine, _free(landscape).climb(torch.cat([own, tops])))
    peaks = [weigh(engine, landscape, top) for top in landscape.peaks(ends, len(ends))]
    if len(own):
        peaks = _on_the_clouds_scale(engine, landscape, peaks, ends[: len(own)])
    return cover_of_missing(engine, landscape, peaks)


def cover_of_missing(
    engine: Engine, landscape: Landscape, peaks: Sequence[Peak]
) -> EllipsoidMixture | None:
    """As `search`, for peaks that have been found and weighed."""
    cloud = engine.state.cloud
    heights = cloud.log_density
    heights = landscape.target.log_prob(cloud.positions) if heights is None else heights
    points = cloud.positions[systematic(cloud.weights, len(cloud), engine.generator)]
    total = _log_mass_of_cloud(engine)
    if missing := [peak for peak in peaks if _is_missing(engine, landscape, peak, heights)]:
        return _cover(missing, EllipsoidMixture.fit(points, engine.generator), total)
    shares = [math.exp(min(peak.log_mass - total, 0.0)) for peak in peaks]
    if any(LEAST_PARTED_SHARE < share < 0.8 for share in shares):
        rest = total + math.log(max(1 - sum(shares), _LEAST_SHARE))
        engine.cover = _cover(peaks, EllipsoidMixture.of(Ellipsoid.fit(points)), rest)
    return None


def _on_the_clouds_scale(
    engine: Engine, landscape: Landscape, peaks: Sequence[Peak], own: Tensor
) -> list[Peak]:
    """A surrogate's evidence may be far off. So the peaks that its cloud holds set the scale."""
    held = [p.log_mass for p in peaks if not landscape.are_parted(own, p.shape.mean).all()]
    shift = _log_mass_of_cloud(engine) - float(own.new_tensor(held).logsumexp(0))
    shift = shift if _WEIGHING_NATS < abs(shift) < math.inf else 0.0
    return [peak._replace(log_mass=peak.log_mass + shift) for peak in peaks]


def rivals(engine: Engine, rows: Sequence[Rows]) -> Tensor:
    """Peaks apart from a folded cloud's own, that a weighted sample of rows cannot rule out."""
    (landscape, tops), own = _explore(engine, rows), engine.state.cloud.mean
    if len(tops := tops[landscape.are_parted(tops, own)]):
        landscape = replace(landscape, target=engine.posterior(rows))
        tops = relabelled(engine, _free(landscape).climb(tops))
        tops = tops[landscape.are_parted(tops, own)]
    if not len(tops):
        return tops
    gaps = landscape.target.log_prob(tops) - landscape.target.log_prob(own[None])
    errors = subsample.standard_errors(rows[-1], tops, own)
    return tops[~(gaps + _HOPELESS_ERRORS * errors < -HOPELESS_NATS)]


def _explore(engine: Engine, rows: Sequence[Rows]) -> tuple[Landscape, Tensor]:
    """The posterior by a few of the rows, and the peaks that climbs find on it."""
    cloud, generator = engine.state.cloud, engine.generator
    few = [subsample.thinned(rows, SEARCH_ROWS, engine.local_generator())]
    draws, heights = _prior_draws(engine, few, _NUM_DRAWS)
    landscape = _landscape(engine, few, draws, heights)
    near = cloud.positions[systematic(cloud.weights, len(_SPREADS), generator)]
    spreads = near.new_tensor(_SPREADS)[:, None] * near.std(0)
    near = near + spreads.minimum(landscape.scale) * symmetric_noise(near.shape, generator)
    starts = _starts(engine, landscape, few, draws, heights)
    if not len(starts := torch.cat([starts, _possible(landscape, near)])):
        return landscape, starts
    most = min(max(_PEAK_DIMENSIONS // engine.space.dimension, 1), _MAX_PEAKS)
    tops = landscape.peaks(relabelled(engine, _free(landscape).climb(starts)), most)
    engine.state.peaks = tops  # small updates watch them until the next search
    return landscape, tops


def _free(landscape: Landscape) -> Landscape:
    assert isinstance(landscape.target, Target)
    return replace(landscape, target=terms_of(landscape.target).in_any_labelling())


def relabelled(engine: Engine, points: Tensor) -> Tensor:
    labelling, space = engine.state.reference, engine.space
    return space.unconstrain(labelling.relabel(space.constrain(points))) if labelling else points


def _prior_draws(engine: Engine, rows: Sequence[Rows], count: int) -> tuple[Tensor, Tensor]:
    draws = engine.draw_prior(count)
    return draws, engine.posterior(rows).log_prob(draws)


def _starts(
    engine: Engine, landscape: Landscape, rows: Sequence[Rows], draws: Tensor, heights: Tensor
) -> Tensor:
    """Prior draws, and any better guesses. The rows are possible at them all."""
    guesses = [] if engine.start is None else [engine.start]
    if laplace.concave_block(engine.space.model):
        guesses.append(laplace.fit_coefficients(engine, rows))
    possible = [_possible(landscape, torch.stack(guesses))] if guesses else []
    return torch.cat([first_and_highest(draws, heights, _NUM_FIRST, _NUM_HIGHEST), *possible])


def _possible(landscape: Landscape, points: Tensor) -> Tensor:
    return points[_free(landscape).target.log_prob(points).isfinite()]


def _landscape(engine: Engine, rows: Sequence[Rows], draws: Tensor, heights: Tensor) -> Landscape:
    scale, points = rough_range(draws), draws[heights.argsort(descending=True)[:4]]
    # A gradient that is missing, or zero where the likelihood is not flat, is of no use.
    likelihood = engine.target(untempered(rows))
    slopes = likelihood.log_prob_and_gradient(points)[1]
    blind = (slopes == 0).all(0).nonzero()[:, 0]
    if not has_gradient(slopes + engine.prior.log_prob_and_gradient(points)[1]):
        blind = torch.arange(len(scale), device=scale.device)
    elif len(blind):
        blind = blind[differences(likelihood, points, scale, blind).any(0)]
    return Landscape(engine.posterior(rows), scale, blind)


def weigh(engine: Engine, landscape: Landscape, top: Tensor) -> Peak:
    """By importance sampling, which unlike Laplace's formula cannot be far too high."""
    shape = _free(landscape).shape_at(top)
    draws, at_draws = shape.sample(_NUM_WEIGHING, engine.generator)
    ratios = landscape.target.log_prob(draws) - at_draws
    log_mass = float(ratios.logsumexp(0)) - math.log(len(ratios))
    overlap = float((ratios - log_mass).sigmoid().mean())
    return Peak(shape, log_mass, effective_sample_size(ratios) / len(ratios), overlap)


def _is_missing(engine: Engine, landscape: Landscape, peak: Peak, heights: Tensor) -> bool:
    """Whether the cloud has far less weight near the peak than the peak's own draws find there."""
    cloud, total = engine.state.cloud, _log_mass_of_cloud(engine)
    expected = peak.overlap * math.exp(min(peak.log_mass - total, 0.0))
    # Uneven weights mostly make a mass too low.
    if not expected > LEAST_PARTED_SHARE * peak.efficiency / 2:
        return False
    nearness = peak.shape.log_prob(cloud.positions)
    # With a mass far above the cloud's, even the peak's tails would seem to hold the cloud.
    log_mass = min(peak.log_mass, total + 2)
    observed = cloud.weights @ (log_mass + nearness - heights).sigmoid().nan_to_num(0.0)
    if observed > expected / 3:
        return False
    if expected > _LEAST_SHARE:
        return True
    nearest = cloud.positions[nearness.where(cloud.weights > 0, -math.inf).topk(8).indices]
    return bool(landscape.are_parted(nearest, peak.shape.mean, depth=3.0).all())


def _log_mass_of_cloud(engine: Engine) -> float:
    return engine.state.log_evidence - engine.log_num_labellings


def _cover(
    peaks: Sequence[Peak], rest: EllipsoidMixture, log_mass_of_rest: float
) -> EllipsoidMixture:
    masses = [log_mass_of_rest, *(peak.log_mass for peak in peaks)]
    shares = rest.log_weights.new_tensor(masses).softmax(0)
    # The masses are rough, so each that may matter gets enough draws to have its own corrected.
    shares = (shares + 0.2 / len(shares)) * (shares > 1e-3 * LEAST_PARTED_SHARE)
    weights = torch.cat([shares[0] * rest.log_weights.exp(), shares[1:]])
    parts, used = [*rest.parts, *(peak.shape for peak in peaks)], weights > 0
    return EllipsoidMixture(
        (weights[used] / weights.sum()).log(), list(compress(parts, used.tolist()))
    )
