"""Refusing a result that would not fit in memory, before the work starts."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

# What is asked for is a result alone, and the work needs room too. A judgement.
_USABLE_SHARE = 0.5
# Anything smaller is taken to fit, without asking the system.
_SMALL = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_bytes(device: torch.device) -> float:
    """The device's memory, or a container's limit if that is less. Infinite if it is unknown."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[1]
    sizes = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)


def require_memory(num_bytes: int, what: str, remedy: str, device: torch.device) -> None:
    if num_bytes > _SMALL and num_bytes > _USABLE_SHARE * (total := total_bytes(device)):
        raise MemoryError(
            f"{what} would take {num_bytes / 1e9:,.1f} GB, which is too much of the "
            f"{total / 1e9:,.1f} GB of memory. {remedy}"
        )
