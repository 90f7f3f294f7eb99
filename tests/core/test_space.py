import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist

import torchsmc
from torchsmc.core import priors
from torchsmc.core.space import Space
from torchsmc.kernels.assignment import assign
from torchsmc.runtime import rng

PRIORS = {
    "interval": dist.Uniform(-1.0, 3.0),
    "positive": dist.InverseGamma(3.0, 2.0),
    "above": dist.Pareto(2.0, 3.0),
    "simplex": dist.Dirichlet(torch.tensor([2.0, 1.0, 3.0])),
    "independent": dist.Independent(dist.Beta(torch.full((2,), 2.0), 3.0), 1),
    "correlated": dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.5], [0.5, 2]])),
    "covariance": dist.Wishart(torch.tensor(5.0), torch.eye(2) / 4),
    "correlation": dist.LKJCholesky(2, 2.0),
    "inverted": dist.TransformedDistribution(dist.Gamma(2.0, 1.0), [dist.ExpTransform().inv]),
}


@pytest.mark.parametrize("name", PRIORS)
def test_prior_with_its_jacobian_integrates_to_one(name, device):
    space = Space(torchsmc.Model({name: PRIORS[name]}).to(device))
    axis = torch.linspace(-9, 9, {1: 901, 2: 181, 3: 73}[space.dimension], dtype=torch.float64)
    grid = torch.cartesian_prod(*[axis] * space.dimension).reshape(-1, space.dimension).to(device)
    mass = space.log_prior(grid).exp().nansum() * float(axis[1] - axis[0]) ** space.dimension
    assert float(mass) == pytest.approx(1, abs=1e-3)
    points = space.landmarks(4)
    torch.testing.assert_close(space.unconstrain(space.constrain(points)), points)


def test_priors_move_with_the_model_and_the_originals_stay():
    model = torchsmc.Model(PRIORS).to("meta")
    assert all(t.is_meta for p in model.priors.values() for t in priors.tensors_of(p))
    assert not any(t.is_meta for p in PRIORS.values() for t in priors.tensors_of(p))


def test_tiny_concentrations_do_not_underflow():
    logs = rng.log_gamma(torch.full((20_000,), 1e-3), rng.make_generator(0, "cpu"))
    assert abs(logs.mean() - torch.tensor(1e-3).digamma()) < 4.5 * 1e3 / len(logs) ** 0.5


@given(st.integers(1, 5), st.integers(0, 999))
def test_assignment_is_the_best_of_all_orders(size, seed):
    costs, slots = np.random.default_rng(seed).integers(0, 6, (size, size)) * 1.0, range(size)
    (order,) = assign(costs[None])
    assert sorted(order) == list(slots)
    assert costs[order, slots].sum() == min(
        costs[p, slots].sum() for p in itertools.permutations(slots)
    )


def test_lkj_draws_follow_the_density():
    with rng.borrowed_global_rng(rng.make_generator(0, "cpu")):
        factors = priors.sample(dist.LKJCholesky(4, torch.tensor(1.5).double()), 20_000)
    correlations, law = (factors @ factors.mT).numpy(), stats.beta(2.5, 2.5, -1, 2)
    for i, j in itertools.combinations(range(4), 2):
        assert stats.kstest(correlations[:, i, j], law.cdf).pvalue > 1e-5
