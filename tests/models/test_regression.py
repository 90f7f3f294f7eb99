import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tests.support import assert_identical, assert_matches, make_filter, quadrature
from torchsmc import DataError
from torchsmc.core import evaluation
from torchsmc.core.space import Space
from torchsmc.density.derivatives import (
    gradient_and_hessian,
    likelihood_expansion,
    likelihood_gradient,
    value_and_gradient,
)
from torchsmc.kernels import logistic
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
    return x, law.rvs(random_state=random).astype(float)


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
        expansion = likelihood_expansion(space, points[0], batch)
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
    gradient, hessian = likelihood_expansion(Space(model), torch.tensor(centre), batch)
    p = special.expit(x @ centre)
    assert gradient.numpy() == pytest.approx((y - p) @ x, abs=1e-8)
    assert hessian.numpy() == pytest.approx((x.T * p * (p - 1)) @ x, abs=1e-8)


@given(
    st.integers(1, 70),
    st.integers(1, 700),
    st.integers(1, 9),
    st.sampled_from([1e-3, 1, 1e4]),
    st.sampled_from([0.0, 0.1, 1.0]),
)
def test_fused_kernel_matches_scipy(num_particles, num_rows, size, scale, density):
    random = np.random.default_rng(num_rows)
    x, y = random.standard_normal((num_rows, size), np.float32), random.integers(0, 2, num_rows)
    x *= random.random(x.shape) < density
    coefficients = scale * random.standard_normal((num_particles, size + 1))
    signed = np.c_[x, np.ones(num_rows)] * (2 * y - 1)[:, None]
    margins = coefficients @ signed.T
    inputs = torch.tensor(coefficients), torch.tensor(x), torch.tensor(y).float()
    value, gradient = logistic.log_likelihood_and_gradient(*inputs)
    rounding = 5e-7 * num_rows * (1 + size * scale)
    assert value.numpy() == pytest.approx(special.log_expit(margins).sum(1), abs=rounding)
    assert gradient.numpy() == pytest.approx(special.expit(-margins) @ signed, abs=rounding)
    assert torch.equal(logistic.log_likelihood(*inputs), value)


def test_fused_kernel_keeps_tiny_terms_and_nan():
    coefficients = torch.tensor([[0, 20.0], [np.nan, 0]], dtype=torch.float64)
    value = logistic.log_likelihood(coefficients, torch.ones(10**5, 1), torch.ones(10**5))
    assert value[0] == pytest.approx(10**5 * special.log_expit(20.0), rel=1e-5)
    assert value[1].isnan()


def test_fused_kernel_does_not_depend_on_the_thread_count(set_threads):
    x, y = (torch.tensor(c).float() for c in simulate(LogisticRegression, 9000, 3))
    coefficients, results = Space(LogisticRegression(3)).landmarks(1000), []
    for threads in (1, 3):
        set_threads(threads)
        results.append(logistic.log_likelihood(coefficients, x, y))
        assert torch.get_num_threads() == threads
    assert torch.equal(*results)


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
    with pytest.raises(DataError, match=f"row 17: {value}"):
        make_filter(family(2)).fit((x, y))


def test_wrong_feature_count_names_the_shapes():
    with pytest.raises(DataError, match=r"\[rows, 3 features\], got \[50, 2\]"):
        make_filter(LinearRegression(3)).fit(simulate(LinearRegression, 50, 2))
