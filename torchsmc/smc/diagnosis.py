"""Reasons to distrust a finished posterior."""

import torch
from torch.distributions import constraints

from torchsmc.core.overrides import is_built_in, samples_own_prior
from torchsmc.core.space import Space
from torchsmc.density.checks import FLOAT32_WARNING, prior_draws_disagree
from torchsmc.density.target import draw_prior
from torchsmc.results.posterior import Posterior
from torchsmc.results.summary import entry_names
from torchsmc.runtime import rng
from torchsmc.smc.state import State

# Enough to place the prior's 1% point, in a millisecond or so. Not sensitive.
_NUM_PRIOR_DRAWS = 2000
# Beyond the prior's 1% or 99% point by this share of its distance from the median: 4.4 sds.
_TAIL_MARGIN = 0.9
# Where an error of 6e-8 in every row adds up to about a nat.
_FLOAT32_ROWS = 20_000_000


def find_problems(state: State, posterior: Posterior, space: Space) -> list[str]:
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
    if state.surrogate.drifted and not state.exact:
        problems.append(
            "the posterior moved far after earlier rows were folded, as it does on sorted rows, "
            "so this approximation may be poor: call verify() with all the rows"
        )
    if state.num_rows > _FLOAT32_ROWS and _rounds_alike(state, space):
        problems.append(FLOAT32_WARNING)
    if prior_draws_disagree(space):
        problems.append("sample_prior does not draw from log_prior, and the filter relies on that")
    if names := _in_prior_tail(posterior, space):
        problems.append(
            f"the posterior of {', '.join(names[:5])} lies far in its prior's tail, so the prior "
            "may distort it: standardise the data or widen the prior"
        )
    return problems + model._warnings(posterior.draws, posterior.log_weights, state.num_rows)


def _rounds_alike(state: State, space: Space) -> bool:
    """Whether a term that all rows share, such as log σ, may carry one float32 error N times."""
    model = space.model
    return (
        not is_built_in(model)
        and model._working_dtype(() if state.example_row is None else state.example_row)
        == torch.float32
    )


def _in_prior_tail(posterior: Posterior, space: Space) -> list[str]:
    model, names = space.model, []
    if not samples_own_prior(model):
        return []  # the declared priors are only placeholders
    draws = draw_prior(model, _NUM_PRIOR_DRAWS, rng.make_generator(0, model.device))
    for name, block in space.blocks.items():
        is_real = block.support is constraints.real
        # A bounded parameter has no tail, and a small scale is no cause for alarm.
        if is_real or block.support in (constraints.positive, constraints.nonnegative):
            ranks = [_NUM_PRIOR_DRAWS * percent // 100 for percent in (1, 50, 99)]
            low, middle, high = draws[name].sort(0).values[ranks]
            mean = posterior.mean[name]
            far = mean > high + _TAIL_MARGIN * (high - middle)
            if is_real:
                far |= mean < low - _TAIL_MARGIN * (middle - low)
            flags = zip(entry_names(name, block.shape), far.flatten().tolist(), strict=True)
            names += [entry for entry, is_far in flags if is_far]
    return names
