import pytest
import torch
from torch import distributions as d

import torchsmc
from torchsmc.core.space import Space
from torchsmc.density.derivatives import value_and_gradient
from torchsmc.density.target import Prior

SIZES = torch.tensor([[0.3, 1.0, 7.0], [1e-3, 2.0, 40.0]])
CLOSED = {
    "normal": d.Normal(SIZES - 1, SIZES[0]),
    "independent": d.Independent(d.Normal(0.5, SIZES), 1),
    "lognormal": d.LogNormal(-1.0, SIZES),
    "half": d.HalfNormal(SIZES),
    "exponential": d.Exponential(3.0),
    "gamma": d.Gamma(SIZES[1], SIZES),
    "chi": d.Chi2(SIZES[0]),
    "inverse": d.InverseGamma(SIZES[1], SIZES),
}


@pytest.mark.parametrize("others", [{}, {"heavy": d.HalfCauchy(SIZES), "t": d.StudentT(3.0)}])
def test_the_formula_is_torchs_own_density(others):
    model = torchsmc.Model(CLOSED | others)
    space = Space(model)
    positions = 4 * space.landmarks(7)

    def by_torch(at):
        theta, total = space.constrain(at), 0
        for name, block in space.blocks.items():
            total = total + model.priors[name].log_prob(theta[name]).reshape(7, -1).sum(1)
            total = total + (block.transform is not None) * at[:, block.columns].sum(1)
        return total

    assert (space.closed_prior_gradient(positions) is None) == bool(others)
    expected = value_and_gradient(by_torch, positions)
    torch.testing.assert_close(Prior(space).log_prob_and_gradient(positions), expected)
    torch.testing.assert_close(space.log_prior(positions), expected[0])
