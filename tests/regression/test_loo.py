"""Leave-one-out on tables, its command, and the export to ArviZ."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsmc
from tests.support import Z, raises, warns
from torchsmc import DataError, InferenceWarning, TableFit
from torchsmc.cli import main

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore:(dropped|left out|skipped|fitted) ")


def regress(formula, data, **options):
    return torchsmc.regress(formula, data, **{"seed": 0, "progress": False, **options})


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 240))
    shop = np.arange(240) % 12
    y = 500 + 40 * (x + noise + rng.normal(size=12)[shop])
    frame = pd.DataFrame({"x": x + 3, "z": z, "shop": [f"s/{k}" for k in shop], "y": y})
    return frame.assign(x=frame.x.mask(frame.index == 7), w=shop % 3, half=shop / 2)


@pytest.fixture(scope="module")
def flat(frame):
    return regress("y ~ x", frame)


@pytest.fixture(scope="module")
def grouped(frame):
    return regress("y ~ x + (1 | shop)", frame)


def test_is_in_the_targets_units_and_the_rows_order(frame, flat):
    """Under a flat prior the answer is Student's t. Ours is far wider than the posterior."""
    loo, kept = flat.loo(frame), frame.dropna()
    x, y = np.c_[np.ones(239), kept.x], kept.y.to_numpy()
    hat = x @ np.linalg.pinv(x)
    residuals, spare = y - hat @ y, 1 - hat.diagonal()
    variance = (residuals @ residuals - residuals**2 / spare) / 235
    exact = stats.t.logpdf(residuals / spare, 235, scale=np.sqrt(variance / spare))
    draws = {k: v[:, None].numpy() for k, v in flat.named.draws.items()}
    values = stats.norm.logpdf(y, draws["intercept"] + draws["x"] * x[:, 1], draws["sigma"])
    errors = np.delete(loo.pointwise.numpy(), 7) - exact
    assert (np.abs(errors) < Z * values.std(0) / 400**0.5).all()
    assert abs(loo.elpd - exact.sum()) < Z * values.sum(1).std() / 400**0.5
    assert loo.pointwise[7].isnan() and loo.pareto_k[7].isnan() and "(1 dropped)" in repr(loo)
    torch.testing.assert_close(
        flat.loo(frame[::-1]).pointwise.flip(0), loo.pointwise, equal_nan=True
    )


def test_weights_count_as_repeated_rows(frame):
    fit, repeated = regress("y ~ x", frame, weights="w"), frame.loc[frame.index.repeat(frame.w)]
    loo, expected = fit.loo(frame), fit.loo(repeated.assign(w=1))
    assert repr(loo).split("\n")[2:] == repr(expected).split("\n")[2:]
    assert (loo.elpd, loo.se) == pytest.approx((expected.elpd, expected.se))
    assert loo.pointwise[frame.w.to_numpy() == 0].isnan().all()
    exported = fit.to_arviz(frame)
    assert exported.constant_data.source_row.values.tolist() == list(repeated.dropna().index)
    assert arviz.loo(exported).elpd_loo == pytest.approx(loo.elpd, abs=Z * (1.5 / 400) ** 0.5)
    with raises(DataError, "fractional-weights"):
        fit.to_arviz(frame.assign(w=frame.half))
    with raises(MemoryError, "too-large", saying=r"ArviZ's arrays .* would take [\d,.]+ GB"):
        fit.to_arviz(frame.assign(w=10**9))


def test_a_saved_fit_knows_its_rows(frame, flat, tmp_path):
    flat.save(tmp_path / "fit.pt")
    fit = TableFit.load(tmp_path / "fit.pt")
    assert fit.loo(frame).notes == []
    for method in fit.loo, fit.to_arviz:
        with warns(InferenceWarning, "not-the-fitted-rows"):
            method(frame.assign(y=frame.y + 1))
    with warns(
        InferenceWarning, "not-the-fitted-rows", saying="the fit had 239 rows, and these are 99"
    ):
        fit.loo(frame[:100])
    with raises(DataError, "no-rows"):
        fit.loo(frame[7:8])
    with raises(DataError, "no-column", saying="no column 'y'"):
        fit.loo(frame[["x"]])


def test_a_prior_does_not_pass_for_a_fit(frame):
    prior = regress("y ~ x", frame, prior_only=True)
    with raises(ValueError, "prior-only"):
        prior.loo(frame)
    with warns(InferenceWarning, "not-the-fitted-rows"):
        prior.to_arviz(frame)


def test_a_file_keeps_its_places_and_names_its_lines(tmp_path):
    rng = np.random.default_rng(1)
    rows = [[k % 7, round(rng.normal(9), 2), "ab"[k % 2]] for k in range(60)]
    rows[20][:2], rows[30] = [60, -90], [3, "", "only here"]
    total = [sum(row[0] for row in rows), round(sum(row[1] or 0 for row in rows), 2), "a"]
    lines = [["x", "y", "g"], *rows[:10], ["", "", ""], *rows[10:], total]
    (path := tmp_path / "rows.csv").write_text("".join(",".join(map(str, r)) + "\n" for r in lines))
    fit = regress("y ~ x + g", path)
    assert fit.posterior.num_rows == 59
    with warns(
        InferenceWarning, "high-pareto-k", saying=r"unreliable .*: \S*rows.csv, line 23 \(k"
    ):
        loo = fit.loo(path)
    assert loo.pointwise.isnan().nonzero()[:, 0].tolist() == [10, 31, 61] and len(loo.notes) == 1


def test_multilevel_fits_in_arviz(frame, grouped, flat):
    loo, exported = grouped.loo(frame), grouped.to_arviz(frame)
    expected, scored = arviz.loo(exported, pointwise=True), exported.observed_data.row.values
    np.testing.assert_allclose(loo.pointwise.numpy()[scored], expected.loo_i, atol=1e-3)
    assert loo.p_eff == pytest.approx(expected.p_loo, abs=0.01)
    np.testing.assert_array_equal(exported.observed_data.y, frame.y[scored])

    # The log-likelihood and the new outcomes follow from the named draws.
    draws, kept = exported.posterior, frame.dropna().rename_axis("row").to_xarray()
    mean = draws["effects(shop)"].sel({"shop": kept.shop, "effect(shop)": "intercept"})
    for name, column in ("intercept", 1), ("x", kept.x):
        mean = mean + draws.coefficients.sel(coefficient=name, drop=True) * column
    sigma = draws.sigma.values[..., None]
    values = stats.norm.logpdf(kept.y, mean, sigma)
    np.testing.assert_allclose(exported.log_likelihood.y, values, atol=1e-4)
    noise = (exported.posterior_predictive.y.values - mean.values) / sigma
    assert max(abs(noise.mean()), abs(noise.var() - 1) / 2**0.5) < Z / noise.size**0.5

    ranking = torchsmc.compare({"flat": flat.loo(frame), "grouped": loo})
    theirs = arviz.compare({"flat": flat.to_arviz(frame), "grouped": exported})
    assert list(ranking) == list(theirs.index) == ["grouped", "flat"]
    assert arviz.plot_ppc(exported, num_pp_samples=2).lines
    assert flat.to_arviz().groups() == ["posterior"]


def test_a_filters_groups_score_as_the_chains_do(frame, grouped):
    fit, expected = regress("y ~ x + (1 | shop)", frame, sampler="filter"), grouped.loo(frame)
    # The summed log-likelihood has a variance of about half the parameters, in each of two fits.
    assert abs(fit.loo(frame).elpd - expected.elpd) < Z * (expected.p_eff / 400) ** 0.5


def test_classes_are_named_and_their_order_is_no_obstacle(frame):
    rows = frame.assign(draw=pd.cut(frame.y, [0, 480, 520, 999], labels=["lo", "mid", "hi"]))
    words = rows.astype({"draw": str})
    ordinal = regress("draw ~ z", rows, family="ordinal")
    multinomial = regress("draw ~ z", words, family="multinomial")
    assert ordinal.classes != multinomial.classes
    assert len(torchsmc.compare({"a": ordinal.loo(rows), "b": multinomial.loo(words)})) == 2
    exported = multinomial.to_arviz(words)
    labels = exported.constant_data.classes.values
    assert list(labels[exported.observed_data["(draw)"].values.astype(int)]) == list(words.draw)
    name = multinomial.classes[2]
    own = exported.posterior.coefficients.sel({"class": name, "coefficient": "intercept"})
    expected = multinomial.coefficients[f"{name}: intercept"]
    assert abs(own.mean() - expected["mean"]) < Z * expected["sd"] / own.size**0.5


def test_unreliable_rows_of_small_groups_are_not_called_mistakes():
    random, pair = np.random.default_rng(0), np.arange(80) // 2
    rows = {"pair": pair, "y": random.normal(3 * random.normal(size=40)[pair])}
    with warns(torchsmc.InferenceWarning, "high-pareto-k"):
        regress("y ~ (1 | pair)", rows, num_draws=100).loo(rows)


def test_the_command_ranks_saved_fits(frame, flat, grouped, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("rows.csv", index=False)
    flat.save("flat\x1b.pt")
    grouped.save("grouped.pt")
    with warnings.catch_warnings(action="ignore"):
        regress("log(y) ~ x", frame).save("log.pt")
        regress("y ~ z", frame).save("z.pt")
        regress("y ~ x", frame, prior_only=True).save("prior.pt")

    def run(*arguments):
        return main(["compare", *arguments]), *capsys.readouterr()

    code, output, errors = run("flat\x1b.pt", "grouped.pt", "rows.csv")
    assert code == 0 and output.splitlines()[1].startswith("grouped.pt ")
    assert "\x1b" not in output + errors and "grouped.pt: left out 1 of 240 rows" in errors
    best, other = json.loads(run("flat\x1b.pt", "grouped.pt", "--data", "rows.csv", "--json")[1])
    assert (best["fit"], best["rank"], len(best["notes"])) == ("grouped.pt", 1, 1)
    assert other["elpd"] == pytest.approx(flat.loo(frame).elpd)
    refusals = {
        "log.pt": "another target, such as log(y)",
        "z.pt": "dropped different rows",
        "./grouped.pt": "named twice",
        "rows.csv": "files of rows go after --data",
        "prior.pt": "for prior.pt: these are draws from the prior",
    }
    for name, reason in refusals.items():
        code, output, errors = run("grouped.pt", name, "rows.csv")
        assert (code, output) == (1, "") and reason in errors
    assert "at least two fits" in run("grouped.pt", "z.pt")[2]


def test_a_floor_at_zero_compares_with_a_hurdle_and_not_with_a_density():
    x, noise = np.random.default_rng(0).standard_normal((2, 300))
    rows, quiet = {"x": x, "y": (x + noise).clip(0)}, {"progress": False}
    floor, hurdle, plain = (
        torchsmc.regress(f"{left} ~ x", rows, family=family, seed=0, **quiet).loo(rows, **quiet)
        for left, family in [
            ('Surv(y, y > 0, type="left")', "linear"), ("y", "hurdle-gamma"), ("y", "linear"),
        ]
    )  # fmt: skip
    assert "hurdle" in str(torchsmc.compare({"floor": floor, "hurdle": hurdle}))
    with pytest.raises(torchsmc.DataError, match="a probability for zeros"):
        torchsmc.compare({"floor": floor, "plain": plain})
