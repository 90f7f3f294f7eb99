"""A new family and a new kind of term, written as docs/architecture/regression.md says."""

import sys
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import special, stats
from statsmodels.othermod.betareg import BetaModel

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import Z, raises
from torchsmc import DataError, TableFit, families, regress
from torchsmc.families.base import Family
from torchsmc.families.parameters import DEFAULT_SHAPE_PRIOR, LOG, LOGIT, Parameter, Rule
from torchsmc.regression.formula import calls
from torchsmc.regression.terms.basis import Basis


class Share(Family):
    parameters = (Parameter("mu", LOGIT), Parameter("precision", LOG, DEFAULT_SHAPE_PRIOR))
    rules = (Rule(lambda y: (y <= 0) | (y >= 1), "is not between 0 and 1"),)

    def log_density(self, eta, y, precision):
        a, b = eta.sigmoid() * precision, (-eta).sigmoid() * precision
        normaliser = precision.lgamma() - a.lgamma() - b.lgamma()
        return normaliser + (a - 1) * y.log() + (b - 1) * (-y).log1p()

    def simulate(self, eta, precision):
        return torch.distributions.Beta(
            eta.sigmoid() * precision, (-eta).sigmoid() * precision
        ).sample()


@dataclass(frozen=True, kw_only=True)
class Waves(Basis):
    is_shrunk = True
    kind: str = "waves_of_a_test"

    @classmethod
    def parse(cls, call):
        found = calls.arguments(call, ["x", "k"], required=2)
        return found["x"], cls(size=calls.whole(found["k"], 1, 50))

    def columns(self, x):
        return np.cos(np.arange(1, self.size + 1)[:, None] * x)


@pytest.fixture
def shares(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchsmc.families.test_extending", sys.modules[__name__])
    monkeypatch.setitem(families._REGISTRY, "share", ("test_extending.Share",))
    random = np.random.default_rng(0)
    x, z = random.standard_normal((2, 5000))
    mean, precision = special.expit(0.5 * x), np.exp(3 + 0.5 * z)
    return {"x": x, "z": z, "y": random.beta(mean * precision, (1 - mean) * precision)}


def test_a_family_with_two_predictors_does_all_that_the_others_do(shares, tmp_path):
    x, z, y = shares.values()
    peer = BetaModel(y, np.c_[1 + 0 * x, x], np.c_[1 + 0 * z, z]).fit(disp=False)
    regress("y ~ x; precision ~ z", shares, family="share", **QUIET).save(tmp_path / "fit.pt")
    fit = TableFit.load(tmp_path / "fit.pt")
    assert_close(fit, fit.coefficients, peer.params, peer.bse)
    assert fit.loo(shares, progress=False).p_eff == pytest.approx(4, abs=0.6)
    assert not fit.check(shares, progress=False).findings
    lower, upper = (end.numpy() for end in fit.predict_interval(shares, 0.8))
    assert ((lower < y) & (y < upper)).mean() == pytest.approx(0.8, abs=Z * 0.4 / 5000**0.5)
    slope = (special.expit(peer.params[0] + peer.params[1] * (x + 1)) - peer.predict()).mean()
    assert fit.effect_of("x", shares)["x"]["mean"] == pytest.approx(slope, rel=0.01)
    with raises(DataError, "impossible-value", "I(2 * y)"):
        regress("I(2 * y) ~ x", shares, family="share", **QUIET)


def test_a_term_with_a_scale_matches_the_closed_form_on_a_grid(tmp_path):
    random = np.random.default_rng(0)
    x, z = random.uniform(0, np.pi, (2, 200))
    waves = np.cos(np.arange(1, 9) * x[:, None])
    y = 50 + 3 * z + waves @ random.normal(0, 4, 8) + 10 * random.standard_normal(200)
    name = "sd(waves_of_a_test(x, 8))"
    priors = {"intercept": "normal(0, 100)", "z": "normal(0, 10)", "sigma": "lognormal(2.3, 0.001)"}
    priors[name] = "half_normal(20)"
    data = {"x": x, "z": z, "y": y}
    regress("y ~ z + waves_of_a_test(x, 8)", data, priors=priors, **QUIET).save(tmp_path / "fit.pt")
    fit = TableFit.load(tmp_path / "fit.pt")

    waves = (waves - waves.mean(0)) / waves.var(0).sum() ** 0.5
    fixed, grid = (
        100**2 + 100 * np.outer(z, z) + np.exp(4.6) * np.eye(200),
        np.arange(0.25, 50, 0.5),
    )
    logs = [stats.multivariate_normal.logpdf(y, cov=fixed + sd**2 * waves @ waves.T) for sd in grid]
    logs = logs + stats.halfnorm.logpdf(grid, 0, 20)
    weights = special.softmax(logs)
    second, fourth = (weights @ (grid - weights @ grid) ** power for power in (2, 4))
    assert list(fit.coefficients) == ["intercept", "z", name, "sigma"]
    assert_close(fit, [name], weights @ grid, second**0.5, fourth / second**2)
    assert fit.log_evidence == pytest.approx(special.logsumexp(logs) + np.log(0.5), abs=Z * 0.045)
    with raises(DataError, "formula"):
        regress("y ~ bs(z):waves_of_a_test(x, 8)", data, **QUIET)
