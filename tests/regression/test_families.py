"""Each family from a formula, against statsmodels' and R's maximum likelihood."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from experiments.benchmarks import formulas as benchmark
from tests.regression.test_regress import assert_agrees, regress
from torchsmc import TableFit
from torchsmc.cli import main
from torchsmc.data import TableDataset


@pytest.mark.parametrize(
    "family", ["binomial", "negative-binomial", "gamma", "student", "ordinal", "multinomial"]
)
def test_agrees_with_statsmodels(device, family):
    frame = benchmark.simulate(family, 3000, 0)
    frame["g"] = np.where(frame.g.cat.codes < 6, "a", "b")
    formula = f"{benchmark.TARGETS.get(family, 'y')} ~ x2 * g + z"
    fit = regress(formula, frame, family=family, device=device)
    assert_agrees(fit, benchmark.fit_statsmodels(family, frame, terms="x2 * g + z"))


@pytest.mark.parametrize("name", ["quine", "Insurance", "housing", "lung"])
def test_agrees_with_r(data_dir, device, name):
    folder = data_dir / "regression"
    case = json.loads((folder / "reference.json").read_text())[name]
    frame, options = pd.read_csv(folder / case["file"]), {"family": case["family"]}
    if name == "housing":
        frame["Sat"] = pd.Categorical(frame.Sat, ["Low", "Medium", "High"], ordered=True)
        options = {"weights": "Freq"}
    if name == "Insurance":  # R sorts by its locale
        frame["Group"] = pd.Categorical(frame.Group, ["<1l", ">2l", "1-1.5l", "1.5-2l"])
        frame["Age"] = pd.Categorical(frame.Age, ["<25", ">35", "25-29", "30-35"])
    fit = regress(case["formula"], frame, device=device, **options)
    ours = {k.replace("[", "").replace("]", ""): v for k, v in fit.coefficients.items()}
    ours["(Intercept)"] = ours.get("intercept")
    # On so few rows a posterior is skewed, and also carries the uncertainty of `shape`.
    for term, (estimate, error) in case["coefficients"].items():
        found = ours[term.replace("factor(District)", "District")]
        assert abs(found["mean"] - estimate) < 0.35 * error, term
        assert found["sd"] == pytest.approx(error, rel=0.2), term
    if shape := case.get("theta", [None])[0] or ("scale" in case and 1 / case["scale"]):
        assert abs(ours["shape"]["mean"] - shape) < ours["shape"]["sd"]


def test_student_keeps_the_digits_of_rows_beside_a_wild_outlier():
    frame = benchmark.simulate("student", 500, 0)
    frame.loc[0, "y"] = 1e12
    table = TableDataset(frame, formula="y ~ z", family="student")
    centre, scale = table._design.target_units
    stored = centre + scale * table.read(slice(None))[1].double().numpy()
    np.testing.assert_allclose(np.sort(stored), np.sort(frame.y), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "priors", "name"),
    [
        ("gamma", {"shape": "gamma(3e6, 1e6)"}, "shape"),
        ("student", {"sigma": "log_normal(1.0986, 0.001)"}, "sigma"),
        ("ordinal", {"x2": "normal(3, 0.001)"}, "x2"),
        ("multinomial", {"x2": "laplace(3, 0.001)"}, "2: x2"),
    ],
)
def test_a_tight_prior_holds_its_parameter(device, family, priors, name):
    frame = benchmark.simulate(family, 60, 0).assign(x2=lambda f: f.x2 / 100)
    with warnings.catch_warnings(action="ignore"):  # of the conflict with the rows
        fit = regress("y ~ x2 * z", frame, family=family, priors=priors, device=device)
    assert fit.coefficients[name]["mean"] == pytest.approx(3, abs=0.01)


def by_hand(fit, frame, prefix=""):
    """The linear predictor of `x2 + offset(z)`, `[draws, rows]`, from the named draws."""
    draws = {name: values.cpu().numpy()[:, None] for name, values in fit.named.draws.items()}
    eta = draws.get(f"{prefix}intercept", 0) + draws[f"{prefix}x2"] * frame.x2.values
    return draws, eta + frame.z.values


@pytest.mark.parametrize(
    "family", ["binomial", "gamma", "student", "weibull", "ordinal", "multinomial"]
)
def test_predictions_follow_from_the_named_draws_also_after_saving(tmp_path, device, family):
    frame = benchmark.simulate(family, 200, 0).assign(z=lambda f: 3 + f.z / 4, n=[1, 2] * 100)
    formula = f"{benchmark.TARGETS.get(family, 'y')} ~ x2 + offset(z)"
    regress(formula, frame, family=family, weights="n", device=device).save(tmp_path / "fit.pt")
    fit, new = TableFit.load(tmp_path / "fit.pt", device), frame[:5][["x2", "z"]]
    draws, eta = by_hand(fit, new, "1: " * (family == "multinomial"))
    if family == "ordinal":
        below = special.expit(np.stack([draws[f"{k}|{k + 1}"] - eta for k in range(3)], -1))
        means = np.diff(below, prepend=0, append=1)
    elif family == "multinomial":
        means = special.softmax(np.stack([0 * eta, eta, by_hand(fit, new, "2: ")[1]], -1), -1)
    elif family == "weibull":
        means = stats.weibull_min.mean(draws["shape"], scale=np.exp(eta))
    else:
        means = {"binomial": special.expit, "gamma": np.exp, "student": np.array}[family](eta)
    expected = np.tensordot(fit.named.log_weights.exp().cpu().numpy(), means, 1)
    np.testing.assert_allclose(fit.predict(new), expected, rtol=1e-5)


def test_the_command_predicts_a_column_for_each_class(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = benchmark.simulate("ordinal", 200, 0)
    frame.assign(y=np.array(["none", "=mild", "bad", "worst"])[frame.y]).to_csv("rows.csv")
    formula = "C(y, levels=['none', '=mild', 'bad', 'worst']) ~ z"
    assert main(["fit", "rows.csv", "--formula", formula, "--out", "fit.pt"]) == 0
    assert "none|=mild" in capsys.readouterr().out
    assert main(["predict", "fit.pt", "rows.csv", "--out", "out.csv"]) == 0
    found = pd.read_csv("out.csv", index_col="row")
    assert list(found) == [f"prediction[{level}]" for level in ("none", "=mild", "bad", "worst")]
    np.testing.assert_allclose(found.mean(), np.bincount(frame.y) / 200, atol=0.02)


def test_the_benchmark_runs(tmp_path):
    benchmark.main(["--size=3000", "--families=logistic", f"--out={tmp_path}"])
    gap = (tmp_path / "formulas.md").read_text().splitlines()[-1].split("|")[-3]
    assert float(gap) < 0.3
