"""What NCCL needs, on a stand-in for `torch.distributed`."""

import contextlib
import os
from unittest import mock

import torch

from tests.support import raises
from torchsmc import InferenceError
from torchsmc.runtime import ranks


def test_a_users_own_group_gets_the_models_gpu_and_raises_on_a_timeout(monkeypatch):
    current, settings = [], {}

    @contextlib.contextmanager
    def on(device):
        current.append(device.index)
        yield
        current.pop()

    def gather(*_, **__):
        raise RuntimeError(f"timed out on {current}")

    fake = mock.Mock(all_gather_object=gather, new_group=lambda **_: settings.update(os.environ))
    fake.get_world_size.return_value = 2
    monkeypatch.setattr(ranks, "dist", fake)
    monkeypatch.setattr(ranks, "_groups", {})
    monkeypatch.setattr(torch.cuda, "device", on)
    monkeypatch.setenv("TORCH_NCCL_ASYNC_ERROR_HANDLING", "1")
    before = dict(os.environ)
    with raises(InferenceError, "rank-lost") as caught:
        ranks.DistributedRanks(torch.device("cuda:3"), 1.0).gather(0)
    assert str(caught.value.__cause__) == "timed out on [3]"
    assert settings["TORCH_NCCL_BLOCKING_WAIT"] == "1" and os.environ == before
