"""A density that chooses by its outcome, and the slips that a new family or basis may hold."""

import sys
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
import torch
from scipy import special
from statsmodels.discrete.count_model import ZeroInflatedPoisson

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import raises
from torchsmc import families, regress
from torchsmc.errors import UnsupportedError
from torchsmc.families.base import Family, poisson
from torchsmc.families.parameters import DEFAULT_SHAPE_PRIOR, IDENTITY, LOG, LOGIT, Parameter
from torchsmc.regression.terms import basis

ROWS = {"x": np.arange(8.0), "y": np.arange(8) % 3}
MU = Parameter("mu", LOG)


class Inflated(Family):
    parameters = (MU, Parameter("zero", LOGIT, torch.distributions.Beta(1.0, 1.0)))
    is_discrete = True

    def log_density(self, eta, y, zero):
        count = (-zero).log1p() + y * eta - eta.exp()
        return torch.where(y < 1, (zero + count.exp()).log(), count)

    def log_constant(self, y):
        return -(y + 1).lgamma()

    def mean(self, eta, zero):
        return eta.exp() * (1 - zero)

    def simulate(self, eta, zero):
        return poisson(eta.exp()) * (torch.rand_like(eta) > zero)


@pytest.fixture
def fit_with(monkeypatch):
    def fit(formula="y ~ x", rows=ROWS, **members):
        module = sys.modules[__name__]
        monkeypatch.setattr(module, "Trial", type("Trial", (Inflated,), members), raising=False)
        monkeypatch.setitem(sys.modules, "torchsmc.families.test_slips", module)
        monkeypatch.setitem(families._REGISTRY, "trial", ("test_slips.Trial",))
        return regress(formula, rows, family="trial", **QUIET)

    return fit


def test_a_density_may_choose_by_its_outcome(fit_with):
    random = np.random.default_rng(0)
    x, z = random.standard_normal((2, 5000))
    y = random.poisson(np.exp(1 + 0.4 * x)) * (random.random(5000) > special.expit(0.5 * z - 0.5))
    peer = ZeroInflatedPoisson(y, np.c_[1 + 0 * x, x], np.c_[1 + 0 * z, z]).fit(disp=False)
    fit = fit_with("y ~ x; zero ~ z", {"x": x, "z": z, "y": y})
    names = ["zero: intercept", "zero: z", "intercept", "x"]
    assert_close(fit, names, peer.params, peer.bse)


@pytest.mark.parametrize(
    "density",
    [
        lambda eta, y: -((y - eta) ** 2),
        lambda eta, y: (y == 0) * eta,
        lambda eta, y: eta if y > 0 else -eta,
        lambda eta, y: eta if y else -eta,
        lambda eta, y: (y > 0) * eta,
        lambda eta, y: torch.where(y >= 1, eta, -eta),
        lambda eta, y: torch.logaddexp(eta, y),
    ],
)
def test_a_density_that_cannot_be_traced_is_refused(fit_with, density):
    with raises(UnsupportedError, "untraceable", "Trial"):
        fit_with(log_density=lambda self, eta, y, zero: density(eta, y))


@pytest.mark.parametrize(
    ("parameters", "culprit"),
    [
        ((MU, Parameter("shape", LOG)), "shape"),
        ((MU, Parameter("zero", LOGIT, DEFAULT_SHAPE_PRIOR)), "zero"),
        ((MU, Parameter("skew", IDENTITY, DEFAULT_SHAPE_PRIOR)), "skew"),
        ((MU, Parameter("beta", LOG, DEFAULT_SHAPE_PRIOR)), "beta"),
        ((replace(MU, has_units=True), Parameter("sd", LOG, DEFAULT_SHAPE_PRIOR, True)), "mu"),
        ((Parameter("mu", IDENTITY, None, True), Parameter("sd", LOG, DEFAULT_SHAPE_PRIOR)), "mu"),
    ],
)
def test_a_parameter_that_is_declared_wrongly_is_named(fit_with, parameters, culprit):
    with raises(UnsupportedError, "family", "Trial") as caught:
        fit_with(parameters=parameters)
    assert repr(culprit) in str(caught.value)


@dataclass(frozen=True, kw_only=True)
class Doubled(basis.Basis):
    kind: str = "doubled_in_a_test"
    knots: list[float] = field(default_factory=list)

    @classmethod
    def parse(cls, call):
        return call.operands[0], cls(size=2)

    def columns(self, x):
        return np.stack([x, x * x])


@pytest.mark.parametrize(
    ("member", "slip"),
    [
        ("columns", lambda self, x: np.c_[x, x * x]),
        ("columns", lambda self, x: x[None]),
        ("learn", lambda self, numbers: replace(self, knots=numbers.x[:2])),
        ("kind", "bs"),
        ("__annotations__", {}),
    ],
)
def test_a_slip_in_a_basis_is_refused_before_the_fit(monkeypatch, member, slip):
    monkeypatch.setattr(Doubled, member, slip)
    with raises(UnsupportedError, "basis"):
        regress("y ~ doubled_in_a_test(x)", ROWS, **QUIET)
