"""From group terms to the rows that the model gets. Nothing here samples."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsmc
from tests.support import raises, warns
from torchsmc import DataError
from torchsmc.data import TableDataset
from torchsmc.regression.groups import groupings
from torchsmc.regression.priors import build_model, choose_priors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def shops(num_rows=240):
    rng, i = np.random.default_rng(0), np.arange(num_rows)
    columns = {
        "y": rng.normal(5, 3, num_rows),
        "x": rng.normal(50, 4, num_rows),
        "z": rng.uniform(1, 3, num_rows),
        "f": rng.choice(["p", "q", "r"], num_rows),
        "a": np.array(["north", "south", "east"])[i % 3],
        "b": rng.integers(1, 12, num_rows),
        "d": np.datetime64("2024-01-01") + i % 100,
    }
    return pd.DataFrame(columns)


def convert(formula, data=None, **options):
    return TableDataset(shops() if data is None else data, formula=formula, **options)


def labels_of_rows(table):
    """Each row's level of the first grouping, in the order of y."""
    batch, labels = table.read(slice(None)), table._design.groupings[0].labels
    return [labels[code] for code in batch["groups"][batch["y"].argsort(), 0].tolist()]


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(1 | b)", "sd(b)"),
        ("(x | b)", "sd(b); sd(x | b); cor(intercept, x | b)"),
        ("(x || b)", "sd(b); sd(x | b)"),
        ("(0 + x | b) + (1 | b)", "sd(b); sd(x | b)"),
        ("(0 + x + log(z) | b)", "sd(x | b); sd(log(z) | b); cor(x, log(z) | b)"),
        ("(1 | a/b) + (1 | a) + (1 | b:a)", "sd(a); sd(a:b)"),
        ("(f || b)", "sd(b); sd(f[q] | b); sd(f[r] | b)"),
        ("(1 | b) + (0 + f || b)", "sd(b); sd(f[p] | b); sd(f[q] | b); sd(f[r] | b)"),
        ("(x | b) + (0 + z | b)", "sd(b); sd(x | b); cor(intercept, x | b); sd(z | b)"),
        ("a + (1 | a:f) + (1 | month(d)) + (1 | d)", "sd(a:f); sd(month(d)); sd(d)"),
    ],
)
def test_names(terms, expected):
    design = convert(f"y ~ {terms}")._design
    names = list(design.lines(build_model(*choose_priors(design, 10, {})).sample_prior(2)))
    assert names[names.index("sigma") + 1 :] == expected.split("; ")


def test_independent_effects_of_one_grouping_are_one_group_of_the_model():
    design = convert("y ~ (1 | b) + (0 + x | b) + (0 + z || b)")._design
    (group,) = build_model(*choose_priors(design, 10, {})).groups.values()
    assert (group.intercept, group.slopes, group.correlated) == (True, (0, 1), False)


def test_a_dot_leaves_out_the_grouping_columns():
    assert convert("y ~ . + (x | a:b) + (1 | month(d))").names == ["x", "z", "f[q]", "f[r]"]


@pytest.mark.parametrize(
    ("term", "priors", "unmixed"),
    [
        ("x * f |", {}, []),
        ("x * f |", {"sd(b)": "exponential(1)"}, [0]),
        ("x * f |", {"sd(x | b)": "exponential(1)", "sd(f|b)": "exponential(1)"}, [1, 2, 3]),
        ("x * f ||", {}, range(6)),
        ("0 + x * f |", {}, range(6)),
    ],
)
def test_the_models_effects_map_to_those_of_the_users_columns(term, priors, unmixed):
    frame = shops().sort_values("y")
    table = convert(f"y ~ z + ({term} b)", frame)
    design, _ = choose_priors(table._design, 10, priors)
    batch, (varying,) = table._under(design).read(slice(None)), design.varying
    z, x = batch["z"][batch["y"].argsort()].numpy(), frame.x.to_numpy()
    p, q, r = (frame.f.to_numpy() == level for level in "pqr")
    if varying.block.intercept:
        z, users = np.column_stack([x**0, z]), np.column_stack([x**0, x, q, r, x * q, x * r])
    else:
        users = np.column_stack([x, p, q, r, x * q, x * r])
    np.testing.assert_allclose(z, users @ varying.to_user, atol=1e-5)
    is_unmixed = np.count_nonzero(varying.to_user, 1) == 1
    assert is_unmixed[list(unmixed)].all()
    assert (abs(z[:, 1].mean()) < 1e-5) == (varying.block.intercept and 0 not in unmixed)


@given(st.lists(st.tuples(*[st.integers(0, 3)] * 3), min_size=1, max_size=30))
def test_combinations_are_numbered_in_order_and_others_are_new(rows):
    cells = groupings.distinct_rows(np.array(rows))
    known = sorted(set(rows))
    assert list(map(tuple, cells.tolist())) == known
    factor = groupings.Variable("v", (), levels=list("abcd"))
    everything = np.array(list(np.ndindex(5, 5, 5))) - 1
    expected = [known.index(row) if row in known else -1 for row in map(tuple, everything.tolist())]
    assert groupings.Grouping([factor] * 3, cells).code(everything).tolist() == expected


def test_colons_in_levels_do_not_merge_combinations():
    frame = {"y": [0.5, 1.5, 2.5, 3.5], "a": ["u:v", "u"] * 2, "b": ["w", "v:w"] * 2}
    assert labels_of_rows(convert("y ~ (1 | a:b)", frame)) == ['"u:v":w', 'u:"v:w"'] * 2


def test_codes_beyond_float32_take_two_numbers(monkeypatch):
    expected = convert("y ~ x + (1 | b) + (1 | a)").read(slice(None))
    monkeypatch.setattr(groupings, "_EXACT_CODES", 4)
    table = convert("y ~ x + (1 | b) + (1 | a)")
    assert table._rows.shape[1] == 5 and table._rows[:, 2:].max() < 4
    torch.testing.assert_close(table.read(slice(None)), expected)


@pytest.mark.parametrize("form", ["list", "pandas", "polars", "arrow", "parquet", "csv"])
def test_long_ids_stay_apart_also_beside_a_gap(tmp_path, form):
    ids = [2**62 + i % 3 for i in range(6)]
    data = {"y": np.arange(7) + 0.5, "id": [*ids, None]}
    if form == "pandas":
        data["id"] = pd.array(data["id"], "Int64")
    elif form in ("polars", "arrow"):
        data = pl.DataFrame(data) if form == "polars" else pa.table(data)
    elif form != "list":
        getattr(pl.DataFrame(data), f"write_{form}")(data := tmp_path / "rows")
    with warns(UserWarning, "dropped-rows", saying="dropped 1 of 7 rows: 1 missing 'id'"):
        assert labels_of_rows(convert("y ~ (1 | id)", data)) == list(map(str, ids))


def test_ids_that_were_rounded_get_a_warning():
    with warns(UserWarning, "rounded-ids", "id"):
        convert("y ~ (1 | id)", shops().assign(id=2.0**62 + 1000 * np.arange(240) % 7000))


def test_many_rare_ids_come_alike_from_a_frame_a_file_and_a_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("torchsmc.tables.sql.MOST_ENUM_LEVELS", 100)
    monkeypatch.setattr("torchsmc.tables.held.PIECE_CELLS", 1000)
    ids = [
        f"c{i}" if i % 2 else f"{i:05}" for i in np.random.default_rng(0).integers(999, size=900)
    ]
    frame = pd.DataFrame({"y": np.arange(900) + 0.5, "customer_id": ids})
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    cached = convert("y ~ (1 | customer_id)", path, cache=tmp_path)
    for table in convert("y ~ (1 | customer_id)", frame), cached, TableDataset.open(cached.folder):
        assert labels_of_rows(table) == ids


def test_a_day_is_one_level_however_it_is_spelled():
    frame = shops().sort_values("y")
    table = convert("y ~ (1 | d)", frame)
    respelled = TableDataset(frame.assign(d=frame.d.dt.strftime("%d/%m/%Y")), like=table)
    assert labels_of_rows(respelled) == labels_of_rows(table) == [*frame.d.dt.strftime("%F")]


def test_a_level_is_found_by_its_time_with_a_zone():
    frame = shops().assign(d=lambda rows: rows.d.dt.tz_localize("Europe/Oslo"))
    grouping = convert("y ~ (1 | d)", frame)._design.groupings[0]
    assert grouping.labels[grouping.find(frame.d[1])] == "2024-01-02"


@pytest.mark.parametrize("labels", [["40-41-77", "60-83-71"], ["08:30", "09:30"]])
def test_codes_that_look_like_dates_stay_as_they_are(labels):
    assert (
        labels_of_rows(convert("y ~ (1 | k)", {"y": [0.5, 1, 2, 3], "k": labels * 2})) == labels * 2
    )


def test_rows_for_a_fit_may_not_have_new_levels():
    frame = shops()
    table = convert("y ~ (1 | a:b)", frame[(frame.a != "north") | (frame.b != frame.b[0])])
    with raises(DataError, "new-level", saying=r"row 0 .* of 'a:b' is one that the fit never saw"):
        TableDataset(frame, like=table)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1 | one)", {}, "'one' has only one level, 'all'"),
        ("y ~ (1 | row)", {}, "'row' has a level for every row .* sigma"),
        ("y ~ (1 | d:a)", {"family": "student"}, "'d:a' has a level for every row"),
        ("y ~ (1 | shop)", {}, "has no column 'shop'"),
        ("y ~ (1 | empty)", {}, "no rows with a value in column 'empty'"),
        ("y ~ (1 | y)", {}, "both the target and a grouping"),
        ("y ~ (y | b)", {}, "both the target and a feature"),
        ("y ~ (one | b)", {}, "'one' never varies, so its slope"),
        ("y ~ (1 | b) + (x | b)", {}, "the intercept already varies"),
        ("y ~ (x | b) + (x || b)", {}, "already varies"),
        ("y ~ (x | a/b) + (0 + x | b:a)", {}, "'x' already varies"),
        ("y ~ (C(d) | b)", {}, r"100 correlated effects.*\(1 \| g/f\)"),
        ("y ~ name", {}, r"looks like an ID.*write \(1 \| name\)"),
        ("y ~ C(row)", {}, r"more than 200 levels.*write \(1 \| row\)"),
        ("y ~ `the town`", {"max_levels": 2}, r"write \(1 \| `the town`\)"),
        ("y ~ C(b)", {"max_columns": 5}, r"write \(1 \| b\)"),
    ],
)
def test_refusals(formula, options, message):
    frame = shops().assign(one="all", row=range(240), empty=None, name=lambda f: "n" + f.x.map(str))
    with pytest.raises(DataError, match=message):
        convert(formula, frame.assign(**{"the town": frame.a}), **options)


def test_a_level_for_every_row_suits_counts_but_hardly_classes():
    frame = shops().assign(row=range(240))
    assert convert("b ~ (1 | row)", frame, family="poisson").notes == []
    with warns(
        UserWarning, "level-for-each-row", saying="a level for every row .* the prior shapes it"
    ):
        convert("y > 5 ~ (1 | row)", frame)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1 | b)", {"num_particles": 50}, "num_particles is an option of ParticleFilter"),
        ("y ~ x", {"num_draws": 50}, "num_draws is an option of GibbsSampler"),
        ("y ~ (x | b)", {"priors": {"sd(c)": "exponential(1)"}}, r"Did you mean 'sd\(b\)'"),
        ("y ~ (x | b)", {"priors": {"sd(b)": "normal(0, 1)"}}, "must be one of HalfNormal"),
        ("y ~ (x | b)", {"priors": {"cor(intercept, x | b)": "normal(0, 1)"}}, "LKJ"),
    ],
)
def test_bad_options(formula, options, message):
    with pytest.raises(ValueError, match=message):
        torchsmc.regress(formula, shops(), **options)
