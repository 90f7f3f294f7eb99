import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.latent_models import Blurred, Coins, assert_same_draws, make_sampler
from tests.support import raises
from torchsmc import CheckpointError, DataError, GibbsSampler, models
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import LDA, BayesianLasso

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")
ROOT = Path(__file__).parents[2]
X = np.sin(np.arange(60.0)).reshape(30, 2)
Y = np.cos(np.arange(30.0) ** 2)
DOCUMENTS = [[0, 1, 1], [], [2, 3, 3, 2, 0], [1]]
CASES = {
    "user": (Blurred, Y, {"batch_size": [7, 30]}),
    "probit": (lambda: BayesianLasso(2), (X, Y > 0), {"batch_size": [7, 30]}),
    "linear": (lambda: BayesianLasso(2, "identity"), (X, Y), {}),
    "lda": (lambda: LDA(4, 2), DOCUMENTS, {"batch_size": 3}),
    "collapsed": (lambda: LDA(4, 2), DOCUMENTS, {}),
}

KILLED = """
import os, signal, sys
from tests.latent_models import Blurred, make_sampler

class Blurred(Blurred):
    calls = 0
    def sample_globals(self, *args):
        Blurred.calls += 1
        if Blurred.calls == 60:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().sample_globals(*args)

model = Blurred()
sampler = make_sampler(model, batch_size=[7, 30], checkpoint=sys.argv[1], checkpoint_every=0)
sampler.fit(model.rows(30), 40, 5)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    path, y = tmp_path / "run.pt", Blurred().rows(30)
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT, check=False)
    assert killed.returncode == -signal.SIGKILL
    assert torch.load(path, weights_only=True)["run"]["search"]["times"]
    whole = make_sampler(Blurred(), batch_size=[7, 30]).fit(y, 40, 5)
    assert_same_draws(whole, GibbsSampler(Blurred(), progress=False).load(path).fit(y, 40, 5))


@pytest.mark.parametrize("name", CASES)
def test_every_checkpoint_of_a_run_leads_to_its_result(name, device, monkeypatch, tmp_path):
    make_model, data, options = CASES[name]
    sampler, states = make_sampler(make_model().to(device), **options), []
    sampler._checkpoint, sampler._checkpoint_every = tmp_path / "run.pt", 0
    monkeypatch.setattr(sampler, "save", lambda _: states.append(sampler.state_dict()))
    whole = sampler.fit(data, 40, 5)
    assert len(states) > 4
    for state in states:
        resumed = make_sampler(make_model().to(device), 1, seed=9)
        resumed.load_state_dict(state)
        resumed.load_state_dict(resumed.state_dict())
        assert_same_draws(whole, resumed.fit(data, 40, 5))


@pytest.mark.parametrize("name", CASES)
def test_version_1_files_still_open_and_go_on(name, device):
    make_model, data, _ = CASES[name]
    state = torch.load(ROOT / "tests/fixtures/gibbs_v1.pt", weights_only=True)[name]
    sampler = make_sampler(make_model().to(device))
    sampler.load_state_dict(state)
    longer = sampler.fit(data, 12, 5)
    for key, saved in state["run"]["draws"][0].items():
        assert torch.equal(longer._draws[key].unflatten(0, (2, 12))[:, :4].cpu(), saved)


def test_chains_resume_where_they_were_not_compiled_or_tiled_otherwise(monkeypatch):
    def start():
        with torch_twins():
            sampler = make_sampler(LDA(4, 2), batch_size=3)
            sampler.fit(DOCUMENTS, 4, 1)
        return sampler

    state = start().state_dict()
    monkeypatch.setattr("torchsmc.models.lda.model.tile_budget", lambda _: 1)
    resumed = make_sampler(LDA(4, 2))
    resumed.load_state_dict(state)
    resumed.fit(DOCUMENTS, 4, 1)
    assert torch.equal(resumed.state_dict()["chains"]["latents"][0], state["chains"]["latents"][0])
    assert (resumed.fit(DOCUMENTS, 20, 1).draws["topic_sizes"].sum(1) == 9).all()


def test_an_interrupt_keeps_the_draws_and_the_statistics_right(monkeypatch):
    model, calls = Blurred(), iter(range(10**6))
    sampler, statistics = make_sampler(model, batch_size=7), model.statistics

    def interrupted(*args):
        if next(calls) == 600:
            raise KeyboardInterrupt
        return statistics(*args)

    monkeypatch.setattr(model, "statistics", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sampler.fit(Y, 64, 5)
    assert len(sampler.posterior.log_weights) == 3 * 32
    chains = sampler.state_dict()["chains"]
    assert torch.allclose(chains["total"]["sum"], chains["latents"][0].sum(1))
    assert len(sampler.fit(Y, 64, 5).log_weights) == 3 * 64


def test_a_bad_checkpoint_path_fails_before_any_work(tmp_path):
    sampler = make_sampler(Blurred(), checkpoint=tmp_path)
    with pytest.raises(IsADirectoryError):
        sampler.fit(Y)
    assert sampler.state_dict()["run"] is None


def test_other_rows_models_and_files_are_refused(tmp_path):
    path = tmp_path / "run.pt"
    first = make_sampler(Blurred(), checkpoint=path).fit(Y, 8, 1)
    sampler = make_sampler(Blurred()).load(path)
    for rows in (Y[:-1], Y[::-1], Y + 1e-5):
        with raises(DataError, "other-rows"):
            sampler.fit(rows, 8, 1)
    with raises(ValueError, "other-settings", "burn_in"):
        sampler.fit(Y, 8, 2)
    assert_same_draws(first, sampler.fit(Y, 8, 1))
    for model in (Coins(), Blurred(2.0)):
        with raises(CheckpointError, "other-model"):
            make_sampler(model).load(path)
    with raises(CheckpointError, "other-settings", "collapsed"):
        make_sampler(Blurred(), collapsed=True).load(path)
    path.write_bytes(path.read_bytes()[:-100])
    with raises(CheckpointError, "damaged", saying="truncated"):
        sampler.load(path)


def test_compiled_chains_do_not_go_on_after_their_conditionals_are_replaced():
    model, rows = models.MarkovMixture(2, 1), torch.tensor([[0, 1, 1]] * 5)
    sampler = GibbsSampler(model, seed=0, progress=False)
    sampler.fit(rows, 200)
    model.sample_globals = model.sample_globals
    with raises(ValueError, "model-changed"):
        sampler.fit(rows, 300)
