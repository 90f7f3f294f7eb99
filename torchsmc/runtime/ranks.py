"""Adding up over the processes that share the rows."""

import atexit
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchsmc.errors import InferenceError
from torchsmc.problems import option
from torchsmc.runtime import heartbeat, records
from torchsmc.runtime.devices import is_device_failure

_Item = TypeVar("_Item")


class Ranks:
    """A single process that holds all rows."""

    rank, size = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        return values

    def count(self, number: int) -> int:
        return number

    def gather(self, item: _Item) -> list[_Item]:
        return [item]

    def check_same(self, values: Tensor) -> None:
        """Raise if the ranks hold different `values`."""


# By default group and timeout. Only this and torch hold them, so that they can be ended.
_groups: dict[tuple[object, float], dist.ProcessGroup] = {}


def _group_with_timeout(world: object, seconds: float) -> dist.ProcessGroup:
    if (world, seconds) not in _groups:
        # A timeout on the wait alone would leave the call pending, and the process unable to exit.
        with _raising_on_timeout():
            _groups[world, seconds] = dist.new_group(timeout=timedelta(seconds=seconds))
    return _groups[world, seconds]


@atexit.register
def _end_groups() -> None:
    """A gloo thread that frees its last tensor while Python shuts down aborts the process."""
    while _groups:
        (world, _), group = _groups.popitem()
        if world is dist.group.WORLD and dist.get_backend(group) == "gloo":
            dist.destroy_process_group(group)


@contextmanager
def _raising_on_timeout() -> Iterator[None]:
    """NCCL's watchdog ends the process, unless a group is made with these in the environment."""
    wanted = {"TORCH_NCCL_BLOCKING_WAIT": "1", "TORCH_NCCL_ASYNC_ERROR_HANDLING": "0"}
    before = {name: os.environ[name] for name in wanted if name in os.environ}
    os.environ.update(wanted)
    try:
        yield
    finally:
        for name in wanted:
            del os.environ[name]
        os.environ.update(before)


class DistributedRanks(Ranks):
    """All ranks of the default process group, started from `torchrun`'s environment if need be."""

    def __init__(self, device: torch.device, timeout: float) -> None:
        self._device = device
        if not dist.is_initialized():
            if "RANK" not in os.environ:
                raise InferenceError(
                    f"{option('distributed', True)} needs a process group",
                    kind="no-process-group",
                    parameter="distributed",
                    remedy="Start the script with torchrun, or call "
                    "torch.distributed.init_process_group first",
                )
            if device.type == "cuda":
                torch.cuda.set_device(device)
            backend = "nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(backend, timeout=timedelta(seconds=timeout))
        self._group = partial(_group_with_timeout, dist.group.WORLD, timeout)
        with self._on_device():
            self._group()
        self.rank, self.size = dist.get_rank(), dist.get_world_size()

    def sum(self, values: Tensor) -> Tensor:
        # One more number tells all ranks at once that a long step is due to call its callbacks.
        total = torch.cat([values.detach().flatten(), values.new_full((1,), heartbeat.is_due())])
        with self._in_touch():
            dist.all_reduce(total, group=self._group())
        if total[-1]:
            heartbeat.ask()
        return total[:-1].reshape(values.shape)

    def count(self, number: int) -> int:
        return int(self.sum(torch.tensor([number], device=self._device)))

    def gather(self, item: _Item) -> list[_Item]:
        items = [item] * self.size
        with self._in_touch():
            dist.all_gather_object(items, records.packed(item), group=self._group())
        return records.unpacked(items)

    def check_same(self, values: Tensor) -> None:
        digest = int(values.contiguous().view(torch.int64).sum()) % 2**40
        if self.count(int(self.count(digest) != digest * self.size)):
            raise InferenceError(
                "the ranks hold different particles",
                kind="ranks-differ",
                remedy="Give each the same model, settings, checkpoint, thread count and kind "
                "of hardware",
            )

    def _on_device(self) -> AbstractContextManager:
        """NCCL sends objects from the current GPU, which a user's own group may leave at 0."""
        return torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext()

    @contextmanager
    def _in_touch(self) -> Iterator[None]:
        try:
            with self._on_device():
                yield
        except RuntimeError as error:
            if is_device_failure(error):
                raise
            raise InferenceError(
                f"rank {self.rank} lost touch with another rank, which has stopped or stalled",
                kind="rank-lost",
                remedy="Start the job again and load its checkpoint",
            ) from error
