import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.support import (
    BRIDGED_SD,
    KnownNoise,
    Line,
    assert_identical,
    assert_matches,
    line_rows,
    make_filter,
    raises,
    warns,
)
from torchsmc import CheckpointError, DataError, InferenceWarning, Posterior
from torchsmc.rejuvenators import Move, Rejuvenator
from torchsmc.runtime import storage

FIXTURES = Path(__file__).parents[1] / "fixtures"
KILLED_RUN = """
import os, signal, sys
from tests.support import *
def kill(posterior):
    if posterior.num_rows > 8000:
        os.kill(os.getpid(), signal.SIGKILL)
options = dict(checkpoint=sys.argv[1], checkpoint_every=0, callbacks=[kill])
make_filter(Line(), 100, **options).fit(line_rows(40_000))
"""


@pytest.fixture(scope="module")
def fitted():
    pf = make_filter(KnownNoise(), 100)
    pf.fit(line_rows(3000))
    return pf


@pytest.fixture
def saved(fitted, tmp_path):
    """The filter, which tests share and must not change, and a file of the test's own."""
    fitted.save(tmp_path / "run.pt")
    return fitted, tmp_path / "run.pt"


def test_run_killed_and_resumed_equals_one_never_stopped(tmp_path):
    path = tmp_path / "run.pt"
    run = subprocess.run([sys.executable, "-c", KILLED_RUN, path], cwd=FIXTURES.parents[1])
    assert run.returncode == -signal.SIGKILL
    pf = make_filter(Line(), 100, seed=None).load(path)
    assert pf.posterior.num_rows == 4096
    rows = line_rows(40_000)
    assert_identical(pf.fit(rows), make_filter(Line(), 100).fit(rows))


def test_files_hold_no_code_and_load_on_the_models_device(saved, device):
    pf, path = saved
    assert torch.load(path, weights_only=True)["version"] == storage.FORMAT_VERSION
    posterior = make_filter(KnownNoise().to(device)).load(path).posterior
    assert posterior.log_weights.device.type == device.type
    assert torch.equal(posterior.draws["beta"].cpu(), pf.posterior.draws["beta"])


def test_posterior_round_trip(saved, tmp_path):
    posterior = saved[0].posterior
    posterior.save(tmp_path / "posterior.pt")
    loaded = Posterior.load(tmp_path / "posterior.pt", KnownNoise())
    assert_identical(loaded, posterior)
    assert (loaded.summary(), loaded.history) == (posterior.summary(), posterior.history)
    with raises(CheckpointError, "other-contents"):
        make_filter(KnownNoise()).load(tmp_path / "posterior.pt")


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b.replace(b"seed", b"feed")]
)
def test_damaged_file(saved, damage):
    pf, path = saved
    path.write_bytes(damage(path.read_bytes()))
    with raises(CheckpointError, "damaged"):
        pf.load(path)
    assert pf.posterior.num_rows == 3000


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (Line(), "class"),
        (KnownNoise(3), "parameters"),
        (KnownNoise(scale=5.0), "prior"),
        (KnownNoise(noise=2.0), "likelihood"),
    ],
)
def test_different_model(saved, model, cause):
    with raises(CheckpointError, "other-model") as caught:
        make_filter(model).load(saved[1])
    assert cause in str(caught.value)


def test_different_method_or_data(saved):
    with raises(CheckpointError, "other-method"):
        make_filter(KnownNoise(), surrogate=False).load(saved[1])
    with raises(DataError, "other-rows"):
        make_filter(KnownNoise()).load(saved[1]).fit(line_rows(3000, seed=1))


def test_warnings_keep_their_kind_and_their_count():
    class Idle(Rejuvenator):
        def move(self, cloud, target, generator):
            return Move(cloud.positions + 0.01 * torch.randn_like(cloud.positions), warning="idle")

    rows, (first, second) = (
        line_rows(20),
        (make_filter(KnownNoise(), rejuvenator=Idle()) for _ in "12"),
    )
    with warns(InferenceWarning, "rejuvenator") as before:
        moves = first.fit(rows).history[-1].rejuvenations
    second.load_state_dict(first.state_dict())
    with warns(InferenceWarning, "rejuvenator") as after:
        second.fit(rows)
    assert str(before[0]) == str(after[0]) == f"idle ({moves} times)"


def test_warnings_saved_as_text_are_still_given_and_still_withdrawn(fitted):
    saved = fitted.state_dict() | {"version": 3}
    saved["state"]["doubts"] = {"the log evidence may be off by 0.5 or more": 1, "look out": 2}
    pf = make_filter(KnownNoise(), 100)
    pf.load_state_dict(saved)
    with pytest.warns(InferenceWarning) as caught:
        pf.update(line_rows(2000, seed=1))  # enough for the evidence to be estimated again
    assert [str(each.message) for each in caught] == ["look out (2 times)"]
    assert caught[0].filename == __file__


def test_file_from_a_later_release(saved):
    pf, _ = saved
    with raises(CheckpointError, "too-new"):
        pf.load_state_dict({**pf.state_dict(), "version": storage.FORMAT_VERSION + 1})


def test_full_disk_leaves_the_previous_checkpoint(saved, monkeypatch):
    def full(descriptor):
        os.ftruncate(descriptor, 100)
        raise OSError(errno.ENOSPC, "No space left on device")

    path = saved[1]
    pf, before = make_filter(KnownNoise(), 100).load(path), path.read_bytes()
    pf.update(line_rows(100, seed=1))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        pf.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def fixture_rows():
    """Whole numbers over a power of two, so that they are the same on every machine."""
    steps = torch.arange(9000)
    x = torch.stack([torch.ones(9000), (steps * 37 % 101 - 50) / 32], 1)
    return x, x[:, 1] + (steps * 53 % 97 - 48) / 32


def test_version_1_filter_stopped_part_way_goes_on():
    pf = make_filter(KnownNoise()).load(FIXTURES / "filter_v1.pt")
    assert pf.posterior.num_rows == 2048
    assert_matches(
        pf.fit(fixture_rows()), KnownNoise().answer(*fixture_rows()), 2 * BRIDGED_SD, draws=100
    )


def test_version_1_posterior_opens():
    posterior = Posterior.load(FIXTURES / "posterior_v1.pt", KnownNoise())
    assert_matches(posterior, KnownNoise().answer(*fixture_rows()), 2 * BRIDGED_SD, draws=100)
    assert posterior.exact and posterior.history[-1].num_rows == 9000
