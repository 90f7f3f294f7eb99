"""The start at the mode for models of which nothing is proved, and when it is refused."""

import math

import numpy as np
import pytest
from torch.distributions import LogNormal, Normal, Uniform

import torchsmc
from tests.support import Answer, Sign, assert_matches, make_filter, quadrature, turning_rows


class Saturating(torchsmc.Model):
    """At a dose of 0, autograd's second derivative in `hill` is NaN. The branch stops a trace."""

    def __init__(self):
        super().__init__({"half": LogNormal(0.0, 1.0), "hill": LogNormal(0.0, 0.5)})

    def log_prob(self, theta, batch):
        (dose, y), half, hill = batch, theta["half"][:, None], theta["hill"][:, None]
        if dose.min() < 0:
            raise ValueError("a dose is negative")
        return Normal(4 * dose**hill / (half**hill + dose**hill), 1.0).log_prob(y)


@pytest.mark.parametrize("start", [None, {"half": 1e4, "hill": 0.01}])
def test_untraced_model_without_a_hessian_is_followed_and_folded(start, device):
    levels = np.array([0, 0.5, 2, 10])
    dose = np.resize(levels, 6000)
    y = np.random.default_rng(0).normal(4 * dose**1.3 / (2**1.3 + dose**1.3))

    def log_joint(half, hill):
        total = -(np.log(half) ** 2) / 2 - 2 * np.log(hill) ** 2 - np.log(half * hill * math.pi)
        for level in levels:
            own, mean = y[dose == level], 4 * level**hill / (half**hill + level**hill)
            total += mean * own.sum() - (own @ own + len(own) * (mean**2 + math.log(math.tau))) / 2
        return total

    pf = make_filter(Saturating().to(device), start=start)
    posterior = pf.fit((dose.astype("f4"), y.astype("f4")))
    answer = quadrature(log_joint, np.linspace(1.7, 2.3, 100), np.linspace(1.1, 1.5, 100))
    assert_matches(posterior, answer)
    assert "one peak" in posterior.info["method"] and pf._run.state.surrogate.num_kept < 600


def test_start_in_the_wrong_mode_changes_nothing():
    rows, model = turning_rows(1, 2000, 0), Sign()
    posterior = make_filter(model, 200, start={"a": 2.0}).fit(rows)
    assert posterior.draws["a"].max() < 0
    assert posterior.log_evidence == pytest.approx(model.answer(*rows)[1], abs=0.1)


def test_two_modes_are_given_as_the_reason():
    posterior = make_filter(Sign(), 200).fit(turning_rows(512, 512, 0))
    assert "several modes" in posterior.info["method"]
    assert 0.3 < (posterior.draws["a"] > 0).double().mean() < 0.7


def test_wall_that_late_rows_bring_is_not_folded():
    class Capped(torchsmc.Model):
        def log_prob(self, theta, batch):
            (y, cap), mean = batch, theta["mean"][:, None]
            return Normal(mean, 1.0).log_prob(y).where(mean < cap, -math.inf)

    y, cap = np.random.default_rng(0).standard_normal(6000), np.full(6000, 9.0)
    cap[2000] = y.mean()
    model = Capped({"mean": Uniform(-1.0, 1.0)}).double()
    posterior, sd = make_filter(model, shuffle=False).fit((y, cap)), 6000**-0.5
    half_normal = y.mean() - sd * math.sqrt(2 / math.pi), sd * math.sqrt(1 - 2 / math.pi)
    assert_matches(posterior, Answer(*half_normal, kurtosis=3.9))
    assert "followed a peak" in posterior.info["method"]
