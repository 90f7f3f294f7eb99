"""The checks find what is wrong with a model, and stay quiet on a right one."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch.distributions import Normal

import torchsmc
from experiments import check_rates
from experiments.check_rates import RIGHT, WRONG, fit_case, found, make_table
from tests.support import posterior_of, raises, warns
from torchsmc.results.checks.outcomes import fill_in
from torchsmc.results.checks.result import FALSE_ALARM_RATE, columns_in
from torchsmc.results.checks.sample import RowSample
from torchsmc.results.checks.significance import p_value


@pytest.fixture
def regress(device):
    def fit(formula, rows, **options):
        options |= {"seed": 0, "progress": False, "device": device, "num_particles": 400}
        return torchsmc.regress(formula, rows, **options)

    return fit


def test_right_models_are_faulted_no_more_often_than_stated(device):
    results = []
    for seed, (name, case) in enumerate(RIGHT.items(), 1):
        table = make_table(case, 400, seed)
        fit = fit_case(case, table, seed, device=device)
        results.append((name, found(fit, table, seed)))
        if case.more_terms:  # a new level's rows share an effect, in the simulated tables too
            fresh = make_table(case, 400, 100 + seed)
            results.append((name, found(fit, fresh | {"customer": fresh["customer"] + 100}, seed)))
    alarms = [(name, kinds) for name, kinds in results if kinds]
    assert len(alarms) <= stats.binom(len(results), FALSE_ALARM_RATE).isf(0.005), alarms


@pytest.mark.parametrize(
    "name, remedy",
    [
        ("poisson, overdispersed", "negative-binomial"),
        ("binomial, overdispersed", "beta-binomial"),
        ("poisson, zeros", "zero-inflated-poisson"),
        ("linear, zeros", "Keep the zeros in"),
        ("gamma, changing spread", "; shape ~ z'"),
        ("linear, heavy tails", "student"),
        ("logistic, curve", "try s(x)"),
        ("weibull, curve", "try s(x)"),
        ("multinomial, shops", "(1 | shop)"),
        ("linear, customers", "(1 | customer)"),
        ("multilevel, shops", "(1 | shop)"),
    ],
)
def test_a_flaw_is_found_with_its_remedy(name, remedy, device):
    case = WRONG[name]
    table = make_table(case, 3000, 1)
    check = fit_case(case, table, 1, device=device).check(table, progress=False)
    (finding,) = [each for each in check.findings if (each.kind, each.column) == case.expected]
    assert remedy in finding.remedy and finding.remedy in repr(check)


def test_a_changing_spread_is_gone_after_its_remedy(regress):
    table = make_table(WRONG["linear, changing spread"], 1500, 1)
    with warns(UserWarning, "sds-too-small", "z"):
        first, *_ = regress("y ~ x + z", table).check(table).findings
    assert (first.kind, first.column) == ("spread", "z")
    mended = regress("y ~ x + z" + first.remedy.split("'")[1], table)
    assert not mended.check(table).findings
    slope = mended.coefficients["z"]
    assert slope["mean"] == pytest.approx(-0.3, abs=4.5 * slope["sd"])


def test_heavy_tails_everywhere_are_no_change_of_spread(regress):
    table = make_table(WRONG["negative-binomial, curve"], 1000, 22_001)
    with warns(UserWarning, "sds-too-small"):
        check = regress("y ~ x + z", table, family="negative-binomial").check(table)
    assert {each.column for each in check.findings} == {"x", None}


def test_rounding_is_no_pile_of_zeros(regress):
    x, noise = np.random.default_rng(0).normal(size=(2, 1000))
    rows = {"x": x, "y": (x + 2 * noise).round()}
    assert not regress("y ~ x", rows).check(rows).findings


@pytest.mark.filterwarnings("ignore::torchsmc.errors.Note")
def test_zeros_that_a_family_cannot_use_are_found_and_their_remedy_gives_the_mean(regress):
    random = np.random.default_rng(0)
    x = random.normal(size=3000)
    y = np.exp(x / 2) * random.gamma(2, 1 / 2, 3000) * (x > random.logistic(size=3000))
    rows = {"x": x, "y": y}
    amounts = regress("y ~ x", rows, family="gamma", skip_bad_rows=True)
    (finding,) = amounts.check(rows).findings
    assert finding.kind == "zeros" and "family='hurdle-gamma'" in finding.remedy
    (finding,) = regress("y ~ x", rows, family="hurdle-gamma").check(rows).findings
    assert (finding.kind, finding.column) == ("zeros", "x")
    mended = regress("y ~ x" + finding.remedy.split("'")[1], rows, family="hurdle-gamma")
    assert not mended.check(rows).findings
    mean = mended.predict({"x": [0]})
    assert mean.item() == pytest.approx(0.5, abs=4.5 * 0.015)  # each factor is good to 2%


def test_a_finding_near_the_limit_does_not_depend_on_the_seed(device):
    """Of 150 Poisson counts with a mean of 2, 39 or more are zero with a chance of 4e-5."""
    y = np.repeat([0, 1, 2, 3, 4], [39, 15, 30, 39, 27])
    model = torchsmc.models.PoissonRegression(1).to(device)
    posterior = posterior_of(model, beta=np.zeros((9, 1)), intercept=np.full(9, np.log(2)))
    checks = (posterior.check((np.zeros((150, 1)), y), seed=seed) for seed in range(15))
    assert all([each.kind for each in check.findings] == ["zeros"] for check in checks)


def test_codes_and_hours_are_named_as_a_formula_must_spell_them(regress):
    random = np.random.default_rng(0)
    code, hours = random.integers(60, size=2000), random.integers(10**4, size=2000)
    y = random.normal(size=60)[code] + np.cos(hours * np.pi / 12) + random.normal(size=2000)
    rows = {"shop no": code, "t": np.datetime64("2024-01-01") + hours.astype("m8[h]"), "y": y}
    remedies = [f.remedy for f in regress("y ~ `shop no` + hour(t)", rows).check(rows).findings]
    assert remedies == [
        "Add (1 | `shop no`) to the formula",
        "Its effect is nonlinear: try s(hour(t)) in the formula",
    ]


def test_an_unused_timestamp_at_midnight_is_labelled_by_its_day(regress, tmp_path):
    days = pd.to_datetime(["2024-01-30", "2024-01-31"] * 20)
    rows = pd.DataFrame({"day": days, "y": np.random.default_rng(0).normal(size=40)})
    rows.to_parquet(path := tmp_path / "rows.parquet")
    (column,) = columns_in(regress("y ~ 1", path, prior_only=True).check(path))
    assert column.labels == ["2024-01-30", "2024-01-31"]


def test_a_tally_counts_as_its_rows_and_a_tiny_flaw_does_not_matter(regress):
    x = np.arange(-4, 5)

    def check(bend):
        hits = (10**6 * special.expit(0.3 * x + bend * x**2)).round()
        rows = {"x": np.tile(x, 2), "y": np.repeat([1, 0], 9), "n": np.r_[hits, 10**6 - hits]}
        rows["row"] = np.arange(18)  # whose copies agree, though it is no grouping
        return regress("y ~ x", rows, weights="n").check(rows)

    assert [(f.kind, f.column) for f in check(0.05).findings] == [("curve", "x")]
    # About 0.25% of the variance, which 40,000 rows put beyond doubt: χ² is 100 on 7.
    slight = check(0.018)
    assert not slight.findings and "of 9,000,000 rows" in repr(slight)


def test_other_weights_do_not_pass_for_independent_rows(regress):
    random = np.random.default_rng(0)
    x, weights = random.normal(size=500), random.integers(0, 20, 500)
    y = np.where(weights > 0, random.poisson(np.exp(x / 2)), 1000)
    rows = {"x": x, "y": y, "w": weights, "g": random.integers(9, size=500)}
    check = regress("y ~ x", rows, weights="w", family="poisson").check(rows)
    assert not check.findings and check.num_rows == weights.sum()


def test_new_rows_with_gaps_odd_columns_and_a_drift(regress):
    x, noise = np.random.default_rng(0).normal(size=(2, 600))
    fit = regress("y ~ x", {"x": x, "y": x + noise})
    rows = pd.DataFrame({"x": x, "y": x + noise + 0.4, "lists": [[1]] * 600, "void": None})
    rows.loc[:9, "x"] = np.nan
    before = torch.get_rng_state()
    check = fit.check(rows)
    assert check.findings[0].kind == "level" and check.num_rows == 590
    assert "left out 10 of 600 rows" in check.notes[0]
    assert repr(check) == repr(fit.check(rows)) and torch.equal(before, torch.get_rng_state())
    with raises(torchsmc.DataError, "no-rows"):
        fit.check(rows[:10])
    with raises(torchsmc.DataError, "no-column", saying="no column 'y'"):
        fit.check({"x": x})


def test_a_check_that_can_find_little_says_so(regress):
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    rows = pd.DataFrame({"x": x, "y": x + noise})
    fit = regress("y ~ x", rows)
    assert fit.check(rows).notes == [] and "interactions" in str(fit.check(rows))
    assert "so few rows" in str(fit.check(rows[:3]))
    assert "from the prior" in str(regress("y ~ x", rows, prior_only=True).check(rows))


def test_a_users_model_is_checked_on_its_batches(device):
    class Mean(torchsmc.Model):
        def __init__(self):
            super().__init__({"mu": Normal(0.0, 5.0)})

        def log_prob(self, theta, y):
            return Normal(theta["mu"][:, None], 1.0).log_prob(y)

    class Simulating(Mean):
        def simulate(self, theta, x):
            return Normal(theta["mu"][:, None].expand(-1, len(x)), 1.0).sample()

    y, mu = np.random.default_rng(0).normal(size=(2, 400))
    posterior = posterior_of(Simulating().to(device), mu=y.mean() + mu / 20)
    assert not posterior.check(y).findings
    assert [each.kind for each in posterior.check(2 * y - y.mean()).findings] == ["dispersion"]
    with raises(NotImplementedError, "undefined-method", saying="simulate"):
        posterior_of(Mean().to(device), mu=mu).check(y)


@given(st.integers(0, 100), st.sampled_from([0.3, 1, 7, 10**9]), st.sampled_from([50, 4000]))
def test_a_sample_is_bounded_and_follows_the_weights(seed, unit, chunk):
    weights = unit * np.tile([0.0, 1, 1, 4], 1000)
    sample = RowSample(np.take, np.random.default_rng(seed), 1000)
    for start in range(0, 4000, chunk):
        sample.add(np.arange(start, start + chunk), weights[start : start + chunk])
    parts, sources = sample.finish()
    rows = np.concatenate(parts)[sources]
    assert 700 < len(rows) < 1100 and weights[rows].all()
    for share, expected in ((rows % 4 == 3).mean(), 2 / 3), ((rows < 2000).mean(), 1 / 2):
        assert share == pytest.approx(expected, abs=4.5 * 0.5 / len(rows) ** 0.5)


@pytest.mark.parametrize("df", [1, 9, 200])
def test_p_values_reach_beyond_the_replicates(df):
    law = stats.chi2(df)
    replicates = law.ppf((np.arange(200) + 0.5) / 200)
    for chance in 0.2, 1e-3, 1e-4:
        value = p_value(np.r_[law.isf(chance), replicates], (8 / df) ** 0.5)
        assert chance / 1.5 < value < chance * 2


def test_censored_times_are_filled_in_from_their_tail():
    simulated = np.random.default_rng(0).exponential(size=(300, 2000))
    filled = fill_in(np.ones(2000), simulated, np.ones(2000), np.where(np.arange(2000), np.inf, 1))
    assert filled[0] == 1 and stats.kstest(filled[1:] - 1, "expon").pvalue > 1e-3


def test_the_experiment_reports_both_rates(tmp_path, device):
    flags = [
        "--seeds",
        "1",
        "--families",
        "probit",
        "--device",
        str(device),
        "--out",
        str(tmp_path),
    ]
    check_rates.main(flags)
    assert "| probit | 1 |" in (tmp_path / "right.md").read_text()
    assert "| probit, curve | 1 | 1 |" in (tmp_path / "wrong.md").read_text()
