"""The pretend GPU finds faults that are planted for it."""

import pytest
import torch

from tests.devices.pretend_cuda import CUDA, deterministic, pretend_cuda
from tests.support import logistic_rows, make_filter
from torchsmc import models
from torchsmc.runtime import repeatable, rng

FAULTS = {
    "add mixes devices": lambda x: x + torch.ones(3),
    "cat mixes devices": lambda x: torch.cat([x, torch.ones(1)]),
    "NumPy cannot read": lambda x: x.numpy(),
    "picks from the host": lambda x: torch.ones(3)[x.long()],
    "another device's generator": lambda x: x.normal_(generator=torch.Generator()),
    "of integers": lambda x: x.long() @ x.long(),
    "cumsum has no fixed order": lambda x: x.cumsum(0),
    "median has no fixed order": lambda x: x.median(0),
    "bincount has no fixed order": lambda x: x.long().bincount(x),
    "pinning keeps the gaps": lambda x: torch.ones(4)[::2].pin_memory(),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_each_rule(fault):
    with pytest.raises(AssertionError, match=fault), deterministic(), pretend_cuda():
        FAULTS[fault](torch.ones(3, device="cuda"))


@pytest.mark.parametrize(
    ("module", "name", "planted", "fault"),
    [
        (rng, "normal", lambda shape, _: torch.ones(shape).cumsum(0).sin().double(), "mixes"),
        (repeatable, "_is_strict", lambda _: False, "has no fixed order, at runtime/repeatable"),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_a_fault_in_the_library(module, name, planted, fault, monkeypatch):
    monkeypatch.setattr(module, name, planted)
    with pytest.raises(AssertionError, match=fault), deterministic(), pretend_cuda():
        rows = logistic_rows(100)
        make_filter(models.LogisticRegression(3).to(CUDA), 32).fit(rows).loo(rows, progress=False)


def test_it_counts_launches_waits_and_bytes(gpu):
    x = torch.ones(10).to("cuda")
    with gpu.counting() as counts:
        y = (x[:5].view(1, 5).T + 1).exp_()
        y[y > 0].sum().item()
    assert (counts.launches, counts.waits.total(), gpu.bytes_sent) == (5, 2, 40)
