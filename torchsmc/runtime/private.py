"""Every use of a private API of torch or numba. `tests/runtime/test_private.py` tries each."""

import copy
import ctypes
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import torch
from llvmlite import ir
from numba.core import caching, codegen, compiler, registry
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature
from torch import Generator, Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import _InverseTransform
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

#: What `torch.distributions` draws with, beside public functions. Each takes a generator.
RANDOM_FUNCTIONS = ("_standard_gamma", "_sample_dirichlet")
#: A function's numba signature, and what emits a call to it.
Lowered = tuple[Signature, Callable[[BaseContext, ir.IRBuilder, list[ir.Value]], ir.Value]]


def standard_gamma(shape: Tensor, generator: Generator) -> Tensor:
    """Gamma(shape, 1) draws. `Gamma.sample` takes no generator."""
    return torch._standard_gamma(shape, generator=generator)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """On a GPU it is one launch, if all have one type and each pair has the same strides."""
    torch._foreach_copy_(list(targets), list(sources))


def zero_all(tensors: Sequence[Tensor]) -> None:
    torch._foreach_zero_(list(tensors))


def count_of_writes(tensor: Tensor) -> int:
    """It grows with each write in place, to this tensor or to a view of it."""
    return tensor._version


# False to torch, but not the `False` of a user who passed `validate_args=False`.
_OFF: Any = 0


class _Switch:
    """It has no closure, which `torch.compile` could not guard."""

    def __init__(self, choice: Callable[[], bool | None], default: bool) -> None:
        self.choice, self.default = choice, default

    def __get__(self, instance: object, owner: type | None = None) -> bool:
        return self.default if (chosen := self.choice()) is None else chosen or _OFF


@contextmanager
def validation_by(choice: Callable[[], bool | None]) -> Iterator[None]:
    """Let `choice` say whether distributions check their arguments. None leaves it to torch."""
    default = vars(Distribution)["_validate_args"]
    switch = Distribution._validate_args = _Switch(choice, default)  # type: ignore[assignment]
    try:
        yield
    finally:
        if vars(Distribution)["_validate_args"] is switch:  # unless the user has set a new default
            Distribution._validate_args = default


def stop_validating(distribution: Distribution) -> None:
    distribution._validate_args = _OFF


def opts_out_of_validation(distribution: Distribution) -> bool:
    return vars(distribution).get("_validate_args") is False


def may_have_compiled() -> bool:
    """Whether anything has imported `torch.compile`'s tracer, which takes seconds."""
    return "torch._dynamo" in sys.modules


def is_compiler_error(error: Exception) -> bool:
    return type(error).__module__.startswith(("torch._dynamo", "torch._inductor"))


def is_compiled(function: object) -> bool:
    return hasattr(function, "_torchdynamo_orig_callable")


class _Inverse(_InverseTransform):
    """A copy of torch's drops the link to the transform that it inverts, which is all it has."""

    def __getstate__(self) -> dict[str, object]:
        return dict(vars(self))


def copy_transform(transform: Transform) -> Transform:
    """A shallow copy that can itself be copied and pickled."""
    if isinstance(transform, _InverseTransform):
        return _Inverse(transform.inv)
    return copy.copy(transform)


class _Transposable(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @property
    def T(self) -> Tensor:  # type: ignore[override]
        return self.t()


def transposable(matrix: Tensor) -> Tensor:
    """A view of a CSR matrix on which `.T` works. torch has only `.t()` and `.mT` for it."""
    is_needed = matrix.layout == torch.sparse_csr and not isinstance(matrix, _Transposable)
    return Tensor._make_subclass(_Transposable, matrix) if is_needed else matrix


class _Dispatching(TorchDispatchMode):
    def __init__(self, run: Callable[..., object]) -> None:
        super().__init__()
        self._run = run

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import its compiler, which takes seconds

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> object:
        return self._run(function, args, kwargs or {})


@contextmanager
def dispatching(run: Callable[..., object]) -> Iterator[None]:
    """This thread's ATen operations go to `run(operation, arguments, options)`."""
    # A mode's own `with` also sets flags of the whole process, which two threads could leave set.
    torch._C._push_on_torch_dispatch_stack(_Dispatching(run))
    try:
        yield
    finally:
        torch._C._pop_torch_dispatch_stack(None)


def writes(operation: Any) -> bool:
    """Whether an ATen operation changes one of its arguments."""
    return operation._schema.is_mutable


def iterate_apart(loader: DataLoader, **changes: object) -> Iterator[Any]:
    """A pass with its own generator and workers, which leaves a pass under way alone."""
    clone, generator = copy.copy(loader), Generator("cpu").manual_seed(0)
    vars(clone).update(changes, generator=generator, persistent_workers=False, _iterator=None)
    with torch.device("cpu"):
        return iter(clone)


@cache
def _openmp(name: str) -> Callable[..., object] | None:
    try:
        return getattr(ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cpu.so")), name)
    except (OSError, AttributeError):
        return None


def openmp_parallel() -> Callable[..., object] | None:
    """The entry point of torch's own GNU OpenMP runtime, where it has one."""
    return _openmp("GOMP_parallel")


def end_openmp_threads() -> None:
    """End this thread's idle workers. They start again at its next parallel operation."""
    if openmp_parallel() is not None and (pause := _openmp("omp_pause_resource_all")) is not None:
        pause(1)  # omp_pause_soft


def cache_on_disk(dispatcher: Any, version: bytes) -> None:
    """numba's cache, which holds only for this `version`, and whose failures cost only time."""

    class Cache(caching.FunctionCache):
        def load_overload(self, *arguments: object) -> object:
            try:
                return super().load_overload(*arguments)
            except Exception:  # a damaged file can raise anything
                self.forget()
                return None

        def save_overload(self, *arguments: object) -> None:
            try:
                super().save_overload(*arguments)
            except Exception:
                self.forget()  # the index is written first, and may now name an older file

        def forget(self) -> None:
            with suppress(OSError):
                Path(self._cache_file._index_path).unlink()

    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = Cache(dispatcher.py_func)
        dispatcher._cache._cache_file._source_stamp = version


def numba_options(allocates: bool) -> dict[str, bool]:
    """A kernel that allocates nothing can do without counting references to its arrays."""
    return {"_nrt": allocates}


class _UnfinishedLibrary(codegen.JITCodeLibrary):
    """Leaves optimising and machine code to the library that links it in."""

    def _optimize_functions(self, module: llvm.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def lower_to_llvm(
    function: Callable[..., object], types: Sequence[Type], options: Mapping[str, object]
) -> Lowered:
    """With no machine code made."""
    target, flags = registry.cpu_target, compiler.Flags()
    target.options.parse_as_flags(flags, {"nopython": True, **options})
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    contexts = (target.typing_context, target.target_context)
    library = _UnfinishedLibrary(target.target_context.codegen(), function.__qualname__)
    result = compiler.compile_extra(*contexts, function, types, None, flags, {}, library)

    def emit(context: BaseContext, builder: ir.IRBuilder, arguments: list[ir.Value]) -> ir.Value:
        context.add_linking_libs([library])
        return context.call_internal(builder, result.fndesc, result.signature, arguments)

    return result.signature, emit
