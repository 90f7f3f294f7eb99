"""Living with a user's `torch.compile`: it runs where it can, and never ends a fit."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TypeVar

import torch

from torchsmc.runtime import private
from torchsmc.runtime.switches import shared

_Result = TypeVar("_Result")
# Bytes read, over all particles. Shorter calls gain nothing, and their odd shapes would use up the
# few compilations that torch allows a function. Not sensitive.
_WORTH_COMPILING = 2**14


class _Compiling(threading.local):
    #: None outside a run.
    has_failed: bool | None = None


_thread = _Compiling()


def uncompiled(needed: bool = True) -> AbstractContextManager[None]:
    """Compiled functions run as plain Python, as second derivatives and function modes need."""
    return shared(_eager) if needed and private.may_have_compiled() else nullcontext()


def compiled_if_possible(
    call: Callable[[], _Result], num_particles: int, count_bytes: Callable[[], int]
) -> _Result:
    """With `fullgraph=True`, torch raises on what it cannot trace, and after a few new shapes."""
    if not private.may_have_compiled():
        return call()
    # torch would compile anew for one particle.
    is_bulk = num_particles > 1 and num_particles * count_bytes() >= _WORTH_COMPILING
    if is_bulk and not _thread.has_failed:
        try:
            return call()
        except Exception as error:
            if not private.is_compiler_error(error):
                raise
            if _thread.has_failed is not None:  # each further attempt would be as slow
                _thread.has_failed = True
    with uncompiled():
        return call()


@contextmanager
def remembering_failures() -> Iterator[None]:
    before, _thread.has_failed = _thread.has_failed, bool(_thread.has_failed)
    try:
        yield
    finally:
        _thread.has_failed = before


@contextmanager
def _eager() -> Iterator[None]:
    with torch.compiler.set_stance("force_eager"):
        yield
