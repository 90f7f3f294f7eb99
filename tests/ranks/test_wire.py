"""Ranks that reach each other only over a slow wire, as on two machines."""

import os
import subprocess

import pytest
import torch

from tests.ranks.launching import launch, outcome
from tests.support import Z, raises
from torchsmc import InferenceError
from torchsmc.runtime import storage

pytest.importorskip("fcntl")
AS_ROOT = ["unshare", "--user", "--map-root-user", "--net"]
JOBS = ["filter", "chains"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    trial = [*AS_ROOT, "ip", "tuntap", "add", "wire", "mode", "tun"]
    try:
        subprocess.run(trial, capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        why = getattr(error, "stderr", error)
        pytest.skip(f"this system makes no network namespace with a TUN device: {why}")
    folder = tmp_path_factory.mktemp("wire")
    launch("tests.ranks.wire", folder, {**os.environ, "OMP_NUM_THREADS": "1"}, AS_ROOT)
    return folder


def test_the_ranks_are_apart_and_their_messages_late(folder):
    (seconds, namespace), (_, other) = (outcome(folder, "sum", rank) for rank in (0, 1))
    assert namespace != other and seconds > 0.001


@pytest.mark.parametrize("job", JOBS)
def test_a_fit_over_the_wire_is_that_of_one_process(folder, job):
    alone, first, second = (outcome(folder, job, rank, None) for rank in (None, 0, 1))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    for name, draws in alone.items():
        worth = len(draws) / 2.5
        assert abs(first[name].mean() - draws.mean()) < Z * draws.std() * (2 / worth) ** 0.5


@pytest.mark.parametrize("job", JOBS)
def test_a_job_that_loses_a_rank_stops_and_then_resumes_to_the_same_draws(folder, job):
    with raises(InferenceError, "rank-lost"):
        outcome(folder, f"{job}-killed", 0)
    saved, whole = storage.read(folder / f"{job}-lost.pt"), outcome(folder, job, 0, None)
    if job == "filter":
        assert 0 < saved["state"]["num_rows"] < 9000
    else:
        assert saved["run"]["burned"] == 1
    for rank in (0, 1):
        resumed = outcome(folder, f"{job}-resumed", rank, None)
        torch.testing.assert_close(resumed, whole, atol=0, rtol=0)
