"""The exact pass that corrects a surrogate, and the recovery when that is not enough."""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from torchsmc.density.cloud import Cloud, effective_sample_size
from torchsmc.density.derivatives import gradient_and_hessian
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor
from torchsmc.runtime import rng
from torchsmc.runtime.linalg import robust_cholesky, whiten
from torchsmc.smc.engine import Engine, Stage, Stages, untempered
from torchsmc.smc.evidence import bridge_to_gaussian, refine_evidence
from torchsmc.smc.fold import CUTOFFS, choose_probes, fold
from torchsmc.smc.tempering import Path, last_move, temper

# Exact weights are trusted while they keep this share of the ESS, and none grows by more than this
# ratio. Beyond that, their tail may be heavy, and exact moves are worth their many sweeps.
_MIN_ESS_SHARE = 0.7
_MAX_WEIGHT_RATIO = 12.0
# A Gaussian is 8 nats down at 4 sds. A tail that is within 6 holds mass that matters.
_TAIL_SDS, _TAIL_NATS, _TAIL_ERROR = 4.0, 6.0, 1.5
# From a cloud that is hundreds of sds away, Newton's method takes about ten.
_MAX_NEWTON_STEPS = 60
# A Gaussian cloud has 0.5. Less than this is too skewed or lumpy for one mode to stand for it.
_MIN_GAUSSIAN_OVERLAP = 0.35


def equalise(engine: Engine, likelihood: list[Factor]) -> Stages:
    """End on equal weights, and sharpen the evidence."""
    powers = untempered([engine.prior, *likelihood])
    if engine.ess_threshold > 0:
        yield from last_move(engine, powers)
        refine_evidence(engine, engine.target(powers))


def correct(engine: Engine, rows: Rows) -> Stages:
    """Set `corrected` to the exact posterior of `rows`, which are all those absorbed.

    `state.cloud` stays with the surrogate, from which `update` goes on.
    """
    state = engine.state
    increment, misses_tail = _exact_pass(engine, rows)
    if not _is_mild(engine, increment) and (yield from _recentre(engine, rows)):
        increment, misses_tail = _exact_pass(engine, rows)
    folded = state.cloud, state.log_evidence, state.evidence_variance
    if _is_mild(engine, increment) and not misses_tail:
        yield Stage(increment, [])
    else:
        state.surrogate.drifted = True
        yield from temper(engine, Path([engine.prior], engine.surrogate, [rows]), increment)
        if misses_tail:
            yield Stage(None, untempered([engine.prior, rows]), must_move=True)
        yield from equalise(engine, [rows])
    state.surrogate.corrected = state.cloud, state.log_evidence
    state.cloud, state.log_evidence, state.evidence_variance = folded


def _exact_pass(engine: Engine, rows: Rows) -> tuple[Tensor, bool]:
    """Each particle's log weight, and whether the surrogate has cut off a tail.

    Weights say nothing of where there are no particles, so the pass also visits a point far out
    on either side of each parameter.
    """
    cloud = engine.state.cloud
    reach = _TAIL_SDS * cloud.covariance / cloud.covariance.diagonal().sqrt()[:, None]
    probes = cloud.mean + torch.cat([torch.zeros_like(reach[:1]), reach, -reach])
    values = rows.log_prob(torch.cat([cloud.positions, probes]))
    exact = values[len(cloud) :] + engine.prior.log_prob(probes)
    errors = exact - sum(factor.log_prob(probes) for factor in (engine.prior, *engine.surrogate))
    is_cut = (exact - exact[0] > -_TAIL_NATS) & (errors - errors[0] > _TAIL_ERROR)
    increment = engine.increment([], engine.surrogate, known=values[: len(cloud)])
    return increment, bool(is_cut.any())


def _is_mild(engine: Engine, increment: Tensor) -> bool:
    """Whether the exact weights are even enough, with no heavy tail, to be trusted."""
    cloud = engine.state.cloud
    log_weights = (cloud.log_weights + increment).log_softmax(0)
    heaviest = float((log_weights - cloud.log_weights).nan_to_num(-math.inf).max())
    even = effective_sample_size(log_weights) >= _MIN_ESS_SHARE * cloud.ess
    return even and heaviest <= math.log(_MAX_WEIGHT_RATIO)


def _recentre(engine: Engine, rows: Rows) -> Generator[Stage, None, bool]:
    """Fold all rows again about their posterior mode, and bring the cloud there."""
    state, cloud = engine.state, engine.state.cloud
    old: list[Factor] = [engine.prior, *engine.surrogate]
    # One mode cannot stand for a cloud of another shape, which may well have several.
    if bridge_to_gaussian(engine, engine.target(untempered(old))).overlap < _MIN_GAUSSIAN_OVERLAP:
        return False
    if (found := _find_mode(engine, rows)) is None:
        return False
    mode, factor = found
    draws = mode + rng.normal(cloud.positions.shape, engine.generator) @ factor.T
    folded = fold(rows, choose_probes(engine, Cloud.even(draws)), CUTOFFS[0])
    if folded is None or folded.num_kept > rows.num_rows / 2:
        return False
    # A cloud that is near keeps its shape. One that is far would take long to travel.
    if whiten((cloud.mean - mode)[None], factor).norm() > 3:
        engine.restart(draws, engine.log_num_labellings)
        old = [Quadratic.normal(mode, factor)]
    surrogate = state.surrogate
    surrogate.kept, surrogate.num_kept, surrogate.drifted = folded.kept, folded.num_kept, False
    surrogate.quadratic = folded.quadratic.plus(folded.quadratic.convexity(factor))
    yield from temper(engine, Path([], old, [engine.prior, *engine.surrogate]))
    yield from equalise(engine, engine.surrogate)
    return True


def _find_mode(engine: Engine, rows: Rows) -> tuple[Tensor, Tensor] | None:
    """Newton's method with a line search: the mode, and a factor of the covariance there."""
    target, point = engine.target(untempered([engine.prior, rows])), engine.state.cloud.mean
    lengths = 2.0 ** torch.arange(6, -25, -1, dtype=point.dtype, device=point.device)
    for _ in range(_MAX_NEWTON_STEPS):
        if (folded := fold(rows, point[None], math.inf)) is None:
            return None
        gradient, hessian = gradient_and_hessian(engine.prior.log_prob, point)
        gradient, hessian = gradient + folded.quadratic.gradient, hessian + folded.quadratic.hessian
        scale = hessian.diagonal().abs().sqrt()
        if not (gradient + hessian / scale).isfinite().all():
            return None
        curvatures, axes = torch.linalg.eigh(-hessian / scale / scale[:, None])
        axes = axes / scale[:, None]
        covariance = (axes / curvatures.abs().clamp_min(1e-14)) @ axes.T
        step = covariance @ gradient
        if gradient @ step < 1:  # within one sd, where the quadratic is good
            return (point + step, robust_cholesky(covariance)) if curvatures[0] > 0 else None
        candidates = torch.cat([point[None], point + lengths[:, None] * step])
        if not (best := int(target.log_prob(candidates).argmax())):
            return point, robust_cholesky(covariance)  # a kink, as of a Laplace prior
        point = candidates[best]
    return None
