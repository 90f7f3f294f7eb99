"""Formulas in which a later parameter of the family has terms: `y ~ x; sigma ~ z`."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

from tests.support import Z, quadrature, raises
from torchsmc import DataError, TableFit, regress
from torchsmc.data import TableDataset

QUIET = {"seed": 0, "progress": False}


def rows(count, seed=0):
    random = np.random.default_rng(seed)
    x, z = random.normal([[50], [3]], [[10], [2]], (2, count))
    return {"x": x, "z": z, "y": 1000 + 4 * x + np.exp(2 + 0.3 * z) * random.standard_normal(count)}


@pytest.fixture(scope="module")
def fit():
    return regress("y ~ x; sigma ~ z", rows(20_000), **QUIET)


def assert_close(fit, names, mean, sd, kurtosis=3):
    found = np.array([[fit.coefficients[name][k] for k in ("mean", "sd")] for name in names])
    assert np.abs((found[:, 0] - mean) / sd).max() < Z / 20
    assert np.abs(found[:, 1] / sd - 1).max() < Z * ((np.max(kurtosis) - 1) / 1600) ** 0.5


def test_many_rows_give_the_maximum_and_fishers_information(fit):
    x, z, y = rows(20_000).values()
    first, second = np.c_[np.ones_like(x), x], np.c_[np.ones_like(z), z]

    def scores(theta):
        precision, residual = np.exp(-2 * second @ theta[2:]), y - first @ theta[:2]
        return np.r_[residual * precision @ first, (residual**2 * precision - 1) @ second]

    best = optimize.fsolve(scores, [1000, 4, 2, 0.3])
    blocks = first.T * np.exp(-2 * second @ best[2:]) @ first, 2 * second.T @ second
    sd = np.concatenate([np.linalg.inv(block).diagonal() for block in blocks]) ** 0.5
    assert list(fit.coefficients) == ["intercept", "x", "sigma: intercept", "sigma: z"]
    assert_close(fit, fit.coefficients, best, sd)
    assert fit.posterior.evaluations < 2500 * len(y)


def test_few_rows_with_priors_in_the_users_units_match_quadrature():
    y, z = np.array([3.0, 41, 17, 90, -60, 25, 140, 11]), np.array([0.0, 0, 0, 1, 1, 0, 1, 0])
    priors = {
        "intercept": "normal(0, 30)",
        "sigma: intercept": "normal(3, 1)",
        "sigma:z": "normal(0, 1)",
    }
    fit = regress("y ~ 1; sigma ~ z", {"y": y, "z": z}, priors=priors, **QUIET)

    def log_joint(mu, a, b):
        prior = stats.norm.logpdf(np.c_[mu, a, b], [0, 3, 0], [30, 1, 1]).sum(1)
        return prior + stats.norm.logpdf(y, mu[:, None], np.exp(a[:, None] + b[:, None] * z)).sum(1)

    answer = quadrature(log_joint, np.linspace(-80, 100, 90), *np.linspace([1, -3], [7, 5], 60).T)
    assert_close(fit, fit.coefficients, answer.mean, answer.sd, answer.kurtosis)
    assert fit.log_evidence == pytest.approx(answer.log_evidence, abs=Z * 0.045)


def test_intervals_and_simulations_follow_the_spread(fit):
    new = {"x": np.array([50.0, 50.0]), "z": np.array([0.0, 6.0])}
    intercept, slope = (fit.coefficients[f"sigma: {k}"]["mean"] for k in ("intercept", "z"))
    sd, (lower, upper) = np.exp(intercept + slope * new["z"]), fit.predict_interval(new)
    assert ((upper - lower) / 2).numpy() == pytest.approx(1.96 * sd, rel=0.05)
    assert fit.simulate(new, 4000, seed=0).std(0).numpy() == pytest.approx(sd, rel=Z / 8000**0.5)


def test_it_is_saved_updated_and_compared(fit, tmp_path):
    fit.save(tmp_path / "fit.pt", updatable=True)
    loaded, data = TableFit.load(tmp_path / "fit.pt"), rows(20_000)
    assert loaded.summary() == fit.summary()
    torch.testing.assert_close(loaded.predict(data), fit.predict(data))
    assert fit.loo(data, progress=False).p_eff == pytest.approx(4, abs=0.6)
    later = loaded.update(rows(20_000, 1), progress=False).coefficients["sigma: z"]
    assert later["sd"] == pytest.approx(fit.coefficients["sigma: z"]["sd"] / 2**0.5, rel=0.2)


@pytest.mark.parametrize(
    ("formula", "kind"),
    [
        ("y ~ x; sgima ~ z", "unknown-parameter"),
        ("y ~ x; sigma ~ 0 + z", "no-intercept"),
        ("y ~ x; sigma ~ 0", "no-terms"),
        ("y ~ x; sigma ~ z; sigma ~ x", "formula"),
        ("y ~ x; sigma ~ offset(z)", "formula"),
        ("y ~ x; log(sigma) ~ z", "formula"),
        ("y ~ x; sigma", "formula"),
        ("y ~ x; sigma ~ y", "target-as-term"),
        ("(y > 1200) ~ x; sigma ~ z", "unknown-parameter"),
    ],
)
def test_what_cannot_have_terms_is_refused(formula, kind):
    with raises(DataError, kind):
        TableDataset(rows(50), formula=formula, progress=False)


def test_each_predictor_leaves_out_its_own_aliased_columns():
    with pytest.warns(UserWarning):
        table = TableDataset(rows(50), formula="y ~ x + z; sigma ~ z + I(2 * z);", progress=False)
    assert table.names == ["x", "z", "sigma: z"]
