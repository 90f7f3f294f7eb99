"""Reasons to distrust a finished posterior."""

from itertools import compress, islice

import torch

from torchsmc.core.model import Theta
from torchsmc.core.overrides import is_built_in
from torchsmc.core.space import Space
from torchsmc.density import conflict
from torchsmc.density.checks import FLOAT32_WARNING, prior_draws_disagree
from torchsmc.density.cloud import Cloud
from torchsmc.errors import brief
from torchsmc.results.posterior import Posterior
from torchsmc.results.summary import entry_names
from torchsmc.runtime import resampling, rng
from torchsmc.smc.state import State

# Posterior draws that the priors are judged by. More would cost time in wide models.
_NUM_JUDGED = 256
# Where an error of 6e-8 in every row adds up to about a nat.
_FLOAT32_ROWS = 20_000_000


def find_problems(state: State, posterior: Posterior, space: Space, by_gibbs: bool) -> list[str]:
    model, cloud = space.model, state.result[0]
    problems = [
        message if count == 1 else f"{message} ({count} times)"
        for message, count in state.record.warnings.items()
    ]
    if undefined := state.record.num_undefined:
        problems.append(
            f"the likelihood was NaN or +inf for {undefined:,} particles, which got "
            "zero weight: the posterior leaves out where that happens"
        )
    independent = cloud.ess / (1 if state.smoothed else cloud.inflation)
    if independent < min(50, len(cloud) / 10):
        problems.append(
            f"the {len(cloud):,} particles are worth only about {independent:.0f} independent "
            "draws (their ESS, less shared ancestry): use more particles or more moves"
        )
    # The default fit checks its evidence by a bridge, and warns if it cannot.
    is_unchecked = not (state.surrogate.finished or by_gibbs) and state.evidence_variance > 0.25**2
    if is_unchecked and len(cloud) <= 2 * space.dimension:
        problems.append(
            f"{len(cloud):,} particles are too few for {space.dimension:,} parameters, so the "
            "evidence and the spread may be wrong: use more particles"
        )
    if state.surrogate.drifted and not state.exact:
        problems.append(
            "the posterior moved far after earlier rows were folded, as it does on sorted rows, "
            "so this approximation may be poor: call verify() with all the rows"
        )
    if state.num_rows > _FLOAT32_ROWS and _rounds_alike(state, space):
        problems.append(FLOAT32_WARNING)
    if prior_draws_disagree(space):
        problems.append("sample_prior does not draw from log_prior, and the filter relies on that")
    problems += _about_priors(space, cloud, by_gibbs)
    return problems + model._warnings(posterior.draws, posterior.log_weights, state.num_rows)


def _rounds_alike(state: State, space: Space) -> bool:
    """Whether a term that all rows share, such as log σ, may carry one float32 error N times."""
    model = space.model
    return (
        not is_built_in(model)
        and model._working_dtype(() if state.example_row is None else state.example_row)
        == torch.float32
    )


def _about_priors(space: Space, cloud: Cloud, by_gibbs: bool) -> list[str]:
    generator = rng.make_generator(0, space.model.device)
    picks = resampling.systematic(cloud.weights, _NUM_JUDGED, generator)
    draws, problems = space.constrain(cloud.positions[picks]), []
    if names := _flagged(conflict.in_conflict(space, draws)):
        problems.append(
            f"the posterior of {names} lies far in its prior's tail, so prior and data conflict "
            "and the prior may distort it: standardise the data or widen the prior"
        )
    if names := _flagged(conflict.across_the_cut(space, draws)):
        problems.append(
            f"the angle {names} lies half a turn from its prior's centre, so its draws fall at "
            "both ends of its range and its mean and sd mislead: centre the prior nearer to it"
        )
    if not by_gibbs and (rounded := conflict.at_edge_of_floating_point(space)):
        problems.append(
            f"much of the prior of {brief(', '.join(rounded))} rounds to the edge of its range in "
            "floating point, so the evidence and the spread may be wrong: use a less extreme prior"
        )
    return problems


def _flagged(flags: Theta) -> str:
    """The names of the first few entries that are true."""
    names = (
        entry
        for name, values in flags.items()
        if values.any()
        for entry in compress(entry_names(name, values.shape), values.flatten().tolist())
    )
    return ", ".join(islice(names, 5))
