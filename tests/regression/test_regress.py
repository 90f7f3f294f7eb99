"""Fits from formulas, against closed forms, statsmodels and R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import torch
from scipy import special, stats
from torch.distributions import Exponential, Normal

import torchsmc
from experiments.benchmarks.tables import gaps
from tests.regression.test_table_fit import FIXTURE, MEAN_GAP, SD_GAP
from tests.support import raises, warns
from torchsmc import CheckpointError, DataError, TableFit
from torchsmc.data import TableDataset

pytestmark = pytest.mark.filterwarnings("ignore:fitted .* as linear")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def regress(formula, data, **options):
    return torchsmc.regress(formula, data, **{"seed": 0, "progress": False, **options})


def simulate(num_rows, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(10, 2, num_rows),
            "g": rng.choice(["a", "b"], num_rows),
            "t": rng.uniform(20, 80, num_rows),
            "n": rng.integers(0, 4, num_rows),
        }
    )
    eta = (frame.x - 10) * np.where(frame.g == "b", 0.3, 0.1) + 0.2 * (frame.g == "b")
    return rng, frame, eta.to_numpy()


def as_ours(result):
    def rename(name):
        return name.replace("Intercept", "intercept").replace("[T.", "[")

    return {rename(k): {"mean": v, "sd": result.bse[k]} for k, v in result.params.items()}


def assert_agrees(fit, reference):
    assert np.less(gaps(fit.coefficients, reference), (MEAN_GAP, SD_GAP)).all()


@pytest.mark.parametrize(
    ("family", "right"),
    [("linear", "x * g"), ("logistic", "0 + g + x:g"), ("poisson", "x * g"), ("poisson", "1")],
)
def test_weights_and_offsets_agree_with_statsmodels(device, family, right):
    rng, frame, eta = simulate(2000)
    offset = np.log(frame.t)
    frame["y"], peer = {
        "linear": (50 + 5 * eta + offset + rng.normal(size=2000), sm.families.Gaussian),
        "logistic": (1 * (rng.logistic(4, 1, 2000) < eta + offset), sm.families.Binomial),
        "poisson": (rng.poisson(np.exp(eta * (right != "1") - 3) * frame.t), sm.families.Poisson),
    }[family]
    formula = f"y ~ {right}"
    fit = regress(f"{formula} + offset(log(t))", frame, family=family, weights="n", device=device)
    result = smf.glm(formula, frame, family=peer(), offset=offset, freq_weights=frame.n).fit()
    assert_agrees(fit, as_ours(result))
    new = frame[:20]
    expected = result.get_prediction(new, offset=offset[:20]).summary_frame()
    error = fit.predict(new.drop(columns=["y", "n"])).numpy() - expected["mean"]
    assert (error.abs() < MEAN_GAP * expected.mean_se).all()
    assert f"Weights: n, which add up to {frame.n.sum():,}" in fit.summary()


def test_the_evidence_with_weights_is_that_of_repeated_rows():
    rng, frame, eta = simulate(100)
    frame["y"] = 1e3 * (eta + rng.normal(size=100))
    weighted = regress("y ~ x * g", frame, weights="n")
    repeated = regress("y ~ x * g", frame.loc[frame.index.repeat(frame.n)])
    assert weighted.log_evidence == pytest.approx(repeated.log_evidence, abs=0.07)


def test_the_default_prior_does_not_flatten_a_curve_in_years():
    rng, frame, _ = simulate(500)
    frame["year"] = 1970 + frame.t // 2
    frame["y"] = 0.01 * (frame.year - 1995) ** 2 * (1 + (frame.g == "b")) + rng.normal(size=500)
    formula = "y ~ (year + I(year ** 2)) * g"
    assert_agrees(regress(formula, frame), as_ours(smf.ols(formula, frame).fit(method="qr")))
    pinned = regress(formula, frame, priors={"I(year**2)": "normal(0.012, 1e-6)"})
    assert pinned.coefficients["I(year ** 2)"]["mean"] == pytest.approx(0.012, abs=1e-6)


def test_flags_are_a_short_formula():
    rng, frame, eta = simulate(200)
    frame["y"] = rng.random(200) < special.expit(eta)
    table = TableDataset(frame, "y", exclude="t", categorical="n")
    by_flags = TableFit.fit(table, seed=0, progress=False)
    assert regress("y ~ x + g + C(n)", frame).coefficients == by_flags.coefficients


@pytest.mark.parametrize("names", [["x"], ["g[b]", "x:g[b]"], ["intercept", "x"]])
def test_priors_in_the_users_units_give_the_closed_form(tmp_path, device, names):
    """With the other priors nearly flat, and sigma summed over a grid."""
    rng, frame, eta = simulate(60)
    frame["y"] = 200 + 40 * eta + rng.normal(0, 20, 60)
    given = {"intercept": (150, 10), "x": (5, 0.7), "g[b]": (-50, 8), "x:g[b]": (6, 1)}
    priors = {name: Normal(*map(float, given[name])) for name in names}
    priors["sigma"] = Exponential(0.1)
    fit = regress("y ~ x * g", frame, priors=priors, prior_scale=100, device=device)

    x = np.column_stack([np.ones(60), frame.x, frame.g == "b", frame.x * (frame.g == "b")])
    centre, sd = np.array([given[k] if k in names else (0, 1e5) for k in given]).T
    sigmas = np.linspace(8, 50, 200)
    covariances = np.linalg.inv(x.T @ x / sigmas[:, None, None] ** 2 + np.diag(sd**-2.0))
    means = np.einsum(
        "sij,sj->si", covariances, frame.y.values @ x / sigmas[:, None] ** 2 + centre / sd**2
    )
    log_masses = stats.norm.logpdf(frame.y, means @ x.T, sigmas[:, None]).sum(1) - 0.1 * sigmas
    log_masses += (
        stats.norm.logpdf(means, centre, sd).sum(1) + np.linalg.slogdet(covariances)[1] / 2
    )
    weights, means = special.softmax(log_masses), np.c_[means, sigmas]
    variances = (
        np.c_[np.einsum("sii->si", covariances), 0 * sigmas] + (means - weights @ means) ** 2
    )
    moments = zip([*given, "sigma"], weights @ means, np.sqrt(weights @ variances), strict=True)
    assert_agrees(fit, {name: {"mean": mean, "sd": spread} for name, mean, spread in moments})

    fit.save(tmp_path / "fit.pt")
    loaded = TableFit.load(tmp_path / "fit.pt", device)
    assert loaded.summary() == fit.summary()
    assert f"{names[0]} ~ Normal({given[names[0]][0]}, {given[names[0]][1]})" in fit.summary()
    by_hand = x @ [fit.coefficients[name]["mean"] for name in given]
    np.testing.assert_allclose(loaded.predict(frame), by_hand, rtol=1e-6)


def test_a_heavy_tailed_prior_agrees_with_quadrature():
    rng, frame, eta = simulate(50)
    frame["y"] = rng.random(50) < special.expit(3 * eta)
    fit = regress("y ~ x", frame, priors={"x": "laplace(0, 0.2)", "intercept": "normal(-4, 2)"})
    slope, start = np.meshgrid(np.linspace(-0.3, 1.5, 200), np.linspace(-15, 3, 200))
    margins = (start[..., None] + slope[..., None] * frame.x.values) * (2 * frame.y.values - 1)
    log_masses = special.log_expit(margins).sum(-1) - abs(slope) / 0.2 - (start + 4) ** 2 / 8
    found = fit.coefficients["x"]
    assert abs(found["mean"] - (special.softmax(log_masses) * slope).sum()) < MEAN_GAP * found["sd"]
    mixed = regress("y ~ x + g", frame, priors={"C(g)": "student_t(4, 3, 0.01)"})
    assert mixed.coefficients["g[b]"]["mean"] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"priors": {"xx": "normal(0, 1)"}}, ValueError, "Did you mean 'x'"),
        ({"priors": {"x": "normal(0)"}}, ValueError, r"one of Normal\(loc, scale\)"),
        ({"priors": {"x": "normal(0, -1)"}}, ValueError, "cannot have a scale of -1"),
        ({"priors": {"sigma": Normal(0.0, 1.0)}}, ValueError, "one of HalfNormal"),
        ({"particles": 5}, TypeError, "unexpected keyword argument 'particles'"),
        ({"weights": np.ones(20)}, TypeError, "must name a column"),
        ({"family": "zipf"}, ValueError, "must be one of"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        regress("t ~ x", simulate(20)[1], **options)


def test_an_update_absorbs_new_rows_and_leaves_the_old_fit(tmp_path, device):
    rng, frame, eta = simulate(6000)
    frame["y"] = rng.poisson(np.exp(eta))
    path, old, new = tmp_path / "fit.pt", frame[:3000], frame[3000:]
    fit = regress("y ~ x * g", old, family="poisson", device=device)
    fit.save(path)
    assert torch.load(path, weights_only=True)["filter"] is None
    with raises(CheckpointError, "not-updatable", saying="updatable=True"):
        TableFit.load(path).update(new)
    with raises(
        DataError, "new-level", saying="'c' in column 'g' is a level that the fit never saw"
    ):
        fit.update(new.assign(g="c"), progress=False)

    fit.save(path, updatable=True)
    TableFit.load(path, device).update(new[:1], progress=False).save(path)
    updated = TableFit.load(path, device).update(new[1:], progress=False)
    assert_agrees(updated, as_ours(smf.poisson("y ~ x * g", frame).fit(disp=False)))
    assert (fit.posterior.num_rows, updated.posterior.num_rows) == (3000, 6000)
    assert "approximate" in updated.summary() and "approximate" in updated.notes[-1]
    whole = regress("y ~ x * g", frame, family="poisson", device=device)
    assert updated.log_evidence == pytest.approx(whole.log_evidence, abs=0.5)
    with warns(UserWarning, "repeated-rows", saying="count twice"):
        fit.update(old[::-1], progress=False)


def test_a_format_1_fit_says_why_it_cannot_be_updated_and_can_be_saved_again(tmp_path):
    fit, row = TableFit.load(FIXTURE), {"size": 50, "town": "Oslo", "price": 230}
    with raises(CheckpointError, "not-updatable", saying="updatable=True"):
        fit.update(row)
    fit.save(tmp_path / "fit.pt")
    assert TableFit.load(tmp_path / "fit.pt").predict(row).item() == pytest.approx(230, abs=0.5)


@pytest.mark.parametrize("family", ["logistic", "probit"])
def test_weights_in_the_millions_agree_with_statsmodels(family):
    rng, frame, eta = simulate(300)
    frame = frame.assign(y=1 * (rng.logistic(size=300) < eta), n=3e6 * (frame.n + 1))
    link = sm.families.links.Logit() if family == "logistic" else sm.families.links.Probit()
    peer = smf.glm("y ~ x", frame, family=sm.families.Binomial(link), freq_weights=frame.n)
    assert_agrees(regress("y ~ x", frame, family=family, weights="n"), as_ours(peer.fit()))


@pytest.mark.parametrize("right", ["x", "0 + x"])
def test_an_offset_may_vary_far_more_than_a_linear_target(right):
    rng, frame, eta = simulate(300)
    frame = frame.assign(y=rng.normal(size=300), t=frame.t + 1000 * eta)
    fit = regress(f"y ~ {right} + offset(t)", frame)
    assert_agrees(fit, as_ours(smf.ols(f"I(y - t) ~ {right}", frame).fit()))


@pytest.mark.filterwarnings("ignore:left out")
def test_an_update_says_what_it_ignores_and_tells_tables_with_the_same_margins_apart():
    old = {"arm": ["a", "b"] * 20, "site": "north", "y": [0, 1] * 12 + [1, 0] * 8}
    new = {"arm": ["a", "b"] * 20, "site": "south", "y": [0, 1] * 8 + [1, 0] * 12}
    with pytest.warns(UserWarning) as caught:
        regress("y ~ arm + site", old).update(new, num_particles=50, progress=False)
    said = " ".join(str(warning.message) for warning in caught)
    assert "ignores 'site'" in said and "1,000 particles" in said and "twice" not in said
