"""`effect_of`, against statsmodels' margins and against the differences of predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import special

import torchsmc
from tests.support import raises, warns
from torchsmc.regression import shifts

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
    with raises(
        torchsmc.DataError, "impossible-value", saying=r"with 'n' changed.*not a finite number"
    ):
        fit.effect_of("n", step=-2)
    kept = rows[rows.n > 2]
    with warns(
        UserWarning, "impossible-change", saying=f"left out {len(rows) - len(kept)} of the rows"
    ):
        found = fit.effect_of("n", step=-2, skip_bad_rows=True)["n"]["mean"]
    assert found == difference(fit, kept, "n", kept.n, kept.n - 2, kept.w)
    with warns(UserWarning, "extrapolated"):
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
    with raises(ValueError, "is-a-grouping"):
        fit.effect_of("shop")


def test_a_lines_effect_is_its_coefficient_and_files_are_read_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = ROWS[:200].assign(price=ROWS.price.mask(ROWS.index < 50))
    rows.to_csv("rows.csv", sep=";", decimal=",", index=False)
    with warns(UserWarning, "dropped-rows", saying="dropped 50"):
        fit = regress("price ~ x + I(n^2)", "rows.csv")
    monkeypatch.chdir(tmp_path.parent)
    assert fit.effect_of("x")["x"] == pytest.approx(fit.coefficients["x"])
    narrow = fit.effect_of("x", interval=0.5)["x"]
    assert narrow["lower"] == pytest.approx(float(fit.named.quantile(0.25)["x"]))
    assert fit.effect_of("n")["n"] == pytest.approx(fit.effect_of("n", rows[50:])["n"])


def test_rows_are_never_saved_and_a_changed_table_is_noticed(logistic, tmp_path):
    logistic.save(tmp_path / "fit.pt")
    for fit in torchsmc.TableFit.load(tmp_path / "fit.pt"), pickle.loads(pickle.dumps(logistic)):
        with raises(ValueError, "no-rows-at-hand"):
            fit.effect_of("x")
        assert fit.effect_of("x", ROWS[:9])["x"] == pytest.approx(
            logistic.effect_of("x", ROWS[:9])["x"]
        )
    rows = ROWS[:100].assign(w=ROWS.w - 1)
    fit = regress("price ~ x + bs(n, df=4) + town", rows, weights="w")
    assert fit.effect_of("x")["x"] == pytest.approx(fit.coefficients["x"])
    for column in ["x", "n", "town"]:
        rows[column] = rows[column].to_numpy()[::-1]
        with raises(torchsmc.DataError, "table-changed"):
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
        ("town", {"between": ("a", "z")}, "'z' is not a value of 'town'"),
        ("x", {"between": (1, "two")}, "'two' is not a value of 'x'"),
    ],
)
def test_refusals_name_their_cause(logistic, column, options, words):
    with pytest.raises(ValueError, match=words):
        logistic.effect_of(column, **options)


@pytest.mark.parametrize(
    ("column", "options", "kind"),
    [
        ("y", {}, "unknown-column"),
        ("town", {"step": 1}, "step-of-levels"),
        ("x", {"between": (1, 2), "step": 1}, "not-a-pair"),
        ("x", {"between": 3}, "not-a-pair"),
        ("x", {"step": np.nan}, "not-a-number"),
        ("x", {"interval": 90}, "out-of-range"),
        ("x", {"data": ROWS[:3].assign(x=np.nan)}, "no-rows"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchsmc.errors.Note")
def test_refusals_have_a_kind(logistic, column, options, kind):
    with raises(ValueError, kind):
        logistic.effect_of(column, **options)


def test_a_row_counts_by_its_trials_and_its_weight():
    rows = pd.DataFrame({
        "page": ["a", "a", "b", "b"], "device": ["desk", "tablet"] * 2, "w": [1, 3, 2, 1],
        "visits": [50_000, 400, 50_000, 400], "sales": [6000, 40, 5500, 120],
    })  # fmt: skip
    fit = regress("cbind(sales, visits - sales) ~ page * device", rows, weights="w")
    expected = difference(fit, rows, "page", "a", "b", rows.w * rows.visits)
    assert fit.effect_of("page")["page[b]"]["mean"] == expected
    assert fit.effect_of("page", rows.drop(columns="sales"))["page[b]"]["mean"] == expected
    with warns(UserWarning, "no-trials"):
        found = fit.effect_of("page", rows.drop(columns="visits"))["page[b]"]["mean"]
    assert found == difference(fit, rows, "page", "a", "b", rows.w)


def test_each_level_costs_only_its_own_columns(monkeypatch):
    rows, widths, matmul = ROWS[:600].assign(g=np.arange(600) % 40), [], torch.Tensor.__matmul__
    fit = regress("price ~ x + C(g)", rows)

    def spy(left, right):
        widths.extend([len(right)] * (right.ndim == 2))
        return matmul(left, right)

    with monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "__matmul__", spy)
        found = fit.effect_of("g")
    assert sum(width > 2 for width in widths) == 1 and len(widths) > 39
    assert found["g[29]"]["mean"] == difference(fit, rows, "g", 0, 29)


@pytest.fixture(params=[False, True])
def either_way(request, monkeypatch):
    monkeypatch.setattr(shifts, "is_worth_keeping", lambda *_: request.param)


@pytest.fixture(scope="module")
def shops():
    return regress("y ~ x + town + (1 | shop)", ROWS[:300], num_chains=8, num_draws=100)


@pytest.fixture(scope="module")
def times():
    rows = ROWS[:500].assign(time=np.exp(ROWS.price / 200), event=1)
    return regress("Surv(time, event) ~ x + offset(log(n)); shape ~ town", rows, family="weibull")


def test_known_and_new_levels_count_as_in_predict(shops, either_way):
    fit, rows = shops, ROWS[:300]
    mixed = rows.assign(shop=rows.shop + 6)
    assert fit.effect_of("town", mixed)["town[b]"]["mean"] == difference(
        fit, mixed, "town", "a", "b"
    )
    with warns(UserWarning, "new-levels", "shop"):
        fit.effect_of("town", rows.assign(shop=99))


def test_a_change_reaches_the_mean_through_a_second_predictor(times, either_way):
    fit, rows = times, ROWS[:500]
    found = fit.effect_of("town")["town[b]"]["mean"]
    assert found != 0 and found == difference(fit, rows, "town", "a", "b")


def test_a_new_levels_mean_that_a_few_draws_decide_is_doubted():
    random, year = np.random.default_rng(0), np.arange(300) % 3
    rows = {
        "year": year,
        "x": random.normal(size=300),
        "y": random.poisson(np.array([3, 9, 1])[year]),
    }
    fit = regress("y ~ x + (1 | year)", rows, family="poisson")
    with warns(torchsmc.InferenceWarning, "unstable-mean"):
        fit.effect_of("x", {"x": [0.0, 1.0], "year": [0, 7]})


def test_labels_that_look_like_one_number_stay_apart():
    rows = ROWS[:200].assign(code=pd.Categorical.from_codes(ROWS.flag[:200], ["1", "1.0"]))
    fit = regress("price ~ code", rows)
    found = fit.effect_of("code", between=("1", "1.0"))["code[1.0]"]["mean"]
    assert found == pytest.approx(fit.coefficients["code[1.0]"]["mean"])
