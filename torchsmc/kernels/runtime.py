"""Compiling kernels and running them on threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import torch
from torch import Tensor

Item = TypeVar("Item")
Result = TypeVar("Result")

# Everything but the flags that assume away NaN and infinity, which samplers must see.
FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}

_enabled = True


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` without the GIL, cached on disk where some folder is writable."""
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def compiled_for(*tensors: Tensor) -> bool:
    """Whether a kernel may stand in for its torch twin on these tensors."""
    return _enabled and all(t.device.type == "cpu" and not t.requires_grad for t in tensors)


@contextmanager
def torch_twins() -> Iterator[None]:
    """Run on the CPU the code that other devices run."""
    global _enabled
    before, _enabled = _enabled, False
    try:
        yield
    finally:
        _enabled = before


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    # Keyed by process, because threads do not survive a fork.
    return ThreadPoolExecutor(workers, thread_name_prefix="torchsmc")


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map on as many threads as torch uses. numba's own runtime would reset that count."""
    work = list(items)
    threads = min(torch.get_num_threads(), len(work))
    if threads <= 1:
        return [function(item) for item in work]
    results: list[Any] = [None] * len(work)
    queue = iter(range(len(work)))

    def drain() -> None:
        for index in queue:
            results[index] = function(work[index])

    pool = _pool(os.getpid(), torch.get_num_threads() - 1)
    helpers = [pool.submit(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        for _ in queue:  # after an interrupt, leave the helpers nothing more to do
            pass
        for helper in helpers:
            helper.result()
    return results
