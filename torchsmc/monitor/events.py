"""A run's one event file. Each call on a sampler appends to it, and closes it again.

So no handle or thread outlives a call, and all that has been logged can be read at once.
"""

import os
import socket
import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.event_file_writer import EventFileWriter
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import text

from torchsmc.runtime.storage import PathLike


@dataclass
class Trail:
    """How far a run has written."""

    path: str
    size: int = 0
    #: The last step logged, and the last with all the charts.
    step: int = 0
    charted_step: int = 0


# By directory. Another process begins another file, since a killed one may leave half a record.
_closed: dict[str, Trail] = {}
_numbers = count()


class EventFile:
    def __init__(self, log_dir: PathLike, last_step: int) -> None:
        """A run that goes on from `last_step` gets its file back, if that is as it was left."""
        self._folder = os.fspath(log_dir)
        self._remote = (
            EventFileWriter(self._folder, flush_secs=5) if "://" in self._folder else None
        )
        if self._remote is None:
            self._folder = os.path.abspath(self._folder)
        trail = _closed.pop(self._folder, None)
        if trail is None or not last_step or _size_of(trail.path) != trail.size:
            trail = Trail(os.path.join(self._folder, _new_name()))
        self.trail, self.is_new = trail, not trail.size
        if self._remote is None:
            os.makedirs(self._folder, exist_ok=True)
            self._records = RecordWriter(open(trail.path, "ab", buffering=0))  # noqa: SIM115
        if self.is_new:
            self._write(Event(file_version="brain.Event:2"))
        # What a killed or failed run logged past this step is dropped. TensorBoard takes the first
        # such mark for the start, so a new run makes one too.
        if self.is_new or trail.step > last_step:
            self._write(Event(step=last_step + 1, session_log=SessionLog(status=SessionLog.START)))
            trail.step, trail.charted_step = last_step, 0

    def add(self, summary: Summary, step: int = 0) -> None:
        self._write(Event(summary=summary, step=step))

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        values = [Summary.Value(tag=tag, simple_value=value) for tag, value in scalars.items()]
        self.add(Summary(value=values), step)

    def add_text(self, tag: str, words: str, step: int) -> None:
        self.add(text(tag, words), step)

    def close(self) -> None:
        if self._remote is not None:  # an object in a store cannot be appended to
            self._remote.close()
            return
        self._records.close()
        self.trail.size = _size_of(self.trail.path)
        _closed[self._folder] = self.trail

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        if self._remote is None:
            self._records.write(event.SerializeToString())
        else:
            self._remote.add_event(event)


def _new_name() -> str:
    """TensorBoard reads a folder's files in the order of their names."""
    writer = f"{socket.gethostname()}.{os.getpid()}.{next(_numbers):06d}"
    return f"events.out.tfevents.{int(time.time()):010d}.{writer}"


def _size_of(path: str) -> int:
    return os.path.getsize(path) if os.path.isfile(path) else 0
