"""Format 2 runs that were saved part-way, with their samples of rows, open and go on."""

from pathlib import Path

import pytest
import torch

from experiments.references import Table
from tests.support import Answer, PlainLogistic, assert_matches, make_filter
from torchsmc import GibbsSampler, Posterior
from torchsmc.models import BayesianLasso, LogisticRegression

FIXTURE = Path(__file__).parents[1] / "fixtures" / "runs_v2.pt"
STEPS = torch.arange(20_000)
X = torch.stack([torch.ones(20_000), (STEPS * 37 % 101 - 50) / 32], 1)
ROWS = X, (40 + 16 * X[:, 1] > STEPS * STEPS % 97).float()
MODELS = {
    "at the mode": lambda: LogisticRegression(2, intercept=False),
    "carried": lambda: PlainLogistic(2),
}


@pytest.fixture(scope="module")
def stored():
    return torch.load(FIXTURE, weights_only=True)


@pytest.mark.parametrize("name", MODELS)
def test_filter_goes_on(name, stored):
    state, mean = stored[name]
    assert state["version"] == 2 and state["state"]["sample"]["num_rows"]
    pf = make_filter(MODELS[name](), 200)
    pf.load_state_dict(state)
    torch.testing.assert_close(pf.posterior.mean["beta"], mean)
    answer = Answer(**vars(Table(X.numpy(), ROWS[1].numpy()).reference(200)))
    assert_matches(pf.fit(ROWS), answer, evidence_sd=0.05, draws=80)


def test_posterior_opens(stored):
    state, mcse = stored["posterior"]
    posterior = Posterior.from_state_dict(state, MODELS["at the mode"]())
    torch.testing.assert_close(posterior.mcse["beta"], mcse)


@pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")  # the run is tiny
def test_chains_go_on(stored):
    state, mean = stored["chains"]
    sampler = GibbsSampler(BayesianLasso(2), progress=False)
    sampler.load_state_dict(state)
    torch.testing.assert_close(sampler.posterior.mean["beta"], mean)
    assert len(sampler.fit((X[:16], ROWS[1][:16]), 12, 5).log_weights) == 2 * 12
