"""Quadratics that follow a plateau."""

import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsmc.density.plateaus import BentGaussian, off_the_walls, straightened
from torchsmc.density.quadratic import Quadratic

SIDES = torch.tensor([0.0, 1.0, -1.0], dtype=torch.float64)


@settings(max_examples=20, deadline=None)
@given(st.integers(0, 2**31))
def test_it_has_its_derivatives_at_its_centre_and_sums_exactly_anywhere(seed):
    numbers = torch.randn(3, 7, 3, generator=torch.Generator().manual_seed(seed)).double()
    first, second = (Quadratic(n[0], n[1, 0], n[2], -n[3:].T @ n[3:], SIDES) for n in numbers[:2])
    points = 3 * numbers[2]
    hessian = torch.autograd.functional.hessian(lambda x: first.log_prob(x[None])[0], first.centre)
    torch.testing.assert_close(hessian, first.hessian)
    values, slopes = first.log_prob_and_gradient(points)
    torch.testing.assert_close(slopes, torch.func.grad(lambda x: first.log_prob(x).sum())(points))
    torch.testing.assert_close(
        first.plus(second).log_prob(points), values + second.log_prob(points)
    )
    offsets, steps = points - first.centre, off_the_walls(points, first.centre, SIDES)
    is_on_wall = SIDES * offsets < 0
    found = straightened(steps, first.centre, SIDES)[0]
    torch.testing.assert_close(found[is_on_wall], offsets[is_on_wall])
    assert torch.equal(steps[~is_on_wall], points[~is_on_wall])


def test_a_bent_gaussian_has_the_density_of_its_draws():
    noise = torch.randn(200_000, 3, generator=torch.Generator().manual_seed(0)).double()
    factor = torch.tensor([[1.0, 0, 0], [0.5, 1, 0], [-0.5, 0.3, 0.8]]).double()
    bent = BentGaussian(torch.tensor([0.3, 2.0, -1.0]).double(), factor, SIDES)
    draws = bent.from_offsets(noise @ factor.T)
    inner = Quadratic.normal(bent.mean, factor / 4)
    ratios = (inner.log_prob(draws) - bent.log_prob(draws)).exp()
    assert (ratios.mean() - 1).abs() < 4.5 * ratios.std() / len(ratios) ** 0.5 < 0.1
