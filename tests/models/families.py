"""Each of the further families as SciPy has it. Parameters have the particles on axis 0."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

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
