"""A model's draws under the table's names, and in its units."""

import re
from dataclasses import replace
from itertools import pairwise

import torch

from torchsmc.core.model import Model, Theta
from torchsmc.regression.design import Design
from torchsmc.regression.families import FAMILIES
from torchsmc.regression.groups.spreads import spread_names, spreads
from torchsmc.results.posterior import Posterior


def coefficient_names(design: Design) -> tuple[list[str], list[str]]:
    """The intercept and the regressors; and all the others. A taken name gets brackets."""
    own = FAMILIES[design.family].parameters
    if design.family == "ordinal":
        own = tuple(f"{low}|{high}" for low, high in pairwise(design.target.levels or ()))
    own += tuple(spread_names(design))
    names: dict[str, None] = {}
    for name in [*(regressor.name for regressor in design.regressors), "intercept", *own]:
        while name in names:
            name = f"({name})"
        names[name] = None
    unique, count = list(names), len(design.regressors)
    return [unique[count], *unique[:count]], unique[count + 1 :]


def in_user_words(design: Design, message: str) -> str:
    """A sampler's warning, with a coefficient's name for each beta[j]."""
    names = [repr(regressor.name) for regressor in design.regressors] or ["nothing"]
    message = message.replace("standardise the data or ", "")
    message = re.sub(r"a tolerance under \S+, or else ", "", message)  # which a table's fit chooses
    for varying in design.varying:
        message = message.replace(repr(varying.key), repr(varying.grouping.name))
    return re.sub(r"\bbeta\[(?:\d+,)?(\d+)\]", lambda found: names[int(found[1])], message)


def in_user_units(design: Design, posterior: Posterior) -> Posterior:
    # A bare model, since these draws no longer fit the standardised one.
    model, draws = Model(posterior.model.priors), named_draws(design, posterior.draws)
    return replace(posterior, model=model, _draws=draws, _joint=None, _moments={})._diagnosed()


def named_draws(design: Design, draws: Theta) -> Theta:
    linear, own = coefficient_names(design)
    beta = draws["beta"][..., : len(design.regressors)]
    intercept = draws.get("intercept", beta.new_zeros(beta.shape[:-1]))
    matrix, shift = (torch.from_numpy(part).to(beta.device) for part in design.to_user)
    values = torch.cat([intercept[..., None], beta], -1) @ matrix.T + shift
    first = 0 if "intercept" in draws else 1
    if design.family == "multinomial":
        named = {
            f"{level}: {name}": values[:, k, j]
            for k, level in enumerate((design.target.levels or [])[1:])
            for j, name in list(enumerate(linear))[first:]
        }
    else:
        named = dict(zip(linear[first:], values.T[first:], strict=True))
    others = [
        draws[parameter] * (design.target_units[1] if parameter == "sigma" else 1.0)
        for parameter in FAMILIES[design.family].parameters
    ]
    if design.family == "ordinal":
        others = list(draws["cutpoints"].T - values[:, 0])
    return named | dict(zip(own, [*others, *spreads(design, draws)], strict=True))
