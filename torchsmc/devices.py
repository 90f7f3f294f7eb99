"""Choosing a device, and the torch settings that likelihoods run under."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.distributions import Distribution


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


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    before, Distribution._validate_args = Distribution._validate_args, enabled
    try:
        yield
    finally:
        Distribution._validate_args = before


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
def sampling_mode(device: torch.device) -> Iterator[None]:
    """Full float32 precision, no graphs, and NaN in place of a distribution's errors."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    matmul = backend.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "ieee"
    try:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(device.type, enabled=False),
            validation(False),
        ):
            yield
    finally:
        matmul.fp32_precision = before
