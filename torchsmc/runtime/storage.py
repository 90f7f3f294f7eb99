"""Versioned files that are written atomically and load under `weights_only=True`."""

import io
import os
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from torchsmc.errors import CheckpointError
from torchsmc.runtime.devices import spend_sparse_warning

FORMAT_VERSION = 2
PathLike = str | os.PathLike[str]


def stamp(kind: str, contents: dict[str, Any]) -> dict[str, Any]:
    """Mark `contents` (tensors, numbers, strings, lists, tuples and dicts) as ours."""
    return {"format": f"torchsmc.{kind}", "version": FORMAT_VERSION, **contents}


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
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path.parent).close()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A draft that replaces `path` in one step, so that a crash leaves the old file whole."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write(state: dict[str, Any], path: PathLike) -> None:
    # torch.save reports a failed write as an obscure RuntimeError; this way it is an OSError.
    buffer = io.BytesIO()
    torch.save(state, buffer)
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
            file.seek(0)
            spend_sparse_warning()
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise CheckpointError(
                f"{os.fspath(path)} is truncated, damaged or not a torchsmc file"
            ) from error
