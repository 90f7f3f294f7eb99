"""A second estimate of the evidence, by bridge sampling (Meng and Wong, 1996).

The filter's own estimate is a product with one noisy factor for each step. This one uses only
the final cloud, so it is far sharper whenever a Gaussian overlaps the posterior.
"""

import math

import torch

from torchsmc import rng
from torchsmc.engine import Engine
from torchsmc.quadratic import Quadratic
from torchsmc.rejuvenators.proposals import Ellipsoid
from torchsmc.target import Target

_NUM_GROUPS = 4
_MIN_OVERLAP = 0.02
# An estimate this sharp wins anyway: the filter's own can also be biased, by a lagging cloud.
_SHARP_VARIANCE = 0.01


def refine_evidence(engine: Engine, target: Target) -> None:
    """Replace the state's log evidence if bridge sampling has the smaller variance."""
    state, cloud = engine.state, engine.state.cloud
    own = target.log_prob(cloud.positions) if cloud.log_density is None else cloud.log_density
    groups = cloud.positions.tensor_split(_NUM_GROUPS)
    draws, at_draws, at_particles = [], [], []
    for index, group in enumerate(groups):
        # A Gaussian fitted to the particles that it is tested on would bias the estimate.
        fit = Ellipsoid.fit(torch.cat(groups[:index] + groups[index + 1 :]))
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
    overlap = float(from_draws.mean())
    if math.isfinite(estimate) and overlap > _MIN_OVERLAP:
        spread = float(from_draws.var() + from_particles.var() * cloud.inflation)
        variance = spread / overlap**2 / cloud.ess
        if variance < max(state.evidence_variance, _SHARP_VARIANCE):
            state.log_evidence = float(estimate) + engine.log_num_labellings
            state.evidence_variance = variance
