"""From the paths, folders and patterns that a user names to open files."""

import errno
import glob
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from torchsmc.errors import DataError, import_extra
from torchsmc.tables.options import Reading
from torchsmc.tables.parquet import ParquetFile
from torchsmc.tables.source import Connection, TableFile, connect
from torchsmc.tables.text import TextFile

Paths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
TABLE_NAME = re.compile(r".*\.(csv|tsv|parquet|pq)(\.(gz|bz2|xz|zst|zip))?", re.IGNORECASE)


def list_files(paths: Paths) -> dict[Path, dict[str, str]]:
    """Each file, with the `name=value` folders between it and the folder that was named."""
    files: dict[Path, dict[str, str]] = {}
    seen = set()
    for given in [paths] if isinstance(paths, str | os.PathLike) else paths:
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
        if not found:
            raise DataError(f"the folder {path} has no CSV, TSV or Parquet files")
        return found
    if path.exists():
        return [(path, ())]
    if not (matches := sorted(glob.glob(str(path), recursive=True))):
        raise FileNotFoundError(f"there is no file {path}")
    return [found for match in matches for found in _expand(Path(match))]


class Table:
    """Open files, with a database and a scratch folder to read them."""

    def __init__(
        self,
        paths: Paths,
        wanted: Sequence[str],
        reading: Reading,
        scratch: Path,
        database: Connection,
    ) -> None:
        self.reading, self.scratch, self._database = reading, scratch, database
        self.sources = [self._open(*file, wanted) for file in list_files(paths).items()]

    @contextmanager
    def cursor(self, path: Path) -> Iterator[Connection]:
        """A connection with its own temporary tables, whose errors name the file."""
        try:
            with self._database.cursor() as cursor:
                cursor.execute("SET enable_progress_bar = false")  # it writes to standard output
                yield cursor
        except RuntimeError as error:
            # This is what DuckDB makes of Ctrl-C, and of whatever a signal handler raises.
            if str(error) == "Query interrupted":
                raise error.__cause__ or KeyboardInterrupt from None
            raise
        except import_extra("duckdb", "tables").Error as error:
            raise DataError(f"cannot read {path}: {str(error).splitlines()[0]}") from error

    def _open(self, path: Path, partition: dict[str, str], wanted: Sequence[str]) -> TableFile:
        if not path.is_file():
            # A pipe can be read only once.
            copy = Path(tempfile.mkdtemp(dir=self.scratch), path.name)
            with path.open("rb") as pipe, copy.open("wb") as file:
                shutil.copyfileobj(pipe, file)
            path = copy
        with path.open("rb") as file:
            start = file.read(5)
        # A column may be named PAR1, but then a printable character follows.
        if start[:4] != b"PAR1" or start[4:] >= b" " or start[4:] in (b"\t", b"\n", b"\r"):
            return TextFile(path, wanted, self.reading, self.scratch)
        with self.cursor(path) as cursor:
            return ParquetFile(path, partition, cursor)


@contextmanager
def open_table(
    paths: Paths, wanted: Sequence[str], reading: Reading, folder: Path | None = None
) -> Iterator[Table]:
    with (
        tempfile.TemporaryDirectory(prefix="torchsmc-", dir=folder) as scratch,
        connect(Path(scratch)) as database,
    ):
        try:
            yield Table(paths, wanted, reading, Path(scratch), database)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
            problem = "no room for the converted rows: choose another disk with --cache or TMPDIR"
            raise OSError(errno.ENOSPC, problem, scratch) from None
