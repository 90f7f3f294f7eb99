"""Intervals and simulated outcomes of a table's fit: on fresh rows, and from the command."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchsmc
from tests.support import raises, warns
from torchsmc.cli.main import main
from torchsmc.regression import predictions

Z = 4.5


def regress(formula, rows, **options):
    return torchsmc.regress(formula, rows, seed=0, progress=False, **options)


def line_rows(count, seed):
    random = np.random.default_rng(seed)
    x = random.normal(50, 10, count)
    return pd.DataFrame({"x": x, "y": 1000 + 3 * x + random.normal(0, 20, count)})


def shop_rows(shops, each, seed):
    random = np.random.default_rng(seed)
    shop = np.arange(shops * each) // each
    x, effect = random.normal(size=len(shop)), random.normal(0, 30, shops)[shop]
    y = 500 + 10 * x + effect + random.normal(0, 10, len(shop))
    return pd.DataFrame(
        {"x": x, "shop": [f"{seed}-{s}" for s in shop], "y": y, "mean": 500 + 10 * x + effect}
    )


@pytest.fixture(scope="module")
def line():
    return regress("y ~ x", line_rows(2000, 0))


@pytest.fixture(scope="module")
def shops():
    return regress("y ~ x + (1 | shop)", shop_rows(400, 5, 0))


def assert_covers(ends, truth, fitted):
    """A 90% interval, whose sd was learnt from `fitted` values."""
    lower, upper = (end.numpy() for end in ends)
    variance = 0.09 / len(truth) + (2 * 1.645 * stats.norm.pdf(1.645)) ** 2 / (2 * fitted)
    assert np.mean((lower <= truth) & (truth <= upper)) == pytest.approx(0.9, abs=Z * variance**0.5)


def test_a_lines_intervals_are_those_of_least_squares(line):
    import statsmodels.formula.api as smf

    new = pd.DataFrame({"x": [0.0, 50.0, 300.0]})
    exact = smf.ols("y ~ x", line_rows(2000, 0)).fit().get_prediction(new)
    for of, is_outcome in ("outcome", True), ("mean", False):
        ends = torch.stack(line.predict_interval(new, 0.9, of=of), 1).numpy()
        error = 2.2 * exact.se_mean / 400**0.5 + 0.012 * exact.se_obs * is_outcome
        assert (np.abs(ends - exact.conf_int(is_outcome, 0.1)) < Z * error[:, None]).all()


def test_intervals_cover_fresh_rows(line):
    fresh = line_rows(10_000, 1)
    assert_covers(line.predict_interval(fresh, 0.9), fresh.y, 2000)


def test_intervals_cover_new_groups_and_known_ones(shops):
    fresh, known = shop_rows(3000, 1, 1), shop_rows(400, 5, 0)[::5]
    assert_covers(shops.predict_interval(fresh, 0.9), fresh.y, 400)
    assert_covers(shops.predict_interval(fresh, 0.9, of="mean"), fresh["mean"], 400)
    lower, upper = shops.predict_interval(known, 0.9, of="mean")
    assert_covers((lower, upper), known["mean"], 1600)
    assert (upper - lower).max() < 2 * 1.645 * 6


def test_rows_of_one_new_level_share_its_effect_across_files(shops, tmp_path, monkeypatch):
    monkeypatch.setattr(predictions, "EXPANDED_CELLS", 1)
    (tmp_path / "a.csv").write_text("x,shop\n0,7\n0,b\n0,0-3\n")
    (tmp_path / "b.csv").write_text("x,shop\n0,b\n0,0-3\n0,7\n")
    drawn = shops.simulate(tmp_path, 4000, seed=0).numpy()
    between, noise = (shops.coefficients[name]["mean"] ** 2 for name in ("sd(shop)", "sigma"))
    own = shops.effects("shop")["0-3"]["intercept"]["sd"] ** 2
    level, variances = np.array([0, 1, 2, 1, 2, 0]), np.array([between, between, own])
    expected = (level[:, None] == level) * variances[level] + noise * np.eye(6)
    sds = np.sqrt(expected.diagonal())
    assert (np.abs(np.cov(drawn.T) - expected) < Z * np.outer(sds, sds) / 2000**0.5).all()


def test_simulating_copies_only_the_effects_of_the_rows_levels(shops, monkeypatch):
    shapes, simulate = [], predictions.predictive.simulate

    def spy(model, theta, *others):
        shapes.extend(theta[name].shape for name in model.groups)
        return simulate(model, theta, *others)

    monkeypatch.setattr(predictions.predictive, "simulate", spy)
    shops.simulate({"x": 0, "shop": ["0-3", "new", "0-3"]}, 7)
    assert shapes == [(7, 2, 1)]


def test_levels_that_are_all_new_get_a_warning(shops):
    for ask in shops.predict, shops.predict_interval, lambda rows: shops.simulate(rows, 2):
        with warns(UserWarning, "new-levels", "shop") as found:
            ask({"x": 0, "shop": ["new", "other"]})
        assert len(found) == 1
        with warnings.catch_warnings(action="error"):
            ask({"x": 0, "shop": ["new", "0-3"]})


def test_rows_keep_their_places_and_units(line):
    rows = {"x": [0.0, None, 100.0]}
    with pytest.warns(UserWarning, match="no prediction for 1 of 3") as caught:
        drawn = line.simulate(rows, 2000, seed=0)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="no prediction for 1 of 3"):
        mean, (lower, upper) = line.predict(rows), line.predict_interval(rows)
    np.testing.assert_allclose(drawn.mean(0), mean, atol=Z * 20 / 2000**0.5)
    assert lower.isnan().tolist() == upper.isnan().tolist() == [False, True, False]
    assert torch.equal(*(line.simulate({"x": [1.0]}, 5, seed=3) for _ in range(2)))
    with raises(MemoryError, "too-large", saying="1,000,000 draws of"):
        line.simulate({"x": np.zeros(2 * 10**6)}, 10**6)


@pytest.mark.parametrize(
    ("target", "new"),
    [
        ("cbind(hits, n - hits)", {"n": [0, 50]}),
        ("cbind(hits, misses)", {"hits": [0, 1], "misses": [0, 49]}),
    ],
)
def test_binomial_outcomes_take_their_trials_from_the_rows(target, new):
    hits = np.random.default_rng(0).binomial(100, 0.3, 500)
    fit = regress(f"{target} ~ 1", {"hits": hits, "n": 100 + 0 * hits, "misses": 100 - hits})
    lower, upper = fit.predict_interval(new, 0.85)
    assert [lower[1], upper[1]] == list(stats.binom.interval(0.85, 50, hits.mean() / 100))
    drawn = fit.simulate(new, 1000, seed=0)
    assert (drawn[:, 0] == 0).all() and upper[0] == 0
    assert drawn[:, 1].mean() == pytest.approx(hits.mean() / 2, abs=Z * (10.5 / 1000) ** 0.5)
    with raises(torchsmc.DataError, "impossible-value"):
        fit.simulate({name: [-2] for name in new}, 1)


def predicted(capsys, *arguments):
    assert not main(["predict", *map(str, arguments), "--quiet"])
    return list(csv.DictReader(capsys.readouterr().out.splitlines()))


def test_the_command_adds_the_ends(line, tmp_path, capsys):
    line.save(fit := tmp_path / "fit.pt")
    (file := tmp_path / "new.csv").write_text("id,x\n1,40\n2,\n")
    for of in ("outcome", "mean"):
        full, empty = predicted(capsys, fit, file, "--interval", 0.9, "--interval-of", of)
        assert list(full) == ["row", "prediction", "lower", "upper"]
        ends = torch.cat(line.predict_interval({"x": [40]}, 0.9, of=of)).tolist()
        assert [float(full["lower"]), float(full["upper"])] == pytest.approx(ends)
        assert empty["lower"] == empty["upper"] == ""
    for flags, words in (
        (["--interval", "90"], "between 0 and 1"),
        (["--interval-of", "mean"], "needs"),
    ):
        assert main(["predict", str(fit), str(file), *flags])
        printed = capsys.readouterr()
        assert words in printed.err and not printed.out


def test_the_command_tells_a_binomials_counts_from_its_probability(tmp_path, capsys):
    hits = np.random.default_rng(0).binomial(100, 0.3, 50)
    regress("cbind(h, n - h) ~ 1", {"h": hits, "n": 100 + 0 * hits}).save(fit := tmp_path / "f.pt")
    (file := tmp_path / "new.csv").write_text("n\n100\n")
    for of in ("outcome", "mean"):
        assert not main(["predict", str(fit), str(file), "--interval", "0.9", "--interval-of", of])
        assert ("numbers of successes" in capsys.readouterr().err) == (of == "outcome")


def test_the_command_names_the_ends_of_classes(tmp_path, capsys):
    random, names = np.random.default_rng(0), ["=low", "mid", "high"]
    x = random.normal(size=300)
    y = pd.Categorical.from_codes(
        np.digitize(3 * x + random.logistic(size=300), [-1, 1]), names, True
    )
    regress("y ~ x", pd.DataFrame({"x": x, "y": y})).save(fit := tmp_path / "fit.pt")
    (file := tmp_path / "new.csv").write_text("x\n0\n5\n")
    rows = predicted(capsys, fit, file, "--interval", 0.9)
    assert [(row["lower"], row["upper"]) for row in rows] == [("'=low", "high"), ("high", "high")]
    row, _ = predicted(capsys, fit, file, "--interval", 0.9, "--interval-of", "mean")
    assert float(row["lower[mid]"]) < float(row["prediction[mid]"]) < float(row["upper[mid]"])


@pytest.mark.filterwarnings("ignore:the rows say little")
def test_a_binary_outcomes_ends_follow_its_probability():
    rows = {"g": ["a", "b", "c"] * 100, "y": np.tile([0, 0, 1, 0, 1, 1], 50)}
    lower, upper = regress("y ~ g", rows).predict_interval({"g": ["a", "b", "c"]}, 0.8)
    assert (lower.tolist(), upper.tolist()) == ([0, 0, 1], [0, 1, 1])
