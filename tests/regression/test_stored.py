"""What each release saved from a table still opens, and goes on. The fixtures are never remade."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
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
