"""The inner filters at fixed parameters, compiled and in torch."""

import math
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchsmc
from tests.state_space.cases import Flu, Level, Switching, Trend, kalman, walk
from tests.support import Z, make_filter, raises
from torchsmc.core.state_space import paths
from torchsmc.data import Series
from torchsmc.kernels.compiler import torch_twins

both_ways = pytest.mark.parametrize("way", [nullcontext, torch_twins])


def estimates(model, values, rows, count=300, size=128):
    model.max_inner_particles = size
    theta = {name: torch.tensor([value] * count) for name, value in values.items()}
    return model.log_prob(theta, rows).sum(1)


def assert_unbiased(found, exact, error=0.0):
    ratios = (found - exact).exp()
    assert found.std() < 1.5
    assert abs(ratios.mean() - 1) < Z * math.hypot(ratios.std() / math.sqrt(len(ratios)), error)


@pytest.mark.parametrize(
    ("model", "rows"),
    [(Trend(), {"x": walk(3), "y": walk(6).view(3, 2)}), (Switching(), torch.arange(3))],
)
def test_such_models_are_compiled(model, rows):
    assert "compiled" in make_filter(model, 100).fit(rows).info["method"]


@both_ways
def test_interleaved_series_with_gaps_match_the_kalman_filter(way):
    first, second = walk(20), walk(7, 1)
    first[[0, 8, 9]] = math.nan
    rows = torch.cat([first[:5], second, first[5:]])
    with way():
        found = estimates(
            Level(), {"noise": 1.0, "step": 0.5}, Series(rows, [0] * 5 + [1] * 7 + [0] * 15)
        )
    assert_unbiased(found, sum(kalman(y, 1.0, 0.5)[0] for y in (first, second)))


@both_ways
def test_a_structured_state_with_a_covariate_and_partial_gaps(way):
    rows = {"x": walk(8, 2), "y": torch.stack([walk(8, 3), walk(8, 4) / 2], 1)}
    rows["y"][2, 0] = rows["y"][5] = math.nan
    with way():
        found = estimates(Trend(), {"beta": 0.2}, rows)
    assert_unbiased(found, Trend.log_likelihood(0.2, rows))


@both_ways
def test_discrete_states_match_the_forward_algorithm(way):
    counts, rates = torch.tensor([1, 0, 2, 7, 5, 12, 9, 4, 1, 1]), [1.0, 5.0, 10.0]
    with way():
        found = estimates(Switching(), {"rates": rates}, counts)
    assert_unbiased(found, Switching.log_likelihood(np.array(rates), counts))


def test_the_school_flu_matches_its_published_likelihood():
    in_bed = torch.tensor([1.0, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
    values = {"beta": 3.56747, "mu_I": 1.81208, "rho": 0.93713}
    model = Flu()
    model.min_inner_particles = 8192
    found = estimates(model, values, in_bed, 12, 8192)
    assert abs(found.logsumexp(0) - math.log(12) + 74.47) < Z * math.hypot(0.16, found.std() / 3)


@pytest.mark.parametrize("held", [2**24, 1])
@both_ways
def test_states_match_the_kalman_smoother(way, held, monkeypatch):
    monkeypatch.setattr(paths, "_HELD", held)
    y = walk(9)
    y[4] = math.nan
    _, *exact = kalman(y, 1.0, 1.0)
    model = Level(spread=1e-6)
    model.max_inner_particles = 256
    with way():
        prior = make_filter(model, 8).posterior
        found = prior.filtered(y), prior.smoothed(y)
    for states, (mean, variance) in zip(
        found, (each.swapaxes(0, 1) for each in exact), strict=True
    ):
        assert np.abs((states.mean.numpy() - mean) / variance**0.5).max() < Z / 1000**0.5
        assert np.abs(np.log(states.stddev.numpy() ** 2 / variance)).max() < Z * (2 / 1000) ** 0.5


class ByNumpy(Level):
    def transition(self, theta, level, row):
        noise = torch.from_numpy(np.random.default_rng().normal(size=len(level)))
        return torch.from_numpy(level.numpy()) + theta["step"] * noise


def test_a_simulator_outside_torch_is_filtered_but_not_smoothed():
    y, model = walk(5), ByNumpy()
    found = estimates(model, {"noise": 1.0, "step": 0.5}, y)
    assert abs(found.mean() - kalman(y, 1.0, 0.5)[0]) < 0.5
    with raises(torchsmc.InferenceError, "unrepeatable-draws"):
        make_filter(model, 8).posterior.smoothed(y)


@pytest.mark.parametrize(
    ("method", "replacement"),
    [
        ("initial", lambda theta, row: torch.zeros(3)),
        ("transition", lambda theta, level, row: Normal(level[:, None], 1.0)),
        ("observation", lambda theta, level, row: Normal(level[:, None], 1.0)),
        ("observation", lambda theta, level, row: level),
    ],
)
def test_a_wrong_shape_names_its_method(method, replacement):
    model = Level()
    setattr(model, method, replacement)
    with raises(ValueError, "wrong-shape", method):
        make_filter(model).fit(walk(5))


def test_a_joint_outcome_cannot_be_partly_missing():
    model = Trend()
    model.observation = lambda theta, state, row: MultivariateNormal(state["path"], torch.eye(2))
    rows = {"x": walk(3), "y": torch.tensor([[0.0, 1], [math.nan, 2], [1, 1]])}
    with raises(torchsmc.DataError, "partial-gap", saying=r"\[nan, 2.0\]"):
        estimates(model, {"beta": 0.0}, rows)


def test_a_changed_model_is_traced_again():
    model, y = Level(), walk(10)
    estimates(model, {"noise": 1.0, "step": 0.5}, y, 1)
    model.observation = lambda theta, level, row: Normal(level, 2 * theta["noise"])
    assert_unbiased(estimates(model, {"noise": 1.0, "step": 0.5}, y), kalman(y, 2.0, 0.5)[0])
