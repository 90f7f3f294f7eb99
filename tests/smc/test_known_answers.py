"""Both ways through the data, against closed forms and quadrature."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist

import torchsmc
from tests.support import (
    ROUGH_BRIDGED_SD,
    Answer,
    KnownNoise,
    Line,
    Z,
    assert_matches,
    batches,
    line_rows,
    make_filter,
    quadrature,
)

both_methods = pytest.mark.parametrize("surrogate", [True, False])


class Custom(torchsmc.Model):
    def __init__(self, log_prob, **priors):
        super().__init__(priors)
        self.function = log_prob

    def log_prob(self, theta, batch):
        return self.function(*(value[:, None] for value in theta.values()), batch)


def fit_and_match(model, rows, answer, device, evidence_sd=None, **options):
    posterior = make_filter(model.to(device), **options).fit(rows)
    assert posterior.exact
    assert_matches(posterior, answer, evidence_sd)
    return posterior


@both_methods
@pytest.mark.parametrize("scale", [1.0, 1e4])
def test_gaussian_regression(surrogate, scale, device):
    rows, model = line_rows(3000), KnownNoise(scale=scale)
    fit_and_match(model, rows, model.answer(*rows), device, surrogate=surrogate)


@pytest.mark.parametrize("resampling", ["stratified", "residual", "multinomial"])
def test_other_resampling_schemes(resampling, device):
    rows, model = line_rows(200), KnownNoise()
    fit_and_match(model, rows, model.answer(*rows), device, resampling=resampling)


@both_methods
def test_start_by_mcmc(surrogate, device):
    rows, model = line_rows(3000), KnownNoise()
    posterior = fit_and_match(
        model, rows, model.answer(*rows), device, surrogate=surrogate, start_rows=500
    )
    assert posterior.history[0].num_rows == 500


def test_plain_importance_sampler_reads_each_later_row_once(device):
    rows, model = line_rows(1300), KnownNoise()
    pf = make_filter(model.to(device), 2000, ess_threshold=0, start_rows=1000)
    posterior = pf.fit(batches(rows, 77))
    assert posterior.history[-1].rejuvenations == 0
    assert posterior.accesses - posterior.history[0].accesses == 300
    assert_matches(posterior, model.answer(*rows), draws=posterior.ess)


@both_methods
def test_skewed_gamma_posterior(surrogate, device):
    counts = torch.tensor([0.0, 1, 0, 0, 0, 0, 0, 0, 0, 0])
    model = Custom(lambda rate, y: dist.Poisson(rate).log_prob(y), rate=dist.Gamma(0.5, 0.1))
    evidence = special.gammaln(1.5) - special.gammaln(0.5) + 0.5 * np.log(0.1) - 1.5 * np.log(10.1)
    answer = Answer(1.5 / 10.1, 1.5**0.5 / 10.1, evidence, 3 + 6 / 1.5)
    fit_and_match(model, counts, answer, device, surrogate=surrogate)


@both_methods
def test_dirichlet_posterior(surrogate, device):
    counts, alpha = np.array([3000, 40, 0, 500]), np.array([0.3, 1, 2, 0.5])
    model = Custom(lambda p, y: p[:, 0, y].log(), p=dist.Dirichlet(torch.tensor(alpha)))
    law = stats.dirichlet(alpha + counts)

    def log_beta(values):
        return special.gammaln(values).sum() - special.gammaln(values.sum())

    answer = Answer(law.mean(), law.var() ** 0.5, log_beta(alpha + counts) - log_beta(alpha), 6)
    fit_and_match(model, np.repeat(np.arange(4), counts), answer, device, surrogate=surrogate)


def test_wishart_posterior(device):
    x = np.random.default_rng(0).standard_normal((12, 2)) @ [[1, 0.5], [0, 2]]

    def log_prob(precision, rows):
        squares = torch.einsum("ri,pij,rj->pr", rows, precision[:, 0], rows)
        return (precision.logdet() - squares) / 2 - math.log(2 * math.pi)

    model = Custom(log_prob, precision=dist.Wishart(torch.tensor(4.0), torch.eye(2)))
    law = stats.wishart(16, np.linalg.inv(np.eye(2) + x.T @ x))
    point = np.eye(2)
    evidence = (
        stats.norm.logpdf(x).sum() + stats.wishart(4, np.eye(2)).logpdf(point) - law.logpdf(point)
    )
    fit_and_match(
        model, x, Answer(law.mean().ravel(), law.var().ravel() ** 0.5, evidence, 4), device
    )


@both_methods
def test_unequal_modes_keep_their_shares(surrogate, device):
    y = 4 + np.random.default_rng(0).standard_normal(5000)
    model = Custom(lambda a, y: dist.Normal(a * a, 1.0).log_prob(y), a=dist.Normal(1.0, 1.5))

    def log_joint(a):
        return (
            stats.norm.logpdf(a, 1, 1.5)
            + stats.norm.logpdf(y).sum()
            + a * a * y.sum()
            - 2500 * a**4
        )

    answer = quadrature(log_joint, np.linspace(-3, 3, 20001))
    posterior = make_filter(model.to(device), surrogate=surrogate).fit(y)
    assert posterior.exact
    assert_matches(posterior, answer, ROUGH_BRIDGED_SD if surrogate else None)


def test_four_modes_in_two_dimensions(device):
    y = np.array([3.0, 2.0]) + np.random.default_rng(0).standard_normal((3000, 2))
    model = Custom(
        lambda a, y: dist.Normal(a.abs(), 1.0).log_prob(y).sum(2), a=dist.Normal(torch.ones(2), 3.0)
    )
    parts = [
        quadrature(
            lambda a, c=c: (
                stats.norm.logpdf(a, 1, 3)
                + stats.norm.logpdf(c).sum()
                + abs(a) * c.sum()
                - 1500 * a * a
            ),
            np.linspace(-4, 4, 8001),
        )
        for c in y.T
    ]
    mean, sd, evidence, kurtosis = (np.ravel(field) for field in zip(*parts, strict=True))
    fit_and_match(model, y, Answer(mean, sd, evidence.sum(), kurtosis), device, ROUGH_BRIDGED_SD)


@both_methods
def test_support_that_depends_on_the_parameter(surrogate, device):
    y = np.random.default_rng(0).uniform(2, 4, 2500)
    model = Custom(lambda m, y: dist.Uniform(m - 1, m + 1).log_prob(y), m=dist.Uniform(0.0, 10.0))
    low, high = y.max() - 1, y.min() + 1
    evidence = np.log((high - low) / 10) - len(y) * np.log(2)
    answer = Answer((low + high) / 2, (high - low) / 12**0.5, evidence)
    fit_and_match(model, y, answer, device, surrogate=surrogate)


@pytest.mark.parametrize("kind", ["kinked", "numpy", "detached"])
def test_models_without_usable_derivatives(kind, device):
    y = np.random.default_rng(0).laplace(1, 1, 5000)
    functions = {
        "kinked": lambda m, y: -(y - m).abs(),
        "numpy": lambda m, y: y.new_tensor(-np.abs(y.cpu().numpy() - m.cpu().numpy())),
        "detached": lambda m, y: -(y - m.detach()).abs(),
    }
    answer = quadrature(
        lambda m: stats.norm.logpdf(m, 0, 5) - np.abs(y - m[:, None]).sum(1),
        np.linspace(0.85, 1.15, 601),
    )
    fit_and_match(Custom(functions[kind], m=dist.Normal(0.0, 5.0)), y, answer, device)


@pytest.mark.parametrize(
    ("surrogate", "place"),
    [(True, 0), (True, 2000), (False, 2000), pytest.param(False, 0, marks=pytest.mark.long)],
)
def test_gross_outlier(surrogate, place, device):
    (x, y), model = line_rows(2100, size=1), KnownNoise(1, scale=1e4)
    x, y = x.double(), y.double()
    y[place] = 1e6
    answer = model.answer(x, y)
    # Only the last path from the prior, of about 65 stages, is in the textbook filter's evidence.
    sd = None if surrogate else math.sqrt(65 / 400)
    fit_and_match(model, (x, y), answer, device, sd, surrogate=surrogate, shuffle=False)


@both_methods
def test_gross_outlier_with_unknown_noise(surrogate, device):
    x, y = line_rows(2500, size=1)
    y[2400] = 3000

    def log_joint(m, s):
        squares = float(y.double().square().sum()) - 2 * m * float(y.sum()) + len(y) * m * m
        prior = stats.norm.logpdf(m, 0, 10) + stats.halfcauchy.logpdf(s, 0, 2.5)
        return prior - squares / s**2 / 2 - len(y) * np.log(2 * np.pi * s**2) / 2

    answer = quadrature(log_joint, np.linspace(-6, 10, 200), np.linspace(54, 66, 200))
    fit_and_match(Line(1), (x, y), answer, device, surrogate=surrogate, shuffle=False)


@both_methods
def test_sorted_rows(surrogate, device):
    (x, y), model = line_rows(2500 if surrogate else 400), KnownNoise()
    rows = x[y.argsort()], y.sort().values
    fit_and_match(model, rows, model.answer(*rows), device, surrogate=surrogate, shuffle=False)


class Centred(torchsmc.Model):
    """Group means about a common mean."""

    def __init__(self):
        super().__init__({"mu": dist.Normal(0.0, 2.0), "groups": dist.Normal(torch.zeros(3), 3.0)})

    def log_prior(self, theta):
        groups = dist.Normal(theta["mu"][:, None], 0.5).log_prob(theta["groups"]).sum(1)
        return self.priors["mu"].log_prob(theta["mu"]) + groups

    def log_prob(self, theta, batch):
        return dist.Normal(theta["groups"][:, batch[0]], 1.0).log_prob(batch[1])


class CentredWithDraws(Centred):
    def sample_prior(self, num_particles):
        mu = self.priors["mu"].sample((num_particles,))
        return {"mu": mu, "groups": dist.Normal(mu[:, None].expand(-1, 3), 0.5).sample()}


@both_methods
@pytest.mark.parametrize("model", [Centred, CentredWithDraws])
def test_hierarchical_prior(model, surrogate, device):
    group, y = np.array([0, 0, 1, 2]), np.array([1.0, 2.0, 0.5, 3.0])
    prior = 4 + np.diag([0, 0.25, 0.25, 0.25])
    marginal = prior[np.ix_(group + 1, group + 1)] + np.eye(4)
    gain = prior[:, group + 1] @ np.linalg.inv(marginal)
    sd = (prior - gain @ prior[group + 1]).diagonal() ** 0.5
    answer = Answer(gain @ y, sd, stats.multivariate_normal(cov=marginal).logpdf(y))
    fit_and_match(model(), (group, y), answer, device, surrogate=surrogate)


def test_posterior_sd_of_1e_minus_7(device):
    x, y = (column.double() for column in line_rows(2000))
    y = x @ x.new_tensor([3.0, -2.0]) + 1e-5 * y
    model = KnownNoise(noise=1e-5)
    fit_and_match(model, (x, y), model.answer(x, y), device)


def test_monte_carlo_errors_match_the_spread_over_seeds(device):
    rows, model = line_rows(50), KnownNoise().to(device)
    truth, scores = model.answer(*rows).mean, []
    for seed in range(40):
        posterior = make_filter(model, 200, seed=seed).fit(rows)
        errors = posterior.mean["beta"].cpu().numpy() - truth
        scores.extend(errors / posterior.mcse["beta"].cpu().numpy())
    assert abs(np.sqrt(np.mean(np.square(scores))) - 1) < Z / math.sqrt(2 * len(scores))


@pytest.mark.parametrize("order", ["sorted", "one larger"])
def test_rows_that_the_cloud_rules_out_and_the_prior_does_not(order, device):
    y = np.random.default_rng(0).uniform(0, 5, 3000)
    y = np.sort(y) if order == "sorted" else np.append(y, 6)
    model = Custom(lambda top, y: dist.Uniform(0, top).log_prob(y), top=dist.Uniform(0.0, 100.0))
    law = stats.pareto(len(y) - 1, scale=y.max())
    evidence = (1 - len(y)) * np.log(y.max()) - np.log(100 * (len(y) - 1))
    answer = Answer(law.mean(), law.std(), evidence, 9)  # it has a step
    fit_and_match(model, y, answer, device, ROUGH_BRIDGED_SD, shuffle=False)


def test_density_that_is_finite_outside_its_support(device):
    y = 3 + np.random.default_rng(0).exponential(size=200)

    def unguarded(shift, y):
        return dist.Exponential(y.new_ones(())).log_prob(y - shift)

    model = Custom(unguarded, shift=dist.Uniform(-10.0, 10.0))
    evidence = -(y - y.min()).sum() - np.log(20 * 200)
    fit_and_match(model, y, Answer(y.min() - 1 / 200, 1 / 200, evidence, 9), device)


@pytest.mark.parametrize("sign", [1, -1])
def test_shifted_prior_keeps_its_edge(sign, device):
    shifted = dist.AffineTransform(2.0 * sign, float(sign))
    prior = dist.TransformedDistribution(dist.Exponential(1.0), shifted)
    model = Custom(lambda m, y: dist.Normal(m, 1.0).log_prob(y), m=prior)
    answer = quadrature(
        lambda m: 2 - sign * m + 4 * stats.norm.logpdf(m),
        np.sort(sign * np.arange(2.0005, 6, 1e-3)),
    )
    fit_and_match(model, np.zeros(4), answer, device)
