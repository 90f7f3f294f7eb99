"""The correction when the rows cannot be read again, as in an update, and the error that it leaves.

The sample estimates what the quadratic misses without bias, however far the posterior has drifted
from where the rows were folded. Only its noise grows, and the replicates measure that.
"""

import math
from collections.abc import Generator
from dataclasses import replace

from torchsmc.density.target import Factor, Geometry
from torchsmc.smc import laplace
from torchsmc.smc.course import Course
from torchsmc.smc.engine import Attempt, Engine, Stage, Stages
from torchsmc.smc.fold import MAX_ERROR, Probes, spread
from torchsmc.smc.sample import Sample
from torchsmc.smc.state import Correction
from torchsmc.smc.tempering import Path
from torchsmc.smc.weighing import Weights, along_parameters, weigh_by_sample

# One is enough where there is a mode to go to. Otherwise each is a step of Newton's method.
_MAX_RECENTRINGS = 4
# How far out the error is measured along each parameter, so that one in the spread counts too.
_MEASURED_SDS = 2.0
# In sds. With more, rows that can be read again are worth folding again. A judgement.
_STALE_ERROR = 0.1
# Expanding a sample costs about as much as this many particles for each parameter, and pays from
# this many rows on. Both are judgements.
_EXPANSION_COST, _LARGE_SAMPLE = 2, 2048
# In nats. It shifts a mean by at most as many sds, which is about the error of 1,000 draws.
_MAX_EXPANSION_ERROR = 0.03
# The rows that are not expanded. They hold most of what a quadratic misses. Not sensitive.
_EXACT_SHARE = 1 / 16


def correct_by_sample(engine: Engine, course: Course) -> Stages:
    """Set `state.corrected` to an estimate of the posterior of all the rows, with its error."""
    state = engine.state
    found = yield from _follow(engine, course)
    if found is None or (sample := state.surrogate.sample) is None:
        if state.surrogate.sample is not None:
            state.surrogate = replace(state.surrogate, is_stale=True)
        error = _unmeasured_error(engine)
        state.corrected = Correction(state.cloud, state.log_evidence, False, 0, error)
        return

    (weights, stand_in), uncorrected = found, replace(state)
    noise, missed, evidence_error = _errors(engine, stand_in)
    if not weights.are_trusted and noise <= MAX_ERROR:
        sampled = engine.estimate(sample)
        if stand_in is not sample:  # moves need the particles' densities exactly
            weights = weights._replace(increment=engine.increment(sampled))
        path = Path([engine.prior, *engine.surrogate], [], sampled)
        yield from course.move_along(engine, path, weights)
        noise, _, evidence_error = _errors(engine, sample)
    elif weights.are_mild:
        yield Stage(weights.increment, [])
    else:  # moves on so noisy an estimate could lead anywhere
        noise = math.hypot(noise, missed)
    state.corrected = Correction(
        state.cloud, state.log_evidence, False, sample.num_rows, noise, evidence_error
    )
    state.take_cloud(uncorrected)
    if noise > _STALE_ERROR:
        state.surrogate = replace(state.surrogate, is_stale=True)


def _follow(
    engine: Engine, course: Course
) -> Generator[Stage, None, tuple[Weights, Sample] | None]:
    """Recentre until the sample's weights are mild. Gives them, and the stand-in that they are by.

    None if the sample cannot show the way.
    """
    for remaining in reversed(range(_MAX_RECENTRINGS + 1)):
        if (sample := engine.state.surrogate.sample) is None:
            break
        stand_in = _cheapest(engine, sample)
        if (weights := weigh_by_sample(engine, stand_in)) is None:
            break
        if weights.are_mild or not remaining:
            return weights, stand_in
        if not (yield from _recentre(engine, course, sample)):
            break
    return None


def _cheapest(engine: Engine, sample: Sample) -> Sample:
    """The sample with all but its roughest rows as quadratics, if those fit about the cloud."""
    cloud, context = engine.state.cloud, engine.context
    if sample.num_rows < _LARGE_SAMPLE or _EXPANSION_COST * engine.space.dimension > len(cloud):
        return sample
    probes = Probes.of_cloud(engine, cloud)
    points = probes.points
    stand_in = sample.roughest(context, probes.expansions(engine.space), points[0], _EXACT_SHARE)
    rows, quadratic = engine.estimate(sample)
    gaps = rows.log_prob(points) + quadratic.log_prob(points)
    gaps -= stand_in.estimates(context, points)[0]
    if not (error := spread(gaps)) <= _MAX_EXPANSION_ERROR:
        return sample
    first, *replicates = stand_in.quadratics
    quadratics = (replace(first, value=first.value - gaps.median()), *replicates)
    return replace(stand_in, quadratics=quadratics, unexplained=sample.unexplained + error**2)


def _recentre(engine: Engine, course: Course, sample: Sample) -> Attempt:
    """Move what the sample estimates into the quadratic, about where the posterior is by then.

    The sample takes as much out again, so their sum stays the same, and so does its error.
    """
    surrogate, cloud = engine.state.surrogate, engine.state.cloud
    sampled: list[Factor] = [*engine.estimate(sample)]
    estimate = [*engine.surrogate, *sampled]
    mode = course.locate(engine, estimate)
    # Very far from the folds, noise outweighs the rows' own curvature, and leaves no maximum.
    if mode is None and laplace.find_mode(engine, estimate, cloud.spread_out(1)[0]) is None:
        return False
    near = mode or Geometry.of_cloud(cloud)
    change = laplace.expand(engine, sampled, *near)
    if not change.is_finite():
        return False
    if flattening := change.plus(surrogate.quadratic).convexity(near.factor):
        if mode is None:  # a step of Newton's method would have no end
            return False
        change = change.plus(flattening)
    quadratic = change.plus(surrogate.quadratic)
    moved = replace(surrogate, quadratic=quadratic, sample=sample.less(change))
    yield from course.switch_to(engine, moved, near)
    return True


def _errors(engine: Engine, sample: Sample) -> tuple[float, float, float]:
    """The sample's noise and its estimate, each as the most that it shifts a mean, in sds; and its
    noise in the log evidence.

    A term in the log density shifts a parameter's mean by its slope along that parameter.
    """
    points = along_parameters(engine.state.cloud, _MEASURED_SDS)[: 1 + engine.space.dimension]
    values = sample.estimates(engine.context, points)
    slopes = (values[:, 1:] - values[:, :1]) / _MEASURED_SDS
    # Beyond a wall there is no mass to shift.
    squares = slopes.nan_to_num(0.0, 0.0, 0.0).square()
    # A variance from so few replicates is often low, so take its mean given them, as Student does.
    variance = squares[1:].sum(0).max() / (len(values) - 3) + sample.unexplained
    at_mean = values[1:, 0].square().sum() / (len(values) - 3)
    errors = (variance, squares[0].max(), at_mean)
    noise, missed, evidence = (float(each.nan_to_num(math.inf).sqrt()) for each in errors)
    return noise, missed, evidence


def _unmeasured_error(engine: Engine) -> float:
    """With no sample to go by, all of the way from the first fold is in doubt, if it is long."""
    surrogate, cloud = engine.state.surrogate, engine.state.cloud
    assert surrogate.origin is not None
    if surrogate.origin.covers(cloud.mean[None]) and not surrogate.is_stale:
        return 0.0
    way = (cloud.mean - surrogate.origin.mean) / cloud.covariance.diagonal().sqrt()
    return max(float(way.abs().max()), 1.0)
