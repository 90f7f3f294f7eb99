"""Compiling kernels and running them on threads."""

import ctypes
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import torch
from torch import Tensor

from torchsmc.runtime import private

Item = TypeVar("Item")
Result = TypeVar("Result")

# Everything but the flags that assume away NaN and infinity, which samplers must see.
FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}

_JOB = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_enabled = True


def kernel(
    function: Callable[..., Any] | None = None, allocates: bool = True, **options: Any
) -> Any:
    """`numba.njit` without the GIL, cached on disk where some folder is writable."""
    if function is None:
        return lambda function: kernel(function, allocates, **options)
    # Stated in full, because a kernel would inherit the rest from whichever caller came first.
    options = {"nogil": True, "error_model": "numpy", "fastmath": False, **options}
    options |= private.numba_options(allocates)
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


def _run_on_threads(job: Callable[[], None], threads: int) -> None:
    # After each operation torch's threads spin for a while, and would take the cores from a
    # pool of ours. So the job runs on those very threads where it can.
    if (parallel := private.openmp_parallel()) is not None:
        parallel(_JOB(lambda _: job()), None, torch.get_num_threads(), 0)
        return
    pool = _pool(os.getpid(), torch.get_num_threads() - 1)
    helpers = [pool.submit(job) for _ in range(threads - 1)]
    job()
    wait(helpers)


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map on as many threads as torch uses. numba's own runtime would reset that count."""
    work = list(items)
    threads = min(torch.get_num_threads(), len(work))
    if threads <= 1:
        return [function(item) for item in work]
    results: dict[int, Result] = {}
    errors: list[BaseException] = []
    queue = iter(range(len(work)))

    def drain() -> None:
        try:
            for index in queue:
                if not errors:
                    results[index] = function(work[index])
        except BaseException as error:  # Ctrl-C too, which cannot pass through C
            errors.append(error)

    _run_on_threads(drain, threads)
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(work))]
