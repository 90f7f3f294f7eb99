"""What Neal (1991) compares his sampler with: EM, nearest neighbour and the exact solution."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

_INFINITESIMAL = 1e-300


def one_hot(rows: np.ndarray, num_values: int) -> np.ndarray:
    """`[rows, attributes × values]`, with zeros for a missing value (-1)."""
    return (rows[..., None] == np.arange(num_values)).reshape(len(rows), -1).astype(float)


@dataclass(frozen=True)
class Estimate:
    weights: np.ndarray
    #: `[classes, attributes, values]`.
    profiles: np.ndarray

    def log_joints(self, cells: np.ndarray) -> np.ndarray:
        return cells @ _log(self.profiles).reshape(len(self.weights), -1).T + _log(self.weights)

    def log_prob(self, rows: np.ndarray) -> np.ndarray:
        return logsumexp(self.log_joints(one_hot(rows, self.profiles.shape[2])), 1)


def fit_by_em(
    rows: np.ndarray,
    num_values: int,
    num_classes: int,
    alpha: float | None = None,
    beta: float | None = None,
    *,
    starts: int = 3,
    iterations: int = 100,
    seed: int = 0,
) -> Estimate:
    """The best of several local modes of the posterior, or by default of the likelihood.

    As in the paper, starts are nearly even, and every zero counts as the same infinitesimal.
    """
    random, cells = np.random.default_rng(seed), one_hot(rows, num_values)
    shape = (num_classes, rows.shape[1], num_values)
    class_bias = 0.0 if alpha is None else alpha / num_classes - 1
    value_bias = 0.0 if beta is None else beta / num_values - 1

    def climb() -> Estimate:
        fit = Estimate(*(_mode(random.uniform(1, 1.1, size), 0) for size in (shape[0], shape)))
        for _ in range(iterations):
            shares = softmax(fit.log_joints(cells), 1)
            counts = (shares.T @ cells).reshape(shape)
            fit = Estimate(_mode(shares.sum(0), class_bias), _mode(counts, value_bias))
        return fit

    def log_posterior(fit: Estimate) -> float:
        prior = class_bias * _log(fit.weights).sum() + value_bias * _log(fit.profiles).sum()
        return fit.log_prob(rows).sum() + prior

    return max((climb() for _ in range(starts)), key=log_posterior)


def nearest_neighbour(train: np.ndarray, test: np.ndarray) -> np.ndarray:
    """The chance of guessing 1 for attribute 0: the nearest rows vote, and a tie is a coin toss."""
    distances = (test[:, None, 1:] != train[:, 1:]).sum(2)
    votes = (distances == distances.min(1, keepdims=True)) @ (2 * train[:, 0] - 1)
    return (np.sign(votes) + 1) / 2


def exact_predictive(
    train: np.ndarray, test: np.ndarray, num_classes: int, alpha: float, beta: float
) -> np.ndarray:
    """Each binary test row's probability under equation 5, summed over all assignments.

    Sums over the rows of one class after another take 3^n steps in place of M^n.
    """
    size, own = len(train), alpha / num_classes
    members = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    sizes, counts = members.sum(1), members @ one_hot(train, 2)
    log_factors = gammaln(sizes + own) + gammaln(counts + beta / 2).sum(1)
    log_factors -= train.shape[1] * gammaln(sizes + beta)
    factors = np.exp(log_factors - log_factors[0])
    first = second = np.zeros(1, int)  # every pair of disjoint sets of rows
    for bit in 2 ** np.arange(size):
        first, second = np.r_[first, first + bit, first], np.r_[second, second, second + bit]
    others = (sizes == 0).astype(float)
    for _ in range(num_classes - 1):
        others = np.bincount(first + second, others[first] * factors[second])
    chances = factors * others[::-1]
    weights = chances / chances.sum() * num_classes * (sizes + own) / (size + alpha)
    return (
        np.exp(one_hot(test, 2) @ np.log((counts + beta / 2) / (sizes[:, None] + beta)).T) @ weights
    )


def _mode(counts: np.ndarray, bias: float) -> np.ndarray:
    shares = np.maximum(counts + bias, 0)
    # If the prior outweighs every count, the density is highest at the largest one's corner.
    corners = counts == counts.max(-1, keepdims=True)
    shares = np.where(shares.sum(-1, keepdims=True) > 0, shares, corners)
    return shares / shares.sum(-1, keepdims=True)


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(values, _INFINITESIMAL))
