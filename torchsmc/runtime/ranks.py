"""Adding up over the processes that share the rows."""

import atexit
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from numbers import Real
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchsmc.errors import ArgumentError, InferenceError, Reported, brief
from torchsmc.problems import option
from torchsmc.runtime import heartbeat, records
from torchsmc.runtime.devices import is_device_failure

_Item = TypeVar("_Item")
#: Seconds to wait for the other ranks, by default.
TIMEOUT = 300.0
# Seconds between the meetings of ranks that work alone, which is how soon they hear of an error.
# Each meeting makes them wait for the piece of work that another has begun. A judgement.
_MEET_EVERY = 2.0
# Seconds for which a rank polls for a sum before it sleeps. Waking takes milliseconds on a busy
# machine, which matters only after a short wait. Not sensitive.
_POLL = 0.05
# A rank sends its part of a sum straight to all the others, if that makes no more bytes than
# this. A ring sends fewer, but in two steps for each rank. Not sensitive.
_DIRECT_BYTES = 2**18
_REDUCTIONS: dict[str, Callable] = {"SUM": torch.sum, "MAX": torch.amax, "MIN": torch.amin}


class Ranks:
    """A single process that holds all rows."""

    rank, size = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        return values

    def sum_and_count(self, values: Tensor, number: int) -> tuple[Tensor, int]:
        """In one message. `values` are in float64."""
        return values, number

    def add_up(self, parts: Sequence[Tensor]) -> list[Tensor]:
        """The sums of several tensors of one dtype, in one message. It may overwrite them."""
        return list(parts)

    def average(self, parts: Sequence[Tensor]) -> list[Tensor]:
        return list(parts)

    def extreme(self, values: Tensor, largest: bool) -> Tensor:
        """The largest or the least of each entry. It may overwrite them."""
        return values

    def count(self, number: int) -> int:
        return number

    def gather(self, item: _Item) -> list[_Item]:
        return [item]

    def check_same(self, values: Tensor) -> None:
        """Raise if the ranks hold different `values`."""

    def together(self) -> AbstractContextManager[None]:
        """Around work in which one rank may fail, or take longer. All then raise its error.

        Inside, ranks speak only by `gather`, and call `keep_in_touch` between pieces of work.
        """
        return nullcontext()

    def keep_in_touch(self) -> None:
        """Now and then, tell the ranks that wait that this one is alive, and hear of any error."""

    def on_first(self, function: Callable[..., object], *arguments: object) -> None:
        """Rank 0 calls it, as to write a file. The others wait for that, and share any error."""
        with self.together():
            if self.rank == 0:
                function(*arguments)


def join(distributed: bool, device: torch.device, timeout: float = TIMEOUT) -> Ranks:
    return DistributedRanks(device, timeout) if distributed else Ranks()


def join_job(device: torch.device | str, timeout: float) -> torch.device:
    """Start the group that suits `device`, and give this rank's own: "cuda" is its own GPU."""
    device = torch.device(device)
    if device.type == "cuda" and device.index is None:
        device = torch.device(
            "cuda", int(os.environ.get("LOCAL_RANK", torch.cuda.current_device()))
        )
    DistributedRanks(device, timeout)
    return device


# By default group, backend and timeout. Only this and torch hold them, so that they can be ended.
_groups: dict[tuple[object, str | None, float], dist.ProcessGroup] = {}


def _group_with_timeout(world: object, backend: str | None, seconds: float) -> dist.ProcessGroup:
    if (key := (world, backend, seconds)) not in _groups:
        # A timeout on the wait alone would leave the call pending, and the process unable to exit.
        with _raising_on_timeout():
            _groups[key] = dist.new_group(timeout=timedelta(seconds=seconds), backend=backend)
    return _groups[key]


@atexit.register
def _end_groups() -> None:
    """A gloo thread that frees its last tensor while Python shuts down aborts the process."""
    while _groups:
        (world, *_), group = _groups.popitem()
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


def _start_group(device: torch.device, timeout: timedelta) -> None:
    if "RANK" not in os.environ:
        raise InferenceError(
            f"{option('distributed', True)} needs a process group",
            kind="no-process-group",
            parameter="distributed",
            remedy="Start it with torchrun, as in `torchrun --nproc-per-node 2 fit.py` or "
            "`torchrun --nproc-per-node 2 -m torchsmc fit ...`",
        )
    if device.type == "cuda":
        torch.cuda.set_device(device)
    backend = "nccl" if device.type == "cuda" else "gloo"
    try:
        store, rank, size = next(dist.rendezvous("env://", timeout=timeout))
        # When torchrun restarts a job, its store still has the addresses of the dead ranks.
        attempt = (store.add(f"torchsmc/ranks of {size}", 1) - 1) // size
        store = dist.PrefixStore(f"torchsmc/{size}/{attempt}", store)
        dist.init_process_group(backend, timeout=timeout, world_size=size, rank=rank, store=store)
    except RuntimeError as error:
        if is_device_failure(error):
            raise
        raise InferenceError(
            f"rank {os.environ['RANK']} could not join the others: {brief(error)}",
            kind="rank-lost",
            remedy="Check that all have started, and can reach each other",
        ) from error


class DistributedRanks(Ranks):
    """All ranks of the default process group, started from `torchrun`'s environment if need be."""

    def __init__(self, device: torch.device, timeout: float) -> None:
        is_number = isinstance(timeout, Real) and not isinstance(timeout, bool)
        if not (is_number and 0 < timeout < 1e9):
            cause = f"{option('timeout', timeout)} is not a positive number of seconds"
            raise ArgumentError(cause, kind="out-of-range", parameter="timeout")
        self._device = device
        if not dist.is_initialized():
            _start_group(device, timedelta(seconds=timeout))
        # A table is read on the CPU even in a job on GPUs, whose own backend has no use for it.
        own = "gloo" if device.type == "cpu" else None
        self._group = partial(_group_with_timeout, dist.group.WORLD, own, timeout)
        with self._on_device():
            self._group()
        self._meet_every, self._met_at = min(_MEET_EVERY, timeout / 4), time.monotonic()
        #: Within `together`, until the ranks have all heard of an error or lost touch.
        self._is_together = False
        self.rank, self.size = dist.get_rank(), dist.get_world_size()

    def sum(self, values: Tensor) -> Tensor:
        # One more number tells all ranks at once that a long step is due to call its callbacks.
        total = torch.cat([values.detach().flatten(), values.new_full((1,), heartbeat.is_due())])
        if self._reduce(total)[-1]:
            heartbeat.ask()
        return total[:-1].reshape(values.shape)

    def sum_and_count(self, values: Tensor, number: int) -> tuple[Tensor, int]:
        total = self.sum(torch.cat([values.flatten(), values.new_full((1,), number)]))
        return total[:-1].reshape(values.shape), int(total[-1])

    def add_up(self, parts: Sequence[Tensor]) -> list[Tensor]:
        flat = [part.flatten() for part in parts]
        total = self._reduce(torch.cat(flat) if flat[1:] else flat[0])
        sums = total.split([len(each) for each in flat])
        return [each.view(part.shape) for each, part in zip(sums, parts, strict=True)]

    def average(self, parts: Sequence[Tensor]) -> list[Tensor]:
        return self.add_up([part / self.size for part in parts])

    def extreme(self, values: Tensor, largest: bool) -> Tensor:
        return self._reduce(values, "MAX" if largest else "MIN")

    def count(self, number: int) -> int:
        return int(self.sum(torch.tensor([number], device=self._device)))

    def gather(self, item: _Item) -> list[_Item]:
        if self._is_together:
            self._wait()
        return records.unpacked(self._all_gather(records.packed(item)))

    @contextmanager
    def together(self) -> Iterator[None]:
        if self._is_together:
            yield
            return
        self._is_together, self._met_at = True, time.monotonic()
        try:
            yield
            self._wait()
        except Exception as error:
            if self._is_together:
                self._meet(is_working=False, error=error)
            raise
        finally:
            self._is_together = False

    def keep_in_touch(self) -> None:
        if self._is_together and time.monotonic() - self._met_at >= self._meet_every:
            self._meet(is_working=True)

    def check_same(self, values: Tensor) -> None:
        digest = values.contiguous().view(torch.int64).sum() % 2**40
        if self.extreme(torch.stack([digest, -digest]).to(self._device), largest=True).sum():
            raise InferenceError(
                "the ranks hold different particles or chains",
                kind="ranks-differ",
                remedy="Give each the same model, settings, checkpoint, thread count and kind "
                "of hardware",
            )

    def _wait(self) -> None:
        while self._meet(is_working=False):
            pass

    def _meet(self, is_working: bool, error: Exception | None = None) -> bool:
        """Whether any rank is still working. If any has failed, all raise the first one's error."""
        news = torch.tensor([is_working, error is not None], dtype=torch.int64, device=self._device)
        num_working, num_failed = self._reduce(news).tolist()
        self._met_at = time.monotonic()
        if not num_failed:
            return num_working > 0
        self._is_together = False
        errors = self._all_gather(error and _portable(error, self.rank))
        rank, first = next((rank, each) for rank, each in enumerate(errors) if each)
        raise error if error and rank == self.rank else first

    def _reduce(self, values: Tensor, how: str = "SUM") -> Tensor:
        values, op = values.contiguous(), getattr(dist.ReduceOp, how)
        with self._in_touch():
            if not values.is_cpu:
                dist.all_reduce(values, op, self._group())
            elif values.nbytes * self.size > _DIRECT_BYTES:
                _finish(dist.all_reduce(values, op, self._group(), async_op=True))
            else:
                sent = torch.stack([values] * self.size)
                parts = torch.empty_like(sent)
                _finish(dist.all_to_all_single(parts, sent, group=self._group(), async_op=True))
                values.copy_(_REDUCTIONS[how](parts, 0))
        return values

    def _all_gather(self, item: _Item) -> list[_Item]:
        items = [item] * self.size
        with self._in_touch():
            dist.all_gather_object(items, item, group=self._group())
        return items

    def _on_device(self) -> AbstractContextManager:
        """NCCL sends objects from the current GPU, which a user's own group may leave at 0."""
        return torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext()

    @contextmanager
    def _in_touch(self) -> Iterator[None]:
        try:
            with self._on_device():
                yield
        except RuntimeError as error:
            self._is_together = False
            if is_device_failure(error):
                raise
            raise InferenceError(
                f"rank {self.rank} lost touch with another rank, which has stopped or stalled",
                kind="rank-lost",
                remedy="Start the job again, from its checkpoint if it has one",
            ) from error


def _finish(work: Any) -> None:
    """Yielding leaves the core to gloo's own threads, which carry the message."""
    end = time.monotonic() + _POLL * hasattr(os, "sched_yield")
    while time.monotonic() < end and not work.is_completed():
        os.sched_yield()
    work.wait()


def _portable(error: Exception, rank: int) -> Exception:
    """Another class may not survive being pickled."""
    if isinstance(error, Reported | OSError):
        return error
    cause = f"rank {rank} failed with {type(error).__name__}: {brief(error)}"
    return InferenceError(cause, kind="rank-failed")
