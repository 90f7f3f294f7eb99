"""Series with answers that no recursion has a part in: one large Gaussian, or every path."""

from itertools import product

import numpy as np
import torch
from scipy.special import logsumexp
from torch.distributions import HalfNormal, Normal

import torchsmc
from tests.support import quadrature
from torchsmc.models import LinearGaussian
from torchsmc.results.parts import Parts
from torchsmc.results.posterior import assemble

FIRST_VARIANCE = 25.0


def tensor(values):
    return torch.tensor(np.array(values, float), device="cpu")


def at(model, **theta):
    """A posterior that is sure of these values."""
    draws = {name: tensor([value]) for name, value in theta.items()}
    return assemble(Parts(model, draws, tensor([0.0])))


def level_priors():
    return {"noise": HalfNormal(tensor(2.0)), "step": HalfNormal(tensor(1.0))}


def level_matrices(theta):
    return {
        "transition": 1.0,
        "transition_covariance": theta["step"] ** 2,
        "observation": 1.0,
        "observation_covariance": theta["noise"] ** 2,
        "initial_covariance": FIRST_VARIANCE,
    }


def built_in_level():
    return LinearGaussian(level_priors(), level_matrices)


class OwnLevel(torchsmc.SequenceModel):
    """The same local level, as a user would write it."""

    def __init__(self):
        super().__init__(level_priors())

    def start(self, theta, row):
        return {"mean": 0.0, "variance": FIRST_VARIANCE}

    def step(self, theta, state, row):
        total = state["variance"] + theta["noise"] ** 2
        gain = torch.where(row.isnan(), 0.0, state["variance"] / total)
        after = {
            "variance": (1 - gain) * state["variance"] + theta["step"] ** 2,
            "mean": state["mean"] + gain * (row.nan_to_num() - state["mean"]),
        }
        return after, Normal(state["mean"], total.sqrt()).log_prob(row)

    def draw(self, theta, state, row):
        return Normal(state["mean"], (state["variance"] + theta["noise"] ** 2).sqrt()).sample()


def level_rows(count, seed=0):
    steps, noise = np.random.default_rng(seed).normal(size=(2, count))
    return tensor(0.5 * steps.cumsum() + noise)


def level_log_likelihood(y, noise, step):
    """For arrays of parameters, from the eigenvectors of a walk's covariance."""
    times = np.flatnonzero(~np.isnan(y))
    spectrum, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    variances = step[:, None] ** 2 * spectrum + noise[:, None] ** 2
    own, ones = y[times] @ vectors, vectors.sum(0)
    # The first level adds a matrix of rank one.
    scale = 1 + FIRST_VARIANCE * (ones**2 / variances).sum(1)
    shared = FIRST_VARIANCE * (own * ones / variances).sum(1) ** 2 / scale
    misfit = (own**2 / variances).sum(1) - shared
    return -(misfit + np.log(2 * np.pi * variances).sum(1) + np.log(scale)) / 2


def level_answer(*series, ends=((0.0, 3.0), (0.0, 2.0))):
    def log_joint(noise, step):
        prior = -(noise**2) / 8 - step**2 / 2 - np.log(np.pi)
        return prior + sum(level_log_likelihood(y.numpy(), noise, step) for y in series)

    return quadrature(log_joint, *(a + (np.arange(70) + 0.5) * (b - a) / 70 for a, b in ends))


def joint_gaussian(own, x):
    """The mean and covariance of all the states, and then all the outcomes."""
    count, size = len(x), len(own["transition"])
    powers = [np.linalg.matrix_power(own["transition"], k) for k in range(count)]
    spread = np.block([[powers[t - s] * (s <= t) for s in range(count)] for t in range(count)])
    shocks = np.kron(np.eye(count), own["transition_covariance"])
    shocks[:size, :size] = own["initial_covariance"]
    mean = spread @ np.concatenate([own["initial_mean"], *[own["drift"]] * (count - 1)])
    loads = [own["observation"] + row @ own["loading"] for row in x]
    seen = np.block([[loads[t] * (s == t) for s in range(count)] for t in range(count)])
    both = np.vstack([np.eye(count * size), seen])
    covariance = both @ spread @ shocks @ spread.T @ both.T
    covariance[count * size :, count * size :] += np.kron(
        np.eye(count), own["observation_covariance"]
    )
    offsets = (own["intercept"] + x @ own["beta"].T).ravel()
    return np.concatenate([mean, seen @ mean + offsets]), covariance


def given(mean, covariance, values):
    """The moments of all entries given those that are not NaN, and the log density of those."""
    known = ~np.isnan(values)
    inner, errors = covariance[np.ix_(known, known)], (values - mean)[known]
    gain = np.linalg.solve(inner, covariance[known]).T
    density = errors @ np.linalg.solve(inner, errors) + np.linalg.slogdet(2 * np.pi * inner)[1]
    return mean + gain @ errors, covariance - gain @ covariance[known], -density / 2


def by_every_path(transitions, log_densities):
    """A hidden Markov model's log-likelihood, and each row's chance of each state."""
    count, size = log_densities.shape
    paths = np.array(list(product(range(size), repeat=count)))
    logs = log_densities[np.arange(count), paths].sum(1) - np.log(size)
    logs += np.log(transitions[paths[:, :-1], paths[:, 1:]]).sum(1)
    weights = np.exp(logs - logsumexp(logs))
    return logsumexp(logs), np.einsum("p,ptk->tk", weights, np.eye(size)[paths])
