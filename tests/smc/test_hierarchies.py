"""Hierarchical models as users write them, against grids and closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, HalfNormal, Normal

import torchsmc
from experiments.benchmarks import hierarchies
from tests.support import Z, make_filter, quadrature, raises, warns
from torchsmc import InferenceError, InferenceWarning
from torchsmc.models import LinearRegression
from torchsmc.smc import evidence


def count_sweeps(posterior):
    return posterior.evaluations / posterior.num_rows / len(posterior.log_weights)


def test_centred_radon(data_dir, device):
    case = hierarchies.CASES["centred-radon"](data_dir)
    posterior = make_filter(case.model.to(device)).fit(case.rows)
    mean_error, sd_error, evidence_error = hierarchies.errors(case, posterior)
    assert mean_error < Z / math.sqrt(800) and sd_error < Z / math.sqrt(2 * 800)
    assert abs(evidence_error) < Z * 0.05
    assert len(posterior.log_weights) == 1000 and count_sweeps(posterior) < 200


class Groups(torchsmc.Model):
    """Centred effects with one noisy row each, so that the posterior itself is a funnel."""

    def __init__(self, size):
        super().__init__({"tau": HalfNormal(2.0), "effects": Normal(torch.zeros(size), 1.0)})

    def log_prior(self, theta):
        effects = Normal(0.0, theta["tau"][:, None]).log_prob(theta["effects"]).sum(1)
        return self.priors["tau"].log_prob(theta["tau"]) + effects

    def sample_prior(self, num_particles):
        theta = super().sample_prior(num_particles)
        return theta | {"effects": theta["tau"][:, None] * theta["effects"]}

    def log_prob(self, theta, batch):
        return Normal(theta["effects"][:, batch[0]], 1.0).log_prob(batch[1])


def test_posterior_that_is_a_funnel(device):
    y = 1.1 * np.random.default_rng(0).standard_normal(50)

    def log_joint(log_tau):
        marginal = stats.norm.logpdf(y[:, None], 0, np.hypot(1, np.exp(log_tau))).sum(0)
        return marginal + stats.halfnorm.logpdf(np.exp(log_tau), 0, 2) + log_tau

    answer = quadrature(log_joint, np.linspace(-14, 2, 2000))
    posterior = make_filter(Groups(50).to(device)).fit((np.arange(50), y))
    log_tau = posterior.draws["tau"].log()
    assert abs(log_tau.mean().item() - answer.mean) < Z * answer.sd / math.sqrt(500)
    assert abs(log_tau.std().item() / answer.sd - 1) < Z * np.sqrt((answer.kurtosis - 1) / 2000)
    assert abs(posterior.log_evidence - answer.log_evidence) < Z * 0.2
    assert count_sweeps(posterior) < 300


def test_amplitude_of_a_latent_process_keeps_its_tail():
    case = hierarchies.latent_process()
    fits = [make_filter(case.model, seed=seed).fit(case.rows) for seed in range(3)]
    ratio = np.mean([fit.stddev["amplitude"] / case.sd[0] for fit in fits])
    # Fresh draws alone give 0.88. With a kurtosis of 6, 3,000 draws have an error of 0.02.
    assert abs(ratio - 1) < Z * 0.02


def test_long_simplex_scores_each_distinct_row_once(device):
    case = hierarchies.long_simplex(size=30)
    posterior = make_filter(case.model.to(device)).fit(case.rows)
    mean_error, sd_error, evidence_error = hierarchies.errors(case, posterior)
    # An unseen category is exponential, with a kurtosis of 9.
    assert mean_error < Z / math.sqrt(800) and sd_error < Z * math.sqrt(8 / (4 * 800))
    assert abs(evidence_error) < Z * 0.1 and count_sweeps(posterior) < 30


class Rates(torchsmc.Model):
    def log_prob(self, theta, row):
        return row - theta["rates"].sum(1, keepdim=True)


def test_evidence_of_a_shape_that_no_gaussian_overlaps(monkeypatch):
    model = Rates({"rates": Gamma(torch.full((80,), 0.5), 1.0)})
    posterior = make_filter(model, 200).fit(np.zeros(1))
    assert abs(posterior.log_evidence + 40 * math.log(2)) < Z * 0.2
    monkeypatch.setattr(evidence, "PATH_LENGTHS", ())
    monkeypatch.setattr("torchsmc.smc.chains.evidence.PATH_LENGTHS", ())
    with warns(InferenceWarning, "unsure-evidence"):
        make_filter(model, 100).fit(np.zeros(1))


class Counted(LinearRegression):
    calls = 0

    def log_prob(self, theta, batch):
        self.calls += 1
        return super().log_prob(theta, batch)


@pytest.mark.parametrize(
    ("kind", "num_rows"), [(Counted, 50), (LinearRegression, 50), (LinearRegression, 5000)]
)
def test_rows_without_noise_are_given_up_soon(kind, num_rows):
    x, model = np.random.default_rng(0).standard_normal((num_rows, 2)), kind(2)
    with raises(InferenceError, "improper-posterior"):
        make_filter(model, 200).fit((x, x @ [1.0, 2.0] + 3))
    assert kind is not Counted or 0 < model.calls < 3000
