"""Models with known answers, and comparisons at a stated false-alarm rate.

Every process that a test starts imports this, so it does without `scipy.stats`, a slow import.
"""

import math
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from torch.distributions import Bernoulli, HalfCauchy, Normal

import torchsmc
from torchsmc.core.space import Space
from torchsmc.data.ledger import Ledger
from torchsmc.density.expansion import make_expander
from torchsmc.density.rows import Context
from torchsmc.density.target import Prior, Target
from torchsmc.runtime.ranks import Ranks

# Two-sided, 7e-6 for each number compared: about 1% over the whole suite.
Z = 4.5
# The sd of the default fit's log evidence, which comes from bridge sampling. With 1,000 draws on
# each side it is √((1 / overlap - 2) / 1000): the first is for an overlap of 0.48, as a posterior
# near a Gaussian has, and the second for 0.25, as one with separate modes or steps has.
BRIDGED_SD, ROUGH_BRIDGED_SD = 0.01, 0.045


class Answer(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    log_evidence: float | None = None
    kurtosis: float = 3.0


@contextmanager
def raises(category, kind, parameter=None, saying=None):
    """`saying` is a pattern for the facts that a message must carry, such as a row or a size."""
    with pytest.raises(category, match=saying) as caught:
        yield caught
    assert _is(caught.value, kind, parameter), caught.value.problem


@contextmanager
def warns(category, kind, parameter=None, saying=None):
    """Gives a list, which afterwards holds the warnings of this kind."""
    found = []
    with pytest.warns(category, match=saying) as caught:
        yield found
    found += [each.message for each in caught if _is(each.message, kind, parameter)]
    assert found, [getattr(each.message, "problem", each.message) for each in caught]


def _is(reported, kind, parameter):
    return getattr(reported, "kind", None) == kind and parameter in (None, reported.parameter)


def assert_pooled(posteriors, answer, draws=400):
    """Fits by different seeds, whose mean error shows a bias that one fit's noise would hide."""
    draws *= len(posteriors)
    mean = np.mean([flat(each.mean) for each in posteriors], 0)
    sd = np.sqrt(np.mean([flat(each.stddev) ** 2 for each in posteriors], 0))
    _assert_moments(mean, sd, answer, draws)


def _assert_moments(mean, sd, answer, draws):
    assert np.abs((mean - answer.mean) / answer.sd).max() < Z / math.sqrt(draws), (mean, answer)
    sd_error = math.sqrt((np.max(answer.kurtosis) - 1) / (4 * draws))
    assert np.abs(np.log(sd / answer.sd)).max() < Z * sd_error, (sd, answer)


def make_filter(model, num_particles=1000, **options):
    return torchsmc.ParticleFilter(
        model, num_particles, **{"seed": 0, "progress": False, **options}
    )


def flat(theta):
    return np.concatenate([value.cpu().numpy().ravel() for value in theta.values()])


def assert_matches(posterior, answer, evidence_sd=None, draws=400):
    """`draws` is the least that a healthy cloud of 1,000 is worth at the default threshold."""
    _assert_moments(flat(posterior.mean), flat(posterior.stddev), answer, draws)
    if answer.log_evidence is not None:
        if evidence_sd is None:
            is_bridged = "sample_rows" in posterior.info  # only the default fit reports it
            evidence_sd = BRIDGED_SD if is_bridged else chained_evidence_sd(posterior, draws)
        assert abs(posterior.log_evidence - answer.log_evidence) < Z * evidence_sd


def chained_evidence_sd(posterior, draws=400):
    """Each rejuvenation ends a factor whose weights have a relative variance near one."""
    return math.sqrt((posterior.history[-1].rejuvenations + 1) / draws)


def quadrature(log_joint, *axes):
    """Moments and evidence on a regular grid. `log_joint` takes one array for each axis."""
    grids = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
    log_density = log_joint(*grids)
    weights = np.exp(log_density - logsumexp(log_density))
    points = np.stack(grids, 1)
    mean = weights @ points
    sd = np.sqrt(weights @ (points - mean) ** 2)
    cell = sum(math.log(axis[1] - axis[0]) for axis in axes)
    return Answer(mean, sd, logsumexp(log_density) + cell, weights @ ((points - mean) / sd) ** 4)


class KnownNoise(torchsmc.Model):
    """y ~ N(x·beta, noise), beta ~ N(0, scale)."""

    def __init__(self, size=2, scale=10.0, noise=1.0):
        super().__init__({"beta": Normal(torch.zeros(size, device="cpu"), scale)})
        self.scale, self.noise = scale, noise

    def log_prob(self, theta, batch):
        x, y = batch
        return Normal(theta["beta"] @ x.T, self.noise).log_prob(y)

    def predict(self, theta, x):
        return theta["beta"] @ x.T

    def answer(self, x, y):
        x, y = np.asarray(x, float) / self.noise, np.asarray(y, float) / self.noise
        precision = x.T @ x + np.eye(x.shape[1]) / self.scale**2
        mean = np.linalg.solve(precision, x.T @ y)
        misfit = ((y - x @ mean) ** 2).sum() + (mean**2).sum() / self.scale**2
        log_evidence = (
            -misfit / 2
            - np.linalg.slogdet(precision * self.scale**2)[1] / 2
            - len(y) * math.log(2 * math.pi * self.noise**2) / 2
        )
        return Answer(mean, np.sqrt(np.linalg.inv(precision).diagonal()), log_evidence)


class Untraced(KnownNoise):
    """Every evaluation is a call of `log_prob`, and nothing is proved of its shape."""

    def log_prob(self, theta, batch):
        assert not batch[1].isnan().any()
        return super().log_prob(theta, batch)


class Line(torchsmc.Model):
    def __init__(self, size=2, scale=10.0):
        super().__init__({"beta": Normal(torch.zeros(size), scale), "sigma": HalfCauchy(2.5)})

    def log_prob(self, theta, batch):
        x, y = batch
        return Normal(theta["beta"] @ x.T, theta["sigma"][:, None]).log_prob(y)


class PlainLogistic(torchsmc.Model):
    def __init__(self, size):
        super().__init__({"beta": Normal(torch.zeros(size), 2.5)})

    def log_prob(self, theta, batch):
        x, y = batch
        return Bernoulli(logits=theta["beta"] @ x.T).log_prob(y)


def design(random, num_rows, size):
    x = random.standard_normal((num_rows, size)).astype(np.float32)
    x[:, 0] = 1
    return x


def line_rows(num_rows, size=2, seed=0):
    random = np.random.default_rng(seed)
    x = design(random, num_rows, size)
    y = x @ np.linspace(1, -1, size) + random.standard_normal(num_rows)
    return torch.from_numpy(x), torch.from_numpy(y).float()


def logistic_rows(num_rows, size=3, seed=0, intercept=-0.5):
    random = np.random.default_rng(seed)
    x, beta = design(random, num_rows, size), np.linspace(1, -1, size) / math.sqrt(size)
    beta[0] = intercept
    y = random.logistic(size=num_rows) < x @ beta
    return torch.from_numpy(x), torch.from_numpy(y).float()


def batches(rows, size):
    return zip(*(column.split(size) for column in rows), strict=True)


def assert_identical(first, second):
    assert all(torch.equal(first.draws[name], second.draws[name]) for name in first.draws)
    assert torch.equal(first.log_weights, second.log_weights)
    assert (first.log_evidence, first.accesses) == (second.log_evidence, second.accesses)


def expansion_of(space, centre, batch, weights=None):
    """The gradient and Hessian of the log-likelihood, as a fit finds them."""
    return make_expander(space, centre).of(batch).total(None, weights)[1:]


def prior_as_target(model, **options):
    space = Space(model)
    return Target(Context(space, Ledger(), Ranks()), [(1.0, Prior(space))], **options)


class Sign(torchsmc.Model):
    """y ~ N(a², 1) and z ~ N(a / 20, 1): a few z say little about the sign, and many decide it."""

    def __init__(self):
        super().__init__({"a": Normal(0.0, 1.0)})

    def log_prob(self, theta, batch):
        a, (y, z) = theta["a"][:, None], batch
        return Normal(a * a, 1.0).log_prob(y) + Normal(a / 20, 1.0).log_prob(z)

    def answer(self, y, z):
        """The share of positive a, and the log evidence."""
        a = np.linspace(-3, 3, 60_001)
        y, z = y.double().numpy(), z.double().numpy()
        log_joint = -(a * a + y @ y + z @ z + (1 + 2 * len(y)) * math.log(2 * math.pi)) / 2
        log_joint += a * a * y.sum() + a / 20 * z.sum() - len(y) * (a**4 + a * a / 400) / 2
        weights = np.exp(log_joint - log_joint.max())
        return weights[a > 0].sum() / weights.sum(), log_joint.max() + np.log(weights.sum() * 1e-4)


def turning_rows(first, then, seed):
    """`first` rows that favour a = 2, and `then` rows that favour a = -2."""
    y, z = np.random.default_rng(seed).standard_normal((2, first + then))
    z[:first] += 0.2 - z[:first].mean()
    z[first:] += -0.2 - z[first:].mean()
    return torch.tensor(y + 4), torch.tensor(z)


def posterior_of(model, weights=None, /, **draws):
    """Given draws as a posterior, so that what follows a fit can be tested without one."""
    draws = {name: torch.as_tensor(v, dtype=torch.float64) for name, v in draws.items()}
    count = len(next(iter(draws.values())))
    weights = torch.ones(count) if weights is None else torch.as_tensor(weights)
    log_weights = (weights.double() / weights.double().sum()).log()
    return torchsmc.Posterior(model, draws, log_weights, math.nan, True, 1, Ledger())
