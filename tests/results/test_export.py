"""`Posterior.to_arviz(data)`."""

import numpy as np
import pytest
import torch

from tests.results.test_loo import CLASSES, arviz, gaussian, line, near_a_point, posterior_of
from tests.support import KnownNoise, raises, warns
from torchsmc import InferenceWarning, models
from torchsmc.runtime import memory

X = line(301, 3)[0]


class Simulating(KnownNoise):
    def log_prob(self, theta, batch):
        return super().log_prob(theta, batch)

    def simulate(self, theta, x):
        return theta["beta"] @ x.T


def test_a_users_model_from_a_stream():
    x, y = line(50)
    posterior = posterior_of(Simulating(), gaussian(x, y, 1000)[0], 50, num_chains=2)
    exported = posterior.to_arviz(zip(x.split(7), y.split(7), strict=True))
    assert exported.posterior.equals(posterior.to_arviz().posterior)
    np.testing.assert_array_equal(exported.observed_data.y, y)
    np.testing.assert_allclose(
        exported.posterior_predictive.y, exported.posterior.beta.values @ x.T.numpy()
    )
    assert arviz.loo(exported).elpd_loo == pytest.approx(posterior.loo((x, y)).elpd)
    with warns(InferenceWarning, "not-the-fitted-rows", saying="the fit had 50 rows"):
        posterior.to_arviz((x[1:], y[1:]))


def test_a_model_that_cannot_simulate_still_has_its_likelihood():
    class Plain(KnownNoise):
        def log_prob(self, theta, batch):
            return super().log_prob(theta, batch)

    x, y = line(50)
    with warns(UserWarning, "no-simulate"):
        exported = posterior_of(Plain(), gaussian(x, y, 100)[0], 50).to_arviz((x, y))
    assert set(exported.groups()) == {"posterior", "log_likelihood", "observed_data"}


@pytest.mark.parametrize(
    ("model", "rows", "observed"),
    [
        (models.LogisticRegression(3), (X, 2 * (CLASSES % 2) - 1), CLASSES % 2),
        (models.BinomialRegression(3), (X, torch.stack([CLASSES, 2 - CLASSES], 1)), CLASSES),
        (models.WeibullRegression(3), (X, torch.stack([CLASSES + 1, CLASSES % 2], 1)), CLASSES + 1),
        (models.LatentClassMixture([3], 2), CLASSES[:, None], CLASSES[:, None]),
    ],
)
def test_observed_and_simulated_outcomes_have_one_form(model, rows, observed):
    exported = near_a_point(model, 0.01, 301).to_arviz(rows)
    simulated = exported.posterior_predictive.y
    np.testing.assert_array_equal(exported.observed_data.y, observed)
    assert simulated.dims[2:] == exported.observed_data.y.dims
    if not isinstance(model, models.WeibullRegression):
        assert set(np.unique(simulated)) == set(observed.unique().tolist())


def test_too_many_rows_are_refused_before_any_is_read(monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda device: 16e9)
    x = torch.full((1, 3), torch.nan).expand(10**7, 3)
    with raises(
        MemoryError,
        "too-large",
        saying=r"of 10,000,000 or more rows would take .* GB.* loo, compare",
    ):
        near_a_point(models.LinearRegression(3), 0.01, 10**7).to_arviz((x, x[:, 0]))
