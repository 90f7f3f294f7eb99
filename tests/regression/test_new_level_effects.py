"""Effects for new levels under a log link."""

import numpy as np
import pytest

import torchsmc


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_effect_for_a_new_level_is_the_change_in_its_prediction():
    random, year = np.random.default_rng(0), np.arange(300) % 3
    x = random.normal(size=300)
    rows = {"x": x, "year": year, "y": random.poisson(np.array([3, 9, 1])[year] * np.exp(x / 5))}
    fit = torchsmc.regress("y ~ x + (1 | year)", rows, family="poisson", seed=0, progress=False)
    low, high = fit.predict({"x": [0.0, 1.0], "year": [7, 7]}).tolist()
    with pytest.warns(torchsmc.InferenceWarning) as caught:
        effect = fit.effect_of("x", {"x": [0.0], "year": [7]}, step=1)["x"]
    assert "unstable-mean" in [warning.message.kind for warning in caught]
    assert effect["mean"] == pytest.approx(high - low, rel=1e-3)
    assert effect["lower"] < effect["mean"] < effect["upper"]
