"""Newton's method to the top of a peak, and a density that covers the peaks that it has found."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.density import stencil
from torchsmc.density.target import Geometry
from torchsmc.numerics.newton import NewtonStep, climb_dense, newton_step
from torchsmc.rejuvenators.proposals import Ellipsoid, EllipsoidMixture
from torchsmc.runtime.linalg import robust_cholesky
from torchsmc.smc.climbing import Landscape

# The squared length, in sds, of a step that is the last. The one after would be far shorter.
_LAST_STEP, _MAX_TRIALS = 0.3, 20
# A stencil that is off by more than this factor in some direction is laid again, so many times.
_MISFIT, _MAX_STENCILS = 3.0, 5
# Of the prior's range, for a first stencil. Too wide a one would step over a spike.
_FIRST_SPREAD = 1e-3
# In a coordinate's sds: the middles and widths of pieces that may cover its tail, and how far the
# other coordinates follow it there. Not sensitive.
_TAIL_PIECES, _FOLLOWED = ((4.0, 1.5), (8.0, 3.0), (16.0, 6.0)), 2.0
# A piece with less of the peak's mass is left out. A Gaussian's first has a quarter of this.
_LEAST_TAIL = 0.002
# An sd below this share of the prior's range is too far from any plateau to look for one.
_PINNED = 0.03


class Summit(NamedTuple):
    shape: Geometry
    height: float

    @property
    def log_mass(self) -> float:
        """By Laplace's formula."""
        log_volume = float(self.shape.factor.diagonal().log().sum())
        return self.height + log_volume + len(self.shape.mean) * math.log(math.tau) / 2


def summit(landscape: Landscape, start: Tensor, factor: Tensor | None) -> Summit | None:
    """`factor` is about that of the covariance, if it is known. None if the start is impossible."""
    spread = (_FIRST_SPREAD * landscape.scale).diag() if factor is None else factor
    height, log_prob = -math.inf, landscape.target.log_prob

    def step_at(point: Tensor) -> NewtonStep:
        nonlocal spread, height
        step, promise = torch.zeros_like(point), point.new_zeros(())
        for _ in range(_MAX_STENCILS):
            value, gradient, hessian = stencil.derivatives(log_prob, point, spread, trusts=True)
            height = float(value)
            if not hessian.isfinite().all():  # it has met a wall
                spread = spread / _MISFIT
                continue
            # Curvatures count by their size, and no direction outgrows the prior.
            curvatures, axes = torch.linalg.eigh(hessian)
            floor = spread / (3 * landscape.scale[:, None])
            found = newton_step(
                step, gradient, -(axes * curvatures.abs()) @ axes.T - floor.T @ floor
            )
            step, promise, root = spread @ found.step, found.promise, spread @ found.factor
            spread = robust_cholesky(root @ root.T)
            if torch.linalg.svdvals(found.factor).log().abs().max() < math.log(_MISFIT):
                break
        return NewtonStep(point, step, promise, spread, True)

    last = climb_dense(
        start,
        step_at,
        log_prob,
        tolerance=_LAST_STEP,
        max_trials=_MAX_TRIALS,
        powers=range(1, -6, -1),
    )
    if not math.isfinite(height):
        return None
    if last.promise > _LAST_STEP:  # on a ridge, where a step promises more than it keeps
        return Summit(Geometry(last.point, last.factor), height)
    return Summit(Geometry(last.point + last.step, last.factor), height + float(last.promise) / 2)


def tails_of(landscape: Landscape, peak: Summit) -> list[Summit]:
    """Pieces for tails that the peak's own shape lacks, as that of an sd which may be zero.

    No draw about the peak reaches such a tail, so neither weights nor moves would miss it.
    """
    (mean, factor), found = peak.shape, []
    covariance, sds = factor @ factor.T, factor.norm(dim=1)
    (loose,) = (sds > _PINNED * landscape.scale).nonzero(as_tuple=True)
    if not len(loose):
        return []
    ways = list(product(loose.tolist(), (-1, 1), _TAIL_PIECES))
    points = mean.repeat(len(ways), 1)
    for point, (k, side, (distance, _)) in zip(points, ways, strict=True):
        point += side * _FOLLOWED * covariance[k] / sds[k]
        point[k] = mean[k] + side * distance * sds[k]
    heights = landscape.target.log_prob(points).tolist()
    for point, height, (k, _, (_, width)) in zip(points, heights, ways, strict=True):
        if height + math.log(width) > peak.height + math.log(_LEAST_TAIL):
            own = covariance.clone()
            own[k], own[:, k] = 0.0, 0.0
            own[k, k] = (width * sds[k]) ** 2
            found.append(Summit(Geometry(point, robust_cholesky(own)), height))
    return found


def cover_of(summits: Sequence[Summit]) -> EllipsoidMixture:
    shares = summits[0].shape.mean.new_tensor([each.log_mass for each in summits]).softmax(0)
    # The masses are rough, so each peak gets enough draws to have its own corrected.
    shares = 0.9 * shares + 0.1 / len(shares)
    return EllipsoidMixture(shares.log(), [Ellipsoid(*each.shape) for each in summits])
