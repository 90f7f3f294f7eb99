"""What the subcommands make of the flags that they share."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from torchsmc.errors import ArgumentError, CheckpointError
from torchsmc.regression.fit import TableFit
from torchsmc.runtime import files
from torchsmc.runtime.devices import resolve_device
from torchsmc.tables.options import READING_OPTIONS


def reading_options(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in READING_OPTIONS}


def load_fit(arguments: Namespace) -> TableFit:
    try:
        return TableFit.load(arguments.fit, resolve_device(arguments.device))
    except CheckpointError as error:
        remedy = error.remedy or "FIT is the file from `torchsmc fit --out`"
        raise CheckpointError(replace(error.problem, remedy=remedy)) from None


def check_output(path: Path | None, inputs: Sequence[Path]) -> None:
    """Fail now, and not after the work, if the result could not be kept."""
    if path is None:
        return
    if path.resolve() in {source.resolve() for source in inputs}:
        raise ArgumentError(f"{path} is also an input, and would be overwritten", kind="bad-output")
    if path.exists() and not path.is_file():
        cause = f"{path} is a folder or a device"
        raise ArgumentError(cause, kind="bad-output", remedy="Name a file to write")
    try:
        files.check_writable(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def open_output(path: Path | None) -> Iterator[TextIO]:
    """Standard output, or a file that appears only once it is whole."""
    if path is None:
        yield sys.stdout
        return
    with files.replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        yield file
