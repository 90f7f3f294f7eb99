"""Simulated series with random hidden states, and their models, for calibration."""

from functools import partial

import numpy as np
from torch.distributions import HalfNormal, Normal, Poisson, Uniform

import torchsmc
from experiments.calibration_cases import Case, Random, Simulated
from torchsmc.models import StochasticVolatility


class Counts(torchsmc.StateSpaceModel):
    """Poisson counts whose log rate is a covariate's effect plus an autoregression."""

    def __init__(self) -> None:
        priors = {"mean": Normal(1.5, 0.5), "beta": Normal(0.0, 0.5), "phi": Uniform(0.0, 0.95)}
        super().__init__({**priors, "sigma": HalfNormal(0.4)})

    def initial(self, theta, row):
        return Normal(0.0, theta["sigma"] / (1 - theta["phi"] ** 2).sqrt())

    def transition(self, theta, state, row):
        return Normal(theta["phi"] * state, theta["sigma"])

    def observation(self, theta, state, row):
        return Poisson((theta["mean"] + theta["beta"] * row[0] + state).exp())


def autoregression(random: Random, count: int, phi: float, sigma: float) -> np.ndarray:
    path = random.normal(0, sigma, count)
    path[0] /= (1 - phi**2) ** 0.5
    for t in range(1, count):
        path[t] += phi * path[t - 1]
    return path


def _volatility(count: int, random: Random) -> Simulated:
    mu, phi = random.normal(0, 10**0.5), 2 * random.beta(20, 1.5) - 1
    sigma = random.gamma(2.5, 1 / 0.025) ** -0.5
    y = random.normal(0, np.exp((mu + autoregression(random, count, phi, sigma)) / 2))
    return {"mu": mu, "phi": phi, "sigma": sigma}, y


def _counts(count: int, random: Random) -> Simulated:
    mean, beta = random.normal([1.5, 0], 0.5)
    phi, sigma, x = random.uniform(0, 0.95), abs(random.normal(0, 0.4)), random.normal(size=count)
    y = random.poisson(np.exp(mean + beta * x + autoregression(random, count, phi, sigma)))
    rows = x, np.where(random.random(count) < 0.1, np.nan, y)
    return {"mean": mean, "beta": beta, "phi": phi, "sigma": sigma}, rows


CASES = {
    "volatility, 150 rows": Case(StochasticVolatility, partial(_volatility, 150)),
    "hidden counts, 25 rows": Case(Counts, partial(_counts, 25)),
}
