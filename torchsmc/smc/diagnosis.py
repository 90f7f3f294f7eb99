"""Reasons to distrust a finished posterior."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch

from torchsmc.core.abilities import abilities_of
from torchsmc.core.labels import found_axes
from torchsmc.core.model import Theta
from torchsmc.core.space import Space
from torchsmc.density import conflict
from torchsmc.density.checks import FLOAT32_ROUNDING, prior_draws_disagree
from torchsmc.problems import Entry, Problem, listed
from torchsmc.results.posterior import Posterior
from torchsmc.runtime import resampling, rng
from torchsmc.smc.state import State

# Posterior draws that the priors are judged by. More would cost time in wide models.
_NUM_JUDGED = 256
# Where an error of 6e-8 in every row adds up to about a nat.
_FLOAT32_ROWS = 20_000_000
# In sds. With an error of this size, a 95% interval still holds 94.5%.
_MAX_UPDATE_ERROR = 0.2
# Entries that one warning names.
_NUM_NAMED = 5


def problems_of_run(state: State, space: Space, by_gibbs: bool) -> list[Problem]:
    """Those that the state itself shows, at no cost."""
    problems = [
        *(_counted(problem, count) for problem, count in state.record.warnings.items()),
        *_about_particles(state, space, by_gibbs),
        *_about_updates(state),
    ]
    return [_without_verifying(each) for each in problems] if state.forgotten else problems


def problems_of_model(
    state: State, posterior: Posterior, space: Space, by_gibbs: bool
) -> list[Problem]:
    """Those that take trials of the model and its priors."""
    problems = [*_about_model(state, space), *_about_priors(space, state, by_gibbs)]
    if of_model := abilities_of(space.model).problems:
        problems += of_model(posterior.draws, posterior.log_weights, state.num_rows)
    return problems


def _without_verifying(problem: Problem) -> Problem:
    """Discounted rows cannot be verified."""
    if problem.kind not in ("update-error", "rival-mode"):
        return problem
    remedy = "Fit the recent rows afresh, and update that fit from there"
    return replace(problem, remedy=remedy, parameter="discount")


def _counted(problem: Problem, count: int) -> Problem:
    cause = (problem.cause,) if isinstance(problem.cause, str) else problem.cause
    return problem if count == 1 else replace(problem, cause=(*cause, f" ({count} times)"))


def _about_particles(state: State, space: Space, by_gibbs: bool) -> Iterator[Problem]:
    cloud = state.result[0]
    if undefined := state.record.num_undefined:
        yield Problem(
            "undefined-likelihood",
            f"the likelihood was NaN or +inf for {undefined:,} particles, which got "
            "zero weight: the posterior leaves out where that happens",
            "Guard log_prob, or tighten the prior",
        )
    independent = cloud.ess / (1 if state.smoothed else cloud.inflation)
    if independent < min(50, len(cloud) / 10):
        yield Problem(
            "few-independent-draws",
            f"the {len(cloud):,} particles are worth only about {independent:.0f} independent "
            "draws (their ESS, less shared ancestry)",
            "Use more particles or more moves",
        )
    # The default fit checks its evidence by a bridge, and warns if it cannot.
    is_unchecked = not (state.finished or by_gibbs) and state.evidence_variance > 0.25**2
    if is_unchecked and len(cloud) <= 2 * space.dimension:
        yield Problem(
            "few-particles",
            f"{len(cloud):,} particles are too few for {space.dimension:,} parameters, so the "
            "evidence and the spread may be wrong",
            "Use more particles",
            "num_particles",
        )


def _about_updates(state: State) -> Iterator[Problem]:
    corrected = state.corrected
    if corrected is None and state.surrogate.is_stale:  # the run was stopped before it ended
        effect = "so this approximation may be poor"
    elif corrected is None or corrected.exact or corrected.sample_error <= _MAX_UPDATE_ERROR:
        return
    else:
        size = f"{float(f'{corrected.sample_error:.2g}'):,g} sds"
        effect = (
            f"and their stored sample follows it only roughly: a mean may be off by about {size}"
            if corrected.sample_rows
            else f"and no sample of them can follow it: a mean may be off by up to {size}"
        )
        effect += ", which mcse includes"
    cause = f"the posterior has moved since earlier rows were folded, {effect}"
    yield Problem("update-error", cause, "Call verify() with all the rows")


def _about_model(state: State, space: Space) -> Iterator[Problem]:
    if state.num_rows > _FLOAT32_ROWS and _rounds_alike(state, space):
        yield FLOAT32_ROUNDING
    if prior_draws_disagree(space):
        yield Problem(
            "prior-draws-disagree",
            "sample_prior does not draw from log_prior, and the filter relies on that",
            "Make the two agree",
            "sample_prior",
        )


def _rounds_alike(state: State, space: Space) -> bool:
    """Whether a term that all rows share, such as log σ, may carry one float32 error N times."""
    abilities, row = abilities_of(space.model), state.example_row
    dtype = abilities.working_dtype(() if row is None else row)
    return not abilities.is_built_in and dtype == torch.float32


def _about_priors(space: Space, state: State, by_gibbs: bool) -> Iterator[Problem]:
    generator, cloud = rng.make_generator(0, space.model.device), state.result[0]
    picks = resampling.systematic(cloud.weights, _NUM_JUDGED, generator)
    draws = space.constrain(cloud.positions[picks])
    if state.reference and found_axes(state.reference):  # the priors know of no order
        draws = state.reference.scatter(draws, generator)
    if names := _flagged(conflict.in_conflict(space, draws)):
        tail = (
            " lies far in its prior's tail, so prior and data conflict and the prior may distort it"
        )
        yield Problem(
            "prior-conflict",
            ("the posterior of ", *names, tail),
            "Standardise the data or widen the prior",
        )
    if names := _flagged(conflict.across_the_cut(space, draws)):
        split = (
            " lies half a turn from its prior's centre, so its draws fall at both ends of its "
            "range and its mean and sd mislead"
        )
        yield Problem("split-angle", ("the angle ", *names, split), "Centre the prior nearer to it")
    if not by_gibbs and (rounded := conflict.at_edge_of_floating_point(space)):
        edge = (
            " rounds to the edge of its range in floating point, so the evidence and the spread "
            "may be wrong"
        )
        yield Problem(
            "extreme-prior",
            ("much of the prior of ", *listed(map(Entry, rounded[:_NUM_NAMED])), edge),
            "Use a less extreme prior",
        )


def _flagged(flags: Theta) -> tuple[str | Entry, ...]:
    """The first few entries that are true."""
    entries = (
        Entry(name, tuple(place))
        for name, values in flags.items()
        for place in values.nonzero()[:_NUM_NAMED].tolist()
    )
    return listed(islice(entries, _NUM_NAMED))
