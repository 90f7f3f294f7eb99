"""Ridge and horseshoe priors, against sums over their scales."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import Z, raises
from torchsmc import TableFit, regress
from torchsmc.core.space import Space
from torchsmc.density.derivatives import value_and_gradient
from torchsmc.errors import ArgumentError

KNOWN = {"intercept": "normal(0, 0.00001)", "sigma": "lognormal(0, 0.00001)"}


def standardised(x):
    return (x - x.mean(0)) / x.std(0)


def frame(x, y):
    return pd.DataFrame(x).add_prefix("x").assign(y=y)


def test_a_ridge_with_more_columns_than_rows_matches_its_closed_form(device, tmp_path):
    random = np.random.default_rng(0)
    x = standardised(random.standard_normal((30, 50)))
    y = x @ random.normal(0, 0.4, 50) + random.standard_normal(30)
    priors = {".": "ridge()", "sd(ridge)": "exponential(1)", **KNOWN}
    regress("y ~ .", frame(x, y), priors=priors, device=device, **QUIET).save(tmp_path / "f")
    fit, grid = TableFit.load(tmp_path / "f"), np.arange(0.005, 2, 0.01)
    covariances = np.eye(30) + grid[:, None, None] ** 2 * (x @ x.T)
    logs = [stats.multivariate_normal.logpdf(y, cov=each) for each in covariances] - grid
    weights, gains = (
        special.softmax(logs),
        grid[:, None, None] ** 2 * x.T @ np.linalg.inv(covariances),
    )
    means, variances = gains @ y, grid[:, None] ** 2 * (1 - (gains * x.T).sum(2))
    sds = np.sqrt(weights @ (variances + means**2) - (weights @ means) ** 2)
    assert_close(fit, [f"x{j}" for j in range(50)], weights @ means, sds, 3.5)
    second, fourth = (weights @ (grid - weights @ grid) ** power for power in (2, 4))
    assert_close(fit, ["sd(ridge)"], weights @ grid, second**0.5, fourth / second**2)
    assert fit.log_evidence == pytest.approx(special.logsumexp(logs) + np.log(0.01), abs=Z * 0.045)
    assert "50 slopes ~ ridge()" in fit.summary()


def test_a_horseshoe_on_orthogonal_columns_matches_sums_over_its_scales(device):
    """Slopes about 3 errors from zero have two modes."""
    random, count = np.random.default_rng(0), 100
    x = np.linalg.qr(standardised(random.standard_normal((count, 20)))).Q * count**0.5
    y = x @ np.r_[1, -0.5, 0.3, 0.25, np.zeros(16)] + random.standard_normal(count)
    fit = regress(
        "y ~ .", frame(x, y), priors={".": "horseshoe()", **KNOWN}, device=device, **QUIET
    )

    logs, step = np.linspace(-12, 8, 201, retstep=True)
    scales, estimates = np.exp(logs), (y @ x / count)[:, None, None]
    shared, own = (
        stats.halfcauchy.pdf(scales, 0, s) * scales * step for s in (y.std() / 20**0.5, 1)
    )
    variances = 1 / (np.outer(scales, scales) ** -2 + (10 * y.std()) ** -2)
    joint = own * stats.norm.pdf(estimates, 0, np.sqrt(variances + 1 / count))
    weights = shared * joint.sum(2).prod(0)
    evidence, weights = np.log(weights.sum()), weights / weights.sum()
    kept, shares = variances / (variances + 1 / count), joint / joint.sum(2, keepdims=True)
    mean = (shares * kept * estimates).sum(2) @ weights
    gaps, noise = kept * estimates - mean[:, None, None], kept / count
    second = (shares * (gaps**2 + noise)).sum(2) @ weights
    fourth = (shares * (gaps**4 + 6 * gaps**2 * noise + 3 * noise**2)).sum(2) @ weights
    for j in range(20):
        assert_close(fit, [f"x{j}"], mean[j], second[j] ** 0.5, fourth[j] / second[j] ** 2)
    evidence += stats.norm.logpdf(y - x @ estimates.ravel()).sum() + 10 * np.log(2 * np.pi / count)
    assert fit.log_evidence == pytest.approx(evidence, abs=Z * 0.045)


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    x, classes = random.standard_normal((60, 3)), random.choice(list("abc"), (2, 60))
    return frame(x, random.standard_normal(60)).assign(g=classes[0], c=classes[1])


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ x0 * x1 + s(x2, by=g); sigma ~ x0 + g", "linear"),
        ("c ~ x0 + x1 + te(x1, x2) + (x0 || g)", "multinomial"),
        ("y ~ x0 + x1 + (x0 + x1 | g); sigma ~ (1 | c)", "student"),
    ],
)
def test_the_prior_in_positions_is_the_models_own(formula, family, rows):
    priors = {".": "horseshoe()", "x1": "ridge()"}
    model = regress(
        formula, rows, family=family, priors=priors, prior_only=True, **QUIET
    ).posterior.model
    space = Space(model)
    points = 3 * space.landmarks(5)

    def by_model(positions):
        theta, total = space.constrain(positions), 0
        for name, block in space.blocks.items():
            if block.transform:
                free = positions[:, block.columns].reshape(5, *block.free_shape)
                total += (
                    block.transform.log_abs_det_jacobian(free, theta[name]).reshape(5, -1).sum(1)
                )
        return model.log_prior(theta) + total

    expected = value_and_gradient(by_model, points)
    found = space.closed_prior_gradient(points) or value_and_gradient(space.log_prior, points)
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


def test_a_dot_is_each_slope_with_no_other_prior(rows):
    priors = {".": "normal(5, 0.001)", "x1": "normal(-1, 0.001)", "sigma: .": "normal(2, 0.001)"}
    fit = regress("y ~ x0 + x1; sigma ~ x2", rows, priors=priors, prior_only=True, **QUIET)
    means = [fit.coefficients[name]["mean"] for name in ("x0", "x1", "sigma: x2")]
    assert means == pytest.approx([5, -1, 2], abs=0.001)
    with raises(ArgumentError, "unknown-term"):
        regress("y ~ s(x0)", rows, priors={".": "ridge()"})
    with raises(ArgumentError, "prior"):
        regress("y ~ x0", rows, priors={"intercept": "horseshoe()"})


@pytest.mark.filterwarnings("error")
def test_a_ridge_keeps_collinear_columns_also_with_weights():
    random = np.random.default_rng(0)
    x, weights = random.standard_normal((6, 9)), np.arange(6) % 3 + 1
    rows = {f"x{k}": own for k, own in enumerate(x.T)} | {"y": x[:, 8], "w": weights}
    priors = {".": "ridge()", "sd(ridge)": "lognormal(0, 0.0001)", "sigma": "lognormal(-1, 0.0001)"}
    with pytest.warns(UserWarning, match="unless the prior is a ridge"):
        fit = regress("y ~ .", rows, weights="w", priors=priors, **QUIET)

    centred = x - np.average(x, 0, weights)
    gram = centred.T * weights @ centred
    covariance = np.linalg.inv(gram * np.exp(2) + np.diag(gram.diagonal() / weights.sum()))
    means = covariance @ gram[8] * np.exp(2)
    assert_close(fit, [f"x{k}" for k in range(9)], means, covariance.diagonal() ** 0.5)

    rows = {"a": x[:, 0], "b": x[:, 0], "c": x[:, 1], "d": x[:, 1], "y": x[:, 2]}
    with pytest.warns(UserWarning, match="left out 'b', 'd', unless"):
        fit = regress("y ~ .", rows, priors={"a": "ridge()", "b": "ridge()"}, prior_only=True)
    assert list(fit.coefficients)[1:4] == ["a", "b", "c"] and "d" not in fit.coefficients


def test_a_horseshoe_shares_an_effect_among_columns_that_are_much_alike(device):
    """Each column has a mode of its own, and the last is negated."""
    random = np.random.default_rng(0)
    common = random.standard_normal((50, 1))
    x = standardised((common + 0.03 * random.standard_normal((50, 3))) * [1, 1, -1])
    y = 4 * common[:, 0] + random.standard_normal(50)
    rows = {"a": x[:, 0], "b": x[:, 1], "c": x[:, 2], "y": y}
    priors = {**KNOWN, ".": "horseshoe()", "sd(horseshoe)": "lognormal(-6, 0.00001)"}
    fit = regress("y ~ .", rows, priors=priors, device=device, **QUIET)

    grid = np.arange(-8, 13, 0.5)
    logs = np.stack(np.meshgrid(grid, grid, grid), -1).reshape(-1, 3)
    precisions = np.exp(12 - 2 * logs) + (10 * y.std()) ** -2
    covariances = np.linalg.inv(x.T @ x + precisions[:, None] * np.eye(3))
    means = covariances @ x.T @ y
    joint = np.log(precisions).sum(1) + np.linalg.slogdet(covariances)[1] + means @ x.T @ y
    joint = joint / 2 + np.log(0.5 / np.pi / np.cosh(logs)).sum(1) + stats.norm.logpdf(y).sum()
    weights = special.softmax(joint)
    mean, squares = weights @ means, weights @ (means**2 + covariances.diagonal(0, 1, 2))
    assert np.abs(mean).min() > 0.3
    assert_close(fit, "abc", mean, (squares - mean**2) ** 0.5, kurtosis=10)
    assert fit.log_evidence == pytest.approx(special.logsumexp(joint), abs=Z * 0.1)
