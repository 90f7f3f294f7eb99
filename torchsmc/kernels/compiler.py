"""Compiling kernels and running them on threads."""

import ctypes
import gc
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import lower_builtin, type_callable
from torch import Tensor

from torchsmc.runtime import private

Item = TypeVar("Item")
Result = TypeVar("Result")
#: numba works out the types at each call, so none are known here.
Kernel = Callable[..., Any]
#: One of `numba.njit`'s options.
_Option = bool | str | set[str]

# Everything but the flags that assume away NaN and infinity, which samplers must see.
FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}

# Steps of an inner loop that a kernel may take as plain Python. At about a microsecond each they
# cost less than any compilation, and that is all that a long fit can lose. A judgement.
_INTERPRETED_STEPS = 100_000

_FOLDER = Path(__file__).parent
_IMPORT = re.compile(r"^from torchsmc\.kernels([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_JOB = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_enabled = True


def _in_full(allocates: bool, options: dict[str, _Option]) -> dict[str, _Option]:
    # A kernel would inherit the rest from whichever caller came first.
    defaults: dict[str, _Option] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": False,
        "no_cfunc_wrapper": True,
    }
    return defaults | options | private.numba_options(allocates)


def kernel(function: Kernel | None = None, allocates: bool = True, **options: _Option) -> Kernel:
    """`numba.njit` without the GIL, cached on disk where some folder is writable."""
    if function is None:
        return lambda function: kernel(function, allocates, **options)
    compiled = numba.njit(**_in_full(allocates, options))(function)
    if (path := Path(function.__code__.co_filename)).is_file():
        private.cache_on_disk(compiled, _source_digest(path))
    compiled.compile = _without_collection()(compiled.compile)
    return compiled


def subroutine(
    function: Kernel | None = None,
    allocates: bool = True,
    optional: bool = False,
    **options: _Option,
) -> Kernel:
    """A function that is compiled as a part of each kernel that calls it, and is Python otherwise.

    As a kernel of its own, it would be optimised again at every level of calls above it.
    `optional` lets a kernel pass None as the first argument, which skips the call and gives 0.0.
    """
    if function is None:
        return lambda function: subroutine(function, allocates, optional, **options)
    interpreted, options = _interpreted(function), _in_full(allocates, options)

    @cache
    def lower(*types: numba.types.Type) -> private.Lowered:
        if optional and types[0] == numba.none:
            return numba.float64(*types), lambda context, *_: context.get_constant(numba.float64, 0)
        return private.lower_to_llvm(function, types, options)

    type_callable(interpreted)(lambda _: wraps(function)(lambda *types: lower(*types)[0]))

    @lower_builtin(interpreted, numba.types.VarArg(numba.types.Any))
    def call(
        context: private.BaseContext,
        builder: ir.IRBuilder,
        signature: private.Signature,
        arguments: list[ir.Value],
    ) -> ir.Value:
        return lower(*signature.args)[1](context, builder, arguments)

    return interpreted


def interpreted_first(steps: Callable[..., int]) -> Callable[[Kernel], Kernel]:
    """A kernel that runs as plain Python until its calls add up to enough work to compile it.

    `steps` counts a call's work from its arguments. Both ways must give the same bits, so this is
    for integers and plain IEEE arithmetic, with no sum or product in a narrow type.
    """

    def define(function: Kernel) -> Kernel:
        interpreted, compiled, taken = _interpreted(function), kernel(function), 0

        @wraps(function)
        def call(*arguments: object) -> object:
            nonlocal taken
            taken += steps(*arguments)
            return (interpreted if taken < _INTERPRETED_STEPS else compiled)(*arguments)

        return call

    return define


def _interpreted(function: Kernel) -> Kernel:
    @wraps(function)
    def call(*arguments: object) -> object:
        with np.errstate(over="ignore"):  # hashes wrap round on purpose
            return function(*arguments)

    return call


@contextmanager
def _without_collection() -> Iterator[None]:
    """numba makes so many objects that the collector would search all of torch's, many times."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@cache
def _source_digest(path: Path) -> bytes:
    """Of a file and the kernels that it imports, which get compiled in. numba sees one file."""
    files = [path]
    for file in files:
        files += sorted(_imported_kernels(file) - {*files})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


@cache
def _imported_kernels(file: Path) -> set[Path]:
    found = {
        _FOLDER.joinpath(*module.split("."), name).with_suffix(".py")
        for module, names in _IMPORT.findall(file.read_text("utf-8"))
        for name in ("", "__init__", *re.findall(r"\w+", names))
    }
    return {path for path in found if path.is_file()}


def compiled_for(*tensors: Tensor) -> bool:
    """Whether a kernel may stand in for its torch twin on these tensors."""
    return _enabled and all(t.is_cpu and not t.requires_grad for t in tensors)


def compiled_in_steps_for(*tensors: Tensor) -> bool:
    """The same for work that goes one small step after another, as through time.

    A GPU would need launches for each step, so its tensors are copied to the CPU's kernel.
    """
    return _enabled and not any(t.is_meta or t.requires_grad for t in tensors)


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


def run_on_threads(job: Callable[[int | None], None], address: int | None, most: int) -> None:
    """Call a C function of one pointer on several threads at once, or on one if `most` is 1."""
    if (threads := min(torch.get_num_threads(), most)) <= 1:
        job(address)
        return
    # After each operation torch's threads spin for a while, and would take the cores from a
    # pool of ours. So the job runs on those very threads where it can.
    if (parallel := private.openmp_parallel()) is not None:
        parallel(job, ctypes.c_void_p(address), torch.get_num_threads(), 0)
        return
    pool = _pool(os.getpid(), torch.get_num_threads() - 1)
    helpers = [pool.submit(job, address) for _ in range(threads - 1)]
    job(address)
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

    run_on_threads(_JOB(lambda _: drain()), None, threads)
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(work))]
