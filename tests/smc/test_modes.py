"""Modes that tempering loses, on many seeds, against closed forms."""

import math

import numpy as np
import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests.support import (
    PlainLogistic,
    Sign,
    Z,
    batches,
    logistic_rows,
    make_filter,
    prior_as_target,
    turning_rows,
    warns,
)
from torchsmc import InferenceWarning
from torchsmc.models import GaussianMixture
from torchsmc.smc.climbing import Landscape

SIZE = 4


class TwoWells(torchsmc.Model):
    """One row, whose likelihood is a wide Gaussian and a narrow one with `share` of the mass.

    The narrow one has the heavy tails that lead a climb to it, and is too small to be hit.
    """

    centres, sds, freedom = (-2.0, 2.0), (0.5, 0.003), 6

    def __init__(self, share, kind="smooth"):
        super().__init__({"x": Normal(torch.zeros(SIZE), 3.0)})
        self.share, self.kind = share, kind

    def log_prob(self, theta, row):
        x = theta["x"].detach() if self.kind == "detached" else theta["x"]
        if self.kind == "numpy":
            x = x.new_tensor(x.cpu().numpy())
        wide = Normal(self.centres[0], self.sds[0]).log_prob(x).sum(1) + math.log1p(-self.share)
        half = self.freedom / 2
        scale = math.lgamma(half + SIZE / 2) - math.lgamma(half)
        scale -= SIZE / 2 * math.log(math.tau * half * self.sds[1] ** 2)
        squares = ((x - self.centres[1]) / self.sds[1]).square().sum(1)
        narrow = scale - (half + SIZE / 2) * (squares / self.freedom).log1p() + math.log(self.share)
        total = wide.logaddexp(narrow) - Normal(0.0, 3.0).log_prob(x).sum(1)
        if self.kind == "walled":
            total = total.where(x.sum(1).abs() > 1, -math.inf)
        return total[:, None] + row


def weight_of(posterior, chosen):
    return float(posterior.log_weights.exp() @ chosen.double())


@pytest.mark.parametrize(
    ("share", "kind", "num_seeds"),
    [
        (1 - 1e-6, "smooth", 5),
        (0.4, "smooth", 5),
        (0.4, "walled", 3),
        (0.4, "numpy", 2),
        (0.4, "detached", 2),
    ],
)
def test_narrow_mode_gets_its_share_and_its_evidence(share, kind, num_seeds, device):
    for seed in range(num_seeds):
        model = TwoWells(share, kind).double().to(device)
        posterior = make_filter(model, 500, seed=seed).fit(np.zeros(1))
        found = weight_of(posterior, posterior.draws["x"][:, 0] > 0.5)
        assert abs(found - share) < Z * math.sqrt(share * (1 - share) / 200) + 1 / 500
        assert abs(posterior.log_evidence) < Z * 0.1


@pytest.mark.parametrize(("first", "then"), [(3000, 9000), (3000, 3010)])
def test_mode_that_wins_or_ties_after_the_rows_were_folded(first, then, device):
    for seed in range(3):
        rows, model = turning_rows(first, then, seed), Sign()
        share, log_evidence = model.answer(*rows)
        posterior = make_filter(model.to(device), 200, seed=seed, shuffle=False).fit(rows)
        found = weight_of(posterior, posterior.draws["a"] > 0)
        assert posterior.exact
        assert abs(found - share) <= Z * math.sqrt(share * (1 - share) / 80) + 1e-9
        assert abs(posterior.log_evidence - log_evidence) < Z * 0.1


def test_stream_warns_of_a_late_mode_and_a_resumed_run_finds_it(tmp_path):
    rows, model = turning_rows(3000, 9000, 0), Sign()
    pf = make_filter(model, 200, shuffle=False)
    early = pf.fit(tuple(column[:3000] for column in rows))
    assert early.mean["a"] > 0
    pf.save(tmp_path / "run.pt")
    pf = make_filter(model, 200, shuffle=False).load(tmp_path / "run.pt")
    with warns(InferenceWarning, "rival-mode", saying="another mode"):
        pf.update(batches(tuple(column[3000:] for column in rows), 1000))
    verified = pf.verify(rows)
    assert verified.draws["a"].max() < 0
    assert abs(verified.log_evidence - model.answer(*rows)[1]) < Z * 0.1


def test_hopeless_rival_costs_no_pass_and_no_warning():
    rows = turning_rows(60_000, 1, 0)
    posterior = make_filter(Sign(), 200).fit(batches(rows, 5000))
    assert posterior.draws["a"].min() > 0


def test_other_labellings_of_a_mixture_are_no_other_modes():
    y = np.random.default_rng(0).normal([[-4.0], [4.0]], size=(15, 2, 1)).reshape(-1, 1)
    model = GaussianMixture(1, 2)
    fits = [make_filter(model, 300, seed=0, surrogate=way).fit(y) for way in (True, False)]
    assert fits[0].stddev["means"].max() < 1
    assert abs(fits[0].log_evidence - fits[1].log_evidence) < Z * 0.25


def test_single_peak_spares_the_tempering():
    posterior = make_filter(PlainLogistic(10)).fit(logistic_rows(1024, 10))
    assert posterior.evaluations < 30 * 1024 * 1000


def test_spike_on_a_hill_is_not_taken_for_the_whole_posterior(device):
    class Spike(torchsmc.Model):
        """The rows share a likelihood that has a tenth of its mass in a spike."""

        def log_prob(self, theta, rows):
            parts = [Normal(0.0, sd).log_prob(theta["x"]).sum(1) for sd in (0.01, 0.3)]
            total = (parts[0] + math.log(0.1)).logaddexp(parts[1] + math.log(0.9))
            return total[:, None] / 1024 + rows

    model = Spike({"x": Normal(torch.zeros(3), 30.0)}).double().to(device)
    for seed in range(3):
        posterior = make_filter(model, 500, seed=seed).fit(np.zeros(1024))
        share = weight_of(posterior, posterior.draws["x"].norm(dim=1) < 0.05)
        assert abs(share - 0.1) < Z * math.sqrt(0.09 / 200)


@pytest.mark.parametrize("seed", range(5))
def test_climbs_find_the_peak_and_shape_of_any_gaussian(seed):
    random = np.random.default_rng(seed)
    size = random.integers(1, 9)
    root = random.standard_normal((size, 2 * size)) * 10 ** random.uniform(-3, 0, (size, 1))
    law = torch.distributions.MultivariateNormal(
        torch.tensor(random.standard_normal(size)), torch.tensor(root @ root.T)
    )
    target = prior_as_target(torchsmc.Model({"x": law}))
    landscape = Landscape(target, torch.full((size,), 10.0).double())
    (peak,) = landscape.peaks(landscape.climb(torch.tensor(random.normal(size=(8, size)))), 3)
    assert law.log_prob(law.mean) - law.log_prob(peak) < 0.5
    widths = landscape.shape_at(law.mean).factor.norm(dim=1)
    torch.testing.assert_close(widths, law.stddev, rtol=0.01, atol=0)
