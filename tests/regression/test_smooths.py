"""Penalised smooths, against closed forms that SciPy's splines give, and against mgcv."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import interpolate, special, stats

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import Z, raises, warns
from torchsmc import DataError, TableFit, plots, regress
from torchsmc.data import TableDataset
from torchsmc.errors import ArgumentError, Note
from torchsmc.regression.design import design_of
from torchsmc.regression.terms.basis import Numbers
from torchsmc.regression.terms.smooth import Smooth


def prior_root(knots, x, is_cyclic):
    """From new points to R, where R R' is the prior covariance of the curve at an sd of 1."""
    values = np.eye(len(knots) - is_cyclic)
    values = np.r_[values, values[:1]] if is_cyclic else values
    splines = interpolate.CubicSpline(knots, values, bc_type="periodic" if is_cyclic else "natural")
    nodes, weights = np.polynomial.legendre.leggauss(2)
    halves = np.diff(knots)[:, None] / 2
    bends = splines((knots[:-1, None] + halves * (1 + nodes)).ravel(), 2)
    bends *= np.sqrt(halves * weights).reshape(-1, 1)
    root = np.linalg.pinv(bends, 1e-12)
    free = 2 - is_cyclic
    line = np.linalg.lstsq(np.vander(x, free), splines(x) @ root)[0]

    def curves(at):
        return splines(at) @ root - np.vander(at, free) @ line

    size = np.sqrt(np.square(curves(x)).sum(1).mean())
    return lambda at: curves(at) / size


@pytest.mark.parametrize("seed", range(12))
def test_columns_have_the_prior_of_the_penalty(seed):
    random, is_cyclic = np.random.default_rng(seed), bool(seed % 2)
    x = random.gamma(random.uniform(1, 5), 1, 300).round(random.integers(1, 4))
    x = x * 10.0 ** random.integers(-3, 4)
    given = Smooth(size=int(random.integers(4, 25)), is_cyclic=is_cyclic)
    basis = given.fitted(Numbers("x", x, np.ones(300), x.min(), x.max()))
    knots, columns = np.array(basis.knots), basis.columns(x).T
    root = prior_root(knots, x, is_cyclic)(x)
    np.testing.assert_allclose(columns @ columns.T, root @ root.T, atol=1e-6)
    gram = columns.T @ columns / 300
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-9)
    width = knots[-1] - knots[0]
    if is_cyclic:
        np.testing.assert_allclose(basis.columns(x - 3 * width).T, columns, atol=1e-7)
    else:  # each tangent goes on
        for end, step in ((knots[0], -width), (knots[-1], width)):
            inside, at, beyond = basis.columns(end + step * np.array([-1e-7, 0, 2])).T
            np.testing.assert_allclose(beyond, at + 2e7 * (at - inside), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("is_cyclic", "num_rows"), [(False, 150), (True, 150), (False, 20_000)])
def test_gaussian_rows_match_the_closed_form_on_a_grid(is_cyclic, num_rows, device, tmp_path):
    random = np.random.default_rng(0)
    x = random.uniform(0, 24, num_rows)
    y = 50 + 8 * np.sin(x * np.pi / 6) + 5 * random.standard_normal(num_rows)
    formula = "y ~ s(x, bs='cc', knots=c(0, 24))" if is_cyclic else "y ~ s(x)"
    priors = {"intercept": "normal(0, 100)", "sigma": "lognormal(1.6, 0.00001)"}
    priors["sd(s(x))"] = "half_normal(30)"
    regress(formula, {"x": x, "y": y}, priors=priors, device=device, **QUIET).save(tmp_path / "f")
    fit, new = TableFit.load(tmp_path / "f", device), np.array([1.0, 7.3, 12, 22])
    assert list(fit.coefficients) == ["intercept", "sd(s(x))", "sigma"]

    root = prior_root(np.array(design_of(fit).features[0].basis.knots), x, is_cyclic)
    slope = 10 * y.std() / x.std() * (not is_cyclic)
    grid, variance = np.arange(0.25, 200, 0.5), np.exp(3.2)
    at_rows, at_new = (np.c_[100 + 0 * at, slope * (at - x.mean()), root(at)] for at in (x, new))
    gram, cross, logs, moments = at_rows.T @ at_rows / variance, y @ at_rows / variance, [], []
    for sd in grid:
        scales = np.r_[1, 1, np.full(len(gram) - 2, sd)]
        precision = np.eye(len(gram)) + gram * np.outer(scales, scales)
        mean, along = np.linalg.solve(precision, scales * cross), at_new * scales
        logs.append((mean @ (scales * cross) - np.linalg.slogdet(precision)[1]) / 2)
        spread = (along * np.linalg.solve(precision, along.T).T).sum(1)
        moments.append([along @ mean, spread + (along @ mean) ** 2])
    logs = logs + stats.halfnorm.logpdf(grid, 0, 30) + stats.norm.logpdf(y, 0, np.exp(1.6)).sum()
    weights = special.softmax(logs)
    second, fourth = (weights @ (grid - weights @ grid) ** power for power in (2, 4))
    assert_close(fit, ["sd(s(x))"], weights @ grid, second**0.5, fourth / second**2)
    assert fit.log_evidence == pytest.approx(special.logsumexp(logs) + np.log(0.5), abs=Z * 0.045)
    mean, squares = np.tensordot(weights, moments, 1)
    draws, sd = fit.simulate({"x": new}, 1000, of="mean", seed=0).cpu(), np.sqrt(squares - mean**2)
    assert np.abs((draws.mean(0).numpy() - mean) / sd).max() < Z / 20
    assert np.abs(draws.std(0).numpy() / sd - 1).max() < Z / 800**0.5


def test_a_straight_truth_comes_out_straight():
    x, noise = np.random.default_rng(0).normal(size=(2, 3000))
    rows, new = {"x": x, "y": 2 * x + noise}, {"x": np.linspace(-2, 2, 9)}
    smooth, line = (regress(f, rows, **QUIET) for f in ("y ~ s(x, k=30)", "y ~ x"))
    assert (smooth.predict(new) - line.predict(new)).abs().max() < 2 / 3000**0.5
    assert line.log_evidence > smooth.log_evidence + 2


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_folded_rows_and_an_update_agree_with_laplaces_method_on_a_grid(device):
    """Its scale is far above the first guess, so the fold must follow it there."""
    random = np.random.default_rng(0)
    x = random.uniform(0, 1, 30_000)
    y = random.poisson(np.exp(1 + np.sin(30 * x)))
    first, rest = ({"x": x[own], "y": y[own]} for own in (slice(20_000), slice(20_000, None)))
    fit = regress("y ~ s(x, k=25)", first, family="poisson", device=device, **QUIET)
    assert fit.posterior.accesses < 20 * len(x)
    fit = fit.update(rest, progress=False)

    design = design_of(fit)
    columns = np.c_[np.ones(len(x)), design.expand(design.encode(x[:, None], False))]
    grid, beta, logs = np.geomspace(5, 100, 40), np.zeros(columns.shape[1]), []
    for sd in grid:
        prior = np.r_[0.01, 0.01, np.full(len(beta) - 2, sd**-2.0)]
        for _ in range(2 if logs else 10):
            rate = np.exp(columns @ beta)
            precision = (columns.T * rate) @ columns + np.diag(prior)
            beta += np.linalg.solve(precision, (y - rate) @ columns - prior * beta)
        height = y @ columns @ beta - np.exp(columns @ beta).sum() - prior @ beta**2 / 2
        logs.append(height + (np.log(prior).sum() - np.linalg.slogdet(precision)[1]) / 2)
    weights = special.softmax(logs + stats.halfcauchy.logpdf(grid, 0, 2.5) + np.log(grid))
    second, fourth = (weights @ (grid - weights @ grid) ** power for power in (2, 4))
    assert_close(fit, ["sd(s(x))"], weights @ grid, second**0.5, fourth / second**2)


def table(count=600):
    random = np.random.default_rng(0)
    (x, z), g = random.uniform(-1, 1, (2, count)), random.choice(["a", "b"], count)
    truth = np.where(g == "a", np.sin(4 * x), 3 + x) + x * z**2
    return pd.DataFrame({"x": x, "z": z, "g": g, "y": truth + random.normal(0, 0.2, count)}), truth


def test_a_curve_for_each_level_and_a_surface_find_the_truth_and_are_drawn():
    rows, truth = table()
    fit = regress("y ~ s(x, by=g) + te(x, z)", rows, **QUIET)
    lines = ["sd(s(x):g[a])", "sd(s(x):g[b])", "sd(te(x, z))"]
    assert list(fit.coefficients) == ["intercept", "g[b]", *lines, "sigma"]
    lower, upper = (end.numpy() for end in fit.predict_interval(rows, of="mean"))
    assert ((lower < truth) & (truth < upper)).mean() > 0.8 and np.median(upper - lower) < 0.2
    first, second, _ = plots.smooths(fit).axes[:3]
    assert [first.get_title(), second.get_title()] == ["s(x):g[a]", "s(x):g[b]"]
    x, gap = first.lines[1].get_xdata(), first.lines[1].get_ydata() - second.lines[1].get_ydata()
    new = [{"x": x[1:-1], "z": 0, "g": level} for level in "ab"]
    shift = fit.coefficients["g[b]"]["mean"]
    expected = (fit.predict(new[0]) - fit.predict(new[1])).numpy() + shift
    np.testing.assert_allclose(gap[1:-1], expected, atol=1e-4)
    with raises(ArgumentError, "unknown-term"):
        plots.smooths(fit, "s(z)")


@pytest.mark.parametrize(
    ("terms", "width"),
    [
        ("s(x)", 9),
        ("x + s(x)", 9),
        ("s(x, k=5) + s(x, k=5, by=g)", 1 + 4 + 7),
        ("x * g + s(x, by=g)", 3 + 16),
        ("s(x, by=z)", 1 + 9),
        ("te(x, z, k=c(4, 6))", 23),
        ("x + z + te(x, z, by=g)", 3 + 46),
        ("s(cut(x, 5, labels=FALSE))", 4),
    ],
)
def test_no_line_comes_twice(terms, width):
    rows = table()[0]
    x = TableDataset(rows, formula=f"y ~ {terms}").read(slice(None))[0].double()
    assert x.shape[1] == width
    if "k=5, by" not in terms:  # whose wiggles only their priors tell apart
        assert torch.linalg.matrix_rank(torch.cat([x, 1 + 0 * x[:, :1]], 1), rtol=1e-6) == width + 1


def test_a_cycle_of_whole_hours_is_one_longer_than_their_range():
    rows = {"hour": np.arange(48) % 24, "y": np.arange(48) / 7}
    with warns(Note, "guessed-cycle", saying="24 is 0"):
        TableDataset(rows, formula="y ~ s(hour, bs='cc')")


@pytest.mark.parametrize(
    ("terms", "saying"),
    [
        ("s(x, z)", r"te\(x, z\)"),
        ("te(x, x)", "two different"),
        ("s(x, bs='re')", r"\(1 \| g\)"),
        ("s(x, k=2)", "whole number"),
        ("s(x, knots=c(0, 1))", "ends of a cycle"),
        ("s(x > 0)", "more distinct values"),
        ("s(g)", "needs numbers"),
        ("(s(x) | g)", "by=g"),
    ],
)
def test_slips_are_named(terms, saying):
    with pytest.raises(DataError, match=saying):
        regress(f"y ~ {terms}", table(50)[0], **QUIET)


@pytest.mark.parametrize(
    ("case", "formula"),
    [
        ("mcycle_smooth", "accel ~ s(times, k=20)"),
        ("mcycle_gaulss", "accel ~ s(times, k=20); sigma ~ s(times)"),
        ("nottem_cyclic", "temp ~ s(month, bs='cc', k=12, knots=c(0.5, 12.5))"),
    ],
)
def test_real_curves_agree_with_mgcv(case, formula, data_dir):
    """Its basis is another, and its errors leave out that of the scale."""
    answer = json.loads((data_dir / "regression" / "distributional.json").read_text())[case]
    fit = regress(formula, pd.read_csv(data_dir / "regression" / answer["file"]), **QUIET)
    columns, points = zip(*(key.split("=") for key in answer["predict_mean"]), strict=True)
    mean, error = np.array(list(answer["predict_mean"].values())).T
    draws = fit.simulate({columns[0]: np.array(points, float)}, 1000, of="mean", seed=0).numpy()
    assert np.abs((draws.mean(0) - mean) / error).max() < 0.6
    assert np.abs(np.log(draws.std(0) / error)).max() < 0.25
