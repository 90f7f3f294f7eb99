import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

import torchsmc
from tests.support import prior_as_target
from torchsmc.density.cloud import Cloud
from torchsmc.density.derivatives import value_and_gradient
from torchsmc.rejuvenators.hamiltonian import FittedMetric
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.runtime import rng


def gaussian_sample(random, root, count):
    noise = torch.tensor(random.standard_normal((count, len(root))))
    return noise @ root.T, -torch.linalg.solve(root, noise, left=False)


@pytest.mark.parametrize("seed", range(5))
def test_metric_of_a_gaussian_is_its_covariance(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 20)
    mixing = np.eye(size) + 0.3 * random.standard_normal((size, size))
    root = torch.tensor(mixing * 10 ** random.uniform(-6, 6, (size, 1)))
    factor = FittedMetric.fit(*gaussian_sample(random, root, 5 * size + 20)).factor
    # Shortening an outlying score costs a little exactness.
    assert (torch.linalg.svdvals(torch.linalg.solve(root, factor)) - 1).abs().max() < 0.25


def test_metric_finds_a_wide_direction_from_fewer_points_than_dimensions():
    root = torch.eye(300, dtype=torch.float64) + 19 / 300
    factor = FittedMetric.fit(*gaussian_sample(np.random.default_rng(0), root, 60)).factor
    scales = torch.linalg.svdvals(torch.linalg.solve(root, factor))
    assert scales.max() / scales.min() < 20 / 3


class Funnel(torchsmc.Model):
    def log_prior(self, theta):
        effects = Normal(theta["mu"][:, None], theta["v"][:, None].exp()).log_prob(theta["x"])
        return effects.sum(1) + sum(self.priors[k].log_prob(theta[k]) for k in ("mu", "v"))


def test_rescaled_steps_keep_a_funnel_and_cross_it(device):
    model = Funnel({"x": Normal(torch.zeros(20), 1), "mu": Normal(0, 5), "v": Normal(0, 1.5)})
    normal = torch.tensor(np.random.default_rng(0).standard_normal((2000, 22)), device=device)
    mu, v = 5 * normal[:, 20:21], 1.5 * normal[:, 21:]
    exact = torch.cat([mu + v.exp() * normal[:, :20], mu, v], 1)
    target = prior_as_target(model.double().to(device))
    walkers = Walkers(Cloud.even(exact), target, rng.make_generator(0, device))
    for _ in range(4):
        walkers.hamiltonian()
    moved = walkers.in_cloud_order()[0].cpu()
    for values in (moved[:, 21] / 1.5, (moved[:, 0] - moved[:, 20]) / moved[:, 21].exp()):
        assert stats.kstest(values, "norm").pvalue > 1e-5
    assert abs(np.corrcoef(moved[:, 21], exact[:, 21].cpu())[0, 1]) < 0.15

    rescaling = walkers.dynamics.rescaling
    standard = rescaling.to_standard(exact)
    torch.testing.assert_close(rescaling.from_standard(standard), exact)
    scores = target.log_prob_and_gradient(exact)[1]

    def rescaled(points):
        log_jacobian = rescaling.pulled_back(points, scores)[0]
        return target.log_prob(rescaling.from_standard(points)) + log_jacobian

    expected = value_and_gradient(rescaled, standard)[1]
    torch.testing.assert_close(
        rescaling.pulled_back(standard, scores)[1], expected, atol=1e-5, rtol=1e-5
    )
