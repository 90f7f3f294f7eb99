import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where models live, such as cuda")
    parser.addoption("--long", action="store_true", help="also run the tests marked long")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--long"):
        items[:] = [item for item in items if not item.get_closest_marker("long")]


def pytest_configure(config):
    if config.getoption("--device").startswith("cuda") and not torch.cuda.is_available():
        raise pytest.UsageError("--device cuda: PyTorch finds no CUDA GPU on this machine")


def pytest_collection_finish():
    """All that has been imported stays, so the garbage collector need not search it again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def no_step_is_long(monkeypatch):
    """On a busy machine, callbacks would otherwise be called at moments that vary."""
    monkeypatch.setattr("torchsmc.runtime.heartbeat._LONG", float("inf"))


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def data_dir():
    if "TORCHSMC_DATA" not in os.environ:
        pytest.skip("set TORCHSMC_DATA to the folder of public data sets")
    return Path(os.environ["TORCHSMC_DATA"])
