import math
from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import stats

from tests.models.mixtures.partitions import (
    Exact,
    assert_mean,
    assert_partitions,
    assert_predicts,
    gaussian_marginal,
    sample,
)
from tests.support import Z, chained_evidence_sd, make_filter, raises, warns
from torchsmc import CheckpointError, DataError, InferenceWarning, Posterior
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import GaussianMixture
from torchsmc.rejuvenators import AdaptiveBatchGibbs, MetropolisHastings

# The first and the last are one point.
ROWS = np.array([[0, 0], [0.5, 0.2], [2, 2], [2.5, 1], [-1, 1], [0, 0]])
NEW = np.array([[0, 1], [2, 1.5]])
PRIOR = {"mean": [0.5, 0], "scale": [[1, 0.3], [0.3, 0.7]], "kappa": 0.3, "dof": 3.5}


@cache
def exact(limit):
    return Exact(ROWS, partial(gaussian_marginal, **PRIOR), 1.0, limit)


def small_model(limit, device, **options):
    return GaussianMixture(2, limit, **{"max_components": 8, **PRIOR, **options}).to(device)


def blobs(num_rows, num_blobs=2, seed=0):
    labels = np.arange(num_rows) % num_blobs
    return np.random.default_rng(seed).normal(8 * np.c_[labels, labels % 2]), labels


@pytest.mark.parametrize("limit", [2, None])
@pytest.mark.parametrize("batch_size", ["auto", 0.5, 1, 4, 6])
def test_every_batch_size_matches_enumeration(limit, batch_size, device):
    if device.type != "cpu" and batch_size != "auto":
        limit = limit or 8  # other devices' mini-batch chains are truncated
    posterior, answer = (
        sample(small_model(limit, device), ROWS, 2000, batch_size=batch_size),
        exact(limit),
    )
    assert posterior.info["collapsed"] == (batch_size == "auto")
    assert_predicts(posterior, answer, NEW)
    assert_partitions(posterior, answer)


def test_torch_chains_match_enumeration(device):
    with torch_twins():
        posterior = sample(small_model(2, device), ROWS, 150, 20, chains=16, batch_size=4)
    assert_predicts(posterior, exact(2), NEW)


@pytest.mark.parametrize(
    ("limit", "rejuvenator"),
    [
        (2, AdaptiveBatchGibbs()),
        (2, AdaptiveBatchGibbs(2)),
        (2, MetropolisHastings()),
        (None, None),
    ],
)
def test_filter_evidence_matches_enumeration(limit, rejuvenator, device):
    posterior = make_filter(small_model(limit, device), rejuvenator=rejuvenator).fit(ROWS)
    error = posterior.log_evidence - exact(limit or 8).log_evidence
    assert abs(error) < Z * chained_evidence_sd(posterior)


def test_one_component_has_the_conjugate_posterior(device):
    rows = np.random.default_rng(0).normal(size=(12, 3)) @ np.triu(np.ones((3, 3))) + 5
    posterior = sample(GaussianMixture(3, 1, mean=1, scale=2, kappa=4, dof=5).to(device), rows)
    offset = rows.mean(0) - 1
    scale = 2 * np.eye(3) + 11 * np.cov(rows.T) + 3 * np.outer(offset, offset)
    centred = posterior.draws["means"][:, 0].cpu() - torch.from_numpy(1 + 0.75 * offset)
    assert_mean(centred, 0)
    assert_mean(posterior.draws["covariances"][:, 0], scale / 13)
    assert_mean(centred[:, None] * centred[..., None], scale / 13 / 16)


def test_densities_match_scipy(device):
    model = small_model(2, device, alpha=3.0)
    with torch.random.fork_rng([]):
        theta = model.sample_prior(1)
    weights, means, covariances = (value[0].cpu().numpy() for value in theta.values())
    prior, density = stats.dirichlet([1.5, 1.5]).logpdf(weights), 0
    for weight, mean, covariance in zip(weights, means, covariances, strict=True):
        prior += stats.invwishart(3.5, PRIOR["scale"]).logpdf(covariance)
        prior += stats.multivariate_normal(PRIOR["mean"], covariance / 0.3).logpdf(mean)
        density += weight * stats.multivariate_normal(mean, covariance).pdf(ROWS)
    assert model.log_prior(theta).item() == pytest.approx(prior)
    found = model.log_prob(theta, torch.from_numpy(ROWS).to(device))[0].exp()
    np.testing.assert_allclose(found.cpu(), density, 1e-7, 1e-300)


def test_old_faithful_with_default_arguments(data_dir, device):
    rows = np.loadtxt(data_dir / "faithful.csv", delimiter=",", skiprows=1)[:, 1:]
    two = sample(GaussianMixture(2, 2).to(device), rows)
    # Twice the shortfall from the published maximum is χ² on the 11 parameters.
    shortfalls = -1130.264 - two.model.log_prob(two.draws, torch.tensor(rows).to(device)).sum(1)
    assert shortfalls.min() > 0 and 5 < shortfalls.mean() < 6.5

    model = GaussianMixture(2).to(device)
    posterior, is_short = sample(model, rows, burn_in=200, chains=3, sweeps=None), rows[:, 0] < 3
    labels = model.cluster(posterior, rows).cpu().numpy()
    assert (labels == is_short).mean() > 0.95
    # A skewed cluster often takes two components, so those on each side of the gap count together.
    weights, means = posterior.draws["weights"].cpu(), posterior.draws["means"].cpu()
    for side, members in ((means[..., 0] < 3, is_short), (means[..., 0] >= 3, ~is_short)):
        share = (weights * side).sum(1)
        centre = ((weights * side)[..., None] * means).sum(1) / share[:, None]
        assert abs(share.mean() - members.mean()) < share.std()
        assert (abs(centre.mean(0).numpy() - rows[members].mean(0)) < centre.std(0).numpy()).all()


def test_the_default_prior_follows_the_units(device):
    rows, factors, shifts = blobs(100)[0], np.array([2.0**-30, 2.0**20]), np.array([0, 2.0**40])
    plain = sample(GaussianMixture(2, 2).to(device), rows, 100)
    moved = sample(GaussianMixture(2, 2).to(device), rows * factors + shifts, 100)
    back = (moved.mean["means"].cpu().numpy() - shifts) / factors
    np.testing.assert_allclose(back, plain.mean["means"].cpu(), atol=1e-6)


def test_a_default_prior_is_saved_and_kept(device, tmp_path):
    rows, model = 1e3 * blobs(80)[0], GaussianMixture(2, 1).to(device)
    first = make_filter(model, 200, rejuvenator=AdaptiveBatchGibbs())
    posterior = first.fit(rows[:20])
    posterior.save(tmp_path / "posterior.pt")
    first.save(tmp_path / "filter.pt")
    loaded = Posterior.load(tmp_path / "posterior.pt", GaussianMixture(2, 1).to(device))
    assert torch.equal(loaded.log_predictive(rows), posterior.log_predictive(rows))
    second = make_filter(GaussianMixture(2, 1).to(device), 200, rejuvenator=AdaptiveBatchGibbs())
    assert (
        second.load(tmp_path / "filter.pt").fit(rows).log_evidence == first.fit(rows).log_evidence
    )
    for other in (GaussianMixture(2, 1, scale=1.0), GaussianMixture(3, 1)):
        with raises(CheckpointError, "other-model"):
            Posterior.load(tmp_path / "posterior.pt", other)
    with warns(InferenceWarning, "prior-sets-variance", "covariances"):
        sample(model, rows / 1e3, 100)


def test_a_one_shot_stream_loses_no_row_to_the_preview(device):
    rows = torch.from_numpy(50 + blobs(1100, 1)[0][:, 0])
    posterior = make_filter(GaussianMixture(1, 1).to(device), 300).update(iter(rows.split(100)))
    assert posterior.num_rows == 1100
    assert abs(posterior.mean["means"].item() - rows.mean()) < Z / math.sqrt(1100 * 100)


def test_duplicate_points(device):
    rows = np.repeat([[0.0, 0], [1, 5], [3, 1]], [50, 40, 35], 0)
    model = GaussianMixture(2, max_components=8).to(device)
    with warns(InferenceWarning, "prior-sets-variance"):
        posterior = sample(model, rows, 200)
    assert model.cluster(posterior, rows).tolist() == [0] * 50 + [1] * 40 + [2] * 35


def test_constant_columns(device):
    rows, labels = blobs(100)
    rows[:, 1] = 7
    for fit in (sample, lambda model, rows: make_filter(model).fit(rows)):
        with raises(DataError, "constant-column", saying="column 1 is constant"):
            fit(GaussianMixture(2).to(device), rows)
    with warns(
        InferenceWarning, "prior-sets-variance", saying="variance in column 1, which is constant"
    ):
        posterior = sample(GaussianMixture(2, 2, scale=1.0).to(device), rows, 100)
    assert posterior.predict(rows).argmax(1).tolist() in (labels.tolist(), (1 - labels).tolist())


def test_a_gross_outlier_gets_its_own_component(device):
    rows, labels = blobs(100)
    rows[0] = 1e9
    model = GaussianMixture(2, 3).to(device)
    found = model.cluster(sample(model, rows, 200), rows).tolist()
    assert found == [2, *(1 - labels[1:])]


@pytest.mark.filterwarnings("ignore:AdaptiveBatchGibbs did not mix", "ignore:the chains disagree")
def test_a_truncation_that_binds_gives_a_warning(device):
    rows, model = blobs(24, 4)[0], GaussianMixture(2, max_components=3, scale=1.0).to(device)
    with warns(InferenceWarning, "truncation", "max_components"):
        posterior = sample(model, rows, 200)
    assert model.count_components(posterior)[4:].sum() > 0.5
    with warns(InferenceWarning, "truncation", "max_components"):
        make_filter(model, 100, rejuvenator=AdaptiveBatchGibbs(max_steps=5)).fit(rows[:8])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (np.array([[0, 1], [1, math.nan], [2, 3]]), "row 1: nan in column 1"),
        (np.ones((4, 3)), r"takes one tensor \[rows, 2\]"),
    ],
)
def test_bad_rows(rows, message):
    for fit in (sample, lambda model, rows: make_filter(model).fit(rows)):
        with pytest.raises(DataError, match=message):
            fit(GaussianMixture(2), rows)


@pytest.mark.parametrize(
    "arguments",
    [{"dim": 0}, {"scale": [[1, 2], [2, 1]]}, {"mean": [0, 0, 0]}, {"kappa": 0}, {"dof": 1}],
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        GaussianMixture(**{"dim": 2, **arguments})


def test_the_default_prior_suits_many_columns():
    random = np.random.default_rng(0)
    labels = np.arange(400) % 2
    rows = random.normal(random.normal(0, 2, (2, 25))[labels])
    draws = (
        GaussianMixture(25, max_components=4)
        .compile_chain([torch.from_numpy(rows)], 0, True)
        .advance(1, 400)
    )
    assert draws["sizes"][0].tolist() == [200, 200, 0, 0]
