"""Signs of life from inside a long step, for the progress bar and callbacks.

Whatever takes time calls `beat`. It draws no random number, so the clock cannot change a result.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TypeVar

Item = TypeVar("Item")

# Seconds of work after which a step counts as long, and then between reports. Shorter ones would
# reach callbacks in ordinary fits, and longer ones delay a stop. Judgements.
_LONG, _EVERY = 2.0, 1.0
# One pause counts as no more than this, so that compiling a kernel does not make a step long.
_MAX_PAUSE = 0.5


class Stop(BaseException):
    """Abandons the step under way. Like Ctrl-C, it must pass through a user's `except`."""


@dataclass
class _Heart:
    show: Callable[[], None]
    #: With several ranks, callbacks wait for the next sum, where all ranks meet.
    is_alone: bool
    seconds_left: float
    last_beat: float
    wants_stop: Callable[[], bool] | None = None
    is_due: bool = False
    is_paused: bool = False
    began: float = field(default_factory=time.monotonic)
    gauges: dict[str, float] = field(default_factory=dict)


_heart: ContextVar[_Heart | None] = ContextVar("heart", default=None)


def beat() -> None:
    if (heart := _heart.get()) is None or heart.is_paused:
        return
    now = time.monotonic()
    heart.seconds_left -= min(now - heart.last_beat, _MAX_PAUSE)
    heart.last_beat = now
    if heart.seconds_left <= 0:
        heart.seconds_left, heart.is_due = _EVERY, True
        heart.show()
        if heart.is_alone:
            ask()


def gauge(**values: float) -> None:
    """Say how far the step has come, such as by its tempering power, for the next report."""
    if (heart := _heart.get()) is not None:
        heart.gauges |= values


def gauges() -> dict[str, float]:
    return dict(heart.gauges) if (heart := _heart.get()) else {}


def elapsed() -> float:
    """The seconds since `showing` began."""
    return time.monotonic() - heart.began if (heart := _heart.get()) else 0.0


def passing(item: Item) -> Item:
    """A beat for each item of a `map`."""
    beat()
    return item


def is_due() -> bool:
    heart = _heart.get()
    return heart is not None and heart.is_due and not heart.is_paused


def is_paused() -> bool:
    return (heart := _heart.get()) is not None and heart.is_paused


def ask() -> None:
    """Raise `Stop` if that is wanted. All ranks call this together."""
    if (heart := _heart.get()) is not None:
        with _paused(heart):
            if heart.wants_stop is not None and heart.wants_stop():
                raise Stop


@contextmanager
def showing(show: Callable[[], None], is_alone: bool) -> Iterator[None]:
    token = _heart.set(_Heart(show, is_alone, _LONG, time.monotonic()))
    try:
        yield
    finally:
        _heart.reset(token)


@contextmanager
def asking(wants_stop: Callable[[], bool] | None) -> Iterator[None]:
    """Within `showing`: let this function end a long step."""
    heart = _heart.get()
    assert heart is not None
    heart.wants_stop = wants_stop
    try:
        yield
    finally:
        heart.wants_stop = None


@contextmanager
def between_steps() -> Iterator[None]:
    """Within `showing`: nothing here is interrupted, and the next step's clock starts afresh."""
    heart = _heart.get()
    assert heart is not None
    with _paused(heart):
        yield
    heart.seconds_left, heart.gauges = _LONG, {}


@contextmanager
def _paused(heart: _Heart) -> Iterator[None]:
    heart.is_paused, heart.is_due = True, False
    try:
        yield
    finally:
        heart.is_paused, heart.last_beat = False, time.monotonic()
