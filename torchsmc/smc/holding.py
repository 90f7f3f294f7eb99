"""A small update, which holds its rows and leaves the costly work to a later, full step.

The rows join the kept ones and reweight the cloud, which so still follows the surrogate. Once the
weights are uneven, a cloud that is near a Gaussian is drawn anew from one. A full step, which
folds, moves and searches for other modes, comes when that fails or the held rows have grown.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.density.cloud import Cloud
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Rows
from torchsmc.density.target import Geometry, impossible_if_undefined
from torchsmc.rejuvenators.schedule import USUAL
from torchsmc.smc import laplace
from torchsmc.smc.course import Course
from torchsmc.smc.discounting import MILD_DISCOUNT, discount_rows
from torchsmc.smc.drift import correct_by_sample
from torchsmc.smc.engine import Attempt, Engine, Stage
from torchsmc.smc.state import Correction, Held, State
from torchsmc.smc.step import HEAD_ROWS, fits, keeping
from torchsmc.smc.weighing import are_mild

# Held rows stay under this number and this share of all, so that memory and the cost of a new
# cloud stay flat, and a search for other modes is never long out of date. Judgements.
_MOST_ROWS, _MOST_SHARE = 4096, 1 / 2
# The cloud stays worth this share of its particles, however low the threshold for a move is.
_LEAST_ESS = 0.5
# A cloud that is worth a smaller share cannot show whether a Gaussian fits. One that does must be
# expected to keep the second share as a proposal. Judgements.
_LEAST_TO_JUDGE, _LEAST_EFFICIENCY = 0.1, 0.6
# With fewer particles for each parameter, the same holds.
_PARTICLES_PER_DIMENSION = 8
# No weights show that the rows favour a mode that the cloud has left. The signs are that a known
# peak gains so many nats on the cloud, or that the rows fit worse than the earlier ones did, by so
# many nats and so many more for each sd of a typical sum. Judgements.
_GAINED_NATS, _SURPRISE_NATS, _SURPRISE_SDS = 3.0, 7.0, 3.0


def hold(engine: Engine, course: Course, block: Rows, discount: float) -> Attempt:
    """Absorb `block` without a full step. False, with nothing absorbed, if that will not do."""
    state, before = engine.state, replace(engine.state)
    if not _may_hold(engine, block, discount):
        return False
    if _reweight(engine, block, discount):
        discount_rows(state, discount)
        state.surrogate = keeping(state.surrogate, block, _MOST_ROWS)
        if _is_even(engine) or ((yield from _draw_anew(engine, course)) and _is_even(engine)):
            return True
    vars(state).update(vars(before))
    engine.geometry, engine.last_move = None, None
    return False


def _may_hold(engine: Engine, block: Rows, discount: float) -> bool:
    state = engine.state
    most_rows = min(_MOST_ROWS, _MOST_SHARE * state.effective_rows)
    return (
        state.finished
        and block.num_rows <= HEAD_ROWS  # a fold costs less than weighing more by every particle
        and state.held.num_rows + block.num_rows <= most_rows
        and discount >= MILD_DISCOUNT
        and state.surrogate.kept is not None
        and fits(engine, (*state.surrogate.kept, *block.held))
    )


def _reweight(engine: Engine, block: Rows, discount: float) -> bool:
    """Both clouds. False if the rows need a closer look."""
    state, held = engine.state, engine.state.held
    if discount < 1 and not _find_densities(engine):
        return False
    cloud, corrected, peaks = state.cloud, state.corrected, state.peaks
    points = cloud.positions if peaks is None else torch.cat([cloud.positions, peaks])
    of_block, at_peaks = block.log_prob(points).tensor_split([len(cloud)])
    predicted = float((cloud.log_weights + of_block).logsumexp(0))
    gains = [value - predicted for value in at_peaks.tolist()]
    gains = [
        gain + past for gain, past in zip(gains, held.gains or [0.0] * len(gains), strict=True)
    ]
    if not math.isfinite(predicted) or _may_favour_a_rival(state, predicted, gains, block.num_rows):
        return False
    state.held = Held(held.num_rows + block.num_rows, held.discount * discount, tuple(gains))
    log_prior = engine.prior.log_prob(cloud.positions) if discount < 1 else None
    state.cloud, gain = _reweighted(cloud, of_block, log_prior, discount)
    state.log_evidence += gain
    if corrected is not None:
        if not torch.equal(positions := corrected.cloud.positions, cloud.positions):
            of_block = block.log_prob(positions)
            log_prior = engine.prior.log_prob(positions) if discount < 1 else None
        moved, gain = _reweighted(corrected.cloud, of_block, log_prior, discount)
        state.corrected = Correction(moved, corrected.log_evidence + gain, False, *corrected[3:])
    return math.isfinite(gain)


def _may_favour_a_rival(state: State, predicted: float, gains: list[float], num_rows: int) -> bool:
    usual = state.log_evidence / state.effective_rows * num_rows
    is_surprising = predicted < usual - _SURPRISE_NATS - _SURPRISE_SDS * math.sqrt(num_rows)
    return is_surprising or any(gain > _GAINED_NATS for gain in gains)


def _find_densities(engine: Engine) -> bool:
    """Give both clouds their log density, which holds the earlier rows' likelihood."""
    state, log_density = engine.state, _log_density(engine)
    cloud, corrected = state.cloud, state.corrected
    if corrected is None or corrected.cloud.log_density is not None:
        return True
    if not torch.equal(corrected.cloud.positions, cloud.positions):
        return False
    missed = corrected.cloud.log_weights - cloud.log_weights
    if math.isfinite(level := corrected.log_evidence - state.log_evidence):  # chains may give none
        missed += level
    known = replace(corrected.cloud, log_density=impossible_if_undefined(log_density + missed))
    state.corrected = corrected._replace(cloud=known)
    return True


def _log_density(engine: Engine) -> Tensor:
    """Of the state's cloud, which keeps it."""
    cloud = engine.state.cloud
    if (found := cloud.log_density) is None:
        target = engine.posterior(engine.surrogate)
        found = target.log_prob(cloud.positions)
        engine.state.cloud = replace(cloud, log_density=found)
    return found


def _reweighted(
    cloud: Cloud, increment: Tensor, log_prior: Tensor | None, discount: float
) -> tuple[Cloud, float]:
    """The cloud, and its gain in log evidence. A discount needs the prior, to spare it."""
    if log_prior is not None:
        assert cloud.log_density is not None
        earlier = (cloud.log_density - log_prior).nan_to_num_(0.0, 0.0, 0.0)
        increment = increment.add(earlier, alpha=discount - 1)
    log_weights = cloud.log_weights + increment
    gain = float(log_weights.logsumexp(0))
    log_density = None if cloud.log_density is None else cloud.log_density + increment
    return replace(cloud, log_weights=log_weights.sub_(gain), log_density=log_density), gain


def _is_even(engine: Engine) -> bool:
    """Whether the weights can stand as they are."""
    state = engine.state
    least = max(engine.ess_threshold, _LEAST_ESS) * len(state.cloud)
    return state.held.discount >= MILD_DISCOUNT and state.result[0].ess >= least


def _draw_anew(engine: Engine, course: Course) -> Attempt:
    """From the Gaussian that a step of Newton's method finds, if the old cloud shows it to fit."""
    state, count = engine.state, len(engine.state.cloud)
    if (
        engine.mover(USUAL) is None  # a user who chooses a move means the cloud to be carried by it
        or _PARTICLES_PER_DIMENSION * engine.space.dimension > count
        or state.cloud.ess < _LEAST_TO_JUDGE * count
    ):
        return False
    near = laplace.shift_to_mean(engine, engine.surrogate, Geometry.of_cloud(state.cloud))
    if not _efficiency(engine, Quadratic.normal(*near)) >= _LEAST_EFFICIENCY:
        return False
    gaussian, positions = laplace.restart(engine, near), engine.state.cloud.positions
    log_density = engine.posterior(engine.surrogate).log_prob(positions)
    if not are_mild(engine, increment := log_density - gaussian.log_prob(positions)):
        return False
    yield Stage(increment, [], log_density=log_density)
    state.held, state.corrected = state.held._replace(discount=1.0), None
    if state.mode is not None:
        state.mode = engine.geometry = near
    if state.surrogate.quadratic is not None:
        yield from correct_by_sample(engine, course)
    return True


def _efficiency(engine: Engine, proposal: Quadratic) -> float:
    """The share of the ESS that its draws would keep.

    It is measured on the cloud, which sees the tails and modes that the proposal's draws miss.
    """
    cloud = engine.state.cloud
    ratios = (_log_density(engine) - proposal.log_prob(cloud.positions)).nan_to_num(0.0, 0.0, 0.0)
    outward, inward = ((cloud.log_weights + each).logsumexp(0) for each in (ratios, -ratios))
    return float((-outward - inward).exp())
