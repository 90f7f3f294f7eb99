"""How much to hold at once, and what to do about a result or an allocation that does not fit."""

import ctypes
import math
import os
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from torchsmc.errors import Reported, brief
from torchsmc.problems import Problem

# The numbers of one tensor that keep a GPU busy for longer than Python takes to ask for the next.
_GPU_TILE = 2**24
# What is asked for is a result alone, and the work needs room too. A judgement.
_USABLE_SHARE = 0.5
# Anything smaller is taken to fit, without asking the system.
_SMALL = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# torch's CPU allocator, C++ and CUDA's libraries raise a plain `RuntimeError`.
_FAILED = re.compile(
    "allocate memory|not enough memory|out of memory|bad_alloc|ALLOC_FAILED|ALLOCATION_FAILED"
    "|Storage size calculation overflowed"
)
_SIZE = re.compile(r"allocate ([\d.]+) (bytes|[KMGTPE]iB)")
_UNITS = ("bytes", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")


class TooLargeError(Reported, MemoryError):
    """What was asked for cannot fit in memory."""

    default_kind = "too-large"


def tile_cells(device: torch.device, on_cpu: int) -> int:
    """How many numbers to work on at a time. A CPU's tile should stay in its cache."""
    return on_cpu if device.type == "cpu" else _GPU_TILE


def total_bytes(device: torch.device) -> float:
    """The device's memory, or any lower limit on this process. Infinite if it is unknown."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    sizes = [_machine_bytes()]
    with suppress(ImportError):  # Windows has no such limit
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            sizes.append(limit)
    return min(sizes)


@cache
def _machine_bytes() -> float:
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def release_freed() -> None:
    """Hand back what glibc and Arrow keep after a stage whose blocks the next one cannot reuse."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)


def require_memory(
    num_bytes: int, what: str, remedy: str, device: torch.device, parameter: str | None = None
) -> None:
    if num_bytes > _SMALL and num_bytes > _USABLE_SHARE * (total := total_bytes(device)):
        raise TooLargeError(
            f"{what} would take {num_bytes / 1e9:,.1f} GB, which is too much of the "
            f"{total / 1e9:,.1f} GB of memory",
            parameter=parameter,
            remedy=remedy,
        )


def allocation_failure(error: BaseException) -> Problem | None:
    """One line, if this is Python's, NumPy's, torch's or CUDA's way to say that memory ran out."""
    if isinstance(error, Reported):
        return error.problem if isinstance(error, MemoryError) else None
    text = str(error)
    is_worded_so = isinstance(error, RuntimeError | OSError) and _FAILED.search(text)
    if not (is_worded_so or isinstance(error, MemoryError | torch.OutOfMemoryError)):
        return None
    cause = "the GPU ran out of memory" if re.search("CUDA|CUBLAS|CUDNN", text) else "out of memory"
    if size := _SIZE.search(text):
        num_bytes = float(size[1]) * 1024 ** _UNITS.index(size[2])
        shown = f"{num_bytes / 1e9:,.1f} GB" if num_bytes >= 1e8 else f"{num_bytes / 1e6:,.1f} MB"
        cause += f": {shown} more could not be allocated"
    elif isinstance(error, MemoryError) and text:
        cause += f": {brief(text)}"
    return Problem("out-of-memory", cause, "Use fewer particles, draws or parameters")
