"""Versioned files that are written atomically and load under `weights_only=True`."""

import io
import os
import pickle
import zipfile
from collections.abc import Mapping
from contextlib import AbstractContextManager
from numbers import Integral, Real
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import ArgumentTypeError, CheckpointError, brief
from torchsmc.runtime.devices import is_device_failure, spend_sparse_warning
from torchsmc.runtime.files import PathLike as PathLike
from torchsmc.runtime.files import check_writable as check_writable
from torchsmc.runtime.files import replacing
from torchsmc.runtime.memory import allocation_failure
from torchsmc.runtime.switches import shared

FORMAT_VERSION = 4


def stamp(kind: str, contents: Mapping[str, object]) -> dict[str, Any]:
    """Mark `contents` (tensors, numbers, strings, lists, tuples and dicts) as ours."""
    return {"format": f"torchsmc.{kind}", "version": FORMAT_VERSION, **_plain(contents)}


def _plain(value: object) -> Any:
    """The same value in types that load with no code run: a NumPy integer as an int, and so on."""
    if value is None or type(value) in (bool, int, float, str, bytes) or isinstance(value, Tensor):
        return value
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        return _plain(
            float(value) if value.shape == () and value.dtype.kind == "f" else value.tolist()
        )
    for container in (list, tuple, set):
        if isinstance(value, container):
            return container(map(_plain, value))
    if isinstance(value, str | os.PathLike):
        return str.__str__(os.fspath(value))  # an enum's own `__str__` would give its name
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    cause = f"a saved file holds no code, so it cannot hold {brief(repr(value))}"
    raise ArgumentTypeError(cause, kind="cannot-be-saved")


def check_stamp(state: Any, kind: str) -> None:
    found = state.get("format") if isinstance(state, dict) else None
    if found != f"torchsmc.{kind}":
        cause = f"expected a saved torchsmc.{kind}, found {found or 'other data'}"
        raise CheckpointError(cause, kind="other-contents")
    if state["version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"saved in format {state['version']}, and this torchsmc reads up to {FORMAT_VERSION}",
            kind="too-new",
            remedy="To open it, upgrade torchsmc",
        )


def write(state: Mapping[str, object], path: PathLike) -> None:
    # torch.save reports a failed write as an obscure RuntimeError; this way it is an OSError.
    buffer = io.BytesIO()
    torch.save(_plain(state), buffer)
    with replacing(path) as draft, draft.open("wb") as file:
        file.write(buffer.getbuffer())
        file.flush()
        os.fsync(file.fileno())


def read(path: PathLike) -> Any:
    """Load a file onto the CPU, whichever device wrote it."""
    with open(path, "rb") as file:
        try:
            # torch.load skips the archive's checksums, so a flipped bit would pass.
            if (member := zipfile.ZipFile(file).testzip()) is not None:
                raise zipfile.BadZipFile(f"bad checksum in {member}")
            return _load(file)
        except Exception as error:
            if is_device_failure(error) or allocation_failure(error):
                raise
            raise CheckpointError(
                f"{os.fspath(path)} is truncated, damaged or not a torchsmc file", kind="damaged"
            ) from error


def _load(file: BinaryIO) -> Any:
    def load() -> Any:
        file.seek(0)
        return torch.load(file, map_location="cpu", weights_only=True)

    spend_sparse_warning()
    try:
        return load()
    except pickle.UnpicklingError:
        # Format 1 could hold NumPy scalars. Stand-ins read them, since NumPy's own may unpickle.
        with shared(_allowing_scalars):
            return load()


def _allowing_scalars() -> AbstractContextManager:
    names = [(_scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
    return torch.serialization.safe_globals(
        [*names, (_Dtype, "numpy.dtype"), (lambda: b"", "builtins.bytes")]
    )


class _Dtype:
    def __init__(self, code: str, *_: object) -> None:
        self.code = code

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.code = state[1] + self.code  # the byte order


def _scalar(dtype: _Dtype, data: bytes = b"") -> Any:
    if (kind := np.dtype(dtype.code)).kind not in "biufU":
        raise pickle.UnpicklingError(f"a NumPy scalar of {kind} is no number or text")
    return _plain(np.frombuffer(data, kind)[0]) if kind.itemsize else ""
