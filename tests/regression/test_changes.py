"""`effect_of`, against statsmodels' margins and against the differences of predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

import torchsmc

Z = 4.5
pytestmark = pytest.mark.filterwarnings("ignore:.*extrapolated")


def regress(formula, rows, **options):
    return torchsmc.regress(formula, rows, seed=0, progress=False, **options)


def make_rows(count):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({
        "x": random.normal(10, 2, count), "n": random.uniform(1, 5, count),
        "town": random.choice(["a", "b", "c"], count), "flag": random.integers(0, 2, count),
        "w": random.integers(1, 4, count), "shop": random.integers(0, 12, count),
        "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(0, 300, count), "D"),
    })  # fmt: skip
    eta = 0.4 * (rows.x - 10) + 0.8 * (rows.town == "b") - rows.flag
    noisy = eta + random.logistic(size=count)
    return rows.assign(
        y=1 * (noisy > 0),
        grade=np.digitize(noisy, [-1, 1]),
        hits=random.poisson(rows.n * np.exp(eta / 2)),
        price=100 * eta + 20 * random.normal(size=12)[rows.shop] * rows.n + 30 * noisy,
        open=random.random(count) < special.expit(eta),
    )


ROWS = make_rows(3000)


def assert_agrees(entry, mean, se):
    """The posterior differs from the estimate's law by about 1 / √rows of an sd, for each term."""
    assert entry["mean"] == pytest.approx(mean, abs=Z * entry["mcse"] + 0.05 * se)
    assert entry["sd"] == pytest.approx(se, rel=Z / 1000**0.5)
    assert entry["upper"] - entry["lower"] == pytest.approx(3.92 * se, rel=Z * 0.043)


@pytest.fixture(scope="module")
def logistic():
    return regress("y ~ x + flag + town", ROWS)


def test_logistic_effects_are_statsmodels_margins(logistic):
    margins = smf.logit("y ~ x + flag + town", ROWS).fit(disp=0).get_margeff(dummy=True)
    expected = margins.summary_frame().iloc[:, :2]
    slope = logistic.effect_of("x", step=1e-5)["x"]
    assert_agrees({k: v * 1e5 for k, v in slope.items()}, *expected.loc["x"])
    assert_agrees(logistic.effect_of("flag")["flag"], *expected.loc["flag"])


def test_multinomial_effects_are_statsmodels_margins():
    margins = smf.mnlogit("grade ~ x", ROWS).fit(disp=0).get_margeff()
    found = regress("grade ~ x", ROWS, family="multinomial").effect_of("x", step=1e-4)
    assert list(found) == ["0: x", "1: x", "2: x"]
    for entry, *expected in zip(
        found.values(), margins.margeff[0], margins.margeff_se[0], strict=True
    ):
        assert_agrees({k: v * 1e4 for k, v in entry.items()}, *expected)


def difference(fit, rows, column, before, after, weights=None):
    low, high = (fit.predict(rows.assign(**{column: v})).numpy() for v in (before, after))
    return pytest.approx(np.average(high - low, 0, weights), rel=1e-5)


def test_a_change_reaches_every_term_and_rows_count_by_their_weights():
    rows = ROWS[:600]
    formula = "hits ~ bs(x, df=4) + log(n) * town + offset(log(n)) + day + open + I(x > 9)"
    fit = regress(formula, rows, family="poisson", weights="w")
    for column, options, name, before, after in [
        ("x", {"step": -0.5}, "x", rows.x, rows.x - 0.5),
        ("x", {"between": (8, 11.5)}, "x[11.5]", 8, 11.5),
        ("n", {}, "n", rows.n, rows.n + 1),
        ("town", {}, "town[c]", "a", "c"),
        ("town", {"between": ("c", "b")}, "town[b]", "c", "b"),
        ("open", {}, "open[True]", False, True),
        ("day", {"step": 30}, "day", rows.day, rows.day + pd.Timedelta(30, "D")),
        ("day", {"between": (rows.day[0], "2024-06-01")}, "day[2024-06-01]", rows.day[0],
         pd.Timestamp("2024-06-01")),
    ]:  # fmt: skip
        found = fit.effect_of(column, **options)[name]["mean"]
        assert found == difference(fit, rows, column, before, after, rows.w)
    with pytest.raises(torchsmc.DataError, match=r"with 'n' changed.*not a finite number"):
        fit.effect_of("n", step=-2)
    kept = rows[rows.n > 2]
    with pytest.warns(UserWarning, match=f"left out {len(rows) - len(kept)} of the rows"):
        found = fit.effect_of("n", step=-2, skip_bad_rows=True)["n"]["mean"]
    assert found == difference(fit, kept, "n", kept.n, kept.n - 2, kept.w)
    with pytest.warns(UserWarning, match="beyond the range"):
        fit.effect_of("x", between=(10, 30))


def test_varying_slopes_and_comparisons_count():
    rows = ROWS[:300]
    fit = regress('price ~ x + I(town == "b") + (0 + n | shop)', rows)
    assert fit.effect_of("n")["n"]["mean"] == difference(fit, rows, "n", rows.n, rows.n + 1)
    (found,), (own,) = (
        fit.effect_of("town").values(),
        [v for k, v in fit.coefficients.items() if "town" in k],
    )
    assert found["mean"] == pytest.approx(own["mean"], abs=Z * found["mcse"])
    with pytest.raises(ValueError, match="is a grouping"):
        fit.effect_of("shop")


def test_a_lines_effect_is_its_coefficient_and_files_are_read_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ROWS[:200].assign(price=ROWS.price.mask(ROWS.index < 50))
    rows.to_csv("rows.csv", sep=";", decimal=",", index=False)
    with pytest.warns(UserWarning, match="dropped 50"):
        fit = regress("price ~ x + I(n^2)", "rows.csv")
    monkeypatch.chdir(tmp_path.parent)
    assert fit.effect_of("x")["x"] == pytest.approx(fit.coefficients["x"])
    narrow = fit.effect_of("x", interval=0.5)["x"]
    assert narrow["lower"] == pytest.approx(float(fit.named.quantile(0.25)["x"]))
    assert fit.effect_of("n")["n"] == pytest.approx(fit.effect_of("n", rows[50:])["n"])


def test_rows_are_never_saved_and_a_changed_table_is_noticed(logistic, tmp_path):
    logistic.save(tmp_path / "fit.pt")
    for fit in torchsmc.TableFit.load(tmp_path / "fit.pt"), pickle.loads(pickle.dumps(logistic)):
        with pytest.raises(ValueError, match=r"effect_of\(column, data\)"):
            fit.effect_of("x")
        assert fit.effect_of("x", ROWS[:9])["x"] == pytest.approx(
            logistic.effect_of("x", ROWS[:9])["x"]
        )
    rows = ROWS[:100].assign(w=ROWS.w - 1)
    fit = regress("price ~ x + bs(n, df=4) + town", rows, weights="w")
    assert fit.effect_of("x")["x"] == pytest.approx(fit.coefficients["x"])
    for column in ["x", "n", "town"]:
        rows[column] = rows[column].to_numpy()[::-1]
        with pytest.raises(torchsmc.DataError, match="has changed"):
            fit.effect_of("x")
        rows[column] = rows[column].to_numpy()[::-1]


def test_the_fitted_rows_decide_whether_a_column_is_binary():
    fit = regress("y ~ flag + hits", ROWS)
    members, rare = ROWS[ROWS.flag == 1], ROWS[ROWS.hits < 2]
    found = fit.effect_of("flag", members)["flag"]["mean"]
    assert found == difference(fit, members, "flag", 0, 1)
    found = fit.effect_of("hits", rare)["hits"]["mean"]
    assert found == difference(fit, rare, "hits", rare.hits, rare.hits + 1)


@pytest.mark.parametrize(
    ("column", "options", "words"),
    [
        ("twon", {}, "Did you mean 'town'"),
        ("y", {}, "uses no column 'y'"),
        ("town", {"step": 1}, "holds levels"),
        ("town", {"between": ("a", "z")}, "'z' is not a value of 'town'"),
        ("x", {"between": (1, "two")}, "'two' is not a value of 'x'"),
        ("x", {"between": (1, 2), "step": 1}, "and no step"),
        ("x", {"between": 3}, "two values"),
        ("x", {"step": np.nan}, "finite number"),
        ("x", {"interval": 90}, "between 0 and 1"),
        ("x", {"data": ROWS[:3].assign(x=np.nan)}, "no usable rows"),
    ],
)
@pytest.mark.filterwarnings("ignore:left out")
def test_refusals_name_their_cause(logistic, column, options, words):
    with pytest.raises(ValueError, match=words):
        logistic.effect_of(column, **options)
