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
_EARLY_ROWS = 2**16
#: A row stays exact if its own departure from a quadratic, in nats, is above the cutoff in use.
CUTOFFS = (3e-3, 3e-4)
_NUM_TYPICAL, _NUM_OUTLYING, _NUM_DIRECTIONS = 19, 12, 4
_MAX_RECENTRINGS = 5
# The root mean square error of a fold at the probes, in nats.
_TOLERANCE, _MAX_ERROR = 0.2, 1.5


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


def fold(rows: Rows, probes: Tensor, cutoff: float, suspects: Tensor | None = None) -> Fold | None:
    """Expand about the first probe, in one sweep. None if that is not possible.

    Rows are screened in the directions of the probes that `suspects` numbers.
    """
    space, ranks, centre = rows.context.space, rows.context.ranks, probes[0]
    theta, dimension = space.constrain(probes), len(centre)
    ends = probes[1 : 1 + 4 * _NUM_DIRECTIONS : 4] if suspects is None else probes[suspects]
    kept, kept_bytes = [], 0
    exact, gradient = probes.new_zeros(len(probes)), torch.zeros_like(centre)
    hessian = centre.new_zeros(dimension, dimension)
    screens = 0 if math.isinf(cutoff) else 4 * _NUM_DIRECTIONS + 1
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
            exact += space.model._log_likelihood(theta, batch)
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
    """Absorb a block, folding what can be folded of it and of the rows held so far."""
    state, before = engine.state, engine.state.cloud
    # Early folds are made about poor centres, so until they are many, the rows are folded anew.
    settled = state.quadratic if state.early_rows is None else None
    plan = _plan(engine, block, total_rows, settled) if state.num_rows >= HEAD_ROWS else None
    if plan is None:
        absorb(engine, engine.surrogate, block)
        state.kept = _with_copy(state.kept, block)
        state.num_kept += block.num_rows
    else:
        folded = plan.folded
        kept = Rows(engine.context, folded.kept, folded.num_kept, (0, block.span[1]))
        old, state.quadratic = engine.surrogate, folded.quadratic.plus(settled)
        travel(engine, Path([engine.prior], old, [kept, state.quadratic]), hint=plan.hint)
        state.kept, state.num_kept = folded.kept, folded.num_kept
        state.drifted &= settled is not None
    if settled is not None or (plan is None and state.quadratic is not None):
        state.drifted |= _distance(before, state.cloud.mean, before.mean) > 3 * _reach(before)
    if state.early_rows is not None:
        limit = _EARLY_ROWS if total_rows is None else min(total_rows // 8, _EARLY_ROWS)
        state.early_rows = _with_copy(state.early_rows, block)
        held = engine.context.ranks.count(sum(map(count_bytes, state.early_rows)))
        if block.span[1] > limit or held > MAX_KEPT_BYTES // 4:
            state.early_rows = None


def _with_copy(held: tuple[Batch, ...] | None, block: Rows) -> tuple[Batch, ...]:
    """A copy, so that the user's later writes do not reach it."""
    assert held is not None and not callable(block.batches)
    return tuple(merge([*held, *(map_batch(torch.clone, batch) for batch in block.batches)]))


@dataclass(frozen=True)
class _Plan:
    """A fold of the held rows and a new block, and a rough quadratic for the whole block."""

    folded: Fold
    hint: Quadratic

    @property
    def error(self) -> float:
        typical, outlying = self.folded.errors[1:].tensor_split([_NUM_TYPICAL])
        error = torch.maximum(typical.square().mean().sqrt(), outlying.abs().max() / 8)
        return float(error.nan_to_num(math.inf, math.inf))


def _plan(
    engine: Engine, block: Rows, total_rows: int | None, settled: Quadratic | None
) -> _Plan | None:
    """None if the block must stay exact."""
    engine.align()
    state, cloud, held = engine.state, engine.state.cloud, engine.kept
    if state.early_rows is not None:
        held = Rows(engine.context, state.early_rows, state.num_rows, (0, state.num_rows))
    factor = robust_cholesky(cloud.covariance)
    # An error made now shrinks with the posterior, so more rows to come allow a larger one.
    shrinkage = math.sqrt(max(total_rows or 0, block.span[1]) / block.span[1])
    share = math.sqrt(min(1.0, (block.num_rows + held.num_rows) / state.num_rows))
    wanted = min(max(_TOLERANCE * shrinkage * share, 0.03), _MAX_ERROR)
    if state.early_rows is not None and block.span[1] <= min((total_rows or 0) // 8, _EARLY_ROWS):
        wanted = _MAX_ERROR  # these rows will be folded again

    def attempt(probes: Tensor, cutoff: float, suspects: Tensor | None = None) -> _Plan | None:
        if (new := fold(block, probes, cutoff, suspects)) is None:
            return None
        if (old := fold(held, probes, cutoff, suspects)) is None:
            return None
        if (num_kept := old.num_kept + new.num_kept) > state.num_kept + block.num_rows / 2:
            return None
        quadratic = new.quadratic.plus(old.quadratic)
        flattening = quadratic.plus(settled).convexity(factor)
        errors = new.errors + old.errors - flattening.log_prob(probes)
        kept = tuple(merge([*old.kept, *new.kept]))
        rough = fold(Rows(engine.context, new.kept, new.num_kept, block.span), probes[:1], math.inf)
        if rough is None:
            return None
        hint = new.quadratic.plus(rough.quadratic)
        return _Plan(Fold(kept, num_kept, quadratic.plus(flattening), errors), hint)

    def search(probes: Tensor) -> _Plan | None:
        """Keep more and more rows exact, looking for them where the last try was worst."""
        plan, suspects = None, None
        for cutoff in CUTOFFS if state.num_kept else (math.inf, *CUTOFFS):
            if (stricter := attempt(probes, cutoff, suspects)) is None and cutoff < math.inf:
                break
            if (plan := stricter) is not None:
                if plan.error <= wanted:
                    return plan
                suspects = plan.folded.errors.abs().topk(_NUM_DIRECTIONS).indices
        # Staying exact costs dozens of sweeps, and an exact pass can correct this much.
        return plan if plan and plan.error <= min(3 * wanted, _MAX_ERROR) else None

    first_probes = probes = choose_probes(engine, cloud)
    # A hard edge just beyond the cloud is what holds it in, and no quadratic has one.
    if not engine.kept.log_prob(probes[0] + 2 * (probes - probes[0])).isfinite().all():
        return None
    # If the block pulls the posterior away from the probes, expand again where it will be.
    for _ in range(_MAX_RECENTRINGS):
        if (plan := search(probes)) is None:
            break
        moved = Transport(cloud, plan.hint).apply(first_probes)[0]
        if _distance(cloud, moved[0], probes[0]) <= _reach(cloud):
            return plan
        probes = moved
    return None


def _distance(cloud: Cloud, point: Tensor, other: Tensor) -> float:
    return float(whiten((point - other)[None], robust_cholesky(cloud.covariance)).norm())


def _reach(cloud: Cloud) -> float:
    """How far, in sds, a cloud's own particles lie from its mean."""
    return math.sqrt(cloud.positions.shape[1]) + 2
