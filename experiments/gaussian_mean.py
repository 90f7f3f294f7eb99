"""The model of Ridgeway and Madigan's Theorem 1, whose posterior is known exactly."""

import math

import numpy as np
import torch
from torch.distributions import Normal

from torchsmc import Model

PRIOR_SD = 10.0


class GaussianMean(Model):
    """x ~ N(mu, I), under a nearly flat prior."""

    def __init__(self, dimension):
        super().__init__({"mu": Normal(torch.zeros(dimension), PRIOR_SD)})

    def log_prob(self, theta, batch):
        return Normal(theta["mu"][:, None], 1.0).log_prob(batch).sum(2)

    def _log_likelihood(self, theta, batch):
        # Sums over rows make the many repeats of these experiments cheap.
        mu, x = theta["mu"].double(), batch.double()
        squares = len(x) * mu.square().sum(1) - 2 * mu @ x.sum(0) + x.square().sum()
        return -(squares + x.numel() * math.log(2 * math.pi)) / 2


def simulate(num_rows, dimension, seed):
    return np.random.default_rng(seed).standard_normal((num_rows, dimension), np.float32)


def exact_posterior(x):
    """The mean of each coordinate, and the sd that they share."""
    precision = len(x) + PRIOR_SD**-2
    return x.sum(0, np.float64) / precision, precision**-0.5
