"""The densities of the derived and the harder families, against SciPy's and exact series."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from torchsmc.families import derivatives, family_name, family_type
from torchsmc.families.tweedie import log_series

ETA = np.array([-3.0, -0.4, 0.3, 2.5])[:, None]
LAWS = {
    "linear": lambda eta: stats.norm(eta, 0.7),
    "lognormal": lambda eta: stats.lognorm(0.7, scale=np.exp(eta)),
    "weibull": lambda eta: stats.weibull_min(0.7, scale=np.exp(eta)),
}


def tensors(*values):
    return [torch.tensor(np.array(each), dtype=torch.float64) for each in values]


def log_prob(family, y, *extras):
    eta, y, *extras = tensors(ETA, y, *extras)
    return (family.log_density(eta, y, *extras) + family.log_constant(y)).numpy()


@pytest.mark.parametrize("name", LAWS)
def test_censored_rows_have_the_chance_of_their_bounds(name):
    law, value = LAWS[name](ETA), np.array([0.5, 2.0, 3.0, 1.0, 1.5])
    for side, tail in ("left", law.logcdf), ("right", law.logsf):
        family, event = family_type(name, None, f"{side}-censored")(), np.array([0, 1, 0, 1, 0])
        expected = np.where(event, law.logpdf(value), tail(value))
        np.testing.assert_allclose(log_prob(family, [value, event], 0.7), expected, 1e-9, 1e-13)
    inside = np.log(np.maximum(law.cdf(1.4) - law.cdf(1), law.sf(1) - law.sf(1.4)))
    expected = np.c_[law.logsf(0.5), law.logpdf(2), law.logcdf(3), inside, law.logpdf(1.5)]
    y = [value, [0, 1, 2, 3, 3], [0, 0, 0, 0.4, 0]]
    found = log_prob(family_type(name, None, "interval-censored")(), y, 0.7)
    np.testing.assert_allclose(found, expected, 1e-7, 1e-13)


def test_an_interval_far_out_in_either_tail_keeps_its_digits():
    y = [[-41.0, 40.0], [3, 3], [1, 1]]
    found = log_prob(family_type("linear", None, "interval-censored")(), y, 1.0)
    np.testing.assert_allclose(
        found, np.c_[special.log_ndtr(-40 - ETA), special.log_ndtr(ETA - 40)]
    )


@pytest.mark.parametrize(
    "link, chance",
    [
        (None, special.expit),
        ("probit", special.ndtr),
        ("cloglog", lambda eta: -np.expm1(-np.exp(eta))),
    ],
)
def test_trials_have_scipys_chances_under_each_link(link, chance):
    hits, trials, p = np.array([0, 1, 4, 7, 0]), np.array([3, 1, 9, 7, 0]), chance(ETA)
    found = log_prob(family_type("binomial", link)(), [hits, trials - hits])
    np.testing.assert_allclose(found, stats.binom.logpmf(hits, trials, p), 1e-9, 1e-12)
    found = log_prob(family_type("beta-binomial", link)(), [hits, trials - hits], 6.0)
    expected = stats.betabinom.logpmf(hits, trials, 6 * p, 6 * (1 - p))
    np.testing.assert_allclose(found, expected, 1e-9, 1e-10)


@pytest.mark.parametrize(
    "recipe, y",
    [
        (("beta-binomial", "cloglog"), [3.0, 2.0]),
        (("weibull", None, "interval-censored"), [1.0, 3.0, 0.5]),
        (("lognormal", None, "left-censored"), [2.0, 0.0]),
        (("hurdle-negative-binomial",), 2.0),
        (("tweedie",), 7.0),
    ],
)
def test_derivatives_agree_with_autograd_and_a_family_survives_pickling(recipe, y):
    family = pickle.loads(pickle.dumps(family_type(*recipe)()))
    assert family == family_type(*recipe)()
    links = [own.link for own in family.parameters[1:]]
    y, *free = tensors(y, 0.3, *[0.4] * len(links))
    point = torch.stack([free[0], *(link.to_parameter(free[1]) for link in links)])

    def density(point):
        return family.log_density(point[0], y, *point[1:])

    given, value = (point[0], y, *point[1:]), density(point)
    slopes = torch.autograd.functional.jacobian(density, point)
    bend = torch.autograd.functional.hessian(density, point)[0, 0]
    found = derivatives.gradient(family, *given), derivatives.expansion(family, *given)
    expected = [value, *slopes], [value, slopes[0], bend]
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-6)


@settings(max_examples=100, deadline=None)
@given(st.floats(1.04, 1.99), st.floats(-20, 7))
def test_tweedies_series_is_the_sum_of_all_its_terms(power, log_parts):
    shape, j = (2 - power) / (power - 1), np.arange(1, 3000)
    terms = j * ((1 + shape) * log_parts + shape * np.log(shape))
    exact = special.logsumexp(terms - special.gammaln(j + 1) - special.gammaln(shape * j))
    assert float(log_series(*tensors(log_parts, power))) == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("name", ["hurdle-poisson", "hurdle-negative-binomial"])
def test_a_hurdle_gives_ones_where_its_rate_vanishes(name):
    family = family_type(name)()
    eta, one, *extras = tensors([-800.0, -40.0], 1, *[0.25] * (len(family.parameters) - 1))
    torch.testing.assert_close(family.log_density(eta, one, *extras).exp(), 0 * eta + 0.75)
    torch.testing.assert_close(family.mean(eta, *extras), 0 * eta + 0.75)
    assert (family.simulate_any(eta, *extras) == 1).all()


def test_other_programs_names_are_known():
    assert family_name("zero_inflated_negbinomial") == "zero-inflated-negative-binomial"
    assert family_name("hurdle_negativebinomial") == "hurdle-negative-binomial"
