import pytest
import torch
from torch import nn
from torch.distributions import HalfCauchy, Normal

import torchsmc
from tests.support import KnownNoise, assert_matches, line_rows, make_filter, raises, warns
from torchsmc import CheckpointError, InferenceWarning
from torchsmc.core.space import Space
from torchsmc.density import checks


class WithLayers(KnownNoise):
    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.Sequential(*layers)

    def log_prob(self, theta, batch):
        return super().log_prob(theta, (self.layers(batch[0]), batch[1]))


def test_layers_run_in_eval_mode_and_are_put_back():
    rows, model = line_rows(200), WithLayers(nn.Dropout(), nn.BatchNorm1d(2, eps=1e-12))
    assert_matches(make_filter(model).fit(rows), model.answer(*rows))
    assert model.layers[0].training and not model.layers[1].running_mean.any()


@pytest.mark.parametrize("surrogate", [True, False])
def test_rows_that_depend_on_each_other_are_refused(surrogate):
    with raises(ValueError, "dependent-rows"):
        make_filter(WithLayers(nn.Softmax(0)), surrogate=surrogate).fit(line_rows(200))


def test_changed_buffers_are_refused():
    rows, model = line_rows(50), KnownNoise()
    model.register_buffer("scales", torch.ones(10))
    pf = make_filter(model, 100)
    pf.fit(rows)
    saved = pf.state_dict()
    model.scales[7] = 2
    with raises(ValueError, "model-changed") as caught:
        pf.fit(rows)
    assert "buffers" in str(caught.value)
    with raises(CheckpointError, "other-model", saying="buffers"):
        make_filter(model).load_state_dict(saved)


class Funnel(torchsmc.Model):
    def __init__(self, draw_scale=None, axis=1):
        super().__init__({"tau": HalfCauchy(1.0), "effects": Normal(torch.zeros(3), 1.0)})
        self.draw_scale, self.axis = draw_scale, axis

    def log_prior(self, theta):
        effects = Normal(0.0, theta["tau"][:, None]).log_prob(theta["effects"]).sum(self.axis)
        return self.priors["tau"].log_prob(theta["tau"]) + effects

    def sample_prior(self, num_particles):
        theta = super().sample_prior(num_particles)
        return {**theta, "effects": theta["effects"] * (self.draw_scale or theta["tau"][:, None])}

    def log_prob(self, theta, batch):
        return Normal(theta["effects"][:, batch[0]], 0.3).log_prob(batch[1])


GROUPS = torch.arange(3), torch.tensor([-2.0, 1.0, 3.0])


def test_prior_draws_are_checked_against_the_density():
    assert make_filter(Funnel(), 300).fit(GROUPS).exact
    with warns(InferenceWarning, "prior-draws-disagree"):
        make_filter(Funnel(draw_scale=2.0), 300).fit(GROUPS)


def test_a_wide_prior_is_checked_in_rounds_on_some_entries(monkeypatch):
    monkeypatch.setattr(checks, "_NUMBERS_AT_ONCE", 1000)
    monkeypatch.setattr(checks, "_TESTED_ENTRIES", 2)
    found = [checks.prior_draws_disagree(Space(Funnel(scale))) for scale in (None, 2.0)]
    assert found == [False, True]


def test_prior_summed_over_particles_is_refused():
    with raises(ValueError, "mixed-particles", "log_prior"):
        make_filter(Funnel(axis=(0, 1))).fit(GROUPS)


def test_float32_rounding_of_large_counts_warns():
    class Counts(torchsmc.Model):
        def __init__(self):
            super().__init__({"log_rate": Normal(9.0, 1.0)})

        def log_prob(self, theta, y):
            return torch.distributions.Poisson(theta["log_rate"][:, None].exp()).log_prob(y)

    class Untraced(Counts):
        def log_prob(self, theta, y):
            assert y.min() >= 0
            return super().log_prob(theta, y)

    counts = 10_000.0 + torch.arange(1000) % 200
    with warns(InferenceWarning, "float32-rounding"):
        make_filter(Untraced(), 100).fit(counts)
    precise = make_filter(Untraced().double(), 100).fit(counts)
    # A trace works in float64 where that matters.
    traced = make_filter(Counts(), 100).fit(counts)
    assert precise.exact and abs(traced.log_evidence - precise.log_evidence) < 0.15
