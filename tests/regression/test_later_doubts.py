"""Where a later parameter's terms meet rounding, ties, or rows that do not bound them."""

import numpy as np
import pytest
from scipy import special

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import raises, warns
from torchsmc import regress
from torchsmc.errors import InferenceError, Note


def test_noise_that_float32_would_lose_in_some_rows_is_found():
    random = np.random.default_rng(0)
    g = np.where(np.arange(300) < 60, "quiet", "loud")
    y = 5 + np.where(g == "quiet", 1e-10, 1) * random.standard_normal(300)
    priors = {"sigma: g": "normal(0, 100)"}
    fit = regress("y ~ 1; sigma ~ 0 + g", {"y": y, "g": g}, priors=priors, **QUIET)
    # Under a flat prior on its log, sigma² is the sum of squares over a chi-squared.
    half = 59 / 2
    mean = (np.log(30 * y[:60].var()) - special.digamma(half)) / 2
    assert_close(fit, ["sigma: g[quiet]"], mean, special.polygamma(1, half) ** 0.5 / 2)


def test_a_shape_on_a_plateau_is_named_until_it_has_a_prior():
    random = np.random.default_rng(0)
    y = np.r_[random.negative_binomial(2, 2 / 7, 100), random.binomial(20, 0.25, 100)]
    rows, options = {"y": y, "g": np.repeat(["a", "b"], 100)}, {"family": "negbinomial", **QUIET}
    with warns(Note, "prior-shapes-result", "shape: g[b]"):
        regress("y ~ 1; shape ~ g", rows, **options)
    fit = regress("y ~ 1; shape ~ g", rows, priors={"shape: g": "normal(0, 10)"}, **options)
    assert "default prior" not in fit.summary()


@pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")
def test_a_level_of_ties_is_said_to_collapse():
    y = np.r_[np.random.default_rng(0).standard_normal(30), np.ones(3)]
    rows = {"y": y, "g": np.repeat(["a", "b"], [30, 3])}
    # This prior stops the log of sigma near -20, well within float64.
    with warns(Note, "ties", "y") as found:
        regress("y ~ 1; sigma ~ g", rows, priors={"sigma: g": "normal(0, 3)"}, **QUIET)
    assert "3 rows" in str(found[0])


def test_a_collapse_beyond_float64_names_ties():
    y = np.r_[np.random.default_rng(0).standard_normal(30), np.ones(8)]
    rows = {"y": y, "g": np.repeat(["a", "b"], [30, 8])}
    with raises(InferenceError, "improper-posterior", "y"):
        regress("y ~ 1; sigma ~ g", rows, **QUIET)
