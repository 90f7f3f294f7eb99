"""`start` is checked, and changes no posterior."""

import math

import pytest
import torch
from torch.distributions import Dirichlet, HalfNormal, Normal

import torchsmc
from tests.support import make_filter, raises
from torchsmc.core.space import Space
from torchsmc.smc.start import start_position


class Mixed(torchsmc.Model):
    def __init__(self):
        three = torch.ones(3)
        super().__init__(
            {"a": Normal(50 * three, 1.0), "s": HalfNormal(1.0), "w": Dirichlet(three)}
        )

    def log_prob(self, theta, y):
        return Normal(theta["a"][:, :1], theta["s"][:, None]).log_prob(y)


def test_given_values_are_kept_and_the_rest_are_the_priors(device):
    space = Space(Mixed().to(device))
    theta = space.constrain(start_position(space, {"s": 3, "w": [0.2, 0.3, 0.5]})[None])
    assert theta["s"].tolist() == pytest.approx([3])
    assert theta["w"][0].tolist() == pytest.approx([0.2, 0.3, 0.5])
    assert (theta["a"] - 50).abs().max() < 1
    assert start_position(space, None) is None


@pytest.mark.parametrize(
    ("start", "category", "kind"),
    [
        ([1.0], TypeError, "wrong-type"),
        ({"s": "wide"}, TypeError, "wrong-type"),
        ({"sigma": 1.0}, ValueError, "unknown-parameter"),
        ({"a": torch.zeros(1, 3)}, ValueError, "wrong-shape"),
        ({"a": math.nan}, ValueError, "out-of-range"),
        ({"a": math.inf}, ValueError, "out-of-range"),
        ({"s": -1.0}, ValueError, "out-of-range"),
        ({"s": 0.0}, ValueError, "out-of-range"),
        ({"w": [0.5, 0.5, 0.5]}, ValueError, "out-of-range"),
    ],
)
def test_bad_start_is_refused(start, category, kind):
    with raises(category, kind, "start"):
        make_filter(Mixed(), start=start)


def test_module_offers_the_weights_that_its_priors_allow():
    layer = torch.nn.Linear(1, 1)
    layer.load_state_dict({"weight": torch.tensor([[7.0]]), "bias": torch.tensor([-1.0])})
    priors = {"weight": Normal(0.0, 1.0), "bias": HalfNormal(1.0)}
    space = Space(torchsmc.Model.from_module(layer, lambda output, y: -output.square(), priors))
    weight, log_bias = start_position(space, None).tolist()
    assert weight == 7 and abs(log_bias) < 1
    assert start_position(space, {"weight": 2})[0] == 2
