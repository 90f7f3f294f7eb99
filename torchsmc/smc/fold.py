"""One fold: the rows that are nearly quadratic about a point, as their second-order expansion."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.core import evaluation
from torchsmc.core.space import Space
from torchsmc.data.batch import Batch, count_bytes, count_rows, merge, take
from torchsmc.density.cloud import Cloud
from torchsmc.density.derivatives import likelihood_expansion
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows
from torchsmc.runtime.linalg import robust_cholesky, whiten
from torchsmc.runtime.resampling import systematic
from torchsmc.smc.engine import Engine

#: Beyond this, exact rows are read again for each move, so that memory stays flat.
MAX_KEPT_BYTES = 2**27
#: A row stays exact if its own departure from a quadratic, in nats, is above the cutoff in use.
CUTOFFS = (3e-3, 3e-4)
# With the mean, the probes fill the 32 lanes of one pass of a kernel.
NUM_TYPICAL, _NUM_OUTLYING, NUM_DIRECTIONS = 19, 12, 4


@dataclass(frozen=True)
class Fold:
    """Rows split into those kept and a quadratic for the rest."""

    kept: tuple[Batch, ...]
    num_kept: int
    quadratic: Quadratic
    #: The exact log-likelihood of the folded rows, less the quadratic, at each probe.
    errors: Tensor


def choose_probes(engine: Engine, cloud: Cloud) -> Tensor:
    """The mean, some typical particles, and the farthest ones, which reveal small modes."""
    mean = cloud.mean
    typical = systematic(
        cloud.weights,  # With the mean, the probes fill the 32 lanes of one pass of a kernel.
        NUM_TYPICAL,
        engine.generator,
    )
    distances = whiten(cloud.positions - mean, robust_cholesky(cloud.covariance)).square().sum(1)
    distances = distances.where(cloud.weights > 1e-3 / len(cloud), -1.0)
    outlying = distances.topk(min(_NUM_OUTLYING, len(cloud))).indices
    return torch.cat([mean[None], cloud.positions[typical], cloud.positions[outlying]])


def fold(rows: Rows, probes: Tensor, cutoff: float, suspects: Tensor | None = None) -> Fold | None:
    """Expand about the first probe, in one sweep. None if that is not possible.

    Rows are screened in the directions of the probes that `suspects` numbers.
    """
    space, ranks, centre = rows.context.space, rows.context.ranks, probes[0]
    theta, dimension = space.constrain(probes), len(centre)
    ends = probes[1 : 1 + 4 * NUM_DIRECTIONS : 4] if suspects is None else probes[suspects]
    kept, kept_bytes = [], 0
    exact, gradient = probes.new_zeros(len(probes)), torch.zeros_like(centre)
    hessian = centre.new_zeros(dimension, dimension)
    screens = 0 if math.isinf(cutoff) else 4 * NUM_DIRECTIONS + 1
    for batch in rows.sweep(len(probes) + 1 + screens):
        if screens and (rough := ~(_roughness(space, centre, ends, batch) <= cutoff)).any():
            kept.append(take(batch, rough.nonzero()[:, 0]))
            kept_bytes += count_bytes(kept[-1])
            batch = take(batch, (~rough).nonzero()[:, 0])
        if kept_bytes > MAX_KEPT_BYTES:
            exact += math.nan
            break
        if count_rows(batch):
            batch_gradient, batch_hessian = likelihood_expansion(space, centre, batch)
            gradient, hessian = gradient + batch_gradient, hessian + batch_hessian
            exact += evaluation.log_likelihood(space.model, theta, batch)
    num_kept = centre.new_full((1,), sum(map(count_rows, kept)))
    parts = [exact, gradient, hessian.flatten(), num_kept]
    exact, gradient, hessian, num_kept = ranks.sum(torch.cat(parts)).split(list(map(len, parts)))
    quadratic = Quadratic(centre, exact[0], gradient, hessian.reshape(dimension, dimension))
    if not quadratic.is_finite():
        return None
    return Fold(tuple(merge(kept)), int(num_kept), quadratic, exact - quadratic.log_prob(probes))


def _roughness(space: Space, centre: Tensor, ends: Tensor, batch: Batch) -> Tensor:
    """Each row's third and fourth differences along a few of the cloud's directions."""
    model = space.model
    lengths = centre.new_tensor([1.0, -1.0, 0.5, -0.5])
    points = (centre + lengths[:, None, None] * (ends - centre)).flatten(0, 1)
    theta = space.constrain(torch.cat([centre[None], points]))
    # Both vanish on a quadratic, and give the size of the cubic and the quartic term.
    stencils = centre.new_tensor([[1, -1, -2, 2], [1, 1, -4, -4]]) / 1.5
    result = []
    for tile in model._tiles(len(points), batch):
        values = evaluation.checked_log_prob(model, theta, tile)
        rises = (values[1:] - values[0]).reshape(len(lengths), -1)
        terms = (stencils.to(rises.dtype) @ rises).reshape(2 * NUM_DIRECTIONS, -1)
        result.append((terms.square().sum(0) / NUM_DIRECTIONS).sqrt())
    return torch.cat(result)
