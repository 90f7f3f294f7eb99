"""Questions to a fit, against sums over its named draws in the table's own units."""

import json
import pickle
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special

import torchsmc
from tests.regression.test_changes import make_rows, regress
from tests.support import Z, raises, warns
from torchsmc import families
from torchsmc.regression import averages, shifts
from torchsmc.regression.design import design_of

ROWS = make_rows(400)
FEW = ROWS[:5]


@pytest.fixture(scope="module")
def spread():
    return regress("price ~ x + offset(n); sigma ~ flag", ROWS)


@pytest.fixture(scope="module")
def counts():
    formula = "hits ~ x + town + offset(log(n))"
    return regress(formula, ROWS, family="negative-binomial", weights="w")


@pytest.fixture(scope="module")
def grades():
    return regress("grade ~ x + offset(n / 9)", ROWS, family="ordinal")


@pytest.fixture(scope="module")
def classes():
    return regress("grade ~ x", ROWS, family="multinomial")


@pytest.fixture(scope="module")
def shops():
    return regress("price ~ x + n + (n | shop)", ROWS)


def line(fit, rows, prefix=""):
    """`[draws, rows]`: the predictor, from the coefficients whose names have the prefix."""
    columns = {"intercept": 1, **rows, **{f"town[{k}]": rows.town == k for k in "bc"}}
    draws = fit.named.draws
    used = [name for name in columns if prefix + name in draws]
    return sum(np.outer(draws[prefix + k], np.ones(len(rows)) * columns[k]) for k in used)


def constant(fit, name, rows):
    return np.outer(fit.named.draws[name], np.ones(len(rows)))


def count_means(fit, rows):
    return np.exp(line(fit, rows)) * rows.n.to_numpy()


def cutpoints(fit, rows):
    return np.dstack([constant(fit, name, rows) for name in ("0|1", "1|2")])


def grade_odds(fit, rows):
    return line(fit, rows) + rows.n.to_numpy() / 9


def grade_chances(fit, rows):
    below = special.expit(cutpoints(fit, rows) - grade_odds(fit, rows)[..., None])
    return np.diff(below, prepend=0, append=1)


def class_odds(fit, rows):
    return np.dstack([line(fit, rows, f"{k}: ") for k in (1, 2)])


BY_HAND = [
    ("spread", "mean", lambda fit, rows: line(fit, rows) + rows.n.to_numpy()),
    ("spread", "mu", lambda fit, rows: line(fit, rows) + rows.n.to_numpy()),
    ("spread", "sigma", lambda fit, rows: np.exp(line(fit, rows, "sigma: "))),
    ("counts", "mean", count_means),
    ("counts", "shape", lambda fit, rows: constant(fit, "shape", rows)),
    ("grades", "mean", grade_chances),
    ("grades", "log_odds", grade_odds),
    ("grades", "cutpoints", cutpoints),
    ("classes", "log_odds", class_odds),
    ("classes", "mean",
     lambda fit, rows: special.softmax(np.insert(class_odds(fit, rows), 0, 0, 2), 2)),
]  # fmt: skip


@pytest.mark.parametrize(("name", "of", "by_hand"), BY_HAND)
def test_each_draw_is_one_of_the_posteriors_and_intervals_hold_their_share(
    request, name, of, by_hand
):
    fit = request.getfixturevalue(name)
    exact, found = by_hand(fit, FEW), fit.simulate(FEW, 20, of=of, seed=0).numpy()
    assert found.shape == (20, *exact.shape[1:])
    gaps = np.abs(found[:, None] - exact).reshape(20, len(exact), -1).max(2).min(1)
    assert gaps.max() < 1e-4 * exact.std(0).max()
    lower, upper = (end.numpy() for end in fit.predict_interval(FEW, 0.8, of=of))
    weights = fit.named.log_weights.exp().numpy()
    for tail in (exact < lower, exact > upper):
        np.testing.assert_allclose(np.tensordot(weights, tail, 1), 0.1, atol=0.015)


TARGETS = {"binary": "y", "trials": "cbind(hits, w)", "ranks": "grade", "classes": "grade"}


@pytest.mark.parametrize(
    ("target", "options"),
    [
        *((None, {"family": name}) for name in families.names()),
        ("n", {"link": "log"}),
        ("y", {"link": "cloglog"}),
        ("price | se(w, sigma=TRUE)", {}),
        ('Surv(price, flag, type="left")', {"family": "linear"}),
    ],
)
@pytest.mark.filterwarnings("ignore::torchsmc.errors.Note")
def test_every_family_answers(target, options):
    """Draws from the prior serve as well as any."""
    if target is None:
        kind = families.family_type(options["family"])
        target = TARGETS.get(kind.target, "hits" if kind.is_discrete else "I(n / 6)")
    fit = regress(f"{target} ~ x", ROWS, prior_only=True, prior_scale=0.3, **options)
    family, named = design_of(fit).likelihood, fit.named.draws

    def sorted_draws(of):  # as many as there are, so that each comes once
        return fit.simulate(FEW, len(fit.named.log_weights), of=of).sort(0).values

    for name in set(family.extra_names) & set(named):
        np.testing.assert_allclose(sorted_draws(name)[:, 0], named[name].sort().values, 1e-5)
    if not fit.classes:
        first = family.link.to_parameter(torch.tensor(line(fit, FEW))).sort(0).values
        np.testing.assert_allclose(sorted_draws(family.parameters[0].name), first, 1e-4, 1e-4)
    averaged = torch.stack(list(fit.average(FEW[:1]).draws.values()), -1).sort(0).values
    np.testing.assert_allclose(averaged, sorted_draws("mean")[:, 0].view_as(averaged), 1e-4, 1e-4)


def test_the_population_needs_no_groups(shops, tmp_path):
    rows, exact = FEW[["x", "n"]], line(shops, FEW)
    rows.to_csv(tmp_path / "rows.csv")
    error = Z * exact.std(0).max() / 400**0.5
    for data in (rows, FEW, tmp_path / "rows.csv"):
        np.testing.assert_allclose(shops.predict(data, population=True), exact.mean(0), atol=error)
    draws = shops.simulate(rows, 50, of="mean", population=True, seed=0).numpy()
    assert np.abs(draws[:, None] - exact).max(2).min(1).max() < 1e-3
    ends = torch.stack(shops.predict_interval(rows, 0.5, of="mean", population=True))
    np.testing.assert_allclose(ends, np.quantile(exact, [0.25, 0.75], 0), atol=1.4 * error)
    sd = np.sqrt(exact.var(0) + (constant(shops, "sigma", FEW) ** 2).mean(0))
    outcomes = shops.simulate(rows, 4000, population=True, seed=0)
    np.testing.assert_allclose(outcomes.std(0), sd, rtol=Z / 8000**0.5)
    found = shops.average(rows, population=True).mean["average"]
    assert found == pytest.approx(shops.predict(rows, population=True).mean())


@pytest.mark.parametrize("cells", [2**22, 2**6])
def test_averages_are_weighted_sums_draw_by_draw(counts, grades, monkeypatch, cells, tmp_path):
    monkeypatch.setattr(averages, "EXPANDED_CELLS", cells)
    rows = pd.concat([ROWS[:60], ROWS[:30]])
    rows["town"] = pd.Categorical(rows.town, ["c", "a", "b"])
    means, found = count_means(counts, rows), counts.average(rows, ["town", "flag"], "x")
    assert list(found.draws) == [f"town[{t}]:flag[{f}]" for t in "cab" for f in (0, 1)]
    assert torch.equal(found.log_weights, counts.named.log_weights)
    for (town, flag), own in rows.groupby(["town", "flag"], observed=True).indices.items():
        exact = np.average(means[:, own], 1, rows.x.iloc[own])
        np.testing.assert_allclose(found.draws[f"town[{town}]:flag[{flag}]"], exact)
    np.testing.assert_allclose(counts.average(rows).draws["average"], means.mean(1))
    found.save(tmp_path / "cells.pt")
    assert torchsmc.Posterior.load(tmp_path / "cells.pt").mean == found.mean
    exact = grade_chances(grades, rows[rows.shop == 10]).mean(1)[:, 2]
    np.testing.assert_allclose(grades.average(rows, "shop").draws["2: shop[10]"], exact)


def test_gaps_and_empty_cells_are_left_out(counts):
    rows = FEW.assign(k=["u", "u", None, "v", "w"], x=[9, np.nan, 9, 9, 9], w=[1, 1, 1, 0, 1])
    with warns(UserWarning, "dropped-rows", saying="left out 1") as notes:
        found = counts.average(rows, "k", "w")
    assert list(found.draws) == ["k[u]", "k[w]"] and len(notes) == 2
    np.testing.assert_allclose(found.draws["k[u]"], count_means(counts, rows)[:, 0])


@pytest.mark.filterwarnings("ignore::torchsmc.errors.Note")
def test_the_rows_of_a_new_level_share_its_effects(shops, monkeypatch):
    named, random = shops.named.draws, np.random.default_rng(0)
    a, b = named["sd(shop)"], 3 * named["sd(n | shop)"]
    between = float((a**2 + b**2 + 2 * a * b * named["cor(intercept, n | shop)"]).mean())
    rows = pd.DataFrame({"x": random.normal(10, 1, 120), "n": 3.0, "town": "a"})
    within = line(shops, rows).mean(1).var()
    for num_levels in (1, 30):
        found = shops.average(rows.assign(shop=100 + np.arange(120) % num_levels))
        exact = np.sqrt(within + between / num_levels)
        assert float(found.stddev["average"]) == pytest.approx(exact, rel=Z / 800**0.5)
    # Wherever they come, and beside known levels.
    rows = rows.assign(shop=np.arange(120) % 20)
    whole = shops.average(rows, "shop").draws
    monkeypatch.setattr(averages, "EXPANDED_CELLS", 2**15)
    for name, draws in shops.average(rows[::-1], "shop").draws.items():
        torch.testing.assert_close(draws, whole[name])
    known = rows[rows.shop == 7]
    assert whole["shop[7]"].mean() == pytest.approx(shops.predict(known).mean())
    torch.testing.assert_close(shops.average(known).draws["average"], whole["shop[7]"])


def test_an_effect_in_a_new_level_has_the_spread_between_levels(shops):
    found = shops.effect_of("n", FEW.assign(shop=[3, 3, 99, 99, 99]), by="shop")
    named = shops.named.draws
    exact = float((named["n"].var() + (named["sd(n | shop)"] ** 2).mean()).sqrt())
    assert found["n | shop[99]"]["sd"] == pytest.approx(exact, rel=Z / 800**0.5)
    own = shops.coefficients["n"]["mean"] + shops.effects("shop")["3"]["n"]["mean"]
    entry = found["n | shop[3]"]
    assert entry["mean"] == pytest.approx(own, abs=Z * entry["sd"] / 400**0.5)


@pytest.mark.filterwarnings("ignore::torchsmc.errors.Note")
def test_effects_in_a_later_parameter():
    """The prior's draws serve, with sds so narrow that the moments are well determined."""
    priors = {"sd(shop)": "half_normal(0.3)", "zero: sd(shop)": "half_normal(1)"}
    options = {"family": "zero-inflated-poisson", "prior_only": True, "prior_scale": 0.2}
    fit = regress("hits ~ x + (1 | shop); zero ~ n + (1 | shop)", ROWS, priors=priors, **options)
    named, logits = fit.named.draws, line(fit, FEW, "zero: ")
    exact = special.expit(-logits) * np.exp(line(fit, FEW))
    found = fit.average(FEW.drop(columns="shop"), population=True).draws["average"]
    np.testing.assert_allclose(found, exact.mean(1))
    rows = FEW.iloc[[0, 0, 0]].assign(shop=[98, 98, 99])
    zeros = fit.simulate(rows, 4000, of="zero", seed=0).logit()
    assert torch.equal(zeros[:, 0], zeros[:, 1])
    between = float((2 * named["zero: sd(shop)"] ** 2).mean())
    assert float((zeros[:, 0] - zeros[:, 2]).var()) == pytest.approx(between, rel=Z * 0.045)
    averaged, drawn = fit.average(rows[:2]), fit.simulate(rows, 20_000, of="mean", seed=0)[:, 0]
    error = float(averaged.mcse["average"])
    assert float(averaged.mean["average"]) == pytest.approx(float(drawn.mean()), abs=Z * error)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("grade ~ town + (1 | shop)", "multinomial"),
        ("grade ~ town + s(x) + (1 | shop)", "ordinal"),
        ("hits ~ s(x, by=town); zero ~ town + (n | shop)", "hurdle-poisson"),
        ("n ~ town + te(x, price); sigma ~ town", "lognormal"),
    ],
)
@pytest.mark.filterwarnings("ignore::torchsmc.errors.Note")
def test_questions_agree_with_predict_on_smooths_and_joint_models(formula, family, monkeypatch):
    monkeypatch.setattr(shifts, "is_worth_keeping", lambda *_: True)
    fit = regress(formula, ROWS, family=family, prior_only=True, prior_scale=0.2)
    rows = ROWS[:20]
    before, after = (fit.predict(rows.assign(town=k)).mean(0).flatten() for k in "ab")
    found = fit.effect_of("town", rows, between=("a", "b"))
    np.testing.assert_allclose([own["mean"] for own in found.values()], after - before, 1e-4, 1e-6)
    found = list(fit.average(rows, population=True).mean.values())
    np.testing.assert_allclose(found, fit.predict(rows, population=True).mean(0).flatten(), 1e-4)


def test_a_mean_that_a_few_new_effects_decide_is_doubted():
    year = np.arange(90) % 3
    rows = {"year": year, "y": np.random.default_rng(0).poisson(np.array([3, 40, 1])[year])}
    fit = regress("y ~ (1 | year)", rows, family="poisson")
    with warns(torchsmc.InferenceWarning, "unstable-mean", saying=r"of 'year\[7\]',"):
        fit.average({"year": [0, 7]}, "year")


def test_rows_that_repeat_are_predicted_once(counts, monkeypatch):
    random, size = np.random.default_rng(0), 200_000
    rows = {"x": random.integers(8, 13, size), "n": np.ones(size)}
    rows["town"] = pd.Categorical.from_codes(random.integers(0, 3, size), list("abc"))
    monkeypatch.setattr(averages, "predictions", spy := Mock(wraps=averages.predictions))
    found = counts.average(rows, "town")
    table = pd.DataFrame(rows).query("town == 'b'").value_counts().reset_index()
    exact = np.average(count_means(counts, table), 1, table["count"])
    np.testing.assert_allclose(found.draws["town[b]"], exact)
    assert sum(len(call.args[2]["x"]) for call in spy.call_args_list) < size / 100


@pytest.mark.parametrize("keeps", [False, True])
def test_effects_by_cell_and_as_ratios(counts, spread, classes, monkeypatch, keeps):
    monkeypatch.setattr(shifts, "is_worth_keeping", lambda *_: keeps)
    rows = ROWS[ROWS.flag == 1]
    before, after = (count_means(counts, rows.assign(town=k)) @ rows.w for k in "ac")
    found = counts.effect_of("town", by="flag", interval=0.5)
    assert list(found) == [f"town[{k}] | flag[{f}]" for k in "bc" for f in (0, 1)]
    draws = found.posterior.draws["town[c] | flag[1]"]
    np.testing.assert_allclose(draws, (after - before) / rows.w.sum())
    assert (
        found["town[c] | flag[1]"]["upper"] == found.posterior.quantile(0.75)["town[c] | flag[1]"]
    )
    assert "75%" in str(found) and "town[b] | flag[0]" in str(found)
    assert json.loads(json.dumps(found)) == pickle.loads(pickle.dumps(found)) == found
    ratio = counts.effect_of("x", step=2, ratio=True).posterior.draws["x"]
    np.testing.assert_allclose(ratio, (2 * counts.named.draws["x"]).exp())
    low, high = (BY_HAND[0][2](spread, ROWS.assign(x=x)).mean(1) for x in (15, 20))
    ratio = spread.effect_of("x", between=(15, 20), ratio=True).posterior.draws["x[20]"]
    np.testing.assert_allclose(ratio, high / low)
    low, high = (BY_HAND[-1][2](classes, rows.assign(x=rows.x + k)).mean(1) for k in (0, 1))
    ratio = classes.effect_of("x", by="flag", ratio=True).posterior.draws["2: x | flag[1]"]
    np.testing.assert_allclose(ratio, (high / low)[:, 2])


def test_a_ratio_to_what_may_be_zero_is_doubted(spread):
    entries = spread.coefficients
    root = -(entries["intercept"]["mean"] + ROWS.n.mean()) / entries["x"]["mean"]
    with warns(torchsmc.InferenceWarning, "unstable-ratio"):
        spread.effect_of("x", between=(root, 12), ratio=True)


def summary_lines(text):
    header, *lines = (own.rsplit(None, 5) for own in text.split("\n\n")[1].split("\n"))
    return header, {name: list(map(float, numbers)) for name, *numbers in lines}


def test_a_summary_exponentiates_the_draws_of_logs(counts, spread, grades, shops):
    header, lines = summary_lines(counts.summary(0.8, exponentiate=True))
    assert header == ["mean", "sd", "10%", "90%", "mcse"]
    assert list(lines) == ["exp(intercept)", "exp(x)", "exp(town[b])", "exp(town[c])", "shape"]
    weights, draws = counts.named.log_weights.exp(), counts.named.draws["intercept"].exp()
    ends = counts.named.quantile([0.1, 0.9])["intercept"].exp().tolist()
    sd = float(weights @ (draws - weights @ draws) ** 2) ** 0.5
    assert lines["exp(intercept)"][:4] == pytest.approx(
        [float(weights @ draws), sd, *ends], abs=sd / 100
    )
    names = ["intercept", "x", "exp(sigma: intercept)", "exp(sigma: flag)"]
    assert list(summary_lines(spread.summary(exponentiate=True))[1]) == names
    assert list(summary_lines(grades.summary(exponentiate=True))[1]) == ["exp(x)", "0|1", "1|2"]
    assert "exp(x)" in regress("log(n) ~ x", ROWS).summary(exponentiate=True)
    with raises(ValueError, "not-a-log"):
        shops.summary(exponentiate=True)


@pytest.mark.parametrize(
    ("ask", "error", "kind"),
    [
        (lambda fit: fit.simulate(FEW, 5, of="sigma"), ValueError, "unknown-choice"),
        (lambda fit: fit.summary(95), ValueError, "out-of-range"),
        (lambda fit: fit.average(FEW, "region"), torchsmc.DataError, "no-column"),
        (lambda fit: fit.effect_of("x", by="region"), torchsmc.DataError, "no-column"),
        (lambda fit: fit.average(FEW, FEW.town), TypeError, "wrong-type"),
        (lambda fit: fit.average(FEW, weights=FEW.w), TypeError, "wrong-type"),
        (lambda fit: fit.average(FEW.assign(w=-1), weights="w"), ValueError, "impossible-value"),
        (lambda fit: fit.average(FEW.assign(w=0), "town", "w"), torchsmc.DataError, "no-rows"),
    ],
)
def test_refusals(counts, ask, error, kind):
    with raises(error, kind):
        ask(counts)
