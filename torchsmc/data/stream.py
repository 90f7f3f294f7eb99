"""Reading new rows in steps of any size, and replaying the old ones."""

import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, tee

import torch

from torchsmc.data.batch import Batch, count_bytes, count_rows, merge, take
from torchsmc.data.checksum import MODULUS, checksum
from torchsmc.data.cursor import Cursor, Segment, visit
from torchsmc.data.readings import Check
from torchsmc.data.resident import ResidentRows
from torchsmc.data.sources import Index, Indexed, Sequential, Source, as_indices, is_one_shot
from torchsmc.errors import DataError, RowError

# Larger blocks take fewer steps and more memory. Both limits are judgements.
MAX_BLOCK_ROWS = 2**18
_MAX_BLOCK_BYTES = 2**25
# The least that is read at once, however few rows a step takes. Not sensitive.
_READ_AHEAD_ROWS = 2**12


class Stream:
    """One call's view of the data. Rows pass `check` once, and `deliver` on every read.

    With `appending`, the source holds only rows that follow those in `cursor`. A `gpu` keeps
    the rows that can be asked for again, if they fit.
    """

    def __init__(
        self,
        source: Source,
        check: Check,
        deliver: Callable[[Batch], Batch],
        cursor: Cursor,
        seed: int,
        *,
        shuffle: bool = False,
        appending: bool = False,
        one_shot: bool = False,
        gpu: torch.device | None = None,
    ) -> None:
        self.cursor = cursor
        self._source, self._seed, self._shuffle = source, seed, shuffle
        self._check_rows, self._deliver = check, deliver
        self._appending, self._offset = appending, cursor.size if appending else 0
        self._in_memory = isinstance(source, Indexed) and source.in_memory
        self._one_shot = one_shot or is_one_shot(source)
        self._gpu, self._resident = gpu, ResidentRows(gpu) if gpu and self.replayable else None
        self._taken_before = cursor.taken if appending else 0
        self._fresh: _Buffer = _Buffer(iter(()))
        self._first: tuple[Cursor, list[Batch]] | None = None
        self.block_rows = MAX_BLOCK_ROWS
        if isinstance(source, Indexed) and source.num_rows:
            # Sparse rows differ in size, and in memory all can be measured at no cost.
            measured = source.num_rows if self._in_memory else 1
            self._fit_blocks_to(next(source.read([slice(0, measured)])))

    @property
    def replayable(self) -> bool:
        return not self._one_shot and not self._appending

    @property
    def total_rows(self) -> int | None:
        """How many rows will have been absorbed at the end, if that is known."""
        if isinstance(self._source, Indexed):
            return self._taken_before + self._source.num_rows
        return None

    def rows_that_fit(self) -> int:
        """How many rows a first step may hold."""
        if isinstance(self._source, Sequential) and (first := self._fresh.peek()) is not None:
            self._fit_blocks_to(first)
        return self.block_rows * (32 if self._in_memory else 2)

    def open(self, first_step: int = 0) -> None:
        """Make sure that the data begin with the rows already absorbed, and move past them.

        New rows that all fit in a `first_step` of so many are not worth shuffling.
        """
        source, resuming = self._source, not self._appending and self.cursor.taken > 0
        if isinstance(source, Sequential):
            self._fresh = _Buffer(source.start())
            if resuming:
                self._drain(self._compared(self._fresh.pieces(self.cursor.taken), self.cursor))
            return
        if self._in_memory:  # cheap, and names the first bad row before any work is done
            for index in _slices(0, source.num_rows, 2**22):
                self._check(next(source.read([index])), index)
        if resuming:
            self.confirm()
        if extra := self._offset + source.num_rows - self.cursor.size:
            is_one_step = extra <= min(first_step, self.block_rows)
            run_length = source.run_length if self._shuffle and not is_one_step else 0
            self.cursor = self.cursor.extended(Segment(extra, 0, run_length))
        self._fresh = _Buffer(self._read_unseen(source, self.cursor))

    def confirm(self) -> None:
        """Raise unless the data hold the absorbed rows."""
        self._drain(self._compared(self._read_absorbed(self.cursor), self.cursor))

    def as_if_absorbed(self) -> Cursor:
        """The cursor of a filter that has absorbed all the source's rows, and no others."""
        source, rows, total = self._source, 0, 0
        if isinstance(source, Sequential):
            batches = source.start()
        else:
            batches = source.read(_slices(0, source.num_rows, self.block_rows))
        for batch in batches:
            rows, total = rows + count_rows(batch), total + checksum(batch)
        return Cursor((Segment(rows, rows, 0),)).summed(total)

    def rewound(self) -> "Stream":
        """A new stream over the absorbed rows alone."""
        source, cursor = self._source, self.cursor
        if isinstance(source, Indexed) and cursor.taken == cursor.size:
            source = replace(source, num_rows=cursor.size)
        else:
            source = Sequential(lambda: self._read_absorbed(cursor))
        given = source, self._check_rows, self._deliver, Cursor(), self._seed
        return Stream(*given, shuffle=True, gpu=self._gpu)

    def take(self, count: int) -> list[Batch]:
        """Up to `count` new rows. An empty list is the end."""
        if isinstance(self._source, Indexed):
            start, segment = next(self._unfinished(self.cursor), (0, Segment(0, 0, 0)))
            count = min(count, segment.size - segment.taken)
        # The first step is as long as asked, since it may be the rows of an MCMC start.
        limit = self.block_rows if self.cursor.taken else count
        batches = merge(self._fresh.pieces(min(count, limit)))
        self._first = None if self.cursor.taken else (self.cursor, batches)
        places = []
        for batch in batches:
            rows = count_rows(batch)
            places.append(self.cursor.taken)
            if isinstance(self._source, Indexed):
                self.cursor = self.cursor.advanced(start, rows)
            else:
                first = self.cursor.taken - self._taken_before
                self._check(batch, slice(first, first + rows))
                self._fit_blocks_to(batch)
                self.cursor = self.cursor.extended(Segment(rows, rows, 0))
            self.cursor = self.cursor.summed(checksum(batch))
        sent = map(self._resident.sent, batches, places) if self._resident else batches
        return list(map(self._deliver, sent))

    def put_back(self) -> None:
        """Undo the first `take`."""
        assert self._first is not None
        (self.cursor, batches), self._first = self._first, None
        self._fresh = _Buffer(chain(batches, self._fresh.pieces(sys.maxsize)))

    def replay(self, cursor: Cursor) -> Iterator[Batch]:
        """The rows absorbed up to `cursor`, in any order."""
        self.require_replay("reading the absorbed rows again")
        if self._resident and self._resident.holds(cursor.taken):
            return map(self._deliver, self._resident.first(cursor.taken, self.block_rows))
        batches = self._read_absorbed(cursor)
        batches = batches if self._in_memory else self._compared(batches, cursor)
        sent = self._resident.replaced_by(batches) if self._resident else batches
        return map(self._deliver, sent)

    def require_replay(self, reason: str) -> None:
        if self._appending:
            raise DataError(
                f"update() has only the new rows, and {reason} needs the old ones",
                kind="needs-old-rows",
                remedy="Call fit() with the old rows followed by the new",
            )
        if self._one_shot:
            raise DataError(
                f"the data are a one-shot iterator, and {reason} needs to replay them",
                kind="one-shot-data",
                remedy="Pass tensors, a list, a Dataset or a DataLoader",
            )

    def _unfinished(self, cursor: Cursor) -> Iterator[tuple[int, Segment]]:
        return ((at, s) for at, s in cursor.placed() if at >= self._offset and s.taken < s.size)

    def _read_unseen(self, source: Indexed, cursor: Cursor) -> Iterator[Batch]:
        def indices() -> Iterator[Index]:
            for start, segment in self._unfinished(cursor):
                # Reads double, as the default fit's steps do, which spares it a copy.
                begin = segment.taken
                while begin < segment.size:
                    count = min(max(begin, _READ_AHEAD_ROWS), self.block_rows)
                    end = min(begin + count, segment.size)
                    yield visit(segment, self._seed + start, begin, end, start - self._offset)
                    begin = end

        to_read, to_name = tee(indices())
        for batch, index in zip(source.read(to_read), to_name, strict=True):
            if not self._in_memory:
                self._check(batch, index)
            yield batch

    def _read_absorbed(self, cursor: Cursor) -> Iterator[Batch]:
        if isinstance(self._source, Sequential):
            buffer = _Buffer(self._source.start())
            for step in _slices(0, cursor.taken, self.block_rows):
                yield from merge(buffer.pieces(step.stop - step.start))
            return
        if self._source.num_rows < cursor.size:
            raise DataError(
                f"the data have {self._source.num_rows:,} rows, but this filter has been given "
                f"{cursor.size:,}",
                kind="other-rows",
                remedy="Give fit() and verify() all rows, and update() only new ones",
            )
        yield from self._source.read(
            slice(start + step.start, start + step.stop)
            if segment.taken == segment.size
            else visit(segment, self._seed + start, step.start, step.stop, start)
            for start, segment in cursor.placed()
            for step in _slices(0, segment.taken, self.block_rows)
        )

    @staticmethod
    def _compared(batches: Iterable[Batch], cursor: Cursor) -> Iterator[Batch]:
        rows = total = 0
        for batch in batches:
            rows, total = rows + count_rows(batch), (total + checksum(batch)) % MODULUS
            yield batch
        if (rows, total) != (cursor.taken, cursor.checksum):
            found = "different rows" if rows == cursor.taken else f"only {rows:,} rows"
            raise DataError(
                f"a replay of the {cursor.taken:,} rows already absorbed gave {found}",
                kind="other-rows",
                remedy="The data must begin with the same rows on every pass; new rows alone go "
                "to update()",
            )

    @staticmethod
    def _drain(batches: Iterable[Batch]) -> None:
        for _ in batches:
            pass

    def _check(self, batch: Batch, index: Index) -> None:
        try:
            self._check_rows(batch)
        except RowError as error:
            raise RowError(int(as_indices(index)[error.row]), error.cause) from None

    def _fit_blocks_to(self, batch: Batch) -> None:
        row_bytes = max(1, count_bytes(batch) // count_rows(batch))
        self.block_rows = max(1, min(MAX_BLOCK_ROWS, _MAX_BLOCK_BYTES // row_bytes))


class _Buffer:
    """Cuts batches of any size into steps of any other."""

    def __init__(self, batches: Iterator[Batch]) -> None:
        self._batches, self._rest = batches, None

    def peek(self) -> Batch | None:
        if self._rest is None:
            self._rest = next(filter(count_rows, self._batches), None)
        return self._rest

    def pieces(self, count: int) -> Iterator[Batch]:
        while count > 0:
            batch = next(self._batches, None) if self._rest is None else self._rest
            if batch is None:
                return
            rows = count_rows(batch)
            self._rest = take(batch, slice(count, None)) if rows > count else None
            yield take(batch, slice(count))
            count -= rows


def _slices(start: int, stop: int, size: int) -> Iterator[slice]:
    return (slice(begin, min(begin + size, stop)) for begin in range(start, stop, size))
