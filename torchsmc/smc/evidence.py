"""A second estimate of the evidence, by bridge sampling (Meng and Wong, 1996).

The filter's own estimate is a product with one noisy factor for each step. This one uses only
the final cloud, so it is far sharper whenever a Gaussian overlaps the posterior. Where none does,
chains anneal between the two in both directions, and the bridge joins their paths.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.density.quadratic import Quadratic
from torchsmc.density.target import Factor, Geometry, Target
from torchsmc.numerics.hamiltonian import accepts
from torchsmc.problems import Problem
from torchsmc.rejuvenators.hamiltonian import (
    POINTS_PER_DIMENSION,
    FittedMetric,
    StepSize,
    has_gradient,
    leapfrog,
)
from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import robust_cholesky, scores_help
from torchsmc.smc.engine import Engine

# More groups leave more points for each fit, but cost more fits. Not sensitive.
_NUM_GROUPS = 4
# Below this, a few draws decide the estimate, and its variance cannot be trusted. A judgement.
_MIN_OVERLAP = 0.02
# An estimate this sharp wins anyway: the filter's own can also be biased, by a lagging cloud.
_SHARP_VARIANCE = 0.01
# The first calls for annealing, and the second for a warning: an error of 0.5 is then two sds.
_WANTED_VARIANCE, _MAX_VARIANCE = 0.2**2, 0.25**2
#: Hamiltonian steps along the annealed path, tried in turn. Each try costs more than all before.
PATH_LENGTHS = (4, 16, 64)
# In each direction. With paths whose log weights have an sd of 2, this many give an sd of 0.15.
_NUM_PATHS = 128


class Bridge(NamedTuple):
    log_integral: float
    variance: float
    #: Of the target with its Gaussian fit: 1/2 if they agree, and 0 if they are apart.
    overlap: float


def refine_evidence(engine: Engine, target: Target) -> None:
    """Replace the state's log evidence if bridge sampling has the smaller variance."""
    first = bridge_to_gaussian(engine, target)
    if not engine.is_default_fit or engine.has_failed:
        _adopt_if_sharper(engine, first)
    else:
        annealed = (_annealed_bridge(engine, target, length) for length in PATH_LENGTHS)
        adopt_sharpest(engine, chain([first], annealed))


def adopt_sharpest(engine: Engine, bridges: Iterable[Bridge]) -> None:
    """Take estimates until one is sharp enough, and warn if none is."""
    state = engine.state
    for found in bridges:
        _adopt_if_sharper(engine, found)
        if state.evidence_variance <= _WANTED_VARIANCE:
            break
    state.record.withdraw("unsure-evidence")
    if state.evidence_variance > _MAX_VARIANCE:
        cause = (
            "the log evidence may be off by 0.5 or more, as the posterior is too far from Gaussian "
            "to check it"
        )
        state.record.warn(Problem("unsure-evidence", cause, "Use more particles if you need it"))


def _adopt_if_sharper(engine: Engine, found: Bridge) -> None:
    state = engine.state
    is_sharper = found.variance < max(state.evidence_variance, _SHARP_VARIANCE)
    if found.overlap > _MIN_OVERLAP and is_sharper:
        state.log_evidence = found.log_integral + engine.log_num_labellings
        state.evidence_variance = found.variance


def bridge_to_gaussian(engine: Engine, target: Target) -> Bridge:
    cloud = engine.state.cloud
    own, scores = cloud.log_density, None
    if scores_help(*cloud.positions.shape):
        own, scores = target.log_prob_and_gradient(cloud.positions)
    elif own is None:
        own = target.log_prob(cloud.positions)
    groups = torch.arange(len(cloud), device=own.device) * _NUM_GROUPS // len(cloud)
    draws, at_draws, at_particles = [], [], []
    for index in range(_NUM_GROUPS):
        # A Gaussian fitted to the particles that it is tested on would bias the estimate.
        group, others = cloud.positions[groups == index], groups != index
        fit = Ellipsoid.fit(cloud.positions[others], None if scores is None else scores[others])
        gaussian = Quadratic.normal(fit.mean, fit.factor)
        draws.append(fit.mean + rng.normal(group.shape, engine.generator) @ fit.factor.T)
        at_draws.append(gaussian.log_prob(draws[-1]))
        at_particles.append(gaussian.log_prob(group))
    outward = target.log_prob(torch.cat(draws)) - torch.cat(at_draws)
    return bridge(outward, own - torch.cat(at_particles), cloud.weights, cloud.inflation)


def _annealed_bridge(engine: Engine, target: Target, length: int) -> Bridge:
    """Annealed importance sampling from a Gaussian, and the same path backwards from particles."""
    cloud, generator = engine.state.cloud, engine.generator
    count = min(_NUM_PATHS, len(cloud) // 2)
    if (shape := _shape(target, cloud.positions[count:])) is None:
        return Bridge(math.nan, math.inf, 0.0)
    gaussian, metric = Quadratic.normal(*shape), FittedMetric(shape.factor)
    step = StepSize.first(len(shape.mean))
    draws = shape.mean + rng.normal((count, len(shape.mean)), generator) @ shape.factor.T

    def move(blend: Factor, positions: Tensor) -> Tensor:
        nonlocal step
        before, scores = blend.log_prob_and_gradient(positions)
        end = leapfrog(blend.log_prob_and_gradient, positions, scores, metric, step, generator)
        log_ratio = end.log_density - before + end.correction
        accepted = accepts(log_ratio, rng.uniform(log_ratio.shape, generator))
        step = step.adapted(accepted, end, metric)
        return end.positions.where(accepted[:, None], positions)

    outward, inward = anneal(gaussian, target, draws, cloud.positions[:count], length, move)
    return bridge(outward, inward, cloud.log_weights[:count].softmax(0), cloud.inflation)


@dataclass(frozen=True)
class _Blend:
    start: Factor
    end: Factor
    #: Of the end, for each point.
    power: Tensor

    def log_prob(self, positions: Tensor) -> Tensor:
        return self.log_prob_and_gradient(positions)[0]

    def log_prob_and_gradient(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        (low, slope), (high, other) = (
            each.log_prob_and_gradient(positions) for each in (self.start, self.end)
        )
        return low + self.power * (high - low), slope.lerp(other, self.power[:, None])


def anneal(
    gaussian: Factor,
    target: Factor,
    draws: Tensor,
    particles: Tensor,
    length: int,
    move: Callable[[Factor, Tensor], Tensor],
) -> tuple[Tensor, ...]:
    """The log ratios that `bridge` takes, summed along paths from each density to the other."""
    positions = torch.cat([draws, particles])
    # Steps are short at the ends, where one of the two has tails that the other lacks.
    powers = draws.new_tensor(range(length + 2)).mul(math.pi / 2 / (length + 1)).sin().square()
    powers = torch.stack([powers, powers.flip(0)], 1).repeat_interleave(len(draws), 1)
    work = torch.zeros_like(powers[0])
    for index, (last, power) in enumerate(pairwise(powers)):
        work += (power - last).abs() * (target.log_prob(positions) - gaussian.log_prob(positions))
        if index < length:
            positions = move(_Blend(gaussian, target, power), positions)
    return work.chunk(2)


def _shape(target: Target, points: Tensor) -> Geometry | None:
    """A Gaussian near the target. None if that has no gradient."""
    if target.geometry is not None and len(points) < POINTS_PER_DIMENSION * points.shape[1]:
        return target.geometry
    if not has_gradient(scores := target.log_prob_and_gradient(points)[1]):
        return None
    root = FittedMetric.fit(points, scores).factor
    return Geometry(points.mean(0), robust_cholesky(root @ root.T))


def bridge(outward: Tensor, inward: Tensor, weights: Tensor, inflation: float) -> Bridge:
    """From log ratios of the target to a Gaussian: at its draws, and at as many particles."""
    estimate = inward.median()
    for _ in range(30):
        from_draws, from_particles = (outward - estimate).sigmoid(), (estimate - inward).sigmoid()
        change = (from_draws.mean() / (weights @ from_particles)).log()
        estimate = estimate + change
        if not change.abs() > 1e-4:
            break
    if not estimate.isfinite():
        return Bridge(math.nan, math.inf, 0.0)
    overlap, spread = from_draws.mean(), from_draws.var() + from_particles.var() * inflation
    variance = spread / overlap**2 * weights.square().sum()
    return Bridge(float(estimate), float(variance), float(overlap))
