"""Choosing a device, and the torch settings that likelihoods run under."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from torchsmc.runtime import private


def resolve_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(f"unknown device {name!r}: use cpu, cuda or cuda:N") from None
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"device {name!r} is not supported: use cpu, cuda or cuda:N")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"PyTorch finds no CUDA GPU for {name!r} here: use --device cpu")
    return device


def copied(value: Any, device: torch.device | str | None = None) -> Any:
    """Fresh containers and compact tensors: saving a view would save all that it is a view of."""
    if isinstance(value, torch.Tensor):
        return value.to(device, copy=True)
    if isinstance(value, Mapping):
        return {key: copied(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [copied(item, device) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    before = private.swap_validation(enabled)
    try:
        yield
    finally:
        private.swap_validation(before)


@contextmanager
def evaluating(module: torch.nn.Module) -> Iterator[None]:
    """Dropout and batch statistics would make a likelihood random, or tie its rows together."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


@contextmanager
def _full_precision() -> Iterator[None]:
    """No TF32 or bfloat16 in products. torch has two switches, and objects if they disagree."""
    backends = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    saved = [backend.fp32_precision for backend in backends]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # the user has set the newer switch alone
        overall = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in zip(backends, saved, strict=True):
            backend.fp32_precision = precision


@contextmanager
def sampling_mode(device: torch.device) -> Iterator[None]:
    """Full float32 precision, no graphs, and NaN in place of a distribution's errors."""
    with (
        _full_precision(),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast(device.type, enabled=False),
        validation(False),
    ):
        yield


@cache
def spend_sparse_warning() -> None:
    """torch warns once, at its first CSR tensor, and our users have not asked for one."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        torch.zeros(1, 1, device="cpu").to_sparse_csr()
