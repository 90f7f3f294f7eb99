import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Normal

import torchsmc
from tests.support import KnownNoise, assert_matches, line_rows, make_filter, raises, warns
from torchsmc import InferenceError, InferenceWarning
from torchsmc.core.space import Space
from torchsmc.data.ledger import Ledger
from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Context
from torchsmc.density.target import Geometry, Prior, Target
from torchsmc.rejuvenators import MetropolisHastings, Move, Rejuvenator
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.runtime import rng
from torchsmc.runtime.ranks import Ranks

PROPOSALS = ["auto", "independent", "mixture", "random_walk", "hmc"]
SHAPES = np.array([0.7, 3.0])


def move_on_skewed_target(rejuvenator, values, device):
    space = Space(torchsmc.Model({"x": Gamma(torch.tensor(SHAPES), 1.0)}).to(device))
    target = Target(Context(space, Ledger(), Ranks()), [(1.0, Prior(space))])
    cloud = Cloud.even(torch.tensor(np.log(values), device=device))
    move = rejuvenator.move(cloud, target, rng.make_generator(0, device))
    torch.testing.assert_close(move.log_density, target.log_prob(move.positions))
    for column, shape in zip(move.positions.exp().T.cpu(), SHAPES, strict=True):
        assert stats.kstest(column, stats.gamma(shape).cdf).pvalue > 1e-5
    return move


@pytest.mark.parametrize("proposal", PROPOSALS)
def test_moves_leave_a_skewed_target_invariant(proposal, device):
    exact = np.random.default_rng(0).gamma(SHAPES, size=(10_000, 2))
    move = move_on_skewed_target(MetropolisHastings(proposal, num_steps=8), exact, device)
    assert move.num_steps == 8 and 0.1 < move.acceptance < 1


def test_steps_along_a_funnel_keep_it_and_cross_it(device):
    class Neal(torchsmc.Model):
        def log_prior(self, theta):
            spread = Normal(0.0, theta["v"][:, None].exp()).log_prob(theta["x"]).sum(1)
            return self.priors["v"].log_prob(theta["v"]) + spread

    space = Space(Neal({"x": Normal(torch.zeros(5), 1.0), "v": Normal(0.0, 1.0)}).to(device))
    target = Target(Context(space, Ledger(), Ranks()), [(1.0, Prior(space))])
    exact = torch.tensor(np.random.default_rng(0).standard_normal((5000, 6)), device=device)
    exact[:, :5] *= exact[:, 5:].exp()
    walkers = Walkers(Cloud.even(exact), target, rng.make_generator(0, device))
    for _ in range(12):
        walkers.along_funnel()
    moved = walkers.in_cloud_order()[0].cpu()
    for normal in (moved[:, 5], moved[:, 0] / moved[:, 5].exp()):
        assert stats.kstest(normal, "norm").pvalue > 1e-5
    assert np.corrcoef(moved[:, 5], exact[:, 5].cpu())[0, 1] < 0.15


def test_cloud_of_one_point_spreads_out(device):
    move = move_on_skewed_target(MetropolisHastings(max_steps=300), np.full((500, 2), 2.0), device)
    assert move.warning is None


def test_high_dimensions_keep_their_width(device):
    rows, model = line_rows(300, 60), KnownNoise(60, scale=0.3)
    with warns(InferenceWarning, "not-mixed"):
        make_filter(model, 200, rejuvenator=MetropolisHastings("random_walk", max_steps=3)).fit(
            rows
        )
    assert_matches(make_filter(model.to(device)).fit(rows), model.answer(*rows))


class Returning(Rejuvenator):
    def __init__(self, change):
        self.change = change

    def move(self, cloud, target, generator):
        return self.change(cloud.positions)


def test_move_that_goes_nowhere_warns():
    with warns(InferenceWarning, "few-independent-draws"):
        make_filter(KnownNoise(), rejuvenator=Returning(Move)).fit(line_rows(500))
    with warns(InferenceWarning, "rejuvenator-not-mixed") as found:
        make_filter(KnownNoise(), 100, rejuvenator=Returning(lambda x: x)).fit(line_rows(5))
    assert "Returning" in str(found[0])


def test_a_users_single_step_is_repeated_until_it_mixes():
    class Walk(Rejuvenator):
        def move(self, cloud, target, generator):
            noise = torch.randn_like(cloud.positions) @ torch.linalg.cholesky(cloud.covariance).T
            proposed = cloud.positions + 0.8 * noise
            ratio = (target.log_prob(proposed) - cloud.log_density).exp()
            return proposed.where((torch.rand_like(ratio) < ratio)[:, None], cloud.positions)

    rows, model, before = line_rows(100, 6), KnownNoise(6), torch.get_rng_state()
    assert_matches(make_filter(model, rejuvenator=Walk()).fit(rows), model.answer(*rows))
    assert torch.equal(before, torch.get_rng_state())


def test_broken_moves_are_named():
    with raises(ValueError, "move-shape") as caught:
        make_filter(KnownNoise(), rejuvenator=Returning(lambda x: x[0])).fit(line_rows(50))
    caught.match(r"Returning.*\[1000, 2\]")
    with raises(InferenceError, "move-not-finite"):
        make_filter(KnownNoise(), rejuvenator=Returning(lambda x: x * math.nan)).fit(line_rows(50))


def test_known_shape_serves_more_dimensions_than_particles(device):
    scales = torch.logspace(-3, 3, 300, dtype=torch.float64, device=device)
    space = Space(torchsmc.Model({"x": Normal(0 * scales, scales)}).to(device))
    geometry = Geometry(0 * scales, 1.1 * scales.diag())
    target = Target(Context(space, Ledger(), Ranks()), [(1.0, Prior(space))], geometry=geometry)
    generator = rng.make_generator(0, device)
    start = rng.normal((10, 300), generator).repeat_interleave(10, 0) * scales
    move = MetropolisHastings().move(Cloud.even(start), target, generator)
    assert move.warning is None
    assert stats.kstest((move.positions / scales).flatten().cpu(), "norm").pvalue > 1e-5
