"""Fits in time against dense Gaussian algebra, and against published figures."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsmc
from tests.support import Z, warns
from torchsmc.errors import Note
from torchsmc.kernels.compiler import torch_twins
from torchsmc.regression.design import design_of

QUIET = {"seed": 0, "progress": False}
FORMULA = "y ~ trend() + season(4) + season(6.5, 2) + arma(2, 1) + x + offset(o)"


def table(count=40, seed=0):
    t, (x, o, a, b) = np.arange(count), np.random.default_rng(seed).normal(size=(4, count))
    y = 5 + 0.1 * (a.cumsum() + t + 3 * (t % 4 == 1) + 2 * x + o + b)
    return pd.DataFrame({"t": 2 * t + 100, "x": 50 + 3 * x, "o": o / 10, "y": np.exp(y)})


@pytest.fixture(scope="module")
def fit():
    rows = table().iloc[:34].drop(index=7).sample(frac=1, random_state=0)
    rows.loc[12, "y"] = math.nan
    return torchsmc.regress(FORMULA, rows, time="t", family="lognormal", num_particles=100, **QUIET)


def covariances(line, design, count):
    """Of each term's path, in the table's units."""
    t = np.arange(count)
    shared, apart = np.minimum.outer(t, t), np.subtract.outer(t, t)
    first, since = (design.spread * design.scaling.typical) ** 2, np.tril(apart - 1.0, -1)[:, :-1]
    found = {
        "trend()": first * (100 + np.outer(t, t))
        + shared * line["sd(level)"] ** 2
        + since @ since.T * line["sd(slope)"] ** 2
    }
    for period in (4, 6.5):
        waves = sum(np.cos(math.tau * k / period * apart) for k in (1, 2))
        found[f"season({period})"] = waves * (first + shared * line[f"sd(season({period}))"] ** 2)
    psi = [1, line["ar[1]"] + line["ma[1]"]]
    while len(psi) < 20_000 and (len(psi) < count or abs(psi[-1]) + abs(psi[-2]) > 1e-9):
        psi.append(line["ar[1]"] * psi[-1] + line["ar[2]"] * psi[-2])
    lagged = np.array([np.dot(psi[k:], psi[: len(psi) - k]) for k in t])
    return found | {"arma(2, 1)": line["sigma"] ** 2 * lagged[np.abs(apart)]}


@pytest.fixture(scope="module")
def exact(fit):
    """By name, the mean and variance at all 40 times, under each particle."""
    rows, design, found = table(), design_of(fit), {}
    seen = np.setdiff1d(np.arange(34), [7, 12])
    for k in range(100):
        line = {name: float(values[k]) for name, values in fit.named.draws.items()}
        parts = covariances(line, design, 40)
        known = design.tracks[0].centre + line["x"] * (rows.x - rows.x[seen].mean()) + rows.o
        parts["y"] = whole = sum(parts.values())
        for name, own in parts.items():
            gain = np.linalg.solve(whole[np.ix_(seen, seen)], own[seen]).T
            mean = gain @ (np.log(rows.y) - known).to_numpy()[seen]
            mean += {"y": known.to_numpy(), "trend()": design.tracks[0].centre}.get(name, 0)
            found.setdefault(name, []).append((mean, (own - gain @ own[seen]).diagonal()))
    return {name: np.array(pairs).swapaxes(0, 1) for name, pairs in found.items()}


def test_forecasts_are_the_exact_mixture_in_any_order(fit, exact):
    order, weights = [39, 34, 36], fit.posterior.log_weights.exp().numpy()
    future, (mean, variance) = table().drop(columns="y").iloc[order], exact["y"][..., order]
    np.testing.assert_allclose(fit.predict(future), weights @ np.exp(mean + variance / 2), 1e-5)
    own = fit.named.draws["sigma"].numpy()[:, None] ** 2
    for of, law in {
        "outcome": stats.norm(mean, variance**0.5),
        "mean": stats.norm(mean + own / 2, (variance - own) ** 0.5),
    }.items():
        ends = fit.predict_interval(future, 0.8, of=of)
        draws = fit.simulate(future, 4000, of=of, seed=0)
        for end, level in zip(ends, (0.1, 0.9), strict=True):
            np.testing.assert_allclose(weights @ law.cdf(end.log().numpy()), level, atol=1e-5)
            assert ((draws < end).double().mean(0) - level).abs().max() < Z * (0.09 / 4000) ** 0.5


def test_components_are_the_exact_smoother(fit, exact):
    rows, weights = table().drop(index=7), fit.posterior.log_weights.exp().numpy()
    rows.loc[[12, *range(34, 40)], "y"] = math.nan
    found = fit.components(rows)
    assert list(found) == ["trend()", "season(4)", "season(6.5)", "arma(2, 1)", "x", "offset(o)"]
    for name in list(found)[:4]:
        means, variances = exact[name][..., rows.index]
        sd = np.sqrt(weights @ (variances + (means - weights @ means) ** 2))
        np.testing.assert_allclose(found[name].mean, weights @ means, atol=1e-5)
        np.testing.assert_allclose(found[name].stddev, sd, rtol=1e-3)
    total, seen = sum(path.mean for path in found.values()).numpy(), rows.y.notna()
    np.testing.assert_allclose(total[seen], np.log(rows.y[seen]), atol=1e-6)


def test_the_evidence_is_in_the_targets_units():
    rows, priors = table(), {"sigma": "log_normal(-2, 1e-4)", "sd(level)": "log_normal(-1, 1e-4)"}
    fit = torchsmc.regress(
        "y ~ level()", rows, time="t", family="lognormal", priors=priors, **QUIET
    )
    design, t, logs = design_of(fit), np.arange(40), np.log(rows.y)
    covariance = np.minimum.outer(t, t) * math.exp(-2) + np.eye(40) * math.exp(-4)
    covariance += (10 * design.spread * design.scaling.typical) ** 2
    expected = stats.multivariate_normal(np.full(40, logs.mean()), covariance).logpdf(logs)
    assert fit.log_evidence == pytest.approx(expected - logs.sum(), abs=0.05)
    scores = fit.one_step(rows, start=0)
    assert scores.elpd == pytest.approx(fit.log_evidence, abs=0.05)
    linear = torchsmc.regress("y ~ level()", rows, time="t", num_particles=100, **QUIET)
    assert len(torchsmc.compare({"logs": fit.one_step(rows), "plain": linear.one_step(rows)})) == 2


def shops(sizes, count=60, growth=0.0):
    rng, t, parts = np.random.default_rng(1), np.arange(count), []
    for number, size in enumerate(sizes):
        promotion, (steps, noise) = rng.random(count) < 0.3, rng.normal(size=(2, count))
        y = (
            200
            + promotion
            + (0.3 * steps * np.exp(growth * t)).cumsum()
            + noise * np.exp(growth * t)
        )
        parts.append(
            pd.DataFrame(
                {"shop": f"s{number}", "t": t, "promotion": 1.0 * promotion, "y": size * y}
            )
        )
    return pd.concat(parts, ignore_index=True)


def fit_shops(rows, **options):
    formula, options = "y ~ level() + promotion", {"num_particles": 200, **QUIET, **options}
    return torchsmc.regress(formula, rows, time="t", series="shop", **options)


@pytest.mark.parametrize("growth", [0, 0.02])
def test_series_of_any_size_get_intervals_that_cover(growth):
    rows = shops(np.logspace(-2, 4, 400), growth=growth)
    fit, future = fit_shops(rows[rows.t < 59]), rows[rows.t == 59]
    lower, upper = (end.numpy() for end in fit.predict_interval(future, 0.8))
    assert abs(((lower < future.y) & (future.y < upper)).mean() - 0.8) < Z * (0.16 / 400) ** 0.5
    assert (fit.coefficients["adaptation"]["mean"] > 0.03) == (growth > 0)


def test_series_of_steady_noise_report_it_whatever_terms_lie_idle():
    y = np.random.default_rng(0).normal(0, 0.05, (30, 30)) + np.arange(30)[:, None]
    rows = {"shop": np.arange(900) // 30, "t": np.arange(900) % 30, "y": np.exp(y.ravel())}
    options = {"time": "t", "series": "shop", "family": "lognormal", "num_particles": 100, **QUIET}
    lines = torchsmc.regress("y ~ trend() + season(4)", rows, **options).coefficients
    assert abs(lines["sigma"]["mean"] - 0.05) < Z * lines["sigma"]["sd"] < 0.01
    assert lines["adaptation"]["mean"] < 0.05


def fit_panel(y, formula="y ~ level()"):
    """From `[series, steps]`."""
    shop, t = np.indices(y.shape).reshape(2, -1)
    rows, options = {"shop": shop, "t": t, "y": y.ravel()}, {"num_particles": 200, **QUIET}
    return torchsmc.regress(formula, rows, time="t", series="shop", **options)


def test_short_series_of_one_size_and_very_unequal_noise_keep_their_own_scales():
    sds = np.logspace(-4, 4, 40)[:, None]
    fit = fit_panel(1e5 + sds * np.random.default_rng(0).normal(size=(40, 10)))
    sigma = fit.coefficients["sigma"]
    assert abs(sigma["mean"] - 1) < Z * sigma["sd"] < 0.3 and not fit.notes


def test_sds_that_hold_only_at_the_start_get_a_warning_with_their_factor():
    waves = np.logspace(-1, 3, 20)[:, None] * np.sin(np.arange(36) * math.tau / 12)
    y = waves + np.random.default_rng(0).normal(size=waves.shape)
    with warns(Note, "moved-scales") as found:
        fit = fit_panel(y, "y ~ level() + season(12)")
    ratio = float(found[0].remedy.split()[4])
    assert fit.coefficients["sigma"]["mean"] * ratio == pytest.approx(1, rel=0.25)


def test_a_series_that_never_changes_gets_a_warning():
    with warns(Note, "still-series", saying=r"1 of 3 series never change \('0'\)"):
        fit_panel(np.random.default_rng(0).normal(size=(3, 12)) * [[0], [1], [1]])


def test_a_hold_outs_scores_add_up_to_what_it_adds_to_the_evidence():
    rows = shops([1, 30], 40)
    fit, later = fit_shops(rows[rows.t < 37]), rows[rows.t >= 38][::-1]
    gain = fit.update(later, progress=False).log_evidence - fit.log_evidence
    assert fit.one_step(later).elpd == pytest.approx(gain, abs=1e-6)


def test_the_adapting_scale_is_the_same_in_torch():
    rows = shops([1, 5], 12)
    model = fit_shops(rows, prior_only=True).posterior.model
    theta, y = model.sample_prior(5), torch.tensor([0.1, -0.4, math.nan, 2.0, 0.3, 1.0])
    compiled = model.log_prob(theta, (y.nan_to_num()[:, None].cos(), y))
    with torch_twins():
        torch.testing.assert_close(
            model.log_prob(theta, (y.nan_to_num()[:, None].cos(), y)), compiled
        )


def test_updates_after_loading_match_one_fit(tmp_path):
    rows, priors = table(60), {"sigma": "half_normal(0.2)", "sd(level)": "half_normal(0.2)"}
    options = {"time": "t", "family": "lognormal", "priors": priors, **QUIET}
    whole = torchsmc.regress("y ~ level() + x", rows.drop(index=[45, 46]), **options)
    torchsmc.regress("y ~ level() + x", rows[:40], **options).save(tmp_path / "f", updatable=True)
    fit = torchsmc.TableFit.load(tmp_path / "f")
    for part in (rows[40:41], rows[41:45], rows[47:]):
        fit = fit.update(part, progress=False)
    assert fit.posterior.exact and "with 2 gaps" in fit.summary()
    for name, line in whole.coefficients.items():
        assert (
            abs(fit.coefficients[name]["mean"] - line["mean"]) < Z * line["sd"] * (2 / 400) ** 0.5
        )
    future = {"t": [220], "x": [50]}
    assert float(fit.predict(future)) == pytest.approx(float(whole.predict(future)), rel=0.01)


def test_an_update_may_begin_a_series():
    rows = shops([1, 10, 1000], 30)
    fit = fit_shops(rows[(rows.shop != "s2") & (rows.t < 25)]).update(
        rows[(rows.shop == "s2") | (rows.t >= 25)], progress=False
    )
    future = {"shop": ["s2", "s0"], "t": [30, 30], "promotion": [0, 0]}
    lower, upper = fit.predict_interval(future)
    assert 195_000 < lower[0] < upper[0] < 205_000 and 195 < lower[1] < upper[1] < 205


def test_the_nile_matches_a_grid(data_dir):
    priors = {"sigma": "half_normal(200)", "sd(level)": "half_normal(100)"}
    path = data_dir / "series" / "nile.csv"
    fit = torchsmc.regress("flow ~ level()", path, time="year", priors=priors, **QUIET)
    flow = fit.simulate({"year": [1971]}, 4000, seed=0)
    lines = fit.coefficients | {"flow": {"mean": float(flow.mean()), "sd": float(flow.std())}}
    known = {"sigma": (122.11, 12.65), "sd(level)": (43.83, 15.94), "flow": (793.26, 149.26)}
    for name, (mean, sd) in known.items():
        assert abs(lines[name]["mean"] - mean) < 0.15 * sd
        assert lines[name]["sd"] == pytest.approx(sd, rel=0.12)
    # The grid's first level is N(1000, 500), so its evidence differs by the ratio of the priors.
    design, first = design_of(fit), fit.components(path)["level"]
    ours = design.tracks[0].centre, 10 * design.spread * design.scaling.typical
    levels = np.random.default_rng(0).normal(first.mean[0], first.stddev[0], 1000)
    ratio = np.mean(stats.norm(1000, 500).pdf(levels) / stats.norm(*ours).pdf(levels))
    assert fit.log_evidence + math.log(ratio) == pytest.approx(-643.4262, abs=0.1)


def test_seatbelts_match_restricted_likelihood(data_dir):
    formula = "log(drivers) ~ level() + season(12) + log(PetrolPrice) + law"
    priors = {"sd(season(12))": "half_normal(1e-6)"}
    path = data_dir / "series" / "seatbelts.csv"
    lines = torchsmc.regress(formula, path, time="month", priors=priors, **QUIET).coefficients
    # The posterior also averages over the two variances, which moves a mean by about 0.1 sd.
    for name, (mean, sd) in {
        "log(PetrolPrice)": (-0.2767, 0.0984),
        "law": (-0.2376, 0.0464),
    }.items():
        assert abs(lines[name]["mean"] - mean) < 0.25 * sd
        assert lines[name]["sd"] == pytest.approx(sd, rel=0.15)


def test_the_tourism_hold_outs(data_dir):
    rows = pd.read_csv(data_dir / "series" / "tourism_quarterly.csv")
    past, future = rows[rows.test == 0], rows[rows.test == 1]
    fit = torchsmc.regress("value ~ trend() + season(4)", past, time="t", series="series", **QUIET)
    scales = past.groupby("series").value.agg(lambda own: own.diff(4).abs().mean())
    errors = (future.value - fit.predict(future).numpy()).abs().groupby(future.series).mean()
    lower, upper = (end.numpy() for end in fit.predict_interval(future))
    assert (errors / scales).mean() < 1.62
    assert 0.92 < ((lower <= future.value) & (future.value <= upper)).mean() < 0.98
