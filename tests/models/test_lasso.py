import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import log_ndtr

from tests.latent_models import assert_mean, assert_moments, make_chains, make_sampler
from tests.support import Answer, assert_matches, expansion_of, make_filter, quadrature, raises
from torchsmc import DataError, InferenceError
from torchsmc.core.latent import sample_statistics
from torchsmc.core.space import Space
from torchsmc.density.derivatives import gradient_and_hessian
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import BayesianLasso
from torchsmc.models.lasso.model import positive_normal
from torchsmc.rejuvenators import AdaptiveBatchGibbs
from torchsmc.runtime import rng

X = np.array([-1.5, -1, -0.4, -0.2, 0.3, 0.4, 0.9, 1.1, 1.6, 2.0])[:, None]
LABELS = np.array([0, 0, 1, 0, 0, 1, 1, 0, 1, 1])
Y = np.array([0.9, 2.4, 0.6, 2.9, 1.7, 3.1, 1.2, 2.6, 3.5, 2.0])
LAM_PRIOR = (3.0, 1.0)


def log_lam_prior(log_lam):
    return stats.loggamma.logpdf(2 * log_lam, LAM_PRIOR[0]) + np.log(2)


@pytest.fixture(scope="module")
def probit_answer():
    """Of beta, intercept and log lam."""

    def log_joint(beta, intercept, log_lam):
        rows = log_ndtr((2 * LABELS[:, None] - 1) * (X * beta + intercept)).sum(0)
        prior = stats.laplace.logpdf(beta, 0, np.exp(-log_lam)) + log_lam_prior(log_lam)
        return rows + prior + stats.norm.logpdf(intercept, 0, 2.5)

    axes = np.linspace(-2, 4, 241), np.linspace(-3, 3, 25), np.linspace(-2.5, 2, 25)
    return quadrature(log_joint, *axes)


@pytest.fixture(scope="module")
def linear_answer():
    """Of beta, intercept, log sigma and log lam."""

    def log_joint(beta, intercept, log_sigma, log_lam):
        sigma = np.exp(log_sigma)
        squares = ((Y[:, None] - X * beta - intercept) ** 2).sum(0)
        rows = -squares / sigma**2 / 2 - len(Y) * (log_sigma + np.log(2 * np.pi) / 2)
        prior = stats.laplace.logpdf(beta, 0, sigma / np.exp(log_lam)) + log_lam_prior(log_lam)
        prior += stats.cauchy.logpdf(intercept, 0, 10 * sigma)
        return rows + prior + stats.halfcauchy.logpdf(sigma, 0, 25) + log_sigma

    scales = np.linspace(-1.2, 1.6, 15), np.linspace(-1.8, 1.8, 15)
    return quadrature(log_joint, np.linspace(-2, 2.5, 181), np.linspace(-0.5, 4.5, 26), *scales)


def logged(draws):
    return [value.log() if name in ("sigma", "lam") else value for name, value in draws.items()]


def long_run(model, data, size, compiled):
    """Few long compiled chains, or many short ones in torch."""
    chains = make_chains(model, data, 2 if compiled else 4000, compiled)
    sweep = chains.iterations_per_sweep(size)
    burned = chains.advance(1, size, 120 * sweep)
    return chains.advance(40_000, size, sweep) if compiled else burned


@pytest.mark.parametrize(("size", "compiled"), [(10, 1), (3, 1), (1, 1), (0.25, 1), (10, 0)])
def test_probit_matches_quadrature(size, compiled, probit_answer, device):
    model = BayesianLasso(1, lam_prior=LAM_PRIOR).to(device)
    assert_moments(logged(long_run(model, (X, LABELS), size, compiled)), probit_answer)


@pytest.mark.parametrize("compiled", [True, False])
def test_linear_matches_quadrature(compiled, linear_answer, device):
    model = BayesianLasso(1, "identity", lam_prior=LAM_PRIOR).to(device)
    assert_moments(logged(long_run(model, (X, Y), 10, compiled)), linear_answer)


@pytest.mark.parametrize("rejuvenator", [None, AdaptiveBatchGibbs(), AdaptiveBatchGibbs(3)])
def test_the_filter_matches_quadrature(rejuvenator, probit_answer, device):
    model = BayesianLasso(1, lam_prior=LAM_PRIOR).to(device)
    posterior = make_filter(model, rejuvenator=rejuvenator).fit((X, LABELS))
    draws = dict(zip(posterior.draws, logged(posterior.draws), strict=True))
    assert_matches(replace(posterior, _draws=draws), probit_answer)


def test_the_linear_prior_and_statistics_are_as_documented():
    model, generator = (
        BayesianLasso(1, "identity", lam_prior=LAM_PRIOR),
        rng.make_generator(0, "cpu"),
    )
    with rng.borrowed_global_rng(generator):
        theta = model.sample_prior(4000)
    beta, intercept, sigma, lam = (value.numpy().ravel() for value in theta.values())
    expected = stats.laplace.logpdf(beta, 0, sigma / lam) + stats.halfcauchy.logpdf(sigma, 0, 25)
    expected += stats.cauchy.logpdf(intercept, 0, 10 * sigma) + log_lam_prior(np.log(lam))
    assert model.log_prior(theta).numpy() == pytest.approx(expected - np.log(lam))
    assert stats.kstest(beta * lam / sigma, "laplace").pvalue > 1e-4
    batch = model._prepare((torch.tensor(X), torch.tensor(Y)))
    plain = model.statistics(model.sample_latents(theta, batch, generator), batch)
    fused = sample_statistics(model, theta, batch, generator)
    assert all(torch.allclose(plain[name], fused[name]) for name in plain)


@pytest.mark.parametrize("link", ["probit", "identity"])
def test_closed_form_expansion_is_autograds(link):
    model = BayesianLasso(1, link).double()
    space, batch = Space(model), model._prepare((torch.tensor(X), torch.tensor(LABELS)))
    centre = space.landmarks(1)
    expected = gradient_and_hessian(
        lambda points: model.log_prob(space.constrain(points), batch).sum(1), centre[0]
    )
    torch.testing.assert_close(expansion_of(space, centre[0], batch), expected)


@pytest.mark.parametrize("mean", [40.0, 1.0, -0.3, -8.0, -29.0, -31.0, -1e3, -1e9])
def test_truncated_normals_hold_in_the_tail_in_the_kernel_and_its_twin(mean, device):
    generator = rng.make_generator(0, device)
    means = torch.full((4000,), mean, dtype=torch.float64, device=device)
    model = BayesianLasso(1, intercept=False, lam=1.0).to(device)
    row = means.new_ones(1, 1), means.new_ones(1)
    fused = sample_statistics(model, {"beta": means[:, None]}, row, generator)["cross"][:, 0]
    law = stats.truncnorm(-mean, np.inf, mean) if mean > -1e6 else stats.expon(0, -1 / mean)
    for draws in (positive_normal(means, generator), fused):
        assert draws.min() > 0 and stats.kstest(draws.cpu(), law.cdf).pvalue > 1e-4


def test_separable_labels_are_held_by_the_prior():
    def log_joint(beta):
        return log_ndtr(np.abs(X) * beta).sum(0) - np.abs(beta)

    model = BayesianLasso(1, intercept=False, lam=1.0)
    draws = make_sampler(model, batch_size="full").fit((X, X[:, 0] > 0), 4000, thin=20).draws
    answer = quadrature(log_joint, np.linspace(-2, 30, 3201))
    assert_moments([draws["beta"].reshape(3, -1)], answer)


def test_zero_constant_and_duplicate_columns_keep_their_prior_where_rows_say_nothing():
    x = np.hstack([X, X, np.zeros_like(X), np.ones_like(X)])
    draws = make_sampler(BayesianLasso(4, lam=2.0)).fit((x, LABELS), 2000).draws
    beta = draws["beta"].reshape(3, -1, 4)
    assert_moments([beta[..., 2]], Answer(np.zeros(1), np.sqrt([2]) / 2))
    assert_mean(beta[..., 0] - beta[..., 1], 0.0)


def test_diabetes_matches_park_and_casella(data_dir, device):
    table = np.loadtxt(data_dir / "diabetes.csv", delimiter=",", skiprows=1)
    paper = json.loads((data_dir / "diabetes.reference.json").read_text())
    x = table[:, :10] - table[:, :10].mean(0)
    data, keys = (x / np.linalg.norm(x, axis=0), table[:, 10]), ("q025", "median", "q975")

    def fit(**options):
        return make_sampler(BayesianLasso(10, "identity", **options).to(device)).fit(
            data, 20_000, thin=1
        )

    posterior = fit(lam=0.237)
    printed = [[c[key] for c in paper["digitised_from_figure_2"]["coef"].values()] for key in keys]
    errors = posterior.quantile([0.025, 0.5, 0.975])["beta"].cpu() - torch.tensor(printed)
    assert (errors / posterior.stddev["beta"].cpu()).abs().max() < 0.15
    posterior = fit(lam_prior=(1, 1.78))
    printed = paper["stated_in_text"]["lambda_posterior_under_Gamma(1,1.78)_on_lambda_squared"]
    assert posterior.quantile([0.025, 0.5, 0.975])["lam"].tolist() == pytest.approx(
        [printed[key] for key in keys], abs=0.15 * float(posterior.stddev["lam"])
    )


def test_bad_input_is_refused():
    for options in ({"link": "logit"}, {"lam": 0}, {"lam_prior": (1, 0)}, {"num_features": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            BayesianLasso(**{"num_features": 1, **options})
    with raises(DataError, "bad-row", saying="not a valid label"):
        make_sampler(BayesianLasso(1)).fit((X, Y))
    linear = BayesianLasso(1, "identity")
    for y in (0 * Y, 0 * Y + 5, Y + 1e9):
        with raises(DataError, "constant-target", "y"):
            make_sampler(linear).fit((X, y))
        with torch_twins(), raises(InferenceError, "draw-not-finite", "beta"):
            make_sampler(linear).fit((X, y))
