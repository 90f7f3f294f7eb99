"""Likelihoods and states at fixed parameters, by compiled loops and by torch."""

from contextlib import nullcontext
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Dirichlet, LogNormal, Normal, Poisson, StudentT

import torchsmc
from tests.series import exact
from tests.series.exact import at, tensor
from tests.support import make_filter, raises
from torchsmc.core import paths, traced_loop
from torchsmc.core.abilities import running
from torchsmc.core.series import carry_on, scanner_of
from torchsmc.core.space import Space
from torchsmc.data import Series
from torchsmc.data.batch import leaves, take
from torchsmc.data.series import Keyed, Layout
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import Garch, HiddenMarkov, LinearGaussian

WAYS = pytest.mark.parametrize("way", [nullcontext, torch_twins], ids=["compiled", "torch"])


@pytest.fixture(autouse=True)
def few_rows_are_traced(monkeypatch):
    monkeypatch.setattr(traced_loop, "_PLAIN_STEPS", 0)


def fixed(own):
    return LinearGaussian({"unused": Normal(0.0, 1.0)}, lambda _: own)


@WAYS
@settings(max_examples=6)
@given(st.integers(1, 4), st.integers(1, 3), st.integers(1, 2), st.integers(0, 999))
def test_kalman_filter_and_smoother_match_one_large_gaussian(way, size, outcomes, columns, seed):
    random, count = np.random.default_rng(seed), 7

    def sparse(*shape):
        return random.choice([0, 1, -1, 0.4, -0.7], shape)

    def covariance(length, rank):
        root = random.normal(size=(length, rank))
        return root @ root.T

    own = {
        "transition": sparse(size, size) * 0.8,
        "transition_covariance": covariance(size, max(size - 1, 1)),
        "observation": sparse(outcomes, size),
        "observation_covariance": covariance(outcomes, outcomes + 1),
        "initial_mean": random.normal(size=size),
        "initial_covariance": covariance(size, size + 1),
        "drift": sparse(size),
        "intercept": sparse(outcomes),
        "beta": random.normal(size=(outcomes, columns)),
        "loading": sparse(columns, size),
    }
    x, y = random.normal(size=(count, columns)), random.normal(size=(count, outcomes))
    y[random.random(y.shape) < 0.25] = np.nan
    joint, rows, posterior = (
        exact.joint_gaussian(own, x),
        (tensor(x), tensor(y)),
        at(fixed(own), unused=0),
    )
    with way(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(paths, "_HELD", 3 * (size + size**2))  # so that the rows come in stretches
        scores = posterior.model.log_prob(posterior.draws, rows)[0].cumsum(0)
        filtered, smoothed = posterior.filtered(rows), posterior.smoothed(rows)
    for t in range(count):
        seen = np.r_[[np.nan] * count * size, y[: t + 1].ravel(), [np.nan] * y[t + 1 :].size]
        mean, spread, density = exact.given(*joint, seen)
        mean, sd = (
            v[: count * size].reshape(count, -1) for v in (mean, abs(spread.diagonal()) ** 0.5)
        )
        np.testing.assert_allclose(scores[t], density, atol=1e-8)
        np.testing.assert_allclose(
            [filtered.mean[t], filtered.stddev[t]], [mean[t], sd[t]], atol=1e-6
        )
    np.testing.assert_allclose(np.array(smoothed), [mean, sd], atol=1e-5)


@WAYS
def test_a_vague_first_state_costs_no_precision(way):
    """Against the same trend in exact fractions, from float32 rows."""
    y, first, noise = exact.level_rows(12).float() / 16, 10**7, Fraction(1, 256)
    own = {
        "transition": [[1, 1], [0, 1]],
        "observation": [1, 0],
        "observation_covariance": float(noise),
    }
    own |= {"transition_covariance": np.eye(2) / 1024, "initial_covariance": first * np.eye(2)}
    move, total = np.array(own["transition"], object), 0.0
    mean, spread = np.zeros(2, object), np.array([[first, 0], [0, first]], object)
    for value in map(Fraction, y.tolist()):
        variance, error = spread[0, 0] + noise, value - mean[0]
        total += stats.norm.logpdf(float(error), 0, float(variance) ** 0.5)
        mean = move @ (mean + spread[0] * error / variance)
        spread = move @ (spread - np.outer(spread[0], spread[0]) / variance) @ move.T
        spread += np.eye(2, dtype=object) * Fraction(1, 1024)
    posterior = at(fixed(own), unused=0)
    with way():
        assert posterior.model.log_prob(posterior.draws, y).sum() == pytest.approx(total, abs=1e-5)
        sds = posterior.smoothed(y).stddev[:, 0]
    torch.testing.assert_close(sds[0], sds[-1], rtol=0.02, atol=0)  # the model is nearly symmetric


def test_an_arma_starts_stationary_and_smooths_states_that_are_known_exactly():
    def matrices(theta):
        ar, ma = theta["ar"], theta["ma"]
        own = {"transition": [[ar, 1], [0, 0]], "transition_covariance": [[1, ma], [ma, ma**2]]}
        return own | {"observation": [1, 0], "observation_covariance": 0, "drift": [0.6, 0]}

    model = LinearGaussian({"ar": Normal(0.0, 1.0), "ma": Normal(0.0, 1.0)}, matrices)
    y, (ar, ma) = exact.level_rows(120), (0.7, -0.4)
    lags = np.abs(np.subtract.outer(np.arange(120), np.arange(120)))
    covariance = (1 + ar * ma) * (ar + ma) / (1 - ar**2) * ar ** (lags - 1.0)
    covariance[lags == 0] = (1 + 2 * ar * ma + ma**2) / (1 - ar**2)
    values = model.log_prob({"ar": tensor([ar, 1.1]), "ma": tensor([ma, ma])}, y).sum(1)
    assert values[0] == pytest.approx(stats.multivariate_normal([2] * 120, covariance).logpdf(y))
    assert not values[1] > -torch.inf
    smoothed = at(model, ar=ar, ma=ma).smoothed(y)
    shocks = np.linalg.solve(covariance, y.numpy() - 2)
    responses = np.triu((ar + ma) * ar ** (lags - 1.0), 1) + np.eye(120)
    np.testing.assert_allclose(smoothed.mean.T, [y, ma * responses @ shocks], atol=1e-4)
    assert smoothed.stddev[60:].max() < 1e-4


def test_an_entry_that_is_zero_only_for_usual_parameters_is_not_dropped():
    def matrices(theta):
        return exact.level_matrices(theta) | {"intercept": (theta["noise"] - 2.5).relu()}

    y, theta = exact.level_rows(20), {"noise": tensor([3.5]), "step": tensor([1.0])}
    found = LinearGaussian(exact.level_priors(), matrices).log_prob(theta, y)
    torch.testing.assert_close(found, exact.built_in_level().log_prob(theta, y - 1))


@WAYS
@pytest.mark.parametrize("family", ["linear", "poisson", "student"])
def test_hidden_markov_matches_every_path(way, family):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(7, 2)), random.poisson(2, 7).astype(float)
    x[3] = y[3] = np.nan
    theta = {"transitions": random.dirichlet([1] * 3, 3), "intercept": [-1, 0.5, 1.5]}
    theta["beta"] = random.normal(size=(3, 2))
    eta, sigma, nu = theta["intercept"] + x @ theta["beta"].T, [0.5, 1, 2], [3, 5, 30]
    extras, logs = {
        "linear": ({"sigma": sigma}, stats.norm.logpdf(y[:, None], eta, sigma)),
        "poisson": ({}, stats.poisson.logpmf(y[:, None], np.exp(eta))),
        "student": ({"sigma": sigma, "nu": nu}, stats.t.logpdf(y[:, None], nu, eta, sigma)),
    }[family]
    logs[3], rows = 0, {"x": tensor(x), "y": tensor(y)}
    posterior = at(HiddenMarkov(3, family, 2), **theta, **extras)
    with way():
        scores = posterior.model.log_prob(posterior.draws, rows)[0].cumsum(0)
        filtered, smoothed = posterior.filtered(rows).mean, posterior.smoothed(rows).mean
    for t in range(7):
        total, chances = exact.by_every_path(theta["transitions"], logs[: t + 1])
        np.testing.assert_allclose([scores[t], *filtered[t]], [total, *chances[t]], atol=1e-8)
    np.testing.assert_allclose(smoothed, chances, atol=1e-8)


def test_a_long_chain_is_smoothed_alike_by_the_kernel_and_by_torch():
    theta = {"transitions": [[0.9, 0.1], [0.3, 0.7]], "intercept": [-1, 1], "sigma": [1, 2]}
    posterior, y = at(HiddenMarkov(2), **theta), exact.level_rows(300).diff()
    compiled = posterior.smoothed(y).mean
    with torch_twins():
        torch.testing.assert_close(posterior.smoothed(y).mean, compiled)


class Assorted(torchsmc.SequenceModel):
    """A tuple with a vector and a count, a pick by a level, a product with columns, and a guard."""

    def __init__(self):
        priors = {"beta": Normal(torch.zeros(2), 1.0), "by_day": Normal(torch.zeros(3), 1.0)}
        super().__init__(priors | {"shares": Dirichlet(torch.ones(3)), "nu": LogNormal(1.0, 1.0)})

    def start(self, theta, row):
        return theta["shares"] * row["x"][:, :1], torch.zeros_like(row["day"])

    def step(self, theta, state, row):
        lags, count = state
        own = theta["by_day"].gather(1, row["day"][:, None])[:, 0]
        eta = own + (theta["beta"] * row["x"]).sum(1) + (theta["shares"] * lags).logsumexp(1)
        score = Poisson(eta.exp()).log_prob(row["y"]) + StudentT(theta["nu"]).log_prob(count / 9)
        return (torch.cat([row["y"][:, None].log1p(), lags[:, :2]], 1), count + 1), score


@settings(max_examples=8)
@given(st.integers(0, 999), st.integers(1, 39), st.sampled_from([1, 3, 40]), st.booleans())
def test_any_cut_of_any_series_gives_what_each_series_gives_alone(seed, cut, many, has_gaps):
    random, model = np.random.default_rng(seed), ASSORTED
    rows = {"x": tensor(random.normal(size=(40, 2))), "y": tensor(random.poisson(2, 40))}
    rows["day"], keys = (torch.from_numpy(random.integers(n, size=40)) for n in (3, many))
    rows["y"][random.random(40) < 0.2 * has_gaps] = torch.nan
    theta, expected = (
        Space(model).constrain(Space(model).landmarks(19)),
        torch.zeros(19, 40).double(),
    )
    with torch_twins():
        for key in keys.unique():
            expected[:, keys == key] = model.log_prob(
                theta, take(rows, (keys == key).nonzero()[:, 0])
            )
        torch.testing.assert_close(model.log_prob(theta, Series(rows, keys)), expected)
    scanner, carried = scanner_of(model), None
    with running(model):
        for part in (slice(cut), slice(cut, None)):
            layout = Layout.of(take(Keyed(rows, keys), part))
            scanned, carried = carry_on(scanner, theta, layout, carried, keeps_rows=True)
            torch.testing.assert_close(layout.as_given(scanned.each).T, expected[:, part])
            torch.testing.assert_close(scanned.total, expected[:, part].sum(1))
    assert scanner.method == "traced step into a compiled loop"
    counts = leaves(carried.states)[1][:, 0]
    assert counts.sum() == (~rows["y"].isnan()).sum()  # it stays in a gap


ASSORTED = Assorted()


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_garch_matches_its_recursion_in_any_units(unit):
    y, (mu, omega, alpha, beta) = exact.level_rows(300).diff(), (0.1, 0.3, 0.2, 0.7)
    y[[5, 6, 100]] = torch.nan
    variances = [omega / (1 - alpha - beta)]
    for value in y.tolist():
        square = variances[-1] if np.isnan(value) else (value - mu) ** 2
        variances.append(omega + alpha * square + beta * variances[-1])
    sds = np.sqrt(variances[:-1]) * unit
    posterior = at(Garch(), mu=mu * unit, omega=omega * unit**2, alpha=alpha, beta=beta)
    np.testing.assert_allclose(posterior.filtered(y * unit).mean, sds**2)
    for rows in (slice(5), slice(None)):
        layout = Layout.of(Keyed(y[rows] * unit, torch.zeros(len(y[rows])).long()))
        with running(posterior.model):
            total = scanner_of(posterior.model).scan(posterior.draws, layout, None).total
        expected = np.nansum(stats.norm.logpdf(y * unit, mu * unit, sds)[rows])
        assert total == pytest.approx(expected, rel=1e-10)


def test_a_trace_follows_a_change_to_the_model():
    class Scaled(exact.OwnLevel):
        scale = 1.0

        def step(self, theta, state, row):
            return super().step(theta, state, torch.where(row > 50, row * self.scale, row))

    model, y = Scaled(), exact.level_rows(30)
    y[20], y[10], theta = 60, 70, {"noise": tensor([1.0]), "step": tensor([1.0])}
    before = model.log_prob(theta, y)
    model.scale = 0.5
    after = model.log_prob(theta, y)
    with torch_twins():
        torch.testing.assert_close(after, model.log_prob(theta, y))
    assert after.sum() > before.sum() + 100


def test_what_cannot_be_traced_runs_as_written_and_says_why():
    class Branching(exact.OwnLevel):
        def step(self, theta, state, row):
            return super().step(theta, state, row if row.max() < 1e6 else 0 * row)

    y = exact.level_rows(14)
    plain, traced = (make_filter(kind(), 100).fit(y) for kind in (Branching, exact.OwnLevel))
    assert "untraced, since step takes a Python number" in plain.info["method"]
    assert traced.info["method"].startswith("Traced step")
    torch.testing.assert_close(plain.mean, traced.mean, atol=0.2, rtol=0)


@pytest.mark.parametrize(
    ("step", "kind"),
    [
        (lambda state, row: (state, -((row - state.mean()) ** 2)), "rows-depend"),
        (lambda state, row: (state, -((row.cumsum(0) - state) ** 2)), "rows-depend"),
        (lambda state, row: (state + torch.randn_like(state), -(row**2)), "rows-depend"),
        (lambda state, row: (state, -((row - state[:, None]) ** 2)), "wrong-shape"),
        (lambda state, row: ((state, state), -(row**2)), "wrong-shape"),
        (lambda state, row: -((row - state) ** 2), "wrong-shape"),
    ],
)
def test_a_wrong_step_is_refused(step, kind):
    class Wrong(torchsmc.SequenceModel):
        def start(self, theta, row):
            return theta["noise"]

        def step(self, theta, state, row):
            return step(state, row)

    with raises(ValueError, kind, "step"):
        make_filter(Wrong(exact.level_priors())).fit(exact.level_rows(30))


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        ({"transitions": 1.0}, "unknown-matrix"),
        ({"observation": [1.0, 0.0]}, "wrong-shape"),
        ({"initial_covariance": -1.0}, "not-a-covariance"),
        ({"initial_covariance": None}, "not-stationary"),
        ({"observation": None}, "missing-matrix"),
    ],
)
def test_wrong_matrices_are_refused_at_once(change, kind):
    def matrices(theta):
        return {k: v for k, v in (exact.level_matrices(theta) | change).items() if v is not None}

    with raises(ValueError, kind, "matrices"):
        LinearGaussian(exact.level_priors(), matrices)
