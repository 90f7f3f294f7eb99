"""Process-wide settings that fits in several threads share."""

import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field


@dataclass
class _Hold:
    users: int = 0
    stack: ExitStack = field(default_factory=ExitStack)


_holds: dict[Hashable, _Hold] = {}
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # or a child could inherit a lock that nobody will release
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


@contextmanager
def shared(setting: Callable[..., AbstractContextManager], *subjects: object) -> Iterator[None]:
    """`with setting(*subjects)`, entered by the first thread in and left by the last one out."""
    key = setting, *map(id, subjects)
    with _lock:
        hold = _holds.get(key) or _Hold()
        if not hold.users:
            hold.stack.enter_context(setting(*subjects))
        _holds[key], hold.users = hold, hold.users + 1
    try:
        yield
    finally:
        with _lock:
            hold.users -= 1
            if not hold.users:
                _holds.pop(key).stack.close()
