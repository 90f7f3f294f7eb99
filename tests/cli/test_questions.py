"""The subcommands that question a saved fit give what its methods do."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import torchsmc
from tests.regression.test_changes import make_rows, regress
from torchsmc.cli import main

ROWS = make_rows(200).assign(note=["=1+1", "b"] * 100)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("questions")
    fit = regress("hits ~ x + town + (1 | shop)", ROWS, family="negative-binomial")
    fit.save(folder / "fit.pt")
    ROWS.to_csv(folder / "rows.csv", index=False)
    ROWS[["x", "town"]][:4].to_csv(folder / "new.csv", index=False)
    return folder, fit


@pytest.fixture
def run(saved, capsys, monkeypatch):
    monkeypatch.chdir(saved[0])

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()[status]

    return run


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_rows_of_the_population(saved, run):
    fit, rows = saved[1], ROWS[:4]
    found = table(run("predict fit.pt new.csv --population --interval 0.5 --interval-of shape"))
    np.testing.assert_allclose(found.prediction, fit.predict(rows, population=True))
    ends = fit.predict_interval(rows, 0.5, of="shape", population=True)
    np.testing.assert_allclose(found[["lower[shape]", "upper[shape]"]].T, ends)
    found = table(run("simulate fit.pt new.csv --population --of mean --draws 3 --keep town"))
    assert list(found) == ["row", "town", "draw1", "draw2", "draw3"]
    expected = fit.simulate(rows, 3, of="mean", population=True, seed=0)
    np.testing.assert_allclose(found.iloc[:, 2:].T, expected)
    assert "--of must be one of" in run("simulate fit.pt rows.csv --of sigma", 1)


def test_averages_and_effects(saved, run):
    fit = saved[1]
    found = table(run("average fit.pt rows.csv --by note,flag --weights n --posterior draws.pt"))
    assert found[["note", "flag"]].values.tolist() == [
        [k, f] for k in ("'=1+1", "b") for f in (0, 1)
    ]
    for posterior in fit.average(ROWS, ["note", "flag"], "n"), torchsmc.Posterior.load("draws.pt"):
        np.testing.assert_allclose(found["mean"], list(posterior.mean.values()))
    found = table(run("effect-of fit.pt x rows.csv --by town --between -1 9 --ratio --interval .5"))
    expected = fit.effect_of("x", by="town", between=(-1, 9), ratio=True, interval=0.5)
    assert found.effect.tolist() == ["x[9]"] * 3
    np.testing.assert_allclose(found.upper, [entry["upper"] for entry in expected.values()])


def test_summaries_and_plots(saved, run):
    fit = saved[1]
    assert (
        run("summary fit.pt --interval 0.5 --exponentiate")
        == fit.summary(0.5, exponentiate=True) + "\n"
    )
    entry = json.loads(run("summary fit.pt --exponentiate --json"))["coefficients"]["exp(x)"]
    assert entry["mean"] == pytest.approx(float(fit.named.draws["x"].exp().mean()))
    assert "no coefficient" in run("fit rows.csv --formula price~x --exponentiate --out p.pt", 1)
    assert "sigma" in run("summary p.pt")
    run("plot fit.pt x rows.csv --by town --of outcome --show-rows --out x.svg")
    assert "town=b" in (saved[0] / "x.svg").read_text()
