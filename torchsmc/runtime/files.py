"""Writing files so that a crash, a kill or a second writer costs nothing that was there."""

import glob
import os
import shutil
import stat
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

PathLike = str | os.PathLike[str]
_TAG_DIGITS = 8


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
    with _blaming(path):
        if Path(path).exists() and not Path(path).is_file():  # a pipe or a device has no contents
            yield Path(path)
            return
        real = Path(os.path.realpath(path))
        real.parent.mkdir(parents=True, exist_ok=True)
        old = real.stat() if real.exists() else None
        mode = 0o600 if old else 0o666  # a private file's draft is private too
        with _draft(real.parent, real.name[:40], lambda own: own.touch(mode)) as draft:
            yield draft
            if old:
                for owners in ((-1, old.st_gid), (old.st_uid, -1)):
                    with suppress(OSError, AttributeError):  # not every user or system may
                        os.chown(draft, *owners)
                with suppress(OSError):  # some file systems have no modes
                    draft.chmod(stat.S_IMODE(old.st_mode))
            draft.replace(real)


@contextmanager
def scratch_folder(parent: Path | None) -> Iterator[Path]:
    """By default among the system's temporary files."""
    parent = parent or Path(tempfile.gettempdir())
    with _draft(parent, "torchsmc", lambda own: own.mkdir(0o700)) as folder:
        yield folder


@contextmanager
def in_turn(path: PathLike, on_wait: Callable[[], None]) -> Iterator[None]:
    """For reading a file and then replacing it, while others who do so wait."""
    while True:
        with _locked(Path(path), wait=False) as is_ours:
            if is_ours is not False:
                yield
                return
        on_wait()
        with _locked(Path(path), wait=True):
            pass


def version_of(path: PathLike) -> tuple[int, ...] | None:
    """It changes whenever the file is written or replaced. None if there is no file."""
    with suppress(FileNotFoundError):
        found = os.stat(path)
        return found.st_ino, found.st_size, found.st_mtime_ns
    return None


@contextmanager
def _blaming(path: PathLike) -> Iterator[None]:
    """A failed write names no file, or else a draft that the user has never heard of."""
    try:
        yield
    except OSError as error:
        if error.strerror and str(error.filename or ".partial").endswith(".partial"):
            raise type(error)(error.errno, error.strerror, os.fspath(path)) from error
        raise


@contextmanager
def _draft(folder: Path, name: str, make: Callable[[Path], None]) -> Iterator[Path]:
    """It is locked while in use, so one that is not locked was left by a process that died."""
    for other in folder.glob(f".{glob.escape(name)}.{'[0-9a-f]' * _TAG_DIGITS}.partial"):
        with _locked(other, wait=False) as is_abandoned:
            if is_abandoned:
                _remove(other)
    while True:
        draft = folder / f".{name}.{uuid.uuid4().hex[:_TAG_DIGITS]}.partial"
        try:
            make(draft)
            with _locked(draft, wait=True):
                if draft.exists():  # or else another writer cleared it before it was locked
                    yield draft
                    return
        finally:
            _remove(draft)


@contextmanager
def _locked(path: Path, wait: bool) -> Iterator[bool | None]:
    """Whether this process now holds what is at `path`. None if that cannot be locked at all.

    The system lets go when a process ends, however it ends.
    """
    with ExitStack() as stack:
        is_ours = None
        with suppress(OSError):
            if sys.platform != "win32":
                # NFS locks only what is open for writing. A pipe must not make us wait.
                mode = os.O_RDWR if path.is_file() and os.access(path, os.W_OK) else os.O_RDONLY
                stack.callback(os.close, handle := os.open(path, mode | os.O_NONBLOCK))
                try:
                    fcntl.flock(handle, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                    is_ours = os.path.samestat(os.fstat(handle), path.stat())
                except BlockingIOError:
                    is_ours = False
        yield is_ours


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
