"""From the frames, paths, folders and patterns that a user gives to open sources."""

import errno
import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from torchsmc.errors import ArgumentTypeError, DataError
from torchsmc.problems import option
from torchsmc.runtime.files import scratch_folder
from torchsmc.runtime.ranks import Ranks
from torchsmc.tables.cells import Spelling
from torchsmc.tables.frames import Frame, is_frame, with_index
from torchsmc.tables.options import Reading
from torchsmc.tables.parquet import open_parquet
from torchsmc.tables.shares import Share, even_share, require_same_files, share_frames
from torchsmc.tables.source import Source
from torchsmc.tables.sql import Database
from torchsmc.tables.text import TextFile
from torchsmc.tables.workbook import Sheet
from torchsmc.tables.xlsx import is_workbook

#: A frame of any library, a dict of columns, a list of rows, or one or more paths.
TableData = object
TABLE_NAME = re.compile(r".*\.(csv|tsv|parquet|pq)(\.(gz|bz2|xz|zst|zip))?", re.IGNORECASE)


def list_files(paths: TableData) -> dict[Path, dict[str, str]]:
    """Each file, with the `name=value` folders between it and the folder that was named."""
    files: dict[Path, dict[str, str]] = {}
    seen = set()
    for given in [paths] if isinstance(paths, str) or not isinstance(paths, Iterable) else paths:
        if not isinstance(given, str | os.PathLike):
            raise ArgumentTypeError(
                "the data must be a data frame, a dict of columns, or paths, and not "
                f"{type(paths).__name__}",
                kind="not-a-table",
            )
        for file, folders in _expand(Path(given).expanduser()):
            if file.resolve() in seen:
                cause = f"{file} is named twice, which would count its rows twice"
                raise DataError(cause, kind="repeated-file")
            seen.add(file.resolve())
            pairs = (unquote(folder).partition("=") for folder in folders if "=" in folder)
            files[file] = {k: v.replace("__HIVE_DEFAULT_PARTITION__", "") for k, _, v in pairs}
    if not files:
        raise DataError("no files were given", kind="no-files")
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
            cause = f"the folder {path} has no CSV, TSV, Parquet or .xlsx files"
            raise DataError(cause, kind="no-files")
        return found
    if path.exists():
        return [(path, ())]
    if not (matches := sorted(glob.glob(str(path), recursive=True))):
        raise FileNotFoundError(f"there is no file {path}")
    return [found for match in matches for found in _expand(Path(match))]


@dataclass(frozen=True)
class Table:
    """Open sources, and for files a scratch folder that lasts as long as they do.

    All ranks have the same `sources`, and so judge the columns alike. A pass reads their `share`.
    """

    sources: list[Source]
    share: Share
    reading: Reading
    scratch: Path | None
    ranks: Ranks

    def spelling(self, name: str) -> Spelling:
        """Of a column of the first source."""
        return Spelling(self.reading, name, self.sources[0].has_nulls)


@contextmanager
def open_table(
    data: TableData,
    wanted: Sequence[str],
    reading: Reading,
    folder: Path | None = None,
    ranks: Ranks | None = None,
) -> Iterator[Table]:
    """`wanted` are names that a header should have, which tells it from a title above it.

    Several `ranks` open and read it within their `together`.
    """
    ranks = ranks or Ranks()
    if is_frame(data):
        yield Table(*share_frames(Frame(with_index(data, wanted)), ranks), reading, None, ranks)
        return
    with (
        scratch_folder(folder) as scratch,
        closing(Database(scratch)) as database,
    ):
        try:
            files, sources = list_files(data), []
            require_same_files(list(files), ranks)
            for file in files.items():
                sources.append(_open(*file, wanted, reading, database))
                ranks.keep_in_touch()
            yield Table(sources, even_share(sources, ranks), reading, scratch, ranks)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            remedy = f"Choose another disk with {option('cache')} or TMPDIR"
            problem = f"no room for the converted rows ({error.strerror}). {remedy}"
            raise OSError(error.errno, problem, str(scratch)) from None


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
    return open_parquet(path, partition, database)
