"""Stored rows are float32 only where that changes nothing, and a fit says when its digits end."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import stats

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import posterior_of, raises, warns
from torchsmc import DataError, TableFit, regress
from torchsmc.data import TableDataset
from torchsmc.regression.design import design_of
from torchsmc.regression.doubts import refuse_ties
from torchsmc.regression.priors import build_model, choose_priors

X, NOISE = np.random.default_rng(0).standard_normal((2, 2000))


def test_ordinary_rows_stay_float32():
    assert design_of(TableDataset({"x": X, "y": X + NOISE / 1000}, "y")).dtype == "<f4"


@pytest.mark.parametrize("size", [1e-6, 1e-9])
def test_fine_noise_is_measured(size, tmp_path):
    y = 3 * X + size * NOISE
    regress("y ~ x", {"x": X, "y": y}, **QUIET).save(tmp_path / "fit.pt")
    line = stats.linregress(X, size * NOISE)
    sigma = np.std(size * NOISE - line.slope * X - line.intercept, ddof=3.5)
    mean, sd = [3 + line.slope, sigma], [sigma / X.std() / 2000**0.5, sigma / 4000**0.5]
    assert_close(TableFit.load(tmp_path / "fit.pt"), ["x", "sigma"], mean, sd)


def test_huge_counts_keep_their_digits():
    g, rate = np.arange(400) % 2, 1e12
    y = np.round(rate * (1 + g) + (rate * (1 + g)) ** 0.5 * NOISE[:400])
    fit = regress("y ~ g", {"g": g, "y": y}, family="poisson", **QUIET)
    first, second = y[::2].sum(), y[1::2].sum()
    assert_close(fit, ["g"], np.log(second / first), (1 / first + 1 / second) ** 0.5)


def test_a_tiny_positive_target_is_fitted_or_named_in_its_own_row():
    y = np.random.default_rng(0).gamma(0.5, size=2000)
    tiny = {"x": X, "y": np.where(np.arange(2000) == 700, 1e-60, y)}
    table = TableDataset(tiny, "y", family="gamma")
    assert float(table.read(slice(None))[1].min()) == 1e-60
    with raises(DataError, "impossible-value", "y") as caught:
        TableDataset(tiny, like=TableDataset({"x": X, "y": y}, "y", family="gamma"))
    assert "700" in str(caught.value)


def test_one_wild_value_does_not_cost_the_other_rows_their_digits():
    table = TableDataset({"x": np.r_[X[1:], 1e12], "y": NOISE}, "y")
    assert len(table.read(slice(None))[0].unique()) == 2000


def test_an_exact_line_says_that_its_sds_are_rounding():
    with warns(UserWarning, "rounding", "y"):
        regress("y ~ x + z", {"x": X, "z": NOISE, "y": 2 * X - NOISE}, **QUIET)


def test_a_student_fit_of_mostly_ties_is_refused_at_once():
    y = np.where(np.arange(60) % 6, 7.0, np.exp(3 + NOISE[:60]))
    with raises(DataError, "ties", "y"):
        regress("y ~ 1", {"y": y}, family="student", **QUIET)


@pytest.mark.parametrize(("sigma", "collapses"), [(1e-80, True), (0.01, False)])
def test_fewer_ties_are_refused_if_the_fit_has_collapsed(sigma, collapses):
    y = np.where(np.arange(60) % 3, NOISE[:60], 0.5)
    design, priors = choose_priors(
        design_of(TableDataset({"y": y}, formula="y ~ 1", family="t")), 10, {}
    )
    posterior = posterior_of(build_model(design, priors), sigma=[sigma] * 5, nu=[0.1] * 5)
    with raises(DataError, "ties") if collapses else nullcontext():
        refuse_ties(design, priors, y, posterior)


def test_a_narrow_prior_scale_says_how_far_it_pulls_the_cutpoints():
    y = np.digitize(np.random.default_rng(0).logistic(size=300), [-3, -1, 1, 3])
    rows, options = {"x": X[:300], "y": y}, {"family": "ordinal", **QUIET}
    with warns(UserWarning, "pulled-intercepts", "0|1"):
        regress("y ~ x", rows, prior_scale=0.25, **options)
    assert not regress("y ~ x", rows, **options).notes


def test_and_the_intercepts_of_classes():
    y = np.minimum(np.arange(300) % 20, 2)
    with warns(UserWarning, "pulled-intercepts", "intercept"):
        regress("y ~ 1", {"y": y}, family="multinomial", prior_scale=0.25, **QUIET)
