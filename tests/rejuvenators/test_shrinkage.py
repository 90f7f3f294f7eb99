import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp
from torch.distributions import Dirichlet, Normal

import torchsmc
from experiments import sequences
from tests.support import (
    BRIDGED_SD,
    Answer,
    KnownNoise,
    Z,
    assert_matches,
    batches,
    line_rows,
    make_filter,
    raises,
    warns,
)
from torchsmc import InferenceWarning
from torchsmc.models import MarkovMixture
from torchsmc.rejuvenators import KernelShrinkage, smoothing
from torchsmc.runtime import rng


def one_pass_worth(particles, dimension):
    """The independent draws whose error is that documented, 1.5 d / √M."""
    return particles / (1.5 * dimension) ** 2


class SharesAndLevel(torchsmc.Model):
    def __init__(self):
        super().__init__({"level": Normal(0.0, 10.0), "shares": Dirichlet(torch.ones(3))})

    def log_prob(self, theta, batch):
        kinds, y = batch
        return theta["shares"].log()[:, kinds] + Normal(theta["level"][:, None], 1.0).log_prob(y)


class Mirrored(torchsmc.Model):
    def __init__(self):
        super().__init__({"root": Normal(0.0, 2.0)})

    def log_prob(self, theta, batch):
        return Normal(theta["root"].square()[:, None], 1.0).log_prob(batch)


def test_silverman_bandwidth_is_the_rule_of_thumb():
    assert smoothing.silverman_bandwidth(10**5, 1) == pytest.approx(0.106, abs=1e-3)
    expected = stats.gaussian_kde(np.random.default_rng(0).random((10, 500)), "silverman").factor
    assert smoothing.silverman_bandwidth(500, 10) == pytest.approx(expected)


def test_gaussian_smoothing_keeps_the_moments_at_any_scale_and_shrinks_by_a(device):
    generator, count = rng.make_generator(0, device), 5001
    skewed = rng.uniform((count, 3), generator).log().cumsum(1)
    points = 5 + skewed * skewed.new_tensor([1e-6, 1.0, 1e4])
    smoothed = smoothing.gaussian_smooth(points, 0.6, generator)
    assert ((smoothed.mean(0) - points.mean(0)) / points.std(0)).abs().max() < 1e-6
    torch.testing.assert_close(smoothed.T.cov(), points.T.cov(), rtol=1e-6, atol=0)
    correlations = torch.cat([points, smoothed], 1).T.corrcoef().diagonal(3)
    assert (correlations - 0.8).abs().max() < Z * 0.36 / math.sqrt(count / 2)


def test_ronning_recovers_a_dirichlet_and_keeps_its_moments(device):
    generator, count = rng.make_generator(0, device), 20_000
    concentration = torch.tensor([20.0, 50.0, 130.0], dtype=torch.float64, device=device)
    points = rng.dirichlet(concentration.expand(count, 3), generator)
    recovered = smoothing.ronning_concentration(points, 1.0)
    torch.testing.assert_close(recovered[0], concentration, rtol=Z * (2 / count) ** 0.5, atol=0)
    smoothed = rng.dirichlet(smoothing.ronning_concentration(points, 0.5), generator)
    assert ((smoothed.mean(0) - points.mean(0)) / points.std(0)).abs().max() < Z / count**0.5
    assert (smoothed.std(0) / points.std(0) - 1).abs().max() < Z / count**0.5


def test_leave_one_out_bandwidth_maximises_the_pseudo_likelihood_without_copies(device):
    random, families = np.random.default_rng(0), np.arange(60) // 2
    modes = [random.dirichlet(peak, 15) for peak in ([40, 10, 10], [10, 40, 10])]
    points = torch.from_numpy(np.concatenate(modes)[families])

    def pseudo_likelihood(bandwidth):
        kernels = smoothing.ronning_concentration(points, bandwidth).numpy()
        logs = np.array([stats.dirichlet.logpdf(points.numpy().T, kernel) for kernel in kernels])
        return logsumexp(logs, 0, families[:, None] != families).sum()

    best = max(smoothing._BANDWIDTHS, key=pseudo_likelihood)
    found = smoothing.leave_one_out_bandwidth(
        [points.to(device)], torch.tensor(families).to(device)
    )
    assert found == best and min(smoothing._BANDWIDTHS) < best < 1


@pytest.mark.parametrize("bandwidth", [None, 1.0])
def test_one_pass_over_a_generator_is_near_the_closed_form(bandwidth, device):
    model, rows = KnownNoise().to(device), line_rows(8000)
    pf = make_filter(model, 4000, rejuvenator=KernelShrinkage(bandwidth))
    with torch.device("meta"):
        pf.fit(batches([part[:4000] for part in rows], 300))
        posterior = pf.update([part[4000:] for part in rows])
    assert not posterior.exact and posterior.history[-1].rejuvenations > 0
    assert posterior.access_profile()[1:] == [(1000, 8000, 1)]
    assert_matches(posterior, model.answer(*rows), draws=one_pass_worth(4000, 2))


@pytest.mark.parametrize("kernel", ["dirichlet", "gaussian"])
def test_a_simplex_beside_a_real_parameter(kernel, device):
    random, count = np.random.default_rng(0), 3000
    kinds, y = random.choice(3, count, p=[0.1, 0.3, 0.6]), random.normal(2, 1, count)
    move = KernelShrinkage(simplex_kernel=kernel)
    pf = make_filter(SharesAndLevel().to(device), 2000, rejuvenator=move, start_rows=300)
    with torch.device("meta"):
        posterior = pf.fit((kinds, y))
    shares = stats.dirichlet(1 + np.bincount(kinds))
    answer = Answer(np.r_[y.mean(), shares.mean()], np.r_[1 / count, shares.var()] ** 0.5)
    assert_matches(posterior, answer, draws=one_pass_worth(2000, 3))
    assert ("dirichlet_bandwidth" in posterior.info) == (kernel == "dirichlet")


def test_too_few_particles_warn_and_verify_repairs_the_result(device):
    model, rows = KnownNoise(12).to(device), line_rows(8000, 12)
    with warns(InferenceWarning, "shrinkage-particles") as found:
        pf = make_filter(model, 500, rejuvenator=KernelShrinkage())
    assert "7,200" in found[0].remedy
    with warns(InferenceWarning, "shrinkage-noise"):
        assert not pf.fit(rows).exact
    posterior = pf.verify(rows)
    assert posterior.exact
    assert_matches(posterior, model.answer(*rows), 2 * BRIDGED_SD, draws=200)


def test_sorted_rows_warn_though_the_particles_suit_the_dimension():
    x, y = line_rows(1200, 1)
    pf = make_filter(KnownNoise(1), 5000, rejuvenator=KernelShrinkage(), shuffle=False)
    with warns(InferenceWarning, "shrinkage-order"):
        pf.fit((x, y.sort().values))


def test_smoothing_two_modes_warns():
    rows = 1 + np.random.default_rng(0).standard_normal(5000)
    with warns(InferenceWarning, "shrinkage-shape"):
        make_filter(Mirrored(), rejuvenator=KernelShrinkage(), start_rows=100).fit(rows)


def test_dirichlet_kernels_warn_when_components_overlap():
    sticky, loose = [[0.85, 0.15], [0.15, 0.85]], [[0.55, 0.45], [0.45, 0.55]]
    truth = {"weights": np.array([0.5, 0.5]), "transitions": np.array([sticky, loose])}
    pf = make_filter(MarkovMixture(2, 2), 1250, rejuvenator=KernelShrinkage())
    with warns(InferenceWarning, "shrinkage-correlation"):
        pf.fit(list(sequences.simulate(truth, 3000, 0)))


def test_bad_arguments_are_refused():
    for bandwidth in (0, 1.1, math.nan):
        with raises(ValueError, "out-of-range", "bandwidth"):
            KernelShrinkage(bandwidth)
    with raises(ValueError, "unknown-choice", "simplex_kernel"):
        KernelShrinkage(simplex_kernel="beta")
