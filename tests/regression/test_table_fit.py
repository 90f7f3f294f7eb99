from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from scipy import special, stats

from experiments.benchmarks.tables import gaps, statsmodels_fit
from tests.support import BRIDGED_SD, Z, raises, warns
from torchsmc import CheckpointError, DataError, TableFit
from torchsmc.data import TableDataset

FIXTURE = Path(__file__).parents[1] / "fixtures" / "table_fit_v1.pt"
# A healthy cloud of 1,000 is worth at least 400 draws.
MEAN_GAP, SD_GAP = Z / 400**0.5, Z / 800**0.5
PEERS = {"logistic": sm.Logit, "probit": sm.Probit, "poisson": sm.Poisson, "linear": sm.OLS}


def simulate(family, num_rows=2000):
    """Columns whose units and origins are far from standard."""
    rng = np.random.default_rng(0)
    z, shop = rng.normal(size=(2, num_rows)), rng.choice(3, num_rows, p=[0.6, 0.3, 0.1])
    eta = 0.5 * z[0] - 0.3 * z[1] + 0.4 * shop
    y = {
        "logistic": rng.random(num_rows) < special.expit(eta),
        "probit": rng.random(num_rows) < special.ndtr(eta),
        "poisson": rng.poisson(np.exp(eta + 3)),
        "linear": 3e6 + 2e4 * (eta + rng.normal(size=num_rows)),
    }[family]
    columns = {"time": 1.7e9 + 1e3 * z[0], "dose (g/l)": 1e-6 * z[1]}
    return pd.DataFrame({**columns, "shop": np.array(list("abc"))[shop], "y": y * 1})


def fit_frame(frame, path, family=None, **options):
    frame.to_csv(path, index=False)
    return TableFit.fit(TableDataset(path, "y", family=family), seed=0, progress=False, **options)


@pytest.mark.parametrize("family", PEERS)
def test_user_units_match_statsmodels(tmp_path, device, family):
    frame = simulate(family)
    fit = fit_frame(frame, tmp_path / "rows.csv", family, device=device)
    # statsmodels cannot invert such columns as they are, so it gets them rescaled.
    features = frame.drop(columns="y")
    features = features.assign(time=frame.time - 1.7e9, **{"dose (g/l)": frame["dose (g/l)"] * 1e6})
    reference = statsmodels_fit(PEERS[family], frame.y, features)
    reference["dose (g/l)"] = {k: v * 1e6 for k, v in reference["dose (g/l)"].items()}
    draws, weights = fit.named.draws, fit.named.log_weights.exp()
    shifted = float(weights @ (draws["intercept"] + 1.7e9 * draws["time"]))
    intercept = reference.pop("intercept")
    assert abs(shifted - intercept["mean"]) < MEAN_GAP * intercept["sd"]
    assert np.less(gaps(fit.coefficients, reference), (MEAN_GAP, SD_GAP)).all()

    x = np.column_stack([frame.time, frame["dose (g/l)"], frame.shop == "b", frame.shop == "c"])
    beta = np.stack([draws[name].cpu() for name in reference])
    eta = x @ beta + draws["intercept"].cpu().numpy()
    link = {"logistic": special.expit, "probit": special.ndtr, "poisson": np.exp}
    expected = link.get(family, np.array)(eta) @ weights.cpu().numpy()
    np.testing.assert_allclose(fit.predict(tmp_path / "rows.csv"), expected, rtol=1e-4)


def test_linear_evidence_and_sigma_are_in_the_units_of_the_target(tmp_path, device):
    frame = simulate("linear", 60)[["time", "y"]]
    fit = fit_frame(frame, tmp_path / "rows.csv", device=device)
    y, scale = frame.y - frame.y.mean(), frame.y.std(ddof=0)
    x = np.column_stack([np.ones(60), stats.zscore(frame.time)]) * 10 * scale
    sigmas, step = np.linspace(0.4 * scale, 2 * scale, 100, retstep=True)
    log_joint = stats.halfcauchy.logpdf(sigmas, scale=2.5 * scale) + [
        stats.multivariate_normal.logpdf(y, cov=x @ x.T + s**2 * np.eye(60)) for s in sigmas
    ]
    error = fit.log_evidence - special.logsumexp(log_joint) - np.log(step)
    assert abs(error) < Z * BRIDGED_SD
    sigma = fit.coefficients["sigma"]
    assert abs(sigma["mean"] - special.softmax(log_joint) @ sigmas) < MEAN_GAP * sigma["sd"]


def test_misleading_models_get_a_warning(tmp_path):
    frame = simulate("poisson", 300)
    with warns(UserWarning, "sds-too-small"):
        fit_frame(frame.assign(y=frame.y * 9), tmp_path / "rows.csv", "poisson")
    with pytest.warns(UserWarning) as caught:
        fit = fit_frame(frame[["time"]].assign(y=frame.time > 1.7e9), tmp_path / "rows.csv")
    assert fit.notes == [str(warning.message) for warning in caught]
    assert "say little about 'time'" in fit.notes[-1]
    assert "beta[" not in " ".join(fit.notes)


def test_columns_may_have_the_names_of_parameters(tmp_path):
    frame = simulate("linear", 100).rename(columns={"time": "intercept", "shop": "sigma"})
    fit = fit_frame(frame.assign(sigma=np.arange(100) % 7), tmp_path / "rows.csv")
    names = ["(intercept)", "intercept", "dose (g/l)", "sigma", "(sigma)"]
    assert list(fit.coefficients) == names
    assert len(fit.named.to_arviz().posterior.data_vars) == 5


def test_version_1_still_predicts(tmp_path, device):
    assert torch.load(FIXTURE, weights_only=True)["version"] == 1
    fit = TableFit.load(FIXTURE, device)
    # Its rows were price = 100 + 2 size + 30 (town = Oslo) ± 1.
    means = {name: entry["mean"] for name, entry in fit.coefficients.items()}
    assert means == pytest.approx({"intercept": 100, "size": 2, "town[Oslo]": 30, "sigma": 1}, 0.1)
    path = tmp_path / "new.csv"
    path.write_text("town;size\nOslo;10,5\nBergen;-1\nBergen;40\n")
    with warns(UserWarning, "dropped-rows", saying="no prediction for 1 of 3 rows"):
        np.testing.assert_allclose(fit.predict(path), [151, np.nan, 180], atol=0.5)
    path.write_text("town,size\nParis,1\n")
    with raises(
        DataError, "new-level", saying="'Paris' in column 'town' is a level that the fit never"
    ):
        fit.predict(path)
    fit.posterior.save(tmp_path / "posterior.pt")
    with raises(CheckpointError, "other-contents"):
        TableFit.load(tmp_path / "posterior.pt")
