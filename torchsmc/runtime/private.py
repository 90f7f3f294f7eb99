"""Every use of a private API of torch or numba. `tests/runtime/test_private.py` tries each."""

import copy
import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch
from numba.core import codegen, compiler, registry
from torch import Generator, Tensor
from torch.distributions import Distribution, Transform
from torch.utils.data import DataLoader


def standard_gamma(shape: Tensor, generator: Generator) -> Tensor:
    """Gamma(shape, 1) draws. `Gamma.sample` takes no generator."""
    return torch._standard_gamma(shape, generator=generator)


def swap_validation(enabled: bool, of: Any = Distribution) -> bool:
    """Set whether one distribution, or all, check their arguments. Returns the old setting."""
    before, of._validate_args = of._validate_args, enabled
    return before


def copy_transform(transform: Transform) -> Transform:
    """`copy.copy` drops the link to a transform's inverse, which is all that an inverse has."""
    clone = copy.copy(transform)
    if isinstance(transform._inv, Transform):
        clone._inv = transform._inv
    return clone


class _Transposable(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @property
    def T(self) -> Tensor:  # type: ignore[override]
        return self.t()


def transposable(matrix: Tensor) -> Tensor:
    """A view of a CSR matrix on which `.T` works. torch has only `.t()` and `.mT` for it."""
    return Tensor._make_subclass(_Transposable, matrix)


def copy_loader(loader: DataLoader, generator: Generator) -> DataLoader:
    """A loader with its own generator and workers, which leaves a pass under way alone."""
    clone = copy.copy(loader)
    vars(clone).update(generator=generator, persistent_workers=False, _iterator=None)
    return clone


@cache
def openmp_parallel() -> Any:
    """The entry point of torch's own GNU OpenMP runtime, where it has one."""
    try:
        return ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cpu.so")).GOMP_parallel
    except (OSError, AttributeError):
        return None


def numba_options(allocates: bool) -> dict[str, bool]:
    """A kernel that allocates nothing can do without counting references to its arrays."""
    return {"_nrt": allocates}


class _UnfinishedLibrary(codegen.JITCodeLibrary):
    """Leaves optimising and machine code to the library that links it in."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def lower_to_llvm(function: Callable[..., Any], types: Any, options: dict[str, Any]) -> Any:
    """A function's numba signature, and what emits a call to it, with no machine code made."""
    target, flags = registry.cpu_target, compiler.Flags()
    target.options.parse_as_flags(flags, {"nopython": True, **options})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    contexts = (target.typing_context, target.target_context)
    library = _UnfinishedLibrary(target.target_context.codegen(), function.__qualname__)
    result = compiler.compile_extra(*contexts, function, types, None, flags, {}, library)

    def emit(context: Any, builder: Any, arguments: Any) -> Any:
        context.add_linking_libs([library])
        return context.call_internal(builder, result.fndesc, result.signature, arguments)

    return result.signature, emit
