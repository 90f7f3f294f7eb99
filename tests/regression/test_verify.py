"""`TableFit.verify` makes an updated fit exact."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import raises
from torchsmc import DataError, TableFit, regress
from torchsmc.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")


def day(slope, seed):
    random = np.random.default_rng(seed)
    x = random.standard_normal(20_000)
    return pd.DataFrame({"x": x, "y": 1 * (random.logistic(size=len(x)) < slope * x)})


@pytest.fixture(scope="module")
def drifted():
    first, second = day(3, 0), day(-1, 1)
    return regress("y ~ x", first, **QUIET).update(second, progress=False), pd.concat(
        [second, first]
    )


@pytest.mark.parametrize("updatable", [True, False])
def test_all_the_rows_in_any_order_give_their_posterior(drifted, tmp_path, updatable):
    fit, rows = drifted
    fit.save(tmp_path / "fit.pt", updatable=updatable)
    exact = TableFit.load(tmp_path / "fit.pt").verify(rows, **QUIET)
    peer = sm.Logit(rows.y.to_numpy(), sm.add_constant(rows.x.to_numpy())).fit(disp=False)
    assert (fit.posterior.exact, exact.posterior.exact, exact.notes) == (False, True, [])
    assert_close(exact, ["intercept", "x"], peer.params, peer.bse)
    assert exact.update(day(0, 2)[:100], progress=False).posterior.num_rows == 40_100


def test_other_rows_are_refused(drifted):
    fit, rows = drifted
    for other in (rows[1:], rows.assign(y=1 - rows.y)):
        with raises(DataError, "other-rows"):
            fit.verify(other, progress=False)


def test_the_effects_of_earlier_groups_become_exact():
    random, g = np.random.default_rng(0), np.arange(600) // 10
    rows = pd.DataFrame({"g": g, "y": (g + 20 * (g >= 30)) / 10 + random.standard_normal(600)})
    fit = regress("y ~ (1 | g)", rows[:300], sampler="filter", **QUIET)
    updated = fit.update(rows[300:], progress=False)
    exact = updated.verify(rows, **QUIET)
    level = exact.coefficients["intercept"]["mean"] + exact.effects("g")["45"]["intercept"]["mean"]
    sd, sigma = (exact.coefficients[name]["mean"] for name in ("sd(g)", "sigma"))
    share = sd**2 / (sd**2 + sigma**2 / 10)
    assert level == pytest.approx(
        share * rows.y[g == 45].mean() + (1 - share) * rows.y.mean(), abs=0.08
    )
    assert exact.posterior.exact
    with pytest.warns(UserWarning) as caught:
        updated.loo(rows.assign(y=rows.y + 0.1), progress=False)
    assert "not-the-fitted-rows" in [each.message.kind for each in caught]


def test_a_discounted_fit_is_one_with_weights_and_cannot_be_verified(tmp_path):
    x, noise = np.random.default_rng(0).standard_normal((2, 4000))
    rows = pd.DataFrame({"x": x, "y": 10 * (x * np.repeat([1, 1.2], 2000) + noise)})
    regress("y ~ x", rows[:2000], **QUIET).save(tmp_path / "fit.pt", updatable=True)
    rows[2000:].to_csv(tmp_path / "new.csv", index=False)
    paths = [str(tmp_path / name) for name in ("fit.pt", "new.csv")]
    assert main(["update", *paths, "--discount", "2", "--quiet"]) == 1
    assert main(["update", *paths, "--discount", "0.25", "--quiet"]) == 0
    fit = TableFit.load(tmp_path / "fit.pt")
    whole = regress("y ~ x", rows.assign(w=np.repeat([0.25, 1], 2000)), weights="w", **QUIET)
    means, sds = ([entry[key] for entry in whole.coefficients.values()] for key in ("mean", "sd"))
    assert_close(fit, list(whole.coefficients), np.array(means), np.array(sds))
    # The default priors follow the scale of the rows that each fit began with.
    assert fit.log_evidence == pytest.approx(whole.log_evidence, abs=0.3)
    for method in (fit.verify, fit.loo):
        with raises(ValueError, "discounted"):
            method(rows)


@pytest.mark.filterwarnings("ignore:dropped")
@pytest.mark.parametrize("unused", [{"y": np.nan}, {"w": 0}])
def test_a_level_that_only_unused_rows_have_stops_no_second_reading(tmp_path, unused):
    rows = day(1, 0)[:100].assign(g=["a", "b"] * 50, w=1)
    rows = pd.concat([rows[:1].assign(g="z", **unused), rows])
    fit = regress("y ~ x + g", rows, family="linear", weights="w", **QUIET)
    assert fit.effect_of("x")["x"]["mean"] == pytest.approx(fit.coefficients["x"]["mean"], 1e-4)
    fit.save(tmp_path / "fit.pt")
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert main(["verify", str(tmp_path / "fit.pt"), str(tmp_path / "rows.csv"), "--quiet"]) == 0
