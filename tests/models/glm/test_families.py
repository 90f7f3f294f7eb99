import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import HalfNormal, MultivariateNormal, Normal

from tests.models.glm.families import LAWS, log_likelihood, on_grid, simulate
from tests.support import assert_matches, expansion_of, make_filter, raises
from torchsmc import DataError, models
from torchsmc.core import evaluation
from torchsmc.core.space import Space
from torchsmc.density.derivatives import (
    gradient_and_hessian,
    likelihood_gradient,
    value_and_gradient,
)
from torchsmc.kernels.compiler import torch_twins

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")


def weighted_batch(model, x, y, device="cpu"):
    steps = np.arange(len(x))
    columns = {"x": x, "y": y, "weights": steps % 4, "offset": np.sin(steps)}
    return columns, model._prepare({k: torch.tensor(v, device=device) for k, v in columns.items()})


@pytest.mark.parametrize("name", LAWS)
@settings(max_examples=8)
@given(st.integers(1, 64), st.integers(1, 150), st.integers(1, 9), st.booleans())
def test_kernel_and_twin_match_scipy(name, num_particles, num_rows, size, is_sparse):
    model, (x, y) = LAWS[name].make(size), simulate(name, num_rows, size)
    columns, batch = weighted_batch(model, x * (x > 0), y)
    if is_sparse:
        batch["x"] = batch["x"].to_sparse_csr()
    space, random = Space(model), np.random.default_rng(num_rows)
    points = torch.tensor(random.standard_normal((num_particles, space.dimension))) / 3
    direction = torch.tensor(random.standard_normal(space.dimension))
    expected, above, below = (
        log_likelihood(name, space.constrain(points + step * direction), **columns)
        for step in (0, 1e-5, -1e-5)
    )
    compiled = likelihood_gradient(space, points, [batch])
    with torch_twins():
        twin = likelihood_gradient(space, points, [batch])
    for value, gradient in (compiled, twin):
        assert value.numpy() == pytest.approx(expected, rel=1e-10, abs=1e-10)
        rise = (gradient @ direction).numpy()
        assert rise == pytest.approx((above - below) / 2e-5, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("is_plain", [True, False])
def test_closed_forms_match_autograd_of_log_prob(name, is_plain, device):
    model = LAWS[name].make(3, intercept=is_plain).to(device)
    space, (_, batch) = Space(model), weighted_batch(model, *simulate(name, 70, 3), device)
    given = batch if is_plain else batch | {"x": batch["x"].to_sparse_csr()}

    def plain(positions):
        return model.log_prob(space.constrain(positions), batch).sum(1)

    for points in (space.landmarks(5), 4 * space.landmarks(5)):
        expected = value_and_gradient(plain, points)
        torch.testing.assert_close(likelihood_gradient(space, points, [given]), expected)
        expansion = expansion_of(space, points[0], given)
        torch.testing.assert_close(expansion, gradient_and_hessian(plain, points[0]))


@pytest.mark.parametrize("name", LAWS)
def test_fold_of_chosen_rows_is_close_to_their_likelihood(name):
    model = LAWS[name].make(2)
    space, (_, batch) = Space(model), weighted_batch(model, *simulate(name, 60, 2))
    centre, rows = space.landmarks(1)[0], torch.arange(0, 60, 3)
    factor = 0.01 * torch.ones(space.dimension, space.dimension).double().tril() / space.dimension
    expansion, weights = model.expander(Space(model), centre, factor)(batch), 1 + rows.double() / 60
    value, gradient, hessian = expansion.total(rows, weights)
    steps = 3 * space.landmarks(20) @ factor.T
    exact = model.log_prob(space.constrain(centre + steps), batch)[:, rows] @ weights
    error = exact - value - steps @ gradient - ((steps @ hessian) * steps).sum(1) / 2
    assert error.abs().max() < 10 * expansion.roughness[rows] @ weights < exact.std() / 10


@pytest.mark.parametrize("name", LAWS)
def test_skewed_posterior_matches_quadrature(name, device):
    (x, y), has_classes = simulate(name, 24, 1), name in ("ordinal", "multinomial")
    model = LAWS[name].make(1, intercept=False, **({"classes": 3} if has_classes else {}))
    y, size = y.clip(max=2) if has_classes else y, Space(model).dimension
    axes = [np.linspace(-5, 5, 45 if size == 3 else 161)] * size
    answer = on_grid(name, model, x, y, *axes)
    assert_matches(make_filter(model.to(device)).fit((x, y)), answer)


@pytest.mark.parametrize(
    ("name", "column", "value"),
    [
        ("binomial", 1, -1),
        ("binomial", 0, 0.5),
        ("negative binomial", None, -2),
        ("gamma", None, 0),
        ("Weibull", 0, 0),
        ("Weibull", 1, 2),
        ("Student", None, math.inf),
        ("ordinal", None, 4),
        ("ordinal", None, 0.5),
        ("multinomial", None, -1),
    ],
)
def test_wrong_response_names_its_row(name, column, value):
    x, y = simulate(name, 50, 2)
    y[17 if column is None else (17, column)] = value
    with raises(DataError, "bad-row", saying=f"row 17: {value}"):
        make_filter(LAWS[name].make(2)).fit((x, y))


def test_kernel_never_reads_past_the_cutpoints():
    model = models.OrdinalRegression(1, 3)
    theta = Space(model).constrain(Space(model).landmarks(2))
    with pytest.raises(IndexError, match="out of range"):
        evaluation.log_likelihood(model, theta, (torch.ones(1, 1), torch.tensor([3.0])))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: models.OrdinalRegression(2, 1), "num_classes"),
        (lambda: models.MultinomialRegression(2, 2.5), "num_classes"),
        (lambda: models.MultinomialRegression(2, 4, prior=Normal(torch.zeros(3), 1)), r"\[3, 2\]"),
        (lambda: models.OrdinalRegression(2, 3, cutpoints_prior=HalfNormal(1.0)), "real number"),
        (lambda: models.GammaRegression(2, shape_prior=Normal(1.0, 1.0)), "positive number"),
        (lambda: models.StudentRegression(2, nu_prior=HalfNormal(torch.ones(2))), "nu_prior"),
    ],
)
def test_wrong_arguments_are_named(make, message):
    with raises(ValueError, "argument", saying=message):
        make()


def test_one_classs_prior_serves_each():
    prior = MultivariateNormal(torch.zeros(2), torch.eye(2))
    blocks = Space(models.MultinomialRegression(2, 4, prior=prior)).blocks
    assert (blocks["beta"].shape, blocks["intercept"].shape) == ((3, 2), (3,))


@pytest.mark.parametrize("name", ["ordinal", "multinomial"])
def test_predictions_are_the_classes_probabilities(name):
    x, y = simulate(name, 30, 2)
    posterior = make_filter(LAWS[name].make(2), 200).fit((x, y))
    expected = [posterior.log_predictive((x, np.full(30, k))).exp() for k in range(4)]
    torch.testing.assert_close(posterior.predict(x), torch.stack(expected, 1))


def test_weibull_predicts_the_mean_time():
    theta = {"beta": torch.ones(1, 1), "shape": torch.tensor([0.7])}
    mean = models.WeibullRegression(1, intercept=False).predict(theta, torch.ones(1, 1))
    assert float(mean) == pytest.approx(stats.weibull_min(0.7, scale=math.e).mean())


def test_negative_binomial_of_a_huge_shape_is_poissons():
    x, y = map(torch.tensor, simulate("negative binomial", 50, 1))
    theta = {"beta": torch.ones(3, 1).double(), "shape": 10 ** torch.tensor([14, 30, 99]).double()}
    found, expected = (
        evaluation.log_likelihood(make(1, intercept=False), theta, (x, y))
        for make in (models.NegativeBinomialRegression, models.PoissonRegression)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-8)
