"""Versioned files that are written atomically and load under `weights_only=True`."""

import io
import os
import pickle
import stat
import tempfile
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import CheckpointError, brief
from torchsmc.runtime.devices import is_device_failure, spend_sparse_warning
from torchsmc.runtime.switches import shared

FORMAT_VERSION = 4
PathLike = str | os.PathLike[str]


def stamp(kind: str, contents: dict[str, Any]) -> dict[str, Any]:
    """Mark `contents` (tensors, numbers, strings, lists, tuples and dicts) as ours."""
    return {"format": f"torchsmc.{kind}", "version": FORMAT_VERSION, **_plain(contents)}


def _plain(value: Any) -> Any:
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
    raise TypeError(f"a saved file holds no code, so it cannot hold {brief(repr(value))}")


def check_stamp(state: Any, kind: str) -> None:
    found = state.get("format") if isinstance(state, dict) else None
    if found != f"torchsmc.{kind}":
        raise CheckpointError(f"expected a saved torchsmc.{kind}, found {found or 'other data'}")
    if state["version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"saved in format {state['version']}, and this torchsmc reads up to "
            f"{FORMAT_VERSION}: upgrade torchsmc"
        )


def check_writable(path: PathLike) -> None:
    """Fail before a long run, and not after it."""
    path = Path(os.path.realpath(path))
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A draft that replaces `path` in one step, so that a crash leaves the old file whole.

    As with a plain write, a link is followed and the file keeps its mode and owners.
    """
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device has no old contents
        yield Path(path)
        return
    path = Path(os.path.realpath(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:40]}.{uuid.uuid4().hex[:8]}.partial")
    old = path.stat() if path.exists() else None
    try:
        if old:
            draft.touch(0o600)  # a private file's draft is private too
        yield draft
        if old:
            for owners in ((-1, old.st_gid), (old.st_uid, -1)):
                with suppress(OSError, AttributeError):  # not every user or system may
                    os.chown(draft, *owners)
            with suppress(OSError):  # some file systems have no modes
                draft.chmod(stat.S_IMODE(old.st_mode))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write(state: dict[str, Any], path: PathLike) -> None:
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
            if is_device_failure(error):
                raise
            raise CheckpointError(
                f"{os.fspath(path)} is truncated, damaged or not a torchsmc file"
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
