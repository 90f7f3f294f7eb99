"""Latent models as a user writes them, with answers that no sampler had a part in."""

import math
from itertools import product

import numpy as np
import torch
from scipy.special import betaln, softmax
from torch.distributions import Beta, Normal

import torchsmc
from tests.support import Answer, Z
from torchsmc.core.reading import read_in_order
from torchsmc.gibbs.chains import Chains
from torchsmc.results.diagnostics import autocorrelation_time
from torchsmc.runtime import rng

TOSSES = 4


class Coins(torchsmc.LatentModel):
    """A row is the heads in four tosses of a coin that is bent with probability `share`."""

    def __init__(self, prior=1.0):
        one = torch.ones((), device="cpu")
        super().__init__({"share": Beta(one * prior, one), "bias": Beta(one, one)})
        self.prior = prior

    def _joints(self, theta, heads):
        share, bias = theta["share"][:, None], theta["bias"][:, None]
        return share * bias**heads * (1 - bias) ** (TOSSES - heads), (1 - share) / 2**TOSSES

    def log_prob(self, theta, heads):
        return torch.add(*self._joints(theta, heads)).log()

    def sample_latents(self, theta, heads, generator):
        bent, fair = self._joints(theta, heads)
        return rng.uniform(bent.shape, generator) * (bent + fair) < bent

    def statistics(self, latents, heads):
        bent, heads = latents.double(), heads.double()
        return {
            "share": torch.stack([bent.sum(1), (1 - bent).sum(1)], 1),
            "bias": torch.stack([bent @ heads, bent @ (TOSSES - heads)], 1),
        }

    def sample_globals(self, statistics, theta, generator):
        priors = {"share": [self.prior, 1], "bias": [1, 1]}
        return {
            name: rng.dirichlet(counts + counts.new_tensor(priors[name]), generator)[:, 0]
            for name, counts in statistics.items()
        }

    def answer(self, heads):
        """By enumerating every assignment of coins to rows."""
        heads = np.asarray(heads)
        bent = np.array(list(product([0, 1], repeat=len(heads))))
        a = np.stack([bent.sum(1) + self.prior, bent @ heads + 1])
        b = np.stack([(1 - bent).sum(1) + 1, bent @ (TOSSES - heads) + 1])
        weights = softmax(betaln(a, b).sum(0) - (1 - bent).sum(1) * TOSSES * math.log(2))
        mean = a / (a + b) @ weights
        return Answer(mean, np.sqrt(a * (a + 1) / (a + b) / (a + b + 1) @ weights - mean**2))


class Blurred(torchsmc.LatentModel):
    """z ~ N(mu, 1) and y ~ N(z, noise). A full scan is AR(1) with ρ = noise² / (1 + noise²)."""

    def __init__(self, noise=3.0):
        super().__init__({"mu": Normal(torch.zeros((), device="cpu"), 3.0)})
        self.variance, self.rho = 1 + noise**2, noise**2 / (1 + noise**2)

    def log_prob(self, theta, y):
        mu = theta["mu"][:, None]
        return Normal(mu, torch.full_like(mu, self.variance**0.5)).log_prob(y)

    def sample_latents(self, theta, y, generator):
        mean = self.rho * theta["mu"][:, None] + (1 - self.rho) * y
        return mean + self.rho**0.5 * rng.normal(mean.shape, generator)

    def statistics(self, latents, y):
        return {"rows": torch.ones_like(latents).sum(1), "sum": latents.sum(1)}

    def sample_globals(self, statistics, theta, generator):
        precision = statistics["rows"] + 1 / 9
        noise = rng.normal(precision.shape, generator)
        return {"mu": statistics["sum"] / precision + noise / precision.sqrt()}

    def rows(self, count):
        return np.random.default_rng(0).normal(1, self.variance**0.5, count)

    def answer(self, y):
        precision = len(y) / self.variance + 1 / 9
        return Answer(np.array([y.sum() / self.variance / precision]), np.array([precision**-0.5]))


def make_sampler(model, num_chains=3, **options):
    return torchsmc.GibbsSampler(model, num_chains, **{"seed": 0, "progress": False, **options})


def make_chains(model, data, num_chains, compiled=False, collapsed=False):
    batches = list(read_in_order(data, model))
    return Chains(model, batches, num_chains, 0, collapsed=collapsed, compiled=compiled)


def assert_mean(draws, expected):
    """Of `[chains, draws, ...]`, within Monte Carlo error, which must itself be small."""
    chains, count = draws.shape[:2]
    ess = chains * count / autocorrelation_time(draws) if count > 1 else torch.tensor(chains)
    assert ess.min() > 500
    errors = (draws.mean((0, 1)).cpu() - torch.tensor(expected)) / draws.std((0, 1)).cpu()
    assert (errors.abs() * ess.cpu().sqrt()).max() < Z, (draws.mean((0, 1)), expected)


def assert_moments(values, answer):
    """Of a list of `[chains, draws, ...]`, against means and sds in the same order."""
    draws = torch.cat([value.reshape(*value.shape[:2], -1) for value in values], 2).cpu()
    assert_mean(draws, answer.mean)
    assert_mean((draws - torch.tensor(answer.mean)).square(), answer.sd**2)


def assert_same_draws(first, second):
    assert all(torch.equal(first.draws[name], second.draws[name]) for name in first.draws)
    assert (first.accesses, first.info) == (second.accesses, second.info)
