"""Each of the further families as SciPy has it. Parameters have the particles on axis 0."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from tests.support import Answer
from torchsmc import models


class Law(NamedTuple):
    make: Callable
    #: Both take `[particles, rows]` of predictors, or `[particles, classes - 1, rows]`.
    log_density: Callable
    draw: Callable


def _negative_binomial(eta, shape):
    return stats.nbinom(shape, shape / (shape + np.exp(eta)))


def _weibull(y, eta, shape):
    law = stats.weibull_min(shape[:, None], scale=np.exp(eta))
    return np.where(y[:, 1], law.logpdf(y[:, 0]), law.logsf(y[:, 0]))


def _censored(random, eta):
    time, limit = random.weibull(1.5, len(eta)) * np.exp(eta), random.exponential(2, len(eta))
    return np.stack([np.minimum(time, limit), time < limit], 1)


def _ordinal(y, eta, cutpoints):
    cuts, y = np.pad(cutpoints, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf)), y.astype(int)
    return np.log(special.expit(cuts[:, y + 1] - eta) - special.expit(cuts[:, y] - eta))


def _multinomial(y, eta):
    logs = special.log_softmax(np.pad(eta, ((0, 0), (1, 0), (0, 0))), 1)
    return logs[:, y.astype(int), np.arange(len(y))]


def _trials(random, eta):
    trials = random.integers(0, 6, len(eta))
    successes = random.binomial(trials, special.expit(eta))
    return np.stack([successes, trials - successes], 1)


def _levels(random, eta):
    return np.digitize(eta + random.logistic(size=len(eta)), [-1.0, 0.0, 1.0])


LAWS = {
    "binomial": Law(
        models.BinomialRegression,
        lambda y, eta: stats.binom.logpmf(y[:, 0], y.sum(1), special.expit(eta)),
        _trials,
    ),
    "negative binomial": Law(
        models.NegativeBinomialRegression,
        lambda y, eta, shape: _negative_binomial(eta, shape[:, None]).logpmf(y),
        lambda random, eta: _negative_binomial(eta + 2, 1.5).rvs(len(eta), random),
    ),
    "gamma": Law(
        models.GammaRegression,
        lambda y, eta, shape: stats.gamma.logpdf(
            y, shape[:, None], 0, np.exp(eta) / shape[:, None]
        ),
        lambda random, eta: random.gamma(2, np.exp(eta) / 2),
    ),
    "Weibull": Law(models.WeibullRegression, _weibull, _censored),
    "Student": Law(
        models.StudentRegression,
        lambda y, eta, sigma, nu: stats.t.logpdf(y, nu[:, None], eta, sigma[:, None]),
        lambda random, eta: eta + random.standard_t(4, len(eta)),
    ),
    "ordinal": Law(
        lambda size, intercept=None, classes=4: models.OrdinalRegression(size, classes),
        _ordinal,
        _levels,
    ),
    "multinomial": Law(
        lambda size, classes=4, **options: models.MultinomialRegression(size, classes, **options),
        _multinomial,
        _levels,
    ),
}


def simulate(name, num_rows, size, seed=0):
    random = np.random.default_rng(seed)
    x = random.standard_normal((num_rows, size))
    return x, LAWS[name].draw(random, 0.5 * x[:, 0] - 0.5).astype(float)


def log_likelihood(name, theta, x, y, weights=1, offset=0):
    own = {key: np.asarray(value) for key, value in theta.items()}
    eta = own.pop("beta") @ x.T + own.pop("intercept", np.zeros(1))[..., None] + offset
    return (LAWS[name].log_density(y, eta, **own) * weights).sum(1)


def on_grid(name, model, x, y, *axes, weights=1, as_logs=False):
    """Moments and evidence by quadrature. A positive parameter's axis is its log."""
    grids = np.stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")], 1)
    theta, log_prior, start = {}, 0, 0
    for key, prior in model.priors.items():
        shape = prior.batch_shape + prior.event_shape
        free, start = grids[:, start : start + shape.numel()], start + shape.numel()
        value, log_density = PRIORS.get(key, _coefficients)(free)
        theta[key], log_prior = value.reshape(-1, *shape), log_prior + log_density.sum(1)
    with np.errstate(all="ignore"):
        log_joint = log_likelihood(name, theta, x, y, weights) + log_prior
    log_joint = np.nan_to_num(log_joint, nan=-np.inf)
    weights = special.softmax(log_joint)
    points = np.concatenate([value.reshape(len(grids), -1) for value in theta.values()], 1)
    points = grids if as_logs else points
    mean = weights @ points
    sd, cell = np.sqrt(weights @ (points - mean) ** 2), np.prod([a[1] - a[0] for a in axes])
    evidence = special.logsumexp(log_joint) + math.log(cell)
    return Answer(mean, sd, evidence, weights @ ((points - mean) / sd) ** 4)


def _coefficients(free):
    return free, stats.norm.logpdf(free, 0, 2.5)


def _cutpoints(free):
    """From the first of two and the log of their gap."""
    cuts = np.stack([free[:, 0], free[:, 0] + np.exp(free[:, 1])], 1)
    return cuts, stats.norm.logpdf(cuts, 0, 5) + (math.log(2) + free[:, 1:]) / 2


PRIORS = {
    "shape": lambda log: (np.exp(log), stats.norm.logpdf(log, 0, 2.5)),
    "sigma": lambda log: (np.exp(log), stats.halfcauchy.logpdf(np.exp(log), 0, 2.5) + log),
    "nu": lambda log: (np.exp(log), stats.gamma.logpdf(np.exp(log), 2, 0, 10) + log),
    "cutpoints": _cutpoints,
}
