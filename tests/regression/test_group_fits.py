"""Fits with group terms, against posteriors with the effects integrated out, and against lme4."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

from tests.devices.pretend_cuda import deterministic
from tests.regression.test_regress import regress
from tests.support import raises, warns
from torchsmc import CheckpointError, DataError, TableFit
from torchsmc.cli import main
from torchsmc.regression.fit import run_of

pytestmark = pytest.mark.filterwarnings("ignore:fitted .* as linear")
# For tests of the plumbing, which need no converged chains.
SHORT = {"num_draws": 20, "burn_in": 10}
unmixed = pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")
NUM_LEVELS = 12


def growth():
    rng, g = np.random.default_rng(0), np.arange(8 * NUM_LEVELS) % NUM_LEVELS
    x, (a, b) = rng.uniform(0, 20, len(g)), rng.normal(0, [30, 3], (NUM_LEVELS, 2)).T
    y = 200 + a[g] + (5 + b[g]) * x + rng.normal(0, 15, len(g))
    return pd.DataFrame({"x": x, "g": g + 100, "y": y})


def integrated(frame, is_correlated, sd_prior):
    """Means and sds for `y ~ x + (x | g)` under the manual's priors, by importance sampling.

    Given the scales all else is Gaussian. The order is that of the coefficients, then the effects.
    """
    x, y, unit = frame.x.to_numpy(), frame.y.to_numpy() - frame.y.mean(), frame.y.std(ddof=0)
    plain = np.column_stack([x**0, x])
    columns = np.hstack(
        [plain, *(plain * (frame.g == g).to_numpy()[:, None] for g in frame.g.unique())]
    )
    centred = unit * np.array([[1, -x.mean() / x.std()], [0, 1 / x.std()]])
    back = centred if is_correlated and not sd_prior else np.diag(centred.diagonal())
    rng, proposal = np.random.default_rng(0), stats.multivariate_t([-1.5, -1, -1, 0], 0.3, df=5)
    for size in 500, 500, 4000:
        free = proposal.rvs(size, rng).clip(-8, 8)
        sigma, sd, cor = np.exp(free[:, 0]), np.exp(free[:, 1:3]), np.tanh(free[:, 3])
        log_p = stats.halfcauchy(0, 2.5).logpdf(sigma) + stats.t(3, 0, 2.5).logpdf(sd[:, 1])
        log_p += (
            sd_prior.logpdf(unit * sd[:, 0]) if sd_prior else stats.t(3, 0, 2.5).logpdf(sd[:, 0])
        )
        log_p += free[:, :3].sum(1) + np.log1p(-(cor**2)) - proposal.logpdf(free)
        matrix = np.eye(2) + (1 - np.eye(2)) * cor[:, None, None] * is_correlated
        spread, noise = back @ (sd[:, None] * sd[..., None] * matrix) @ back.T, (unit * sigma) ** 2
        precision = columns.T @ columns / noise[:, None, None]
        precision[:, :2, :2] += np.linalg.inv(100 * centred @ centred.T)
        precision[:, 2:, 2:] += np.kron(np.eye(NUM_LEVELS), np.linalg.inv(spread))
        covariance, score = np.linalg.inv(precision), columns.T @ y / noise[:, None]
        mean = (covariance @ score[..., None])[..., 0]
        logs = np.linalg.slogdet(precision)[1] + NUM_LEVELS * np.linalg.slogdet(spread)[1]
        log_p -= (logs + len(y) * np.log(noise) + y @ y / noise - (mean * score).sum(1)) / 2
        w = special.softmax(log_p)
        proposal = stats.multivariate_t(w @ free, np.cov(free.T, aweights=w), df=5)
    sds = np.sqrt(spread.diagonal(0, 1, 2))
    scales = np.column_stack([unit * sigma, sds, *[spread[:, 0, 1] / sds.prod(1)] * is_correlated])
    values = np.hstack([mean[:, :2] + [frame.y.mean(), 0], scales, mean[:, 2:]])
    within = np.insert(covariance.diagonal(0, 1, 2), [2] * scales.shape[1], 0, 1)
    sds = np.sqrt(w @ (within + (values - w @ values) ** 2))
    return w @ values, sds, np.sqrt(w**2 @ (values - w @ values) ** 2)


@pytest.mark.parametrize(
    ("bar", "options", "sd_prior"),
    [
        ("|", {"max_bytes": 2**17, "num_draws": 250}, None),
        ("|", {"priors": {"sd(g)": "gamma(20, 1)"}, "num_draws": 250}, stats.gamma(20)),
        ("||", {}, None),
    ],
)
def test_agrees_with_the_effects_integrated_out(device, bar, options, sd_prior):
    fit = regress(f"y ~ x + (x {bar} g)", growth(), device=device, **options)
    mean, sd, error = integrated(growth(), bar == "|", sd_prior)
    effects = pd.DataFrame(fit.effects("g").to_columns())
    ours = pd.concat([pd.DataFrame(fit.coefficients.values()), effects])
    np.testing.assert_array_less(abs(ours["mean"] - mean), 4.5 * np.hypot(ours.mcse, error))
    np.testing.assert_allclose(ours.sd, sd, rtol=0.12)
    assert (ours.mcse < ours.sd / 15).all() and ("num_draws" in options or fit.named.ess >= 400)
    # Effects are close to normal.
    np.testing.assert_allclose(effects.upper - effects.lower, 3.92 * sd[-len(effects) :], rtol=0.15)
    assert (len(fit.posterior.joint.log_weights) < 2**17 / 96) == ("max_bytes" in options)
    assert ("sd(g) ~ Gamma(20, 1)" in fit.summary()) == bool(sd_prior)


@unmixed
@pytest.mark.parametrize("name", ["sleepstudy", "cbpp", "VerbAgg", "grouseticks", "InstEval"])
def test_agrees_with_lme4(data_dir, device, name):
    case = json.loads((data_dir / "regression/reference.json").read_text())[name]
    frame = pd.read_csv(data_dir / "regression" / case["file"])
    draws = 40 if len(frame) > 1000 else 100
    fit = regress(case["formula"], frame, family=case["family"], num_draws=draws, device=device)
    assert not [note for note in fit.notes if "chains" not in note and "draws" not in note]
    references = [*case["coefficients"].values()]
    # lme4 takes the scales as known, and with few levels its estimates of them are low.
    for ours, (estimate, error) in zip(fit.coefficients.values(), references, strict=False):
        assert abs(ours["mean"] - estimate) < 0.2 * error + 4.5 * ours["mcse"]
        assert 0.8 < ours["sd"] / error < 1.5
    for key, estimate in case["scales"].items():
        group, *effects = key.replace("(Intercept)", "intercept").split()
        name = f"{'cor' if effects[1:] else 'sd'}({', '.join(effects)} | {group})"
        ours = fit.coefficients[name.replace("intercept | ", "") if effects else "sigma"]
        assert abs(ours["mean"] - estimate) < ours["sd"] + 4.5 * ours["mcse"], key


@unmixed
def test_units_and_shifts_change_nothing_else(device):
    frame = growth()
    other = frame.assign(x=frame.x * 1024 + 5000, y=frame.y / 64 - 7, g=frame.g.map("s{}".format))
    first, second = (regress("y ~ x + (x | g)", f, device=device, **SHORT) for f in (frame, other))
    for name, factor in {"x": 2**16, "sd(x | g)": 2**16, "sigma": 64}.items():
        ours, theirs = first.coefficients[name], second.coefficients[name]
        assert abs(ours["mean"] - factor * theirs["mean"]) < 4.5 * 2**0.5 * ours["mcse"]
    gaps = first.predict(frame) - 64 * (second.predict(other) + 7)
    assert gaps.square().mean().sqrt() < 2  # a row's mean has an sd of 7, from 160 draws


@unmixed
@pytest.mark.parametrize(
    ("family", "left", "right"),
    [
        ("linear", "eta", "0 + (1 | g)"),
        ("linear", "eta", "0 + x + (1 | g)"),
        ("student", "eta", "(1 | g)"),
        ("logistic", "eta > 0", "1 + (1 | g)"),
        ("probit", "eta > 0", "(x || g)"),
        ("binomial", "cbind(n, m)", "(1 | g)"),
        ("poisson", "n", "(1 | g)"),
        ("negative-binomial", "n", "(1 | g)"),
        ("gamma", "exp(eta)", "(1 | g)"),
        ("weibull", "Surv(exp(eta), x < 2)", "(1 | g)"),
        ("ordinal", "I((eta > -1) + (eta > 1))", "x + (1 | g)"),
    ],
)
def test_each_family_finds_the_effects_with_weights_and_an_offset(device, family, left, right):
    """The offset cancels the effects, so a fit that ignored it would find none."""
    rng, g, truth = np.random.default_rng(0), np.arange(800) % 8, np.linspace(-1.5, 1.5, 8)
    x, noise = rng.normal(size=(2, 800))
    eta = rng.logistic(size=800) if family in ("logistic", "ordinal") else noise
    n, m = rng.poisson(3, (2, 800))
    rows = {"g": g, "x": x, "eta": eta, "n": n, "m": m, "o": -truth[g], "w": 1 + g % 2}
    options = {"family": family, "weights": "w", "device": device, **SHORT}
    fit = regress(f"{left} ~ {right} + offset(o)", rows, **options)
    found = [fit.effects("g")[level]["intercept"]["mean"] for level in range(8)]
    # A hundred binary rows give an effect to 0.2, and so this slope to 0.07.
    assert abs(np.polyfit(truth, found, 1)[0] - 1) < 4.5 * 0.07
    assert fit.predict(rows).isfinite().all() and np.isnan(fit.log_evidence)


@pytest.fixture(scope="module")
def counts():
    rng, i = np.random.default_rng(0), np.arange(300)
    a, b, x = np.array(["=n", "s", "e\x1b", "w", "c"])[i % 5], i % 6, rng.normal(3, 1, 300)
    y = rng.poisson(np.exp(0.2 * x + i % 5 / 4 + rng.normal(0, 0.4, 30)[i % 30]))
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": y})[i % 30 > 0]


@unmixed
def test_predictions_use_known_levels_and_average_over_new_ones(counts, tmp_path, device):
    fit = regress("y ~ x + (1 | a/b)", counts, family="poisson", device=device, **SHORT)
    fit.save(tmp_path / "fit.pt")
    loaded = TableFit.load(tmp_path / "fit.pt", device)
    assert loaded.summary() == fit.summary() and loaded.effects("a:b") == fit.effects("b : a")
    new = {"x": 2, "a": ["s", "s", "=n", "new", None], "b": [1.0, 77, 0, 1, 1]}
    with warns(UserWarning, "dropped-rows", saying="no prediction for 1 of 5 rows: 1 missing 'a'"):
        found = loaded.predict(new)
    named, joint = fit.named.draws, fit.posterior.joint.draws
    of_a, of_ab = (
        dict(zip(fit.effects(name), joint[key][..., 0].T, strict=True))
        for name, key in (("a", "group0"), ("a:b", "group1"))
    )
    new_a, new_ab = named["sd(a)"] ** 2 / 2, named["sd(a:b)"] ** 2 / 2
    parts = [of_a["s"] + of_ab["s:1"], of_a["s"] + new_ab, of_a["=n"] + new_ab, new_a + new_ab]
    expected = (named["intercept"] + 2 * named["x"] + torch.stack(parts)).exp().mean(1)
    torch.testing.assert_close(found[:4], expected.cpu(), rtol=1e-3, atol=0)
    assert found[4].isnan()

    effects = fit.effects("a:b")
    assert len(effects) == 29 and effects["s", 1] == effects["s:1"] and "=n:0" not in effects
    assert len(repr(effects).splitlines()) < 15 and "\x1b" not in repr(fit.effects("a"))
    with raises(ValueError, "unknown-grouping", saying=r"no grouping 'ab'. It has 'a', 'a:b'"):
        fit.effects("ab")
    for refused in lambda: fit.update(counts), lambda: fit.save(tmp_path / "f", updatable=True):
        with raises(CheckpointError, "not-updatable", saying="group terms cannot be updated"):
            refused()


@unmixed
def test_effects_do_not_depend_on_the_tiles(monkeypatch):
    fit = regress("y ~ (x | g)", growth(), **SHORT)
    whole = pd.DataFrame(fit.effects("g").to_columns())
    monkeypatch.setattr("torchsmc.regression.groups.effects._TILE", 1700)
    pd.testing.assert_frame_equal(
        pd.DataFrame(TableFit(run_of(fit)).effects("g").to_columns()), whole
    )


@unmixed
@deterministic()
def test_a_checkpoint_goes_on_for_the_same_rows_only(tmp_path, device):
    options = {"checkpoint": tmp_path / "chains.pt", "burn_in": 10, "device": device}
    regress("y ~ (1 | g)", growth(), num_draws=10, **options)
    with warns(UserWarning, "ignored-option", saying="has seed=0, and so ignored seed=1"):
        resumed = regress("y ~ (1 | g)", growth(), num_draws=20, seed=1, **options)
    assert (
        resumed.coefficients
        == regress("y ~ (1 | g)", growth(), device=device, **SHORT).coefficients
    )
    with raises(DataError, "other-rows", saying=r"cannot resume .* other rows"):
        regress("y ~ (1 | g)", growth().assign(g=np.arange(96) // 8), **options)


@unmixed
def test_the_command(counts, tmp_path, monkeypatch, capsys, device):
    def run(*arguments):
        return main(arguments), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    counts.to_csv("rows.csv", index=False)
    fit = "fit", "rows.csv", "--formula", "y ~ x + (1 | a)", "--family", "poisson", "--quiet"
    sizes = "--chains", "2", "--draws", "30", "--device", str(device)
    code, output, _ = run(*fit, *sizes, "--json", "--out", "fit.pt", "--log-dir", "logs")
    report, saved = json.loads(output), TableFit.load("fit.pt")
    assert (code, report["groups"], report["log_evidence"]) == (0, {"a": 5}, None)
    assert (
        list(report["diagnostics"]) == list(report["coefficients"]) == ["intercept", "x", "sd(a)"]
    )
    assert report["ess"] == pytest.approx(min(d["ess"] for d in report["diagnostics"].values()))
    assert len(saved.named.log_weights) == 60 and "Groups: a (5 levels)" in saved.summary()
    for name, own in report["coefficients"].items():
        ess = report["diagnostics"][name]["ess"]
        assert own["mcse"] == pytest.approx(own["sd"] / ess**0.5)
    events = b"".join(path.read_bytes() for path in tmp_path.glob("logs/**/events.*"))
    assert b"sd(a)" in events and b"group0" not in events

    rows = list(csv.DictReader(io.StringIO(run("effects", "fit.pt", "a")[1])))
    assert [row["level"] for row in rows] == ["'=n", "c", "e\\x1b", "s", "w"]
    assert float(rows[3]["mean"]) == pytest.approx(saved.effects("a")["s"]["intercept"]["mean"])
    rows = list(csv.DictReader(io.StringIO(run("predict", "fit.pt", "rows.csv")[1])))
    np.testing.assert_allclose([float(row["prediction"]) for row in rows], saved.predict(counts))
    counts.replace({"a": {"s": "S"}}).to_csv("new.csv", index=False)
    assert "for 60 rows with a level of 'a' that the fit" in run("predict", "fit.pt", "new.csv")[2]
    for arguments, message in {
        ("effects", "fit.pt", "b"): "It has 'a'",
        ("update", "fit.pt", "rows.csv"): "cannot be updated",
        (*fit, "--particles", "100"): "--particles is an option of ParticleFilter",
        (*fit, "--out", "other.pt", "--updatable"): "leave out --updatable",
    }.items():
        code, output, errors = run(*arguments)
        assert (code, output) == (1, "") and message in errors


def test_thinning_leaves_uncentred_effects_their_moments():
    """An intercept far from the rows is mostly the slope, so it needs their correlation."""
    random, levels = np.random.default_rng(0), np.arange(300) % 50
    x = random.normal(3, 1, 300)
    rows = {"g": levels, "x": x, "y": random.normal(x * random.normal(size=50)[levels])}
    options = {"num_chains": 8, "num_draws": 100}
    whole, thinned = (
        regress("y ~ x + (x | g)", rows, max_bytes=size, **options) for size in (2**28, 40_000)
    )
    assert len(thinned.posterior.joint.log_weights) < 100
    for name in ("mean", "sd"):
        columns = (fit.effects("g").to_columns()[name] for fit in (whole, thinned))
        np.testing.assert_allclose(*columns, atol=1e-5)
