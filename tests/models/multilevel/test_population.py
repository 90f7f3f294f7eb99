"""A new level's mean under a log link, against integrals over known posteriors of the sd."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchsmc
from tests.support import posterior_of, warns
from torchsmc import InferenceWarning, models
from torchsmc.errors import Note
from torchsmc.models import MarginalRegression, MultilevelRegression

DRAWS = 2000
LOG_LINKS = {
    "Poisson": (models.PoissonRegression, {}, 1.0),
    "negative binomial": (models.NegativeBinomialRegression, {"shape": 2.0}, 1.0),
    "gamma": (models.GammaRegression, {"shape": 2.0}, 1.0),
    "Weibull": (models.WeibullRegression, {"shape": 0.5}, 2.0),
}


def variance_law(num_levels, spread):
    """Given effects that are known exactly, under a flat prior on the log of their sd."""
    return stats.invgamma(num_levels / 2, scale=num_levels * spread**2 / 2)


def posterior_with(model, sds, weights=None, **more):
    zeros = np.zeros(len(sds))
    draws = {"beta": zeros[:, None] + 1, "intercept": zeros, "group_sd": sds[:, None]}
    if isinstance(model, MultilevelRegression):
        draws["group"] = np.ones((len(sds), 2, 1))
    return posterior_of(model, weights, **draws, **{k: zeros + v for k, v in more.items()})


def even_sds(law):
    return law.ppf((np.arange(DRAWS) + 0.5) / DRAWS) ** 0.5


def trimmed_factor(law):
    """With its error on `even_sds`, which may put one draw on the wrong side of the cut."""
    cut = law.median() + 2 * math.log(10)
    mean = integrate.quad(lambda v: math.exp(v / 2) * law.pdf(v), 0, cut)[0] / law.cdf(cut)
    return pytest.approx(mean, abs=math.exp(cut / 2) / (DRAWS * law.cdf(cut)))


def quietly(function, *arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return function(*arguments)


@pytest.mark.parametrize("name", LOG_LINKS)
def test_the_tail_of_the_sd_is_left_out_only_for_new_levels(name):
    (make, extras, factor), law = LOG_LINKS[name], variance_law(3, 1.5)
    posterior = posterior_with(MultilevelRegression(make(1), {"group": 2}), even_sds(law), **extras)
    x = np.array([[0.0], [0.0], [2.0]])
    with warns(InferenceWarning, "unstable-mean") as found:
        known, new, further = posterior.predict((x, np.array([0, -1, -1]))) / factor
    assert f"{100 * law.sf(law.median() + 2 * math.log(10)):.2g}%" in str(found[0])
    assert known == pytest.approx(math.e)
    assert new == trimmed_factor(law)
    assert further == pytest.approx(new * math.e**2)
    quietly(posterior.predict, (x, np.zeros(3, int)))


def test_weighted_draws_of_a_marginal_regression_and_one_warning_for_all_tiles():
    law, model = variance_law(3, 1.5), MarginalRegression(models.PoissonRegression(1))
    # Each of the upper half comes twice, with half the weight. One that overflows has none.
    sds = np.concatenate([even_sds(law), even_sds(law)[DRAWS // 2 :], [1e3]])
    weights = np.repeat([2, 1, 0], [DRAWS // 2, DRAWS, 1])
    with warns(InferenceWarning, "unstable-mean") as found:
        means = posterior_with(model, sds, weights).predict(np.zeros((400, 1)))
    assert len(found) == 1
    assert means[0] == trimmed_factor(law) and means[-1] == trimmed_factor(law)


def test_each_row_has_its_own_tail_under_a_varying_slope():
    law = variance_law(6, 1.0)
    model = MarginalRegression(models.PoissonRegression(1), slopes=[0], intercept=False)
    with warns(InferenceWarning, "unstable-mean"):
        none, near, far = posterior_with(model, even_sds(law)).predict([[0.0], [0.1], [1.5]])
    assert none == pytest.approx(1)
    assert near == pytest.approx(np.exp(0.1 + even_sds(law) ** 2 / 200).mean())
    assert far / math.exp(1.5) == trimmed_factor(variance_law(6, 1.5))


@pytest.mark.parametrize(("num_levels", "spread"), [(10, 0.3), (30, 1.0), (500, 3.0)])
def test_a_sound_mean_is_that_of_all_the_draws(num_levels, spread):
    sds, model = even_sds(variance_law(num_levels, spread)), models.PoissonRegression(1)
    posterior = posterior_with(MarginalRegression(model), sds)
    assert quietly(posterior.predict, [[0.0]]).item() == pytest.approx(np.exp(sds**2 / 2).mean())


def test_a_probability_keeps_all_the_draws():
    sds, nodes = even_sds(variance_law(3, 1.0)).clip(max=4), np.linspace(-8, 8, 401)
    posterior = posterior_with(MarginalRegression(models.LogisticRegression(1)), sds)
    expected = special.expit(2 + sds[:, None] * nodes) @ special.softmax(-(nodes**2) / 2)
    assert quietly(posterior.predict, [[2.0]]).item() == pytest.approx(expected.mean(), abs=1e-4)


def test_a_well_known_mean_above_its_interval_is_kept_with_a_note():
    posterior = posterior_with(MarginalRegression(models.PoissonRegression(1)), np.full(2, 9.0))
    with warns(Note, "skewed-mean"):
        mean = posterior.predict(torch.zeros(1, 1))
    assert mean.item() == pytest.approx(math.exp(81 / 2), rel=1e-5)


def test_a_table_with_three_levels_predicts_within_its_interval():
    ticks = np.random.default_rng(0).poisson(np.repeat([3.3, 8.6, 1.0], 40))
    rows, new = {"year": np.repeat([95, 96, 97], 40), "ticks": ticks}, {"year": [95, 98]}
    fit = torchsmc.regress("ticks ~ (1 | year)", rows, family="poisson", seed=0, progress=False)
    with warns(InferenceWarning, "unstable-mean"):
        means = fit.predict(new)
    lower, upper = fit.predict_interval(new, of="mean")
    assert ((lower < means) & (means < upper)).all()
