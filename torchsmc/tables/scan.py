"""One pass over a table, as chunks of numbers. Levels come out as codes."""

import os
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain
from typing import TypeVar

import numpy as np
from tqdm.auto import tqdm

from torchsmc.errors import DataError
from torchsmc.problems import Problem, option
from torchsmc.tables.cells import Spelling, count
from torchsmc.tables.conventions import find_date_order, find_decimal_mark
from torchsmc.tables.fields import Conventions, Field
from torchsmc.tables.files import Table
from torchsmc.tables.refusals import Refusals
from torchsmc.tables.source import (
    BROKEN,
    EMPTY,
    HEADER,
    TOTAL,
    WHOLE,
    Cells,
    Fetched,
    Piece,
    Source,
    refuse_unusable,
)
from torchsmc.tables.totals import Totals
from torchsmc.tables.types import ColumnType
from torchsmc.tables.values import FieldDecoder

# Each thread holds a piece in memory. A judgement.
MAX_THREADS = 4
# More broken lines than both of these mean that the layout was misread.
FEW_LINES, SMALL_SHARE = 3, 0.01
# After a refusal, pieces in which to look for others: a wait against another run. A judgement.
PIECES_AFTER_REFUSAL = 8
_WRONG_WIDTH = "with the wrong number of fields"
_Key = TypeVar("_Key")


@dataclass
class Chunk:
    """Each line that is meant as a row, including those that cannot be used."""

    values: np.ndarray  # [fields, rows]
    usable: np.ndarray
    texts: list[list[str | None]]
    piece: Piece
    lines: np.ndarray

    def place(self, row: int) -> str:
        return self.piece.place(int(self.lines[row]))


@dataclass
class _Job:
    """A piece on its way, with what holds for its whole source."""

    piece: Piece
    fetching: Future[tuple[np.ndarray, list[Cells]]]
    conventions: Conventions
    totals: Totals
    #: For each field.
    types: list[ColumnType]
    spellings: list[Spelling]
    #: The source's number, if other ranks read parts of it.
    shared: int | None


class Scan:
    """Iterate once. Each rank gets the chunks of its share, and then the counts and notes of all.

    Args:
        texts: Columns to hand over as they are written.
        refusals: Those found so far, to be raised together with any that the pass finds.
        in_place: Rows are answered one by one and not pooled, so each keeps its place, even if it
            is empty or adds up the others, and the first refusal ends the pass.
        drops_totals: In place, a row that adds up the others is unusable, as it is to a fit.
        is_fitting: These are the first rows of a fit, which learns their clocks.
    """

    def __init__(
        self,
        table: Table,
        fields: Sequence[Field],
        texts: Sequence[str] = (),
        *,
        refusals: Refusals | None = None,
        in_place: bool = False,
        drops_totals: bool = False,
        is_fitting: bool = False,
        progress: bool = False,
    ) -> None:
        self._table, self._fields, self._progress = table, fields, progress
        self._refusals, self._in_place = refusals or Refusals(), in_place
        self._drops_totals = drops_totals
        names = [*(field.name for field in fields), *texts]
        self._columns = {s: [s.find(name) for name in names] for s in table.share}
        for source, columns in self._columns.items():
            _refuse_shared_columns(source, names[: len(fields)], columns)
            for field, column in zip(fields, columns, strict=False):
                if field.fitted is None:
                    source.read_as_before_format_4(column)
                refuse_unusable(source, column)
        self.num_rows = self.num_unusable = 0
        #: The columns that have cost a row.
        self.incomplete: set[str] = set()
        self._marks: set[str | None] = set()
        self._orders: set[str] = set()
        self._reasons: Counter[str] = Counter()
        self._first_places: dict[str, list[str]] = {}
        self._skipped: Counter[int] = Counter()
        self._notes: list[Problem] = []
        self._notes_of_ranks: list[Problem] = []
        self._decoders = [FieldDecoder(field, self._notes, is_fitting) for field in fields]

    def __iter__(self) -> Iterator[Chunk]:
        size = sum(s.size * (part.stop - part.start) for s, part in self._table.share.items())
        patience = 1 if self._in_place else PIECES_AFTER_REFUSAL
        with (
            tqdm(desc="reading", total=float(size), unit="B", unit_scale=True, leave=False, delay=1,
                 disable=not self._progress or self._table.ranks.rank > 0) as bar,
            ThreadPoolExecutor(min(MAX_THREADS, os.cpu_count() or 1)) as pool,
        ):  # fmt: skip
            for job in self._with_totals_joined(self._jobs(pool)):
                bar.update(job.piece.size)
                self._table.ranks.keep_in_touch()
                chunk = self._finish(job)
                if not self._refusals.problems:
                    yield chunk
                elif not (patience := patience - 1):
                    break
        self._refusals.check()
        if self._table.ranks.size > 1:
            self._add_up_ranks()
        self._refuse_many_broken()

    @property
    def conventions(self) -> Conventions:
        """Those that all the sources which showed one agree on."""
        return Conventions(
            *(next(iter(s)) if len(s) == 1 else None for s in (self._marks, self._orders))
        )

    def learnt(self, name: str, before: ColumnType) -> ColumnType:
        """A column's type, with what the pass showed of it."""
        clocks = (own.clock for own in self._decoders if own.field.name == name)
        return replace(before, offsets=tuple(sorted({o for c in clocks for o in c.offsets})))

    def notes(self, verb: str) -> list[Problem]:
        """What the pass met, where `verb` says what became of the rows that cannot be used."""
        notes = self._notes_of_ranks + self._own_notes()
        for status, noun in (HEADER, "repeated header"), (TOTAL, "closing total"):
            if number := self._skipped[status]:
                notes.append(Problem(noun.replace(" ", "-"), f"skipped {count(number, noun)}"))
        if self.num_unusable:
            reasons = "; ".join(map(self._describe, list(dict(self._reasons.most_common()))[:8]))
            reasons += "; ..." if len(self._reasons) > 8 else ""
            remedies = (
                f"If {word!r} is a level of {own.field.name!r}, use {option('not_missing', word)}"
                for own in self._decoders
                if (word := own.word_for_missing)
            )
            cause = f"{verb} {self.num_unusable:,} of {count(self.num_rows, 'row')}: {reasons}"
            notes.append(Problem("dropped-rows", cause, next(remedies, "")))
        return list(dict.fromkeys(notes))

    def _own_notes(self) -> list[Problem]:
        return [note for source in self._table.share for note in source.notes] + self._notes

    def _add_up_ranks(self) -> None:
        gather = self._table.ranks.gather
        counts = (
            self.num_rows,
            self.num_unusable,
            list(self._reasons.items()),
            list(self._skipped.items()),
        )
        num_rows, num_unusable, reasons, skipped = zip(*gather(counts), strict=True)
        self.num_rows, self.num_unusable = sum(num_rows), sum(num_unusable)
        self._reasons, self._skipped = _added(reasons), _added(skipped)
        sets = [
            self.incomplete,
            self._marks,
            self._orders,
            *(d.clock.offsets for d in self._decoders),
        ]
        for own, *others in zip(sets, *gather(sets), strict=True):
            own.update(*others)
        found = self._own_notes(), self._first_places, [d.word_for_missing for d in self._decoders]
        notes, places, words = zip(*gather(found), strict=True)
        self._notes_of_ranks = list(chain(*notes))
        for reason in self._reasons:
            self._first_places[reason] = max((own.get(reason, []) for own in places), key=len)
        for decoder, *met in zip(self._decoders, *words, strict=True):
            decoder.word_for_missing = next(filter(None, met), None)

    def _with_totals_joined(self, jobs: Iterator[_Job]) -> Iterator[_Job]:
        """The end of a source that ranks share waits for their sums, since it may be its total."""
        totals, ends = dict[int, Totals](), list[_Job]()
        for job in jobs:
            if job.shared is not None:
                totals[job.shared] = job.totals
            if job.shared is not None and job.piece.is_last:
                ends.append(job)
            else:
                yield job
        of_ranks = self._table.ranks.gather(totals)
        for job in ends:
            job.totals.absorb([own[job.shared] for own in of_ranks if job.shared in own])
            yield job

    def _jobs(self, pool: ThreadPoolExecutor) -> Iterator[_Job]:
        """In file order, with enough of them under way to keep the threads busy."""
        waiting: deque[_Job] = deque()
        for number, (source, columns) in enumerate(self._columns.items()):
            part = self._table.share[source]
            types = list(map(source.type, columns[: len(self._fields)]))
            kinds = list(map(Field.fetched_as, self._fields, types))
            kinds += ["text"] * (len(columns) - len(kinds))
            reading = self._table.reading
            spellings = [Spelling(reading, field.name, source.has_nulls) for field in self._fields]
            self._table.ranks.keep_in_touch()
            if part.start == part.stop:
                self._date_order(source, kinds)  # which may settle that of a later file
                continue
            conventions, totals = self._conventions(source, kinds), Totals(self._notes)
            shared = None if part == WHOLE else number
            for piece in source.pieces(columns, part):
                fetching = pool.submit(piece.fetch, columns, kinds, conventions.decimal)
                waiting.append(_Job(piece, fetching, conventions, totals, types, spellings, shared))
                if len(waiting) > min(MAX_THREADS, os.cpu_count() or 1):
                    yield waiting.popleft()
        yield from waiting

    def _conventions(self, source: Source, kinds: Sequence[Fetched]) -> Conventions:
        numbers = [
            i for i, own in zip(self._columns[source], kinds, strict=True) if own == "number"
        ]
        mark, is_shown = find_decimal_mark(source, numbers, self._table.reading)
        if is_shown:
            self._marks.add(mark)
        return Conventions(mark, self._date_order(source, kinds))

    def _date_order(self, source: Source, kinds: Sequence[Fetched]) -> str | None:
        dates = [i for i, own in zip(self._columns[source], kinds, strict=True) if own == "date"]
        reading = self._table.reading
        usual = reading.fit_date_order or self.conventions.date_order
        if order := reading.date_order or find_date_order(source, dates, usual):
            self._orders.add(order)
        return order or usual

    def _finish(self, job: _Job) -> Chunk:
        """Decode the cells and count the losses. In file order, so that results are repeatable."""
        status, columns = job.fetching.result()
        values = np.empty((len(self._fields), len(status)))
        for i, (row, cells) in enumerate(zip(values, columns, strict=False)):
            if (name := self._fields[i].name) not in self._refusals.problems:
                with self._refusals.about(name):
                    given = job.types[i], job.spellings[i], job.conventions
                    self._decoders[i].decode(cells, *given, row)
            if name in self._refusals.problems:
                row[:] = np.nan
        lines = np.flatnonzero(status <= (EMPTY if self._in_place else BROKEN))
        if len(lines) < len(status):
            self._skipped.update(status[status > EMPTY].tolist())
            values = values[:, lines]
        chunk = Chunk(values, status[lines] != BROKEN, [], job.piece, lines)
        if not self._in_place:
            self._remove_totals(chunk, job)
        for cells in columns[len(self._fields) :]:
            chunk.texts.append([cells.texts[code] for code in cells.codes[chunk.lines].tolist()])
        whole, chunk.usable = chunk.usable, np.ones_like(chunk.usable)
        self.drop(chunk, ~whole, _WRONG_WIDTH, places=3)
        if self._drops_totals:
            self._drop_totals(chunk, job, np.flatnonzero(status[lines] != EMPTY))
        counted: dict[str, np.ndarray] = {}  # a column may be read in two ways
        for i, (field, row) in enumerate(zip(self._fields, chunk.values, strict=True)):
            if field.name in self._refusals.problems or np.isfinite(row).all():
                continue
            bad, missing = np.isinf(row) & whole, np.isnan(row) & whole & (not field.is_optional)
            if bad.any() and not self._table.reading.skip_bad_rows:
                first = int(bad.argmax())
                is_dated = field.fetched_as(job.types[i]) == "date"
                text = columns[i].text(chunk.lines[first], len(status), is_dated)
                problem = field.problem(text, job.conventions)
                self._refusals.add(field.name, problem.after(f"{chunk.place(first)}: "))
            lacks = "known level" if field.levels else "date" if field.kind == "date" else "number"
            self.drop(chunk, bad, f"with no {lacks} in {field.name!r}", places=1)
            self.drop(
                chunk, missing & ~counted.get(field.name, ~whole), f"missing {field.name!r}", 0
            )
            counted[field.name] = missing
            if (bad | missing).any():
                self.incomplete.add(field.name)
        self.num_rows += len(chunk.lines)
        return chunk

    def _find_totals(self, chunk: Chunk, job: _Job) -> list[int]:
        numbers = [i for i, field in enumerate(self._fields) if field.kind == "number"]
        values = chunk.values if len(numbers) == len(self._fields) else chunk.values[numbers]
        if not chunk.usable.all():
            values = np.where(chunk.usable, values, 0.0)
        return job.totals.find(values, job.piece.is_last, chunk.place)

    def _drop_totals(self, chunk: Chunk, job: _Job, filled: np.ndarray) -> None:
        seen = Chunk(
            chunk.values[:, filled], chunk.usable[filled], [], job.piece, chunk.lines[filled]
        )
        lost = np.zeros_like(chunk.usable)
        lost[filled[self._find_totals(seen, job)]] = True
        self.drop(chunk, lost, "that sums up the others")

    def _remove_totals(self, chunk: Chunk, job: _Job) -> None:
        if rows := self._find_totals(chunk, job):
            cause = f"skipped {chunk.place(rows[0])}, which is a total: the sum of the other rows"
            cause += ", and their mean below it" * (len(rows) > 1)
            self._notes.append(Problem("closing-total", cause))
            chunk.values = np.delete(chunk.values, rows, 1)
            chunk.usable, chunk.lines = np.delete(chunk.usable, rows), np.delete(chunk.lines, rows)

    def drop(self, chunk: Chunk, lost: np.ndarray, reason: str, places: int = 1) -> None:
        """Mark rows as unusable, and remember where the first `places` of them are."""
        if len(rows := np.flatnonzero(lost)):
            self.num_unusable += int(np.count_nonzero(chunk.usable[rows]))
            chunk.usable[rows] = False
            self._reasons[reason] += len(rows)
            known = self._first_places.setdefault(reason, [])
            known += map(chunk.place, rows[: places - len(known)])

    def _describe(self, reason: str) -> str:
        places = self._first_places.get(reason, [])
        file = places[0].rpartition(", ")[0] if places else ""
        places = places[:1] + [place.removeprefix(f"{file}, ") for place in places[1:]]
        more = ", ..." if len(places) < self._reasons[reason] else ""
        where = f" ({', '.join(places)}{more})" if places else ""
        return f"{self._reasons[reason]:,} {reason}{where}"

    def _refuse_many_broken(self) -> None:
        limit = max(FEW_LINES, SMALL_SHARE * self.num_rows)
        if self._reasons[_WRONG_WIDTH] > limit and not self._table.reading.skip_bad_rows:
            raise DataError(
                f"of {count(self.num_rows, 'row')} there are {self._describe(_WRONG_WIDTH)}",
                kind="broken-lines",
                remedy="Check the header, and that cells with a separator in them are quoted. "
                f"{option('delimiter')} sets the separator, and {option('skip_bad_rows', True)} "
                "leaves such rows out",
            )


def _added(counts: Iterable[Iterable[tuple[_Key, int]]]) -> Counter[_Key]:
    return sum((Counter(dict(own)) for own in counts), Counter())


def _refuse_shared_columns(source: Source, names: Sequence[str], columns: Sequence[int]) -> None:
    """Case is ignored, so in a table without X, its x would stand in for both."""
    taken: dict[int, str] = {}
    for name, column in zip(names, columns, strict=False):
        if (other := taken.setdefault(column, name)) != name:
            raise DataError(
                f"{source.label} needs both {other!r} and {name!r}, and has only "
                f"{source.names[column]!r}",
                kind="no-column",
                parameter=name,
            )
