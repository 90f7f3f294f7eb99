"""What a fit says of its own model: sds that are too small, and weights that are no copies."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import torchsmc
from tests.support import Z, warns
from torchsmc.errors import Note


def regress(formula, rows, **options):
    return torchsmc.regress(formula, rows, seed=0, progress=False, **options)


def kinds_of_warnings(formula, rows, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = regress(formula, rows, **options)
    return fit, [getattr(each.message, "kind", None) for each in caught]


def stated_ratio(text):
    return float(re.search(r"vary ([\d.]+) times", str(text))[1])


@pytest.mark.parametrize("family", ["linear", "poisson", "gamma"])
def test_the_fit_and_its_check_give_the_sandwich_of_statsmodels(family, device):
    random = np.random.default_rng(0)
    x = random.normal(5, 2, 2000)
    mean, noise = np.exp(x / 4), np.exp(random.normal(size=2000) * (random.random(2000) < 0.2))
    y, theirs = {
        "linear": (x + random.normal(size=2000) * (x - 5), sm.families.Gaussian()),
        "poisson": (random.poisson(mean * noise), sm.families.Poisson()),
        "gamma": (
            mean * noise * random.gamma(9, size=2000),
            sm.families.Gamma(sm.families.links.Log()),
        ),
    }[family]
    rows = pd.DataFrame({"x": x, "y": y})
    with warns(Note, "sds-too-small") as found:
        fit = regress("y ~ x", rows, family=family, device=device)
    name = found[0].parameter
    robust = smf.glm("y ~ x", rows, family=theirs).fit(cov_type="HC0").bse
    expected = (robust[name.replace("intercept", "Intercept")] / fit.coefficients[name]["sd"]) ** 2
    # The error is that of the posterior's variance.
    assert stated_ratio(found[0]) == pytest.approx(
        expected, rel=Z * math.sqrt(2 / fit.posterior.ess)
    )
    (finding,) = [each for each in fit.check(rows).findings if each.kind == "dispersion"]
    assert stated_ratio(finding.problem) == stated_ratio(found[0])
    assert str(found[0]) in fit.notes


def test_a_tally_is_many_rows_and_other_weights_are_few():
    random = np.random.default_rng(0)
    counts = np.bincount(random.poisson(random.gamma(2, 1.5, 5000)))
    tally = {"y": np.arange(len(counts)), "n": counts}
    assert "sds-too-small" in kinds_of_warnings("y ~ 1", tally, weights="n", family="poisson")[1]
    x = random.normal(size=40)
    rows = {"x": x, "y": x + random.normal(size=40) * np.r_[3, np.ones(39)], "n": np.full(40, 500)}
    assert not kinds_of_warnings("y ~ x", rows, weights="n")[1]


@pytest.mark.parametrize("unit", [0.1, 10])
def test_precisions_get_a_warning_whose_remedy_gives_weighted_least_squares(unit):
    random = np.random.default_rng(0)
    sd = unit * random.uniform(0.5, 2, 400)
    rows = pd.DataFrame({"y": random.normal(3, sd), "w": sd**-2})
    with warns(Note, "weights-as-precisions", "w") as found:
        regress("y ~ 1", rows, weights="w")
    mean = float(found[0].remedy.split()[-1])
    fit, kinds = kinds_of_warnings("y ~ 1", rows.assign(w=rows.w / mean), weights="w")
    expected = smf.wls("y ~ 1", rows, weights=rows.w).fit().bse.item()
    assert not kinds
    tolerance = Z / math.sqrt(2 * fit.posterior.ess)
    assert fit.coefficients["intercept"]["sd"] == pytest.approx(expected, rel=tolerance)
