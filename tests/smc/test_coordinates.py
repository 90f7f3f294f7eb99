"""The chains' changes of variables, against autograd, and the ties that they are made from."""

import pytest
import torch
from torch.distributions import HalfCauchy, LKJCholesky, LogNormal, Normal

import torchsmc
from tests.smc.test_chains import Centred, Scaled, grouped_rows
from torchsmc.core.abilities import running
from torchsmc.core.shrinkage import Shrinkage
from torchsmc.core.space import Space
from torchsmc.data.ledger import Ledger
from torchsmc.density.derivatives import value_and_gradient
from torchsmc.density.quadratic import Quadratic
from torchsmc.density.rows import Context, Rows
from torchsmc.density.target import Prior
from torchsmc.models import GroupEffects, LogisticRegression
from torchsmc.models.glm.assembled import assemble
from torchsmc.models.multilevel.general import GeneralMultilevel
from torchsmc.runtime.ranks import Ranks
from torchsmc.smc.chains.conditioning import Conditioning
from torchsmc.smc.chains.coordinates import Whitening
from torchsmc.smc.chains.correlating import Correlating
from torchsmc.smc.chains.rescaling import Rescaling
from torchsmc.smc.chains.ties import scales_in_rows
from torchsmc.smc.hierarchy import CentredSpace, Hierarchy


def parts(model, rows):
    space = Space(model)
    likelihood = Rows.holding(Context(space, Ledger(), Ranks()), [rows], 0)
    return space, likelihood, [block.columns for block in space.blocks.values()]


def assert_consistent(change, points):
    image, slopes = change(points), points.flip(1).cos()
    jacobians = torch.stack([
        torch.autograd.functional.jacobian(lambda x: change(x[None]).points[0], point)
        for point in points
    ])  # fmt: skip
    torch.testing.assert_close(change.inverse(image.points), points)
    torch.testing.assert_close(image.log_jacobian.expand(len(points)), jacobians.slogdet()[1])

    def height(at):
        return (change(at).points * slopes).sum(1) + change(at).log_jacobian

    torch.testing.assert_close(image.pull_back(slopes), value_and_gradient(height, points)[1])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [Scaled, Centred])
def test_maps_have_the_jacobians_and_gradients_that_they_report(kind, seed):
    model, generator = kind(5).double(), torch.Generator().manual_seed(seed)
    group, y = grouped_rows(5, 500, 1.0)
    points = torch.randn(7, 7, generator=generator, dtype=torch.float64)
    with running(model):
        space, likelihood, blocks = parts(model, (group, y.double()))
        sds = points[1].sigmoid() / 4
        rescaling = Rescaling.find(
            Prior(space), likelihood, blocks, points[0], sds * points.sign(), kind is Centred
        )
    assert rescaling.effects.tolist() == [2, 3, 4, 5, 6] and rescaling.scales.tolist() == [1]
    assert_consistent(rescaling, points)
    axes = torch.linalg.qr(points).Q[:3]
    assert_consistent(Whitening(points[0], sds, axes, points[2, :3].exp()), points)


class Horseshoe(torchsmc.Model):
    def log_prob(self, theta, batch):
        beta = theta["z"] * theta["local"] * theta["variance"].sqrt()[:, None]
        return Normal(beta @ batch[0].T, theta["noise"][:, None]).log_prob(batch[1])


def test_scales_are_found_entry_by_entry_and_noise_is_none():
    priors = {"z": Normal(torch.zeros(5), 1.0), "local": HalfCauchy(torch.ones(5))}
    model = Horseshoe(priors | {"variance": LogNormal(0.0, 1.0), "noise": LogNormal(0.0, 1.0)})
    x = torch.arange(100.0).sin().reshape(20, 5)
    with running(model):
        space, likelihood, blocks = parts(model, (x, x.sum(1).exp()))
        local, shared = scales_in_rows(likelihood, blocks, space.landmarks(1)[0])
    assert local.parents[:5].tolist() == [5, 6, 7, 8, 9] and set(shared.parents[:5].tolist()) == {
        10
    }
    for tie, rate in ((local, 2), (shared, 1)):
        assert tie.rates.tolist() == pytest.approx([rate] * 5 + [0] * 7, abs=1e-3)


class Correlated(torchsmc.Model):
    def log_prob(self, theta, batch):
        lines = (theta["z"] @ theta["factor"].mT * theta["tau"][:, None])[:, batch[0]]
        return Normal(lines[..., 0] + lines[..., 1] * batch[1], 1.0).log_prob(batch[2])


def test_a_correlation_is_no_scale_of_the_effects_that_it_mixes():
    priors = {"z": Normal(torch.zeros(30, 2), 1.0), "tau": HalfCauchy(torch.ones(2))}
    model, steps = Correlated(priors | {"factor": LKJCholesky(2)}), torch.arange(300)
    with running(model):
        space, likelihood, blocks = parts(model, (steps % 30, steps.sin(), steps.square().cos()))
        of_tau, of_factor = scales_in_rows(likelihood, blocks, space.landmarks(1)[0])
    assert of_tau.parents[:60].tolist() == [60, 61] * 30
    assert (of_factor.rates[:60] != 0).tolist() == [False, True] * 30


def test_centred_positions_have_the_centred_prior():
    is_effect = torch.arange(7) > 1
    ties = is_effect.long()[None], is_effect.double()[None]
    space = CentredSpace(Scaled(5), Hierarchy(torch.tensor([1]), torch.ones(1), *ties))
    positions = 3 * space.landmarks(4)
    theta = space.constrain(positions)
    torch.testing.assert_close(theta["tau"][:, None] * theta["z"], positions[:, 2:])
    torch.testing.assert_close(space.unconstrain(theta), positions)

    def by_hand(at):
        tau, priors = at[:, 1].exp(), space.model.priors
        top = priors["mu"].log_prob(at[:, 0]) + priors["tau"].log_prob(tau) + at[:, 1]
        return top + Normal(0.0, tau[:, None]).log_prob(at[:, 2:]).sum(1)

    expected = value_and_gradient(by_hand, positions)
    torch.testing.assert_close(Prior(space).log_prob_and_gradient(positions), expected)
    torch.testing.assert_close(space.log_prior(positions), expected[0])


@pytest.mark.parametrize("seed", range(3))
def test_maps_for_declared_scales_have_the_jacobians_and_gradients_that_they_report(seed):
    generator = torch.Generator().manual_seed(seed)
    shrinkages = [
        Shrinkage("beta", [0, 2], {"tau": [0, 0], "own": [0, 1]}, 3.0),
        Shrinkage("beta", [3], {"tau": [1]}),
    ]
    priors = {"beta": Normal(torch.zeros(4), 1.0)}
    priors |= dict.fromkeys(["tau", "own"], HalfCauchy(torch.ones(2)))
    model = assemble(LogisticRegression.family, 4, priors, shrinkages).double()
    points, root = torch.randn(2, 8, 8, generator=generator, dtype=torch.float64)
    rows = Quadratic(points[0], points[0, 0], points[1], -root @ root.T)
    with running(model):
        scaling = Space(model).scaling
    assert_consistent(Rescaling.declared(scaling, rows, points[0], points.sign() / 4), points)
    assert_consistent(Conditioning.of(scaling, torch.arange(4, 8), rows, rows), points)


@pytest.mark.parametrize("seed", range(3))
def test_correlating_takes_one_gaussian_to_another(seed):
    groups = {"g": GroupEffects(2, [0, 1])}
    model = GeneralMultilevel(LogisticRegression(2), groups, [0]).double()
    points = torch.randn(5, 15, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    with running(model):
        space = Space(model)
        precisions, estimates = points[1, :6].exp(), points[2, :6]
        change = Correlating(space.scaling, points[0], precisions, estimates)

        def density(at):
            return space.log_prior(at) - (at[:, 9:] - estimates).square() @ precisions / 2

        pair = torch.cat([points[3, :9].repeat(2, 1), points[3:, 9:]], 1)
        image, before = change(pair), pair.clone()
        before[:, 6:9] = points[0, 6:9]
        torch.testing.assert_close(density(image.points).diff(), density(before).diff())
    torch.testing.assert_close(change.inverse(image.points), pair)

    def height(at):
        return change(at).points.sum(1) + change(at).log_jacobian

    steps = 1e-6 * torch.eye(15, dtype=torch.float64)
    slopes = (height(pair[0] + steps) - height(pair[0] - steps)) / 2e-6
    torch.testing.assert_close(image.pull_back(1 + 0 * pair)[0], slopes, rtol=1e-5, atol=1e-6)
    jacobian = (change(pair[0] + steps).points - change(pair[0] - steps).points) / 2e-6
    torch.testing.assert_close(image.log_jacobian[0], jacobian.slogdet()[1], rtol=1e-5, atol=1e-6)
