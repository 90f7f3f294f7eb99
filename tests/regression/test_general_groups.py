"""Group terms in later parameters, in the multinomial, and beside smooths."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from tests.regression.test_predictors import QUIET, assert_close
from tests.support import Z, raises
from torchsmc import GibbsSampler, TableFit, regress
from torchsmc.core.evaluation import log_likelihood
from torchsmc.core.reading import read_in_order
from torchsmc.data import TableDataset
from torchsmc.errors import ArgumentError
from torchsmc.regression.fit import run_of

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def test_effects_on_the_spread_match_quadrature(device, tmp_path):
    random, g = np.random.default_rng(0), np.arange(96) % 12
    y = 3 * np.exp(random.normal(0, 0.6, 12))[g] * random.standard_normal(96)
    priors = {"intercept": "normal(0, 0.00001)", "sigma: intercept": "normal(1, 1)"}
    priors["sigma: sd(g)"] = "half_normal(1)"
    rows = {"y": y, "g": g}
    fit = regress("y ~ 1; sigma ~ (1 | g)", rows, priors=priors, device=device, **QUIET)

    centres, sds, logs = np.arange(-1, 3, 0.04), np.arange(0.02, 3, 0.02), np.arange(-4, 6, 0.01)
    likelihoods = np.exp(-8 * logs - np.bincount(g, y**2)[:, None] * np.exp(-2 * logs) / 2)
    spreads = stats.norm.pdf(logs, centres[:, None, None], sds[:, None]) * 0.01
    of_levels = spreads @ likelihoods.T
    joint = np.log(of_levels).sum(2) + stats.norm.logpdf(centres, 1)[:, None]
    joint += stats.halfnorm.logpdf(sds) + np.log(0.04 * 0.02) - 48 * np.log(2 * np.pi)
    weights = special.softmax(joint)
    for name, grid, own in (("intercept", centres, weights.sum(1)), ("sd(g)", sds, weights.sum(0))):
        second, fourth = (own @ (grid - own @ grid) ** power for power in (2, 4))
        assert_close(fit, [f"sigma: {name}"], own @ grid, second**0.5, fourth / second**2)
    assert fit.log_evidence == pytest.approx(special.logsumexp(joint), abs=Z * 0.045)
    effect = (
        weights * (spreads @ (logs * likelihoods[3]) / of_levels[..., 3] - centres[:, None])
    ).sum()
    found = fit.effects("g")["3"]["sigma: intercept"]
    assert found["mean"] == pytest.approx(effect, abs=Z * found["mcse"])

    fit.save(tmp_path / "fit.pt", updatable=True)
    again = TableFit.load(tmp_path / "fit.pt", device)
    assert again.update({"y": y[:5], "g": g[:5]}, progress=False).posterior.num_rows == 101


@pytest.mark.parametrize(("count", "groups"), [(400, "(1 | g/h)"), (7000, "(1 | g)")])
def test_an_update_with_new_levels_gives_the_fit_of_all_rows(count, groups, device):
    """The first rows are kept, or else folded. New combinations come between the known ones."""
    random = np.random.default_rng(0)
    g, h, x = random.integers(8, size=count), random.integers(2, size=count), random.random(count)
    rate = np.exp(1 + np.sin(5 * x) / 2 + random.normal(0, 0.5, 8)[g] + x * h / 3)
    rows = pd.DataFrame({"g": g, "h": h, "x": x, "n": random.poisson(rate)})
    is_later = (g == 2) | ((g == 5) & (h == 0)) | (np.arange(count) % 5 == 0)
    formula = f"n ~ x + x:h + sin(5 * x) + {groups}"
    options = {"family": "poisson", "priors": {"x:h": "ridge()"}, "device": device, **QUIET}
    first, whole = (regress(formula, own, **options) for own in (rows[~is_later], rows))
    assert bool(run_of(first).state["state"]["quadratic"]) == (count > 400)

    updated = first.update(rows[is_later], progress=False)
    cells = rows.drop_duplicates(["g", "h"])
    for fit in (updated, updated.verify(rows, progress=False)):
        ours, theirs = (own.average(cells, ["g", "h"]) for own in (fit, whole))
        for name, mean in theirs.mean.items():
            assert abs(ours.mean[name] - mean) < Z * ours.mcse[name].hypot(theirs.mcse[name])
            assert 0.8 < ours.stddev[name] / theirs.stddev[name] < 1.25
    assert updated.log_evidence == pytest.approx(whole.log_evidence, abs=1.0)


def test_correlated_effects_agree_with_the_multilevel_sampler(data_dir):
    rows = pd.read_csv(data_dir / "regression" / "sleepstudy.csv")
    formula = "Reaction ~ Days + (Days | Subject)"
    theirs = regress(formula, rows, priors={"sigma": "lognormal(3, 1)"}, num_draws=500, **QUIET)
    fit = regress(
        f"{formula}; sigma ~ 1", rows, priors={"sigma: intercept": "normal(3, 1)"}, **QUIET
    )
    for name, line in theirs.coefficients.items():
        if own := fit.coefficients.get(name):
            assert abs(own["mean"] - line["mean"]) < Z * np.hypot(own["mcse"], line["mcse"])
    assert len(fit.coefficients.keys() & theirs.coefficients.keys()) == 5


def test_zero_inflation_with_groups_agrees_with_glmmtmb(data_dir):
    answer = json.loads((data_dir / "regression" / "distributional.json").read_text())["sal_zip"]
    rows, family = pd.read_csv(data_dir / "regression" / answer["file"]), "zero-inflated-poisson"
    with pytest.warns(UserWarning, match="vary"):
        fit = regress("count ~ mined + (1 | site); zero ~ mined", rows, family=family, **QUIET)
    theirs = [*answer["cond"].values(), *answer["zi"].values()]
    for line, (estimate, error) in zip(fit.coefficients.values(), theirs, strict=False):
        assert abs(line["mean"] - estimate) < 0.6 * line["sd"] and 0.9 < line["sd"] / error < 1.5


def mixed_rows(count=200):
    random = np.random.default_rng(0)
    (x, z), (g, h) = random.standard_normal((2, count)), random.integers(5, size=(2, count))
    classes = random.integers(3, size=count)
    counts = random.poisson(2, count) * (random.random(count) < 0.7)
    return pd.DataFrame({"x": x, "z": z, "g": g, "h": h, "c": classes, "n": counts, "w": g + 1})


CASES = [
    (
        "n ~ x + offset(z) + (x | g); zero ~ 0 + s(z) + (1 | h) + (0 + z | g)",
        "zero-inflated-poisson",
    ),
    ("c ~ x + (1 | g) + (0 + z | h)", "multinomial"),
    ("c ~ s(x) + (z || g)", "ordinal"),
]


@pytest.mark.parametrize(("formula", "family"), CASES)
def test_the_form_is_the_plain_density(formula, family, device):
    table = TableDataset(mixed_rows(), formula=formula, family=family, weights="w")
    prior = TableFit.fit(
        table, prior_scale=0.3, prior_only=True, num_particles=20, device=device, seed=0
    )
    model, theta = (
        prior.posterior.model,
        {k: v.double() / 4 for k, v in prior.posterior.joint.draws.items()},
    )
    (batch,) = read_in_order(table, model)
    expected = model.log_prob(theta, batch).sum(1)
    torch.testing.assert_close(log_likelihood(model, theta, batch), expected)
    with pytest.raises((ArgumentError, TypeError), match="group effects"):
        GibbsSampler(model, progress=False).fit(table)


@pytest.mark.filterwarnings("ignore:averaged over")
def test_a_new_level_averages_over_the_effects_of_all_its_predictors():
    priors = {"intercept": "normal(1, 0.0001)", "zero: intercept": "normal(-1, 0.0001)"}
    priors |= {"sd(g)": "lognormal(-1, 0.0001)", "zero: sd(g)": "lognormal(0.5, 0.0001)"}
    options = {"priors": priors, "prior_only": True, **QUIET}
    formula = "n ~ (1 | g); zero ~ (1 | g)"
    fit = regress(formula, mixed_rows(), family="zero-inflated-poisson", **options)
    expected = np.exp(1 + np.exp(-2) / 2) * special.expit(1 + np.exp(0.5) * NODES) @ WEIGHTS
    assert fit.predict({"g": [99]}).item() == pytest.approx(expected, rel=0.002)
    draws = fit.simulate({"g": [99]}, 20_000, seed=0).numpy()
    assert draws.mean() == pytest.approx(expected, abs=Z * draws.std() / 20_000**0.5)

    options["priors"] = {"intercept": "normal(1, 0.0001)", "sd(g)": "lognormal(0.5, 0.0001)"}
    fit = regress("c ~ (1 | g)", mixed_rows(), family="multinomial", **options)
    odds = np.exp(1 + np.exp(0.5) * NODES)
    first = WEIGHTS @ (1 / (1 + odds + odds[:, None])) @ WEIGHTS
    shares = [first, (1 - first) / 2, (1 - first) / 2]
    assert fit.predict({"g": [99]})[0].tolist() == pytest.approx(shares, abs=0.002)


def test_options_of_the_other_sampler_are_refused_before_any_row_is_read():
    for options, kind in (({"sampler": "gibbs"}, "sampler"), ({"num_chains": 4}, "other-sampler")):
        with raises(ArgumentError, kind):
            regress("y ~ s(x) + (1 | g)", "no such file.csv", **options)
