"""The correction when the rows cannot be read again, as in an update, and the error that it leaves.

The sample estimates what the quadratic misses without bias, however far the posterior has drifted
from where the rows were folded. Only its noise grows, and the replicates measure that.
"""

import math
from dataclasses import replace

from torchsmc.density.target import Factor, Geometry
from torchsmc.smc import laplace
from torchsmc.smc.correction import move_along
from torchsmc.smc.course import Course
from torchsmc.smc.engine import Engine, Stage, Stages
from torchsmc.smc.fold import MAX_ERROR
from torchsmc.smc.sample import Sample
from torchsmc.smc.state import Correction
from torchsmc.smc.tempering import Path
from torchsmc.smc.weighing import along_parameters, weigh_by_sample

# One is enough where there is a mode to go to. Otherwise each is a step of Newton's method.
_MAX_RECENTRINGS = 4
# How far out the error is measured along each parameter, so that one in the spread counts too.
_MEASURED_SDS = 2.0
# In sds. With more, rows that can be read again are worth folding again. A judgement.
_STALE_ERROR = 0.1


def correct_by_sample(engine: Engine, course: Course) -> Stages:
    """Set `state.corrected` to an estimate of the posterior of all the rows, with its error."""
    state = engine.state
    sample = state.surrogate.sample
    weights = sample and weigh_by_sample(engine, sample)
    for _ in range(_MAX_RECENTRINGS):
        if not sample or not weights or weights.are_mild:
            break
        yield from _recentre(engine, course, sample)
        sample = state.surrogate.sample
        weights = sample and weigh_by_sample(engine, sample)
    if not sample or not weights:
        error = _unmeasured_error(engine, is_at_wall=sample is not None)
        state.corrected = Correction(state.cloud, state.log_evidence, False, 0, error)
        return

    uncorrected, (noise, missed, evidence_error) = replace(state), _errors(engine, sample)
    if not weights.are_trusted and noise <= MAX_ERROR:
        sampled = sample.factors(engine.context, state.num_rows)
        yield from move_along(engine, Path([engine.prior, *engine.surrogate], [], sampled), weights)
        noise, _, evidence_error = _errors(engine, sample)
    elif weights.are_mild:
        yield Stage(weights.increment, [])
    else:  # so noisy an estimate may have no maximum to move to
        noise = math.hypot(noise, missed)
    state.corrected = Correction(
        state.cloud, state.log_evidence, False, sample.num_rows, noise, evidence_error
    )
    state.take_cloud(uncorrected)
    if noise > _STALE_ERROR:
        state.surrogate = replace(state.surrogate, is_stale=True)


def _recentre(engine: Engine, course: Course, sample: Sample) -> Stages:
    """Move what the sample estimates into the quadratic, about where the posterior is by then.

    The sample takes as much out again, so their sum stays the same, and so does its error.
    """
    state, surrogate = engine.state, engine.state.surrogate
    sampled: list[Factor] = [*sample.factors(engine.context, state.num_rows)]
    near = course.locate(engine, [*engine.surrogate, *sampled]) or Geometry.of_cloud(state.cloud)
    change = laplace.expand(engine, sampled, *near)
    if not change.is_finite():
        return
    change = change.plus(change.plus(surrogate.quadratic).convexity(near.factor))
    moved = replace(
        surrogate, quadratic=change.plus(surrogate.quadratic), sample=sample.less(change)
    )
    yield from course.switch_to(engine, moved, near)


def _errors(engine: Engine, sample: Sample) -> tuple[float, float, float]:
    """The sample's noise and its estimate, each as the most that it shifts a mean, in sds; and its
    noise in the log evidence.

    A term in the log density shifts a parameter's mean by its slope along that parameter.
    """
    values = sample.estimates(engine.context, along_parameters(engine.state.cloud, _MEASURED_SDS))
    slopes = (values[:, 1:] - values[:, :1]) / _MEASURED_SDS
    # Beyond a wall there is no mass to shift.
    squares = slopes.nan_to_num(0.0, 0.0, 0.0).square().unflatten(1, (2, -1)).mean(1)
    # A variance from so few replicates is often low, so take its mean given them, as Student does.
    variance = squares[1:].sum(0).max() / (len(values) - 3) + sample.unexplained
    at_mean = values[1:, 0].square().sum() / (len(values) - 3)
    errors = (variance, squares[0].max(), at_mean)
    noise, missed, evidence = (float(each.nan_to_num(math.inf).sqrt()) for each in errors)
    return noise, missed, evidence


def _unmeasured_error(engine: Engine, is_at_wall: bool) -> float:
    """With no sample to go by, all of the way from the first fold is in doubt, if it is long."""
    surrogate, cloud = engine.state.surrogate, engine.state.cloud
    assert surrogate.origin is not None
    if surrogate.origin.covers(cloud.mean[None]) and not (surrogate.is_stale or is_at_wall):
        return 0.0
    way = (cloud.mean - surrogate.origin.mean) / cloud.covariance.diagonal().sqrt()
    return max(float(way.abs().max()), 1.0)
