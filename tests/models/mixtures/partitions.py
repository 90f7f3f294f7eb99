"""Exact answers for small mixtures, by summing over every partition of the rows."""

import math
from collections import Counter
from functools import cache

import numpy as np
import torch
from scipy.special import logsumexp
from scipy.stats import multivariate_t

import torchsmc
from tests.support import Z
from torchsmc.results.diagnostics import autocorrelation_time


@cache
def partitions(count):
    """Each is a tuple of parts, which are tuples of row numbers."""
    if not count:
        return [()]
    return [
        (*parts[:place], (*part, count - 1), *parts[place + 1 :])
        for parts in partitions(count - 1)
        for place, part in enumerate((*parts, ()))
    ]


def log_prior(parts, alpha, limit):
    """Neal's equation 6, one row after another."""
    own = alpha / limit if limit else 0.0
    if limit and len(parts) > limit:
        return -math.inf
    terms = [alpha - own * index for index in range(len(parts))]
    terms += [earlier + own for part in parts for earlier in range(1, len(part))]
    return sum(math.log(term / (index + alpha)) for index, term in enumerate(terms))


def categorical_marginal(rows, pseudo_counts):
    """Neal's equation 7, one row after another."""
    total = 0.0
    for column, prior in zip(rows.T, pseudo_counts, strict=True):
        seen = Counter()
        for value in column[column >= 0].astype(int):
            total += math.log((seen[value] + prior[value]) / (seen.total() + sum(prior)))
            seen[value] += 1
    return total


def gaussian_marginal(rows, mean, scale, kappa, dof):
    """A product of Student-t predictives."""
    total, mean, scale = 0.0, np.atleast_1d(mean), np.atleast_2d(scale)
    for row in rows[~np.isnan(rows).any(1)]:
        df = dof - len(mean) + 1
        total += multivariate_t.logpdf(row, mean, scale * (kappa + 1) / (kappa * df), df)
        scale = scale + kappa / (kappa + 1) * np.outer(row - mean, row - mean)
        mean, kappa, dof = (kappa * mean + row) / (kappa + 1), kappa + 1, dof + 1
    return total


class Exact:
    def __init__(self, rows, marginal, alpha, limit):
        self.rows, self.model = np.asarray(rows), (marginal, alpha, limit)
        of_part = cache(lambda part: marginal(self.rows[list(part)]))
        self.partitions, self._longer = partitions(len(rows)), {}
        joints = [log_prior(p, alpha, limit) + sum(map(of_part, p)) for p in self.partitions]
        self.log_evidence = logsumexp(joints)
        self.chances = np.exp(joints - self.log_evidence)

    def predictive(self, row):
        if (key := tuple(row)) not in self._longer:  # many tests ask one answer about the same rows
            self._longer[key] = Exact(np.vstack([self.rows, row]), *self.model)
        return math.exp(self._longer[key].log_evidence - self.log_evidence)

    def num_components(self):
        return np.bincount(list(map(len, self.partitions)), self.chances)

    def largest_size(self):
        return self.chances @ [max(map(len, parts)) for parts in self.partitions]

    def together(self):
        matrix = np.zeros((len(self.rows),) * 2)
        for parts, chance in zip(self.partitions, self.chances, strict=True):
            for part in parts:
                matrix[np.ix_(part, part)] += chance
        return matrix


def sample(model, rows, num_draws=1000, burn_in=50, chains=2, sweeps=1, **options):
    """`sweeps` lie between draws. None leaves that to the sampler."""
    size = options.get("batch_size")
    batches = math.ceil(len(rows) / max(size, 1)) if isinstance(size, int | float) else 1
    options = {"seed": 0, "progress": False, **options}
    sampler = torchsmc.GibbsSampler(model, chains, **options)
    return sampler.fit(rows, num_draws, burn_in, thin=sweeps and sweeps * batches)


def standard_error(values, chains):
    """Of the mean of `[draws, ...]`, one chain after another."""
    values = values.double().cpu()
    times = autocorrelation_time(values.unflatten(0, (chains, -1))).nan_to_num(1.0).clamp_min(1)
    return (values.var(0) * times / len(values)).sqrt().numpy()


def assert_mean(values, expected, chains=2):
    found = values.double().mean(0).cpu().numpy()
    assert (np.abs(found - expected) <= Z * standard_error(values, chains)).all(), (found, expected)


def assert_predicts(posterior, answer, rows):
    """`log_predictive` is within the Monte Carlo error of the drawn parameters' densities."""
    model, expected = posterior.model, np.array(list(map(answer.predictive, rows)))
    values = model.log_prob(posterior.draws, torch.from_numpy(rows).to(model.device)).exp()
    assert_mean(values, expected, posterior.num_chains)
    error = np.abs(posterior.log_predictive(rows).exp().cpu().numpy() - expected)
    assert (error <= Z * standard_error(values, posterior.num_chains)).all()


def assert_partitions(posterior, answer):
    if "sizes" in posterior.draws:  # torch chains save none
        assert_mean(posterior.draws["sizes"].amax(1), answer.largest_size())
        assert_mean(posterior.draws["num_occupied"] == 2, answer.num_components()[2])
