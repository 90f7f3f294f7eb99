"""The warning that prior and rows contradict each other."""

import warnings

import pytest
import torch
from torch import distributions as dist

import torchsmc
from tests.support import make_filter
from torchsmc.core.space import Space
from torchsmc.density.conflict import in_conflict


class Mean(torchsmc.Model):
    """One row holds an estimate and its standard error."""

    def log_prob(self, theta, row):
        return dist.Normal(theta["a"][:, None], row[:, 1]).log_prob(row[:, 0])


class OwnDensity(Mean):
    def log_prior(self, theta):
        return super().log_prior(theta)

    def sample_prior(self, num_particles):
        return super().sample_prior(num_particles)


CASES = [
    (Mean, dist.Normal(0.0, 1e3), (-5.5e3, 1e3), True),
    (Mean, dist.Normal(5.0, 0.1), (9.0, 0.5), True),
    (Mean, dist.LogNormal(0.0, 0.2), (0.1, 0.1), True),
    (Mean, dist.Beta(100.0, 100.0), (0.75, 0.04), True),
    (OwnDensity, dist.Normal(0.0, 1.0), (6.5, 1.0), True),
    (Mean, dist.Normal(5.0, 0.1), (5.3, 0.5), False),  # informative, and it agrees
    (Mean, dist.Normal(0.0, 1.0), (2.0, 1.0), False),
    (Mean, dist.Normal(0.0, 1.0), (0.0, 1e3), False),  # the rows say nothing
    (Mean, dist.Cauchy(0.0, 1.0), (0.0, 1e9), False),
    (Mean, dist.Normal(0.0, 1.0), (3.8, 0.01), False),  # unusual, but the prior has no pull
    (Mean, dist.HalfCauchy(1.0), (1e-5, 1e-6), False),
    (Mean, dist.Uniform(0.0, 1.0), (0.0, 1e-5), False),
    (OwnDensity, dist.Normal(0.0, 1.0), (2.0, 1.0), False),
]


@pytest.mark.parametrize(("kind", "prior", "row", "conflicts"), CASES)
def test_only_a_conflict_warns(kind, prior, row, conflicts):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        make_filter(kind({"a": prior}).double()).fit(torch.tensor([row]))
    assert [(each.message.kind, each.message.parameter) for each in caught] == conflicts * [
        ("prior-conflict", "a")
    ]


@pytest.mark.parametrize("noise", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("size", [1, 30])
def test_truths_from_the_prior_rarely_conflict(noise, size):
    space = Space(Mean({"a": dist.Normal(torch.zeros(size), 1.0)}))
    generator, alarms = torch.Generator().manual_seed(0), 0
    variance = noise**2 / (1 + noise**2)
    for _ in range(300):
        normals = torch.randn(257, size, generator=generator, dtype=torch.float64)
        draws = (1 - variance) ** 0.5 * normals[0] + variance**0.5 * normals[1:]
        alarms += bool(in_conflict(space, {"a": draws})["a"].any())
    assert alarms <= 5  # Poisson(0.6) passes that once in 26,000


@pytest.mark.parametrize(
    ("prior", "log_likelihood"),
    [
        (dist.Beta(1.1, 20.0), lambda p: 30 * (1 - p).log()),
        (dist.HalfNormal(1.0), lambda sd: -1.5 * (sd**2 + 3).log() - 18 / (sd**2 + 3)),
        (dist.Normal(0.0, 1.0), lambda mean: -2 * ((mean - 3) ** 2 / 3).log1p()),
    ],
    ids=["no event", "three wide rows", "one heavy-tailed row"],
)
def test_usual_rows_that_shift_a_prior_and_do_not_narrow_it_are_no_conflict(prior, log_likelihood):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        values = prior.sample([100_000]).double()
        draws = values[log_likelihood(values).softmax(0).multinomial(20_000, True)]
    assert not in_conflict(Space(Mean({"a": prior})), {"a": draws})["a"]
