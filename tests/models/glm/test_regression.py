import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tests.support import (
    assert_identical,
    assert_matches,
    expansion_of,
    make_filter,
    quadrature,
    raises,
)
from torchsmc import DataError
from torchsmc.core import evaluation
from torchsmc.core.space import Space
from torchsmc.density.derivatives import (
    gradient_and_hessian,
    likelihood_gradient,
    value_and_gradient,
)
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import (
    LinearRegression,
    LogisticRegression,
    PoissonRegression,
    ProbitRegression,
)

LAWS = {
    LogisticRegression: lambda eta: stats.bernoulli(special.expit(eta)),
    ProbitRegression: lambda eta: stats.bernoulli(stats.norm.cdf(eta)),
    PoissonRegression: lambda eta: stats.poisson(np.exp(eta)),
}


def simulate(family, num_rows, size):
    random = np.random.default_rng(0)
    x = random.standard_normal((num_rows, size))
    law = LAWS.get(family, stats.norm)(0.5 * x[:, 0] - 0.5)
    return x, np.atleast_1d(law.rvs(random_state=random)).astype(float)


@pytest.mark.parametrize("family", LAWS)
def test_skewed_posterior_and_prediction_match_quadrature(family, device):
    x, y = simulate(family, 15, 1)

    def log_joint(beta, intercept):
        law = LAWS[family](beta[:, None] * x[:, 0] + intercept[:, None])
        return law.logpmf(y).sum(1) + stats.norm.logpdf([beta, intercept], 0, 2.5).sum(0)

    axis = np.linspace(-6, 6, 161)
    answer = quadrature(log_joint, axis, axis)
    posterior = make_filter(family(1).to(device)).fit((x, y))
    assert_matches(posterior, answer)
    moments = [
        quadrature(
            lambda b, a, k=k: log_joint(b, a) + k * np.log(LAWS[family](b + a).mean() + 1e-300),
            axis,
            axis,
        ).log_evidence
        for k in (1, 2)
    ]
    mean, square = np.exp(np.array(moments) - answer.log_evidence)
    assert (
        abs(posterior.predict(np.ones((1, 1))).item() - mean) < 4.5 * (square - mean**2) ** 0.5 / 20
    )


@pytest.mark.parametrize("family", [*LAWS, LinearRegression])
@pytest.mark.parametrize("intercept", [True, False])
def test_closed_forms_match_autograd_of_log_prob(family, intercept, device):
    model = family(3, intercept=intercept).to(device, torch.float64)
    space = Space(model)
    batch = model._prepare(tuple(torch.tensor(c, device=device) for c in simulate(family, 70, 3)))

    def plain(positions):
        return model.log_prob(space.constrain(positions), batch).sum(1)

    for points in (space.landmarks(5), 10 * space.landmarks(5)):
        expected = value_and_gradient(plain, points)
        torch.testing.assert_close(
            evaluation.log_likelihood(model, space.constrain(points), batch), expected[0]
        )
        torch.testing.assert_close(likelihood_gradient(space, points, [batch]), expected)
        expansion = expansion_of(space, points[0], batch)
        torch.testing.assert_close(expansion, gradient_and_hessian(plain, points[0]))


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_expansion_on_threads_matches_the_formula(set_threads):
    set_threads(2)
    x, y = simulate(LogisticRegression, 20_000, 60)  # enough for several tiles
    model = LogisticRegression(60, intercept=False).double()
    batch, centre = model._prepare((torch.tensor(x), torch.tensor(y))), np.linspace(-0.2, 0.2, 60)
    gradient, hessian = expansion_of(Space(model), torch.tensor(centre), batch)
    p = special.expit(x @ centre)
    assert gradient.numpy() == pytest.approx((y - p) @ x, abs=1e-8)
    assert hessian.numpy() == pytest.approx((x.T * p * (p - 1)) @ x, abs=1e-8)


@pytest.mark.parametrize("family", [*LAWS, LinearRegression])
@given(
    st.integers(1, 140),
    st.integers(1, 300),
    st.integers(1, 9),
    st.sampled_from([1e-3, 1, 10]),
    st.sampled_from([0.0, 0.1, 1.0]),
    st.booleans(),
)
def test_kernel_matches_scipy(family, num_particles, num_rows, size, scale, density, is_weighted):
    random, model = np.random.default_rng(num_rows), family(size)
    x, y = (column.astype(np.float32) for column in simulate(family, num_rows, size))
    x *= random.random(x.shape) < density
    weights = random.integers(0, 4, num_rows) if is_weighted else np.ones(num_rows)
    offset = random.standard_normal(num_rows).astype(np.float32) * is_weighted
    batch = {"x": x, "y": y} | ({"weights": weights, "offset": offset} if is_weighted else {})
    batch = model._prepare({name: torch.tensor(column) for name, column in batch.items()})
    space = Space(model)
    positions = scale * random.standard_normal((num_particles, space.dimension)) / size**0.5

    def exact(points):
        eta = points[:, :size] @ x.T + points[:, size, None] + offset
        if family is LinearRegression:
            return stats.norm.logpdf(y, eta, np.exp(points[:, -1:])) @ weights
        if family is PoissonRegression:
            return stats.poisson.logpmf(y.astype(float), np.exp(eta)) @ weights
        log_cdf = special.log_expit if family is LogisticRegression else special.log_ndtr
        return log_cdf(eta * (2 * y - 1)) @ weights

    expected, direction = exact(positions), random.standard_normal(space.dimension)
    rise = (exact(positions + 1e-5 * direction) - exact(positions - 1e-5 * direction)) / 2e-5
    value, gradient = likelihood_gradient(space, torch.tensor(positions), [batch])
    rounding = 2e-6 * (num_rows + np.abs(expected))
    assert (np.abs(value.numpy() - expected) <= rounding).all()
    assert (np.abs(gradient.numpy() @ direction - rise) <= 20 * rounding).all()
    alone = evaluation.log_likelihood(model, space.constrain(torch.tensor(positions)), batch)
    assert (np.abs(alone.numpy() - expected) <= rounding).all()
    with torch_twins():
        twin = likelihood_gradient(space, torch.tensor(positions), [batch])
    assert (np.abs(twin[0].numpy() - expected) <= rounding).all()
    assert (np.abs(twin[1].numpy() @ direction - rise) <= 20 * rounding).all()


def test_kernel_keeps_tiny_terms_and_nan():
    model, rows = LogisticRegression(1), (torch.ones(10**5, 1), torch.ones(10**5))
    theta = Space(model).constrain(torch.tensor([[0, 20.0], [np.nan, 0]], dtype=torch.float64))
    value = evaluation.log_likelihood(model, theta, rows)
    assert value[0] == pytest.approx(10**5 * special.log_expit(20.0), rel=1e-5)
    assert value[1].isnan()


@pytest.mark.parametrize("num_particles", [20, 1000])
def test_kernel_does_not_depend_on_the_thread_count(num_particles, set_threads):
    rows = tuple(torch.tensor(c).float() for c in simulate(LogisticRegression, 20_000, 3))
    space, results = Space(LogisticRegression(3)), []
    for threads in (1, 3):
        set_threads(threads)
        results.append(likelihood_gradient(space, space.landmarks(num_particles), [rows]))
        assert torch.get_num_threads() == threads
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize("family", [*LAWS, LinearRegression])
def test_weights_count_as_repeated_rows(family):
    x, y = map(torch.tensor, simulate(family, 40, 2))
    space, counts = Space(family(2).double()), torch.arange(40) % 4
    repeated = x.repeat_interleave(counts, 0), y.repeat_interleave(counts)
    point = space.landmarks(1)[0]
    expected = expansion_of(space, point, repeated)
    torch.testing.assert_close(expansion_of(space, point, (x, y), counts.double()), expected)


def test_offset_is_an_exposure():
    random = np.random.default_rng(0)
    exposure = random.uniform(1, 20, 30)
    y = random.poisson(0.1 * exposure)
    answer = quadrature(
        lambda a: (
            stats.poisson.logpmf(y, np.exp(a)[:, None] * exposure).sum(1)
            + stats.norm.logpdf(a, 0, 2.5)
        ),
        np.linspace(-4, -1, 301),
    )
    rows = {"x": np.ones((30, 1)), "y": y, "offset": np.log(exposure)}
    posterior = make_filter(PoissonRegression(1, intercept=False)).fit(rows)
    assert_matches(posterior, answer)
    means = posterior.predict({"x": np.ones((2, 1)), "offset": np.log([1.0, 7.0])})
    assert means[1] / means[0] == pytest.approx(7)


def test_negative_weight_names_its_row():
    x, y = simulate(LogisticRegression, 50, 2)
    with raises(DataError, "bad-row", saying=r"row 3: -1.* negative weight"):
        make_filter(LogisticRegression(2)).fit({"x": x, "y": y, "weights": 2.0 - np.arange(50)})


@pytest.mark.parametrize("family", [LogisticRegression, ProbitRegression])
def test_label_codings_agree(family):
    x, y = simulate(family, 50, 2)
    codings = (y, 2 * y.astype(int) - 1, y > 0, y.astype(np.uint8)[:, None])
    first, *others = (make_filter(family(2), 100).fit((x, labels)) for labels in codings)
    for other in others:
        assert_identical(first, other)


@pytest.mark.parametrize(
    ("family", "value"),
    [
        (LogisticRegression, 2),
        (LogisticRegression, -1),
        (ProbitRegression, 0.5),
        (PoissonRegression, -1),
        (PoissonRegression, 1.5),
    ],
)
def test_wrong_response_names_its_row(family, value):
    x, y = simulate(family, 50, 2)
    y[17] = value
    with raises(DataError, "bad-row", saying=f"row 17: {value}"):
        make_filter(family(2)).fit((x, y))


def test_wrong_feature_count_names_the_shapes():
    with raises(DataError, "shape", saying=r"\[rows, 3 features\], got \[50, 2\]"):
        make_filter(LinearRegression(3)).fit(simulate(LinearRegression, 50, 2))
