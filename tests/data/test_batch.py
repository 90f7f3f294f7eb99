"""Moving and joining tensors of rows."""

import pytest
import torch

from torchsmc.data.batch import joined, to_device


@pytest.mark.parametrize(
    "rows", [torch.arange(4.0).expand(5, 4), torch.arange(4000.0).reshape(4, -1).T[10:15]]
)
def test_only_the_rows_own_bytes_are_pinned(rows, monkeypatch):
    def pin(tensor):  # as torch does it
        return torch.empty_strided(tensor.shape, tensor.stride()).copy_(tensor)

    monkeypatch.setattr(torch.Tensor, "pin_memory", pin)
    monkeypatch.setattr(torch.Tensor, "to", lambda tensor, *_, **__: tensor)
    pinned = to_device(rows, torch.device("cuda"))
    assert torch.equal(pinned, rows) and pinned.untyped_storage().nbytes() == 5 * 4 * 4


@pytest.mark.parametrize("axis", [0, 1])
def test_joined_parts_are_the_whole(axis):
    whole = torch.arange(35).reshape(5, 7)
    assert torch.equal(joined(iter(whole.split(2, axis)), whole.shape[axis], axis), whole)
