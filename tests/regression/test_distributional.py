"""Zeros, shares, links, known errors and censoring in a formula, against R and quadrature."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import Z, quadrature, raises
from torchsmc import DataError, TableFit, compare, regress
from torchsmc.cli import main
from torchsmc.errors import ArgumentError

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.errors.Note")
ZINB = "zero-inflated-negative-binomial"
IN_R = {
    "sal_zip": ("count ~ mined + (1 | site); zero ~ mined", "zero-inflated-poisson"),
    "owls_zinb": (
        "SiblingNegotiation ~ FoodTreatment * SexParent + offset(logBroodSize) + (1 | Nest)",
        ZINB,
    ),
    "bcg_ma": ("yi | se(sqrt(vi)) ~ (1 | trial)", None),
    "bcg_mareg": ("yi | se(sqrt(vi), sigma=TRUE) ~ ablat", None),
    "reading_beta_disp": ("accuracy ~ dyslexia * iq; precision ~ dyslexia + iq", "beta"),
    "kidney_lognormal": ("Surv(time, status) ~ age + sex + disease", "lognormal"),
    "cbpp_betabinomial": ("cbind(incidence, size - incidence) ~ factor(period)", "beta-binomial"),
    "cbpp_cloglog": ("cbind(incidence, size - incidence) ~ factor(period)", "binomial"),
}


@pytest.mark.parametrize("name", IN_R)
def test_coefficients_agree_with_r(name, data_dir):
    """R gives a mode, given the scales. For sal_zip the exact mean is 0.65 errors from it."""
    theirs = json.loads((data_dir / "regression/distributional.json").read_text())[name]
    (formula, family), link = IN_R[name], "cloglog" if "cloglog" in name else None
    fit = regress(
        formula, data_dir / "regression" / theirs["file"], family=family, link=link, **QUIET
    )
    pairs = [v for k, v in theirs["cond"].items() if k != "Log(scale)"]
    pairs += (theirs.get("zi", {}) | theirs.get("disp", {})).values() if ";" in formula else []
    for ours, (estimate, error) in zip(fit.coefficients.values(), pairs, strict=False):
        assert abs(ours["mean"] - estimate) < error and 0.9 < ours["sd"] / error < 1.55


def test_barely_identified_zero_inflation_matches_quadrature():
    """Few counts are above 1, so more zeros and a higher rate trade off along a bent ridge."""
    y, n = np.arange(4.0), np.array([1700, 270, 28, 2])
    priors = {"intercept": "normal(0, 2)"}
    fit = regress(
        "y ~ 1",
        {"y": y.repeat(n.astype(int))},
        family="zero-inflated-poisson",
        priors=priors,
        **QUIET,
    )

    def log_joint(eta, zero):
        chances = (1 - zero) * stats.poisson.pmf(y[:, None], np.exp(eta)) + zero * (y[:, None] == 0)
        return n @ np.log(chances) + stats.norm.logpdf(eta, 0, 2)

    answer = quadrature(log_joint, np.linspace(-2.3, -0.5, 300), np.arange(0.001, 0.8, 0.002))
    assert answer.sd[1] > 0.5 * answer.mean[1]
    assert_close(fit, ["intercept", "zero"], answer.mean, answer.sd, answer.kurtosis)
    assert fit.log_evidence == pytest.approx(answer.log_evidence, abs=Z * 0.045)


@pytest.mark.parametrize("counts", [[1700, 270, 28, 2], [17_000, 2700, 260, 17]])
def test_a_plateau_beside_the_peak_of_a_predicted_zero_keeps_its_mass(counts):
    y, n = np.arange(4.0), np.array(counts)
    rows, priors = {"y": y.repeat(n)}, {"intercept": "normal(0, 2)"}
    options = {"family": "zero-inflated-poisson", "priors": priors, "progress": False}
    fit = regress("y ~ 1; zero ~ 1", rows, seed=0, **options)

    def log_joint(eta, logit):
        zero = special.expit(logit)
        chances = (1 - zero) * stats.poisson.pmf(y[:, None], np.exp(eta)) + zero * (y[:, None] == 0)
        return n @ np.log(chances) + stats.norm.logpdf(eta, 0, 2) + stats.norm.logpdf(logit, 0, 10)

    answer = quadrature(log_joint, np.linspace(-2.2, -0.9, 200), np.linspace(-45, 1, 900))
    assert_close(fit, fit.coefficients, answer.mean, answer.sd, answer.kurtosis)


def test_poisson_counts_fold_under_a_negative_binomial_and_keep_its_long_tail():
    y = np.random.default_rng(0).poisson(0.2, 40_000)
    priors, (values, n) = {"intercept": "normal(0, 2)"}, np.unique(y, return_counts=True)
    fit = regress("y ~ 1", {"y": y}, family="negative-binomial", priors=priors, **QUIET)

    def log_joint(eta, log_shape):
        logs = stats.nbinom.logpmf(
            values[:, None], np.exp(log_shape), special.expit(log_shape - eta)
        )
        return n @ logs + stats.norm.logpdf(eta, 0, 2) + stats.norm.logpdf(log_shape, 0, 2.5)

    answer = quadrature(log_joint, np.linspace(-1.7, -1.5, 100), np.linspace(0.5, 14, 300))
    logs = fit.posterior.map(lambda theta: {"shape": theta["shape"].log()})
    assert float(logs.mean["shape"]) == pytest.approx(answer.mean[1], abs=Z * answer.sd[1] / 20)
    error = ((answer.kurtosis[1] - 1) / 1600) ** 0.5
    assert float(logs.stddev["shape"]) == pytest.approx(answer.sd[1], rel=Z * error)
    assert fit.log_evidence == pytest.approx(answer.log_evidence, abs=Z * 0.045)
    assert fit.posterior.evaluations < 2000 * len(y)


def test_censored_rows_count_as_chances_in_the_evidence_and_in_loo():
    """The model sees the target in sds of about 700, which only a density may be divided by."""
    low = np.array([np.nan, -np.inf, 900, 1500, 2000, 2000, 2600, 3000, 1200, 2300])
    high = np.array([1000, 1800, 900, 1700, 2500, np.inf, 2600, np.nan, 1200, 2400])
    rows, priors = {"low": low, "high": high}, {"intercept": "normal(2000, 500)"}
    priors["sigma"] = "lognormal(6.5, 0.3)"
    fit = regress(
        'Surv(low, high, type="interval2") ~ 1', rows, family="linear", priors=priors, **QUIET
    )
    ends = (
        np.where(np.isnan(low), -np.inf, low)[:, None],
        np.where(np.isnan(high), np.inf, high)[:, None],
    )

    def log_joint(mean, sigma, skipped=None):
        law = stats.norm(mean, sigma)
        each = np.where(ends[0] == ends[1], law.pdf(ends[0]), law.cdf(ends[1]) - law.cdf(ends[0]))
        prior = stats.norm.logpdf(mean, 2000, 500) + stats.lognorm.logpdf(
            sigma, 0.3, 0, np.exp(6.5)
        )
        return np.log(each[np.arange(10) != skipped] + 1e-300).sum(0) + prior

    axes = np.linspace(300, 3500, 80), np.linspace(250, 2500, 80)
    answer = quadrature(log_joint, *axes)
    assert_close(fit, ["intercept", "sigma"], answer.mean, answer.sd, answer.kurtosis)
    assert fit.log_evidence == pytest.approx(answer.log_evidence, abs=Z * 0.045)
    without = [
        quadrature(lambda a, b, k=k: log_joint(a, b, k), *axes).log_evidence for k in range(10)
    ]
    scores = fit.loo(rows, progress=False).pointwise
    np.testing.assert_allclose(scores, answer.log_evidence - np.array(without), atol=0.2)


def test_known_errors_give_the_weighted_mean_even_if_the_estimates_agree():
    rows = {"y": [5.0, 5.001, 5.002], "error": [1.0, 2.0, 2.0]}
    fit = regress("y | se(error) ~ 1", rows, **QUIET)
    assert_close(fit, ["intercept"], 5.0005, 1.5**-0.5)
    lower, upper = fit.predict_interval({"error": [10.0]})
    assert (upper - lower).item() == pytest.approx(2 * 1.96 * (100 + 1 / 1.5) ** 0.5, rel=0.1)


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    x, g = random.normal(size=1200), random.integers(8, size=1200)
    n = random.integers(1, 30, 1200)
    hits, amount = random.binomial(n, special.expit(x)), random.lognormal(5 + 0.5 * x, 0.8)
    rate = np.exp(1 + 0.5 * x + np.linspace(-0.5, 0.5, 8)[g])
    columns = {"x": x, "g": g, "n": n, "hits": hits, "share": (hits / n).round(2), "amount": amount}
    columns["count"] = random.poisson(rate) * (random.random(1200) > 0.3)
    columns["level"] = random.normal(np.exp(7 + 0.3 * x), 200)
    return pd.DataFrame(columns).assign(spent=amount * (columns["count"] > 0))


def test_a_rounded_proportion_with_weights_is_its_counts(rows):
    ours = regress("share ~ x", rows, family="binomial", weights="n", **QUIET)
    counted = regress("cbind(hits, n - hits) ~ x", rows, **QUIET)
    assert ours.coefficients == counted.coefficients and ours.log_evidence == counted.log_evidence
    assert ours.simulate({"x": [9.0], "n": [7]}, 20).max() == 7


def test_lognormal_predicts_and_scores_in_the_targets_units(rows):
    fit, logs = (
        regress(f, rows, family=k, **QUIET)
        for f, k in [("amount ~ x", "lognormal"), ("log(amount) ~ x", "linear")]
    )
    assert fit.predict({"x": [0.0]}).item() == pytest.approx(np.exp(5.32), rel=Z * 0.027)
    ours, gamma = (
        fit.loo(rows, progress=False),
        regress("amount ~ x", rows, family="gamma", **QUIET),
    )
    expected = logs.loo(rows, progress=False).elpd - np.log(rows.amount).sum()
    assert ours.elpd == pytest.approx(expected, abs=0.5)
    assert "lognormal" in str(
        compare({"lognormal": ours, "gamma": gamma.loo(rows, progress=False)})
    )


def test_a_log_link_in_the_command_gives_the_curve_of_least_squares(rows, tmp_path, capsys):
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--formula", "level ~ x", "--link", "log", "--seed", "0", "--quiet"]
    assert main(["fit", str(path), *flags, "--out", str(tmp_path / "fit.pt")]) == 0
    assert "Linear (log link) regression" in capsys.readouterr().out
    x, beta = np.c_[np.ones(len(rows)), rows.x], np.array([7.0, 0.3])
    for _ in range(5):
        slopes = x * (mean := np.exp(x @ beta))[:, None]
        beta += np.linalg.lstsq(slopes, rows.level - mean)[0]
    sigma = (rows.level - mean).std()
    sds = sigma * np.r_[np.linalg.inv(slopes.T @ slopes).diagonal(), 1 / 2400] ** 0.5
    assert_close(
        TableFit.load(tmp_path / "fit.pt"), ["intercept", "x", "sigma"], [*beta, sigma], sds
    )


def test_zero_inflated_groups_can_be_updated_and_agree_with_chains(rows, tmp_path):
    formula, options = "count ~ x + (1 | g)", {"family": "zero-inflated-poisson", **QUIET}
    regress(formula, rows[:700], sampler="filter", **options).save(
        tmp_path / "fit.pt", updatable=True
    )
    updated = TableFit.load(tmp_path / "fit.pt").update(rows[700:], progress=False)
    chains = regress(formula, rows, **options)
    for name in "x", "zero":
        ours, theirs = updated.coefficients[name], chains.coefficients[name]
        assert ours["mean"] == pytest.approx(theirs["mean"], abs=Z * theirs["sd"] / 14)
    assert not chains.check(rows, progress=False).findings


@pytest.mark.parametrize(
    "target, family, other",
    [
        ("spent", "gamma", "hurdle-gamma"),
        ("spent", "lognormal", "hurdle-lognormal"),
        ("spent", "hurdle-poisson", "tweedie"),
        ("amount", "beta", "gamma"),
        ("share", "beta", "linear"),
        ("x", "tweedie", "linear"),
    ],
)
def test_a_target_out_of_range_is_refused_with_its_row_and_a_family(rows, target, family, other):
    with raises(DataError, "impossible-value", target, rf"^row \d+ .*family='{other}'"):
        regress(f"{target} ~ n", rows, family=family, **QUIET)


@pytest.mark.parametrize(
    "formula, options, category, kind, saying",
    [
        ("count ~ x", {"family": "poisson", "link": "probit"}, ArgumentError, "conflict", "probit"),
        ("count ~ x", {"link": "cloglg"}, ArgumentError, "unknown-choice", "cloglog"),
        ("count ~ x; zero ~ x", {"family": "poisson"}, DataError, "unknown-parameter", "hurdle-"),
        ("Surv(amount, x > 0) ~ n", {"family": "gamma"}, DataError, "formula", "lognormal"),
        ("Surv(n, amount, x > 0) ~ g", {}, DataError, "formula", "interval2"),
        ('Surv(amount, n, type="interval2") ~ x', {}, DataError, "impossible-value", "before it"),
        ("level | se(x) ~ n", {}, DataError, "impossible-value", "standard error"),
        ("share ~ x", {"family": "beta-binomial"}, DataError, "formula", "trials"),
        (
            "share ~ x",
            {"family": "binomial", "weights": "g"},
            DataError,
            "impossible-value",
            "count",
        ),
    ],
)
def test_refusals(rows, formula, options, category, kind, saying):
    with raises(category, kind, saying=saying):
        regress(formula, rows, **options, **QUIET)
