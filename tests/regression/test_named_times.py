"""A time that a formula or a question names in another zone than its column's."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import torchsmc
from tests.support import raises

TIMES = pd.date_range("2024-01-01", periods=240, freq="h", tz="Asia/Tokyo")
NOISE = 0.01 * np.random.default_rng(0).normal(size=240)


@pytest.mark.parametrize("form", [pd.Series, lambda times: list(map(str, times))])
@pytest.mark.parametrize("zone", ["Asia/Tokyo", "UTC", "America/Lima"])
def test_between_two_times(form, zone):
    rows = {"t": form(TIMES), "y": pd.Series(TIMES.hour + NOISE)}
    fit = torchsmc.regress("y ~ hour(t)", pd.DataFrame(rows), seed=0, progress=False)
    (effect,) = fit.effect_of("t", between=list(TIMES[[1, 12]].tz_convert(zone))).values()
    assert effect["mean"] == pytest.approx(11, abs=0.02)


@pytest.mark.parametrize("moment", ["2024-01-05 04:00", "2024-01-04T19:00:00Z"])
def test_a_comparison_with_a_time(moment):
    is_later = np.arange(240) >= 100
    rows = pd.DataFrame({"t": TIMES, "y": is_later + NOISE})
    fit = torchsmc.regress(f"y ~ I(t >= '{moment}')", rows, seed=0, progress=False)
    np.testing.assert_allclose(fit.predict(rows), is_later, atol=0.01)


def test_a_zone_that_the_system_lacks_is_named():
    times = pa.array(range(20), pa.timestamp("s", "Mars/Olympus"))
    with raises(torchsmc.DataError, "unknown-zone", saying="Mars/Olympus"):
        torchsmc.regress("y ~ t", pa.table({"t": times, "y": range(20)}), progress=False)
