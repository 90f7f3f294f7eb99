"""Folding rows into a quadratic, where a check says that it can stand for them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmc.data.batch import Batch, count_bytes, count_rows, map_batch, merge, take
from torchsmc.derivatives import likelihood_expansion
from torchsmc.engine import Engine
from torchsmc.likelihood import Rows
from torchsmc.linalg import robust_cholesky, whiten
from torchsmc.particles import Cloud
from torchsmc.quadratic import Quadratic, Transport
from torchsmc.resampling import systematic
from torchsmc.space import Space
from torchsmc.tempering import Path, absorb, travel

HEAD_ROWS = 1024
MAX_KEPT_BYTES = 2**27
#: A row stays exact if its own departure from a quadratic, in nats, is above the cutoff in use.
CUTOFFS = (3e-3, 3e-4)
_NUM_TYPICAL, _NUM_OUTLYING, _NUM_DIRECTIONS = 19, 12, 4
_MAX_RECENTRINGS = 4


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
    typical = systematic(cloud.weights, _NUM_TYPICAL, engine.generator)
    distances = whiten(cloud.positions - mean, robust_cholesky(cloud.covariance)).square().sum(1)
    distances = distances.where(cloud.weights > 1e-3 / len(cloud), -1.0)
    outlying = distances.topk(min(_NUM_OUTLYING, len(cloud))).indices
    return torch.cat([mean[None], cloud.positions[typical], cloud.positions[outlying]])


def fold(rows: Rows, probes: Tensor, cutoff: float) -> Fold | None:
    """Expand about the first probe, in one sweep. None if too many rows would be kept."""
    space, ranks, centre = rows.context.space, rows.context.ranks, probes[0]
    theta, dimension = space.constrain(probes), len(centre)
    kept, kept_bytes = [], 0
    exact, gradient = probes.new_zeros(len(probes)), torch.zeros_like(centre)
    hessian = centre.new_zeros(dimension, dimension)
    screens = 0 if math.isinf(cutoff) else 4 * _NUM_DIRECTIONS + 1
    for batch in rows.sweep(len(probes) + 1 + screens):
        if screens and (rough := ~(_roughness(space, probes, batch) <= cutoff)).any():
            kept.append(take(batch, rough.nonzero()[:, 0]))
            kept_bytes += count_bytes(kept[-1])
            batch = take(batch, (~rough).nonzero()[:, 0])
        if kept_bytes > MAX_KEPT_BYTES:
            exact += math.nan
            break
        if count_rows(batch):
            batch_gradient, batch_hessian = likelihood_expansion(space, centre, batch)
            gradient, hessian = gradient + batch_gradient, hessian + batch_hessian
            exact += space.model._log_likelihood(theta, batch)
    num_kept = centre.new_full((1,), sum(map(count_rows, kept)))
    parts = [exact, gradient, hessian.flatten(), num_kept]
    exact, gradient, hessian, num_kept = ranks.sum(torch.cat(parts)).split(list(map(len, parts)))
    quadratic = Quadratic(centre, exact[0], gradient, hessian.reshape(dimension, dimension))
    if not quadratic.is_finite():
        return None
    return Fold(tuple(merge(kept)), int(num_kept), quadratic, exact - quadratic.log_prob(probes))


def _roughness(space: Space, probes: Tensor, batch: Batch) -> Tensor:
    """Each row's third and fourth differences along a few of the cloud's directions."""
    model, centre = space.model, probes[0]
    directions = probes[1 : 1 + _NUM_TYPICAL : _NUM_TYPICAL // _NUM_DIRECTIONS][:_NUM_DIRECTIONS]
    lengths = centre.new_tensor([1.0, -1.0, 0.5, -0.5])
    points = (centre + lengths[:, None, None] * (directions - centre)).flatten(0, 1)
    theta = model._cast(space.constrain(torch.cat([centre[None], points])), batch)
    # Both vanish on a quadratic, and give the size of the cubic and the quartic term.
    stencils = centre.new_tensor([[1, -1, -2, 2], [1, 1, -4, -4]]) / 1.5
    result = []
    for tile in model._tiles(len(points), batch):
        values = model._checked_log_prob(theta, tile)
        rises = (values[1:] - values[0]).reshape(len(lengths), -1)
        terms = (stencils.to(rises.dtype) @ rises).reshape(2 * _NUM_DIRECTIONS, -1)
        result.append((terms.square().sum(0) / _NUM_DIRECTIONS).sqrt())
    return torch.cat(result)


def absorb_by_folding(engine: Engine, block: Rows, total_rows: int | None) -> None:
    """Absorb a block, folding what can be folded of it and of the rows kept so far."""
    state, before = engine.state, engine.state.cloud
    had_quadratic = state.quadratic is not None
    plan = _plan(engine, block, total_rows) if state.num_rows >= HEAD_ROWS else None
    if plan is None:
        absorb(engine, engine.surrogate, block)
        assert state.kept is not None and not callable(block.batches)
        # A copy, so that the user's later writes do not reach it, nor their whole array a file.
        copies = (map_batch(torch.clone, batch) for batch in block.batches)
        state.kept = tuple(merge([*state.kept, *copies]))
        state.num_kept += block.num_rows
    else:
        folded, hint = plan
        common = [engine.prior, *engine.surrogate[1:]]
        kept = Rows(engine.context, folded.kept, folded.num_kept, (0, block.span[1]))
        path = Path(common, [engine.kept], [kept, folded.quadratic])
        state.quadratic = folded.quadratic.plus(state.quadratic)
        travel(engine, path, hint=hint)
        state.kept, state.num_kept = folded.kept, folded.num_kept
    if had_quadratic:
        state.drifted |= _distance(before, state.cloud.mean, before.mean) > 3 * _reach(before)


def _plan(engine: Engine, block: Rows, total_rows: int | None) -> tuple[Fold, Quadratic] | None:
    """A fold of the kept rows and the block that passes the check, and the block's share of it."""
    engine.align()
    state, cloud = engine.state, engine.state.cloud
    factor = robust_cholesky(cloud.covariance)
    # An error made now shrinks with the posterior, so more rows to come allow a larger one.
    shrinkage = math.sqrt(max(total_rows or 0, block.span[1]) / block.span[1])
    share = math.sqrt(min(1.0, (block.num_rows + state.num_kept) / state.num_rows))
    tolerance = min(max(0.15 * shrinkage * share, 0.03), 1.0)

    def attempt(probes: Tensor, cutoff: float) -> tuple[Fold, Quadratic] | None:
        if (new := fold(block, probes, cutoff)) is None:
            return None
        if (old := fold(engine.kept, probes, cutoff)) is None:
            return None
        quadratic = new.quadratic.plus(old.quadratic)
        flattening = quadratic.plus(state.quadratic).convexity(factor)
        errors = new.errors + old.errors - flattening.log_prob(probes)
        both = Fold(
            tuple(merge([*old.kept, *new.kept])),
            old.num_kept + new.num_kept,
            quadratic.plus(flattening),
            errors,
        )
        worthwhile = both.num_kept <= state.num_kept + block.num_rows / 2
        return (both, new.quadratic) if worthwhile and _passes(errors, tolerance) else None

    probes = choose_probes(engine, cloud)
    for cutoff in CUTOFFS if state.num_kept else (math.inf, *CUTOFFS):
        if plan := attempt(probes, cutoff):
            break
    # If the block pulls the posterior away from the probes, expand again where it will be.
    first_probes = probes
    for _ in range(_MAX_RECENTRINGS):
        if plan is None:
            break
        moved = Transport(cloud, plan[1]).apply(first_probes)[0]
        if _distance(cloud, moved[0], probes[0]) <= _reach(cloud):
            return plan
        probes = moved
        plan = attempt(probes, cutoff)
    return None


def _passes(errors: Tensor, tolerance: float) -> bool:
    typical, outlying = errors[1 : 1 + _NUM_TYPICAL], errors[1 + _NUM_TYPICAL :]
    return bool(
        typical.square().mean().sqrt() <= tolerance and outlying.abs().max() <= 8 * tolerance
    )


def _distance(cloud: Cloud, point: Tensor, other: Tensor) -> float:
    return float(whiten((point - other)[None], robust_cholesky(cloud.covariance)).norm())


def _reach(cloud: Cloud) -> float:
    """How far, in sds, a cloud's own particles lie from its mean."""
    return math.sqrt(cloud.positions.shape[1]) + 2
