"""Design matrices against formulae's and patsy's. Least squares stands in for the sampler."""

import json

import formulae
import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import raises, warns
from torchsmc import DataError
from torchsmc.data import TableDataset
from torchsmc.regression import survey
from torchsmc.regression.design import Design
from torchsmc.regression.priors import choose_priors

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG, ROWS = np.random.default_rng(0), 300
FRAME = pd.DataFrame(
    {
        "x": RNG.normal(20, 2, ROWS),
        "z": RNG.gamma(3, 1, ROWS),
        "k": RNG.integers(1, 4, ROWS),
        "g": RNG.choice(list("abc"), ROWS),
        "h": RNG.choice(list("uv"), ROWS),
        "y": RNG.normal(5, 3, ROWS),
    }
)


def least_squares(table):
    """By name, in the user's units."""
    design, (x, y) = table._design, (part.double().numpy() for part in table.read(slice(None)))
    x = np.column_stack(
        [np.full(len(x), float(design.predictors[0].intercept)), x[:, : len(table.names)]]
    )
    matrix, shift = design.coefficients[0].to_user
    values = matrix @ np.linalg.lstsq(x, y, rcond=1e-10)[0] + shift
    return dict(
        list(zip(["intercept", *table.names], values, strict=True))[
            not design.predictors[0].intercept :
        ]
    )


def assert_same_fit(formula, columns, frame=FRAME):
    """`columns` are the user's, in our order. Gaps are in standard errors."""
    ours = least_squares(TableDataset(frame, formula=formula))
    inverse = np.linalg.pinv(np.asarray(columns, float))
    gaps = (list(ours.values()) - inverse @ frame.y) / (3 * np.linalg.norm(inverse, axis=1))
    assert np.abs(gaps).max() < 2e-3
    return list(ours)


@pytest.mark.parametrize(
    "right",
    [
        "x * z", "x * g", "g * h", "x * z * g", "x * g * h", "x + x:g", "x:g", "x:z",
        "g + g:x", "g + g:h",
        "0 + x", "0 + g", "0 + g + x", "0 + g + h", "0 + g:h", "0 + g + g:x", "1",
        "(x + z + g)**2", "x + I(x ** 2)", "np.log(z) * h + np.sqrt(x)",
    ],
)  # fmt: skip
def test_columns_and_names_are_those_of_formulae(right):
    theirs = formulae.design_matrices(f"y ~ {right}", FRAME).common.as_dataframe()
    theirs = theirs.rename(columns={"Intercept": "intercept"})
    names = list(least_squares(TableDataset(FRAME, formula=f"y ~ {right}")))
    assert sorted(names) == sorted(theirs)
    assert_same_fit(f"y ~ {right}", theirs[names])


@pytest.mark.parametrize(
    "right",
    ["bs(z, df=6)", "bs(z, df=3)", "bs(x, df=4, degree=1)", "bs(z, knots=[2, 4])", "bs(z, 5) * h"],
)
def test_splines_are_those_of_patsy(right):
    theirs = patsy.dmatrix(right, FRAME, return_type="dataframe")
    if "h" in theirs.columns[1]:  # patsy puts factors first
        theirs = theirs.iloc[:, [0, 2, 3, 4, 5, 6, 1, *range(7, 12)]]
    assert assert_same_fit(f"y ~ {right}", theirs)[1].endswith(")[1]")


def test_polynomials_are_orthonormal_as_in_r():
    powers = np.vander(FRAME.x - FRAME.x.mean(), 4, increasing=True)
    q, r = np.linalg.qr(powers)
    assert_same_fit("y ~ poly(x, 3)", np.c_[np.ones(ROWS), (q * np.sign(r.diagonal()))[:, 1:]])
    assert_same_fit("y ~ poly(z, 2, raw=TRUE)", np.vander(FRAME.z, 3, increasing=True))


def test_knots_of_a_large_table_come_from_a_sample(monkeypatch):
    monkeypatch.setattr(survey, "BASIS_ROWS", 2000)
    x = np.arange(20_000.0)
    design = TableDataset({"x": x, "y": np.sin(x)}, formula="y ~ bs(x, df=4)")._design
    low, median, high = design.features[0].basis.knots
    # The median of at least 1,000 rows has an sd of 1.6% of the range.
    assert (low, high) == (0, 19_999) and abs(median - 10_000) < 1400


@pytest.mark.parametrize(
    ("right", "names", "columns"),
    [
        ("C(k)", ["k[2]", "k[3]"], lambda f: [f.k == 2, f.k == 3]),
        ("factor(k, ref=3)", ["k[1]", "k[2]"], lambda f: [f.k == 1, f.k == 2]),
        ("C(g, Treatment('b'))", ["g[a]", "g[c]"], lambda f: [f.g == "a", f.g == "c"]),
        ("relevel(factor(g), 'c')", ["g[a]", "g[b]"], lambda f: [f.g == "a", f.g == "b"]),
        ("C(g, levels=c('c', 'b', 'a'))", ["g[b]", "g[a]"], lambda f: [f.g == "b", f.g == "a"]),
        ("(g != 'a' & x > 20)", ["g != 'a' & x > 20"], lambda f: [(f.g != "a") & (f.x > 20)]),
        ("C(k > 1)", ["k > 1[1]"], lambda f: [f.k > 1]),
        ("I(-z^2 / 2 - 1)", ["I(-z^2 / 2 - 1)"], lambda f: [-(f.z**2) / 2 - 1]),
        ("abs(log1p(z) - exp(1))", ["abs(log1p(z) - exp(1))"], lambda f: [np.e - np.log1p(f.z)]),
        ("sin(2 * pi * z)", ["sin(2 * pi * z)"], lambda f: [np.sin(2 * np.pi * f.z)]),
        (
            "scale(x) * center(z)",
            ["scale(x)", "center(z)", "scale(x):center(z)"],
            lambda f: [x := (f.x - f.x.mean()) / f.x.std(), z := f.z - f.z.mean(), x * z],
        ),
        (". - g - H - k", ["x", "z"], lambda f: [f.x, f.z]),
    ],
)
def test_functions(right, names, columns):
    theirs = np.column_stack([np.ones(ROWS), *columns(FRAME)])
    assert assert_same_fit(f"y ~ {right}", theirs) == ["intercept", *names]


def test_an_interaction_far_from_zero_keeps_its_digits():
    frame = FRAME.assign(t=1.7e9 + 1e3 * FRAME.x, y=FRAME.y + 3 * FRAME.x * (FRAME.h == "v"))
    far, near = (least_squares(TableDataset(frame, formula=f"y ~ {x} * h")) for x in "tx")
    assert far["t:h[v]"] * 1e3 == pytest.approx(near["x:h[v]"], rel=1e-5)


def test_a_left_out_column_is_also_left_out_of_higher_terms():
    """Level c is all of level v, so its dummy goes, and x:h[v] goes with it only if it must."""
    f = FRAME.assign(h=np.where(FRAME.g == "c", "v", "u"))
    columns = [np.ones(ROWS), f.g == "b", f.g == "c", f.x, f.x * (f.h == "v")]
    names = assert_same_fit("y ~ g + x * h", np.column_stack(columns), f)
    assert names == ["intercept", "g[b]", "g[c]", "x", "x:h[v]"]
    f = FRAME[(FRAME.g != "c") | (FRAME.h != "v")]
    theirs = formulae.design_matrices("y ~ x * g * h", f).common.as_dataframe()
    names = list(least_squares(TableDataset(f, formula="y ~ x * g * h")))
    assert "g[c]:h[v]" not in names
    table = TableDataset(f, formula="y ~ x * g * h")
    assert TableDataset(f, like=table).notes == []
    assert f"in {ROWS - len(f)} rows, columns combine" in TableDataset(FRAME, like=table).notes[0]
    assert_same_fit("y ~ x * g * h", theirs.rename(columns={"Intercept": "intercept"})[names], f)


TERMS = st.lists(st.sampled_from("xzgh"), min_size=1, max_size=3, unique=True).map(":".join)


@settings(max_examples=60)
@given(st.lists(TERMS, min_size=1, max_size=4), st.sampled_from("01"))
def test_any_terms_span_what_patsy_spans_and_mean_what_their_names_say(terms, intercept):
    right = " + ".join([intercept, *terms])
    ours, fitted = least_squares(TableDataset(FRAME, formula=f"y ~ {right}")), np.zeros(ROWS)
    for name, value in ours.items():
        atoms = [] if name == "intercept" else name.split(":")
        columns = [FRAME[a] if len(a) == 1 else FRAME[a[0]] == a[2] for a in atoms]
        fitted += value * np.prod(columns, 0)
    theirs = np.asarray(patsy.dmatrix(right, FRAME))
    np.testing.assert_allclose(fitted, theirs @ np.linalg.lstsq(theirs, FRAME.y)[0], atol=2e-3)


def test_weights_are_repeated_rows():
    formula, counts = "y ~ bs(z, df=5) + poly(x, 2) * g", FRAME.k - 1
    weighted = TableDataset(FRAME.assign(n=counts), formula=formula, weights="n")
    repeated = TableDataset(FRAME.loc[FRAME.index.repeat(counts)], formula=formula)
    assert weighted._manifest.total_weight == repeated.num_rows
    for ours, theirs in zip(
        weighted._design.coefficients[0].to_user,
        repeated._design.coefficients[0].to_user,
        strict=True,
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-9)


def test_a_saved_design_encodes_one_row_as_it_did_among_many():
    table = TableDataset(
        FRAME, formula="y ~ bs(z, df=5) * h + poly(x, 2) + C(k, ref=2) + (g == 'a')"
    )
    table._design = Design.from_state(json.loads(json.dumps(table._design.state())))
    x, y = table.read(slice(None))
    one_x, one_y = TableDataset(FRAME.iloc[[7]], like=table).read(slice(None))
    assert (x[y == one_y] == one_x).all()
    with warns(UserWarning, "extrapolated", saying=r"bs\(z, df=5\) is extrapolated in 1 row"):
        TableDataset(FRAME.iloc[[7]].assign(z=99), like=table)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + zz", {}, r"(?s)character 9: .*no column 'zz'.*Did you mean 'z'.*\n {10}\^"),
        ("y ~ . - zz", {}, "no column 'zz'"),
        ("y ~ lg(x)", {}, r"Did you mean log\(\)"),
        ("y ~ log(x, 2)", {}, "takes only x"),
        ("y ~ log(g)", {}, "needs numbers, and column 'g' holds"),
        ("y ~ log(C(k))", {}, "can only be a term"),
        ("k | trials(z) ~ x", {}, "Write cbind"),
        ("y ~ I(2)", {}, "uses no column"),
        ("y ~ y + x", {}, "both the target and a feature"),
        ("y ~ 0", {}, "nothing to fit"),
        ("y ~ C(g, ref='d')", {}, "reference level 'd' is not in"),
        ("y ~ C(g, levels=['a', 'b'])", {}, "holds 'c', which its levels do not list"),
        ("y ~ poly(k, 3)", {}, "more distinct values"),
        ("y ~ bs(x, df=2)", {}, "from 3 to"),
        ("y ~ bs(x, knots=[0])", {}, "must lie between"),
        ("y ~ bs(x, df=30) * bs(z, df=90)", {}, "2,820 coefficients"),
        ("y ~ log(k - 2)", {}, r"row \d+ .*column 'k' is [12], 'log\(k - 2\)' is not a finite"),
        ("y ~ (sqrt(k - 2) > 0)", {}, "not a finite number"),
        ("y ~ x", {"family": "gamma"}, r"row \d+ .* in column 'y' is not above zero"),
        ("z ~ x", {"weights": "y"}, r"row \d+ .* in column 'y' is a negative weight"),
        ("z ~ x", {"family": "negative-binomial"}, "row 0 .* is not a count"),
        ("cbind(k, 2 - k) ~ x", {}, "column 'k' is 3, .* more successes than trials"),
        ("cbind(k, k) ~ x", {"family": "linear"}, "is for the binomial family"),
        ("Surv(z, k) ~ x", {}, "status == 2"),
        ("Surv(z, k > 5) ~ x", {}, "no events"),
        ("g ~ x", {"family": "ordinal"}, "needs the order of 'a', 'b', 'c'"),
        ("g ~ x", {}, "family='multinomial'"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(DataError, match=message):
        TableDataset(FRAME, formula=formula, **options)


def test_exclude_takes_a_column_from_the_dot_and_not_from_a_function():
    formula = "y ~ . + log(z) + offset(k)"
    table = TableDataset(FRAME, formula=formula, exclude=["z", "k", "g", "h"])
    assert (table.names, "offset" in table.read(slice(1))) == (["x", "log(z)"], True)


def test_a_later_dot_stands_for_the_same_columns_as_the_first():
    table = TableDataset(FRAME[["z", "y"]], formula="y ~ log(z); sigma ~ .")
    assert table.names == ["log(z)", "sigma: z"]


@pytest.mark.parametrize("formula", ["y ~ g:h", "y ~ 0 + g:h"])
def test_a_new_row_in_an_empty_cell_gets_a_warning(formula):
    is_empty = (FRAME.g == "c") & (FRAME.h == "v")
    table = TableDataset(FRAME[~is_empty], formula=formula)
    with warns(UserWarning, "unidentified", saying=f"in {is_empty.sum()} rows"):
        TableDataset(FRAME, like=table)


def test_impossible_rows_are_named_or_skipped():
    frame = FRAME.assign(z=FRAME.z.mask(FRAME.index == 17, -1.5))
    with raises(
        DataError,
        "impossible-value",
        saying=r"row 17 \(counting from 0\): where column 'z' is -1.5",
    ):
        TableDataset(frame, formula="y ~ log(z)")
    table = TableDataset(frame, formula="y ~ log(z) + sqrt(z)", skip_bad_rows=True)
    assert (table.num_rows, table.num_dropped) == (ROWS - 1, 1)


PIECES = ["x", "g", "k", "y", "'a'", "2", "0", ".", "TRUE", "[1, 2]", "df=4", "ref='b'"]
FUNCTIONS = ["C", "I", "bs", "poly", "log", "year", "offset", "cbind", "Surv", "Treatment", ""]
EXPRESSIONS = st.recursive(
    st.sampled_from(PIECES),
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from([*"+-*/:^<|&,", "=="]), inner)
        | st.builds("{}({})".format, st.sampled_from(FUNCTIONS), inner)
    ),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.just("y") | EXPRESSIONS, EXPRESSIONS)
def test_any_formula_gives_finite_rows_or_a_refusal(left, right):
    try:
        batch = TableDataset(FRAME[:40], formula=f"{left} ~ {right}").read(slice(None))
    except DataError:
        return
    assert all(
        part.isfinite().all() for part in (batch.values() if isinstance(batch, dict) else batch)
    )


def test_ranks_that_are_numbers_go_by_value():
    frame = FRAME.assign(rank=(4 * FRAME.k).astype(str).astype("category"))
    assert list(frame["rank"].cat.categories) == ["12", "4", "8"]
    for formula, family in ("rank ~ x", "ordinal"), ("ordered(rank) ~ x", None):
        table = TableDataset(frame, formula=formula, family=family)
        assert (table.family, table._design.target.levels) == ("ordinal", ["4", "8", "12"])
    with raises(DataError, "formula", saying="has no reference"):
        TableDataset(frame, formula="C(rank, ref=8) ~ x", family="ordinal")
    frame["rank"] = frame["rank"].astype(str) + ",5"
    with raises(DataError, "unranked"):
        TableDataset(frame, formula="rank ~ x", family="ordinal")


@pytest.mark.parametrize(
    "right", ["x:Q", "Q / x", "0 + Q", "Q:g", "x * Q", "x + x:Q", "g / Q", "0 + Q + g", "x:C(Q)"]
)
@pytest.mark.parametrize("comparison", ["I(z > 2)", "I(h == 'u')"])
def test_a_comparison_spans_what_it_does_in_patsy_or_there_is_a_warning(right, comparison):
    right = right.replace("Q", comparison)
    table = TableDataset(FRAME, formula=f"y ~ {right}")
    theirs = np.linalg.matrix_rank(patsy.dmatrix(right, FRAME))
    differs = len(table.names) + table._design.predictors[0].intercept != theirs
    assert differs == any("as R does" in note for note in table.notes)


def test_families_and_priors_take_the_spellings_of_other_libraries():
    for theirs, ours in ("Gaussian", "linear"), ("negative_binomial", "negative-binomial"):
        assert TableDataset(FRAME, formula="k ~ x", family=theirs).family == ours
    frame = FRAME.assign(g=FRAME.g.replace({"a": "b c", "c": "bc"}))
    design = TableDataset(frame, formula="y ~ x * C(g, Treatment('b'))")._design
    for key, names in {
        "Intercept": ["intercept"],
        "C(g, Treatment('b')) : x": ["x:g[b c]", "x:g[bc]"],
        "g[b c]": ["g[b c]"],
    }.items():
        assert list(choose_priors(design, 10, {key: "normal(0, 1)"})[1].by_name) == names
    with raises(TypeError, "prior", saying="maps terms to distributions"):
        choose_priors(design, 10, "normal(0, 1)")
