"""Simulated outcomes and intervals, against SciPy's mixtures over the same draws."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import Gamma, Normal, Poisson

import torchsmc
from tests.support import posterior_of, raises
from torchsmc import models
from torchsmc.core.quantiles import quantiles
from torchsmc.kernels.compiler import torch_twins

Z = 4.5
WEIGHTS = np.array([0.1, 0.6, 0.0, 0.3])
BETA, INTERCEPT = np.array([[0.5], [0.7], [50.0], [0.2]]), np.array([0.2, -0.1, 9.0, 0.5])
SHAPE, NU = np.array([0.6, 3.0, 1.0, 8.0]), np.array([2.0, 5.0, 1.0, 30.0])
CUTS = np.array([[-1.0, 0.5], [-2.0, 0.0], [0.0, 1.0], [0.0, 3.0]])
ROWS = {
    "x": np.array([[-6.0], [0.0], [2.0], [1.0]]),
    "offset": np.array([0.0, 1.0, -1.0, 7.0]),
    "trials": np.array([0, 7, 40, 3000]),
}
ETA = BETA @ ROWS["x"].T + ROWS["offset"]
S, E = SHAPE[:, None], ETA + INTERCEPT[:, None]


class Classes:
    def __init__(self, below):
        self.below = np.concatenate([0 * below[..., :1], below, 0 * below[..., :1] + 1], 2)

    def cdf(self, y):
        return self.below[:, np.arange(len(y)), np.floor(y).astype(int) + 1]


def case(model, law, **own):
    return model, law, {"beta": BETA, "intercept": INTERCEPT} | own


ODDS = special.softmax(np.stack([0 * E, E, ROWS["offset"] - BETA @ ROWS["x"].T + 1], 2), 2)
CASES = {
    "linear": case(models.LinearRegression(1), stats.norm(E, S), sigma=SHAPE),
    "lasso": case(models.BayesianLasso(1, "identity", lam=1), stats.norm(E, S), sigma=SHAPE),
    "Student": case(models.StudentRegression(1), stats.t(NU[:, None], E, S), sigma=SHAPE, nu=NU),
    "gamma": case(models.GammaRegression(1), stats.gamma(S, 0, np.exp(E) / S), shape=SHAPE),
    "Weibull": case(models.WeibullRegression(1), stats.weibull_min(S, 0, np.exp(E)), shape=SHAPE),
    "logistic": case(models.LogisticRegression(1), stats.bernoulli(special.expit(E))),
    "probit": case(models.ProbitRegression(1), stats.bernoulli(special.ndtr(E))),
    "binomial": case(models.BinomialRegression(1), stats.binom(ROWS["trials"], special.expit(E))),
    "Poisson": case(models.PoissonRegression(1), stats.poisson(np.exp(E))),
    "negative binomial": case(
        models.NegativeBinomialRegression(1),
        stats.nbinom(S, (S / (S + np.exp(E))).clip(1e-9)),
        shape=SHAPE,
    ),
    "ordinal": (
        models.OrdinalRegression(1, 3),
        Classes(special.expit(CUTS[:, None] - ETA[..., None])),
        {"beta": BETA, "cutpoints": CUTS},
    ),
    "multinomial": case(
        models.MultinomialRegression(1, 3),
        Classes(ODDS.cumsum(2)[..., :2]),
        beta=np.stack([BETA, -BETA], 1),
        intercept=np.stack([INTERCEPT, np.ones(4)], 1),
    ),
}


def weighted(name):
    """Many copies, as a cloud has, so that resampling keeps the weights."""
    model, law, draws = CASES[name]
    copies = {key: values.repeat(250, 0) for key, values in draws.items()}
    return posterior_of(model, WEIGHTS.repeat(250), **copies), law


def assert_quantiles(law, values, level, num_draws):
    """P(Y < value) ≤ level ≤ P(Y ≤ value), but for the error of so many draws."""
    values, error = np.asarray(values), Z * np.sqrt(level * (1 - level) / num_draws)
    with np.errstate(all="ignore"):
        below, up_to = (WEIGHTS @ law.cdf(v) for v in (np.nextafter(values, -np.inf), values))
        if (values == values.round()).all():
            below = WEIGHTS @ law.cdf(values - 1)
    assert (below <= level + error).all() and (up_to >= level - error).all()


@pytest.mark.parametrize("name", CASES)
def test_outcomes_follow_scipy(name):
    posterior, law = weighted(name)
    with torch.device("meta"):
        drawn = posterior.simulate(ROWS, 20_000, seed=0).numpy()
    assert drawn.shape == (20_000, 4)
    for level in (0.02, 0.2, 0.5, 0.8, 0.98):
        values = np.quantile(drawn, level, 0, method="inverted_cdf")
        assert_quantiles(law, values, level, 20_000)
        with np.errstate(all="ignore"):
            expected = (WEIGHTS @ law.cdf(values)).clip(0, 1)
        error = Z * np.sqrt(expected * (1 - expected) / 20_000) + 1 / 20_000
        assert (np.abs((drawn <= values).mean(0) - expected) <= error).all()


@pytest.mark.parametrize("name", [name for name in CASES if name != "multinomial"])
def test_intervals_are_scipys_quantiles(name):
    posterior, law = weighted(name)
    with torch.device("meta"):
        lower, upper = posterior.predict_interval(ROWS, 0.9)
    assert_quantiles(law, lower, 0.05, 2**15)
    assert_quantiles(law, upper, 0.95, 2**15)


@pytest.mark.parametrize("name", ["Poisson", "negative binomial", "binomial"])
def test_small_counts_have_exact_intervals(name):
    model, law, draws = CASES[name]
    posterior = posterior_of(model, **{key: values[[0, 1, 3]] for key, values in draws.items()})
    below = np.stack([law.cdf(k)[[0, 1, 3], :3].mean(0) for k in range(200)])
    for interval in np.linspace(0.05, 0.99, 12):
        ends = posterior.predict_interval({k: v[:3] for k, v in ROWS.items()}, interval)
        for end, level in zip(ends, [(1 - interval) / 2, (1 + interval) / 2], strict=True):
            assert end.tolist() == (below < level).sum(0).tolist()


def test_the_means_interval_has_the_weighted_quantiles():
    beta = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    # These weights make N(0, 1) into N(0.5, 1).
    posterior = posterior_of(models.PoissonRegression(1), np.exp(beta[:, 0] / 2), beta=beta)
    lower, upper = posterior.predict_interval([[1.0], [-2.0]], 0.8, of="mean")
    low, high = stats.norm.interval(0.8, 0.5)
    np.testing.assert_allclose(lower.log(), [low, -2 * high], atol=0.02)
    np.testing.assert_allclose(upper.log(), [high, -2 * low], atol=0.02)


def test_unordered_classes_have_intervals_only_for_their_probabilities():
    posterior, _ = weighted("multinomial")
    with raises(ValueError, "no-interval", saying="unordered classes"):
        posterior.predict_interval(ROWS)
    lower, upper = posterior.predict_interval(ROWS, of="mean")
    np.testing.assert_allclose(lower, ODDS[[0, 1, 3]].min(0))
    np.testing.assert_allclose(upper, ODDS[[0, 1, 3]].max(0))


def gaussian_line(model, count=1000):
    """beta is N(1, 0.3) and sigma is 1."""
    beta = stats.norm.ppf((np.arange(count) + 0.5) / count, 1, 0.3)[:, None]
    return posterior_of(model, beta=beta, sigma=np.ones(count))


class OwnLine(torchsmc.Model):
    def __init__(self):
        super().__init__({"beta": Normal(torch.zeros(1), 1.0), "sigma": Gamma(1.0, 1.0)})

    def simulate(self, theta, x):
        return Normal(theta["beta"] @ x.T, theta["sigma"][:, None]).sample()


@pytest.mark.parametrize("model", [models.LinearRegression(1, intercept=False), OwnLine()])
@pytest.mark.parametrize(("num_rows", "num_draws"), [(3, 2**15), (4500, 2000)])
def test_a_rows_interval_is_the_same_among_few_rows_or_many(model, num_rows, num_draws):
    x = torch.linspace(-3, 3, num_rows)[:, None]
    lower, upper = gaussian_line(model).predict_interval(x)
    sd = (1 + (0.3 * x[:, 0]).square()).sqrt()
    error = np.sqrt(0.025 * 0.975 / num_draws) / stats.norm.pdf(1.96)
    for end, expected in (lower, -1.96), (upper, 1.96):
        assert ((end - x[:, 0]) / sd - expected).square().mean().sqrt() < 2.5 * error


@pytest.mark.parametrize("name", ["linear", "negative binomial"])
def test_other_devices_give_the_same_intervals(name):
    posterior, x = weighted(name)[0], torch.linspace(-1, 1, 20)[:, None]
    with torch_twins():
        ends = posterior.predict_interval(x)
    assert all(map(torch.equal, ends, posterior.predict_interval(x)))


@pytest.mark.parametrize("model", [models.LinearRegression(1, intercept=False), OwnLine()])
def test_a_seed_gives_one_result_and_leaves_the_global_generator(model):
    posterior, x, before = gaussian_line(model), torch.ones(5, 1), torch.get_rng_state()
    first, again, other = (posterior.simulate(x, 7, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert not torch.equal(posterior.simulate(x, 7), posterior.simulate(x, 7))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_draw_has_one_set_of_parameters_and_fresh_noise_in_every_tile():
    drawn = gaussian_line(OwnLine()).simulate(torch.ones(3000, 1), 400, seed=0)
    assert drawn.mean(1).std() == pytest.approx(0.3, abs=Z * 0.3 / 800**0.5)
    assert drawn.std(1).mean() == pytest.approx(1, abs=Z / (2 * drawn.numel()) ** 0.5)
    assert len(drawn.unique(dim=1).T) == 3000


def test_a_changed_likelihood_does_not_inherit_simulate():
    def doubled(base):
        return type("Doubled", (base,), {"log_prob": lambda *given: 2 * base.log_prob(*given)})

    patched = models.LinearRegression(1, intercept=False)
    patched.log_prob = lambda theta, batch: None
    for model in (doubled(models.LinearRegression)(1), doubled(OwnLine)(), patched):
        with raises(NotImplementedError, "stale-simulate"):
            gaussian_line(model).simulate([[1.0]], 5)
        with raises(NotImplementedError, "stale-simulate"):
            gaussian_line(model).predict_interval([[1.0]])


def test_an_overridden_simulate_or_predict_sets_the_interval():
    class Shifted(models.LinearRegression):
        def simulate(self, theta, x):
            return super().simulate(theta, x) + 100

        def predict(self, theta, x):
            return super().predict(theta, x) + 100

    for of in ("outcome", "mean"):
        lower, upper = gaussian_line(Shifted(1)).predict_interval([[1.0]], of=of)
        assert 98 < lower < 101 < upper < 104


@pytest.mark.parametrize(
    "draw",
    [
        lambda out: Poisson(out[:, 0].exp()).sample(),
        lambda out: Normal(out[:, 0].exp(), (out[:, 0] / 2).exp()).rsample(),
    ],
)
def test_a_modules_model_simulates(draw):
    layer = torch.nn.Linear(1, 1, bias=False)
    model = torchsmc.Model.from_module(layer, torch.sub, Normal(0.0, 1.0), simulate=draw)
    posterior, before = posterior_of(model, weight=np.ones((10, 1, 1))), torch.get_rng_state()
    drawn = posterior.simulate(torch.full((200, 1), 3.0), 50, seed=0)
    assert torch.equal(torch.get_rng_state(), before)
    assert drawn.mean() == pytest.approx(np.exp(3), abs=Z * np.exp(1.5) / 100)
    assert drawn.var(0).mean() == pytest.approx(np.exp(3), rel=Z * 2**0.5 / 99)


def test_refusals_name_their_cause():
    line, x = gaussian_line(OwnLine()), torch.ones(2, 1)
    module = torchsmc.Model.from_module(torch.nn.Linear(1, 1), torch.sub, Normal(0.0, 1.0))
    flat = type("Flat", (OwnLine,), {"simulate": lambda self, theta, x: x[:, 0]})()
    counts, _ = weighted("binomial")
    for call, error, words in [
        (lambda: gaussian_line(torchsmc.Model(line.model.priors)).simulate(x, 1),
         NotImplementedError, "does not define simulate"),
        (lambda: gaussian_line(module).simulate(x, 1), NotImplementedError, "give from_module"),
        (lambda: line.predict_interval(x, of="mean"), NotImplementedError, "define predict"),
        (lambda: gaussian_line(flat).simulate(x, 3), ValueError, r"\[particles, rows, ...\]"),
        (lambda: line.simulate(x, 0), ValueError, "num_draws must be at least 1"),
        (lambda: line.simulate(x, 10**13), MemoryError, "Ask for fewer"),
        (lambda: line.simulate(x[:1].expand(10**7, 1), 10**5), MemoryError, "10,000,000 rows"),
        (lambda: line.simulate([[1.0], [np.nan]], 1), torchsmc.DataError, "not finite"),
        (lambda: line.predict_interval(x, 95), ValueError, "between 0 and 1"),
        (lambda: line.predict_interval(x, of="y"), ValueError, "of must be one of"),
        (lambda: counts.simulate(x, 1), torchsmc.DataError, "number of trials"),
        (lambda: counts.simulate({"x": x, "trials": [1, 2.5]}, 1), torchsmc.DataError, "count"),
    ]:  # fmt: skip
        with pytest.raises(error, match=words):
            call()


@pytest.mark.parametrize(("axis", "shared"), [(0, "particles"), (1, "rows")])
def test_noise_that_is_broadcast_is_refused(axis, shared):
    class Slipped(models.LinearRegression):
        def simulate(self, theta, x):
            mean = self.predict(theta, x)
            return mean + torch.randn_like(mean.narrow(axis, 0, 1))

    posterior = posterior_of(Slipped(1), WEIGHTS, **CASES["linear"][2])
    for ask in (posterior.predict_interval, lambda x: posterior.simulate(x, 1)):
        with raises(ValueError, "shared-noise", saying=f"all {shared} the same random numbers"):
            ask(ROWS["x"])


def test_huge_rates_stay_counts():
    posterior = posterior_of(models.PoissonRegression(1), beta=[[1.0]])
    drawn = posterior.simulate(np.array([[30.0], [60.0]]), 3, seed=0)
    np.testing.assert_allclose(drawn.log(), [[30, 60]] * 3, atol=1e-5)


def test_a_new_level_draws_its_effects_from_the_population():
    effects = models.GroupEffects(2, slopes=[0])
    model = models.MultilevelRegression(models.LinearRegression(1), {"g": effects})
    one = {"beta": [0.0], "intercept": 0.0, "sigma": 1.0, "g_sd": [2.0, 1.0], "g_cor": [0.5]}
    one["g"] = [[5.0, 1.0], [0.0, 0.0]]
    posterior = posterior_of(model, **{name: [value] * 500 for name, value in one.items()})
    rows = (np.array([[2.0], [2.0], [-1.0]]), np.array([0, -1, -1]))
    means, spreads = np.array([7, 0, 0]), np.array([0, 12, 3])
    for of, variances in ("mean", spreads), ("outcome", spreads + 1):
        with torch.device("meta"):
            ends = torch.stack(posterior.predict_interval(rows, of=of)).numpy()
        expected = means + np.outer([-1.96, 1.96], np.sqrt(variances))
        assert (np.abs(ends - expected) <= Z * 0.015 * np.sqrt(variances)).all()
    drawn = posterior.simulate(rows, 10_000, seed=0).numpy()
    assert stats.kstest(((drawn - means) / np.sqrt(spreads + 1)).ravel(), "norm").pvalue > 1e-5
    with raises(torchsmc.DataError, "bad-row", saying=r"row 3,?000.*not a level"):
        posterior.predict_interval((np.ones((3001, 1)), np.arange(3001) // 3000 * 2))


def test_gaussian_mixtures_draw_whole_rows():
    means, covariances = [[0.0, 0.0], [50.0, 1.0]], [[[1, 0.8], [0.8, 1]], [[4, -1], [-1, 1]]]
    model = models.GaussianMixture(2, 2, mean=3, scale=1)
    posterior = posterior_of(model, weights=[[0.3, 0.7]], means=[means], covariances=[covariances])
    with torch.device("meta"):
        drawn = posterior.simulate(2000, 5, seed=0).flatten(0, 1).numpy()
    is_far = drawn[:, 0] > 25
    assert is_far.mean() == pytest.approx(0.7, abs=Z * 0.21**0.5 / 100)
    for rows, mean, covariance in zip(
        (drawn[~is_far], drawn[is_far]), means, covariances, strict=True
    ):
        white = np.linalg.solve(np.linalg.cholesky(covariance), (rows - mean).T)
        assert stats.kstest((white**2).sum(0), "chi2", (2,)).pvalue > 1e-5


def test_latent_classes_draw_every_attribute():
    model = models.LatentClassMixture([3, None, 2], 2, mean=0, scale=1)
    posterior = posterior_of(
        model,
        weights=[[0.4, 0.6]],
        means=[[[-50.0], [50.0]]],
        variances=[[[1.0], [9.0]]],
        profiles_3=[[[[0.2, 0.3, 0.5]], [[0.7, 0.2, 0.1]]]],
        profiles_2=[[[[0.9, 0.1]], [[0.5, 0.5]]]],
    )
    drawn = posterior.simulate([[0, np.nan, -1]] * 100, 100, seed=0).flatten(0, 1).numpy()
    cells = (6 * (drawn[:, 1] > 0) + 2 * drawn[:, 0] + drawn[:, 2]).astype(int)
    expected = np.outer([0.2, 0.3, 0.5], [0.36, 0.04]), np.outer([0.7, 0.2, 0.1], [0.3, 0.3])
    assert stats.chisquare(np.bincount(cells), 10_000 * np.ravel(expected)).pvalue > 1e-5
    assert stats.kstest(drawn[cells >= 6, 1], "norm", (50, 3)).pvalue > 1e-5


def test_markov_mixtures_keep_each_rows_start_and_length():
    weights, matrices = [0.25, 0.75], np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.1, 0.9], [0.6, 0.4]]])
    posterior = posterior_of(
        models.MarkovMixture(2, 2), weights=[weights], transitions=matrices[None]
    )
    drawn = posterior.simulate([[1, 0, 0], [0]], 10_000, seed=0).numpy()
    assert (drawn[:, 0, 0] == 1).all() and (drawn[:, 1] == [0, -1, -1]).all()
    expected = np.einsum("k,ki,kij->ij", weights, matrices[:, 1], matrices).ravel()
    assert stats.chisquare(np.bincount(drawn[:, 0, 1:] @ [2, 1]), 10_000 * expected).pvalue > 1e-5
    with raises(torchsmc.DataError, "batch-form", saying="first state and a length"):
        posterior.simulate(5, 1)


@pytest.mark.parametrize("spread", [0.002, 0.5])
def test_many_rows_of_counts_have_their_mixtures_quantiles(spread):
    beta = np.random.default_rng(0).normal(1, spread, (512, 1))
    x = np.linspace(-3, 4, 600)[:, None]
    posterior, law = (
        posterior_of(models.PoissonRegression(1), beta=beta),
        stats.poisson(np.exp(beta @ x.T)),
    )
    for end, level in zip(posterior.predict_interval(x), (0.025, 0.975), strict=True):
        error = Z * np.sqrt(0.025 * 0.975 / 2**23 * len(x))
        assert (law.cdf(end.numpy() - 1).mean(0) < level + error).all()
        assert (law.cdf(end.numpy()).mean(0) > level - error).all()


@pytest.mark.parametrize("seed", range(12))
def test_quantiles_are_numpys_whatever_the_order_and_the_ties(seed):
    random = np.random.default_rng(seed)
    draws = random.standard_cauchy((random.integers(1, 700), 20))
    levels = [random.uniform(0, 0.1), random.uniform(), random.uniform(0.9, 1)]
    if seed % 3 == 1:  # the lowest draws crowd into a few of the groups that bound a tail
        draws[np.arange(len(draws)) % (2 * int(levels[0] * len(draws) + 1.5)) < 4] -= 1e6
    draws, method = (draws.round(), "inverted_cdf") if seed % 2 else (draws, "hazen")
    draws[0, 3] = np.nan
    expected = np.quantile(draws, levels, 0, method=method)
    np.testing.assert_allclose(quantiles(torch.from_numpy(draws), levels), expected)
