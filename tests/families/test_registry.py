"""What must hold for every family of numbers. A new one is tested as soon as it has a name."""

from itertools import pairwise

import pytest
import torch

from tests.support import Z
from torchsmc import families
from torchsmc.models.glm.assembled import assemble
from torchsmc.regression.vetting import vetted

DRAWS = 40_000
KINDS = [families.family_type(name) for name in families.names()]
KINDS += [
    families.family_type(n, link)
    for n, k in zip(families.names(), KINDS[:], strict=True)
    for link in k.other_links
    if k.target == "number"
]


@pytest.fixture(params=[k for k in KINDS if k.target == "number"], ids=lambda kind: kind().label)
def family(request):
    return vetted(request.param())


def simulated(family):
    """Outcomes, and the arguments that gave them. No two are alike, or 0 or 1."""
    links = [parameter.link for parameter in family.parameters[1:]]
    eta, *later = torch.arange(len(family.parameters), dtype=torch.float64) * 0.6 + 0.4
    extras = [link.to_parameter(value) for link, value in zip(links, later, strict=True)]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return family.simulate(eta.expand(DRAWS), *extras), eta, extras


def test_no_two_families_claim_one_model():
    models = [kind.model for kind in KINDS if kind.model]
    assert len(set(models)) == len(models)


def test_the_density_the_mean_and_the_rules_agree_with_the_draws(family):
    y, eta, extras = simulated(family)
    family.check(y)
    assert (y.mean() - family.mean(eta, *extras)).abs() < Z * y.std() / DRAWS**0.5
    if family.has_mass_at_zero:
        chance = (family.log_density(eta, 0 * eta, *extras) + family.log_constant(0 * eta)).exp()
        assert (chance - (y == 0).double().mean()).abs() < Z * 0.5 / DRAWS**0.5
    others = y[y > 0] if family.has_mass_at_zero else y
    ends = others.quantile(y.new_tensor([0.02, 0.3, 0.7, 0.98]), interpolation="lower")
    for low, high in pairwise(ends):
        if family.is_discrete:
            width, grid = 1, torch.arange(low, high + 1, dtype=y.dtype)
        else:
            edges = others.quantile(torch.linspace(0, 1, 2000, dtype=y.dtype)).clamp(low, high)
            width, grid = edges.diff(), (edges[1:] + edges[:-1]) / 2
        logs = family.log_density(eta, grid, *extras) + family.log_constant(grid)
        share = ((low <= y) & (y <= high)).double().mean()
        assert ((logs.exp() * width).sum() - share).abs() < Z * 0.5 / DRAWS**0.5


def test_the_kernel_agrees_with_torch_as_far_out_as_the_prior_goes(family):
    y, _, extras = simulated(family)
    priors = {"beta": torch.distributions.Normal(torch.zeros(1), 10.0)}
    model = assemble(family, 1, priors | {p.name: p.prior for p in family.constants}).double()
    beta = torch.linspace(-60, 60, 31, dtype=torch.float64)[:, None]
    theta = {name: v.expand(31) for name, v in zip(family.extra_names, extras, strict=True)}
    theta["beta"] = beta
    for outcome in (y.min(), y.median(), y.max()):  # apart, as a sum could hide an error
        rows = torch.ones(1, 1, dtype=torch.float64), outcome[None]
        free = {name: value.clone().requires_grad_() for name, value in theta.items()}
        plain = model.log_prob(free, rows)[:, 0]
        slopes = torch.autograd.grad(plain.sum(), list(free.values()))
        coefficients = model.coefficients(free)
        torch.testing.assert_close(
            model.row_sums(coefficients.detach(), rows, None, False)[0], plain
        )
        value, in_coefficients = model.row_sums(coefficients.detach(), rows, None, True)
        found = torch.autograd.grad(coefficients, list(free.values()), in_coefficients)
        torch.testing.assert_close((value, found), (plain, slopes))
