"""Times, series and formulas as people give them, and what is refused."""

import csv
import io
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsmc
from tests.support import raises, warns
from torchsmc import DataError, plots
from torchsmc.cli.main import main
from torchsmc.errors import Note
from torchsmc.regression.design import design_of

Y = np.random.default_rng(0).normal(size=24).cumsum()
SHOPS = pd.DataFrame({
    "shop": ["a"] * 14 + ["b$"] * 10,
    "day": [*pd.date_range("2024-02-20", periods=14), *pd.date_range("2024-02-25", periods=10)],
    "x": np.arange(24.0) % 3,
    "y": Y,
})  # fmt: skip
LATER = pd.DataFrame({"shop": ["b$", "a"], "day": ["2024-03-08", "2024-03-05"], "x": [1.0, 0]})


def prior(rows, formula="y ~ level()", **options):
    """It reads the rows as a fit does, and costs nothing more."""
    options = {"time": "t", "prior_only": True, "num_particles": 8, "progress": False, **options}
    return torchsmc.regress(formula, rows, **options)


@pytest.fixture(scope="module")
def fit():
    options = {"time": "day", "series": "shop", "num_particles": 100, "seed": 0, "progress": False}
    return torchsmc.regress("y ~ level() + x", SHOPS, **options)


MONTHS = pd.period_range("2023-03", periods=24, freq="M")
TIMES = {
    "1": np.arange(24) + 1871,
    "0.0833333": (1949 + np.arange(24) / 12).round(3),
    "1 day": pd.date_range("2024-03-20", periods=24, tz="Europe/Oslo"),
    "7 days": pd.date_range("2024-01-01", periods=24, freq="7D").strftime("%d/%m/%Y"),
    "7 days ": pd.date_range("2024-11-04", periods=24, freq="7D").strftime("%G-W%V"),
    "7 days  ": pd.period_range("2024-01-01", periods=24, freq="W"),
    "28 days": pd.date_range("2024-01-01", periods=24, freq="28D"),
    "1 day ": pd.date_range("2023-12-20", periods=24).strftime("%Y%m%d").astype(int),
    "1 hour": pd.date_range("2024-10-26 20:00", periods=24, freq="h", tz="Europe/Oslo"),
    "1 hour ": pd.date_range("2024-10-26 20:00", periods=24, freq="h", tz="Europe/Oslo").astype(
        str
    ),
    "15 minutes": pd.date_range("2024-01-01", periods=24, freq="15min"),
    "1 month": MONTHS,
    "1 month ": MONTHS.astype(str),
    "1 month  ": MONTHS.strftime("%b %Y"),
    "1 month   ": MONTHS.strftime("%Y%m").astype(int),
    "1 month    ": MONTHS.to_timestamp(how="end").normalize(),
    "3 months": pd.period_range("2001Q2", periods=24, freq="Q").astype(str),
    "1 month     ": pd.date_range("2023-03", periods=24, freq="BME"),
    "1 month      ": pd.date_range("2023-03", periods=24, freq="BMS"),
    "1 day  ": pd.date_range("2024-03-20", periods=24, tz="Europe/Oslo").tz_convert("UTC"),
    "6 hours": pd.date_range("2024-03-28", periods=24, freq="6h").tz_localize("Europe/Oslo"),
    "7 days   ": pd.date_range("2020-11-02", periods=24, freq="7D").strftime("%G%V").astype(int),
    "3 months ": pd.period_range("2001Q2", periods=24, freq="Q").strftime("%Y%q").astype(int),
    "12 months": pd.date_range("1990-07-01", periods=24, freq="12MS"),
}


@pytest.mark.parametrize("step", TIMES)
def test_times_lie_on_their_steps(step):
    rows = pd.DataFrame({"t": TIMES[step], "y": Y}).drop(index=[3, 9, 10])
    fit = prior(rows[:-2].iloc[::-1])
    calendar = design_of(fit).calendar
    assert str(calendar).startswith(step.strip()[:5]) and design_of(fit).num_gaps == 3
    lower, upper = fit.predict_interval(rows[-2:])
    assert (upper - lower).diff() > 0


def test_a_step_is_the_plainest_that_fits_and_need_not_be_the_commonest():
    jitter = np.random.default_rng(0).uniform(0, 0.6, 24)
    for times, step in [
        (60 * np.arange(24) + jitter, 60),
        (TIMES["0.0833333"], 1 / 12),
        (np.cumsum([1, 2, 2, 3] * 6), 1),
    ]:
        assert design_of(prior({"t": times, "y": Y})).calendar.step == step


def test_times_may_be_a_frames_index():
    rows = SHOPS.set_index(["shop", "day"])
    fit = prior(rows, "y ~ level() + .", time="day", series="shop")
    assert fit.predict(LATER.set_index(["shop", "day"])).equal(fit.predict(LATER))


def test_a_period_that_counts_working_days_gets_a_note():
    rows = {"t": pd.bdate_range("2024-01-01", periods=24), "y": Y}
    with warns(Note, "period-of-rows", saying=r"5 rows but 7 steps.*season\(7\)"):
        prior(rows, "y ~ level() + season(5)")
    assert not prior(rows, "y ~ level() + season(7)").notes


@pytest.mark.parametrize(
    ("times", "kind", "saying"),
    [
        ([1, 2, 3, 2, 5], "repeated-time", "row 3.*time 2 is also that of .*row 1.*series="),
        ([1, 2, 3, 3.5, 5, 6, 7], "uneven-time", "row 3.*3.5 is uneven.*2.5 steps of 1"),
        (
            ["2024-01-01", "2024-02-01", "2024-03-15", "2024-04-01", "2024-05-01"],
            "uneven-time",
            "row 2",
        ),
        ([1, 2, 3, 4, 1e9], "long-gap", "row 4"),
        (["2024-01", "2024-02", "2024-13", "2024-04"], "not-a-date", "row 2.*2024-13"),
        (["spring", "summer", "autumn"], "not-times", "spring"),
        ([1, 1, 1], "too-few-times", "'t'"),
    ],
)
def test_bad_times_name_their_row(times, kind, saying):
    with raises(DataError, kind, saying=saying):
        prior({"t": times, "y": Y[: len(times)]})


@pytest.mark.parametrize(
    ("formula", "options", "kind"),
    [
        ("y ~ level()", {"time": None}, "formula"),
        ("y ~ level()", {"time": None, "series": "shop"}, "needs-option"),
        ("y ~ x", {}, "no-terms"),
        ("y ~ level() + level():x", {}, "formula"),
        ("y ~ season(1.5)", {}, "formula"),
        ("y ~ season(12, 7)", {}, "formula"),
        ("y ~ season(365, 40)", {}, "formula"),
        ("y ~ season(12) + season(4)", {}, "formula"),
        ("y ~ arma(0, 0)", {}, "formula"),
        ("y ~ arma(1) + arma(2)", {}, "formula"),
        ("y ~ level() + (1 | shop)", {}, "not-in-time"),
        ("y ~ level() + s(t)", {}, "not-in-time"),
        ("y ~ level(); sigma ~ x", {}, "not-in-time"),
        ("y ~ level() + x", {"priors": {".": "horseshoe()"}}, "not-in-time"),
        ("y ~ level()", {"family": "poisson"}, "not-in-time"),
        ("y ~ level()", {"weights": "x"}, "not-in-time"),
        ("y ~ level()", {"family": "lognormal"}, "impossible-value"),
        ("y ~ level()", {"priors": {"sd(slope)": "half_normal(1)"}}, "unknown-term"),
    ],
)
def test_refusals(formula, options, kind):
    with raises(ValueError, kind):
        prior(SHOPS.assign(t=np.arange(24)), formula, **options)


@pytest.mark.parametrize(
    ("formula", "series", "lines"),
    [
        (
            "y ~ level() + trend() + .",
            "shop",
            ["x", "sd(level)", "sd(slope)", "sigma", "sd(first slope)", "adaptation"],
        ),
        ("y ~ arma(0, 1)", None, ["intercept", "ma[1]", "sigma"]),
        ("y ~ 0 + arma(1)", None, ["ar[1]", "sigma"]),
        (
            "y ~ season(2) + C(x)",
            "shop",
            ["x[1]", "x[2]", "sd(season(2))", "sigma", "sd(first season(2))", "adaptation"],
        ),
    ],
)
def test_the_lines_of_a_summary(formula, series, lines):
    rows = SHOPS.assign(day=np.arange(24))
    assert list(prior(rows, formula, time="day", series=series).coefficients) == lines


def test_a_missing_column_is_a_gap_and_rows_without_targets_at_the_end_are_the_future():
    rows = pd.DataFrame({"t": np.arange(24), "x": np.arange(24.0) % 3, "y": Y})
    rows.loc[5, "x"] = rows.loc[20:, "y"] = math.nan
    with warns(Note, "dropped-rows", saying="gaps 1 of 24.*'x'"):
        fit = prior(rows, "y ~ level() + x", prior_only=False, num_particles=50, seed=0)
    assert (fit.num_dropped, fit.posterior.num_rows) == (1, 20)
    assert fit.predict(rows[20:]).isfinite().all()


@pytest.mark.parametrize(
    ("change", "kind", "saying"),
    [
        ({"x": [1, None]}, "needs-covariates", "row 1.*2024-03-05 of the series 'a'.*'x'"),
        (
            {"day": ["2024-03-08", "2024-03-04"]},
            "earlier-time",
            "row 1.*last fitted one, 2024-03-04",
        ),
        ({"day": ["2024-03-08", "2023-03-04"]}, "earlier-time", "row 1"),
        ({"shop": ["c", "a"]}, "new-series", "row 0.*'c'"),
        ({"day": [1, 2]}, "other-times", "numbers"),
    ],
)
def test_a_row_that_cannot_be_forecast_is_named(fit, change, kind, saying):
    with raises(DataError, kind, saying=saying):
        fit.predict(LATER.assign(**change))


def test_a_forecast_without_a_column_names_it_and_the_row(fit):
    with raises(DataError, "needs-covariates", "x", saying="row 0.*no column 'x'"):
        fit.predict(LATER.drop(columns="x"))


def test_paths_need_the_fitted_rows(fit):
    with raises(DataError, "no-rows", saying="row 0.*fitted rows too"):
        fit.components(LATER.assign(y=math.nan))
    with warns(Note, "part-of-series", saying="series 'a',"):
        fit.components(SHOPS[3:])


def test_a_lognormal_mean_that_a_few_draws_decide_gets_a_warning():
    options = {"family": "lognormal", "prior_only": False, "num_particles": 200, "seed": 0}
    fit = prior({"t": np.arange(24), "y": np.exp(Y / 10)}, "y ~ trend()", **options)
    with warns(torchsmc.InferenceWarning, "unstable-mean", saying="in 1 row, such as row 1 "):
        fit.predict({"t": [24, 200]})


def test_rows_are_absorbed_once(fit):
    with raises(DataError, "earlier-time", saying="row 0"):
        fit.update(SHOPS[-3:].reset_index(drop=True))


def test_a_column_that_never_varied_is_left_out_and_an_update_says_so():
    rows = pd.DataFrame({"t": range(24), "sale": [0] * 22 + [1, 1], "y": Y})
    with warns(Note, "unvarying"):
        fit = prior(rows[:20], "y ~ level() + sale", prior_only=False, num_particles=100)
    with warns(Note, "unvarying", saying="the update ignores 'sale'"):
        fit.update(rows[20:], progress=False)


def test_what_takes_rows_one_by_one_refuses(fit):
    asks = fit.loo, fit.check, fit.average, lambda rows: fit.effect_of("x", rows)
    for ask in asks:
        with raises(ValueError, "rows-carry-state", saying=r"compare\(\)"):
            ask(SHOPS)


def test_a_fit_survives_files_and_pickles(fit, tmp_path):
    fit.save(tmp_path / "fit.pt")
    for again in (torchsmc.TableFit.load(tmp_path / "fit.pt"), pickle.loads(pickle.dumps(fit))):
        assert torch.equal(again.predict(LATER), fit.predict(LATER))
        assert again.summary() == fit.summary()
    with raises(torchsmc.CheckpointError, "not-updatable"):
        torchsmc.TableFit.load(tmp_path / "fit.pt").update(LATER.assign(y=0.0))


def test_figures(fit):
    figure = plots.forecast(fit, LATER, SHOPS, series="b$")
    (axes,) = figure.axes
    assert axes.get_title() == r"b\$" and len(axes.lines[0].get_ydata()) == 10
    assert axes.lines[1].get_ydata() == fit.predict(LATER).numpy()[:1]
    panels = plots.components(fit, SHOPS).axes
    assert [each.get_ylabel() for each in panels] == ["y", "level()", "x"]
    np.testing.assert_array_equal(
        panels[1].lines[0].get_ydata(), fit.components(SHOPS)["level"].mean[:14]
    )
    with raises(ValueError, "unknown-level", "series"):
        plots.components(fit, SHOPS, series="c")


def test_the_command(tmp_path, monkeypatch, capsys):
    def run(line):
        assert main([*line.split(), "--quiet"]) == 0
        return list(csv.DictReader(io.StringIO(capsys.readouterr().out)))

    monkeypatch.chdir(tmp_path)
    for name, rows in {"old": SHOPS[:-2], "new": SHOPS[-2:], "all": SHOPS, "later": LATER}.items():
        rows.to_csv(f"{name}.csv", index=False)
    flags = "--time day --series shop --particles 100 --out fit.pt --updatable"
    run(f"fit old.csv --formula y~level()+x {flags}")
    run("update fit.pt new.csv")
    fit, found = (
        torchsmc.TableFit.load("fit.pt"),
        run("predict fit.pt later.csv --interval 0.9 --keep shop"),
    )
    assert [row["shop"] for row in found] == ["b$", "a"]
    assert [float(row["upper"]) for row in found] == pytest.approx(
        fit.predict_interval(LATER, 0.9)[1].tolist()
    )
    assert list(run("simulate fit.pt later.csv --draws 2")[0]) == ["row", "draw1", "draw2"]
    first = run("components fit.pt all.csv --plot parts.png")[0]
    assert list(first.values())[:2] == ["a", "2024-02-20"] and "sd(level())" in first
    run("plot fit.pt day later.csv --out forecast.png")
    assert Path("parts.png").stat().st_size and Path("forecast.png").stat().st_size


def test_a_stored_fit_predicts_as_it_did_and_goes_on():
    fit = torchsmc.TableFit.load(Path(__file__).parents[2] / "fixtures" / "table_fit_in_time_v4.pt")
    assert fit.predict(LATER).tolist() == pytest.approx([-2.849514761, -2.810981527])
    assert fit.predict_interval(LATER)[1].tolist() == pytest.approx([0.314324751, -0.396212297])
    assert fit.log_evidence == pytest.approx(-44.666486882)
    assert fit.update(LATER.assign(y=-3.0), progress=False).posterior.num_rows == 28


def test_every_tensor_is_made_on_the_models_device(fit):
    with torch.device("meta"):
        assert prior(SHOPS, "y ~ trend() + season(3) + arma(1, 1)", time="day", series="shop")
        parts = (
            fit.predict_interval(LATER)[0],
            fit.simulate(LATER, 2),
            fit.components(SHOPS)["x"].mean,
        )
        assert all(part.isfinite().all() for part in parts)
