"""The weights that correct a surrogate, and the recovery when weights are not enough."""

import math
from collections.abc import Generator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.core.abilities import abilities_of
from torchsmc.density.cloud import effective_sample_size
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.runtime.linalg import robust_cholesky
from torchsmc.smc import laplace
from torchsmc.smc.engine import Engine, Stage, Stages, untempered
from torchsmc.smc.evidence import bridge_to_gaussian, refine_evidence
from torchsmc.smc.fold import MAX_ERROR, TOLERANCE, Probes, fold, sample_share
from torchsmc.smc.state import Correction
from torchsmc.smc.tempering import Path, last_move, start_again, temper

# Exact weights are trusted while they keep this share of the ESS, and none grows by more than this
# ratio. Beyond that, their tail may be heavy, and exact moves are worth their many sweeps.
_MIN_ESS_SHARE, _MAX_WEIGHT_RATIO = 0.7, 12.0
# A Gaussian is 8 nats down at 4 sds. A tail that is within 6 holds mass that matters.
_TAIL_SDS, _TAIL_NATS, _TAIL_ERROR = 4.0, 6.0, 1.5
# Weights alone add this much skewness to a cloud with under 3% of error in its sd.
_MAX_SKEWNESS = 0.35
# A Gaussian cloud has 0.5. Less than this is too skewed or lumpy for one mode to stand for it.
_MIN_GAUSSIAN_OVERLAP = 0.35
# In nats. It moves a mean by at most 0.02 sds, which is less than 1,000 particles can resolve.
_MAX_SAMPLE_ERROR = 0.02
# A sample of more than this share of the rows saves too little to be worth its error.
_MAX_SAMPLE_SHARE = 1 / 8
# Of the cloud's precision in any direction, what the folded rows must give. A judgement.
_MIN_FOLDED_SHARE = 0.1
# Particles at which the sample's error is measured: one pass of a kernel.
_NUM_MEASURED = 32


class _Weights(NamedTuple):
    """Each particle's log ratio of the exact likelihood to the surrogate."""

    increment: Tensor
    #: Whether they are even enough, with no heavy tail, to be trusted.
    are_mild: bool
    #: Whether the surrogate has cut off a tail, of which weights can say nothing.
    miss_a_tail: bool
    sample_rows: int = 0
    sample_error: float = 0.0

    @property
    def are_trusted(self) -> bool:
        return self.are_mild and not self.miss_a_tail


def equalise(engine: Engine, likelihood: list[Factor]) -> Stages:
    """End on equal weights, and sharpen the evidence."""
    powers = untempered([engine.prior, *likelihood])
    if engine.ess_threshold > 0:
        # One stage from Laplace's Gaussian is sharper than a bridge to another would be. Several
        # are not: the cloud lags in a long tail, and the evidence is low by more than its variance.
        is_direct = engine.geometry is not None and engine.last_move is None
        yield from last_move(engine, powers)
        if not is_direct or engine.state.evidence_variance > 0.05**2:
            refine_evidence(engine, engine.target(powers))


def start_at_mode(engine: Engine) -> Stages:
    """Draw the cloud from Laplace's Gaussian, and temper it to the surrogate's posterior."""
    mode = engine.state.surrogate.geometry
    assert mode is not None
    has_rows = engine.kept.num_rows > 0
    engine.geometry = laplace.shift_to_mean(engine, engine.surrogate, mode) if has_rows else mode
    gaussian = laplace.restart(engine, engine.geometry)
    yield from temper(engine, Path([], [gaussian], [engine.prior, *engine.surrogate]))
    yield from equalise(engine, engine.surrogate)


def refold(engine: Engine, rows: Rows, near: Tensor | None = None) -> Generator[Stage, None, bool]:
    """Fold all rows again about the mode near a point or the cloud, and bring the cloud there."""
    surrogate, cloud = engine.state.surrogate, engine.state.cloud
    old: list[Factor] = [engine.prior, *engine.surrogate]
    if near is not None:
        mode = laplace.find_mode(engine, [rows], near)
    elif surrogate.geometry is not None:
        mode = laplace.find_mode(engine, [rows], surrogate.geometry.mean, rows.num_rows)
    elif bridge_to_gaussian(engine, engine.target(untempered(old))).overlap < _MIN_GAUSSIAN_OVERLAP:
        return False  # one mode cannot stand for a cloud of another shape, which may have several
    else:
        mode = laplace.find_mode(engine, [rows], cloud.mean)
    if mode is None:
        return False
    share = sample_share(engine, rows.num_rows, rows.num_rows)
    folded = fold(
        engine,
        [rows],
        Probes.of_gaussian(engine, mode),
        TOLERANCE,
        None,
        share,
        surrogate.geometry is not None,
    )
    if folded is None or (surrogate.geometry is None and folded.num_kept > rows.num_rows / 2):
        return False
    surrogate.kept, surrogate.num_kept, surrogate.drifted = folded.kept, folded.num_kept, False
    surrogate.quadratic, surrogate.sample = folded.quadratic, folded.sample
    if surrogate.geometry is not None:
        surrogate.geometry = laplace.find_mode(engine, engine.surrogate, mode.mean) or mode
        yield from start_at_mode(engine)
        return True
    # A cloud that is near keeps its shape. One that is far would take long to travel.
    if _is_far(cloud.mean, mode):
        old = [laplace.restart(engine, mode)]
    yield from temper(engine, Path([], old, [engine.prior, *engine.surrogate]))
    yield from equalise(engine, engine.surrogate)
    return True


def correct(engine: Engine, rows: Rows, full_pass: bool, may_refold: bool = True) -> Stages:
    """Set `corrected` to the exact posterior of `rows`, which are all those absorbed.

    `state.cloud` stays with the surrogate, from which `update` goes on.
    """
    state, likelihood = engine.state, engine.surrogate
    weights = _weigh_by_sample(engine, likelihood) if not (full_pass and may_refold) else None
    if weights is None or (weights.are_trusted and not _suffices(engine, weights, rows, full_pass)):
        weights = _weigh_by_all(engine, likelihood, rows)
    if not weights.are_mild and may_refold and (yield from refold(engine, rows)):
        yield from correct(engine, rows, full_pass, may_refold=False)
        return

    folded = state.cloud, state.log_evidence, state.evidence_variance
    if weights.sample_rows and not weights.are_trusted and weights.sample_error <= MAX_ERROR:
        # Moves on the sample cost a small part of what moves on all the rows would.
        assert state.surrogate.sample is not None
        sampled = state.surrogate.sample.factors(engine.context, state.num_rows)
        yield from _move_to(engine, Path([engine.prior, *likelihood], [], sampled), weights)
        likelihood = [*likelihood, *sampled]
        weights = _measure_sample(engine)
    if weights is None or (weights.sample_rows and not _suffices(engine, weights, rows, full_pass)):
        weights = _weigh_by_all(engine, likelihood, rows)
    if weights.are_trusted:
        yield Stage(weights.increment, [])
    else:
        state.surrogate.drifted = True
        mean = state.cloud.mean
        mode = engine.geometry and laplace.find_mode(engine, [rows], mean, rows.num_rows)
        if engine.geometry and not mode:
            # The rows have raised the chance of another mode, which only the prior can lead to.
            engine.geometry = None
            yield from start_again(engine, [rows])
            yield from equalise(engine, [rows])
        elif mode and _is_far(mean, mode):
            # Kept rows can give the surrogate a false mode, a long way from the true one.
            engine.geometry, gaussian = mode, laplace.restart(engine, mode)
            yield from temper(engine, Path([], [gaussian], [engine.prior, rows]))
            yield from equalise(engine, [rows])
        else:
            yield from _move_to(engine, Path([engine.prior], likelihood, [rows]), weights)
    state.surrogate.corrected = Correction(
        state.cloud, state.log_evidence, True, weights.sample_rows, weights.sample_error
    )
    state.cloud, state.log_evidence, state.evidence_variance = folded


def correct_roughly(engine: Engine) -> Stages:
    """What the sample alone can do, when the rows cannot be read again."""
    state, weights = engine.state, _weigh_by_sample(engine, engine.surrogate)
    if weights is not None and not weights.are_mild:
        state.surrogate.drifted = True
    elif weights is not None and weights.sample_error <= TOLERANCE:
        folded = state.cloud, state.log_evidence
        yield Stage(weights.increment, [])
        state.surrogate.corrected = Correction(
            state.cloud, state.log_evidence, False, weights.sample_rows, weights.sample_error
        )
        state.cloud, state.log_evidence = folded


def _is_far(point: Tensor, mode: Geometry) -> bool:
    return mode.distance(point) > 3


def _move_to(engine: Engine, path: Path, weights: _Weights) -> Stages:
    yield from temper(engine, path, weights.increment)
    if weights.miss_a_tail:
        yield Stage(None, path.at(1), must_move=True)
    yield from equalise(engine, path.likelihood)


def _suffices(engine: Engine, weights: _Weights, rows: Rows, full_pass: bool) -> bool:
    """Whether a sample's weights may stand for those of all the rows."""
    is_small = weights.sample_rows <= _MAX_SAMPLE_SHARE * rows.num_rows
    return (
        is_small
        and weights.are_trusted
        and weights.sample_error <= _MAX_SAMPLE_ERROR
        and not full_pass
        and not _may_hide_a_row(engine)
    )


def _may_hide_a_row(engine: Engine) -> bool:
    """Whether a folded row may be flat at every probe, and yet matter between them.

    That takes a direction in which the folded rows leave the cloud wide, as a rare level's is. A
    regression's rows cannot hide there, since their leverage shows.
    """
    quadratic = engine.state.surrogate.quadratic
    if quadratic is None or abilities_of(engine.space.model).fold:
        return False
    factor = robust_cholesky(engine.state.cloud.covariance)
    return bool(
        torch.linalg.eigvalsh(-factor.T @ quadratic.hessian @ factor)[0] < _MIN_FOLDED_SHARE
    )


def _weigh_by_all(engine: Engine, likelihood: list[Factor], rows: Rows) -> _Weights:
    positions, probes = engine.state.cloud.positions, _tail_probes(engine)
    exact = rows.log_prob(torch.cat([positions, probes]))
    increment = engine.increment([], likelihood, known=exact[: len(positions)])
    surrogate = sum(factor.log_prob(probes) for factor in likelihood)
    exact = exact[len(positions) :]
    is_cut = _cuts_a_tail(exact + engine.prior.log_prob(probes), exact - surrogate)
    return _Weights(
        increment, _are_mild(engine, increment), is_cut or _are_skewed(engine, increment)
    )


def _weigh_by_sample(engine: Engine, likelihood: list[Factor]) -> _Weights | None:
    state, sample = engine.state, engine.state.surrogate.sample
    if sample is None or (measured := _measure_sample(engine)) is None:
        return None
    cloud, probes = state.cloud, _tail_probes(engine)
    points = torch.cat([cloud.positions, probes])
    rows, quadratic = sample.factors(engine.context, state.num_rows)
    increment, missed = (rows.log_prob(points) + quadratic.log_prob(points)).tensor_split(
        [len(cloud)]
    )
    if not increment[cloud.log_weights.isfinite()].isfinite().all():
        return None  # a wall, which the rows outside the sample may move
    increment = increment.nan_to_num(0.0, 0.0, 0.0)
    surrogate = sum(factor.log_prob(probes) for factor in (engine.prior, *likelihood))
    is_cut = _cuts_a_tail(surrogate + missed, missed) or _are_skewed(engine, increment)
    return measured._replace(
        increment=increment, are_mild=_are_mild(engine, increment), miss_a_tail=is_cut
    )


def _measure_sample(engine: Engine) -> _Weights | None:
    """The sample's error over the cloud, with the weights of a cloud that already follows it."""
    cloud, sample = engine.state.cloud, engine.state.surrogate.sample
    few = cloud.spread_out(_NUM_MEASURED)
    if sample is None or not sample.num_rows or not sample.covers(few):
        return None
    error = sample.error(engine.context, few)
    return _Weights(torch.zeros_like(cloud.log_weights), True, False, sample.num_rows, error)


def _tail_probes(engine: Engine) -> Tensor:
    """The mean, and a point far out on either side of each parameter."""
    cloud = engine.state.cloud
    if engine.geometry is not None and 8 * engine.space.dimension > len(cloud):
        return cloud.mean[None]  # they would outweigh the cloud, so `_are_skewed` has to do
    covariance = cloud.covariance
    reach = _TAIL_SDS * covariance / covariance.diagonal().sqrt()[:, None]
    return cloud.mean + torch.cat([torch.zeros_like(reach[:1]), reach, -reach])


def _cuts_a_tail(exact: Tensor, missed: Tensor) -> bool:
    return bool(((exact - exact[0] > -_TAIL_NATS) & (missed - missed[0] > _TAIL_ERROR)).any())


def _are_skewed(engine: Engine, increment: Tensor) -> bool:
    """Whether the log weights are plainly cubic in some parameter, as beside a cut tail."""
    cloud = engine.state.cloud
    alive = (cloud.log_weights + increment).isfinite()
    positions, increment = cloud.positions[alive], increment[alive]
    if engine.geometry is None or len(increment) < 2:
        return False
    standard = (positions - positions.mean(0)) / positions.std(0)
    skewness = (increment - increment.mean()) @ (standard.pow(3) - 3 * standard) / len(increment)
    chance = 5 * increment.std() * math.sqrt(6 / len(increment))
    return bool(skewness.abs().max() > chance.clamp_min(_MAX_SKEWNESS))


def _are_mild(engine: Engine, increment: Tensor) -> bool:
    cloud = engine.state.cloud
    log_weights = (cloud.log_weights + increment).log_softmax(0)
    heaviest = float((log_weights - cloud.log_weights).nan_to_num(-math.inf).max())
    even = effective_sample_size(log_weights) >= _MIN_ESS_SHARE * cloud.ess
    return even and heaviest <= math.log(_MAX_WEIGHT_RATIO)
