"""Leave-one-out against ArviZ, closed forms and refits. Most posteriors here are exact draws."""

import math
import warnings
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import gammaln

import torchsmc
from tests.support import KnownNoise, Z, make_filter, raises, warns
from torchsmc import DataError, InferenceWarning, models
from torchsmc.core.evaluation import checked_log_prob, prepared
from torchsmc.core.space import Space
from torchsmc.data.batch import take
from torchsmc.data.ledger import Ledger
from torchsmc.kernels.compiler import torch_twins
from torchsmc.results.loo import calm, scoring
from torchsmc.results.parts import Parts
from torchsmc.results.posterior import assemble
from torchsmc.results.regressions import fused_moments

arviz = pytest.importorskip("arviz")


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def posterior_of(model, draws, num_rows, log_weights=None, num_chains=None):
    count = len(next(iter(draws.values())))
    log_weights = torch.zeros(count).double() if log_weights is None else log_weights
    given = model, draws, log_weights.log_softmax(0), math.nan, True, num_rows, Ledger()
    return assemble(Parts(*given, num_chains=num_chains))


def gaussian(x, y, num_draws=4000, widening=1.0, weights=1.0):
    """`KnownNoise`'s posterior, by importance sampling from a Gaussian so much wider."""
    covariance = torch.linalg.inv(x.T * weights @ x + torch.eye(x.shape[1]) / 100)
    white = widening * normal(num_draws, x.shape[1], seed=1)
    beta = covariance @ (x.T * weights) @ y + white @ torch.linalg.cholesky(covariance).T
    return {"beta": beta}, white.square().sum(1) * (widening**-2 - 1) / 2


def line(num_rows, size=2):
    x = normal(num_rows, size)
    return x, x.sum(1) + normal(num_rows, seed=2)


def closed_form(x, y, weights=None):
    """Without one copy of each row, or without all of a row that has less than one."""
    weights = torch.ones(len(x)).double() if weights is None else weights
    covariance = torch.linalg.inv(x.T * weights @ x + torch.eye(x.shape[1]) / 100)
    residuals, spread = y - x @ covariance @ (x.T * weights) @ y, (x @ covariance * x).sum(1)
    kept = 1 - weights.clamp_max(1) * spread
    return torch.distributions.Normal(0, (1 + spread / kept).sqrt()).log_prob(residuals / kept)


def monte_carlo_errors(posterior, rows, worth):
    """Of each row's log mean ratio, and of their sum."""
    ratios = (-checked_log_prob(posterior.model, posterior.draws, rows)).exp()
    ratios = ratios / ratios.mean(0)
    return ratios.std(0) / worth**0.5, float(ratios.sum(1).std()) / worth**0.5


def arviz_loo(posterior, rows):
    chains = posterior.num_chains or 1
    values = checked_log_prob(posterior.model, posterior.draws, prepared(posterior.model, rows))
    groups = {"posterior": posterior.draws, "log_likelihood": {"y": values.double()}}
    groups = {
        group: {k: v.unflatten(0, (chains, -1)).numpy() for k, v in arrays.items()}
        for group, arrays in groups.items()
    }
    with warnings.catch_warnings(action="ignore"):
        return arviz.loo(arviz.from_dict(**groups), pointwise=True)


def assert_same(loo, expected, tolerance=1e-8):
    np.testing.assert_allclose(loo.pointwise, expected.loo_i, atol=tolerance)
    np.testing.assert_allclose(loo.pareto_k, expected.pareto_k, atol=100 * tolerance)
    totals = expected.elpd_loo, expected.se, expected.p_loo
    assert (loo.elpd, loo.se, loo.p_eff) == pytest.approx(totals, abs=100 * tolerance)
    assert loo.k_threshold == pytest.approx(expected.good_k)


@pytest.mark.parametrize("kind", ["independent", "chains", "copies"])
def test_equals_arviz_and_names_the_unreliable_row(kind):
    x, y = line(60)
    x[17], y[17] = 12.0, -20.0
    draws, _ = gaussian(x, y, 1000)
    if kind != "independent":  # repeats tie, and give chains a longer tail
        draws = {"beta": draws["beta"].repeat_interleave(3, 0)}
    posterior = posterior_of(KnownNoise(), draws, 60, num_chains=4 if kind == "chains" else None)
    with warns(
        InferenceWarning, "high-pareto-k", saying=r"unreliable for \d of 60 rows.*: row 17 \(k = "
    ):
        loo = posterior.loo((x, y))
    assert_same(loo, arviz_loo(posterior, (x, y)))
    assert "row 17" in repr(loo) and f"{loo.p_eff:.1f}" in repr(loo)


def test_a_gibbs_mixture_equals_arviz():
    rows = normal(80, 1) + 6 * (torch.arange(80) % 2)[:, None]
    sampler = torchsmc.GibbsSampler(models.GaussianMixture(1, 2), seed=0, progress=False)
    posterior = sampler.fit(rows, num_draws=300)
    with warnings.catch_warnings(action="ignore"):
        assert_same(posterior.loo(rows), arviz_loo(posterior, rows), 1e-6)
    with warns(InferenceWarning, "not-the-fitted-rows"):
        posterior.loo(rows / 1.01)


@pytest.mark.parametrize("widening", [1.0, 1.6])
@pytest.mark.parametrize("small_fit", [0, 1000])
def test_matches_the_closed_form(widening, small_fit, monkeypatch):
    monkeypatch.setattr(scoring, "SMALL_FIT", small_fit)
    rows = line(100)
    even = posterior_of(KnownNoise(), gaussian(*rows)[0], 100)
    draws, log_weights = gaussian(*rows, widening=widening)
    draws["beta"][5], log_weights[5] = math.nan, -math.inf
    posterior = posterior_of(KnownNoise(), draws, 100, log_weights)
    loo, (errors, error) = posterior.loo(rows), monte_carlo_errors(even, rows, posterior.ess)
    assert ((loo.pointwise - closed_form(*rows)).abs() < Z * errors).all()
    assert abs(loo.elpd - closed_form(*rows).sum()) < Z * error
    gains = posterior_of(KnownNoise(), take(draws, slice(6, None)), 100, log_weights[6:])
    assert abs(loo.p_eff - (gains.log_predictive(rows) - closed_form(*rows)).sum()) < Z * error


class Weighted(models.LinearRegression):
    """A user's likelihood, with a known noise."""

    def log_prob(self, theta, batch):
        return super().log_prob({**theta, "sigma": torch.ones_like(theta["beta"][:, 0])}, batch)


@pytest.mark.parametrize("small_fit", [0, 1000])
def test_one_copy_of_a_weighted_row_is_left_out(small_fit, monkeypatch):
    monkeypatch.setattr(scoring, "SMALL_FIT", small_fit)
    (x, y), model = line(50), Weighted(2, intercept=False)
    counts = torch.arange(50) % 4 + 1
    repeated = x.repeat_interleave(counts, 0), y.repeat_interleave(counts)
    posterior = posterior_of(model, gaussian(*repeated)[0], len(repeated[1]))
    loo, expected = posterior.loo({"x": x, "y": y, "weights": counts}), posterior.loo(repeated)
    assert (loo.elpd, loo.se, loo.p_eff) == pytest.approx(
        (expected.elpd, expected.se, expected.p_eff)
    )
    torch.testing.assert_close(loo.pointwise.repeat_interleave(counts), expected.pointwise)
    torch.testing.assert_close(loo.pareto_k.repeat_interleave(counts), expected.pareto_k)

    weights = (torch.arange(50) % 5).double() / 2
    posterior = posterior_of(model, gaussian(x, y, weights=weights)[0], 50)
    loo = posterior.loo({"x": x, "y": y, "weights": weights})
    errors, _ = monte_carlo_errors(posterior, (x, y), 4000)
    assert ((loo.pointwise - closed_form(x, y, weights)).abs() < Z * errors).all()
    assert loo.elpd == pytest.approx(float(loo.pointwise @ weights))


def test_matches_refits_and_knows_the_fitted_rows(tmp_path):
    x = normal(40, 1)
    rows = x, (x[:, 0] + normal(40, seed=3) > 0).double()
    posterior = make_filter(models.LogisticRegression(1)).fit(rows)
    loo, (errors, _) = posterior.loo(rows), monte_carlo_errors(posterior, rows, 400)
    for row in loo.pointwise.argsort()[:2].tolist():
        others = take(rows, torch.arange(40)[torch.arange(40) != row])
        refit = make_filter(posterior.model).fit(others).log_predictive(take(rows, slice(40)))
        assert abs(loo.pointwise[row] - refit[row]) < Z * math.sqrt(2) * errors[row]

    posterior.save(tmp_path / "fit.pt")
    posterior = torchsmc.Posterior.load(tmp_path / "fit.pt", posterior.model)
    backwards = [take(rows, torch.tensor([row, row - 1])) for row in range(39, 0, -2)]
    torch.testing.assert_close(posterior.loo(iter(backwards)).pointwise.flip(0), loo.pointwise)
    with warns(InferenceWarning, "not-the-fitted-rows"):
        assert posterior.loo((x * 0.9, rows[1])).notes
    with warns(
        InferenceWarning, "not-the-fitted-rows", saying="the fit had 40 rows, and these are 30"
    ):
        posterior.loo(take(rows, slice(30)))


def test_an_update_knows_all_its_rows():
    rows, sampler = line(200), make_filter(KnownNoise())
    sampler.fit(take(rows, slice(100)))
    assert sampler.update(take(rows, slice(100, None))).loo(rows).notes == []


def test_poisson_rows_match_the_conjugate_answer():
    class Counts(torchsmc.Model):
        def log_prob(self, theta, y):
            return torch.distributions.Poisson(theta["rate"][:, None]).log_prob(y)

    rng = np.random.default_rng(0)
    y = rng.poisson(3, 30).astype(float)
    draws = {"rate": torch.from_numpy(rng.gamma(1 + y.sum(), 1 / 31, 4000))}
    posterior = posterior_of(Counts({"rate": torch.distributions.Exponential(1.0)}), draws, 30)
    shape = 1 + y.sum() - y
    exact = gammaln(shape + y) - gammaln(shape) - gammaln(y + 1)
    exact += shape * math.log(30 / 31) - y * math.log(31)
    errors, _ = monte_carlo_errors(posterior, torch.from_numpy(y), 4000)
    assert (np.abs(posterior.loo(y).pointwise.numpy() - exact) < Z * errors.numpy()).all()


def near_a_point(model, spread, num_rows, num_draws=333):
    space = Space(model)
    positions = 0.2 + spread * normal(num_draws, space.dimension, seed=4)
    return posterior_of(model, space.constrain(positions), num_rows, normal(num_draws, seed=5) / 3)


CLASSES = torch.arange(301) % 3
CASES = {
    "logistic": (models.LogisticRegression(3), CLASSES == 0),
    "linear": (models.LinearRegression(3), normal(301, seed=6)),
    "poisson": (models.PoissonRegression(3), CLASSES * 2),
    "ordinal": (models.OrdinalRegression(3, 3), CLASSES),
    "multinomial": (models.MultinomialRegression(3, 3), CLASSES),
    "weibull": (models.WeibullRegression(3), torch.stack([CLASSES + 0.5, CLASSES % 2], 1)),
}


@pytest.mark.filterwarnings("ignore:.*(unreliable|Sparse CSR)")
@pytest.mark.parametrize("name", [*CASES, "sparse"])
def test_the_kernel_and_the_series_keep_their_bound(name, monkeypatch):
    (model, y), x = CASES.get(name, CASES["logistic"]), normal(301, 3)
    x[:20] *= 10
    rows = {"x": x.to_sparse_csr() if name == "sparse" else x, "y": y, "offset": x[:, 0] / 9}
    posterior, rows = near_a_point(model, 0.03, 301), prepared(model, rows)
    weights = posterior.log_weights.exp()
    values = checked_log_prob(model, posterior.draws, rows).double().T
    moments, _ = fused_moments(model, posterior.draws, weights, rows)
    twin = calm.moments_of(values, weights)
    is_calm = calm.is_calm(moments)
    assert torch.equal(is_calm, calm.is_calm(twin)) and 0 < (~is_calm).sum() < 150

    smoothed = posterior.loo(rows)
    monkeypatch.setattr(scoring, "SMALL_FIT", 0)
    loo = posterior.loo(rows)
    rounding = 10 * torch.finfo(rows["x"].dtype).eps * (1 + values.abs().amax(1))
    error = loo.pointwise + ((-values).exp() @ weights).log()
    assert (error.abs() < 0.0012 * twin.second + rounding)[is_calm].all()
    assert ((loo.pointwise - smoothed.pointwise).abs() <= rounding)[~is_calm].all()
    assert (loo.pareto_k[is_calm] < 0.5).all()
    gaps = (loo.pareto_k - calm.scores(twin, None, posterior.ess)[2])[is_calm]
    assert gaps.abs().quantile(0.9) < 1e-3


@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.2])
def test_a_calm_rows_k_estimates_its_tail(shape):
    uniform = torch.rand(40, 20_000, generator=torch.Generator().manual_seed(0)).double()
    ratios = 1 + 1e-3 * (-uniform.log() if shape == 0 else (uniform**-shape - 1) / shape)
    moments = calm.moments_of(-ratios.log(), torch.full((20_000,), 1 / 20_000))
    k = calm.scores(moments, None, 20_000)[2]
    # The prior pulls by ten ratios in about 1,500.
    assert calm.is_calm(moments).all()
    assert abs(k.mean() - shape) < Z * k.std() / 40**0.5 + (0.5 - shape) / 150


def test_rows_that_no_draw_moves_or_that_one_rules_out():
    x, y = line(30)
    x[3] = 0
    posterior = posterior_of(KnownNoise(), gaussian(x, y)[0], 30)
    loo = posterior.loo((x, y))
    assert loo.pareto_k[3] == 0
    assert float(loo.pointwise[3]) == pytest.approx(float(closed_form(x, y)[3]))

    class Bounded(KnownNoise):
        def log_prob(self, theta, batch):
            is_out = theta["beta"][:, :1] > posterior.draws["beta"][:, 0].quantile(0.9)
            return super().log_prob(theta, batch).masked_fill(is_out & (batch[1] < 0), -math.inf)

    with pytest.warns(InferenceWarning, match=r"\(k = inf\); and \d+ more") as caught:
        loo = replace(posterior, model=Bounded()).loo((x, y))
    assert loo.elpd == -math.inf and not loo.pointwise.isnan().any() and "-inf" in repr(loo)
    assert caught[0].filename == __file__
    with raises(DataError, "impossible-row"):
        torchsmc.compare({"a": loo})
    with raises(DataError, "no-rows", saying="no rows"):
        posterior.loo((x[:0], y[:0]))


@pytest.mark.filterwarnings("ignore:.*unreliable")
@pytest.mark.parametrize("path", [nullcontext, torch_twins])
def test_every_tensor_is_made_on_the_models_device(path, monkeypatch):
    monkeypatch.setattr(scoring, "SMALL_FIT", 0)
    (model, y), x = CASES["logistic"], normal(301, 3)
    posterior, rows = near_a_point(model, 0.1, 301), {"x": x, "y": y, "weights": CLASSES}
    expected = posterior.loo(rows).elpd
    with torch.device("meta"), path():
        ranking = torchsmc.compare(dict.fromkeys("ab", posterior.loo(rows)))
        assert posterior.to_arviz(rows).log_likelihood.y.shape[2] == CLASSES.sum()
    assert ranking["b"]["elpd"] == pytest.approx(expected, abs=1e-3)
    assert (ranking["b"]["se_diff"], ranking["b"]["weight"]) == (0, 0.5)
