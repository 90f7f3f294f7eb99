"""A small update, which only reweights the cloud and holds its rows.

The rows join the kept ones, so the cloud still follows the surrogate. The next full step folds
them, moves the cloud and corrects it, and its cost is shared by all the updates between.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Rows
from torchsmc.density.target import impossible_if_undefined
from torchsmc.smc.discounting import MILD_DISCOUNT, discount_rows
from torchsmc.smc.engine import Engine, untempered
from torchsmc.smc.state import Correction, Held, State
from torchsmc.smc.step import HEAD_ROWS, fits, keeping

# Held rows stay under this number and this share of all, so that memory stays flat, and the search
# for other modes and the measure of an update's error are never long out of date. Judgements.
_MOST_ROWS, _MOST_SHARE = 4096, 1 / 8
# The cloud stays worth this share of its particles, however low the threshold for a move is.
_LEAST_ESS = 0.5
# Rows that fit worse than the earlier ones, by so many nats and so many more for each sd of a
# typical sum, may favour a mode that the cloud has left. No weights would show that.
_SURPRISE_NATS, _SURPRISE_SDS = 7.0, 3.0


def hold(engine: Engine, block: Rows, discount: float) -> bool:
    """Absorb `block` by weights alone. False, with nothing absorbed, if that will not do."""
    state = engine.state
    held = Held(state.held.num_rows + block.num_rows, state.held.discount * discount)
    if not _may_hold(engine, block, held) or (discount < 1 and not _find_densities(engine)):
        return False
    cloud, corrected = state.cloud, state.corrected
    terms = _terms_at(engine, cloud, block, discount)
    found = _reweighted(engine, cloud, *terms, discount)
    if found is None or _is_surprising(state, cloud, terms[0], block.num_rows):
        return False
    if corrected is not None:
        if not torch.equal(corrected.cloud.positions, cloud.positions):
            terms = _terms_at(engine, corrected.cloud, block, discount)
        if (moved := _reweighted(engine, corrected.cloud, *terms, discount)) is None:
            return False
        log_evidence = corrected.log_evidence + moved[1]
        state.corrected = Correction(moved[0], log_evidence, False, *corrected[3:])
    state.cloud, state.log_evidence = found[0], state.log_evidence + found[1]
    discount_rows(state, discount)
    state.surrogate, state.held = keeping(state.surrogate, block, _MOST_ROWS), held
    return True


def _may_hold(engine: Engine, block: Rows, held: Held) -> bool:
    state = engine.state
    return (
        state.finished
        and block.num_rows <= HEAD_ROWS  # a fold costs less than weighing more by every particle
        and held.num_rows <= min(_MOST_ROWS, _MOST_SHARE * state.effective_rows)
        and held.discount >= MILD_DISCOUNT
        and state.surrogate.kept is not None
        and fits(engine, (*state.surrogate.kept, *block.held))
    )


def _find_densities(engine: Engine) -> bool:
    """Give both clouds their log density, which holds the earlier rows' likelihood."""
    state = engine.state
    if state.cloud.log_density is None:
        target = engine.target(untempered([engine.prior, *engine.surrogate]))
        state.cloud = replace(state.cloud, log_density=target.log_prob(state.cloud.positions))
    cloud, corrected = state.cloud, state.corrected
    if corrected is None or corrected.cloud.log_density is not None:
        return True
    if not torch.equal(corrected.cloud.positions, cloud.positions):
        return False
    missed = corrected.cloud.log_weights - cloud.log_weights
    missed += corrected.log_evidence - state.log_evidence
    known = replace(
        corrected.cloud, log_density=impossible_if_undefined(missed + cloud.log_density)
    )
    state.corrected = corrected._replace(cloud=known)
    return True


def _terms_at(
    engine: Engine, cloud: Cloud, block: Rows, discount: float
) -> tuple[Tensor, Tensor | None]:
    """The block's log-likelihood, and the log prior if a discount has to spare it."""
    log_prior = engine.prior.log_prob(cloud.positions) if discount < 1 else None
    return block.log_prob(cloud.positions), log_prior


def _reweighted(
    engine: Engine, cloud: Cloud, increment: Tensor, log_prior: Tensor | None, discount: float
) -> tuple[Cloud, float] | None:
    """The cloud and its gain in log evidence. None if too few particles are left, or any is NaN."""
    if log_prior is not None:
        assert cloud.log_density is not None
        earlier = (cloud.log_density - log_prior).nan_to_num(0.0, 0.0, 0.0)
        increment = increment.add(earlier, alpha=discount - 1)
    log_weights = cloud.log_weights + increment
    gain = float(log_weights.logsumexp(0))
    log_density = None if cloud.log_density is None else cloud.log_density + increment
    cloud = replace(cloud, log_weights=log_weights - gain, log_density=log_density)
    least = max(engine.ess_threshold, _LEAST_ESS) * len(cloud)
    return (cloud, gain) if math.isfinite(gain) and cloud.ess >= least else None


def _is_surprising(state: State, cloud: Cloud, log_likelihood: Tensor, num_rows: int) -> bool:
    found = float((cloud.log_weights + log_likelihood).logsumexp(0))
    usual = state.log_evidence / state.effective_rows * num_rows
    return found < usual - _SURPRISE_NATS - _SURPRISE_SDS * math.sqrt(num_rows)
