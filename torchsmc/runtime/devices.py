"""Choosing a device, and the torch settings that likelihoods run under."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from typing import Any

import torch

from torchsmc.errors import ArgumentError
from torchsmc.problems import option
from torchsmc.runtime import private
from torchsmc.runtime.compiled import remembering_failures
from torchsmc.runtime.memory import allocation_failure
from torchsmc.runtime.records import like
from torchsmc.runtime.replay import replaying
from torchsmc.runtime.supports import validation
from torchsmc.runtime.switches import shared


def resolve_device(name: str) -> torch.device:
    refusal = partial(ArgumentError, parameter="device", remedy="Use cpu, cuda or cuda:N")
    try:
        device = torch.device(name)
    except RuntimeError:
        raise refusal(f"unknown device {name!r}", kind="unknown-device") from None
    if device.type not in ("cpu", "cuda"):
        raise refusal(f"device {name!r} is not supported", kind="unknown-device")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        cause = f"PyTorch finds no CUDA GPU for {name!r} here"
        raise refusal(cause, kind="no-gpu", remedy=f"Use {option('device', 'cpu')}")
    return device


def copied(value: Any, device: torch.device | str | None = None) -> Any:
    """Fresh containers and compact tensors: saving a view would save all that it is a view of."""
    if isinstance(value, torch.Tensor):
        return value.to(device, copy=True)
    if isinstance(value, Mapping):
        return {key: copied(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [copied(item, device) for item in value]
        return items if isinstance(value, list) else like(value, items)
    return value


@contextmanager
def evaluating(module: torch.nn.Module) -> Iterator[None]:
    """Dropout and batch statistics would make a likelihood random, or tie its rows together."""
    with ExitStack() as stack:
        for part in module.modules():
            stack.enter_context(shared(_keeping_mode, part))
        module.eval()
        yield


@contextmanager
def _keeping_mode(part: torch.nn.Module) -> Iterator[None]:
    training = part.training
    try:
        yield
    finally:
        part.training = training


@contextmanager
def _full_precision() -> Iterator[None]:
    """No TF32 or bfloat16. torch has older and newer switches, and objects if they disagree."""
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    newer = backends.cuda.matmul, cudnn.conv, cudnn.rnn, mkldnn.matmul, mkldnn.conv, mkldnn.rnn
    with ExitStack() as stack:
        for switch in newer:
            stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        # Reading an older switch fails if the user has set a newer one alone.
        products, convolutions = "highest", True
        with suppress(RuntimeError):
            products = torch.get_float32_matmul_precision()
        with suppress(RuntimeError):
            convolutions = cudnn.allow_tf32
        stack.callback(torch.set_float32_matmul_precision, products)
        stack.callback(setattr, cudnn, "allow_tf32", convolutions)
        torch.set_float32_matmul_precision("highest")
        cudnn.allow_tf32 = False
        for switch in newer:
            if switch.fp32_precision not in ("none", "ieee"):
                switch.fp32_precision = "ieee"
        yield


@cache
def _make_forks_safe() -> None:
    # A child has none of its parent's threads, and GNU OpenMP would wait for them for ever.
    if hasattr(os, "register_at_fork") and private.openmp_parallel() is not None:
        os.register_at_fork(before=private.end_openmp_threads)


@contextmanager
def sampling_mode(device: torch.device) -> Iterator[None]:
    """Full float32 precision, no graphs, and NaN in place of a distribution's errors."""
    _make_forks_safe()
    with (
        shared(_full_precision),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(device.type, enabled=False),
        validation(False),
        remembering_failures(),
        replaying(device),
    ):
        yield


@cache
def spend_sparse_warning() -> None:
    """torch warns once, at its first CSR tensor, and our users have not asked for one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        torch.zeros(1, 1, device="cpu").to_sparse_csr()


def is_device_failure(error: BaseException) -> bool:
    """Whether memory or the device has failed. torch raises a `RuntimeError` for that as well."""
    return isinstance(error, torch.AcceleratorError) or allocation_failure(error) is not None
