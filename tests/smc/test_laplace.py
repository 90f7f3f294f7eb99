"""Regressions that start at their mode: wide, sparse, one-sided, and those that must not."""

import json

import numpy as np
import pytest
import torch
from scipy import sparse, special, stats
from torch.distributions import Normal

from experiments.references import Table
from tests.support import (
    ROUGH_BRIDGED_SD,
    Answer,
    KnownNoise,
    assert_matches,
    chained_evidence_sd,
    flat,
    logistic_rows,
    make_filter,
    quadrature,
)
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import LinearRegression, LogisticRegression, PoissonRegression
from torchsmc.rejuvenators import MetropolisHastings


def test_more_coefficients_than_particles(device):
    x, y = logistic_rows(30_000, 220)
    answer = Answer(**vars(Table(x.numpy(), y.numpy()).reference(200)))
    posterior = make_filter(LogisticRegression(220, intercept=False).to(device), 200).fit((x, y))
    assert posterior.exact and posterior.ess > 160 and posterior.accesses < 12 * len(y)
    # Both evidences are means of about 200 weights, whose relative variance is under 1/4.
    assert_matches(posterior, answer, evidence_sd=(2 * 0.25 / 200) ** 0.5, draws=160)


def test_wide_linear_regression_has_the_scales_mean_and_not_its_mode():
    random = np.random.default_rng(0)
    x = random.standard_normal((3000, 150))
    y = x[:, 0] + random.standard_normal(3000)
    sigmas = np.linspace(0.9, 1.1, 41)
    evidence = [KnownNoise(150, 2.5, sigma).answer(x, y).log_evidence for sigma in sigmas]
    scale = quadrature(lambda s: evidence + stats.halfcauchy.logpdf(s, 0, 2.5), sigmas)
    posterior = make_filter(LinearRegression(150, intercept=False)).fit((x, y))
    assert abs(posterior.mean["sigma"].item() - scale.mean) < 4.5 * scale.sd / 20
    assert posterior.log_evidence == pytest.approx(scale.log_evidence, abs=0.15)
    assert posterior.accesses < 40 * len(y)


def levels(counts, events):
    """Dummies with no intercept, so that each coefficient has a posterior of its own."""
    level = np.repeat(np.arange(len(counts)), counts)
    y = np.concatenate([np.arange(n) < k for n, k in zip(counts, events, strict=True)])
    return sparse.csr_array((np.ones(len(y)), (np.arange(len(y)), level))), y.astype(float)


def level_answers(counts, events, scale, log_density):
    axis = np.linspace(-18, 12, 30_001)
    each = {
        (n, k): quadrature(
            lambda b, n=n, k=k: log_density(scale * b, n, k) + stats.norm.logpdf(b, 0, 2.5), axis
        )
        for n, k in set(zip(counts, events, strict=True))
    }
    answers = [each[pair] for pair in zip(counts, events, strict=True)]
    mean, sd, evidence, kurtosis = (np.ravel(column) for column in zip(*answers, strict=True))
    return Answer(mean, sd, evidence.sum(), kurtosis)


def binomial(eta, n, k):
    return k * special.log_expit(eta) + (n - k) * special.log_expit(-eta)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scale", [1, 100])
def test_levels_without_events_are_one_sided(scale, seed):
    counts, events = [3, 40, 900, 7, 500, 500, 500], [0, 0, 0, 7, 100, 250, 2]
    x, y = levels(counts, events)
    posterior = make_filter(LogisticRegression(7, intercept=False), seed=seed).fit(
        (scale * x.toarray(), y)
    )
    answer = level_answers(counts, events, scale, binomial)
    assert_matches(posterior, answer, chained_evidence_sd(posterior))  # no Gaussian fits it


@pytest.mark.parametrize("seed", range(4))
def test_a_long_tail_leaves_the_evidence_unbiased(seed):
    counts, events = [3000, 500], [0, 250]
    x, y = levels(counts, events)
    model = LogisticRegression(2, intercept=False)
    posterior = make_filter(model, seed=seed).fit((40 * x.toarray(), y))
    assert_matches(posterior, level_answers(counts, events, 40, binomial), ROUGH_BRIDGED_SD)


def test_counts_in_the_billions():
    y = np.random.default_rng(0).poisson(5e9, 50).astype(float)
    model = PoissonRegression(1, intercept=False, prior=Normal(0, 20))
    posterior = make_filter(model).fit((np.ones((50, 1)), y))
    # Beside so many events the prior is flat, and the rate has a gamma posterior.
    mean, variance = special.digamma(y.sum()) - np.log(50), special.polygamma(1, y.sum())
    assert_matches(posterior, Answer(mean, np.sqrt(variance)))


def test_one_sided_levels_among_many_sparse_ones():
    counts, events = [150] * 137 + [2000, 300, 5], [60] * 137 + [0, 0, 0]
    posterior = make_filter(LogisticRegression(140, intercept=False)).fit(levels(counts, events))
    assert_matches(posterior, level_answers(counts, events, 1, binomial))


def test_chains_give_way_where_they_would_crawl_along_a_wall():
    counts, events = [150] * 40 + [2000, 300, 5], [60] * 40 + [0, 0, 0]
    x, y = levels(counts, events)
    posterior = make_filter(LogisticRegression(43, intercept=False)).fit((10 * x, y))
    assert "steps had to be too short" in posterior.info["method"]
    assert posterior.accesses < 200 * len(y)  # chains take thousands
    answer = level_answers(counts, events, 10, binomial)
    assert_matches(posterior, answer, chained_evidence_sd(posterior))


def test_separated_counts_move_on_a_sample_of_the_rows():
    counts, events = [30_000, 30_000], [0, 9000]
    x, y = levels(counts, events)
    posterior = make_filter(PoissonRegression(2, intercept=False)).fit((x.toarray(), y))
    assert posterior.accesses < 15 * len(y)
    assert_matches(
        posterior, level_answers(counts, events, 1, lambda e, n, k: k * e - n * np.exp(e))
    )


@pytest.mark.parametrize("model", [LogisticRegression, PoissonRegression, LinearRegression])
@pytest.mark.parametrize("twins", [False, True])
def test_sparse_rows_give_the_dense_rows_posterior(model, twins):
    x, y = logistic_rows(5000, 20)
    x = x.double() * (torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.2)
    dense = make_filter(model(20).double(), 100).fit((x, y))
    fit = make_filter(model(20).double(), 100).fit
    found = (torch_twins()(fit) if twins else fit)((sparse.csr_array(x.numpy()), y))
    assert flat(found.mean) == pytest.approx(flat(dense.mean), abs=1e-6)
    assert found.log_evidence == pytest.approx(dense.log_evidence, abs=1e-4)


@pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")
@pytest.mark.parametrize(("num_rows", "level"), [(300, 200.0), (3000, 200.0)])
def test_prior_in_conflict_with_the_rows_gives_the_dominant_mode(num_rows, level):
    # Either the mean is near the level, or it stays near zero and the level is called noise.
    y = level + np.random.default_rng(0).standard_normal(num_rows)
    sums, squares = y.sum(), y @ y

    def log_joint(m, s):
        misfit = squares - 2 * m * sums + num_rows * m * m
        prior = stats.norm.logpdf(m, 0, 2.5) + stats.halfcauchy.logpdf(s, 0, 2.5)
        return prior - misfit / s**2 / 2 - num_rows * np.log(2 * np.pi * s**2) / 2

    far = quadrature(log_joint, np.linspace(-10, 40, 400), np.linspace(120, 280, 400))
    near = quadrature(log_joint, np.linspace(198, 201, 600), np.linspace(0.8, 1.5, 400))
    model = LinearRegression(1, intercept=False, prior=Normal(0, 2.5))
    posterior = make_filter(model).fit((np.ones((num_rows, 1)), y))
    assert_matches(posterior, max(far, near, key=lambda answer: answer.log_evidence))


def test_a_chosen_move_carries_the_cloud():
    rows, move = logistic_rows(500), MetropolisHastings("random_walk")
    assert (
        make_filter(LogisticRegression(3), 200, rejuvenator=move).fit(rows).history[0].rejuvenations
    )


def test_cloud_is_called_approximate_until_the_fit_ends():
    seen = []
    pf = make_filter(LogisticRegression(3), 200, callbacks=[lambda p: seen.append(p.exact)])
    assert pf.fit(logistic_rows(500)).exact and seen == [False]


def test_covtype(data_dir):
    table = np.load(data_dir / "regression/covtype.npz")
    reference = json.loads((data_dir / "regression/covtype.reference.json").read_text())
    x = table["x"].astype(np.float32)
    x = (x - x.mean(0, dtype=float).astype(np.float32)) / x.std(0, dtype=float).astype(np.float32)
    posterior = make_filter(LogisticRegression(54)).fit((x, table["y"] == 2))
    mean, sd = (np.roll(flat(moment), 1) for moment in (posterior.mean, posterior.stddev))
    # The reference is itself good to about 0.05 sd.
    assert np.abs((mean - reference["mean"]) / reference["sd"]).max() < 0.05 + 4.5 / 30
    assert np.abs(sd / reference["sd"] - 1).max() < 0.03 + 4.5 / 40
    assert posterior.accesses < 20 * len(x)  # chains would crawl along its separated levels
