"""From the frames, paths, folders and patterns that a user gives to open sources."""

import errno
import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from torchsmc.errors import DataError
from torchsmc.tables.frames import Frame, is_frame
from torchsmc.tables.options import Reading
from torchsmc.tables.parquet import ParquetFile
from torchsmc.tables.source import Source
from torchsmc.tables.sql import Database
from torchsmc.tables.text import TextFile
from torchsmc.tables.workbook import Sheet, is_workbook

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
TABLE_NAME = re.compile(r".*\.(csv|tsv|parquet|pq)(\.(gz|bz2|xz|zst|zip))?", re.IGNORECASE)


def list_files(paths: Paths) -> dict[Path, dict[str, str]]:
    """Each file, with the `name=value` folders between it and the folder that was named."""
    files: dict[Path, dict[str, str]] = {}
    seen = set()
    for given in [paths] if isinstance(paths, str) or not isinstance(paths, Iterable) else paths:
        if not isinstance(given, str | os.PathLike):
            raise TypeError(
                "the data must be a data frame, a dict of columns, or paths, and not "
                f"{type(paths).__name__}"
            )
        for file, folders in _expand(Path(given).expanduser()):
            if file.resolve() in seen:
                raise DataError(f"{file} is named twice, which would count its rows twice")
            seen.add(file.resolve())
            pairs = (unquote(folder).partition("=") for folder in folders if "=" in folder)
            files[file] = {k: v.replace("__HIVE_DEFAULT_PARTITION__", "") for k, _, v in pairs}
    if not files:
        raise DataError("no files were given")
    return files


def _expand(path: Path) -> list[tuple[Path, tuple[str, ...]]]:
    if path.is_dir():
        inside = sorted(file.relative_to(path) for file in path.rglob("*") if file.is_file())
        # Spark and editors leave bookkeeping under such names.
        inside = [f for f in inside if not any(part.startswith((".", "_")) for part in f.parts)]
        found = [(path / f, f.parts[:-1]) for f in inside if TABLE_NAME.fullmatch(f.name)]
        # Beside other tables, a workbook is more often a copy or a codebook.
        found = found or [(path / f, ()) for f in inside if re.fullmatch(r"[^~].*\.xlsx", f.name)]
        if not found:
            raise DataError(f"the folder {path} has no CSV, TSV, Parquet or .xlsx files")
        return found
    if path.exists():
        return [(path, ())]
    if not (matches := sorted(glob.glob(str(path), recursive=True))):
        raise FileNotFoundError(f"there is no file {path}")
    return [found for match in matches for found in _expand(Path(match))]


@dataclass(frozen=True)
class Table:
    """Open sources, and for files a scratch folder that lasts as long as they do."""

    sources: list[Source]
    reading: Reading
    scratch: Path | None


@contextmanager
def open_table(
    data: Any, wanted: Sequence[str], reading: Reading, folder: Path | None = None
) -> Iterator[Table]:
    """`wanted` are names that a header should have, which tells it from a title above it."""
    if is_frame(data):
        yield Table([Frame(data)], replace(reading, has_nulls=True), None)
        return
    with (
        tempfile.TemporaryDirectory(prefix="torchsmc-", dir=folder) as scratch,
        closing(Database(Path(scratch))) as database,
    ):
        try:
            files = list_files(data).items()
            yield Table(
                [_open(*f, wanted, reading, database) for f in files], reading, Path(scratch)
            )
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            problem = "no room for the converted rows: choose another disk with --cache or TMPDIR"
            raise OSError(errno.ENOSPC, problem, scratch) from None


def _open(
    path: Path,
    partition: dict[str, str],
    wanted: Sequence[str],
    reading: Reading,
    database: Database,
) -> Source:
    if not path.is_file():
        # A pipe can be read only once.
        copy = Path(tempfile.mkdtemp(dir=database.scratch), path.name)
        with path.open("rb") as pipe, copy.open("wb") as file:
            shutil.copyfileobj(pipe, file)
        path = copy
    with path.open("rb") as file:
        start = file.read(5)
    if start.startswith(b"PK\3\4") and is_workbook(path):
        return Sheet(path, wanted, reading, database)
    # A column may be named PAR1, but then a printable character follows.
    if start[:4] != b"PAR1" or start[4:] >= b" " or start[4:] in (b"\t", b"\n", b"\r"):
        return TextFile(path, wanted, reading, database)
    return ParquetFile(path, partition, database)
