"""State-space models, and their exact answers in NumPy."""

import math

import numpy as np
import torch
from torch.distributions import (
    Binomial,
    Categorical,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    Uniform,
)

import torchsmc
from tests.support import quadrature


class Level(torchsmc.StateSpaceModel):
    def __init__(self, spread=1.0):
        super().__init__({"noise": LogNormal(0.0, spread), "step": LogNormal(0.0, spread)})

    def initial(self, theta, row):
        return Normal(0.0, 2.0)

    def transition(self, theta, level, row):
        return Normal(level, theta["step"])

    def observation(self, theta, level, row):
        return Normal(level, theta["noise"])


def kalman(y, noise, step):
    """The log-likelihood, and the filtered and smoothed means and variances, for arrays of sds."""
    mean, variance, total, filtered = 0 * noise, 4 + 0 * noise, 0, []
    for t, value in enumerate(np.asarray(y)):
        variance = variance + step**2 * (t > 0)
        if not math.isnan(value):
            spread = variance + noise**2
            total = total - ((value - mean) ** 2 / spread + np.log(math.tau * spread)) / 2
            mean, variance = mean + variance / spread * (value - mean), variance * noise**2 / spread
        filtered.append((mean, variance))
    smoothed = filtered[-1:]
    for mean, variance in filtered[-2::-1]:
        gain, (later, its) = variance / (variance + step**2), smoothed[-1]
        smoothed.append((mean + gain * (later - mean), variance + gain**2 * its - gain * variance))
    return total, np.array(filtered), np.array(smoothed[::-1])


def walk(count, seed=0):
    noise = np.random.default_rng(seed).normal(size=(2, count))
    return torch.tensor(noise[0].cumsum() * 0.5 + noise[1])


def level_answer(*series):
    """Of the logs of the two sds."""

    def log_joint(a, b):
        total = sum(kalman(y, np.exp(a), np.exp(b))[0] for y in series)
        return total - (a**2 + b**2) / 2 - math.log(math.tau)

    return quadrature(log_joint, *[np.linspace(-5, 3, 161)] * 2)


class Trend(torchsmc.StateSpaceModel):
    """A state of two parts, a covariate, and two outcomes that may be gaps one by one."""

    def __init__(self):
        super().__init__({"beta": Normal(0.0, 1.0)})

    def initial(self, theta, row):
        return {"path": MultivariateNormal(torch.zeros(2), torch.eye(2)), "age": 0}

    def transition(self, theta, state, row):
        level, slope = state["path"].unbind(1)
        mean = torch.stack([level + slope + theta["beta"] * row["x"], slope], 1)
        return {"path": mean + 0.3 * torch.randn_like(mean), "age": state["age"] + 1}

    def observation(self, theta, state, row):
        return Normal(state["path"], 1.0)

    @staticmethod
    def log_likelihood(beta, rows):
        mean, covariance, total = np.zeros(2), np.eye(2), 0
        forward = np.array([[1.0, 1], [0, 1]])
        for t, (x, y) in enumerate(zip(rows["x"].numpy(), rows["y"].numpy(), strict=True)):
            if t:
                mean = forward @ mean + [beta * x, 0]
                covariance = forward @ covariance @ forward.T + 0.09 * np.eye(2)
            for k in np.flatnonzero(~np.isnan(y)):
                spread, error = covariance[k, k] + 1, y[k] - mean[k]
                total -= (error**2 / spread + math.log(math.tau * spread)) / 2
                mean = mean + covariance[k] / spread * error
                covariance = covariance - np.outer(covariance[k], covariance[k]) / spread
        return total


class Switching(torchsmc.StateSpaceModel):
    CHANCES = ((0.8, 0.1, 0.1), (0.3, 0.6, 0.1), (0.0, 0.5, 0.5))

    def __init__(self):
        super().__init__({"rates": LogNormal(torch.ones(3), 1.0)})
        self.register_buffer("chances", torch.tensor(self.CHANCES, dtype=torch.float64))

    def initial(self, theta, row):
        return Categorical(self.chances[0])

    def transition(self, theta, state, row):
        return Categorical(self.chances[state])

    def observation(self, theta, state, row):
        return Poisson(theta["rates"].gather(1, state[:, None])[:, 0])

    @classmethod
    def log_likelihood(cls, rates, counts):
        ahead, total = np.array(cls.CHANCES[0]), 0
        for count in counts.tolist():
            joint = ahead * np.exp(count * np.log(rates) - rates - math.lgamma(count + 1))
            ahead, total = joint / joint.sum() @ cls.CHANCES, total + math.log(joint.sum())
        return total


class Flu(torchsmc.StateSpaceModel):
    """Its steps can only be simulated."""

    def __init__(self):
        priors = {"beta": Uniform(1.0, 5.0), "mu_I": Uniform(0.5, 3.0), "rho": Uniform(0.5, 1.0)}
        super().__init__(priors)

    def initial(self, theta, row):
        none = torch.zeros_like(theta["beta"])
        return self.transition(theta, (none + 762, none + 1, none), row)

    def transition(self, theta, state, row):
        s, i, r = state
        for _ in range(12):
            rates = torch.stack([theta["beta"] * i / 763, theta["mu_I"], 0 * i + 0.332468], 1)
            moves = Binomial(torch.stack([s, i, r], 1), -(-rates / 12).expm1()).sample()
            ill, in_bed, up = moves.unbind(1)
            s, i, r = s - ill, i + ill - in_bed, r + in_bed - up
        return s, i, r

    def observation(self, theta, state, row):
        return Poisson(theta["rho"] * state[2] + 1e-6)
