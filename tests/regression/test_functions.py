"""A formula's functions. The figures for `ns` and `cut` are from R."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, special

import torchsmc
from tests.support import raises, warns
from torchsmc.data import TableDataset
from torchsmc.regression.design import design_of
from torchsmc.regression.terms.natural import NaturalSpline
from torchsmc.tables.files import open_table
from torchsmc.tables.options import Reading

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.errors.Note")
X = np.array([0.5, 1, 1, 2, 3.5, 4, 6, 7.25, 9, 12])
ROWS = pd.DataFrame({
    "x": X, "y": np.sin(X), "g": list("abcabcabca"), "k": np.arange(10) % 4,
    "z": np.where(X > 3, X**2, np.nan), "day": pd.date_range("2024-05-28", periods=10),
    "t": (["u", None, "v", None] * 3)[:10],
})  # fmt: skip


def feature(term, rows=ROWS):
    """Its variable, and its values with NaN for a dropped row."""
    design = design_of(TableDataset(rows, formula=f"y ~ {term}"))
    with open_table(rows, ["y"], Reading()) as table:
        ((chunk, (values,)),) = design.reader(table, False, in_place=True)
    return design.features[0], np.where(chunk.usable, values, np.nan)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("ns(x)", [[-0.17430081], [0.17430081], [1.0109447]]),
        ("ns(x, 2)",
         [[-0.40470649, 0.23565188], [0.37144415, -0.19511633], [0.05984646, 1.4208489]]),
        ("ns(x, df=4)",
         [[0, 0.56682315, -1.49053495, 0.9237118],
          [0.45814127, -0.11753755, 0.40128191, -0.24868175],
          [0, -0.87049053, 0.5112899, 1.35920062]]),
        ("ns(x, knots=c(6, 2))",
         [[0.31748451, -0.84662537, 0.52914086], [-0.06773311, 0.57118486, -0.35542804],
          [-0.75, 0.5, 1.25]]),
        ("ns(x, df=3, Boundary.knots=c(1, 9))",
         [[0.43442937, -1.20455417, 0.7701248], [-0.05359665, 0.56078494, -0.35786703],
          [-2.03597625, 0.73611596, 2.29986029]]),
    ],
)  # fmt: skip
def test_natural_splines_are_those_of_r(term, expected):
    columns = feature(term)[0].basis.columns(np.array([-2.0, 3, 15]))
    np.testing.assert_allclose(columns.T, expected, atol=1e-7)


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=9, unique=True))
def test_each_column_is_the_natural_spline_through_its_knots(knots):
    knots = np.sort(knots) / 7
    basis = NaturalSpline(size=len(knots) - 1, knots=knots.tolist())
    x = np.linspace(knots[0], knots[-1], 30)
    exact = interpolate.CubicSpline(knots, basis.columns(knots), axis=1, bc_type="natural")
    np.testing.assert_allclose(basis.columns(x), exact(x), atol=1e-8)


@pytest.mark.parametrize(
    ("term", "labels", "numbers"),
    [
        ("cut(x, c(1, 4, 9))", ["(1,4]", "(4,9]"], "---111222-"),
        ("cut(x, c(1, 4, 9), include.lowest=TRUE)", ["[1,4]", "(4,9]"], "-11111222-"),
        ("cut(x, c(1, 4, 9), right=FALSE)", ["[1,4)", "[4,9)"], "-1111222--"),
        ("cut(x, c(9, 4, 1), right=F, include.lowest=T)", ["[1,4)", "[4,9]"], "-11112222-"),
        ("cut(x, 3)", ["(0.488,4.33]", "(4.33,8.17]", "(8.17,12]"], "1111112233"),
        ("cut(x, c(-Inf, 2, Inf))", ["(-Inf,2]", "(2, Inf]"], "1111222222"),
        ("cut(x, c(0, 2, Inf))", ["(0,2]", "(2,Inf]"], "1111222222"),
        ("cut(x, seq(0, 12, 4))", ["(0,4]", "(4,8]", "(8,12]"], "1111112233"),
        ("cut(x * 1000, c(0, 1500, 12345))", ["(0,1.5e+03]", "(1.5e+03,1.23e+04]"], "1112222222"),
        ("cut(x * 1000, c(0, 1500, 12345), dig.lab=5)", ["(0,1500]", "(1500,12345]"], "1112222222"),
        ("cut(x + 1000, c(1000, 1001.5, 1002, 1020))",
         ["(1000,1001.5]", "(1001.5,1002]", "(1002,1020]"], "1112333333"),
        ("cut(x, 0:2)", ["(0,1]", "(1,2]"], "1112------"),
        ('cut(x, c(0, 1, 5, 20), c("none", "NA", "many"))', ["none", "NA", "many"], "1112223333"),
        ('C(cut(x, c(0, 5, 20)), ref="(5,20]")', ["(5,20]", "(0,5]"], "2222221111"),
        ('ifelse(x > 5, "b", ifelse(x > 1, "c", "a"))', ["a", "b", "c"], "1113332222"),
        ('ifelse(is.na(z), "?", cut(z, c(0, 40, 99)))', ["(0,40]", "(40,99]", "?"], "333311122-"),
        ('ifelse(g %in% c("c", "a"), g, "rest")', ["a", "c", "rest"], "1321321321"),
        ('ifelse(is.na(t), "?", t)', ["?", "u", "v"], "2131213121"),
        ("ifelse(x > 3, g, t)", ["a", "b", "c", "u", "v"], "4-5-231231"),
        ('ifelse(x > 3, "a", ifelse(x > 1, k, g))', ["3", "a", "b", "c"], "2341222222"),
    ],
)  # fmt: skip
def test_levels_are_those_of_r(term, labels, numbers):
    variable, codes = feature(term)
    assert variable.levels == labels
    assert "".join("-" if np.isnan(code) else str(int(code) + 1) for code in codes) == numbers


@pytest.mark.parametrize("is_file", [False, True])
@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("logit(x / 13)", special.logit(X / 13)),
        ("pmin(x, 5)", X.clip(max=5)),
        ("pmax(x - 2, k, 1)", np.maximum(X - 2, ROWS.k).clip(1)),
        ("pmin(z, 50)", ROWS.z.clip(upper=50)),
        ("ifelse(x > 1, log(x - 1), 0)", np.log(np.where(X > 1, X - 1, 1))),
        ("ifelse(x > 1, z, -1)", ROWS.z.where(X > 1, -1)),
        ("ifelse(z > 20, 1, x)", np.where(X > 3, np.where(X**2 > 20, 1, X), np.nan)),
        ("ifelse(is.na(z), 0, z)", ROWS.z.fillna(0)),
        ("cut(x, c(0, 3, 6, 20), labels=FALSE)", np.digitize(X, [0, 3, 6], right=True)),
        ('g %in% c("a", "c", "unseen")', ROWS.g != "b"),
        ('I(!g %in% "a" & x > 1)', (ROWS.g != "a") & (X > 1)),
        ("k %in% c(0, 2:3)", ROWS.k != 1),
        ("ifelse(x > 1, T, F)", X > 1),
        ("z %in% 16", X == 4),
        ('I(!t %in% "u")', np.arange(10) % 4 != 0),
        ("I(x * k %in% 1)", X * (ROWS.k == 1)),
        ("month(day) %in% 6:8", ROWS.day.dt.month == 6),
        ('day %in% c("2024-05-29", "2024-06-01")', np.isin(range(10), [1, 4])),
    ],
)
def test_numbers_in_frames_and_files(term, expected, is_file, tmp_path):
    ROWS.to_csv(path := tmp_path / "rows.csv", index=False) if is_file else (path := ROWS)
    np.testing.assert_allclose(feature(term, path)[1], np.asarray(expected, float))


def test_a_new_level_of_a_branch_matters_only_where_it_is_taken():
    formula, new = 'y ~ ifelse(x > 3, g, "low")', {"x": [1.0, 1.0, 1.0], "g": ["a", "new", None]}
    fit = torchsmc.regress(formula, ROWS, seed=0, progress=False)
    assert len(fit.predict(new).unique()) == 1
    assert list(fit.effect_of("g")) == ["g[b]", "g[c]"]
    with pytest.raises(torchsmc.DataError, match="column 'g' is none of 'a', 'b'"):
        fit.predict(new | {"x": [9.0] * 3})


def test_a_narrow_float_on_a_break_is_on_it():
    rows = {"x": np.float32([0.1, 0.3, 0.3, 0.7]), "y": X[:4]}
    assert feature("cut(x, seq(0, 0.9, 0.3))", rows)[1].tolist() == [0, 0, 0, 1]


def test_in_between_columns_nests_them():
    nested, usual = (TableDataset(ROWS, formula=f"y ~ {own}") for own in ("g + x %in% g", "g / x"))
    assert {frozenset(n.split(":")) for n in nested.names} == {
        frozenset(n.split(":")) for n in usual.names
    }


def test_a_saved_fit_keeps_its_breaks_and_knots_and_is_least_squares(tmp_path):
    random = np.random.default_rng(0)
    x, u, noise = random.normal(size=(3, 400))
    rows = pd.DataFrame({"x": x, "u": u, "z": np.where(u > 0, u**2, np.nan), "y": x**2 + noise})
    formula = "y ~ ns(x, df=3) + cut(u, 3) + ifelse(u > 0, z, 0) + cut(x, c(-Inf, 0, Inf))"
    fit = torchsmc.regress(formula, rows, prior_scale=100, seed=0, progress=False)
    knots = np.quantile(x, np.linspace(0, 1, 4))
    splines = interpolate.CubicSpline(knots, np.eye(4), bc_type="natural")(x)
    matrix = np.c_[splines, np.eye(3)[pd.cut(u, 3).codes, 1:], rows.z.fillna(0), x > 0]
    hat = matrix @ np.linalg.pinv(matrix)
    fit.save(tmp_path / "fit.pt")
    found = torchsmc.TableFit.load(tmp_path / "fit.pt").predict(rows[:7]).numpy()
    assert (np.abs(found - (hat @ rows.y)[:7]) < 4.5 * np.sqrt(hat.diagonal()[:7] / 400)).all()
    with warns(UserWarning, "dropped-rows", saying="1 outside the breaks of 'cut.u, 3.'"):
        assert fit.predict({"x": [0, 0], "u": [-9, -1], "z": [None] * 2}).isnan().tolist() == [1, 0]
    with raises(torchsmc.DataError, "impossible-value", saying="cut.u, 3.* has no level"):
        fit.effect_of("u", step=-1)
    assert not fit.check(rows, progress=False).findings


def test_a_cut_can_be_the_target_or_a_grouping():
    rows = {"x": np.arange(60.0), "y": np.sin(np.arange(60))}
    assert TableDataset(rows, formula="cut(y, 3) ~ x").family == "ordinal"
    assert design_of(TableDataset(rows, formula="cut(y, -1:1) ~ x")).positive == ["(0,1]"]
    (grouping,) = design_of(TableDataset(rows, formula="y ~ (1 | cut(x, seq(0, 15, 5)))")).groupings
    assert grouping.labels == ["(0,5]", "(5,10]", "(10,15]"]


@pytest.mark.parametrize(
    ("term", "words"),
    [
        ("cut(x, c(1, 1, 2))", "all differ"),
        ("cut(x, 1)", "from 2"),
        ('cut(x, 0:3, labels=c("a"))', "each of the 3 intervals"),
        ("cut(x, seq(0, 9, -1))", "reach its end"),
        ("cut(x, seq(0, 9, 1e-9))", "reach its end"),
        ("log(cut(x, 2))", "gives levels"),
        ('ifelse(x > 1, "a", log(x))', "one branch"),
        ("ifelse(x > 1, 2)", "a test and two values"),
        ("te(x, z, k)", "two columns"),
        ("pmin(x)", "two or more"),
        ("I(x %in% k)", "come values"),
        ("x %in% c()", "come values"),
        ("ns(x, df=3, knots=2)", "not both"),
        ("ns(x, knots=40)", "between 0.5 and 12"),
        ("ns(pmax(x, 9), df=3)", "one end"),
        ("logit(x)", "column 'x' is 1, .* not a finite number"),
    ],
)
def test_mistakes_are_named(term, words):
    with pytest.raises(torchsmc.DataError, match=words):
        TableDataset(ROWS, formula=f"y ~ {term}")
