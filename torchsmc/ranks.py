"""Adding up over the processes that share the rows."""

import os
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsmc.errors import InferenceError


class Ranks:
    """A single process that holds all rows."""

    rank, size = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        return values

    def count(self, number: int) -> int:
        return number

    def gather(self, item: Any) -> list[Any]:
        return [item]

    def check_same(self, values: Tensor) -> None:
        """Raise if the ranks hold different `values`."""


class DistributedRanks(Ranks):
    """The default process group, started from `torchrun`'s environment if need be."""

    def __init__(self, device: torch.device, timeout: float) -> None:
        self._device, self._timeout = device, timedelta(seconds=timeout)
        if not dist.is_initialized():
            if "RANK" not in os.environ:
                raise RuntimeError(
                    "distributed=True needs a process group: start the script with torchrun, "
                    "or call torch.distributed.init_process_group first"
                )
            if device.type == "cuda":
                torch.cuda.set_device(device)
            backend = "nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(backend, timeout=self._timeout)
        self.rank, self.size = dist.get_rank(), dist.get_world_size()

    def sum(self, values: Tensor) -> Tensor:
        total = values.detach().clone(memory_format=torch.contiguous_format)
        try:
            dist.all_reduce(total, async_op=True).wait(self._timeout)
        except RuntimeError as error:
            raise InferenceError(
                f"rank {self.rank} lost touch with another rank, which has stopped or stalled: "
                "start the job again and load its checkpoint"
            ) from error
        return total

    def count(self, number: int) -> int:
        return int(self.sum(torch.tensor([number], device=self._device)))

    def gather(self, item: Any) -> list[Any]:
        self.count(0)  # the object collectives take no timeout, so meet here first
        items = [None] * self.size
        dist.all_gather_object(items, item)
        return items

    def check_same(self, values: Tensor) -> None:
        digest = int(values.contiguous().view(torch.int64).sum()) % 2**40
        if self.count(int(self.count(digest) != digest * self.size)):
            raise InferenceError(
                "the ranks hold different particles: give each the same model, settings, "
                "checkpoint, thread count and kind of hardware"
            )
