"""Frames whose columns come in another order than those of the fit."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from torchsmc import GibbsSampler, ParticleFilter, Posterior
from torchsmc.models import BayesianLasso, LinearRegression

RANDOM = np.random.default_rng(0)
X = pd.DataFrame(RANDOM.normal(size=(400, 2)), columns=["a", "b"])
Y = (2 * X.a - X.b).to_numpy() + 0.1 * RANDOM.normal(size=400)
SWAPPED = X[["b", "a"]]
FORMS = [pd.DataFrame, pl.from_pandas, pa.table, lambda frame: frame.to_records(index=False)]


def new_filter(model=None):
    return ParticleFilter(model or LinearRegression(2), 200, seed=0, progress=False)


def assert_slopes(posterior, slopes):
    np.testing.assert_allclose(posterior.mean["beta"], slopes, atol=0.03)


@pytest.fixture(scope="module")
def posterior():
    return new_filter().fit((X, Y))


@pytest.mark.parametrize("form", FORMS)
def test_new_rows_follow_the_fit(posterior, form):
    np.testing.assert_allclose(posterior.predict(form(SWAPPED)), 2 * X.a - X.b, atol=0.1)
    expected = posterior.log_predictive((X, Y))
    np.testing.assert_allclose(posterior.log_predictive((form(SWAPPED), Y)), expected, atol=1e-4)


def test_a_saved_posterior_knows_the_order(posterior):
    loaded = Posterior.from_state_dict(posterior.state_dict(), LinearRegression(2))
    np.testing.assert_allclose(loaded.predict(SWAPPED), 2 * X.a - X.b, atol=0.1)


@pytest.mark.parametrize("collect", [list, iter])
@pytest.mark.parametrize("pair", [lambda x, y: (x, y), lambda x, y: {"x": x, "y": y}])
def test_later_batches_follow_the_first(collect, pair):
    batches = collect([pair(X[:200], Y[:200]), pair(SWAPPED[200:], Y[200:])])
    assert_slopes(new_filter().fit(batches), [2, -1])


def test_an_update_follows_the_fit():
    sampler = new_filter()
    sampler.fit((X[:200], Y[:200]))
    assert_slopes(sampler.update((SWAPPED[200:], Y[200:])), [2, -1])


def test_each_fit_of_one_model_has_its_own_order():
    model = LinearRegression(2)
    first, second = (new_filter(model).fit((x, Y)) for x in (X, SWAPPED))
    assert_slopes(second, [-1, 2])
    np.testing.assert_allclose(first.predict(X), second.predict(SWAPPED), atol=0.05)


def test_new_rows_follow_a_fit_by_chains():
    sampler = GibbsSampler(BayesianLasso(2, "identity"), seed=0, progress=False)
    predicted = sampler.fit((X, Y), num_draws=200).predict(SWAPPED)
    np.testing.assert_allclose(predicted, 2 * X.a - X.b, atol=0.1)
