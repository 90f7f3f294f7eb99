"""What each release saved from a table still opens, and goes on. The fixtures are never remade."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch

from tests.regression.test_regress import as_ours, assert_agrees
from torchsmc import TableFit
from torchsmc.data import TableDataset

FIXTURES = Path(__file__).parents[1] / "fixtures"


def visits(start, stop):
    """The fixtures' rows. They use no random generator, since its stream could change."""
    i = np.arange(start, stop)
    age, town, days = 20 + i * 7 % 53, np.array(["Bern", "Lyon", "Oslo"])[i % 3], 1 + i % 4
    mean = days * np.exp(age / 50 * (1 + (town == "Oslo")) - 1)
    waits = -np.log((i[:, None] * np.sqrt(np.arange(2, 62) + 0.37) + 0.5) % 1)
    count = (waits.cumsum(1) < mean[:, None]).sum(1)
    return pd.DataFrame({"age": age, "town": town, "days": days, "count": count})


def test_a_format_1_checkpoint_goes_on(tmp_path, device):
    """It was stopped part-way through `--target count --family poisson`."""
    path = shutil.copy(FIXTURES / "table_checkpoint_v1.pt", tmp_path)
    saved = torch.load(path, weights_only=True)
    assert saved["version"] == 1 and 0 < saved["state"]["num_rows"] < 3000
    visits(0, 3000).to_csv(tmp_path / "rows.csv", index=False)
    table = TableDataset(tmp_path / "rows.csv", "count", family="poisson")
    fit = TableFit.fit(table, checkpoint=path, progress=False, device=device)
    assert_agrees(
        fit, as_ours(smf.poisson("count ~ age + town + days", visits(0, 3000)).fit(disp=0))
    )


FORMULA = "count ~ bs(age, df=4) + age:C(town, ref='Lyon') + town + offset(log(days))"


def test_a_format_2_fit_predicts_and_is_updated(device):
    """It is of FORMULA on the first 300 visits, with a prior for `town`, and 200 particles."""
    fit, new = TableFit.load(FIXTURES / "table_fit_v2.pt", device), visits(300, 900)
    truth = new.days * np.exp(new.age / 50 * (1 + (new.town == "Oslo")) - 1)
    assert "town[Oslo] ~ Normal(0, 2)" in fit.summary()
    updated = fit.update(new, progress=False)
    errors = [np.abs(np.log(each.predict(new).numpy() / truth)).mean() for each in (fit, updated)]
    assert updated.posterior.num_rows == 900
    # With 9 coefficients and 1,200 events, a log mean has an sd of about √(9 / 1,200) = 0.09.
    assert errors[1] < errors[0] < 0.2


@pytest.mark.filterwarnings("ignore:left out")
def test_a_format_2_table_has_the_rows_of_a_fresh_one():
    stored = TableDataset.open(FIXTURES / "table_v2")
    fresh = TableDataset(visits(0, 40), formula=FORMULA, family="poisson", weights="days")
    assert stored.names == fresh.names
    old, new = stored.read(slice(None)), fresh.read(slice(None))
    for part in "x", "y", "weights", "offset":
        torch.testing.assert_close(old[part].sort(0).values, new[part].sort(0).values)


GROUPED = "count ~ age + offset(log(days)) + (age | town) + (1 | town:days)"


def test_a_format_3_fit_with_groups_predicts_and_has_its_effects(device):
    """It is of GROUPED on the first 300 visits, with a prior for an sd, and 2 chains of 40."""
    fit, new = TableFit.load(FIXTURES / "table_fit_groups_v3.pt", device), visits(300, 900)
    truth = new.days * np.exp(new.age / 50 * (1 + (new.town == "Oslo")) - 1)
    assert np.abs(np.log(fit.predict(new).numpy() / truth)).mean() < 0.2  # as for format 2
    assert "sd(age | town) ~ HalfNormal(0.05)" in fit.summary()
    slopes = {town: own["age"]["mean"] for town, own in fit.effects("town").items()}
    assert slopes["Oslo"] - slopes["Bern"] == pytest.approx(1 / 50, abs=0.01)
    assert list(fit.effects("town:days"))[:5] == ["Bern:1", "Bern:2", "Bern:3", "Bern:4", "Lyon:1"]


def test_a_format_3_table_has_the_rows_of_a_fresh_one():
    stored = TableDataset.open(FIXTURES / "table_groups_v3")
    fresh = TableDataset(visits(0, 40), formula=GROUPED, family="poisson")
    torch.testing.assert_close(stored.read(slice(None)), fresh.read(slice(None)))
