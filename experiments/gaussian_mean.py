"""The model of Ridgeway and Madigan's Theorem 1, whose posterior is known exactly."""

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


def simulate(num_rows, dimension, seed):
    return np.random.default_rng(seed).standard_normal((num_rows, dimension), np.float32)


def exact_posterior(x):
    """The mean of each coordinate, and the sd that they share."""
    precision = len(x) + PRIOR_SD**-2
    return x.sum(0, np.float64) / precision, precision**-0.5
