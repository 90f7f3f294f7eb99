"""From the surrogate's posterior to the exact one: remedies by their cost, until one is enough."""

from dataclasses import dataclass, field, replace

from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.smc.course import Course
from torchsmc.smc.engine import Attempt, Engine, Stage, Stages
from torchsmc.smc.fold import MAX_ERROR, TOLERANCE, Probes, fold, plan_sample
from torchsmc.smc.sample import Sample
from torchsmc.smc.state import Correction, State, Surrogate
from torchsmc.smc.tempering import Path
from torchsmc.smc.weighing import (
    Weights,
    error_of_sample,
    may_hide_a_row,
    weigh_by_all,
    weigh_by_sample,
)

# In nats. It moves a mean by at most 0.02 sds, which is less than 1,000 particles can resolve.
_MAX_SAMPLE_ERROR = 0.02
# A sample of more than this share of the rows saves too little to be worth its error.
_MAX_SAMPLE_SHARE = 1 / 8


@dataclass
class _Case:
    """What each remedy leaves for the next."""

    engine: Engine
    course: Course
    rows: Rows
    full_pass: bool
    is_fresh: bool
    #: The state as it was when its cloud last followed the surrogate.
    uncorrected: State
    #: What the cloud follows now, and its latest weights.
    likelihood: list[Factor] = field(default_factory=list)
    weights: Weights = field(init=False)
    #: Where those came from, if not from all the rows, and its error in nats.
    sample: Sample | None = None
    sample_error: float = 0.0


def correct(
    engine: Engine, course: Course, rows: Rows, full_pass: bool, is_fresh: bool = False
) -> Stages:
    """Set `state.corrected` to the exact posterior of `rows`, which are all those absorbed.

    `state.cloud` stays with the surrogate, from which `update` goes on.

    Args:
        is_fresh: All rows were folded where the cloud is, so folding them again cannot help.
    """
    state = engine.state
    case = _Case(engine, course, rows, full_pass, is_fresh, replace(state))
    for remedy in (_reweight, _fold_again, _move_on_sample, _reweight_by_all, _move_on_all):
        if (yield from remedy(case)):
            break
    by_sample = (case.sample.num_rows, case.sample_error) if case.sample else (0, 0.0)
    state.corrected = Correction(state.cloud, state.log_evidence, True, *by_sample)
    state.take_cloud(case.uncorrected)


def refold(engine: Engine, course: Course, rows: Rows, mode: Geometry | None = None) -> Attempt:
    """Fold all rows again about their mode, and bring the cloud there."""
    if (mode := mode or course.locate(engine, [rows])) is None:
        return False
    sampling = plan_sample(engine, rows.num_rows, rows.num_rows)
    probes = Probes.of_gaussian(engine, mode)
    folded = fold(engine, [rows], probes, TOLERANCE, None, sampling, course.leans_on_sample)
    if folded is None or folded.num_kept > course.most_kept * rows.num_rows:
        return False
    surrogate = Surrogate(folded.kept, folded.num_kept, folded.quadratic, mode, folded.sample)
    yield from course.switch_to(engine, surrogate, mode)
    return True


def _reweight(case: _Case) -> Attempt:
    """By the sample, unless its weights are of no use."""
    engine, sample = case.engine, case.engine.state.surrogate.sample
    case.likelihood = engine.surrogate
    # Even where all rows must have the last word, moves on the sample may shorten their work.
    is_wanted = sample is not None and not sample.is_spare and (case.is_fresh or not case.full_pass)
    error = error_of_sample(engine, sample) if sample and is_wanted else None
    if sample and error is not None and (weights := weigh_by_sample(engine, sample)):
        case.weights, case.sample, case.sample_error = weights, sample, error
        if not weights.are_trusted:
            return False
        if _sample_suffices(case):
            yield Stage(weights.increment, [])
            return True
    return (yield from _weigh_all_rows(case))


def _fold_again(case: _Case) -> Attempt:
    if case.weights.are_mild or case.is_fresh:
        return False
    if not (yield from refold(case.engine, case.course, case.rows)):
        return False
    case.is_fresh, case.uncorrected = True, replace(case.engine.state)
    return (yield from _reweight(case))


def _move_on_sample(case: _Case) -> Attempt:
    """It costs a small part of what moves on all the rows would."""
    engine, sample = case.engine, case.sample
    if sample is None or case.sample_error > MAX_ERROR:
        return False
    sampled = engine.estimate(sample)
    path = Path([engine.prior, *case.likelihood], [], sampled)
    yield from case.course.move_along(engine, path, case.weights)
    case.likelihood = [*case.likelihood, *sampled]
    if (error := error_of_sample(engine, sample)) is None:
        return False
    case.sample_error = error
    return _sample_suffices(case)


def _reweight_by_all(case: _Case) -> Attempt:
    """Unless that has been tried already."""
    return case.sample is not None and (yield from _weigh_all_rows(case))


def _move_on_all(case: _Case) -> Attempt:
    engine, state = case.engine, case.engine.state
    state.surrogate = replace(state.surrogate, is_stale=True)
    if not (yield from case.course.start_afresh(engine, case.rows)):
        path = Path([engine.prior], case.likelihood, [case.rows])
        yield from case.course.move_along(engine, path, case.weights)
    return True


def _weigh_all_rows(case: _Case) -> Attempt:
    case.weights, case.sample = weigh_by_all(case.engine, case.likelihood, case.rows), None
    if case.weights.are_trusted:
        yield Stage(case.weights.increment, [])
    return case.weights.are_trusted


def _sample_suffices(case: _Case) -> bool:
    """Whether it may stand for all the rows."""
    return (
        case.sample is not None
        and case.sample.num_rows <= _MAX_SAMPLE_SHARE * case.rows.num_rows
        and case.sample_error <= _MAX_SAMPLE_ERROR
        and not case.full_pass
        and not may_hide_a_row(case.engine)
    )
