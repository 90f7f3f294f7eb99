"""Where examples run: those in docstrings, and those in the manual."""

import pytest
import torch


@pytest.fixture
def example_sandbox(tmp_path, monkeypatch):
    """An empty working folder, and a seeded global RNG that is restored afterwards."""
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@pytest.fixture(autouse=True)
def _sandbox_doctests(request):
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("example_sandbox")
