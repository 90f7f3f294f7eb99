import threading

import pytest
import torch

from tests.devices.pretend_cuda import deterministic, pretend_cuda


@pytest.fixture(autouse=True)
def only_this_tests_threads(monkeypatch):
    """No graph would be recorded beside one that the runner or an earlier test has left."""
    earlier, find = set(threading.enumerate()), threading.enumerate
    monkeypatch.setattr(threading, "enumerate", lambda: [t for t in find() if t not in earlier])


@pytest.fixture
def gpu():
    with pretend_cuda() as pretend:
        yield pretend


@pytest.fixture
def cuda(device):
    """The GPU that `--device` names, or else the pretend one, in torch's deterministic mode."""
    if device.type == "cuda":
        with deterministic():
            yield device
    else:
        with deterministic(), pretend_cuda():
            yield torch.device("cuda:0")
