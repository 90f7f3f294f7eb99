"""Thousands of chains that start in the posterior of a few rows, which no move helped to find.

They are draws from the prior, thinned by their likelihood and weighted by what is left of it
(rejection control). Both densities are the model's plain ones.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import HalfNormal, Laplace, LogNormal, Normal

from torchsmc import Model, models
from torchsmc.core.correlations import as_entries
from torchsmc.core.space import Space
from torchsmc.models import GroupEffects, MultilevelRegression
from torchsmc.multilevel.start import gather_rows
from torchsmc.multilevel.sweeper import Sweeper
from torchsmc.runtime import rng

_PRIOR_DRAWS, _CHAINS, _MEASURING_CHAINS = 150_000, 6000, 64
_NORMAL, _HALF, _LOG = Normal(0.0, 0.7), HalfNormal(1.0), LogNormal(0.0, 0.4)
_X = [[-1.2, 0.4], [0.3, 1.1], [1.5, -0.6], [0.8, 0.9], [-0.5, -1.3], [1.0, 0.2]]
_PAIRS, _CLASSES = [0, 0, 1, 1, 2, 2], [0, 1, 2, 2, 3, 3]
_SCHOOLS, _MIXED_SCHOOLS = [0, 0, 1, 1, 1, 1], [0, 0, 1, 1, 1, 0]
_REAL, _BINARY = [0.2, 1.4, -1.1, -0.3, 1.9, 0.8], [1, 1, 0, 0, 1, 0]


def _effects(levels, slopes=(), correlated=True, prior=_HALF):
    return levels, GroupEffects(max(levels) + 1, slopes, correlated=correlated, sd_prior=prior)


def _linear(**priors):
    return models.LinearRegression(2, **{"prior": _NORMAL, "sigma_prior": _LOG, **priors})


#: The regression, its outcomes, and its groupings.
CASES = {
    "linear, correlated": (_linear, _REAL, {"g": _effects(_PAIRS, [0, 1])}),
    "linear, nested": (
        lambda: _linear(prior=Laplace(0.2, 0.5)),
        _REAL,
        {"s": _effects(_SCHOOLS, [0]), "c": _effects(_CLASSES, [0], correlated=False)},
    ),
    "logistic, crossed": (
        lambda: models.LogisticRegression(2, prior=_NORMAL),
        _BINARY,
        {"a": _effects(_PAIRS, [0]), "b": _effects([0, 1] * 3)},
    ),
    "Poisson, nearly nested": (
        lambda: models.PoissonRegression(2, prior=_NORMAL),
        [1, 2, 0, 0, 1, 3],
        {"s": _effects(_MIXED_SCHOOLS), "c": _effects(_CLASSES, prior=_LOG)},
    ),
    "ordinal": (
        lambda: models.OrdinalRegression(2, 3, prior=_NORMAL, cutpoints_prior=Normal(0.0, 1.5)),
        [2, 2, 0, 1, 1, 2],
        {"g": _effects(_PAIRS)},
    ),
    "Student": (
        lambda: models.StudentRegression(
            2, prior=_NORMAL, sigma_prior=_LOG, nu_prior=LogNormal(1.0, 0.3)
        ),
        _REAL,
        {"g": _effects(_PAIRS, [0], correlated=False)},
    ),
}


class Draws(NamedTuple):
    model: MultilevelRegression
    rows: dict
    theta: dict
    weights: torch.Tensor

    def take(self, chosen):
        theta = {name: value[chosen] for name, value in self.theta.items()}
        return self._replace(theta=theta, weights=self.weights[chosen])


@cache
def posterior_draws(case):
    make, y, groups = CASES[case]
    model = MultilevelRegression(make(), {name: own for name, (_, own) in groups.items()}).double()
    levels = torch.tensor([levels for levels, _ in groups.values()]).T
    rows = {"x": torch.tensor(_X).double(), "groups": levels, "y": torch.tensor(y).double()}
    generator = rng.make_generator(0, "cpu")
    with rng.borrowed_global_rng(generator):
        theta = model.sample_prior(_PRIOR_DRAWS)
    likelihood = model.log_prob(theta, rows).sum(1).exp()
    bar = likelihood.max()
    for _ in range(20):  # until about enough draws pass it
        bar = bar * (likelihood / bar).clamp_max(1).sum() / _CHAINS
    is_kept = rng.uniform(likelihood.shape, generator) < likelihood / bar
    return Draws(model, rows, theta, (likelihood / bar).clamp_min(1)).take(is_kept)


def start(case, count=None):
    """The chains and their draws. The geometry is measured on others, so that it favours none."""
    draws = posterior_draws(case)
    others = _placed(draws.take(slice(_MEASURING_CHAINS)))
    others.measure()
    draws = draws.take(slice(_MEASURING_CHAINS, count and _MEASURING_CHAINS + count))
    chains = _placed(draws, others.space.knees)
    chains.geometry = others.geometry
    return chains, draws


def parameters(chains, model):
    coefficients, position, effects = chains.where()
    theta = chains.prior.parameters(coefficients) | chains.space.parameters(position)
    return theta | {k: own.movedim(-1, 0) for k, own in zip(model.groups, effects, strict=True)}


def _placed(draws, knees=None):
    model, theta, count = draws.model, dict(draws.theta), len(draws.weights)
    rows = gather_rows(model.regression, list(model.groups.values()), [draws.rows], count)
    generator = rng.make_generator(1, "cpu")
    chains = Sweeper(rows, model.regression, model.groups, model.priors, generator)
    knees = chains.space.knees = chains.space.knees if knees is None else knees
    linear = ("beta", "intercept")
    scales = {k: p for k, p in model.priors.items() if k not in (*linear, *model.groups)}
    space = Space(Model(scales))
    # An sd with a knee has either sign, with equal odds, and its correlations turn with it.
    signs = torch.tensor(np.random.default_rng(0).choice([-1.0, 1.0], (count, len(knees))))
    signs = signs.where(knees > 0, 1.0)
    for name in model.groups:
        if f"{name}_cor" in theta:
            own = signs[:, space.blocks[f"{name}_sd"].columns]
            theta[f"{name}_cor"] = theta[f"{name}_cor"] * as_entries(own[:, None] * own[..., None])
    free = space.unconstrain({name: theta[name] for name in scales})
    position = (signs * free.exp() / knees).asinh().where(knees > 0, free)
    intercept = theta.get("intercept", torch.zeros(count))
    coefficients = torch.column_stack([theta["beta"], intercept]).T.contiguous()
    effects = [theta[name].movedim(0, -1).contiguous() for name in model.groups]
    chains.place(coefficients, position.T.contiguous(), effects)
    return chains
