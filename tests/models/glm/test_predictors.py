"""Families in which later parameters follow predictors of their own."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Normal

from tests.support import expansion_of
from torchsmc.core.space import Space
from torchsmc.density.derivatives import (
    gradient_and_hessian,
    likelihood_gradient,
    value_and_gradient,
)
from torchsmc.families import family_type
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models.glm.assembled import assemble

#: The family, the number of columns of each later predictor, and SciPy's density.
CASES = {
    "sigma": ("linear", {"sigma": 2}, lambda y, eta, sigma: stats.norm.logpdf(y, eta, sigma)),
    "nu alone": ("student", {"nu": 0}, lambda y, eta, sigma, nu: stats.t.logpdf(y, nu, eta, sigma)),
    "both": (
        "student",
        {"sigma": 1, "nu": 1},
        lambda y, eta, sigma, nu: stats.t.logpdf(y, nu, eta, sigma),
    ),
    "shape": (
        "negative-binomial",
        {"shape": 1},
        lambda y, eta, shape: stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(eta))),
    ),
}


def make(case, device="cpu"):
    name, widths, _ = CASES[case]
    family, one = family_type(name)(predicted=tuple(widths)), Normal(0.0, 1.0)
    priors = {"beta": one.expand([2]), "intercept": one}
    for parameter, width in widths.items():
        priors |= {f"{parameter}_beta": one.expand([width])} if width else {}
        priors[f"{parameter}_intercept"] = one
    priors |= {parameter.name: parameter.prior for parameter in family.constants}
    random, size = np.random.default_rng(0), 2 + sum(widths.values())
    rows = {"x": random.standard_normal((70, size)), "y": random.poisson(2, 70) * 1.0}
    rows |= {"weights": np.arange(70) % 4.0, "offset": np.sin(np.arange(70))}
    batch = {key: torch.tensor(column, device=device) for key, column in rows.items()}
    return assemble(family, size, priors).to(device), batch


@pytest.mark.parametrize("case", CASES)
def test_log_prob_is_scipys(case):
    (model, batch), (_, widths, density) = make(case), CASES[case]
    theta = Space(model).constrain(Space(model).landmarks(1))
    own, (x, y, weights, offset) = (
        {k: v[0].numpy() for k, v in theta.items()},
        map(np.asarray, batch.values()),
    )
    extras, start = {name: own[name] for name in model.family.extra_names}, 2
    for name, width in widths.items():
        slopes = x[:, start : start + width] @ own.get(f"{name}_beta", np.zeros(0))
        extras[name], start = np.exp(slopes + own[f"{name}_intercept"]), start + width
    expected = weights * density(y, x[:, :2] @ own["beta"] + own["intercept"] + offset, **extras)
    assert model.log_prob(theta, batch)[0].numpy() == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("case", CASES)
def test_kernels_and_their_twins_match_autograd(case, device):
    model, batch = make(case, device)
    space, points = Space(model), Space(model).landmarks(5)

    def plain(positions):
        return model.log_prob(space.constrain(positions), batch).sum(1)

    def closed_forms():
        return likelihood_gradient(space, points, [batch]), expansion_of(space, points[0], batch)

    expected = value_and_gradient(plain, points), gradient_and_hessian(plain, points[0])
    torch.testing.assert_close(closed_forms(), expected)
    with torch_twins():
        torch.testing.assert_close(closed_forms(), expected)


@pytest.mark.parametrize("case", ["sigma", "both"])
def test_a_fold_has_the_mean_slope_over_a_correlated_posterior(case):
    model, batch = make(case)
    space = Space(model)
    centre, size = space.landmarks(1)[0], space.dimension
    factor = 0.01 * torch.ones(size, size).double().tril()
    points = centre + size**0.5 * torch.cat([factor.T, -factor.T])  # exact up to cubics
    mean = likelihood_gradient(space, points, [batch])[1].mean(0)
    at_centre = likelihood_gradient(space, centre[None], [batch])[1][0]
    expansion = model.expander(Space(model), centre, factor)(batch)
    value, gradient, hessian = expansion.total(None, None)
    assert (gradient - mean).norm() < 0.02 * (at_centre - mean).norm()

    steps = torch.randn(200, size, generator=torch.Generator().manual_seed(0)).double() @ factor.T
    exact = model.log_prob(space.constrain(centre + steps), batch).sum(1)
    error = exact - value - steps @ gradient - ((steps @ hessian) * steps).sum(1) / 2
    assert error.std() < expansion.roughness.sum() < exact.std() / 10
