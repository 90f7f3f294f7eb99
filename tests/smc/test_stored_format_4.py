"""Format 4 runs, saved after a fit and an update, open and go on. The fixture is never remade."""

from pathlib import Path

import numpy as np
import pytest
import torch

from experiments.references import Table
from tests.smc.test_stored_format_2 import ROWS, STEPS, X
from tests.support import Answer, PlainLogistic, assert_matches, make_filter
from torchsmc import GibbsSampler
from torchsmc.models import LinearRegression, LogisticRegression, MultilevelRegression

FIXTURE = Path(__file__).parents[1] / "fixtures" / "runs_v4.pt"
MODELS = {
    "at the mode": lambda: LogisticRegression(2, intercept=False),
    "carried": lambda: PlainLogistic(2),
    "condensed": lambda: LinearRegression(2, intercept=False),
}


def rows_of(name, start, stop):
    x, y = (column[start:stop] for column in ROWS)
    return (x[:, 1:], STEPS[start:stop] % 7, y) if name == "groups" else (x, y)


def chains():
    return GibbsSampler(
        MultilevelRegression(LogisticRegression(1), {"g": 7}), 2, seed=0, progress=False
    )


@pytest.fixture(scope="module")
def stored():
    return torch.load(FIXTURE, weights_only=True)


@pytest.mark.parametrize("name", MODELS)
def test_filter_goes_on(name, stored):
    state, mean = stored[name]
    pf = make_filter(MODELS[name](), 200)
    pf.load_state_dict(state)
    assert state["version"] == 4 and pf.posterior.exact == (name == "condensed")
    torch.testing.assert_close(pf.posterior.mean["beta"], mean)
    x, y = X.double().numpy(), ROWS[1].double().numpy()
    if name == "condensed":
        beta, (squares,), *_ = np.linalg.lstsq(x, y)
        sigma = (squares / len(y)) ** 0.5
        sds = np.r_[np.linalg.inv(x.T @ x).diagonal(), 1 / (2 * len(y))] ** 0.5 * sigma
        answer = Answer(np.r_[beta, sigma], sds)
    else:
        answer = Answer(**vars(Table(X.numpy(), ROWS[1].numpy()).reference(200)))
    assert_matches(pf.update(rows_of(name, 12_000, None)), answer, evidence_sd=0.05, draws=80)


@pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")  # the run is tiny
def test_multilevel_chains_go_on(stored):
    (state, mean), sampler = stored["chains"], chains()
    sampler.load_state_dict(state)
    torch.testing.assert_close(sampler.posterior.mean["beta"], mean)
    assert len(sampler.fit(rows_of("groups", 0, 200), 30, 10).log_weights) == 2 * 30
