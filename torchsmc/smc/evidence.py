"""A second estimate of the evidence, by bridge sampling (Meng and Wong, 1996).

The filter's own estimate is a product with one noisy factor for each step. This one uses only
the final cloud, so it is far sharper whenever a Gaussian overlaps the posterior.
"""

import math
from typing import NamedTuple

import torch

from torchsmc.density.quadratic import Quadratic
from torchsmc.density.target import Target
from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import scores_help
from torchsmc.smc.engine import Engine

# More groups leave more points for each fit, but cost more fits. Not sensitive.
_NUM_GROUPS = 4
# Below this, a few draws decide the estimate, and its variance cannot be trusted. A judgement.
_MIN_OVERLAP = 0.02
# An estimate this sharp wins anyway: the filter's own can also be biased, by a lagging cloud.
_SHARP_VARIANCE = 0.01


class Bridge(NamedTuple):
    log_integral: float
    variance: float
    #: Of the target with its Gaussian fit: 1/2 if they agree, and 0 if they are apart.
    overlap: float


def refine_evidence(engine: Engine, target: Target) -> None:
    """Replace the state's log evidence if bridge sampling has the smaller variance."""
    state, found = engine.state, bridge_to_gaussian(engine, target)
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
    inward, weights = own - torch.cat(at_particles), cloud.weights
    estimate = inward.median()
    for _ in range(30):
        from_draws, from_particles = (outward - estimate).sigmoid(), (estimate - inward).sigmoid()
        change = (from_draws.mean() / (weights @ from_particles)).log()
        estimate = estimate + change
        if not change.abs() > 1e-4:
            break
    if not estimate.isfinite():
        return Bridge(math.nan, math.inf, 0.0)
    overlap, spread = from_draws.mean(), from_draws.var() + from_particles.var() * cloud.inflation
    return Bridge(float(estimate), float(spread / overlap**2) / cloud.ess, float(overlap))
