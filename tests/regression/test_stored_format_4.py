"""Format 4 tables and their fits open, and go on. The fixtures are never remade."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from tests.regression.test_stored import FIXTURES, visits
from torchsmc import TableFit
from torchsmc.data import TableDataset
from torchsmc.regression.fit import run_of

SPREAD = "wait ~ hour(arrival) + town; shape ~ days"


def waits(start, stop):
    """Exponential, with a log mean of a tenth of the hour in Oslo. Every 50th lacks its town."""
    i = np.arange(start, stop)
    arrival = pd.Timestamp("2024-01-01", tz="Europe/Oslo") + pd.to_timedelta(i * 5 % 24, "h")
    wait = -np.log((i * 0.618034 + 0.3) % 1) * np.exp(arrival.hour.to_numpy() / 10)
    rows = visits(start, stop).assign(arrival=arrival, wait=wait)
    return rows.assign(town=rows.town.mask(i % 50 == 49))


def tiny():
    """Float32 would make its first wait zero."""
    return waits(0, 40).assign(wait=lambda rows: rows.wait.mask(rows.index == 0, 1e-60))


@pytest.mark.filterwarnings("ignore:dropped", "ignore:made no prediction")
def test_a_fit_with_two_predictors_keeps_its_zone_and_notes_and_goes_on(device):
    """It is of SPREAD on the first 300 waits, with a prior for `shape: days`, and 200 particles."""
    fit, new = TableFit.load(FIXTURES / "table_fit_v4.pt", device), waits(300, 900)
    assert "shape: days ~ Normal(0, 1)" in fit.summary()
    assert [problem.kind for problem in run_of(fit).problems] == ["dropped-rows"]
    elsewhere = new.assign(arrival=new.arrival.dt.tz_convert("Asia/Tokyo"))
    torch.testing.assert_close(fit.predict(elsewhere), fit.predict(new), equal_nan=True)
    exact = fit.update(new, progress=False).verify(waits(0, 900), progress=False)
    slope = exact.coefficients["hour(arrival)"]
    assert exact.posterior.num_rows == 882 and abs(slope["mean"] - 0.1) < 3 * slope["sd"] < 0.02


def test_a_float64_table_has_the_rows_of_a_fresh_one():
    stored, fresh = (
        TableDataset.open(FIXTURES / "table_v4"),
        TableDataset(tiny(), formula=SPREAD, family="gamma"),
    )
    assert stored.names == fresh.names and stored.read(slice(None))[1].min() == 1e-60
    for old, new in zip(stored.read(slice(None)), fresh.read(slice(None)), strict=True):
        torch.testing.assert_close(old.sort(0).values, new.sort(0).values)


def catches(start, stop):
    """Counts along a wave, of which a quarter are made zero. Every 100 rows bring a new lake."""
    i = np.arange(start, stop)
    depth, bait, lake = i * 0.618034 % 1 * 6, i * 0.414214 % 1, i % (4 + i // 100)
    fish = stats.poisson.ppf(i * 0.732051 % 0.998 + 0.001, np.exp(1 + np.sin(depth) + lake % 3 / 4))
    fish *= i * 0.645751 % 1 > 0.25
    return pd.DataFrame({"depth": depth, "bait": bait, "lake": lake, "fish": fish})


@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_a_fit_with_a_smooth_a_horseshoe_zeros_and_groups_predicts_and_goes_on(device):
    """It is zero-inflated Poisson, on the first 200 catches and with 200 particles.

    The formula is `fish ~ s(depth, k=6) + bait + (1 | lake); zero ~ bait`, with a horseshoe
    for `bait`.
    """
    fit = TableFit.load(FIXTURES / "table_fit_shrunk_v4.pt", device)
    assert {"sd(s(depth))", "sd(horseshoe)", "zero: bait", "sd(lake)"} < fit.coefficients.keys()
    new = {"depth": np.array([1.5, 4.5]), "bait": [0.5, 0.5], "lake": [2, 2]}
    assert fit.predict(new).tolist() == pytest.approx([8.95363, 1.07699], rel=1e-5)
    updated = fit.update(catches(200, 400), progress=False)
    assert len(updated.effects("lake")) == 7
    means = updated.simulate(new, 200, of="mean", seed=0).numpy()
    assert (abs(means.mean(0) - 0.75 * np.exp(1.5 + np.sin(new["depth"]))) < 3 * means.std(0)).all()
